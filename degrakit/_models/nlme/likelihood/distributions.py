"""The distributions of a random effect, each as a rising function of a normal deviation w of spread sd.

============ ================= ===========
Distribution location          sd
============ ================= ===========
normal       mean              its own
lognormal    mean of the log   of the log
gamma        log of the mean   1 / √shape
weibull      log of the scale  1 / shape
exponential  log of the mean   always 1
============ ================= ===========

The function is F⁻¹(Φ(w / sd)), so correlated deviations join any of them by a Gaussian copula.
A "mixture" is two lognormal groups, each a population of its own: see ``groups``.
"""

from typing import Any

import numpy as np
from scipy import optimize, special

from ...._numerics import Array
from ...._numerics.quadrature import normal_rule

GAUSSIAN = ("normal", "lognormal")
"""Those whose deviation is the effect, or its log, less the location. The others are called skewed."""
NARROW = 1e-3  # the sd below which a gamma distribution is taken as lognormal: its quantiles lose precision
_MAX_Z = 30.0  # further out, a normal tail underflows
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def effect(name: str, location: Any, sd: float, w: Any) -> Any:
    """The effect at the deviation ``w``."""
    if name == "normal":
        return location + w
    if _is_lognormal(name, sd):
        return np.exp(location + w)
    z = np.clip(w / sd, -_MAX_Z, _MAX_Z)
    if name != "gamma":
        return np.exp(location) * (-special.log_ndtr(-z)) ** sd
    shape, z = sd**-2, np.asarray(z)
    tail, upper, x = special.ndtr(-np.abs(z)), z > 0, np.empty(z.shape)
    x[upper], x[~upper] = special.gammainccinv(shape, tail[upper]), special.gammaincinv(shape, tail[~upper])
    return np.exp(location) * np.maximum(x, 1e-300) / shape


def effect_slope(name: str, location: Any, sd: float, w: Any, value: Any) -> Any:
    """The derivative of :func:`effect` in ``w``, given its ``value``."""
    if name == "normal":
        return 1.0
    if _is_lognormal(name, sd):
        return value
    z = np.clip(w / sd, -_MAX_Z, _MAX_Z)
    log_density = -(z**2) / 2 - _LOG_ROOT_2PI
    if name != "gamma":
        log_tail = special.log_ndtr(-z)
        return value * np.exp(log_density - log_tail) / -log_tail
    shape = sd**-2
    x = value * np.exp(-location) * shape
    return value * np.exp(log_density - shape * np.log(x) + x + special.gammaln(shape)) / sd


def deviation(name: str, location: float, sd: float, value: Array) -> Array:
    """The inverse of :func:`effect`; −inf below the distribution's range."""
    if name == "normal":
        return value - location
    log_ratio = np.log(np.maximum(value, 0.0)) - location
    if _is_lognormal(name, sd):
        return log_ratio
    if name != "gamma":
        return -sd * special.ndtri_exp(-np.exp(log_ratio / sd))
    return -sd * special.ndtri(special.gammaincc(sd**-2, np.exp(log_ratio) * sd**-2))


def log_pdf(name: str, location: float, sd: float, value: Array) -> Array:
    """The log-density of the effect, by the change of variable from w."""
    w = np.clip(deviation(name, location, sd, value), -_MAX_Z * sd, _MAX_Z * sd)
    return -((w / sd) ** 2) / 2 - _LOG_ROOT_2PI - np.log(sd * effect_slope(name, location, sd, w, value))


def moments(name: str, location: float, sd: float) -> tuple[float, float]:
    """The mean and the standard deviation."""
    if name == "normal":
        return location, sd
    if name == "gamma":
        return np.exp(location), np.exp(location) * sd
    log_mean, log_ratio = (sd**2 / 2, sd**2) if name == "lognormal" else _weibull_log_moments(sd)
    mean = np.exp(min(location + log_mean, 300))
    return mean, mean * np.sqrt(np.expm1(min(log_ratio, 300)))


def match_moments(name: str, mean: float, spread: float) -> tuple[float, float]:
    """The location and sd of the skewed distribution with this mean and standard deviation."""
    if name != "weibull":
        return np.log(mean), spread / mean if name == "gamma" else 1.0
    target = np.log1p((spread / mean) ** 2)
    sd = np.sqrt(6 * target) / np.pi  # a lower bound, which is exact as the spread goes to 0
    if 0 < sd < np.inf:
        sd = optimize.brentq(
            lambda x: _weibull_log_moments(x)[1] - target, sd / 2, 2 * sd + target, xtol=1e-16
        )
    return np.log(mean) - special.gammaln(1 + sd), sd


def hermite_series(name: str, sd: float, degrees: Array) -> Array:
    """The correlations of the effect with the Hermite polynomials of w / sd that have these degrees."""
    nodes, weights = normal_rule(1)
    polynomials = special.eval_hermitenorm(degrees[:, None], nodes)
    covariances = polynomials @ (weights * effect(name, 0.0, sd, sd * nodes[0]))
    return covariances / np.sqrt(special.factorial(degrees)) / moments(name, 0.0, sd)[1]


def _is_lognormal(name: str, sd: float) -> bool:
    return name == "lognormal" or sd == 0 or (name == "gamma" and sd < NARROW)


def _weibull_log_moments(sd: float) -> tuple[float, float]:
    """log E[X] and log(E[X²] / E[X]²) at scale 1; near sd = 0, where the latter cancels, by its series."""
    log_mean = special.gammaln(1 + sd)
    return log_mean, special.gammaln(1 + 2 * sd) - 2 * log_mean if sd > 1e-4 else (np.pi * sd) ** 2 / 6
