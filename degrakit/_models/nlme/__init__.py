"""Nonlinear mixed-effect models: paths of a known form whose parameters vary between units."""

from .least_squares import NLMELeastSquares
from .likelihood import NLMEMaximumLikelihood

__all__ = ["NLMELeastSquares", "NLMEMaximumLikelihood"]
