"""Joint Gauss–Newton steps in the curve, the covariate effects and the frailties.

This is the SEMOR algorithm (Bhuyan & Sengupta 2016, section 2.2), with the two minimisations of its Step II
taken as one. It is not the shared separable solver, because the knots follow the ages, the frailties are tied
by their mean and bounded, and beta solves an estimating equation between units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq, nnls

from ...._numerics import Array
from ...._numerics.ispline import peak_slopes
from ..likelihood.curve import Curve, knot_shares
from ..likelihood.stacked import Stacked, dot, flip
from .equations import NormalEquations, between_units, normal_equations
from .problem import Point, Problem

_FLATTEST = 1e-3  # the default bound on the slope, as a share of the average slope
_KNOT_SLACK = 0.01  # the knots follow the range of ages once it has moved by this share; later by more
_SETTLING = 20  # iterations after which the penalty stays as it is
_DAMPING = 1e-10  # Levenberg's, of the scaled normal equations: only to keep them regular
_PROXIMAL_WEIGHT = 1e-6  # of each I-spline coefficient, in readings
_HALVINGS = 14  # of a step, which leave less than 1e-4 of it
_ARMIJO = 0.5  # Armijo condition: with less than this share of the predicted fall, a shorter step is tried
_ROUGH = 8.0  # noise variances: a candidate this near its least squares is judged by the linear model
_NEGLIGIBLE = 1e-3  # noise variances: a fit that has crawled to within this of the least squares is done


@dataclass(frozen=True)
class Settings:
    """The bounds and the stopping rule."""

    lowest: float
    highest: float
    min_slope: float | None
    max_iter: int
    tol: float
    """Of the cost."""
    roughness: float = 0.0
    """The share of ``_ROUGH`` by which a fit may stop short, if that is more than ``tol`` allows."""


def at_bounds(frailties: Array, lowest: float, highest: float) -> tuple[Array, Array]:
    return frailties <= lowest * (1 + 1e-9), frailties >= highest * (1 - 1e-9)


@dataclass(eq=False)
class _Step(Stacked):
    shared: Array
    own: Array
    decrement: Array
    """The fall in cost that the linear model predicts."""
    offsets: Array
    between_cost: Array
    """The linear and quadratic terms, along the step, of the cost of the equation between units."""


@dataclass(eq=False)
class Solution(Stacked):
    """Where the iterations stopped, and the step that they would have taken next."""

    point: Point
    step: _Step
    n_iter: Array
    converged: Array

    @property
    def squares(self) -> Array:
        """The residual sum of squares expected after that step, kept clear of 0."""
        point, floor = self.point, self.point.problem.floor
        left = 1 - np.where(self.converged, self.step.decrement, 0.0) / (point.cost + floor)
        return np.maximum(point.squares * left, 0.0) + floor


def solve(problem: Problem, n_knots: int, settings: Settings, start: Point) -> Solution:
    """Fit from a point for the same readings, which may have other knots, or differ in having levels."""
    n_iter = np.zeros(len(problem), dtype=int)
    return resume(_linearised(start, problem, n_knots, settings, n_iter), settings)


def _linearised(point: Point, problem: Problem, n_knots: int, settings: Settings, n_iter: Array) -> Solution:
    point = _update_knots_and_penalty(point, problem, n_knots, settings, n_iter)
    return Solution(point, _direction(point, settings), n_iter + 1, np.zeros(len(problem), dtype=bool))


def resume(solution: Solution, settings: Settings) -> Solution:
    """Step III: go on until the next step predicts less than the tolerance. Each sample stops by itself."""
    whole = live = solution

    def stop(going: Array, converged: Array) -> bool:
        """Leave the samples that are not going on as they are now, and say whether that is all of them."""
        nonlocal whole, live
        if (n_going := np.count_nonzero(going)) < len(going):
            whole = _merged(whole, Solution(live.point, live.step, live.n_iter, converged))
            live = live.take(going) if n_going else live
        return not n_going

    while True:
        short = _is_short(live, settings)
        if stop(short & (live.n_iter < settings.max_iter), ~short & np.isfinite(live.step.decrement)):
            return whole
        better, found = _line_search(live.point, live.step, settings)
        if np.count_nonzero(found) < len(found):
            held = np.logical_or(*at_bounds(live.point.frailties, settings.lowest, settings.highest)).any(
                axis=1
            )
            if stop(found, held | (live.step.decrement < 0.1 * live.point.noise_variance)):
                return whole
            better = better.take(found)
        live = _linearised(better, better.problem, better.n_knots, settings, live.n_iter)


def _merged(whole: Solution, part: Solution) -> Solution:
    members, places = whole.point.problem.members, part.point.problem.members
    return part if len(places) == len(members) else whole.put(members.searchsorted(places), part)


def _is_short(solution: Solution, settings: Settings) -> Array:
    """Whether each sample has further to go."""
    point, decrement, tol = solution.point, solution.step.decrement, settings.tol
    if settings.roughness:
        tol = np.maximum(settings.roughness * np.minimum(_ROUGH / point.problem.n_readings, 0.1), tol)
    short = decrement > tol * (point.cost + point.problem.floor)
    if np.count_nonzero(settled := solution.n_iter > _SETTLING):
        short &= ~(settled & (decrement < _NEGLIGIBLE * point.noise_variance))
    return short


def first_point(problem: Problem, settings: Settings, known: tuple[Curve, Array] | None) -> Point:
    """Step I. Start every sample at one known curve and beta, or else on a straight line."""
    curve, beta, frailties = _straight_start(problem) if known is None else _known_start(problem, *known)
    frailties, mean = _normalise(frailties, settings)
    curve = curve.accelerated(mean)
    if settings.min_slope is not None:
        curve = replace(curve, slopes=np.maximum(curve.slopes, settings.min_slope))
    return Point(problem, curve, beta, frailties, np.full(len(problem), float(problem.random_level)))


def _straight_start(problem: Problem) -> tuple[Curve, Array, Array]:
    """A straight curve, with beta and the frailties from each unit's average rate."""
    time, known_start = problem.time * problem.used, problem.panel.known_start
    if not known_start:
        time -= (problem.sum(time) / problem.counts).take(problem.unit) * problem.used
    spread = problem.sum(time * time)
    known = spread > 1e-20
    rates = problem.sum(time * problem.value) / np.where(known, spread, 1.0)
    n_known = known.sum(axis=1)
    typical = np.where(n_known, np.maximum(dot(np.abs(rates), known) / np.maximum(n_known, 1), 1e-6), 1.0)[
        :, None
    ]
    rates = np.where(known, np.maximum(rates, 0.02 * typical), typical)
    beta = np.zeros((len(problem), problem.n_terms))
    if problem.n_terms:
        beta = dot(np.linalg.pinv(problem.centred_stress, 1e-8), np.log(rates / typical)[:, None])
        rates = rates * np.exp(-dot(problem.opening_stress, beta[:, None]))
    slope, intercept = rates.sum(axis=1, keepdims=True) / problem.n_units, np.zeros(len(problem))
    if not known_start:
        gaps = problem.value - rates.take(problem.unit) * problem.clock(beta)[0]
        intercept = dot(gaps, problem.used) / problem.n_readings
    knots = np.array([[0.0, 1.0]]).repeat(len(problem), axis=0)
    return Curve(knots, slope.repeat(2, axis=1), intercept[:, None]), beta, rates / slope


def _known_start(problem: Problem, curve: Curve, beta: Array) -> tuple[Curve, Array, Array]:
    """A given curve and beta, with rough frailties from the ages at which it passes the readings."""

    def for_each(values: Any) -> Array:
        return np.tile(values, (len(problem), 1))

    clock, age = problem.clock(for_each(beta))[0], curve.inverse(problem.value)
    weights = clock * curve(age)[1] ** 2 * problem.used
    frailties = np.maximum(problem.sum(weights * age) / problem.sum(weights * clock), 0.05)
    return Curve(*map(for_each, (curve.knots, curve.slopes, curve.intercept))), for_each(beta), frailties


def _update_knots_and_penalty(
    point: Point, problem: Problem, n_knots: int, settings: Settings, n_iter: Array
) -> Point:
    """Spread the knots over the ages, and match the penalty to the noise, if either has moved far."""
    curve, high, penalty = point.curve, point.oldest, np.zeros(size := len(problem))
    low = penalty if problem.panel.known_start else point.age.min(axis=1)
    n_stale, width = size, high - low
    if point.n_knots == n_knots:
        moved = np.abs(curve.knots[:, 0] - low) + np.abs(curve.knots[:, -1] - high)
        stale = moved > np.maximum(n_iter, 3) * width * (_KNOT_SLACK / 3)
        n_stale = int(np.count_nonzero(stale))
    if n_stale:
        shares = knot_shares(*(problem.distinct(point.clock) if problem.n_terms else problem.times), n_knots)
        knots = low[:, None] + np.maximum(width, 1e-6 * high)[:, None] * shares
        spread = curve.on(knots, _least_slope(point, settings))
        curve = spread if n_stale == size else curve.put(stale, spread.take(stale))
    if problem.random_level:
        # The first readings vary at least as much as the levels do, so this penalty errs on the weak side.
        noise = point.noise_variance
        wanted = np.maximum(noise / np.maximum(problem.opening_variance, noise), 1e-6)
        ratio = point.penalty / wanted
        penalty = np.where((n_iter >= _SETTLING) | ((ratio > 0.8) & (ratio < 1.25)), point.penalty, wanted)
    if not n_stale and not np.count_nonzero(penalty != point.penalty):
        return point
    return Point(problem, curve, point.beta, point.frailties, penalty)


def _least_slope(point: Point, settings: Settings) -> Any:
    # A panel's values are of order 1.
    return settings.min_slope or _FLATTEST / point.oldest[:, None]


def _direction(point: Point, settings: Settings) -> _Step:
    """The Gauss–Newton step, by an active set: a frailty stays on its bound unless its multiplier frees it."""
    problem, frailties = point.problem, point.frailties
    offsets = problem.opening_stress
    normal = normal_equations(point, offsets)
    low, high = at_bounds(frailties, settings.lowest, settings.highest)
    if settings.min_slope is None and not np.count_nonzero(low | high):
        return _constrained_step(point, settings, normal, offsets, normal.own)
    free = ~(low | high)
    loose = free.all(axis=1, keepdims=True) & (settings.min_slope is None)
    multiplier = normal.cross[..., -1] / frailties
    weights = frailties**2 / normal.own * (free | ~free.any(axis=1, keepdims=True))
    multiplier -= (dot(weights, multiplier) / weights.sum(axis=1))[:, None]
    free |= (low & (multiplier > 0)) | (high & (multiplier < 0))
    if problem.n_terms and not free.all():
        offsets = offsets * free[..., None]
        normal = normal_equations(point, offsets)
    # Bounds are stated for mean frailty 1, so a step that leans on them must keep that mean.
    return _constrained_step(point, settings, normal, offsets, np.where(loose, normal.own, frailties), free)


def _constrained_step(
    point: Point,
    settings: Settings,
    normal: NormalEquations,
    offsets: Array,
    constraint: Array,
    free: Array | float = 1.0,
) -> _Step:
    columns, (reduced, response) = point.problem.beta_columns, normal.eliminate(constraint, free)
    matrix, score, alone = reduced[..., :-1], reduced[..., -1], response[..., -1]
    if point.problem.n_terms:
        centred, weighted = between_units(point)
        between_score = dot(weighted, point.frailties[:, None] - 1)
        between_information = (weighted * point.frailties[:, None]) @ centred
        matrix[:, columns, columns] += between_information
        score[:, columns] += between_score
    # A coefficient that hardly any reading bears on stays where it is.
    np.einsum("sii->si", matrix)[:, columns.stop :] += _PROXIMAL_WEIGHT / peak_slopes(point.curve.knots) ** 2
    shared = _bounded_solve(
        matrix, score, np.minimum(_least_slope(point, settings) - point.curve.slopes, 0.0)
    )
    step = shared[..., None]
    decrement = dot(alone, normal.cross[..., -1]) + dot(shared, 2 * score - (matrix @ step)[..., 0])
    between_cost = np.zeros((len(shared), 2))
    if point.problem.n_terms:
        change = step[:, columns]
        between_cost[:, 0] = -2 * dot(between_score, shared[:, columns])
        between_cost[:, 1] = (flip(change) @ between_information @ change)[:, 0, 0]
    return _Step(shared, alone - (response[..., :-1] @ step)[..., 0], decrement, offsets, between_cost)


def _bounded_solve(matrix: Array, score: Array, least: Array) -> Array:
    """Minimise x′·matrix·x − 2·score′x, with the last elements of x no lower than ``least``, by NNLS."""
    size = np.sqrt(np.maximum(matrix.diagonal(0, 1, 2), 1e-200))
    scaled = matrix / size[:, None] / size[..., None]
    np.einsum("sii->si", scaled)[:] += _DAMPING
    steps = np.linalg.solve(scaled, (score / size)[..., None])[..., 0]
    split = size.shape[1] - least.shape[1]
    least = least * size[:, split:]
    if np.count_nonzero(below := steps[:, split:] < least):
        rows = below.any(axis=1)
        root = _upper_root(scaled[rows])
        shifts = np.array(
            list(map(_shift_to_bounds, root[:, split:, split:], steps[rows, split:] - least[rows]))
        )
        steps[rows, split:] += shifts
        if split:
            coupling = root[:, :split, split:] @ shifts[..., None]
            steps[rows, :split] -= np.linalg.solve(root[:, :split, :split], coupling)[..., 0]
    return steps / size


def _upper_root(matrices: Array) -> Array:
    """The Cholesky factors, with any eigenvalue that rounding took below the damping put back."""
    try:
        return flip(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return flip(np.linalg.cholesky(vectors * np.maximum(values, _DAMPING)[:, None] @ flip(vectors)))


def _shift_to_bounds(root: Array, excess: Array) -> Array:
    return nnls(root, root @ excess, maxiter=1000)[0] - excess


def _line_search(point: Point, step: _Step, settings: Settings) -> tuple[Point, Array]:
    """A backtracking line search: a point along each step that lowers the cost, and whether there is one."""
    size = len(point.problem)
    best, greatest, rows, length = point, np.zeros(size), np.arange(size), np.ones(size)
    if point.problem.n_terms:
        length /= np.maximum(1.0, np.abs(step.shared[:, point.problem.beta_columns]).sum(axis=1))
    for _ in range(_HALVINGS):
        trial = _advance(point, step, length[:, None], settings)
        fall = point.cost - trial.cost
        if point.problem.n_terms:
            fall -= length * (step.between_cost[:, 0] + length * step.between_cost[:, 1])
        enough = fall > _ARMIJO * length * step.decrement
        if best is point and np.count_nonzero(enough) == size:
            return trial, enough
        gains = fall > greatest[rows]
        going = np.where(gains, ~enough, greatest[rows] == 0)
        if len(gained := rows[gains]):
            best = trial if len(gained) == size else best.put(gained, trial.take(gains))
            greatest[gained] = fall[gains]
        if not len(rows := rows[going]):
            break
        point, step, length = point.take(going), step.take(going), length[going] / 2
    return best, greatest > 0


def _advance(point: Point, step: _Step, length: Array, settings: Settings) -> Point:
    curve, columns, shared = point.curve, point.problem.beta_columns, length * step.shared
    frailties = point.frailties * np.minimum(np.maximum(1 + length * step.own, 1 / 3), 3.0)
    if point.problem.n_terms:
        frailties *= np.exp(-step.offsets @ shared[:, columns, None])[..., 0]
    frailties, mean = _normalise(frailties, settings)
    slopes = np.maximum((curve.slopes + shared[:, columns.stop :]) * mean, settings.min_slope or 1e-200)
    moved = Curve(
        curve.knots / mean, slopes, curve.intercept + shared[:, :1] if columns.start else curve.intercept
    )
    return Point(point.problem, moved, point.beta + shared[:, columns], frailties, point.penalty)


def _normalise(frailties: Array, settings: Settings) -> tuple[Array, Array]:
    """Frailties within the bounds with mean 1, and the column of numbers that they were divided by."""
    mean = frailties.sum(axis=1, keepdims=True) / frailties.shape[1]
    scaled = frailties / mean

    def bounded(divisor: float, own: Array) -> Array:
        return np.clip(own / divisor, settings.lowest, settings.highest)

    within = (scaled >= settings.lowest) & (scaled <= settings.highest)
    for row in np.flatnonzero(~within.all(axis=1)) if np.count_nonzero(within) < within.size else ():
        own = frailties[row]
        mean[row] = brentq(
            lambda *given: bounded(*given).mean() - 1,
            own.min() / 2,
            own.max() * 2,
            (own,),
            xtol=1e-15 * mean[row, 0],
        )
        scaled[row] = bounded(mean[row, 0], own)
    return scaled, mean
