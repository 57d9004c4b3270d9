"""Many samples laid end to end as one panel, so that a solver can fit them all in the same array operations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics import Array
from .panel import Panel


@dataclass(frozen=True, eq=False)
class Batch:
    """Samples of one design: they share a scale, a kind of start and an exit rule."""

    panel: Panel
    """The units of all the samples, in order."""
    sizes: Array
    """(n_samples,) The number of units in each sample."""

    @classmethod
    def of(cls, samples: Sequence[Panel]) -> Batch:
        sizes = np.array([sample.n_units for sample in samples])
        if len(samples) == 1:
            return cls(samples[0], sizes)
        names = [
            name
            for name in ("time", "value", "stress", "censor", "source", "divisor")
            if all(getattr(sample, name) is not None for sample in samples)
        ]
        joined: dict[str, Any] = {"source": None}
        joined |= {name: np.concatenate([getattr(sample, name) for sample in samples]) for name in names}
        unit = np.repeat(np.arange(sizes.sum()), np.concatenate([sample.counts for sample in samples]))
        return cls(replace(samples[0], unit=unit, ids=None, **joined), sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def owner(self) -> Array:
        """(n_units,) The sample that each unit is in."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def first(self) -> Array:
        """(n_samples,) Each sample's first unit."""
        return np.cumsum(self.sizes) - self.sizes

    def sum(self, values: Array, axis: int = 0) -> Array:
        """Add up units within each sample."""
        return np.add.reduceat(values, self.first, axis=axis)
