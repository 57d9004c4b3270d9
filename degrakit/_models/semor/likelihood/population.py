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
from .frailty import Frailty, tabulation_grid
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

    In a stack each number is a column, and ``path``, ``kernel_cdfs`` and ``cdf`` put one question to each member.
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

    def moved(self, vector: Array, level_is_error: bool) -> tuple[Population, Array]:
        """The population and beta at a fit's vector, or at a row of one for each member."""
        intercept, log_end, variance, noise, *level = numbers(vector[..., :SLOPES])
        curve, end, split = self.curve, np.exp(log_end), SLOPES + self.curve.knots.shape[-1]
        curve = Curve(
            curve.knots * (end / curve.end), vector[..., SLOPES:split] / end, intercept, curve.anchor
        )
        if level_is_error or not self.has_levels:
            level = [0.0, noise * level_is_error]
        return Population(curve, self.frailty.with_variance(variance), noise, *level), vector[..., split:]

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

    def batches(self, size: int, repeats: int = 1) -> Iterator[slice]:
        """Batches of ``size`` questions, each small enough for ``kernel_cdfs`` if it is asked ``repeats`` times."""
        nodes = self.frailty.centres.shape[-1] * (len(normal_slices()[0]) if self.has_levels else 1)
        length = 1 + _CELLS // (nodes * repeats)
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


def _mean_normal_cdf(z: Array) -> Array:
    """The mean of Φ between neighbours along the last axis, exact however far apart they are."""
    below = np.maximum(-np.abs(z), -38.0)
    # The integral of Φ is max(z, 0) plus this tail; keeping the two apart keeps the digits of both tails.
    tail = below * ndtr(below) + np.exp(-below * below / 2) / np.sqrt(2 * np.pi)
    width = np.diff(z)
    wide = np.abs(width) > 1e-4
    width = np.where(wide, width, 1.0)
    means = np.diff(np.maximum(z, 0.0)) / width + np.diff(tail) / width
    if not wide.all():
        means[~wide] = ndtr((z[..., 1:][~wide] + z[..., :-1][~wide]) / 2)
    return means
