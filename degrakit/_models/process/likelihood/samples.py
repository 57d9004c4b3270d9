"""The steps of many samples laid end to end, so that their likelihoods take the same array operations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics import Array
from ...._panel import Panel
from ...._panel.batch import Batch
from .steps import Steps
from .time_scales import Lambdas, Pullback, TimeScale


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples(Steps):
    """Each has its own coefficients. They come from one schedule, so their steps span few distinct intervals."""

    members: list[Steps]
    sizes: Array
    """The number of groups in each sample."""
    intervals: Array
    """(2, n_intervals) When each begins and ends."""
    interval: Array
    """The one that each step spans."""

    @classmethod
    def join(cls, parts: Sequence[Steps]) -> Steps:
        if len(parts) == 1:
            return parts[0]
        panel = Batch.of([part.panel for part in parts]).panel
        rows, origins, increments, counts = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("rows", "origins", "increments", "counts")
        )
        readings = np.array([len(part.panel.unit) for part in parts])
        shift = (np.cumsum(readings) - readings).repeat([len(part.rows) for part in parts])
        rows, origins, tied = rows + shift, np.where(origins < 0, origins, origins + shift), None
        if any(part.tied is not None for part in parts):
            tied = np.concatenate([0.0 * part.rows if part.tied is None else part.tied for part in parts])
        times = np.unique(np.append(panel.time, 0.0))
        begin, end = Steps(panel, rows, origins, increments, counts).ends(times.searchsorted(panel.time))
        pairs = np.unique(codes := begin * len(times) + end)
        return cls(
            panel,
            rows,
            origins,
            increments,
            counts,
            tied,
            members=list(parts),
            sizes=np.array([len(part.counts) for part in parts]),
            intervals=times[np.array(np.divmod(pairs, len(times)))],
            interval=pairs.searchsorted(codes),
        )

    @property
    def parts(self) -> list[Steps]:
        return self.members

    def take(self, samples: Array) -> Steps:
        if len(samples) == len(self.sizes):
            return self
        if len(samples) == 1:
            return self.members[samples[0]]
        groups = Panel.runs(self._first_group[samples], self.sizes[samples])[1]
        kept = Panel.runs(self.first[groups], self.counts[groups])[1]
        return Samples(
            self.panel,
            self.rows[kept],
            self.origins[kept],
            self.increments[kept],
            self.counts[groups],
            None if self.tied is None else self.tied[kept],
            members=[self.members[at] for at in samples.tolist()],
            sizes=self.sizes[samples],
            intervals=self.intervals,
            interval=self.interval[kept],
        )

    def of_groups(self, values: Array) -> Array:
        return values.reshape(-1, len(self.sizes)).repeat(self.sizes, axis=1)

    def per_sample(self, values: Array) -> Array:
        return np.add.reduceat(values, self._first_group, axis=-1)

    def lambdas(self, curve: TimeScale) -> Lambdas:
        (begin, end), cell = self._cells
        of_intervals, size = curve.lambdas(begin, end), len(self.sizes) * len(begin)

        def lambdas(coefficients: Array) -> tuple[Array, Pullback]:
            table, pullback = of_intervals(coefficients)

            def gathered(gradients: Array) -> Array:
                return pullback(np.reshape([np.bincount(cell, row, size) for row in gradients], table.shape))

            return table.reshape(-1, size).take(cell, axis=1), gathered

        return lambdas

    def by_interval(self, function: Callable[[Array], Array], values: Array) -> Array:
        examples, place = self._examples
        return function(values.take(examples, axis=-1)).take(place, axis=-1)

    @cached_property
    def _first_group(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The intervals that these samples span, and each step's place in a table of samples by those."""
        used = np.bincount(self.interval, minlength=self.intervals.shape[1]) > 0
        rows = (np.arange(len(self.sizes)) * np.count_nonzero(used)).repeat(self.per_sample(self.counts))
        return self.intervals[:, used], rows + (np.cumsum(used) - 1)[self.interval]

    @cached_property
    def _examples(self) -> tuple[Array, Array]:
        """One step of each cell that has any, and which of them stands for each step."""
        cell = self._cells[1]
        example = np.full(cell.max() + 1, -1)
        example[cell] = np.arange(len(cell))
        return example[example >= 0], (np.cumsum(example >= 0) - 1)[cell]
