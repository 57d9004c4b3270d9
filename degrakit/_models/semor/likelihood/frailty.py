"""The kernel estimate of the distribution of the frailty: section 2.3 of Bhuyan & Sengupta (2016)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...._numerics import Array
from .stacked import Stacked, dot, flip

_UNBINNED = 200  # frailties kept one by one; more are binned to a third of the bandwidth
_MOST_BINS = 1000  # across the middle 98%, however small the bandwidth
_LEAST_SPREAD = 1e-6
_STEEPEST = 10.0  # standard deviations of the frailty for each of its probit, in a gap between kernels
_PRIOR_UNITS = 30  # the weight of a normal's skewness and kurtosis beside the sample's
_NO_REFLECTION = 20.0  # exp(−40) is lost in rounding
_FARTHEST = 37.0  # standard deviations, where the normal density is 1e-298
_CELLS = 15_000  # in one temporary array of the table
_TABLE_STEP = 1 / 24  # of the bandwidth
_TABLE_REACH = 7  # bandwidths from the nearest centre


def tabulation_grid(x: Array) -> Array:
    """Where to tabulate a smooth function of x: at its distinct values, or at 800 points if there are many."""
    grid = np.unique(x)
    return (
        np.union1d(grid[:: len(grid) // 400], np.linspace(grid[0], grid[-1], 400))
        if len(grid) > 1000
        else grid
    )


def normal_density(z: Array) -> Array:
    """φ, kept clear of overflow and of the slow subnormal numbers."""
    size = np.abs(z)
    return np.exp(-0.5 * np.minimum(size, _FARTHEST) ** 2) * ((size < _FARTHEST) / np.sqrt(2 * np.pi))


def _log_sum(logs: Array) -> Array:
    """The log of the sum down each column of finite logs, several times sooner than SciPy's ``logsumexp``."""
    greatest = logs.max(axis=0)
    terms = np.maximum(logs - greatest, -50.0)
    return greatest + np.log(np.exp(terms, out=terms).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Frailty(Stacked):
    """A mixture of normals of one width, reflected at 0 so that every frailty is positive."""

    centres: Array
    """In rising order."""
    weights: Array
    bandwidth: Any
    variance: Any
    """Of the fitted frailties, before smoothing."""
    n_units: Any
    """How many there were."""

    @classmethod
    def of(cls, frailties: Array, bandwidth: float | None) -> list[Frailty]:
        """Smooth each row of frailties of mean 1; by default with Silverman's (1986) rule of thumb."""
        rows, size = np.sort(frailties), frailties.shape[1]
        variances = np.maximum(dot(rows - 1, rows - 1) / (size - 1), _LEAST_SPREAD**2)
        share, whole = np.modf(np.array([0.01, 0.25, 0.75, 0.99]) * (size - 1))
        below, above = rows[:, whole.astype(int)], rows[:, whole.astype(int) + 1]
        quantiles = (below + share * (above - below)).tolist()

        def smooth(centres: Array, variance: float, quantiles: list[float]) -> Frailty:
            low, first, third, high = quantiles
            spread, robust = variance**0.5, (third - first) / 1.34
            width = (
                bandwidth or 0.9 * (min(spread, robust) if robust > _LEAST_SPREAD else spread) * size**-0.2
            )
            if size <= _UNBINNED:
                return cls(centres.copy(), np.full(size, 1 / size), width, variance, size)
            bins = np.round((centres - 1) / max(width / 3, (high - low) / _MOST_BINS))
            _, starts, counts = np.unique(bins, return_index=True, return_counts=True)
            return cls(np.add.reduceat(centres, starts) / counts, counts / size, width, variance, size)

        return list(map(smooth, rows, variances.tolist(), quantiles))

    @property
    def smoothed_variance(self) -> Any:
        return self.variance + self.bandwidth**2

    def with_variance(self, variance: float) -> Frailty:
        """The same shape, stretched about 1."""
        if variance == self.variance:
            return self
        stretch = (variance / self.variance) ** 0.5
        return Frailty(
            1 + stretch * (self.centres - 1), self.weights, stretch * self.bandwidth, variance, self.n_units
        )

    def exceeds(self, least: Array) -> Array:
        """(..., m, n_centres) The chance that a draw from each kernel is above ``least``: columns, not negative."""
        least, centres = least / self.bandwidth, self.centres / self.bandwidth
        chances = ndtr(centres - least)
        # A kernel's reflection adds a share of at most exp(−2·centre·least).
        if np.count_nonzero(near := centres * least < _NO_REFLECTION):
            chances[near] += ndtr(-(centres + least)[near])
        return chances

    def densities(self, frailties: Array) -> Array:
        """(2, m, n) For a stack, the density of the kernels at each member's frailties, and of their reflections."""
        points, centres = (frailties / self.bandwidth).T[..., None], self.centres / self.bandwidth
        sums = dot(normal_density(np.array([points - centres, points + centres])), self.weights)
        return flip(sums) / self.bandwidth

    def draws_at(self, deviates: Array) -> Array:
        """The frailties at some standard deviates of the first kernel, then of the second, and so on."""
        draws = self.centres[..., None] + (self.bandwidth * deviates)[..., None, :]
        return np.abs(draws).reshape(*self.centres.shape[:-1], -1)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        picks = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(size))
        return np.abs(self.centres[picks] + self.bandwidth * rng.standard_normal(size))

    def normal_scores(self, frailty: Array) -> tuple[Array, Array]:
        """The probit of the cdf at each frailty, and the derivative of the frailty in it."""
        grid = tabulation_grid(frailty)
        scores = -ndtri(np.clip(self.exceeds(grid[:, None]) @ self.weights, 1e-300, 1 - 1e-15))
        scores = np.interp(frailty, grid, scores)
        log_slopes = -(scores**2 + np.log(2 * np.pi)) / 2 - self.log_density(frailty)
        return scores, np.exp(np.minimum(log_slopes, np.log(_STEEPEST * self.smoothed_variance**0.5)))

    def log_density(self, frailty: Array) -> Array:
        """Interpolated from a table, and continued past it by the outermost kernels."""
        grid, table = self._table
        inside = np.clip(frailty, grid[0], grid[-1])
        outermost = np.where(frailty > inside, self.centres[-1], self.centres[0])
        fall = ((frailty - outermost) ** 2 - (inside - outermost) ** 2) / (2 * self.bandwidth**2)
        return np.interp(inside, grid, table) - fall

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        width = self.bandwidth
        near = np.unique(np.round(self.centres / width)[:, None] + np.arange(-_TABLE_REACH, _TABLE_REACH))
        grid = width * (near[near >= 0, None] + np.arange(0, 1 - _TABLE_STEP / 2, _TABLE_STEP)).ravel()
        centres = np.concatenate([self.centres, -self.centres])[:, None] / (scale := width * 2**0.5)
        shares = np.log(np.concatenate([self.weights, self.weights]) / (scale * np.pi**0.5))[:, None]
        points, length = grid / scale, 1 + _CELLS // len(centres)
        starts = range(0, len(grid), length)
        sums = [_log_sum(shares - (points[start : start + length] - centres) ** 2) for start in starts]
        return grid, np.concatenate(sums)

    def moment_covariance(self) -> Array:
        """For a stack, the sampling covariance of the frailties' mean and of their variance over that mean squared.

        Skewness and kurtosis are drawn toward a normal's, since a few units say little about them.
        """
        size, variance = self.n_units[:, 0], self.variance[:, 0]
        z = (self.centres - 1) / self.variance**0.5
        weighted = self.weights * z * z
        square, credibility = np.maximum(weighted.sum(axis=1), 1e-12), size / (size + _PRIOR_UNITS)
        skew = credibility * dot(weighted, z) / square**1.5
        excess = credibility * (dot(weighted, z * z) / square**2 - 3)
        third = skew * variance**1.5
        fourth = variance**2 * np.maximum(2 * size / (size - 1) + excess, skew**2)
        mixed = third - 2 * variance**2
        return (
            np.array([[variance, mixed], [mixed, fourth - 4 * variance * (third - variance**2)]]) / size
        ).T
