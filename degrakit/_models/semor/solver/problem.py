"""The least-squares problem y = level + η(θ·clock) + error: its readings and its residuals.

Without the level, this is equation (4) of Bhuyan & Sengupta (2016).
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from ...._numerics import Array
from ...._panel import Panel
from ...._panel.batch import Batch
from ..likelihood.curve import Curve
from ..likelihood.posterior import informative
from ..likelihood.stacked import Stacked, dot

LEAST_VARIANCE = 1e-12  # exact readings still have a likelihood
_BLOCK_ROWS = 10_000  # of the design matrix that is held at once
_MAX_AUTOCORRELATION = 0.9  # the readings then count as a nineteenth as many


def aged_units(panel: Panel) -> Array:
    """For each unit, whether it has a reading after time 0, without which its frailty is unknown."""
    return panel.time[panel.last] > 0


def aged(panel: Panel) -> Panel:
    """The panel of those units."""
    kept = aged_units(panel)
    return panel if kept.all() else panel.take(np.flatnonzero(kept))


class Problem(Stacked):
    """The readings of samples that have as many units as each other, all of them ``aged``.

    Arrays are (n_samples, n_rows) or (n_samples, n_units). A short sample is padded with copies of its last row, which
    are not ``used``. The shared parameters are ordered: free intercept (if any), beta, slopes.
    """

    def __init__(self, samples: Sequence[Panel], random_level: bool) -> None:
        panel, lengths = Batch.of(samples).panel, np.array([len(sample.unit) for sample in samples])
        self.padded = bool(len(panel.unit) < len(samples) * lengths.max())
        value = panel.value
        if self.padded:
            place, last = np.arange(lengths.max()), lengths[:, None] - 1
            rows = (np.minimum(place, last) + (np.cumsum(lengths) - lengths)[:, None]).ravel()
            panel = panel.gather(rows, panel.unit[rows])
            value = panel.value
            panel = panel.with_values(np.where((place > last).ravel(), np.nan, value))
        self.panel, self.random_level = panel, random_level
        self.members = np.arange(len(samples))
        """The place of each sample among those that the problem was made from."""
        self.n_units, self.n_terms = samples[0].n_units, panel.stress.shape[1]
        self.unit, self.time, self.value, self.used = (
            one.reshape(len(samples), -1)
            for one in (panel.unit, panel.time, value, informative(panel).astype(float))
        )
        self.counts, self.all_used = self.sum(self.used), bool(self.used.all())
        self.n_readings = self.counts.sum(axis=1)
        self.floor = LEAST_VARIANCE * lengths
        """Of a sum of squares."""
        opening = panel.stress[panel.first + (panel.time[panel.first] == 0)]
        self.opening_stress = opening.reshape(*self.counts.shape, self.n_terms)
        """(n_samples, n_units, n_terms) The stress up to each unit's first reading after time 0."""

    def __len__(self) -> int:
        return len(self.members)

    def take(self, rows: Array) -> Self:
        if (part := super().take(rows)) is not self:
            part.unit += self.n_units * np.arange(len(part))[:, None] - part.unit[:, :1]
            kept = np.arange(self.unit.size).reshape(self.unit.shape)[rows]
            part.panel = self.panel.gather(kept.ravel(), part.unit.ravel())
        return part

    def put(self, rows: Array, part: Self) -> Self:
        """A part of a problem has the readings that it was taken with."""
        return self

    def with_level(self, random_level: bool) -> Problem:
        other = copy(self)
        other.random_level = random_level
        return other

    def sum(self, values: Array) -> Array:
        """Add up rows within each unit."""
        return np.add.reduceat(values.ravel(), self.panel.first).reshape(-1, self.n_units)

    def clock(self, beta: Array) -> tuple[Array, Array]:
        """As ``Panel.clock``, with each sample at its own row of ``beta``."""
        panel, stress = self.panel, self.panel.stress.reshape(*self.time.shape, self.n_terms)
        if not self.n_terms:
            return self.time, stress
        speed = np.exp(np.einsum("snt,st->sn", stress, beta))
        if panel.steady:
            clock = self.time * speed
            return clock, clock[..., None] * stress
        ticks = panel.steps(panel.time) * speed.ravel()
        gradient = panel.accumulate(ticks[:, None] * panel.stress)
        return panel.accumulate(ticks).reshape(speed.shape), gradient.reshape(stress.shape)

    @property
    def free_intercept(self) -> bool:
        return self.random_level or not self.panel.known_start

    @property
    def shares_error(self) -> bool:
        """Whether a unit's residuals all hold the error of its baseline, which no level takes up."""
        return self.panel.scale.noisy_start and not self.random_level

    @property
    def beta_columns(self) -> slice:
        return slice(start := int(self.free_intercept), start + self.n_terms)

    @cached_property
    def neighbours(self) -> Array:
        """For each row but the last, whether the next is of the same unit."""
        return self.unit[:, 1:] == self.unit[:, :-1]

    @cached_property
    def centred_stress(self) -> Array:
        """The opening stresses less their mean; exactly 0 in a term that all units share."""
        stress = self.opening_stress
        return (stress - stress.mean(axis=1, keepdims=True)) * (np.ptp(stress, axis=1, keepdims=True) > 0)

    @cached_property
    def opening_variance(self) -> Array:
        """The variance of the units' first informative readings."""
        first = self.panel.first.reshape(self.counts.shape)
        return self.value.take(first + (self.used.take(first) == 0)).var(axis=1)

    def distinct(self, clock: Array) -> tuple[Array, Array]:
        """The clocks at which each sample sees its curve, in order and padded, and how many there are.

        A known start is one of them.
        """
        ordered = np.concatenate([np.zeros((len(clock), int(self.panel.known_start))), clock], axis=1)
        ordered.sort(axis=1)
        new = np.ones(ordered.shape, dtype=bool)
        new[:, 1:] = ordered[:, 1:] > ordered[:, :-1]
        counts = new.sum(axis=1)
        packed = np.zeros((len(clock), counts.max()))
        packed[np.arange(packed.shape[1]) < counts[:, None]] = ordered[new]
        return packed, counts

    @cached_property
    def times(self) -> tuple[Array, Array]:
        return self.distinct(self.time)

    def spare_readings(self, n_knots: int | Array) -> Array:
        """The readings left over once the curve and the frailties are paid for."""
        return self.n_readings - (self.n_units + n_knots + 1 + self.free_intercept)

    @cached_property
    def blocks(self) -> list[tuple[slice, slice, Array]]:
        """Blocks of whole units short enough for a dense design matrix: the units, their rows, and where each starts.

        Only a single sample can be too long for one block.
        """
        panel, unit, blocks = self.panel, 0, []
        if len(self) > 1:
            return [(slice(None), slice(None), panel.first)]
        while unit < panel.n_units:
            start = panel.first[unit]
            stop = int(panel.unit[min(start + _BLOCK_ROWS, len(panel.unit) - 1)]) + 1
            blocks.append(
                (slice(unit, stop), slice(start, panel.last[stop - 1] + 1), panel.first[unit:stop] - start)
            )
            unit = stop
        return blocks


class Point(Stacked):
    """The problem at some values of the parameters, with each unit's level at its best.

    ``cost`` is the penalised sum of squares: that of the residuals, plus ``penalty`` times that of the levels.
    """

    def __init__(self, problem: Problem, curve: Curve, beta: Array, frailties: Array, penalty: Array) -> None:
        self.problem, self.curve, self.beta = problem, curve, beta
        self.frailties, self.penalty, self.n_knots = frailties, penalty, curve.knots.shape[1] - 2
        self.clock, self.clock_gradient = problem.clock(beta)
        self.age = frailties.take(problem.unit) * self.clock
        self.oldest = self.age.max(axis=1)
        value, self.slope = curve.spline(self.age)
        if problem.padded:
            self.slope *= problem.used
        self.residuals = np.subtract(problem.value, value, out=value)
        if not problem.all_used:
            self.residuals *= problem.used
        if problem.shares_error:
            self.residuals = problem.panel.whiten(self.residuals.ravel()).reshape(value.shape)
        self.levels = self.shrinkage = np.zeros(frailties.shape)
        if problem.random_level:
            self.shrinkage = 1 / (problem.counts + penalty[:, None])
            self.levels = self.shrinkage * problem.sum(self.residuals)
            levels = self.levels.take(problem.unit)
            self.residuals -= levels if problem.all_used else levels * problem.used
        self.cost = self.squares = dot(self.residuals, self.residuals)
        if problem.random_level:
            self.cost = self.squares + penalty * dot(self.levels, self.levels)

    @cached_property
    def df(self) -> Array:
        """The residual degrees of freedom. A level costs as much as it is free of its unit's frailty."""
        problem = self.problem
        spare = problem.spare_readings(self.n_knots)
        if problem.random_level:
            d_log_frailty, penalty = self.slope * self.age, self.penalty[:, None]
            shared = problem.sum(d_log_frailty) ** 2 / problem.sum(d_log_frailty * d_log_frailty)
            shrunk = penalty / (penalty + np.maximum(problem.counts - shared, 0.0))
            spare += dot(shrunk, shrunk) - (problem.n_units - 1)
        return np.maximum(spare, 1.0)

    @property
    def noise_variance(self) -> Array:
        return np.maximum(self.squares / self.df, LEAST_VARIANCE)

    @cached_property
    def autocorrelation(self) -> Array:
        """The correlation of neighbouring residuals, beyond the bias from fitting and one standard error."""
        problem, residuals, df = self.problem, self.residuals, self.df
        products = dot(residuals[:, 1:] * residuals[:, :-1], problem.neighbours)
        pairs = np.maximum(problem.n_readings - problem.n_units, 1.0)
        found = products / (self.squares + 1e-300) * problem.n_readings / pairs
        found += np.minimum(problem.n_readings / df - 1, 1.0) - pairs**-0.5
        return np.minimum(np.maximum(found, 0.0), _MAX_AUTOCORRELATION) * (df > 2 * problem.n_units)
