"""Real degradation data, and simulated data with its true life distribution."""

from ._alloy_a import load_alloy_a
from ._semor import make_semor

__all__ = [
    "load_alloy_a",
    "make_semor",
]
