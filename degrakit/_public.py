"""The public names, which the package takes from here when the first of them is used."""

from . import datasets, diagnostics, exceptions, model_selection, paths, planning, plotting, standards
from ._core.lifetime import Lifetime
from ._estimator.results import percentile, reliability
from ._io.reading import read_panel
from ._io.saving import load, save
from ._meta.bootstrap import Bootstrap
from ._models.nlme.estimator import NLMELeastSquares, NLMEMaximumLikelihood
from ._models.process.estimator import GammaRE, InverseGaussianRE, WienerRE
from ._models.semor.estimator import SemorFrailty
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
    "planning",
    "plotting",
    "read_panel",
    "reliability",
    "save",
    "standards",
]
