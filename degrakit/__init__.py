"""Reliability and life percentiles from degradation data."""

from . import datasets, exceptions
from ._inference import Bootstrap
from ._io.reading import read_panel
from ._lifetime import Lifetime
from ._models.semor import SemorFrailty
from ._models.wrapped import percentile, reliability
from ._version import __version__

__all__ = [
    "Bootstrap",
    "Lifetime",
    "SemorFrailty",
    "__version__",
    "datasets",
    "exceptions",
    "percentile",
    "read_panel",
    "reliability",
]
