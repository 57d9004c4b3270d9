"""Confidence limits from bootstrap replicates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._models.intervals import Tails, interval_table
from .._models.quantities import Quantity
from .._numerics import Array
from .resampling import Replicate

METHODS = ("auto", "percentile", "basic", "bca", "studentized")


@dataclass(frozen=True, eq=False)
class Draws:
    """One result on its working scale: the estimate, the replicates, and the standard error of each."""

    value: float
    error: float
    values: Array
    errors: Array
    jackknife: Array
    near_boundary: bool

    def limit(self, method: str, q: float) -> float:
        """The limit that the truth lies below with probability ``q``."""
        plain = _quantile(self.values, q)
        # Pivots mean nothing where a result is often infinite, as a life is that some units never reach.
        if method == "percentile" or not np.isfinite(self.value) or np.isinf(self.values).mean() > 0.01:
            return plain
        if method == "basic":
            return 2 * self.value - _quantile(self.values, 1 - q)
        if method == "bca":
            return _quantile(self.values, self._bca_level(q))
        gaps = self.values - self.value
        if not self.error > 0 or not gaps.any():
            return plain
        pivots = np.where(gaps == 0, 0.0, gaps / self.errors)
        studentized = self.value - self.error * _quantile(np.where(np.isnan(pivots), gaps, pivots), 1 - q)
        if method == "auto" and self.near_boundary:
            # Replicates cannot pass the boundary, so the pivot alone would leave the far limit at the estimate.
            return max(plain, studentized) if q > 0.5 else min(plain, studentized)
        return studentized

    def _bca_level(self, q: float) -> float:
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


@np.errstate(all="ignore")
def collect_draws(
    quantity: Quantity,
    original: Replicate,
    replicates: Sequence[Replicate],
    jackknife: Sequence[Replicate],
    errors: bool,
) -> list[Draws]:
    """Ask every replicate for the quantity. Those whose automatic choices lack a parameter are left out of it."""
    value, error = quantity.measure(original.fit, original.covariance)
    measured = np.array([quantity.measure(one.fit, one.covariance if errors else None) for one in replicates])
    left_out = np.array([quantity.measure(one.fit, None)[0] for one in jackknife]).reshape(
        len(jackknife), len(value)
    )
    near = np.broadcast_to(quantity.near_boundary, len(value))
    present = ~np.isnan(measured[:, 0])
    return [
        Draws(
            value[j],
            error[j],
            measured[present[:, j], 0, j],
            measured[present[:, j], 1, j],
            left_out[:, j],
            near[j],
        )
        for j in range(len(value))
    ]


@np.errstate(all="ignore")
def bootstrap_table(
    quantity: Quantity, original: Replicate, draws: list[Draws], tails: Tails, method: str
) -> pd.DataFrame:
    """The interval table, with the bias and standard error of the replicates in the user's units."""
    estimate = quantity.estimate(original.fit, np.array([one.value for one in draws]))
    ends = [
        quantity.report(
            np.array([one.limit(method, q) if tail and len(one.values) else bound for one in draws])
        )
        for tail, q, bound in ((tails.lower, tails.lower, -np.inf), (tails.upper, 1 - tails.upper, np.inf))
    ]
    padded = np.full((max((len(one.values) for one in draws), default=0), len(draws)), np.nan)
    for column, one in zip(padded.T, draws, strict=True):
        column[: len(one.values)] = one.values
    results = quantity.report(padded)
    gaps = np.where((results == estimate) | np.isnan(padded), 0.0, results - estimate)
    counts = np.array([len(one.values) for one in draws])
    bias = gaps.sum(axis=0) / np.maximum(counts, 1)
    spread = np.sqrt(np.sum(np.where(np.isnan(padded), 0.0, gaps - bias) ** 2, axis=0) / (counts - 1))
    table = interval_table(
        quantity.index, estimate, np.where(np.isnan(spread) | (counts < 2), np.inf, spread), *ends
    )
    return table.assign(bias=bias)
