"""The choice of a time scale, of its knots and of measurement error."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._core.criterion import Candidate, Criterion
from ..._numerics import Array
from ...exceptions import DataError
from .likelihood.model import Estimate, changed
from .likelihood.steps import Steps
from .likelihood.time_scales import (
    MAX_CELLS,
    SHAPES,
    Exponential,
    Linear,
    Nonparametric,
    Power,
    Spline,
    TimeScale,
    too_many_times,
)
from .likelihood.wiener import Wiener
from .solver.em import em_start
from .solver.newton import time_span
from .solver.plans import Plan

# The shape. Handicaps are added to the BIC.
_SPLINE_HANDICAP = 10.0  # a formula extrapolates better, so it takes strong evidence to drop it
_CEILING_HANDICAP = 6.0  # a curve that levels off promises endless lives, which takes evidence too

COLD_SLACK = (
    10.0  # a first fit follows up rivals this much further behind in log-likelihood than a replicate does
)

# The knots
MAX_KNOTS = 20
_KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 11)  # neighbouring counts differ less as they grow
_PATIENCE = 2  # counts in a row that do not help, after which no more are tried
_STEPS_PER_COEFFICIENT = 5  # with fewer, a spline follows the scatter
_STEPS_PER_CELL = 3  # with fewer, a cell can fit its steps exactly, and the scatter collapses to 0


def grid(steps: Steps) -> Array:
    """The knots of a nonparametric curve: the reading times, thinned so that no cell can fit its steps exactly.

    On a shared schedule a cell must hold the ends of three steps that moved. Scattered times get about
    2·n^⅓ cells, each with an equal share of the n steps.
    """
    begin, end = steps.times
    moved = np.abs(steps.increments) > 1e-12 if steps.tied is None else steps.tied == 0
    times, counts = np.unique(np.round(end[moved], 12), return_counts=True)
    least = _STEPS_PER_CELL
    if counts.sum() < _STEPS_PER_CELL * len(times):
        least = max(int(counts.sum() ** (2 / 3) / 2), 3 * _STEPS_PER_CELL)
    passed = np.cumsum(counts)
    knots, taken = [begin.min()], 0
    while (at := np.searchsorted(passed, taken + least)) < len(times) and passed[-1] - passed[at] >= least:
        knots.append(times[at])
        taken = passed[at]
        if len(knots) > MAX_CELLS:
            raise too_many_times(len(times))
    return np.append(knots, end.max())


class Search:
    """Finds the best estimate among those that an estimator's parameters allow.

    Its methods are plans, so that many searches can share their arithmetic. A ``warm`` search starts from
    the fit of the data that the steps resample.
    """

    def __init__(self, steps: Steps, shape: str, n_knots: int | str, warm: bool) -> None:
        self.steps, self.shape, self.n_knots, self.warm = steps, shape, n_knots, warm
        self.criterion = Criterion(len(steps.rows), small_sample=True)

    @cached_property
    def times(self) -> Array:
        return _distinct_times(*self.steps.times)

    @property
    def n_times(self) -> int:
        """The steps can tell apart as many coefficients as there are distinct times at which they end."""
        return len(self.times) - 1

    def run(self, start: Estimate, optional: str | None) -> Plan:
        """The best estimate; the process's parameter ``optional`` is estimated only if that lowers the BIC."""
        best = yield from self._best_shape(start if self.warm else (yield from self._first_fit(start)))
        if optional is None:
            return best
        toggled = tuple(name for name in best.process.names if (name in best.estimated) != (name == optional))
        other = changed(best, estimated=toggled)
        other = yield from self._better(best, other if optional in toggled else self._restarted(other))
        return best if other is best else (yield from self._reshaped(other))

    def _first_fit(self, guess: Estimate) -> Plan:
        """A fit of the formula that was asked for, or of one that leads to the other shapes."""
        formulas: list[type[TimeScale]] = [Linear, Power, Exponential]
        named = SHAPES.get(self.shape) in formulas
        shape = SHAPES[self.shape] if named else Linear if self.shape == "auto" else Power
        if not len(guess.beta):
            return (yield from self._solve(self._as(shape, guess)))
        # Random effects can pass for the effect of stress, at a poor local maximum. So stress goes first.
        fixed_effects, found = self._restarted(replace(guess, estimated=guess.estimated[:1])), []
        for each in [shape] if named or self.n_times < 2 else formulas:
            first = yield from self._solve(self._as(each, fixed_effects))
            found.append((yield from self._solve(self._restarted(replace(first, estimated=guess.estimated)))))
        return found[self.criterion.ranked([_candidate(estimate) for estimate in found])[0]]

    def _best_shape(self, start: Estimate) -> Plan:
        if self.shape == "nonparametric":
            start = replace(start, curve=Nonparametric.near(start.curve, grid(self.steps)))
            by_em = isinstance(start.process, Wiener) and "noise_variance" not in start.estimated
            return (yield from self._solve(em_start(self.steps, start) if by_em else start))
        if self.warm:
            start = yield from self._solve(start)
        elif self.shape == "spline":
            start = yield from self._solve(
                self._spline(start, 0 if isinstance(self.n_knots, str) else self.n_knots, True)
            )
        return (yield from self._reshaped(start))

    def _reshaped(self, best: Estimate) -> Plan:
        """The best of an estimate and the other shapes that are allowed."""
        if self.shape not in ("auto", "spline"):
            return best
        held = best.curve
        if self.shape == "auto":
            for shape in (Power, Exponential, Linear) if self.n_times > 1 else (Linear,):
                if not isinstance(held, shape):
                    best = yield from self._better(best, self._as(shape, best))
            if self.warm and self.steps.panel.source is None and not isinstance(held, Spline):
                return best  # readings simulated from a formula all but never pay the spline's handicap
        counts = _KNOT_COUNTS[self.shape == "auto" :] if isinstance(self.n_knots, str) else (self.n_knots,)
        current, misses = len(held.knots) - 2 if isinstance(held, Spline) else -1, 0
        for count in (count for count in counts if count != current):
            if misses == _PATIENCE or count + 2 > min(
                self.n_times, len(self.steps.rows) / _STEPS_PER_COEFFICIENT
            ):
                break
            rival = yield from self._better(best, self._spline(best, count))
            misses, best = (misses + 1) * (rival is best and count > current), rival
        return best

    def _better(self, best: Estimate, start: Estimate) -> Plan:
        """``best``, or the fit from ``start`` if the criterion prefers that."""
        held, curve = _candidate(best), start.curve
        # The most that the rival's deviance can be. Its curve may yet stop levelling off.
        penalty = self.criterion.penalty(len(curve.coefficients) + len(start.estimated))
        needed = self.criterion.score(held) - penalty - _SPLINE_HANDICAP * (type(curve) is Spline)
        rival = yield from self._solve(start, goal=-needed / 2)
        in_reach = -2 * rival.maximum <= needed or best.maximum == -np.inf
        return rival if in_reach and self.criterion.prefers(_candidate(rival), held) else best

    def _solve(self, start: Estimate, goal: float = -np.inf) -> Plan:
        found = yield start, goal
        if not found.follows_one_unit:
            return found
        alike = tuple(name for name in start.estimated if name != "inverse_delta")
        return (yield self._restarted(replace(start, estimated=alike)), goal)

    def _restarted(self, estimate: Estimate) -> Estimate:
        process = estimate.process.initial(*estimate.standardised(self.steps), estimate.estimated)
        return replace(estimate, process=process)

    def _as(self, shape: type[TimeScale], estimate: Estimate) -> Estimate:
        return changed(estimate, curve=shape.near(estimate.curve, time_span(self.steps, estimate)))

    def _spline(self, estimate: Estimate, count: int, asked: bool = False) -> Estimate:
        """A spline near an estimate, with its knots at quantiles of the distinct reading times."""
        clock = estimate.clock(self.steps.panel)
        times = _distinct_times(*self.steps.ends(clock)) if estimate.acts_on("time") else self.times
        if asked and count + 2 > len(times) - 1:
            raise DataError(
                f"A spline with {count} knots has {count + 2} coefficients, but the steps end at only "
                f'{len(times) - 1} distinct times. Lower n_knots, or use time_scale="auto".'
            )
        knots = np.interp(np.arange(count + 2) * (len(times) - 1) / (count + 1), np.arange(len(times)), times)
        return changed(estimate, curve=Spline.near(estimate.curve, knots))


def _distinct_times(begin: Array, end: Array) -> Array:
    """When the first step begins, and then each time at which any ends."""
    ends = np.sort(end.round(12))
    return np.concatenate([[begin.min(), ends[0]], ends[1:][ends[1:] != ends[:-1]]])


def _candidate(estimate: Estimate) -> Candidate:
    curve = estimate.curve
    handicap = _SPLINE_HANDICAP * (type(curve) is Spline) + _CEILING_HANDICAP * curve.levels_off
    size = len(curve.coefficients) + len(estimate.estimated)
    return Candidate(-2 * estimate.maximum, size, handicap, estimate.converged)
