"""The paths of new units: a curve, a frailty, a level and noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...._numerics import Array
from ...._numerics.quadrature import normal_rule, normal_slices
from .curve import Curve
from .frailty import Frailty, normal_density, tabulation_grid
from .stacked import Stacked, dot, numbers

# The places in a fit's vector; the slopes and then beta follow.
INTERCEPT, LOG_END, FRAILTY_VARIANCE, NOISE_VARIANCE, LEVEL_SLOPE, LEVEL_VARIANCE, SLOPES = range(7)
_CELLS = 50_000  # in one temporary array, which then stays in the cache
_NUMBERS = attrgetter(
    *("curve.intercept", "curve.anchor", "frailty.bandwidth", "frailty.variance", "frailty.n_units"),
    *("noise_variance", "level_slope", "level_variance"),
)


@dataclass(frozen=True, eq=False)
class Population(Stacked):
    """A unit's level is ``level_slope``·(θ − 1) plus a normal of ``level_variance``; both are 0 without one.

    In a stack each number is a column, and ``path``, ``cdf`` and the like put one question to each member.
    """

    curve: Curve
    frailty: Frailty
    noise_variance: Any
    level_slope: Any = 0.0
    level_variance: Any = 0.0

    @classmethod
    def stack(cls, members: Sequence[Population]) -> Population:
        """Populations with as many knots as each other, of which all have levels or none."""
        intercept, anchor, bandwidth, variance, n_units, *rest = numbers(
            np.array(list(map(_NUMBERS, members)))
        )
        knots, slopes = np.array([(one.curve.knots, one.curve.slopes) for one in members]).swapaxes(0, 1)
        sizes = np.array([len(one.frailty.centres) for one in members])
        own = np.arange(sizes.max()) < sizes[:, None]
        centres, weights = np.ones(own.shape), np.zeros(own.shape)
        centres[own] = np.concatenate([one.frailty.centres for one in members])
        weights[own] = np.concatenate([one.frailty.weights for one in members])
        return cls(
            Curve(knots, slopes, intercept, anchor),
            Frailty(centres, weights, bandwidth, variance, n_units),
            *rest,
        )

    @property
    def has_levels(self) -> bool:
        return bool(np.count_nonzero(self.level_variance))

    @property
    def n_nodes(self) -> int:
        """For each kernel, in ``kernel_cdfs``."""
        return len(normal_slices()[0]) if self.has_levels else 1

    def path(self, frailty: Array, clock: Array) -> Array:
        """The expected value given the frailty."""
        value = self.curve(frailty * clock)[0]
        return value + self.level_slope * (frailty - 1) if self.has_levels else value

    def kernel_cdfs(self, clock: Array, level: Array) -> Array:
        """(m, n_centres) The chance of being at or past ``level``, for a unit from each kernel."""
        clock, level = clock[:, None], level[:, None]
        if not self.has_levels:
            # Equation (8), for each kernel.
            return self.frailty.exceeds(self.curve.inverse(level) / np.maximum(clock, 1e-200))
        edges, masses = normal_slices()
        z = (self.path(self.frailty.draws_at(edges), clock) - level) / self.level_variance**0.5
        return _mean_normal_cdf(z.reshape(len(z), self.frailty.centres.shape[-1], len(edges))) @ masses

    def gradient(self, clock: Array, level: Array) -> Array:
        """(m, SLOPES + n_slopes) For a stack, the derivatives of the cdf in a fit's vector, up to beta."""
        clock, level, frailty = np.clip(clock, 1e-200, 1e200)[:, None], level[:, None], self.frailty
        if not self.has_levels:
            return self._gradient_at_crossings(
                self.curve.inverse(level) / clock, clock, np.zeros(1), np.ones(1)
            )
        edges, masses = normal_slices()
        signed = (frailty.centres[..., None] + frailty.bandwidth[..., None] * edges).reshape(len(clock), -1)
        frailties, level_sd = np.abs(signed), self.level_variance**0.5
        value, slope = self.curve(frailties * clock)
        z = (value + self.level_slope * (frailties - 1) - level) / level_sd
        d_z = (
            _mean_normal_cdf_gradient(z.reshape(len(z), -1, len(edges)), masses) * frailty.weights[..., None]
        )
        d_paths = d_z.reshape(z.shape) / level_sd
        d_stretch = dot(d_paths, (slope * clock + self.level_slope) * (frailties - np.sign(signed)))
        return self._chained(frailties, clock, slope, d_paths, d_stretch, -dot(d_paths, z))

    def _gradient_at_crossings(self, least: Array, clock: Array, deviates: Array, weights: Array) -> Array:
        """Where a unit whose level is at each of some standard deviates fails if its frailty is above ``least``."""
        slope, (direct, reflected) = self.curve(least * clock)[1], weights * self.frailty.densities(least)
        d_paths = (direct + reflected) * (least > 0) / (slope * clock + self.level_slope)
        d_stretch = dot(direct, least - 1) + dot(reflected, least + 1)
        return self._chained(least, clock, slope, d_paths, d_stretch, d_paths @ deviates)

    def _chained(
        self,
        frailties: Array,
        clock: Array,
        slope: Array,
        d_paths: Array,
        d_stretch: Array,
        d_level_sd: Array,
    ) -> Array:
        """The chain rule, from the derivatives in the paths of some frailties, their spread, and that of the levels."""
        ages, gradient = frailties * clock, np.zeros((len(clock), SLOPES + self.curve.knots.shape[1]))
        gradient[:, INTERCEPT], gradient[:, LOG_END] = d_paths.sum(axis=1), -dot(d_paths, slope * ages)
        gradient[:, FRAILTY_VARIANCE] = d_stretch / (2 * self.frailty.variance[:, 0])
        gradient[:, SLOPES:] = self.curve.gradient(ages, d_paths) / self.curve.end
        if self.has_levels:
            gradient[:, LEVEL_SLOPE] = dot(d_paths, frailties - 1)
            gradient[:, LEVEL_VARIANCE] = d_level_sd / (2 * self.level_variance[:, 0] ** 0.5)
        return gradient

    def batches(self, size: int) -> Iterator[slice]:
        """Batches of ``size`` questions, each small enough for ``kernel_cdfs``."""
        length = 1 + _CELLS // (self.frailty.centres.shape[-1] * self.n_nodes)
        return (slice(start, start + length) for start in range(0, max(size, 1), length))

    def cdf(self, clock: Array, level: Array) -> Array:
        """A stack takes one batch of questions, and a single population any number."""
        if (weights := self.frailty.weights).ndim > 1:
            return dot(self.kernel_cdfs(clock, level), weights)
        return np.concatenate(
            [self.kernel_cdfs(clock[at], level[at]) @ weights for at in self.batches(len(clock))]
        )

    def mean(self, clock: Array) -> Array:
        """The path averaged over the frailty."""
        grid = tabulation_grid(clock)
        (nodes,), weights = normal_rule(1, 7)
        frailties, weights = self.frailty.draws_at(nodes), np.kron(self.frailty.weights, weights)
        means = [self.path(frailties, grid[at, None]) @ weights for at in self.batches(len(grid))]
        return np.interp(clock, grid, np.concatenate(means))

    def draw(self, unit: Array, clock: Array, rng: np.random.Generator) -> Array:
        """The true paths of new units."""
        size = int(unit[-1]) + 1
        value = self.path(self.frailty.draw(size, rng)[unit], clock)
        if self.level_variance:
            value += self.level_variance**0.5 * rng.standard_normal(size)[unit]
        return value


def _normal_tail(z: Array) -> tuple[Array, Array]:
    """Φ(−|z|), and the integral of Φ less max(z, 0). Keeping that apart keeps the digits of both tails."""
    below = np.maximum(-np.abs(z), -38.0)
    chance = ndtr(below)
    return chance, below * chance + normal_density(below)


def _mean_normal_cdf(z: Array) -> Array:
    """The mean of Φ between neighbours along the last axis, exact however far apart they are."""
    width = np.diff(z)
    wide = np.abs(width) > 1e-4
    width = np.where(wide, width, 1.0)
    means = np.diff(np.maximum(z, 0.0)) / width + np.diff(_normal_tail(z)[1]) / width
    if not wide.all():
        means[~wide] = ndtr((z[..., 1:][~wide] + z[..., :-1][~wide]) / 2)
    return means


def _mean_normal_cdf_gradient(z: Array, masses: Array) -> Array:
    """The derivatives in ``z`` of ``_mean_normal_cdf(z) @ masses``."""
    (chance, tail), above, width = _normal_tail(z), z > 0, np.diff(z)
    wide = np.abs(width) > 1e-4
    width, rest = np.where(wide, width, 1.0), np.where(above, -chance, chance)  # Φ is above + rest
    mean_above, mean_rest = np.diff(np.maximum(z, 0.0)) / width, np.diff(tail) / width
    early = ((mean_above - above[..., :-1]) + (mean_rest - rest[..., :-1])) / width
    late = ((above[..., 1:] - mean_above) + (rest[..., 1:] - mean_rest)) / width
    if not wide.all():
        early[~wide] = late[~wide] = normal_density((z[..., 1:][~wide] + z[..., :-1][~wide]) / 2) / 2
    gradient = np.zeros(z.shape)
    gradient[..., :-1] = early * masses
    gradient[..., 1:] += late * masses
    return gradient
