"""A panel as the steps between readings, which is what a process has a likelihood for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...._numerics import Array
from ...._panel import Panel
from ...._panel.gauge import dithered, passages

if TYPE_CHECKING:
    from .time_scales import Lambdas, TimeScale

BLOCK = 12_000  # steps that fit the processor's cache, where arithmetic is up to twice as fast


@dataclass(frozen=True, eq=False)
class Steps:
    """One step for each scored reading. Consecutive steps that share random effects form a group.

    A group is a unit, except in the pseudo-likelihood.
    """

    panel: Panel
    rows: Array
    """The row at which each step ends."""
    origins: Array
    """The row at which it begins, or −1 for the known start."""
    increments: Array
    """The change in the value: the papers' y_j."""
    counts: Array
    """The number of steps in each group."""
    tied: Array | None = None
    """Where the reading did not move, the gauge's resolution, of which the increment is a share; else 0."""

    @classmethod
    def of(cls, panel: Panel) -> Steps:
        rows = np.flatnonzero(panel.scored)
        counts = panel.counts - ~panel.scored[panel.first]
        counts = counts[counts > 0]
        origins = rows - 1
        if panel.known_start:
            origins[np.cumsum(counts) - counts] = -1
        return cls(panel, rows, origins, panel.value[rows] - _at(panel.value, origins), counts)

    @classmethod
    def seen(cls, panel: Panel, noisy: bool) -> Steps:
        """Those that a process sees through the panel's gauge, if it allows for noise and if it does not."""
        return cls.of(dithered(panel) if noisy else passages(panel))

    def from_start(self) -> Steps:
        """Each reading as one step from its unit's start, in a group of its own."""
        origins, totals = (
            self.repeat(self.origins[self.first]),
            self.before(self.increments) + self.increments,
        )
        return replace(self, origins=origins, increments=totals, counts=np.ones_like(self.rows), tied=None)

    @cached_property
    def blocks(self) -> list[Steps]:
        """The units dealt in turn into blocks of about ``BLOCK`` steps, so that each is a systematic sample."""
        if len(self.rows) < 2 * BLOCK:
            return [self]
        block = self.units % (len(self.rows) // BLOCK)
        order = np.argsort(block, kind="stable")
        return [self._take(groups) for groups in np.split(order, np.flatnonzero(np.diff(block[order])) + 1)]

    def _take(self, groups: Array) -> Steps:
        """Those of some whole units, on a panel of their own."""
        kept, counts = Panel.runs(self.first[groups], self.counts[groups])[1], self.counts[groups]
        units, place = np.unique(self.units[groups], return_inverse=True)
        panel, origins = self.panel.take(units), self.origins[kept]
        shift = (panel.first - self.panel.first[units])[place].repeat(counts)
        ends = self.rows[kept] + shift, np.where(origins < 0, origins, origins + shift)
        return Steps(
            panel, *ends, self.increments[kept], counts, None if self.tied is None else self.tied[kept]
        )

    @cached_property
    def linear_statistics(self) -> tuple[Array, Array, Array, Array]:
        """For each group: ΣΔt, Σy, the weighted sum of squares about its own line, and Σ log Δt."""
        dt = self.times[1] - self.times[0]
        time, total = self.sum(dt), self.totals
        squares = self.sum((self.increments - dt * self.repeat(total / time)) ** 2 / dt)
        return time, total, squares, self.sum(np.log(dt))

    @cached_property
    def first(self) -> Array:
        """The first step of each group."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def last(self) -> Array:
        return self.first + self.counts - 1

    @cached_property
    def units(self) -> Array:
        """The unit of each group."""
        return self.panel.unit[self.rows[self.first]]

    @cached_property
    def stress(self) -> Array:
        return self.panel.stress[self.rows]

    @cached_property
    def log_increments(self) -> Array:
        return np.log(self.increments)

    @cached_property
    def totals(self) -> Array:
        """The increment over each group."""
        return self.sum(self.increments)

    @cached_property
    def noisy_ends(self) -> Array:
        """The number of noisy readings in each step: 1 if it begins at an exact start, and otherwise 2."""
        return 2.0 - (self.origins < 0) * (not self.panel.scale.noisy_start)

    @cached_property
    def times(self) -> tuple[Array, Array]:
        return self.ends(self.panel.time)

    @cached_property
    def span(self) -> Array:
        """When the first begins and the last ends."""
        return np.array([self.times[0].min(), self.times[1].max()])

    def ends(self, values: Array) -> tuple[Array, Array]:
        """What a column that is 0 at the start holds where each step begins and ends."""
        return _at(values, self.origins), values[self.rows]

    def sum(self, values: Array) -> Array:
        """Add up the last axis within each group."""
        return np.add.reduceat(values, self.first, axis=-1)

    def repeat(self, values: Array) -> Array:
        """Repeat each group's entry in the last axis for each of its steps."""
        return values.repeat(self.counts, axis=-1)

    def spread(self, values: Array) -> Array:
        """``repeat``, for a parameter that may have one entry for all the groups."""
        return values if values.shape[-1] == 1 else self.repeat(values)

    def per_unit(self, values: Array) -> Array:
        """The total of the last axis over each unit of the panel, where a group is a unit; 0 for one without steps."""
        if len(self.counts) == self.panel.n_units:
            return self.sum(values)
        totals = np.zeros((*values.shape[:-1], self.panel.n_units))
        totals[..., self.units] = self.sum(values)
        return totals

    def before(self, values: Array) -> Array:
        """The total over the earlier steps of the same unit."""
        shifted = np.zeros(len(self.panel.unit))
        shifted[self.rows[1:]] = values[:-1]
        shifted[self.rows[self.first]] = 0.0
        return self.panel.accumulate(shifted)[self.rows]

    @cached_property
    def means(self) -> tuple[float, float]:
        """The mean increment of a step and of a group."""
        total = max(float(self.increments.sum()), 1e-3)
        return total / len(self.rows), total / len(self.counts)

    # What differs when the steps are those of several ``Samples``

    @property
    def parts(self) -> list[Steps]:
        """Those of each sample."""
        return [self]

    def take(self, samples: Array) -> Steps:
        """Those of some samples, given by rising indexes."""
        return self

    def of_groups(self, values: Array) -> Array:
        """From a value for each point and sample, flat, to one that broadcasts to (n_points, n_groups)."""
        return values[:, None]

    def per_sample(self, values: Array) -> Array:
        """Add up the groups of the last axis within each sample."""
        return np.add.reduce(values, axis=-1, keepdims=True)

    def lambdas(self, curve: TimeScale) -> Lambdas:
        """Their λ, as a function of the curve's coefficients at each point and sample."""
        return curve.lambdas(*self.times)

    def by_interval(self, function: Callable[[Array], Array], values: Array) -> Array:
        """A costly function of values that depend on a step only through its λ and its sample."""
        return function(values)


def _at(values: Array, rows: Array) -> Array:
    picked = values[rows]
    picked[rows < 0] = 0.0
    return picked
