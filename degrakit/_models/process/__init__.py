"""Stochastic processes with random effects, on shared time scales."""

from functools import partial

from ..._core.family import Family

TIME_SCALES = ("linear", "power", "exponential", "spline", "nonparametric")
_family = partial(Family, __name__, shape_parameter="time_scale", shapes=TIME_SCALES)

FAMILIES = (
    _family(
        "WienerRE",
        "wiener",
        "Wiener process",
        "Each unit drifts toward failure at its own rate, with random steps up and down on the way (Wang 2010).",
    ),
    _family(
        "GammaRE",
        "gamma",
        "Gamma process",
        "Damage builds up in random steps and never heals, and some units take it faster than others (Wang 2008).",
    ),
    _family(
        "InverseGaussianRE",
        "inverse-gaussian",
        "Inverse Gaussian process",
        "Damage builds up in random steps, a few of them large, and some units take it faster than others.",
    ),
)
