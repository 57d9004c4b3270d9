"""Reliability and life percentiles from degradation data."""

from . import datasets, exceptions, model_selection
from ._inference import Bootstrap
from ._io.reading import read_panel
from ._lifetime import Lifetime
from ._models.semor import SemorFrailty
from ._models.wrapped import percentile, reliability
from ._version import __version__
from .model_selection import AutoModel, compare

__all__ = [
    "AutoModel",
    "Bootstrap",
    "Lifetime",
    "SemorFrailty",
    "__version__",
    "compare",
    "datasets",
    "exceptions",
    "model_selection",
    "percentile",
    "read_panel",
    "reliability",
]
