"""Confidence limits from bootstrap replicates, by the methods of Davison and Hinkley (1997), chapter 5."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._numerics import Array
from .band import Band
from .large_sample import Tails, interval_table, large_sample_limit
from .quantities import Percentiles, Quantity, Reliabilities
from .resampling import Replicate, Replicates

METHODS = ("auto", "percentile", "basic", "bca", "studentized")
_STUDENTIZED = ("auto", "studentized")
_MOST_INFINITE = 0.01  # of the replicates; more would reach into the tails from which limits are read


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
        pivots = np.where(gaps == 0, 0.0, gaps / self.errors)
        studentized = self.value - self.error * _quantile(np.where(np.isnan(pivots), gaps, pivots), 1 - q)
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


class Resampled:
    """A quantity as the replicates give it. Those whose automatic choices lack a parameter are left out of it.

    ``methods`` are those that will be asked for, so that nothing is worked out in vain.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        quantity: Quantity,
        original: Replicate,
        sample_size: int,
        replicates: Replicates,
        methods: Collection[str],
    ) -> None:
        self.quantity, self.fit, self.sample_size = quantity, original.fit, sample_size
        self.band: tuple[Band, Resampled] | None = None
        errors = any(method in _STUDENTIZED for method in methods)
        if errors and isinstance(quantity, Reliabilities):
            assert original.covariance is not None
            band = Band.of(quantity, original.fit, original.covariance)
            lives = Resampled(band.nodes.percentiles, original, sample_size, replicates, ["studentized"])
            self.band = band, lives
            errors = False

        def measure(one: Replicate) -> tuple[Array, Array]:
            return quantity.measure(one.fit, one.covariance if errors else None)

        value, error = measure(original)
        measured = np.array([measure(one) for one in replicates.resampled])
        jackknife = replicates.jackknife if "bca" in methods else ()
        left_out = np.reshape([measure(one)[0] for one in jackknife], (len(jackknife), len(value)))
        near = np.broadcast_to(quantity.near_boundary, len(value))
        self.value, self.error, self.values = value, error, measured[:, 0]
        self.draws = [
            Draws(
                value[j], error[j], measured[present, 0, j], measured[present, 1, j], left_out[:, j], near[j]
            )
            for j, present in enumerate(~np.isnan(self.values.T))
        ]

    @np.errstate(all="ignore")
    def limit(self, method: str, tail: float, side: int) -> Array:
        """The lower (−1) or upper (1) limits on the working scale."""
        q = tail if side < 0 else 1 - tail
        found = np.array(
            [one.limit(method, q) if tail and len(one.values) else side * np.inf for one in self.draws]
        )
        if method == "auto" and isinstance(self.quantity, Percentiles) and 0 < tail < 0.5:
            return self._widened(self.quantity, found, tail, side)
        if self.band is None or method not in _STUDENTIZED or not tail:
            return found
        band, lives = self.band
        return band.limit(lives.limit(method, tail, side), found, side)

    def _widened(self, lives: Percentiles, found: Array, tail: float, side: int) -> Array:
        """Limits no nearer than the large-sample ones, on the side to which more spread would move a life.

        A fit that has too little spread between units begets replicates that cannot have much less, so they
        understate the error just when it is largest.
        """
        other = large_sample_limit(lives, self.fit, self.value, self.error, self.sample_size, tail, side)
        widen = np.array([one.finite for one in self.draws], dtype=bool) & ((side < 0) | (lives.p >= 0.5))
        return np.where(widen, side * np.fmax(side * found, side * other), found)

    @np.errstate(all="ignore")
    def table(self, tails: Tails, method: str) -> pd.DataFrame:
        """The interval table, with the bias and standard error of the replicates in the user's units."""
        quantity, absent = self.quantity, np.isnan(self.values)
        estimate, results = quantity.estimate(self.fit, self.value), quantity.report(self.values)
        gaps = np.where((results == estimate) | absent, 0.0, results - estimate)
        counts = np.sum(~absent, axis=0)
        bias = gaps.sum(axis=0) / np.maximum(counts, 1)
        spread = np.sqrt(np.sum(np.where(absent, 0.0, gaps - bias) ** 2, axis=0) / (counts - 1))
        ends = (
            quantity.report(self.limit(method, tails.lower, -1)),
            quantity.report(self.limit(method, tails.upper, 1)),
        )
        spread = np.where(np.isnan(spread) | (counts < 2), np.inf, spread)
        return interval_table(quantity.index, estimate, spread, *ends).assign(bias=bias)
