"""Records that hold the numbers of many samples at once, so that one array operation serves them all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ...._numerics import Array


class Stacked:
    """A record whose arrays have a row for each sample. Its plain numbers are common to them; all else is a cache."""

    def take(self, rows: Array) -> Self:
        """The samples that a mask or an array of places picks."""
        if rows.dtype == bool and np.count_nonzero(rows) == len(rows):
            return self
        return self._of(
            {
                name: value[rows] if isinstance(value, np.ndarray) else value.take(rows)
                for name, value in vars(self).items()
                if isinstance(value, (np.ndarray, Stacked))
            }
        )

    def put(self, rows: Array, part: Self) -> Self:
        """A copy in which ``part`` stands for the samples at ``rows``."""
        merged, theirs = dict[str, Any](), vars(part)
        for name, value in vars(self).items():
            if isinstance(value, Stacked):
                merged[name] = value.put(rows, theirs[name])
            elif isinstance(value, np.ndarray) and name in theirs:
                merged[name] = value.copy()
                merged[name][rows] = theirs[name]
        return self._of(merged)

    def _of(self, stacks: dict[str, Any]) -> Self:
        record = object.__new__(type(self))
        vars(record).update(
            {name: one for name, one in vars(self).items() if isinstance(one, (int, float))}, **stacks
        )
        return record


def numbers(values: Array) -> Any:
    """The entries along the last axis: floats for one sample, and columns for a stack."""
    return values.tolist() if values.ndim == 1 else values.T[..., None]


def _dot(a: Array, b: Array) -> Array:
    return (a[..., None, :] @ b[..., None])[..., 0, 0]


dot: Callable[[Array, Array], Array] = getattr(np, "vecdot", _dot)
"""The inner products along the last axis, which NumPy has had since version 2."""


def flip(matrices: Array) -> Array:
    """Each matrix transposed."""
    return matrices.swapaxes(-1, -2)
