"""Brownian motion whose drift ν and precision w are normal–gamma: its likelihood and first passage.

Given w, which has mean 1 and variance κ, ν is N(1, drift_variance / w), and the change over a length of
time is N(ν·length, diffusion·length / w). The Wiener and inverse Gaussian processes are both built on it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr, stdtr

from ..._core.fit import Parameter
from ..._numerics import Array
from .mixing import LEAST_KAPPA, MOST_KAPPA, log_mixture
from .process import LEAST_VARIANCE, Total
from .steps import Steps

_LOG_2PI = np.log(2 * np.pi)
_GRID = np.linspace(-3.0, 3.0, 41)
_NODES = np.exp(1.6 * np.sinh(_GRID))
_WEIGHTS = _NODES * 1.6 * np.cosh(_GRID) * (_GRID[1] - _GRID[0]) / np.pi
_BLOCK = 1024


class Marginal(NamedTuple):
    """The likelihood with ν and w integrated out, and what its derivatives are made of."""

    runs: Array
    by_drift_variance: Array
    by_kappa: Array
    weight: Array
    """E[w] for each run."""
    shift: Array
    """E[ν] − 1 for each run."""
    doubt: Array
    """The variance of ν for each run, when w is 1."""
    pull: Array
    """For each step: the inverse of the steps' covariance, times their distance from the mean."""


def marginal(
    steps: Steps,
    length: Array,
    miss: Array,
    solved: tuple[Array, Array],
    log_pivots: Array,
    variance: Array,
    kappa: Array,
) -> Marginal:
    """The multivariate t density of steps that lie ``miss`` above their mean, ``length``.

    Their covariance is K + variance·length·length′. ``solved`` holds K⁻¹·length and K⁻¹·miss, and
    ``log_pivots`` adds up to log |K|.
    """
    a, b = solved
    information = steps.sum(length * a)
    widening = 1 + variance * information
    lean = steps.sum(length * b) / widening
    shift = variance * lean
    shifts = steps.spread(shift)
    pull = b - shifts * a
    distance = steps.sum(pull * (miss - shifts * length)) + shift * lean
    mixed, _, weight, by_kappa = log_mixture(steps.counts / 2, distance / 2, kappa)
    runs = mixed - 0.5 * (steps.sum(log_pivots) + np.log(widening) + _LOG_2PI * steps.counts)
    by_variance = 0.5 * (weight * lean * lean - information / widening)
    return Marginal(runs, by_variance, by_kappa, weight, shift, variance / widening, pull)


def limits(diffusion: float, step: float, total: float) -> list[tuple[float, float, float]]:
    """The bounds and offsets of the diffusion, the drift's variance and κ."""
    return [
        (LEAST_VARIANCE, 1e12, 0.0),
        (0.0, 1e6, diffusion / total),
        (0.0, MOST_KAPPA, 0.1 + 2 * step / total),
    ]


class Brownian(NamedTuple):
    """The process for a new unit, or for several units given their readings."""

    diffusion: Any
    drift_variance: Any
    kappa: Any
    rate: Any = 1.0

    def updated(self, length: Array, miss: Array, pivots: Array, total: Total) -> Brownian:
        """The posterior, after independent steps with mean ν·length and variance pivots / w."""
        widening = 1 + self.drift_variance * total(length * length / pivots)
        lean = total(length * miss / pivots)
        shift = self.drift_variance * lean / widening
        distance = np.maximum(total(miss * miss / pivots) - shift * lean, 0.0)
        gained = 1 + self.kappa * total(np.full(len(miss), 0.5))
        size = (1 + self.kappa * distance / 2) / gained
        return Brownian(
            self.diffusion * size, self.drift_variance / widening * size, self.kappa / gained, 1 + shift
        )

    def parameters(self, size: float, free: tuple[str, ...]) -> dict[str, Parameter]:
        """The parameters as Wang (2010) has them, where a value of 1 is ``size``."""
        found = {"sigma": Parameter(np.sqrt(self.diffusion * size), "positive")}
        if "drift_variance" in free:
            found["theta"] = Parameter(self.drift_variance / (self.diffusion * size), "positive")
        if "kappa" in free:
            delta = 1 / (self.kappa + LEAST_KAPPA)
            found["r"] = Parameter(delta * self.diffusion * size, "inverse")
            found["delta"] = Parameter(delta, "inverse")
        return found

    @property
    def _mixed(self) -> bool:
        return bool(self.kappa.any() if isinstance(self.kappa, np.ndarray) else self.kappa)

    def variance(self, rise: Array) -> Any:
        return rise * (self.diffusion + self.drift_variance * rise)

    def above(self, z: Array) -> Array:
        """The cdf of the standardised change."""
        return stdtr(2 / (self.kappa + LEAST_KAPPA), z) if self._mixed else ndtr(z)

    def passage(self, rise: Array, gap: Array) -> Array:
        z, returned = self.crossings(rise, gap)
        return np.minimum(self.above(z) + returned, 1.0)

    def crossings(self, rise: Array, gap: Array) -> tuple[Array, Array]:
        """How far the mean lies past ``gap``, standardised, and the chance of having crossed it and come back.

        Given w that chance is exp(w(far² − z²)/2)·Φ(−far·√w). Craig's formula for Φ turns its mean over w
        into the integral over u > 0 of E[exp(−w(z² + far²u²)/2)] / (π(1 + u²)), and that mean is a power.
        """
        spread, mean, kappa = np.sqrt(self.variance(rise)), self.rate * rise, self.kappa + LEAST_KAPPA
        z = (mean - gap) / spread
        far = (mean + gap * (1 + 2 * self.drift_variance * rise / self.diffusion)) / spread
        near = kappa * z * z / 2
        load = far * far / (2 + 2 * near)
        integral = _craig(load, kappa) if self._mixed else erfcx(np.abs(far) / np.sqrt(2)) / 2
        returned = np.exp(-np.log1p(near) / kappa) * integral
        if (far < 0).any():
            whole = np.exp(-np.log1p(np.maximum(near - kappa * far * far / 2, 0.0)) / kappa)
            returned = np.where(far < 0, whole - returned, returned)
        return z, returned


def _craig(load: Array, kappa: Any) -> Array:
    """The integral over u > 0 of (1 + κ·load·u²)^(−1/κ) / (π(1 + u²)), by a double-exponential rule."""
    if load.size > _BLOCK:
        loads, kappas = load.ravel(), np.broadcast_to(kappa, load.shape).ravel()
        blocks = [slice(start, start + _BLOCK) for start in range(0, load.size, _BLOCK)]
        return np.concatenate([_craig(loads[block], kappas[block]) for block in blocks]).reshape(load.shape)
    width = 1 / (1 + load)
    kappa = np.asarray(kappa)[..., None]
    squares = width[..., None] * _NODES**2
    powers = np.exp(np.log1p(kappa * load[..., None] * squares) / -kappa)
    return (powers / (1 + squares)) @ _WEIGHTS * np.sqrt(width)
