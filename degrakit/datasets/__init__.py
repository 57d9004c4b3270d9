"""Real degradation data, and simulated data with its true life distribution."""

from ._alloy_a import load_alloy_a
from ._nlme import make_fatigue, make_resistor
from ._process import make_gamma, make_inverse_gaussian, make_wiener
from ._semor import make_semor

__all__ = [
    "load_alloy_a",
    "make_fatigue",
    "make_gamma",
    "make_inverse_gaussian",
    "make_resistor",
    "make_semor",
    "make_wiener",
]
