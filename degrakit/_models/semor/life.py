"""The life of a new unit and its error, and the time left to units given their readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from ..._core.ensemble import Ensemble
from ..._core.fit import Forecast
from ..._numerics import Array
from .likelihood.population import LEVEL_SLOPE, LEVEL_VARIANCE, LOG_END, NOISE_VARIANCE, Population
from .likelihood.posterior import UnitLikelihood
from .likelihood.rough import RoughPopulation
from .likelihood.stacked import dot
from .solver.influence import frailty_covariance

if TYPE_CHECKING:
    from .fit import SemorFit

_WIDER = 1.001  # the step of the difference in the bandwidth
_TAIL_UNITS = 3  # beyond a point, at which the empirical variance there gets half the weight


class SemorEnsemble(Ensemble):
    """The lives of many fits, from one stack of their populations."""

    fits: Sequence[SemorFit]

    def __init__(self, fits: Sequence[SemorFit], rule: type[Population] = Population) -> None:
        self.fits, self._rule = fits, rule

    def rough(self) -> Ensemble:
        return SemorEnsemble(self.fits, RoughPopulation) if self.fits[0].population.has_levels else self

    @cached_property
    def _stack(self) -> Population:
        return self._rule.stack([fit.population for fit in self.fits])

    @cached_property
    def _beta(self) -> Array:
        return np.array([fit.beta for fit in self.fits])

    def cdf(self, which: Array, t: Array, level: Array, stress: Array) -> Array:
        if (len(self.fits) == 1 and self._rule is Population) or not len(t):
            return self.fits[0].cdf(t, level, stress)
        clock, stack = t * np.exp(self._beta @ stress)[which], self._stack
        return np.concatenate(
            [stack.take(which[at]).cdf(clock[at], level[at]) for at in stack.batches(len(t))]
        )

    def cdf_variance(self, covariances: Array, which: Array, t: Array, level: Array, stress: Array) -> Array:
        return self.tangent(covariances, which, t, level, stress)[0]

    def tangent(self, covariances: Array, which: Array, t: Array, level: Array, stress: Array) -> Array:
        """The delta method, with the sampling error of the kernel estimate in place of that of its moments."""
        found, clock = np.empty((2, len(t))), t * np.exp(self._beta @ stress)[which]
        for at in self._stack.batches(len(t)) if len(t) else ():
            part, own = self._stack.take(which[at]), covariances[which[at]]
            gradient = self.gradient(part, clock[at], level[at], stress)
            found[1, at] = -gradient[:, LOG_END]
            gradient *= own.diagonal(0, 1, 2) > 0  # a parameter that is held does not follow the frailties
            whole, by_moments = (
                np.maximum(dot(gradient, dot(matrices, gradient[:, None])), 0.0)
                for matrices in (own, frailty_covariance(part, gradient.shape[1]))
            )
            kernel = _kernel_variance(part, clock[at], level[at], by_moments)
            found[0, at] = kernel + np.maximum(whole - by_moments, 0.0)
        return found

    def gradient(self, part: Population, clock: Array, level: Array, stress: Array) -> Array:
        """(m, p) The derivatives of the cdf in the whole vector, for some of the stack."""
        gradient = part.gradient(clock, level)
        if self.fits[0].level_is_error:
            gradient[:, NOISE_VARIANCE] = gradient[:, LEVEL_VARIANCE]
            gradient[:, [LEVEL_SLOPE, LEVEL_VARIANCE]] = 0.0
        return np.hstack([gradient, -gradient[:, [LOG_END]] * stress])


def _kernel_variance(population: Population, clock: Array, level: Array, by_moments: Array) -> Array:
    """For a stack, the variance of the kernel estimate of the cdf that comes from which frailties were drawn.

    ``by_moments`` is the part that their mean and variance explain. Where only a few frailties lie beyond
    the point asked, the empirical variance is erratic; it gives way there to ``by_moments``, raised by the
    factor that holds for a normal sample.
    """
    frailty = population.frailty
    wider = replace(population, frailty=replace(frailty, bandwidth=_WIDER * frailty.bandwidth))
    weights, n_units, squares = frailty.weights, frailty.n_units[:, 0], (frailty.centres - 1) ** 2
    on_bandwidth = (squares - dot(weights, squares)[:, None]) / (2 * frailty.variance)
    chances = population.kernel_cdfs(clock, level)
    cdf = dot(chances, weights)
    widening = (wider.cdf(clock, level) - cdf) / np.log(_WIDER)
    influence = chances - cdf[:, None] + widening[:, None] * on_bandwidth
    empirical = dot(influence**2, weights) / (n_units - 1)
    tail = np.maximum(np.minimum(cdf, 1 - cdf), 0.25 / n_units)
    credibility = 1 / (1 + (_TAIL_UNITS / (tail * n_units)) ** 2) * (np.minimum(cdf, 1 - cdf) / tail) ** 2
    share = (frailty.variance / frailty.smoothed_variance)[:, 0]
    return credibility * empirical + (1 - credibility) * by_moments * _normal_excess(tail, share)


def _normal_excess(p: Array, share: Array) -> Array:
    """For normal frailties, the variance of the kernel cdf at ``p`` over its first two Hermite terms."""
    z, share = ndtri(p), np.maximum(share, 1e-3)
    whole = p * (1 - p) - 2 * owens_t(z, np.sqrt((1 - share) / (1 + share)))
    return np.maximum(whole * 2 * np.pi * np.exp(z * z) / (share + (share * z) ** 2 / 2), 1.0)


class CrossingForecast(Forecast):
    """When each unit's true path reaches a level, given that it has not yet.

    At each node of the frailty, the log of the clock at the crossing is normal: its spread comes from the
    level, from ``lasting_variance`` (the variance of a lasting departure from the path) and from the node's width.
    """

    def __init__(self, likelihood: UnitLikelihood, speed: Array, lasting_variance: float) -> None:
        population, posterior = likelihood.population, likelihood.posterior()
        self.curve, self.speed, self.now = population.curve, speed, likelihood.clock[likelihood.panel.last]
        self.nodes, self.weights = posterior.nodes, posterior.weights
        self.levels = population.level_slope * (self.nodes - 1) + posterior.shifts
        self.level_sd = np.sqrt(population.noise_variance * likelihood.shrinkage + lasting_variance)
        self.varies = bool(population.level_variance)
        self.level: Array | None = None

    def cdf(self, wait: Array, level: Array) -> Array:
        self._set_level(level)
        left = self._survival(self.now + wait * self.speed)
        # A path that has all but surely crossed, under a reading that has not, fails at once.
        return np.where(self.surviving > 1e-250, 1 - left / np.maximum(self.surviving, 1e-250), 1.0)

    def past(self, wait: Array, level: Array) -> Array:
        """The chance that the true path is past the level after the wait, wherever it is now."""
        ages = self.nodes * (self.now + wait * self.speed)
        heights = self.curve(ages.ravel())[0].reshape(ages.shape) + self.levels * self.varies
        heights, node_sd = self._blurred(heights, np.inf)
        spread = np.maximum(np.hypot(node_sd, self.level_sd), 1e-12)
        return np.einsum("ij,ij->j", self.weights, ndtr((heights - level) / spread))

    def guess(self, p: float, level: Array) -> Array:
        self._set_level(level)
        mean = np.sum(self.weights * self.centre, axis=0)
        spread = np.sqrt(np.sum(self.weights * ((self.centre - mean) ** 2 + self.spread**2), axis=0))
        left = np.maximum((1 - p) * ndtr((mean - np.log(self.now)) / spread), 1e-300)
        clock = np.exp(mean - spread * ndtri(left))
        return np.maximum(clock - self.now, 1e-3 * spread * self.now) / self.speed

    def _survival(self, clock: Array) -> Array:
        return np.einsum("ij,ij->j", self.weights, ndtr((self.centre - np.log(clock)) / self.spread))

    def _set_level(self, level: Array) -> None:
        if self.level is not None and np.array_equal(level, self.level):
            return
        target = level - self.levels if self.varies else level
        age = np.maximum(self.curve.inverse(target), 1e-12)
        span = self.curve.inverse(target + self.level_sd) - self.curve.inverse(target - self.level_sd)
        self.centre, node_sd = self._blurred(np.log(age / self.nodes), 0.5)
        self.spread = np.maximum(np.hypot(node_sd, np.minimum(span / (2 * age), 1.0)), 1e-12)
        self.surviving, self.level = self._survival(self.now), level.copy()

    def _blurred(self, values: Array, widest: float) -> tuple[Array, Array]:
        """Values at the nodes, drawn together by as much as the nodes' own widths spread them, and those widths."""
        node_sd = np.minimum(np.abs(np.gradient(values, axis=0)) / 2, widest)
        mean = np.sum(self.weights * values, axis=0)
        added = np.sum(self.weights * node_sd**2, axis=0) / np.sum(
            self.weights * (values - mean) ** 2, axis=0
        )
        return mean + (values - mean) * np.sqrt(1 - np.fmin(added, 0.5)), node_sd
