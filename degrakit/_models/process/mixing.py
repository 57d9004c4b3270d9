"""Averages over a gamma variable w with mean 1 and variance κ = 1/δ, exact down to κ = 0."""

import numpy as np
from scipy.special import gammaln, psi

from ..._numerics import Array

LEAST_KAPPA = 1e-12  # δ is reported as 1/(κ + this), which is finite
MOST_KAPPA = 20.0
_SERIES = 2e-3  # below this κ, differences of gamma functions lose their digits


def log_mixture(power: Array, load: Array, kappa: Array) -> tuple[Array, Array, Array, Array]:
    """log E[w^power·exp(−w·load)], and its derivatives in ``power``, in −``load`` and in ``kappa``."""
    u = kappa * load
    log_u, weight = np.log1p(u), (1 + kappa * power) / (1 + u)
    if not kappa.any():
        return -load, 0 * u, weight, ((power - load) ** 2 - power) / 2
    if kappa.min() > _SERIES:
        delta, log_kappa = 1 / kappa, np.log(kappa)
        shape = delta + power
        climb = psi(shape) - log_u
        by_power = climb + log_kappa
        value = gammaln(shape) - gammaln(delta) + power * log_kappa - shape * log_u
        by_delta = climb + (1 - psi(delta)) - weight
        return value, by_power, weight, -delta * delta * by_delta
    # Stirling's series, in the weight's distance from 1, which is κ·gap.
    grown, gap = 1 + kappa * power, (power - load) / (1 + u)
    log_grown, near, bend = np.log(grown), 1 / grown, gap * _bend(kappa * gap)
    value = grown * gap * (1 + kappa * bend) - power - 0.5 * log_grown + kappa / 12 * (near - 1)
    by_power = log_grown - log_u - kappa * near * (0.5 + kappa / 12 * near)
    by_kappa = near * (near / 12 - 0.5 * power) - gap * bend - 1 / 12
    return value, by_power, weight, by_kappa


def _bend(u: Array) -> Array:
    """(log(1 + u) − u) / u²"""
    return np.where(np.abs(u) < 1e-3, u * (1 / 3 + u * (u / 5 - 0.25)) - 0.5, (np.log1p(u) - u) / (u * u))


def draw_weights(kappa: float, size: int, rng: np.random.Generator) -> Array:
    """Draws of w."""
    return np.maximum(rng.gamma(1 / kappa, kappa, size), 1e-100) if kappa > 0 else np.ones(size)
