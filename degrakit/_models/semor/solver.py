"""Joint Gauss–Newton steps in the curve, the covariate effects and the frailties."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import brentq, nnls

from ..._numerics import Array
from ..._numerics.ispline import peak_slopes
from .curve import Curve, knot_shares
from .problem import Normal, Point, Problem, between_units, normal_equations

_FLATTEST = 1e-3  # the default bound on the slope, as a share of the average slope
_KNOT_SLACK = 0.01  # the knots follow the range of ages once it has moved by this share; later by more
_SETTLING = 20  # iterations after which the ridge stays as it is
_DAMPING = 1e-10
_INERTIA = 1e-6  # of each I-spline coefficient, in readings
_HALVINGS = 14
_ENOUGH = 0.5  # of the promised fall in cost; with less, a shorter step is tried too
_NEGLIGIBLE = 1e-3  # noise variances: a fit that has crawled to within this of the least squares is done


@dataclass(frozen=True)
class Limits:
    """The bounds and the stopping rule."""

    lowest: float
    highest: float
    min_slope: float | None
    max_iter: int
    tol: float

    def at_bounds(self, frailties: Array) -> tuple[Array, Array]:
        return frailties <= self.lowest * (1 + 1e-9), frailties >= self.highest * (1 - 1e-9)


class _Step(NamedTuple):
    shared: Array
    own: Array
    offsets: Array
    gain: float
    """The fall in cost that the linear model promises."""
    drift: tuple[float, float]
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
        left = 1 - self.step.gain / (point.cost + point.floor) if self.converged else 1.0
        return max(point.squares * left, 0.0) + point.floor


def solve(problem: Problem, n_knots: int, limits: Limits, start: Point) -> Solution:
    """Fit from a point for the same readings, which may have other knots, or differ in having levels."""
    point = _settle(start, problem, n_knots, limits, 0)
    return resume(Solution(point, _direction(point, limits), 1, False), limits)


def resume(solution: Solution, limits: Limits) -> Solution:
    """Go on until the next step promises less than ``limits.tol`` of the cost."""
    point, step, n_iter, _ = solution
    while step.gain > limits.tol * (point.cost + point.floor):
        if n_iter > _SETTLING and step.gain < _NEGLIGIBLE * point.noise_variance:
            break
        if n_iter >= limits.max_iter:
            return Solution(point, step, n_iter, False)
        better = _search(point, step, limits)
        if better is None:
            held = any(side.any() for side in limits.at_bounds(point.frailties))
            return Solution(point, step, n_iter, held or step.gain < 0.1 * point.noise_variance)
        point = _settle(better, point.problem, point.n_knots, limits, n_iter)
        step, n_iter = _direction(point, limits), n_iter + 1
    return Solution(point, step, n_iter, bool(np.isfinite(step.gain)))


def first_point(problem: Problem, limits: Limits, known: tuple[Curve, Array] | None) -> Point:
    """Where to start: at a known curve and beta, or else on a straight line."""
    curve, beta, frailties = (
        _straight_start(problem) if known is None else (*known, _frailties_on(problem, *known))
    )
    frailties, mean = _normalise(frailties, limits)
    curve = curve.hastened(mean)
    if limits.min_slope is not None:
        curve = Curve(curve.knots, np.maximum(curve.slopes, limits.min_slope), curve.height)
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
    height = 0.0 if panel.known_start else np.mean(panel.value - rates[panel.unit] * panel.clock(beta)[0])
    return Curve(np.array([0.0, 1.0]), np.full(2, slope), float(height)), beta, rates / slope


def _frailties_on(problem: Problem, curve: Curve, beta: Array) -> Array:
    """Rough frailties for a given curve, from the ages at which it passes the readings."""
    panel = problem.panel
    clock, age = panel.clock(beta)[0], curve.inverse(panel.value)
    weights = clock * curve(age)[1] ** 2
    return np.maximum(panel.sum(weights * age) / panel.sum(weights * clock), 0.05)


def _settle(point: Point, problem: Problem, n_knots: int, limits: Limits, n_iter: int) -> Point:
    """Spread the knots over the ages, and match the ridge to the noise, if either has drifted."""
    curve, ridge, known_start = point.curve, 0.0, problem.panel.known_start
    low, high = 0.0 if known_start else float(point.age.min()), float(point.age.max())
    drift = abs(curve.knots[0] - low) + abs(curve.knots[-1] - high)
    if len(curve.knots) != n_knots + 2 or drift > _KNOT_SLACK * max(1, n_iter / 3) * (high - low):
        shares = knot_shares(problem.distinct(point.clock) if len(point.beta) else problem.times, n_knots)
        curve = curve.on(low + max(high - low, 1e-6 * high) * shares, _least_slope(point, limits))
    if problem.random_level:
        # The first readings vary at least as much as the levels do, so this ridge errs on the weak side.
        wanted = max(point.noise_variance / max(problem.opening_variance, point.noise_variance), 1e-6)
        ridge = point.ridge if n_iter >= _SETTLING or 0.8 < point.ridge / wanted < 1.25 else wanted
    if curve is point.curve and ridge == point.ridge:
        return point
    return Point(problem, curve, point.beta, point.frailties, ridge)


def _least_slope(point: Point, limits: Limits) -> float:
    # A panel's values are of order 1.
    return limits.min_slope or _FLATTEST / float(point.age.max())


def _direction(point: Point, limits: Limits) -> _Step:
    """The step for the frailties that no bound holds back."""
    problem, frailties = point.problem, point.frailties
    offsets = problem.opening_stress
    normal = normal_equations(point, offsets)
    low, high = limits.at_bounds(frailties)
    free = ~(low | high)
    if limits.min_slope is None and free.all():
        return _constrained_step(point, limits, normal, offsets, free, normal.own)
    # Bounds are stated for mean frailty 1, so a step that leans on them must keep that mean.
    force = normal.own_scores / frailties
    weights = frailties**2 / normal.own * (free if free.any() else 1.0)
    force = force - weights @ force / weights.sum()
    free |= (low & (force > 0)) | (high & (force < 0))
    if len(point.beta) and not free.all():
        offsets = offsets * free[:, None]
        normal = normal_equations(point, offsets)
    return _constrained_step(point, limits, normal, offsets, free, frailties)


def _constrained_step(
    point: Point, limits: Limits, normal: Normal, offsets: Array, free: Array, gauge: Array
) -> _Step:
    columns = point.problem.beta_columns
    alone, response = normal.eliminate(free, gauge)
    matrix = normal.shared - normal.cross.T @ response
    score = normal.shared_scores.sum(axis=0) - alone @ normal.cross
    pull, stiffness = np.zeros(0), np.zeros((0, 0))
    if len(point.beta):
        centred, weight = between_units(point)
        pull = weight * (point.frailties - 1) @ centred
        stiffness = weight * (centred.T * point.frailties) @ centred
        matrix[columns, columns] += stiffness
        score[columns] += pull
    # A coefficient that hardly any reading bears on stays where it is.
    slopes = np.arange(columns.stop, len(score))
    matrix[slopes, slopes] += _INERTIA / peak_slopes(point.curve.knots) ** 2
    shared = _bounded_solve(matrix, score, np.minimum(_least_slope(point, limits) - point.curve.slopes, 0.0))
    gain = float(alone @ normal.own_scores + shared @ (2 * score - matrix @ shared))
    change = shared[columns]
    drift = (-2 * float(pull @ change), float(change @ stiffness @ change))
    return _Step(shared, alone - response @ shared, offsets, gain, drift)


def _bounded_solve(matrix: Array, score: Array, least: Array) -> Array:
    """Minimise x′·matrix·x − 2·score′x, with the last elements of x no lower than ``least``."""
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


def _search(point: Point, step: _Step, limits: Limits) -> Point | None:
    """A point along the step that lowers the cost, shortened where the step overshoots."""
    length = 1 / max(1.0, float(np.abs(step.shared[point.problem.beta_columns]).sum()))
    best, greatest = None, 0.0
    for _ in range(_HALVINGS):
        trial = _advance(point, step, length, limits)
        fall = point.cost - trial.cost - length * (step.drift[0] + length * step.drift[1])
        if best is not None and not fall > greatest:
            break
        if fall > 0:
            best, greatest = trial, fall
            if fall > _ENOUGH * length * step.gain:
                break
        length /= 2
    return best


def _advance(point: Point, step: _Step, length: float, limits: Limits) -> Point:
    curve, columns, shared = point.curve, point.problem.beta_columns, length * step.shared
    frailties = point.frailties * np.minimum(np.maximum(1 + length * step.own, 1 / 3), 3.0)
    if len(point.beta):
        frailties *= np.exp(-step.offsets @ shared[columns])
    frailties, mean = _normalise(frailties, limits)
    slopes = np.maximum((curve.slopes + shared[columns.stop :]) * mean, limits.min_slope or 1e-200)
    moved = Curve(curve.knots / mean, slopes, curve.height + float(shared[: columns.start].sum()))
    return Point(point.problem, moved, point.beta + shared[columns], frailties, point.ridge)


def _normalise(frailties: Array, limits: Limits) -> tuple[Array, float]:
    """Frailties within the bounds with mean 1, and the number that they were divided by."""
    mean = float(frailties.sum()) / len(frailties)
    least, most = frailties.min(), frailties.max()
    if limits.lowest * mean <= least and most <= limits.highest * mean:
        return frailties / mean, mean

    def bounded(divisor: float) -> Array:
        return np.clip(frailties / divisor, limits.lowest, limits.highest)

    mean = brentq(lambda divisor: bounded(divisor).mean() - 1, least / 2, most * 2, xtol=1e-15 * mean)
    return bounded(mean), mean
