"""The least-squares problem y = level + η(θ·clock) + error: its residuals and its normal equations.

Without the level, this is equation (4) of Bhuyan & Sengupta (2016).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._core.criterion import lag_one_autocorrelation
from ...._numerics import Array
from ...._numerics.ispline import slope_basis
from ...._panel import Panel
from ..likelihood.curve import Curve
from ..likelihood.posterior import informative

LEAST_VARIANCE = 1e-12  # exact readings still have a likelihood
_LEAST_TRUE_SHARE = 0.1  # of the variance of the fitted frailties, that is not put down to their errors
_BLOCK_ROWS = 10_000  # of the design matrix that is held at once
_MAX_AUTOCORRELATION = 0.9  # the readings then count as a nineteenth as many


def aged_units(panel: Panel) -> Array:
    """For each unit, whether it has a reading after time 0, without which its frailty is unknown."""
    return panel.time[panel.last] > 0


@dataclass(frozen=True, eq=False)
class Problem:
    """The readings to fit. The shared parameters are ordered: free intercept (if any), beta, slopes."""

    panel: Panel
    random_level: bool

    @classmethod
    def of(cls, panel: Panel, random_level: bool) -> Problem:
        aged = aged_units(panel)
        return cls(panel if aged.all() else panel.take(np.flatnonzero(aged)), random_level)

    @cached_property
    def used(self) -> Array:
        return informative(self.panel).astype(float)

    @cached_property
    def counts(self) -> Array:
        return self.panel.sum(self.used)

    @property
    def free_intercept(self) -> bool:
        return self.random_level or not self.panel.known_start

    @property
    def shares_error(self) -> bool:
        """Whether a unit's residuals all hold the error of its baseline, which no level takes up."""
        return self.panel.scale.noisy_start and not self.random_level

    @property
    def beta_columns(self) -> slice:
        return slice(int(self.free_intercept), self.free_intercept + self.panel.stress.shape[1])

    @cached_property
    def opening_stress(self) -> Array:
        """(n_units, n_terms) The stress up to each unit's first reading after time 0."""
        panel = self.panel
        return panel.stress[panel.first + (panel.time[panel.first] == 0)]

    @cached_property
    def centred_stress(self) -> Array:
        """The opening stresses less their mean; exactly 0 in a term that all units share."""
        stress = self.opening_stress
        return (stress - stress.mean(axis=0)) * (np.ptp(stress, axis=0) > 0)

    @cached_property
    def opening_variance(self) -> float:
        """The variance of the units' first informative readings."""
        panel = self.panel
        return float(panel.value[panel.first + (self.used[panel.first] == 0)].var())

    def distinct(self, clock: Array) -> Array:
        """The clocks at which the curve is seen, in order. A known start is one of them."""
        return np.unique(np.append(clock, 0.0) if self.panel.known_start else clock)

    @cached_property
    def times(self) -> Array:
        return self.distinct(self.panel.time)

    @cached_property
    def n_readings(self) -> int:
        return int(self.counts.sum())

    def spare_readings(self, n_knots: int) -> int:
        """The readings left over once the curve and the frailties are paid for."""
        return self.n_readings - self.panel.n_units - (n_knots + 1) - self.free_intercept

    @cached_property
    def blocks(self) -> list[tuple[slice, slice]]:
        """Blocks of whole units and their rows, short enough for a dense design matrix."""
        panel, unit, blocks = self.panel, 0, []
        while unit < panel.n_units:
            stop = int(panel.unit[min(panel.first[unit] + _BLOCK_ROWS, len(panel.unit) - 1)]) + 1
            blocks.append((slice(unit, stop), slice(panel.first[unit], panel.last[stop - 1] + 1)))
            unit = stop
        return blocks


class Point:
    """The problem at some values of the parameters, with each unit's level at its best.

    ``cost`` is the penalised sum of squares: that of the residuals, plus ``penalty`` times that of the levels.
    """

    def __init__(self, problem: Problem, curve: Curve, beta: Array, frailties: Array, penalty: float) -> None:
        panel = problem.panel
        self.problem, self.curve, self.beta = problem, curve, beta
        self.frailties, self.penalty = frailties, penalty
        self.clock, self.clock_gradient = panel.clock(beta)
        self.age = frailties[panel.unit] * self.clock
        value, self.slope = curve.spline(self.age)
        self.residuals = (panel.value - value) * problem.used
        if problem.shares_error:
            self.residuals = panel.whiten(self.residuals)
        self.levels = np.zeros(panel.n_units)
        self.shrinkage = 1 / (problem.counts + penalty) if problem.random_level else self.levels
        if problem.random_level:
            self.levels = self.shrinkage * panel.sum(self.residuals)
            self.residuals -= self.levels[panel.unit] * problem.used
        self.squares = float(self.residuals @ self.residuals)
        self.cost = self.squares + penalty * float(self.levels @ self.levels)
        self.floor = LEAST_VARIANCE * len(self.age)

    @property
    def n_knots(self) -> int:
        return len(self.curve.knots) - 2

    @cached_property
    def df(self) -> float:
        """The residual degrees of freedom. A level costs as much as it is free of its unit's frailty."""
        problem = self.problem
        spare = float(problem.spare_readings(self.n_knots))
        if problem.random_level:
            d_log_frailty = self.slope * self.age
            apart = problem.counts - problem.panel.sum(d_log_frailty) ** 2 / problem.panel.sum(
                d_log_frailty * d_log_frailty
            )
            spare -= float(np.sum(1 - (self.penalty / (self.penalty + np.maximum(apart, 0.0))) ** 2)) - 1
        return max(spare, 1.0)

    @property
    def noise_variance(self) -> float:
        return max(self.squares / self.df, LEAST_VARIANCE)

    @cached_property
    def autocorrelation(self) -> float:
        """The correlation of neighbouring residuals, beyond the bias from fitting and one standard error."""
        panel, readings = self.problem.panel, self.problem.n_readings
        pairs = max(readings - panel.n_units, 1.0)
        found = lag_one_autocorrelation(self.residuals, panel.unit) * readings / pairs
        excess = found + min((readings - self.df) / self.df, 1.0) - 1 / np.sqrt(pairs)
        return float(min(max(excess, 0.0), _MAX_AUTOCORRELATION)) if self.df > 2 * panel.n_units else 0.0


class NormalEquations(NamedTuple):
    """Gauss–Newton equations in the shared parameters and the log frailties, with the levels taken out."""

    shared: Array
    """(q, q)"""
    cross: Array
    """(n_units, q)"""
    own: Array
    """(n_units,) The diagonal block of the frailties."""
    shared_scores: Array
    """(n_units, q)"""
    own_scores: Array
    """(n_units,)"""
    totals: Array
    """(n_units, q + 1) Each unit's sums of the design, frailty last; 0 without a random level."""

    def eliminate(self, free: Array, constraint: Array) -> tuple[Array, Array]:
        """Block elimination: the step of the log frailties as ``alone − response @ shared_step``.

        Only ``free`` ones move, and ``constraint @ step`` is 0, since the curve could mimic a common change.
        """
        inverse = free / self.own
        both = np.concatenate([self.own_scores[:, None], self.cross], axis=1)
        weights = constraint * inverse
        both = (both - constraint[:, None] * (weights @ both / max(weights @ constraint, 1e-300))) * inverse[
            :, None
        ]
        return both[:, 0], both[:, 1:]


def normal_equations(point: Point, offsets: Array) -> NormalEquations:
    """Linearise at a point. A step in beta comes with a step of ``−offsets @ step`` in the log frailties.

    With each unit's opening stress as its offset, beta then acts only through changes of stress.
    """
    problem, panel = point.problem, point.problem.panel
    size = problem.beta_columns.stop + len(point.curve.knots)
    shared = np.zeros((size + 1, size + 1))
    cross, scores, totals = np.zeros((3, panel.n_units, size + 1))
    for units, rows in problem.blocks:
        design, starts = _design(point, offsets, rows, size), panel.first[units] - rows.start
        if problem.shares_error:
            own_totals = np.add.reduceat(design, starts).repeat(panel.counts[units], axis=0)
            design -= panel.whitening[1][rows, None] * own_totals
        shared += design.T @ design
        cross[units] = np.add.reduceat(design * design[:, -1:], starts)
        scores[units] = np.add.reduceat(design * point.residuals[rows, None], starts)
        if problem.random_level:
            totals[units] = np.add.reduceat(design, starts)
    if problem.random_level:
        shrunk = totals * point.shrinkage[:, None]
        shared -= shrunk.T @ totals
        cross -= shrunk * totals[:, -1:]
    own = np.maximum(cross[:, -1], 1e-200)
    return NormalEquations(shared[:-1, :-1], cross[:, :-1], own, scores[:, :-1], scores[:, -1], totals)


def _design(point: Point, offsets: Array, rows: slice, size: int) -> Array:
    problem, columns = point.problem, point.problem.beta_columns
    age, slope = point.age[rows], point.slope[rows]
    design = np.empty((len(age), size + 1))
    design[:, : columns.start] = problem.used[rows, None]
    if len(point.beta):
        unit = problem.panel.unit[rows]
        change = point.clock_gradient[rows] - point.clock[rows, None] * offsets[unit]
        design[:, columns] = change * (slope * point.frailties[unit])[:, None]
    design[:, columns.stop : -1] = slope_basis(age, point.curve.knots).T
    design[:, -1] = slope * age
    return design


def frailty_error_variance(point: Point) -> float:
    """The mean variance of a fitted frailty about its true value."""
    information = normal_equations(point, point.problem.opening_stress).own
    return float(np.mean(np.minimum(point.noise_variance * point.frailties**2 / information, 1e6)))


def true_spread(point: Point) -> Array:
    """The frailties, drawn together until their variance is free of their errors' (Louis 1984).

    The paper takes fitted frailties as exact, and so does this unless a noisy baseline blurs them.
    """
    if not point.problem.shares_error:
        return point.frailties
    share = frailty_error_variance(point) / max(point.frailties.var(ddof=1), LEAST_VARIANCE)
    return 1 + (point.frailties - 1) * np.sqrt(max(1 - share, _LEAST_TRUE_SHARE))


def between_units(point: Point) -> tuple[Array, float]:
    """The centred opening stresses z, and the weight of the equation Σz(θ − 1) = 0 beside the readings.

    That equation holds the mean frailty at 1 at every stress. It alone sets beta under constant stress.
    """
    return point.problem.centred_stress, point.noise_variance / max(
        float(point.frailties.var()), LEAST_VARIANCE
    )
