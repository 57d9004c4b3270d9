"""The paths of new units: a curve, a frailty, a level and noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._numerics import Array
from .curve import Curve
from .frailty import Frailty

_CELLS = 500_000  # in one temporary array
_DISTINCT_CLOCKS = 1000  # past this many, the mean path is interpolated

# A kernel as 32 uniform slices, whose edges are drawn in a little to keep its variance at 1.
_EDGES = np.linspace(-6.0, 6.0, 33)
_MASSES = np.diff(ndtr(_EDGES)) / (1 - 2 * ndtr(-6.0))
_EDGES = _EDGES / np.sqrt(1 + (_EDGES[1] - _EDGES[0]) ** 2 / 6)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Contacts(NamedTuple):
    """What the cdf at m points responds to."""

    draws: Array
    """(m, j) Frailties, before they are reflected."""
    weights: Array
    """(m, j) The derivative of the cdf in the value of the path of each."""
    on_level_variance: Array
    """(m,) Its derivative in the variance of the level."""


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

    def chances(self, clock: Array, level: Array) -> Array:
        """(m, n_centres) The chance of being at or past ``level``, for a unit from each kernel."""
        if not self.level_variance:
            return self.frailty.exceeds(self.curve.inverse(level) / np.maximum(clock, 1e-200))
        return _mean_normal_cdf(self._margins(clock, level)) @ _MASSES

    def contacts(self, clock: Array, level: Array) -> Contacts:
        """Where the paths meet ``level``, which is all that a slight change to them can act on."""
        if not self.level_variance:
            age, clock = self.curve.inverse(level), np.maximum(clock, 1e-200)
            draws = np.minimum(age / clock, 1e30)[:, None] * (1.0, -1.0)
            rate = np.maximum(self.curve(age)[1] * clock, 1e-200)
            weights = self.frailty.unreflected_density(draws) * ((age > 0) / rate)[:, None]
            return Contacts(draws, weights, np.zeros(len(clock)))
        z = self._margins(clock, level)
        weights = _mean_normal_cdf_gradient(z) * self.frailty.weights[:, None]
        draws = np.tile(self.frailty.spread_over(_EDGES).ravel(), (len(clock), 1))
        on_variance = -(weights * z).sum(axis=(1, 2)) / (2 * self.level_variance)
        return Contacts(draws, weights.reshape(draws.shape) / self.level_variance**0.5, on_variance)

    def _margins(self, clock: Array, level: Array) -> Array:
        """(m, n_centres, n_edges) How far paths are past ``level``, in standard deviations of their levels."""
        paths = self.path(np.abs(self.frailty.spread_over(_EDGES)), clock[:, None, None])
        return (paths - level[:, None, None]) / self.level_variance**0.5

    def pieces(self, size: int) -> Iterator[slice]:
        """Runs of ``size`` questions, each small enough for ``chances``."""
        length = 1 + _CELLS // (len(self.frailty.centres) * (len(_EDGES) if self.level_variance else 1))
        return (slice(start, start + length) for start in range(0, max(size, 1), length))

    def cdf(self, clock: Array, level: Array) -> Array:
        parts = [self.chances(clock[at], level[at]) @ self.frailty.weights for at in self.pieces(len(clock))]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def mean(self, clock: Array) -> Array:
        """The path averaged over the frailty."""
        grid = np.unique(clock)
        if len(grid) > _DISTINCT_CLOCKS:
            grid = np.union1d(grid[:: len(grid) // 400], np.linspace(grid[0], grid[-1], 400))
        frailties = np.abs(self.frailty.spread_over(_NODES)).ravel()
        weights = np.outer(self.frailty.weights, _NODE_WEIGHTS / _NODE_WEIGHTS.sum()).ravel()
        means = [self.path(frailties, grid[at, None]) @ weights for at in self.pieces(len(grid))]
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
    # The integral of Φ is max(z, 0) plus this bump; keeping the two apart keeps the digits of both tails.
    bump = below * ndtr(below) + np.exp(-below * below / 2) / np.sqrt(2 * np.pi)
    width = np.diff(z)
    wide = np.abs(width) > 1e-4
    width = np.where(wide, width, 1.0)
    means = np.diff(np.maximum(z, 0.0)) / width + np.diff(bump) / width
    if not wide.all():
        means[~wide] = ndtr((z[..., 1:][~wide] + z[..., :-1][~wide]) / 2)
    return means


def _mean_normal_cdf_gradient(z: Array) -> Array:
    """The derivatives in ``z`` of those means, weighted by the masses of the slices and added up."""
    # Each slice is mirrored into the lower tail, which keeps its digits and leaves its derivatives as they were.
    ends = np.stack([z[..., :-1], z[..., 1:]], axis=-1)
    ends *= np.where(z[..., :-1] + z[..., 1:] > 0, -1.0, 1.0)[..., None]
    width = np.diff(ends) * (-1.0, 1.0)
    wide = np.abs(width) > 1e-3
    narrow = np.exp(-(np.maximum(ends, -38.0) ** 2) / 2) / np.sqrt(8 * np.pi)
    parts = np.where(wide, (ndtr(ends) - _mean_normal_cdf(ends)) / np.where(wide, width, 1.0), narrow)
    gradient = np.zeros(z.shape)
    gradient[..., :-1] = parts[..., 0] * _MASSES
    gradient[..., 1:] += parts[..., 1] * _MASSES
    return gradient
