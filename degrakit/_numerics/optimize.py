"""Maximise a smooth function of a few bounded variables, and speed up a monotone iteration."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.lapack import dposv

from . import Array

Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From points, (n_points, p), to their values, (n_points,), and gradients, (n_points, p)."""

DIFFERENCE_STEP = 1e-5
"""Of the forward differences that give the Hessian."""
_MAX_STEP = 2.0  # the trust region: the most that one step changes a variable
_BACKTRACKS = 0.3 ** np.arange(12)  # the step lengths of the line search
_AS_PREDICTED = (0.5, 1.6)  # actual over predicted gain, within which a BFGS update serves
_ROUNDING = 1e-3  # a predicted gain below this that no step achieves is lost in rounding


class Optimum(NamedTuple):
    x: Array
    value: float
    converged: bool
    n_iter: int
    curvature: Array
    """Minus the Hessian, as last estimated."""


def forward_points(x: Array) -> Array:
    """A point, and then the same point moved up by a small step in each variable."""
    return x + DIFFERENCE_STEP * np.eye(len(x) + 1, len(x), -1)


def negative_hessian(gradients: Array) -> Array:
    """Minus the Hessian, by forward differences of the gradients at :func:`forward_points`."""
    change = gradients[0] - gradients[1:]
    return (change + change.T) / (2 * DIFFERENCE_STEP)


def maximize(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    *,
    max_iter: int = 200,
    tol: float = 1e-8,
    goal: float = -np.inf,
    costly: bool = False,
) -> Optimum:
    """Projected Newton's method (Bertsekas 1982), for variables on a scale where a change of 1 is large.

    The Hessian comes from one call of ``objective`` at several points. If that is ``costly``, BFGS
    updates stand in for it while they serve. The search stops when less than ``tol`` is left to gain,
    or when the value is clearly not going to reach ``goal``.
    """
    x = np.minimum(np.maximum(start, lower), upper)
    values, gradients = objective(forward_points(x))
    value, gradient, matrix, age = float(values[0]), gradients[0], negative_hessian(gradients), 0
    for count in range(1, max_iter + 1):
        if not np.isfinite(value + matrix.sum()):
            return Optimum(x, value if np.isfinite(value) else -np.inf, False, count, matrix)
        step, gain, trusted = _newton_step(matrix, gradient, lower - x, upper - x)
        if gain < tol + 1e-15 * abs(value):
            return Optimum(x, value, True, count, matrix)
        if trusted and age == 0:
            if 100 * gain * gain < tol and np.abs(step).max() < 0.01:
                # Convergence is quadratic, so this last step needs no check.
                return Optimum(_moved(x, step, lower, upper), value + gain, True, count, matrix)
            # Even a generous multiple of the predicted gain falls short.
            if value + 2.5 * gain + 0.5 < goal:
                return Optimum(x, value, True, count, matrix)
        for attempt, length in enumerate(_BACKTRACKS):  # backtracking line search
            trial = _moved(x, step * length, lower, upper)
            values, gradients = objective(trial[None] if costly or attempt else forward_points(trial))
            if values[0] > value and np.isfinite(values[0] + gradients[0].sum()):
                break
        else:
            if age == 0:
                return Optimum(x, value, gain < _ROUNDING, count, matrix)
            matrix, age = negative_hessian(objective(forward_points(x))[1]), 0
            continue
        shift, change = trial - x, gradient - gradients[0]
        as_predicted = (
            trusted and attempt == 0 and _AS_PREDICTED[0] < (values[0] - value) / gain < _AS_PREDICTED[1]
        )
        x, value, gradient = trial, float(values[0]), gradients[0]
        if costly and as_predicted and age < 4 + len(x) and shift @ change > 0:
            matrix, age = _bfgs_update(matrix, shift, change), age + 1
        else:
            matrix, age = (
                negative_hessian(gradients if len(values) > 1 else objective(forward_points(x))[1]),
                0,
            )
    return Optimum(x, value, False, max_iter, matrix)


def _bfgs_update(matrix: Array, s: Array, y: Array) -> Array:
    """Nocedal and Wright (2006), eq. 6.19."""
    bs = matrix @ s
    return matrix + np.outer(y, y) / (s @ y) - np.outer(bs, bs) / (s @ bs)


def _moved(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """``x + step``, exactly on any bound that it comes within rounding of."""
    moved = x + step
    return np.where(moved < lower + 1e-12, lower, np.minimum(moved, upper))


def _newton_step(matrix: Array, gradient: Array, low: Array, high: Array) -> tuple[Array, float, bool]:
    """A step within [low, high], the gain it promises, and whether the quadratic model is to be trusted."""
    held = np.where(gradient < 0, low, high) == 0
    if held.any():
        matrix, gradient = _without(matrix, held), np.where(held, 0.0, gradient)
    _, step, failed = dposv(matrix, gradient)
    if failed:
        matrix = _made_definite(matrix)
        step = np.linalg.solve(matrix, gradient)
    low, high = np.maximum(low, -_MAX_STEP), np.minimum(high, _MAX_STEP)
    if ((step >= low) & (step <= high)).all():
        return step, float(gradient @ step) / 2, not failed
    step = _bounded_step(matrix, gradient, low, high, step)
    gain = float(step @ (gradient - matrix @ step / 2))
    return step, gain, not failed and np.abs(step).max() < _MAX_STEP


def _bounded_step(matrix: Array, gradient: Array, low: Array, high: Array, target: Array) -> Array:
    """An active-set method: climb the quadratic model, holding each variable at the first bound that it meets."""
    step, held = np.zeros(len(target)), np.zeros(len(target), dtype=bool)
    for _ in range(min(len(step), 30)):
        bound = np.where(target > step, high, low)
        moving = ~held & (target != step)
        room = np.where(moving, (bound - step) / np.where(moving, target - step, 1.0), np.inf)
        share = room.min()
        if share >= 1:
            return target
        step = np.where(room == share, bound, step + share * (target - step))
        held |= room == share
        target = step + dposv(_without(matrix, held), np.where(held, 0.0, gradient - matrix @ step))[1]
    return step


def _without(matrix: Array, held: Array) -> Array:
    """The matrix with the rows and columns of ``held`` replaced by those of the identity."""
    return matrix * (~held[:, None] & ~held) + np.diag(held)


def _made_definite(matrix: Array) -> Array:
    """The matrix with its eigenvalues made positive, so that a Newton step climbs."""
    sizes = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-2))
    outer = sizes[:, None] * sizes
    values, vectors = np.linalg.eigh(matrix / outer)
    return (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T * outer


def squarem(
    update: Callable[[Array], tuple[float, Array]], start: Array, lower: Array
) -> Iterator[tuple[float, Array]]:
    """The values and points of an EM algorithm sped up by SQUAREM (Varadhan and Roland 2008).

    ``update`` gives the value at a point, and the next point. An extrapolation is kept only if it does at least as
    well as a plain step, so the values never fall.
    """
    x = start
    value, once = update(x)
    while True:
        yield value, x
        plain, twice = update(once)
        first, second = once - x, twice - 2 * once + x
        length = max(np.sqrt(first @ first / max(second @ second, 1e-300)), 1.0)
        extrapolated = np.maximum(x + 2 * length * first + length**2 * second, np.maximum(twice / 10, lower))
        reached, after = update(extrapolated)
        value, x, once = (reached, extrapolated, after) if reached >= plain else (plain, once, twice)
