"""Joint Gauss–Newton steps in the curve, the covariate effects and the frailties.

This is the SEMOR algorithm (Bhuyan & Sengupta 2016, section 2.2), with the two minimisations of its Step II
taken as one. It is not the shared separable solver, because the knots follow the ages, the frailties are tied
by their mean and bounded, and beta solves an estimating equation between units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import brentq, nnls

from ...._numerics import Array
from ...._numerics.ispline import peak_slopes
from ..likelihood.curve import Curve, knot_shares
from .problem import NormalEquations, Point, Problem, between_units, normal_equations

_FLATTEST = 1e-3  # the default bound on the slope, as a share of the average slope
_KNOT_SLACK = 0.01  # the knots follow the range of ages once it has moved by this share; later by more
_SETTLING = 20  # iterations after which the penalty stays as it is
_DAMPING = 1e-10  # Levenberg's, of the scaled normal equations: only to keep them regular
_PROXIMAL_WEIGHT = 1e-6  # of each I-spline coefficient, in readings
_HALVINGS = 14  # of a step, which leave less than 1e-4 of it
_ARMIJO = 0.5  # Armijo condition: with less than this share of the predicted fall, a shorter step is tried
_NEGLIGIBLE = 1e-3  # noise variances: a fit that has crawled to within this of the least squares is done


@dataclass(frozen=True)
class Settings:
    """The bounds and the stopping rule."""

    lowest: float
    highest: float
    min_slope: float | None
    max_iter: int
    tol: float


def at_bounds(frailties: Array, lowest: float, highest: float) -> tuple[Array, Array]:
    return frailties <= lowest * (1 + 1e-9), frailties >= highest * (1 - 1e-9)


class _Step(NamedTuple):
    shared: Array
    own: Array
    offsets: Array
    decrement: float
    """The fall in cost that the linear model predicts."""
    between_cost: tuple[float, float]
    """The linear and quadratic terms, along the step, of the cost of the equation between units."""


class Solution(NamedTuple):
    """Where the iterations stopped, and the step that they would have taken next."""

    point: Point
    step: _Step
    n_iter: int
    converged: bool

    @property
    def squares(self) -> float:
        """The residual sum of squares expected after that step, kept clear of 0."""
        point = self.point
        left = 1 - self.step.decrement / (point.cost + point.floor) if self.converged else 1.0
        return max(point.squares * left, 0.0) + point.floor


def solve(problem: Problem, n_knots: int, settings: Settings, start: Point) -> Solution:
    """Fit from a point for the same readings, which may have other knots, or differ in having levels."""
    point = _update_knots_and_penalty(start, problem, n_knots, settings, 0)
    return resume(Solution(point, _direction(point, settings), 1, False), settings)


def resume(solution: Solution, settings: Settings) -> Solution:
    """Step III: go on until the next step predicts less than ``settings.tol`` of the cost."""
    point, step, n_iter, _ = solution
    while step.decrement > settings.tol * (point.cost + point.floor):
        if n_iter > _SETTLING and step.decrement < _NEGLIGIBLE * point.noise_variance:
            break
        if n_iter >= settings.max_iter:
            return Solution(point, step, n_iter, False)
        better = _line_search(point, step, settings)
        if better is None:
            held = any(side.any() for side in at_bounds(point.frailties, settings.lowest, settings.highest))
            return Solution(point, step, n_iter, held or step.decrement < 0.1 * point.noise_variance)
        point = _update_knots_and_penalty(better, point.problem, point.n_knots, settings, n_iter)
        step, n_iter = _direction(point, settings), n_iter + 1
    return Solution(point, step, n_iter, bool(np.isfinite(step.decrement)))


def first_point(problem: Problem, settings: Settings, known: tuple[Curve, Array] | None) -> Point:
    """Step I. Start at a known curve and beta, or else on a straight line."""
    curve, beta, frailties = (
        _straight_start(problem) if known is None else (*known, _frailties_on(problem, *known))
    )
    frailties, mean = _normalise(frailties, settings)
    curve = curve.accelerated(mean)
    if settings.min_slope is not None:
        curve = Curve(curve.knots, np.maximum(curve.slopes, settings.min_slope), curve.intercept)
    return Point(problem, curve, beta, frailties, float(problem.random_level))


def _straight_start(problem: Problem) -> tuple[Curve, Array, Array]:
    """A straight curve, with beta and the frailties from each unit's average rate."""
    panel = problem.panel
    time = panel.time
    if not panel.known_start:
        time = time - (panel.sum(time) / panel.counts)[panel.unit]
    spread = panel.sum(time * time)
    known = spread > 1e-20
    rates = panel.sum(time * panel.value) / np.where(known, spread, 1.0)
    typical = max(float(np.abs(rates[known]).mean()), 1e-6) if known.any() else 1.0
    rates = np.where(known, np.maximum(rates, 0.02 * typical), typical)
    stress = problem.opening_stress
    beta = np.zeros(stress.shape[1])
    if len(beta):
        beta = np.linalg.lstsq(problem.centred_stress, np.log(rates / typical), rcond=1e-8)[0]
        rates = rates * np.exp(-stress @ beta)
    slope = rates.mean()
    intercept = 0.0 if panel.known_start else np.mean(panel.value - rates[panel.unit] * panel.clock(beta)[0])
    return Curve(np.array([0.0, 1.0]), np.full(2, slope), float(intercept)), beta, rates / slope


def _frailties_on(problem: Problem, curve: Curve, beta: Array) -> Array:
    """Rough frailties for a given curve, from the ages at which it passes the readings."""
    panel = problem.panel
    clock, age = panel.clock(beta)[0], curve.inverse(panel.value)
    weights = clock * curve(age)[1] ** 2
    return np.maximum(panel.sum(weights * age) / panel.sum(weights * clock), 0.05)


def _update_knots_and_penalty(
    point: Point, problem: Problem, n_knots: int, settings: Settings, n_iter: int
) -> Point:
    """Spread the knots over the ages, and match the penalty to the noise, if either has moved far."""
    curve, penalty, known_start = point.curve, 0.0, problem.panel.known_start
    low, high = 0.0 if known_start else float(point.age.min()), float(point.age.max())
    moved = abs(curve.knots[0] - low) + abs(curve.knots[-1] - high)
    if len(curve.knots) != n_knots + 2 or moved > _KNOT_SLACK * max(1, n_iter / 3) * (high - low):
        shares = knot_shares(problem.distinct(point.clock) if len(point.beta) else problem.times, n_knots)
        curve = curve.on(low + max(high - low, 1e-6 * high) * shares, _least_slope(point, settings))
    if problem.random_level:
        # The first readings vary at least as much as the levels do, so this penalty errs on the weak side.
        wanted = max(point.noise_variance / max(problem.opening_variance, point.noise_variance), 1e-6)
        penalty = point.penalty if n_iter >= _SETTLING or 0.8 < point.penalty / wanted < 1.25 else wanted
    if curve is point.curve and penalty == point.penalty:
        return point
    return Point(problem, curve, point.beta, point.frailties, penalty)


def _least_slope(point: Point, settings: Settings) -> float:
    # A panel's values are of order 1.
    return settings.min_slope or _FLATTEST / float(point.age.max())


def _direction(point: Point, settings: Settings) -> _Step:
    """The Gauss–Newton step, by an active set: a frailty stays on its bound unless its multiplier frees it."""
    problem, frailties = point.problem, point.frailties
    offsets = problem.opening_stress
    normal = normal_equations(point, offsets)
    low, high = at_bounds(frailties, settings.lowest, settings.highest)
    free = ~(low | high)
    if settings.min_slope is None and free.all():
        return _constrained_step(point, settings, normal, offsets, free, normal.own)
    # Bounds are stated for mean frailty 1, so a step that leans on them must keep that mean.
    multiplier = normal.own_scores / frailties
    weights = frailties**2 / normal.own * (free if free.any() else 1.0)
    multiplier = multiplier - weights @ multiplier / weights.sum()
    free |= (low & (multiplier > 0)) | (high & (multiplier < 0))
    if len(point.beta) and not free.all():
        offsets = offsets * free[:, None]
        normal = normal_equations(point, offsets)
    return _constrained_step(point, settings, normal, offsets, free, frailties)


def _constrained_step(
    point: Point, settings: Settings, normal: NormalEquations, offsets: Array, free: Array, constraint: Array
) -> _Step:
    columns = point.problem.beta_columns
    alone, response = normal.eliminate(free, constraint)
    matrix = normal.shared - normal.cross.T @ response  # the Schur complement
    score = normal.shared_scores.sum(axis=0) - alone @ normal.cross
    between_score, between_information = np.zeros(0), np.zeros((0, 0))
    if len(point.beta):
        centred, weight = between_units(point)
        between_score = weight * (point.frailties - 1) @ centred
        between_information = weight * (centred.T * point.frailties) @ centred
        matrix[columns, columns] += between_information
        score[columns] += between_score
    # A coefficient that hardly any reading bears on stays where it is.
    slopes = np.arange(columns.stop, len(score))
    matrix[slopes, slopes] += _PROXIMAL_WEIGHT / peak_slopes(point.curve.knots) ** 2
    shared = _bounded_solve(
        matrix, score, np.minimum(_least_slope(point, settings) - point.curve.slopes, 0.0)
    )
    decrement = float(alone @ normal.own_scores + shared @ (2 * score - matrix @ shared))
    change = shared[columns]
    between_cost = (-2 * float(between_score @ change), float(change @ between_information @ change))
    return _Step(shared, alone - response @ shared, offsets, decrement, between_cost)


def _bounded_solve(matrix: Array, score: Array, least: Array) -> Array:
    """Minimise x′·matrix·x − 2·score′x, with the last elements of x no lower than ``least``, by NNLS."""
    size = np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    scaled = matrix / size / size[:, None] + _DAMPING * np.eye(len(size))
    step = np.linalg.solve(scaled, score / size)
    split = len(size) - len(least)
    least = least * size[split:]
    if (step[split:] < least).any():
        values, vectors = np.linalg.eigh(scaled)
        root = qr(np.sqrt(np.maximum(values, _DAMPING))[:, None] * vectors.T, mode="r")[0]
        corner = root[split:, split:]
        shift = least + nnls(corner, corner @ (step[split:] - least), maxiter=1000)[0] - step[split:]
        step[split:] += shift
        if split:
            step[:split] -= solve_triangular(root[:split, :split], root[:split, split:] @ shift)
    return step / size


def _line_search(point: Point, step: _Step, settings: Settings) -> Point | None:
    """A backtracking line search: a point along the step that lowers the cost."""
    length = 1 / max(1.0, float(np.abs(step.shared[point.problem.beta_columns]).sum()))
    best, greatest = None, 0.0
    for _ in range(_HALVINGS):
        trial = _advance(point, step, length, settings)
        fall = point.cost - trial.cost - length * (step.between_cost[0] + length * step.between_cost[1])
        if best is not None and not fall > greatest:
            break
        if fall > 0:
            best, greatest = trial, fall
            if fall > _ARMIJO * length * step.decrement:
                break
        length /= 2
    return best


def _advance(point: Point, step: _Step, length: float, settings: Settings) -> Point:
    curve, columns, shared = point.curve, point.problem.beta_columns, length * step.shared
    frailties = point.frailties * np.minimum(np.maximum(1 + length * step.own, 1 / 3), 3.0)
    if len(point.beta):
        frailties *= np.exp(-step.offsets @ shared[columns])
    frailties, mean = _normalise(frailties, settings)
    slopes = np.maximum((curve.slopes + shared[columns.stop :]) * mean, settings.min_slope or 1e-200)
    moved = Curve(curve.knots / mean, slopes, curve.intercept + float(shared[: columns.start].sum()))
    return Point(point.problem, moved, point.beta + shared[columns], frailties, point.penalty)


def _normalise(frailties: Array, settings: Settings) -> tuple[Array, float]:
    """Frailties within the bounds with mean 1, and the number that they were divided by."""
    mean = float(frailties.sum()) / len(frailties)
    least, most = frailties.min(), frailties.max()
    if settings.lowest * mean <= least and most <= settings.highest * mean:
        return frailties / mean, mean

    def bounded(divisor: float) -> Array:
        return np.clip(frailties / divisor, settings.lowest, settings.highest)

    mean = brentq(lambda divisor: bounded(divisor).mean() - 1, least / 2, most * 2, xtol=1e-15 * mean)
    return bounded(mean), mean
