"""A panel as the steps between readings, which is what a process has a likelihood for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._numerics import Array
from ..._panel import Panel

_BLOCK = 12_000  # steps


@dataclass(frozen=True, eq=False)
class Steps:
    """One step for each scored reading. Consecutive steps that share random effects form a run."""

    panel: Panel
    rows: Array
    """The row at which each step ends."""
    origins: Array
    """The row at which it begins, or −1 for the known start."""
    change: Array
    first: Array
    """The first step of each run."""
    counts: Array
    """The number of steps in each run."""
    tied: Array | None = None
    """Where the reading did not move, the gauge's resolution, and ``change`` is a share of it; else 0."""

    @classmethod
    def of(cls, panel: Panel) -> Steps:
        rows = np.flatnonzero(panel.scored)
        counts = panel.counts - ~panel.scored[panel.first]
        counts = counts[counts > 0]
        first = np.cumsum(counts) - counts
        origins = rows - 1
        if panel.known_start:
            origins[first] = -1
        return cls(panel, rows, origins, panel.value[rows] - _at(panel.value, origins), first, counts)

    def from_start(self) -> Steps:
        """Each reading as one step from its unit's start, in a run of its own."""
        each = np.arange(len(self.rows))
        origins, change = self.spread(self.origins[self.first]), self.before(self.change) + self.change
        return replace(
            self, origins=origins, change=change, first=each, counts=np.ones(len(each), dtype=int), tied=None
        )

    def every(self, stride: int) -> Steps:
        """The steps of one unit in each ``stride``."""
        rows, runs = self.panel.unit % stride == 0, self.units % stride == 0
        kept, counts, renumbered = self.spread(runs), self.counts[runs], np.append(np.cumsum(rows) - 1, -1)
        ends = renumbered[self.rows[kept]], renumbered[self.origins[kept]]
        tied = None if self.tied is None else self.tied[kept]
        return Steps(
            self.panel.select(rows), *ends, self.change[kept], np.cumsum(counts) - counts, counts, tied
        )

    @cached_property
    def blocks(self) -> list[Steps]:
        """Whole runs in blocks that fit the processor's cache, where arithmetic is up to twice as fast."""
        cuts = np.flatnonzero(np.diff(self.first // _BLOCK, prepend=-1, append=-1))
        return [self._runs(slice(*ends)) for ends in pairwise(cuts)]

    def _runs(self, runs: slice) -> Steps:
        first, counts = self.first[runs], self.counts[runs]
        kept = slice(first[0], first[-1] + counts[-1])
        ends, tied = (self.rows[kept], self.origins[kept]), None if self.tied is None else self.tied[kept]
        return Steps(self.panel, *ends, self.change[kept], first - first[0], counts, tied)

    @cached_property
    def straight(self) -> tuple[Array, Array, Array, Array]:
        """For each run: its time, its change, the scatter about its own straight line, and Σ log(step time)."""
        length = self.times[1] - self.times[0]
        time, change = self.sum(length), self.sum(self.change)
        scatter = self.sum((self.change - length * self.spread(change / time)) ** 2 / length)
        return time, change, scatter, self.sum(np.log(length))

    @cached_property
    def units(self) -> Array:
        """The unit of each run."""
        return self.panel.unit[self.rows[self.first]]

    @cached_property
    def last(self) -> Array:
        return self.first + self.counts - 1

    @cached_property
    def stress(self) -> Array:
        return self.panel.stress[self.rows]

    @cached_property
    def log_change(self) -> Array:
        return np.log(self.change)

    @cached_property
    def times(self) -> tuple[Array, Array]:
        return self.ends(self.panel.time)

    def ends(self, values: Array) -> tuple[Array, Array]:
        """What a column that is 0 at the start holds where each step begins and ends."""
        return _at(values, self.origins), values[self.rows]

    def sum(self, values: Array) -> Array:
        """Add up the last axis within each run."""
        return np.add.reduceat(values, self.first, axis=-1)

    def spread(self, values: Array) -> Array:
        """Repeat each run's entry in the last axis for each of its steps."""
        return values.repeat(self.counts, axis=-1)

    def per_unit(self, values: Array) -> Array:
        """The total over each unit of the panel; 0 for one without steps."""
        return np.bincount(self.panel.unit[self.rows], values, self.panel.n_units)

    def before(self, values: Array) -> Array:
        """The total over the earlier steps of the same unit."""
        shifted = np.zeros(len(self.panel.unit))
        shifted[self.rows[1:]] = values[:-1]
        shifted[self.rows[self.first]] = 0.0
        return self.panel.accumulate(shifted)[self.rows]


def _at(values: Array, rows: Array) -> Array:
    picked = values[rows]
    picked[rows < 0] = 0.0
    return picked
