"""Reliability and life percentiles from degradation data."""

from . import datasets, diagnostics, exceptions, model_selection, paths, plotting
from ._inference import Bootstrap
from ._io.reading import read_panel
from ._io.saving import load, save
from ._lifetime import Lifetime
from ._models.nlme import NLMELeastSquares, NLMEMaximumLikelihood
from ._models.process import GammaRE, InverseGaussianRE, WienerRE
from ._models.semor import SemorFrailty
from ._models.wrapped import percentile, reliability
from ._version import __version__
from .model_selection import AutoModel, compare

__all__ = [
    "AutoModel",
    "Bootstrap",
    "GammaRE",
    "InverseGaussianRE",
    "Lifetime",
    "NLMELeastSquares",
    "NLMEMaximumLikelihood",
    "SemorFrailty",
    "WienerRE",
    "__version__",
    "compare",
    "datasets",
    "diagnostics",
    "exceptions",
    "load",
    "model_selection",
    "paths",
    "percentile",
    "plotting",
    "read_panel",
    "reliability",
    "save",
]
