"""The distributions of an effect, each as a rising function of a normal deviation w with standard deviation sd.

=========== ================= ===========
Law         location          sd
=========== ================= ===========
normal      mean              its own
lognormal   mean of the log   of the log
gamma       log of the mean   1 / √shape
weibull     log of the scale  1 / shape
exponential log of the mean   always 1
=========== ================= ===========

Correlated deviations then join any of them by a Gaussian copula.
"""

from typing import Any

import numpy as np
from scipy import special

from ..._numerics import Array
from ..._numerics.quadrature import normal_rule

LAWS = ("normal", "lognormal", "exponential", "gamma", "weibull")
GAUSSIAN = ("normal", "lognormal")
_NARROW = 1e-3  # a gamma law with a smaller sd is taken as lognormal
_REACH = 30.0
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def effect(law: str, location: Any, sd: float, w: Any) -> Any:
    """The effect at the deviation ``w``."""
    if law == "normal":
        return location + w
    if law == "lognormal" or sd == 0 or (law == "gamma" and sd < _NARROW):
        return np.exp(location + w)
    z = np.clip(w / sd, -_REACH, _REACH)
    if law != "gamma":
        return np.exp(location) * (-special.log_ndtr(-z)) ** sd
    shape, z = sd**-2, np.asarray(z)
    tail, upper, x = special.ndtr(-np.abs(z)), z > 0, np.empty(z.shape)
    x[upper], x[~upper] = special.gammainccinv(shape, tail[upper]), special.gammaincinv(shape, tail[~upper])
    return np.exp(location) * np.maximum(x, 1e-300) / shape


def effect_slope(law: str, location: Any, sd: float, w: Any, value: Any) -> Any:
    """The derivative of :func:`effect` in ``w``, given its ``value``."""
    if law == "normal":
        return 1.0
    if law == "lognormal" or sd == 0 or (law == "gamma" and sd < _NARROW):
        return value
    z = np.clip(w / sd, -_REACH, _REACH)
    log_density = -(z**2) / 2 - _LOG_ROOT_2PI
    if law != "gamma":
        log_tail = special.log_ndtr(-z)
        return value * np.exp(log_density - log_tail) / -log_tail
    shape = sd**-2
    x = value * np.exp(-location) * shape
    return value * np.exp(log_density - shape * np.log(x) + x + special.gammaln(shape)) / sd


def deviation(law: str, location: float, sd: float, value: Array) -> Array:
    """The inverse of :func:`effect`; −inf below the law's range."""
    if law == "normal":
        return value - location
    log_ratio = np.log(np.maximum(value, 0.0)) - location
    if law == "lognormal" or sd == 0 or (law == "gamma" and sd < _NARROW):
        return log_ratio
    if law != "gamma":
        return -sd * special.ndtri_exp(-np.exp(log_ratio / sd))
    return -sd * special.ndtri(special.gammaincc(sd**-2, np.exp(log_ratio) * sd**-2))


def log_pdf(law: str, location: float, sd: float, value: Array) -> Array:
    """The log-density of the effect."""
    w = np.clip(deviation(law, location, sd, value), -_REACH * sd, _REACH * sd)
    return -((w / sd) ** 2) / 2 - _LOG_ROOT_2PI - np.log(sd * effect_slope(law, location, sd, w, value))


def moments(law: str, location: float, sd: float) -> tuple[float, float]:
    """The mean and the standard deviation."""
    if law == "normal":
        return location, sd
    if law == "gamma":
        return np.exp(location), np.exp(location) * sd
    if law == "lognormal":
        log_mean, log_ratio = sd**2 / 2, sd**2
    else:
        log_mean = special.gammaln(1 + sd)
        log_ratio = special.gammaln(1 + 2 * sd) - 2 * log_mean if sd > 1e-4 else (np.pi * sd) ** 2 / 6
    mean = np.exp(min(location + log_mean, 300))
    return mean, mean * np.sqrt(np.expm1(min(log_ratio, 300)))


def hermite_series(law: str, sd: float, terms: int) -> Array:
    """The correlations of the effect with the first Hermite polynomials of its standardised deviation."""
    nodes, weights = normal_rule(1)
    degrees = np.arange(1, terms + 1)
    polynomials = (
        special.eval_hermitenorm(degrees[:, None], nodes) / np.sqrt(special.factorial(degrees))[:, None]
    )
    return polynomials @ (weights * effect(law, 0.0, sd, sd * nodes[0])) / moments(law, 0.0, sd)[1]


def match_moments(law: str, mean: float, spread: float) -> tuple[float, float]:
    """The location and sd of the gamma, Weibull or exponential law with this mean and standard deviation."""
    if law != "weibull":
        return np.log(mean), spread / mean if law == "gamma" else 1.0
    target = np.log1p((spread / mean) ** 2)
    sd = np.sqrt(6 * target) / np.pi
    for _ in range(12 if sd > 1e-4 else 0):
        gap = special.gammaln(1 + 2 * sd) - 2 * special.gammaln(1 + sd) - target
        sd -= gap / (2 * special.digamma(1 + 2 * sd) - 2 * special.digamma(1 + sd))
    return np.log(mean) - special.gammaln(1 + sd), sd
