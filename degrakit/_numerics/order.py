"""Order statistics. ``np.quantile`` and pandas spend many times as long setting up as a small panel needs."""

import numpy as np

from . import Array


def lower_quantile(values: Array, share: Array | float) -> Array:
    """``np.quantile`` with ``method="lower"``, of values that hold no NaN."""
    places = np.floor((len(values) - 1) * np.asarray(share)).astype(np.intp)
    return np.partition(values, places)[places]


def sort_within(values: Array, group: Array) -> Array:
    """The values in rising order within each run of the sorted ``group``, with NaN last."""
    order = np.argsort(values)
    keys = np.sort(group[order].astype(np.int64) * len(values) + np.arange(len(values)))
    return values[order[keys % len(values)]]
