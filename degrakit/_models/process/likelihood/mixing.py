"""Averages over a gamma random effect w with mean 1 and variance κ = 1/δ, exact down to κ = 0."""

import numpy as np
from scipy.special import gammaln, psi

from ...._numerics import Array

MIN_KAPPA = 1e-12  # δ is reported as 1/(κ + this), which is finite
MAX_KAPPA = 20.0  # δ = 0.05, far past the point at which a fit warns
_SERIES = 2e-3  # below this κ, differences of gamma functions lose their digits


def log_mixture(a: Array, b: Array, kappa: Array) -> tuple[Array, Array, Array, Array]:
    """log E[w^a·exp(−w·b)], and its derivatives in a, in −b (which is the posterior mean of w) and in κ."""
    u = kappa * b
    log_u, w_mean = np.log1p(u), (1 + kappa * a) / (1 + u)
    if not kappa.any():
        return -b, 0 * u, w_mean, ((a - b) ** 2 - a) / 2
    if kappa.min() > _SERIES:
        delta, log_kappa = 1 / kappa, np.log(kappa)
        shape = delta + a
        d_a = psi(shape) - log_u + log_kappa
        value = gammaln(shape) - gammaln(delta) + a * log_kappa - shape * log_u
        d_delta = d_a - log_kappa + (1 - psi(delta)) - w_mean
        return value, d_a, w_mean, -delta * delta * d_delta
    # Stirling's series, in terms of E[w] − 1 = κ·e.
    g, e = 1 + kappa * a, (a - b) / (1 + u)
    log_g, remainder = np.log(g), e * _log1p_remainder(kappa * e)
    value = g * e * (1 + kappa * remainder) - a - 0.5 * log_g + kappa / 12 * (1 / g - 1)
    d_a = log_g - log_u - kappa / g * (0.5 + kappa / 12 / g)
    d_kappa = (1 / 12 / g - 0.5 * a) / g - e * remainder - 1 / 12
    return value, d_a, w_mean, d_kappa


def _log1p_remainder(u: Array) -> Array:
    """(log(1 + u) − u) / u²"""
    return np.where(np.abs(u) < 1e-3, u * (1 / 3 + u * (u / 5 - 0.25)) - 0.5, (np.log1p(u) - u) / (u * u))


def draw_w(kappa: float, size: int, rng: np.random.Generator) -> Array:
    return np.maximum(rng.gamma(1 / kappa, kappa, size), 1e-100) if kappa > 0 else np.ones(size)
