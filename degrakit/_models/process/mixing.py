"""Averages over a gamma variable w with mean 1 and variance κ = 1/δ, exact down to κ = 0."""

import numpy as np
from scipy.special import gammaln, psi

from ..._numerics import Array

LEAST_KAPPA = 1e-12  # δ is reported as 1/(κ + this), which is finite
MOST_KAPPA = 20.0
_SERIES = 5e-3  # below this κ, differences of gamma functions lose their digits


def log_mixture(power: Array, load: Array, kappa: Array) -> tuple[Array, Array, Array, Array]:
    """log E[w^power·exp(−w·load)], and its derivatives in ``power``, in −``load`` and in ``kappa``."""
    u = kappa * load
    log_u, weight = np.log1p(u), (1 + kappa * power) / (1 + u)
    if kappa.min() > _SERIES:
        delta = 1 / kappa
        shape = delta + power
        by_power = psi(shape) + np.log(kappa) - log_u
        value = gammaln(shape) - gammaln(delta) + power * np.log(kappa) - shape * log_u
        by_delta = by_power - psi(delta) - np.log(kappa) + 1 - weight
        return value, by_power, weight, -delta * delta * by_delta
    # Stirling's series, in the weight's distance from 1, which is κ·gap.
    v = kappa * power
    gap, near = (power - load) / (1 + u), 1 / (1 + v)
    log_weight, bend = np.log1p(v) - log_u, _bend(kappa * gap)
    value = (1 + v) * gap * (1 + kappa * gap * bend) - power - 0.5 * np.log1p(v)
    value += kappa * (near - 1) / 12 - kappa**3 * (near**3 - 1) / 360
    by_power = log_weight - kappa * near * (0.5 + kappa * near / 12)
    by_kappa = -gap * gap * bend - 0.5 * power * near + (near**2 - 1) / 12 - kappa**2 * (near**4 - 1) / 120
    return value, by_power, weight, by_kappa


def _bend(u: Array) -> Array:
    """(log(1 + u) − u) / u²"""
    return np.where(np.abs(u) < 1e-3, u * (1 / 3 + u * (u / 5 - 0.25)) - 0.5, (np.log1p(u) - u) / (u * u))


def draw_weights(kappa: float, size: int, rng: np.random.Generator) -> Array:
    """Draws of w."""
    return np.maximum(rng.gamma(1 / kappa, kappa, size), 1e-100) if kappa > 0 else np.ones(size)
