"""Averages over a gamma random effect w with mean 1 and variance κ = 1/δ, exact down to κ = 0."""

import numpy as np
from scipy.special import gammaln, psi

from ...._numerics import Array

MIN_KAPPA = 1e-12  # δ is reported as 1/(κ + this), which is finite
MAX_KAPPA = 20.0  # δ = 0.05, far past the point at which a fit warns
_MANY = 300  # values, among which it pays to look for repeats
_SERIES = 2e-3  # below this κ, differences of gamma functions lose their digits


def log_mixture(a: Array, b: Array, kappa: Array) -> tuple[Array, Array, Array, Array]:
    """log E[w^a·exp(−w·b)], and its derivatives in a, in −b (which is the posterior mean of w) and in κ."""
    if not np.count_nonzero(kappa):
        zero = 0 * kappa * b
        return -b, zero, 1 + zero, ((a - b) ** 2 - a) / 2
    small = kappa <= _SERIES
    if (count := np.count_nonzero(small)) in (0, small.size):
        return (_by_series if count else _by_gamma_functions)(a, b, kappa)
    found = _by_gamma_functions(a, b, np.maximum(kappa, _SERIES))
    some = np.flatnonzero(np.broadcast_to(small, shape := found[0].shape))
    inputs = (np.broadcast_to(each, shape).take(some) for each in (a, b, kappa))
    for whole, part in zip(found, _by_series(*inputs), strict=True):
        whole.put(some, part)
    return found


def _by_gamma_functions(a: Array, b: Array, kappa: Array) -> tuple[Array, Array, Array, Array]:
    u, delta, log_kappa = kappa * b, 1 / kappa, np.log(kappa)
    log_u, w_mean, shape = np.log1p(u), (1 + kappa * a) / (1 + u), delta + a
    (log_gamma, digamma), (prior_log_gamma, prior_digamma) = _gamma_functions(shape), _gamma_functions(delta)
    d_a = digamma - log_u + log_kappa
    value = log_gamma - prior_log_gamma + a * log_kappa - shape * log_u
    d_delta = d_a - log_kappa + (1 - prior_digamma) - w_mean
    return value, d_a, w_mean, -delta * delta * d_delta


def _gamma_functions(x: Array) -> tuple[Array, Array]:
    """log Γ and ψ. The groups of a sample share δ and often a, so a run of equal values is worked out once."""
    if x.size > _MANY:
        flat, edges = x.ravel(), np.ones(x.size + 1, dtype=bool)
        np.not_equal(flat[1:], flat[:-1], out=edges[1:-1])
        if 2 * len(ends := edges.nonzero()[0]) < x.size:
            values, lengths = flat[ends[:-1]], ends[1:] - ends[:-1]
            return gammaln(values).repeat(lengths).reshape(x.shape), psi(values).repeat(lengths).reshape(
                x.shape
            )
    return gammaln(x), psi(x)


def _by_series(a: Array, b: Array, kappa: Array) -> tuple[Array, Array, Array, Array]:
    """Stirling's series, in terms of E[w] − 1 = κ·e."""
    u, g = kappa * b, 1 + kappa * a
    e, log_g, inverse = (a - b) / (1 + u), np.log(g), 1 / g
    remainder = e * _log1p_remainder(kappa * e)
    value = g * e * (1 + kappa * remainder) - a - 0.5 * log_g + kappa / 12 * (inverse - 1)
    d_a = log_g - np.log1p(u) - kappa * inverse * (0.5 + kappa / 12 * inverse)
    d_kappa = (inverse / 12 - 0.5 * a) * inverse - e * remainder - 1 / 12
    return value, d_a, g / (1 + u), d_kappa


def _log1p_remainder(u: Array) -> Array:
    """(log(1 + u) − u) / u²"""
    remainder = u * (1 / 3 + u * (u / 5 - 0.25)) - 0.5
    if np.count_nonzero(large := np.abs(u) >= 1e-3):
        return np.where(large, (np.log1p(u) - u) / (u * u), remainder)
    return remainder


def draw_w(kappa: float, size: int, rng: np.random.Generator) -> Array:
    return np.maximum(rng.gamma(1 / kappa, kappa, size), 1e-100) if kappa > 0 else np.ones(size)
