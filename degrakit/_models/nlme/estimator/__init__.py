"""The parameters and documentation of the mixed-effect models."""

from .least_squares import NLMELeastSquares
from .likelihood import NLMEMaximumLikelihood

__all__ = ["NLMELeastSquares", "NLMEMaximumLikelihood"]
