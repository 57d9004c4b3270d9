"""Maximise a smooth function of a few bounded variables, and speed up a monotone iteration."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.lapack import dposv

from . import Array

Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From points, (n_points, p), to their values, (n_points,), and gradients, (n_points, p)."""

NUDGE = 1e-5
_REACH = 2.0  # the most that one step changes a variable


class Optimum(NamedTuple):
    x: Array
    value: float
    converged: bool
    n_iter: int
    curvature: Array
    """Minus the Hessian, as last estimated."""


def stencil(x: Array) -> Array:
    """A point, and then the same point nudged upward in each variable."""
    return x + NUDGE * np.eye(len(x) + 1, len(x), -1)


def curvature(gradients: Array) -> Array:
    """Minus the Hessian, from the gradients at a :func:`stencil`."""
    change = gradients[0] - gradients[1:]
    return (change + change.T) / (2 * NUDGE)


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
    """Newton's method within bounds, for variables on a scale where a change of 1 is large.

    The Hessian comes from one call of ``objective`` at several points. If that is ``costly``, BFGS
    updates stand in for it while they serve. The search stops when less than ``tol`` is left to gain,
    or when the value is clearly not going to reach ``goal``.
    """
    x = np.minimum(np.maximum(start, lower), upper)
    values, gradients = objective(stencil(x))
    value, gradient, matrix, age = float(values[0]), gradients[0], curvature(gradients), 0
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
            if value + 2.5 * gain + 0.5 < goal:
                return Optimum(x, value, True, count, matrix)
        for attempt in range(12):
            trial = _moved(x, step * 0.3**attempt, lower, upper)
            values, gradients = objective(trial[None] if costly or attempt else stencil(trial))
            if values[0] > value and np.isfinite(values[0] + gradients[0].sum()):
                break
        else:
            if age == 0:
                return Optimum(x, value, gain < 1e-3, count, matrix)  # what is left is lost in rounding
            matrix, age = curvature(objective(stencil(x))[1]), 0
            continue
        shift, change = trial - x, gradient - gradients[0]
        as_foreseen = trusted and attempt == 0 and 0.5 < (values[0] - value) / gain < 1.6
        x, value, gradient = trial, float(values[0]), gradients[0]
        if costly and as_foreseen and age < 4 + len(x) and shift @ change > 0:
            pushed = matrix @ shift
            matrix = (
                matrix
                + np.outer(change, change) / (shift @ change)
                - np.outer(pushed, pushed) / (shift @ pushed)
            )
            age += 1
        else:
            matrix, age = curvature(gradients if len(values) > 1 else objective(stencil(x))[1]), 0
    return Optimum(x, value, False, max_iter, matrix)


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
    low, high = np.maximum(low, -_REACH), np.minimum(high, _REACH)
    if ((step >= low) & (step <= high)).all():
        return step, float(gradient @ step) / 2, not failed
    step = _bounded_step(matrix, gradient, low, high, step)
    gain = float(step @ (gradient - matrix @ step / 2))
    return step, gain, not failed and np.abs(step).max() < _REACH


def _bounded_step(matrix: Array, gradient: Array, low: Array, high: Array, target: Array) -> Array:
    """Climb the quadratic model, holding each variable at the first bound that it meets."""
    step, held = np.zeros(len(target)), np.zeros(len(target), dtype=bool)
    for _ in range(min(len(step), 30)):
        wall = np.where(target > step, high, low)
        moving = ~held & (target != step)
        room = np.where(moving, (wall - step) / np.where(moving, target - step, 1.0), np.inf)
        share = room.min()
        if share >= 1:
            return target
        step = np.where(room == share, wall, step + share * (target - step))
        held |= room == share
        target = step + dposv(_without(matrix, held), np.where(held, 0.0, gradient - matrix @ step))[1]
    return step


def _without(matrix: Array, held: Array) -> Array:
    """The matrix with the rows and columns of ``held`` replaced by those of the identity."""
    return matrix * (~held[:, None] & ~held) + np.diag(held)


def _made_definite(matrix: Array) -> Array:
    """The matrix with its curvatures made positive, so that a Newton step climbs."""
    sizes = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-2))
    outer = sizes[:, None] * sizes
    values, vectors = np.linalg.eigh(matrix / outer)
    return (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T * outer


def accelerate(
    update: Callable[[Array], tuple[float, Array]], start: Array, lower: Array
) -> Iterator[tuple[float, Array]]:
    """The values and points of an EM algorithm sped up by SQUAREM (Varadhan and Roland 2008).

    ``update`` gives the value at a point, and the next point. A leap is kept only if it does at least as
    well as a plain step, so the values never fall.
    """
    x = start
    value, once = update(x)
    while True:
        yield value, x
        plain, twice = update(once)
        first, second = once - x, twice - 2 * once + x
        length = max(np.sqrt(first @ first / max(second @ second, 1e-300)), 1.0)
        leap = np.maximum(x + 2 * length * first + length**2 * second, np.maximum(twice / 10, lower))
        reached, after = update(leap)
        value, x, once = (reached, leap, after) if reached >= plain else (plain, once, twice)
