"""Brownian motion whose drift ν and precision w are normal–gamma: its likelihood and first passage.

Given w, which has mean 1 and variance κ, ν is N(1, drift_variance / w), and the increment over λ is
N(ν·λ, diffusion·λ / w). The Wiener and inverse Gaussian processes are both built on it. Equations are those
of Wang (2010).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr, stdtr

from ...._core.fit import Parameter
from ...._numerics import Array
from ...._numerics.quadrature import exp_sinh_rule
from .mixing import MIN_KAPPA, log_mixture
from .process import Total
from .steps import Steps

_BLOCK = 1024  # integrals whose nodes fit the processor's cache


class Exact(NamedTuple):
    """Each group's log-likelihood with ν and w integrated out, and its derivatives."""

    value: Array
    d_time: Array
    """In the total of the λ."""
    d_drift: Array
    d_squares: Array
    d_parameters: list[Array]
    """In the diffusion, the drift's variance and κ."""


def exact(counts: Array, time: Array, drift: Array, squares: Array, values: list[Array]) -> Exact:
    """Equation (6) for exact readings, but for its term −Σ log λ / 2, from three statistics of each group.

    They are Σλ, the least-squares drift Σy / Σλ, which is normal about 1, and Σ(y − drift·λ)² / λ, which is
    independent of it.
    """
    diffusion, variance, kappa = values
    half, sampling, within = counts / 2, diffusion / time, squares / (2 * diffusion)
    between, excess = sampling + variance, drift - 1
    score, share = excess / between, sampling / between
    mixed, _, w_mean, d_kappa = log_mixture(half, within + score * excess / 2, kappa)
    value = mixed - half * np.log(2 * np.pi * diffusion) + np.log(share) / 2
    d_drift = -w_mean * score
    d_between = (d_drift * score + 1 / between) / -2
    d_log_sampling = d_between * sampling + 0.5
    d_parameters = [(w_mean * within - half + d_log_sampling) / diffusion, d_between, d_kappa]
    return Exact(value, -d_log_sampling / time, d_drift, w_mean / (-2 * diffusion), d_parameters)


class Marginal(NamedTuple):
    """The same log-likelihood for increments that are correlated, and what its derivatives are made of."""

    value: Array
    d_drift_variance: Array
    d_kappa: Array
    w_mean: Array
    """The posterior mean of w."""
    drift_shift: Array
    """The posterior mean of ν, less 1."""
    drift_variance: Array
    """The posterior variance of ν, when w is 1."""
    weighted_residuals: Array
    """For each step, A⁻¹(y − λ)."""


def marginal(
    steps: Steps,
    lambdas: Array,
    residuals: Array,
    solved: tuple[Array, Array],
    log_pivots: Array,
    variance: Array,
    kappa: Array,
) -> Marginal:
    """Equation (6): the multivariate t density of increments y = λ + ``residuals``.

    Their scale matrix is A = K + variance·λλ′, which the Sherman–Morrison formula inverts. ``solved`` holds
    K⁻¹λ and K⁻¹(y − λ), and ``log_pivots`` adds up to log |K|.
    """
    a, b = solved
    information = steps.sum(lambdas * a)
    determinant_ratio = 1 + variance * information
    score = steps.sum(lambdas * b) / determinant_ratio
    shift = variance * score
    shifts = steps.repeat(shift)
    weighted = b - shifts * a
    mahalanobis = steps.sum(weighted * (residuals - shifts * lambdas)) + shift * score
    mixed, _, w_mean, d_kappa = log_mixture(steps.counts / 2, mahalanobis / 2, kappa)
    log_determinant = steps.sum(log_pivots) + np.log(determinant_ratio)
    value = mixed - 0.5 * (log_determinant + np.log(2 * np.pi) * steps.counts)
    d_variance = 0.5 * (w_mean * score * score - information / determinant_ratio)
    return Marginal(value, d_variance, d_kappa, w_mean, shift, variance / determinant_ratio, weighted)


class Brownian(NamedTuple):
    """The motion of a new unit, or of several units given their readings."""

    diffusion: Any
    drift_variance: Any
    kappa: Any
    rate: Any = 1.0

    def updated(self, lambdas: Array, residuals: Array, variances: Array, total: Total) -> Brownian:
        """The conjugate update, after independent increments with mean ν·λ and variance ``variances`` / w."""
        precision_ratio = 1 + self.drift_variance * total(lambdas * lambdas / variances)
        score = total(lambdas * residuals / variances)
        shift = self.drift_variance * score / precision_ratio
        mahalanobis = np.maximum(total(residuals * residuals / variances) - shift * score, 0.0)
        shape_ratio = 1 + self.kappa * total(np.full(residuals.shape[-1], 0.5))
        w_mean = shape_ratio / (1 + self.kappa * mahalanobis / 2)
        variance = self.drift_variance / precision_ratio
        return type(self)(self.diffusion / w_mean, variance / w_mean, self.kappa / shape_ratio, 1 + shift)

    def parameters(self, size: float, estimated: tuple[str, ...]) -> dict[str, Parameter]:
        """The parameters as the paper has them, where a value of 1 is ``size``."""
        found = {"sigma": Parameter(np.sqrt(self.diffusion * size), "positive")}
        if "drift_variance" in estimated:
            found["theta"] = Parameter(self.drift_variance / (self.diffusion * size), "positive")
        if "inverse_delta" in estimated:
            delta = 1 / (self.kappa + MIN_KAPPA)
            found["r"] = Parameter(delta * self.diffusion * size, "inverse")
            found["delta"] = Parameter(delta, "inverse")
        return found

    @property
    def _mixed(self) -> bool:
        return bool(np.count_nonzero(self.kappa))

    def variance(self, lambdas: Array) -> Any:
        return lambdas * (self.diffusion + self.drift_variance * lambdas)

    def standard_cdf(self, z: Array) -> Array:
        """The cdf of the standardised increment, which is t with 2δ degrees of freedom: equation (4)."""
        return stdtr(2 / (self.kappa + MIN_KAPPA), z) if self._mixed else ndtr(z)

    def passage(self, lambdas: Array, distance: Array) -> Array:
        z, returned = self.crossings(lambdas, distance)
        return np.minimum(self.standard_cdf(z) + returned, 1.0)

    def crossings(self, lambdas: Array, distance: Array) -> tuple[Array, Array]:
        """The standard score z of the mean past ``distance``, and the chance of having crossed and come back.

        Given w, the reflection principle makes that chance exp(w(r² − z²)/2)·Φ(−r√w), where r is the score of
        the reflected path. Craig's formula for Φ turns its mean over w into the integral over u > 0 of
        E[exp(−w(z² + r²u²)/2)] / (π(1 + u²)), and that mean is a power.
        """
        sd, mean, kappa = np.sqrt(self.variance(lambdas)), self.rate * lambdas, self.kappa + MIN_KAPPA
        z = (mean - distance) / sd
        r = (mean + distance * (1 + 2 * self.drift_variance * lambdas / self.diffusion)) / sd
        q = kappa * z * z / 2
        integral = _craig(r * r / (2 + 2 * q), kappa) if self._mixed else erfcx(np.abs(r) / np.sqrt(2)) / 2
        returned = np.exp(-np.log1p(q) / kappa) * integral
        if (r < 0).any():  # Φ(−r) = 1 − Φ(r)
            whole = np.exp(-np.log1p(np.maximum(q - kappa * r * r / 2, 0.0)) / kappa)
            returned = np.where(r < 0, whole - returned, returned)
        return z, returned


def _craig(c: Array, kappa: Any) -> Array:
    """The integral over u > 0 of (1 + κ·c·u²)^(−1/κ) / (π(1 + u²))."""
    if c.size > _BLOCK:
        pairs = np.array(np.broadcast_arrays(c, kappa)).reshape(2, -1)
        blocks = np.array_split(pairs, 1 + c.size // _BLOCK, axis=1)
        return np.concatenate([_craig(*block) for block in blocks]).reshape(c.shape)
    nodes, weights = exp_sinh_rule()
    kappa, squares = np.asarray(kappa)[..., None], nodes**2 / (1 + c[..., None])
    powers = np.exp(np.log1p(kappa * c[..., None] * squares) / -kappa)
    return (powers / (1 + squares)) @ weights / (np.pi * np.sqrt(1 + c))
