"""Order statistics. ``np.quantile`` and pandas spend many times as long setting up as a small panel needs."""

import numpy as np

from . import Array


def lower_quantile(values: Array, share: Array | float) -> Array:
    """``np.quantile`` with ``method="lower"``, of values that hold no NaN."""
    places = np.floor((len(values) - 1) * np.asarray(share)).astype(np.intp)
    return np.partition(values, places)[places]


def sort_within(values: Array, sizes: Array) -> Array:
    """The values in rising order within each of the consecutive runs of these sizes, with NaN last.

    Runs of one size are sorted as the rows of a matrix, so the cost is linear in their number.
    """
    ordered, first, by_size = (
        np.empty_like(values),
        np.cumsum(sizes) - sizes,
        np.argsort(sizes, kind="stable"),
    )
    for runs in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        rows = first[runs, None] + np.arange(sizes[runs[0]])
        ordered[rows] = np.sort(values[rows], axis=1)
    return ordered
