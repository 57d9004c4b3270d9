"""Confidence limits from bootstrap replicates, by the methods of Davison and Hinkley (1997), chapter 5."""

from collections.abc import Collection
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._core.fit import Fit
from .._numerics import Array
from .._panel import Panel
from .band import GRID, NODES, Band
from .large_sample import Lives, Tails, interval_table
from .percentile import ROUGH
from .quantities import Percentiles, Quantity, Reliabilities
from .resampling import Replicates

METHODS = ("auto", "percentile", "basic", "bca", "studentized")
_STUDENTIZED = ("auto", "studentized")
_MOST_INFINITE = 0.01  # of the replicates; more would reach into the tails from which limits are read
# Of the estimate's standard error. One normal sample of three in a hundred has less; a degenerate replicate has 0.
_LEAST_ERROR = 0.1
_LOST = 0.1  # standard errors: half the Monte Carlo error of a 95% limit from 199 replicates
_AT_NODES = np.searchsorted(GRID, NODES)


@dataclass(frozen=True, eq=False)
class Draws:
    """One result on its working scale: the estimate, the replicates, and the standard error of each."""

    value: float
    error: float
    values: Array
    errors: Array
    jackknife: Array
    near_boundary: bool

    @property
    def finite(self) -> bool:
        """Pivots mean nothing where a result is often infinite, as a life is that some units never reach."""
        return bool(np.isfinite(self.value) and np.isinf(self.values).mean() <= _MOST_INFINITE)

    def limit(self, method: str, q: float) -> float:
        """The limit that the truth lies below with probability ``q``."""
        percentile = _quantile(self.values, q)
        if method == "percentile" or not self.finite:
            return percentile
        if method == "basic":
            return 2 * self.value - _quantile(self.values, 1 - q)
        if method == "bca":
            return _quantile(self.values, self._bca_level(q))
        gaps = self.values - self.value
        if not self.error > 0 or not gaps.any():
            return percentile
        # The bootstrap-t: quantiles of (replicate − estimate) / the replicate's standard error.
        pivots = np.where(np.isinf(gaps), gaps, gaps / np.fmax(self.errors, _LEAST_ERROR * self.error))
        studentized = self.value - self.error * _quantile(pivots, 1 - q)
        if method == "auto" and self.near_boundary:
            # Replicates cannot pass the boundary, so the pivot alone would leave the far limit at the estimate.
            return max(percentile, studentized) if q > 0.5 else min(percentile, studentized)
        return studentized

    def _bca_level(self, q: float) -> float:
        """The level that stands for ``q`` in Efron's (1987) bias-corrected and accelerated interval."""
        size = len(self.values)
        below = np.mean(self.values < self.value) + np.mean(self.values == self.value) / 2
        bias = ndtri(np.clip(below, 0.5 / size, 1 - 0.5 / size))
        left_out = self.jackknife[np.isfinite(self.jackknife)]
        influence = left_out.mean() - left_out if len(left_out) else left_out
        squares = influence @ influence
        acceleration = np.sum(influence**3) / (6 * squares**1.5) if squares > 0 else 0.0
        z = bias + ndtri(q)
        return float(ndtr(bias + z / max(1 - acceleration * z, 1e-6)))


def _quantile(values: Array, q: float) -> float:
    """The order statistic (B + 1)q, which is exact for a pivot; infinite values keep their places."""
    ordered = np.sort(values)
    position = np.clip(round((len(ordered) + 1) * q - 1, 9), 0, len(ordered) - 1)
    below, above = ordered[int(np.floor(position))], ordered[int(np.ceil(position))]
    if np.isinf(below) or np.isinf(above):
        return float(below if q < 0.5 else above)
    return float(below + (above - below) * (position % 1))


def _draw(
    quantity: Quantity, fit: Fit, covariance: Array, replicates: Replicates, methods: Collection[str]
) -> tuple[Array, list[Draws]]:
    """The replicates' values, a row each, and the draws of each result, with only what ``methods`` need."""
    errors = any(method in _STUDENTIZED for method in methods)
    value, error = quantity.measure(fit, covariance if errors else None)
    fits = [one.fit for one in replicates.resampled]
    values, spreads = quantity.measure_all(
        fits, [one.covariance for one in replicates.resampled] if errors else None
    )
    left_out = quantity.measure_all([one.fit for one in replicates.jackknife if "bca" in methods], None)[0]
    near = np.broadcast_to(quantity.near_boundary, len(value))
    return values, [
        Draws(value[j], error[j], values[present, j], spreads[present, j], left_out[:, j], near[j])
        for j, present in enumerate(~np.isnan(values.T))
    ]


def rough_serves(lives: Lives) -> bool:
    """Whether the error of ``Ensemble.rough`` at the estimate is lost in the scatter of the replicates."""
    work, error = (one[_AT_NODES] for one in lives.measured)
    rough = Percentiles(ndtr(NODES), lives.condition, 1.0, _guess(work), ROUGH, rough=True)
    found = rough.measure_all([lives.fit], None)[0, 0]
    return bool(((found == work) | (np.abs(found - work) <= _LOST * error)).all())


def _guess(log_lives: Array) -> Array:
    guess = np.exp(log_lives)
    return np.where((guess > 0) & (guess < np.inf), guess, 1.0)


class Resampled:
    """A quantity as the replicates give it. Those whose automatic choices lack a parameter are left out of it.

    ``methods`` are those that will be asked for, so that nothing is worked out in vain. For a life or R(t), the
    ``draws`` are those of the percentiles at ``NODES``, from which a band is made.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        quantity: Quantity,
        fit: Fit,
        covariance: Array,
        panel: Panel,
        replicates: Replicates,
        methods: Collection[str],
    ) -> None:
        self.quantity, self.fit, self._given = quantity, fit, (fit, covariance, replicates)
        if isinstance(quantity, Percentiles | Reliabilities):
            self.lives = Lives(fit, covariance, panel, quantity.condition)
            self._rough = rough_serves(self.lives)
            quantity = self._percentiles(NODES)
        self._drawn, self.draws = _draw(quantity, *self._given, methods)

    def asked(self, quantity: Quantity) -> Self:
        """The same draws, for another life or R(t) under the same condition."""
        other = copy(self)
        other.quantity = quantity
        return other

    def _percentiles(self, z: Array) -> Percentiles:
        guess = _guess(np.interp(z, GRID, self.lives.measured[0]))
        return Percentiles(ndtr(z), self.lives.condition, 1.0, guess, ROUGH, self._rough)

    def values(self) -> Array:
        """The quantity on its working scale, a row for each replicate."""
        if isinstance(self.quantity, Reliabilities):
            return _draw(self.quantity, *self._given, ())[0]
        if not isinstance(self.quantity, Percentiles):
            return self._drawn
        z = ndtri(self.quantity.p)
        others = np.setdiff1d(z, NODES)
        values = np.hstack([self._drawn, _draw(self._percentiles(others), *self._given, ())[0]])
        return values[:, (z[:, None] == np.append(NODES, others)).argmax(axis=1)]

    @np.errstate(all="ignore")
    def moments(self) -> tuple[Array, Array, Array]:
        """The estimate, and the bias and standard error of the replicates, in the user's units."""
        quantity, values = self.quantity, self.values()
        estimate = quantity.estimate(self.fit, quantity.measure(self.fit, None)[0])
        absent, results = np.isnan(values), quantity.report(values)
        gaps = np.where((results == estimate) | absent, 0.0, results - estimate)
        counts = np.sum(~absent, axis=0)
        bias = gaps.sum(axis=0) / np.maximum(counts, 1)
        spread = np.sqrt(np.sum(np.where(absent, 0.0, gaps - bias) ** 2, axis=0) / (counts - 1))
        return estimate, bias, np.where(np.isnan(spread) | (counts < 2), np.inf, spread)

    @np.errstate(all="ignore")
    def limit(self, method: str, tail: float, side: int) -> Array:
        """The lower (−1) or upper (1) limits, in the user's units."""
        if not tail:
            return self.quantity.report(np.full(len(self.quantity.index), side * np.inf))
        if isinstance(self.quantity, Percentiles | Reliabilities):
            return self.band(method, tail, side).read(self.quantity)
        return self.quantity.report(self._pointwise(method, tail, side))

    @np.errstate(all="ignore")
    def band(self, method: str, tail: float, side: int) -> Band:
        """The limits of all percentiles, if the quantity is a life or R(t)."""
        found, (work, error) = self._pointwise(method, tail, side), self.lives.measured
        distance = (found - work[_AT_NODES]) / error[_AT_NODES]
        between = work + np.interp(GRID, NODES, distance) * error
        # Where a life is infinite there is no distance, and the limits themselves are joined.
        before, after = (-np.inf, None) if side < 0 else (None, np.inf)
        limits = np.where(np.isfinite(between), between, np.interp(GRID, NODES, found, before, after))
        # No limit strays past those of the nodes on either side, so the replicates have the last word.
        fences = np.concatenate([[-np.inf], found, [np.inf]])
        near, far = fences[np.searchsorted(NODES, GRID, "right")], fences[np.searchsorted(NODES, GRID) + 1]
        limits = np.clip(limits, np.minimum(near, far), np.maximum(near, far))
        band = self.lives.settle(np.exp(limits), tail, side)
        if method != "auto" or tail >= 0.5:
            return band
        # A fit that has too little spread between units begets replicates that cannot have much less, so they
        # understate the error just when it is largest. So on the side to which more spread would move a life, no
        # limit is nearer than the large-sample one.
        wider = side * np.maximum(side * band.times, side * self.lives.band("auto", tail, side).times)
        return Band(np.where((side < 0) | (GRID >= 0), wider, band.times), side)

    def _pointwise(self, method: str, tail: float, side: int) -> Array:
        q = tail if side < 0 else 1 - tail
        return np.array([one.limit(method, q) if len(one.values) else side * np.inf for one in self.draws])

    def table(self, tails: Tails, method: str) -> pd.DataFrame:
        """The interval table, with the bias."""
        estimate, bias, spread = self.moments()
        ends = self.limit(method, tails.lower, -1), self.limit(method, tails.upper, 1)
        return interval_table(self.quantity.index, estimate, spread, *ends).assign(bias=bias)
