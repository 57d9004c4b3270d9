"""Reliability and life percentiles from degradation data."""

from . import datasets, exceptions
from ._lifetime import Lifetime
from ._version import __version__

__all__ = [
    "Lifetime",
    "__version__",
    "datasets",
    "exceptions",
]
