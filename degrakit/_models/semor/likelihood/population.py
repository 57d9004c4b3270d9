"""The paths of new units: a curve, a frailty, a level and noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ...._numerics import Array
from ...._numerics.quadrature import normal_rule, normal_slices
from .curve import Curve
from .frailty import Frailty, tabulation_grid

_CELLS = 500_000  # in one temporary array


@dataclass(frozen=True, eq=False)
class Population:
    """A unit's level is ``level_slope``·(θ − 1) plus a normal of ``level_variance``; both are 0 without one."""

    curve: Curve
    frailty: Frailty
    noise_variance: float
    level_slope: float = 0.0
    level_variance: float = 0.0

    def path(self, frailty: Array, clock: Array) -> Array:
        """The expected value given the frailty."""
        value = self.curve(frailty * clock)[0]
        return value + self.level_slope * (frailty - 1) if self.level_variance else value

    def kernel_cdfs(self, clock: Array, level: Array) -> Array:
        """(m, n_centres) The chance of being at or past ``level``, for a unit from each kernel."""
        if not self.level_variance:
            # Equation (8), for each kernel.
            return self.frailty.exceeds(self.curve.inverse(level) / np.maximum(clock, 1e-200))
        edges, masses = normal_slices()
        paths = self.path(np.abs(self.frailty.draws_at(edges)), clock[:, None, None])
        return _mean_normal_cdf((paths - level[:, None, None]) / self.level_variance**0.5) @ masses

    def batches(self, size: int) -> Iterator[slice]:
        """Batches of ``size`` questions, each small enough for ``kernel_cdfs``."""
        length = 1 + _CELLS // (
            len(self.frailty.centres) * (len(normal_slices()[0]) if self.level_variance else 1)
        )
        return (slice(start, start + length) for start in range(0, max(size, 1), length))

    def cdf(self, clock: Array, level: Array) -> Array:
        parts = [
            self.kernel_cdfs(clock[at], level[at]) @ self.frailty.weights for at in self.batches(len(clock))
        ]
        return np.concatenate(parts)

    def mean(self, clock: Array) -> Array:
        """The path averaged over the frailty."""
        grid = tabulation_grid(clock)
        (nodes,), weights = normal_rule(1, 7)
        frailties, weights = (
            np.abs(self.frailty.draws_at(nodes)).ravel(),
            np.kron(self.frailty.weights, weights),
        )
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
