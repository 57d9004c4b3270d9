"""Ordinary least squares for straight lines that may share an intercept or a slope."""

from typing import NamedTuple

import numpy as np

from .._numerics import Array

_ROUNDING = 1e-12  # of the largest value: a smaller difference is the arithmetic's own


class Lines(NamedTuple):
    """But for the last two, each field has an item for each series."""

    intercept: Array
    slope: Array
    n: Array
    """The number of readings that share the series' intercept."""
    mean_time: Array
    """Their mean time."""
    sxx: Array
    """The sum of squares of time, about those means, of the readings that share its slope."""
    residuals: Array
    df: int


def regress(time: Array, value: Array, series: Array, intercepts: Array, slopes: Array) -> Lines:
    """The fit, given for each reading the number of its series, of its intercept and of its slope, all from 0."""
    n = np.bincount(intercepts)
    mean_time, mean_value = np.bincount(intercepts, time) / n, np.bincount(intercepts, value) / n
    x, y = time - mean_time[intercepts], cleaned(value - mean_value[intercepts], value)
    sxx = np.bincount(slopes, x * x)
    slope = np.bincount(slopes, x * y) / sxx
    residuals = cleaned(y - slope[slopes] * x, value)
    first = np.unique(series, return_index=True)[1]
    i, j = intercepts[first], slopes[first]
    intercept = mean_value[i] - slope[j] * mean_time[i]
    return Lines(intercept, slope[j], n[i], mean_time[i], sxx[j], residuals, len(time) - len(n) - len(sxx))


def cleaned(differences: Array, value: Array) -> Array:
    """Exact zeros where values agree, so that no test is decided by a ratio of rounding errors."""
    return np.where(np.abs(differences) > _ROUNDING * np.abs(value).max(), differences, 0.0)
