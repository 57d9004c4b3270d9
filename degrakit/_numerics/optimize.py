"""Maximise smooth functions of a few bounded variables, and speed up a monotone iteration."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from math import isfinite
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.lapack import dposv

from . import Array

Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From points, (n_points, p), to their values, (n_points,), and gradients, (n_points, p)."""
Objectives: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From points, (n_points, m, p), and the rising indexes of their m problems, to the values, (n_points, m), and
gradients, (n_points, m, p)."""

DIFFERENCE_STEP = 1e-5
"""Of the forward differences that give the Hessian."""
_MAX_STEP = 2.0  # the trust region: the most that one step changes a variable
_BACKTRACKS = 0.3 ** np.arange(1, 12)  # the lengths that the line search tries after a whole step
_AS_PREDICTED = (0.5, 1.6)  # actual over predicted gain, within which a BFGS update serves
_NEAR_TOP = 0.01  # a predicted gain this small is within a seventh of a standard error of a likelihood's top
_ROUNDING = 1e-3  # a predicted gain below this that no step achieves is lost in rounding


class Optimum(NamedTuple):
    x: Array
    value: float
    converged: bool
    n_iter: int
    curvature: Array
    """Minus the Hessian, as last estimated."""


class Optima(NamedTuple):
    """The fields of :class:`Optimum`, with a first axis for the problems."""

    x: Array
    value: Array
    converged: Array
    n_iter: Array
    curvature: Array


def forward_points(x: Array) -> Array:
    """Along a new first axis: a point, and then the same point moved up by a small step in each variable."""
    shifts = _shifts(x.shape[-1])
    return x + (shifts if x.ndim == 1 else shifts[:, None])


@lru_cache(maxsize=32)
def _shifts(size: int) -> Array:
    return DIFFERENCE_STEP * np.eye(size + 1, size, -1)


def negative_hessian(gradients: Array) -> Array:
    """Minus the Hessian, by forward differences of the gradients at :func:`forward_points`."""
    change = (gradients[0] - gradients[1:]).swapaxes(0, -2)
    return (change + change.swapaxes(-1, -2)) / (2 * DIFFERENCE_STEP)


def maximize(objective: Objective, start: Array, lower: Array, upper: Array, **options: Any) -> Optimum:
    """:func:`maximize_each` for one problem."""

    def alone(points: Array, _: Array) -> tuple[Array, Array]:
        values, gradients = objective(points[:, 0])
        return values[:, None], gradients[:, None]

    x, value, converged, n_iter, matrix = maximize_each(
        alone, start[None], lower[None], upper[None], **options
    )
    return Optimum(x[0], value.item(), converged.item(), n_iter.item(), matrix[0])


def maximize_each(
    objective: Objectives,
    start: Array,
    lower: Array,
    upper: Array,
    *,
    max_iter: int = 200,
    tol: float = 1e-8,
    goal: Array | float = -np.inf,
    slack: float = 0.0,
    costly: bool = False,
) -> Optima:
    """Projected Newton's method (Bertsekas 1982), for variables on a scale where a change of 1 is large.

    ``start`` and its bounds have a row for each problem. The problems take their steps together, and each takes
    those that it would take alone. The Hessian comes from one call of ``objective`` at several points. If that is
    ``costly``, BFGS updates stand in for it while they serve. A search stops when less than ``tol`` is left to
    gain, or when the value is clearly not going to reach ``goal``. Until it is near its top, it need only come
    within ``slack`` of that.
    """
    x, which = np.minimum(np.maximum(start, lower), upper), np.arange(len(start))
    values, gradients = objective(forward_points(x), which)
    value, gradient, matrix = values[0], gradients[0], negative_hessian(gradients)
    age, stalled = np.zeros(len(x)), np.zeros(len(x), dtype=bool)
    goals, finished = (goal + age).tolist(), dict[int, Optimum]()
    for count in range(1, max_iter + 1):
        step, gain, trusted = _newton_step(matrix, gradient, lower - x, upper - x)
        trial, exact = _moved(x, step, lower, upper), trusted & (age == 0) if costly else trusted
        going = []
        for at, (own, now, rise) in enumerate(
            zip(which.tolist(), value.tolist(), gain.tolist(), strict=True)
        ):
            if not isfinite(now + rise):
                finished[own] = Optimum(x[at], now if isfinite(now) else -np.inf, False, count, matrix[at])
            elif stalled[at]:
                finished[own] = Optimum(x[at], now, rise < _ROUNDING, count - 1, matrix[at])
            elif rise < tol + 1e-15 * abs(now):
                finished[own] = Optimum(x[at], now, True, count, matrix[at])
            elif 100 * rise * rise < tol and exact[at] and np.abs(step[at]).max() < 0.01:
                # Convergence is quadratic, so this last step needs no check.
                finished[own] = Optimum(trial[at], now + rise, True, count, matrix[at])
            elif now + 2.5 * rise + 0.5 + slack * (count == 1 or rise > _NEAR_TOP) < goals[own] and (
                exact[at] or (trusted[at] and rise < _NEAR_TOP)
            ):
                # Even a generous multiple of the predicted gain falls short.
                finished[own] = Optimum(x[at], now, True, count, matrix[at])
            else:
                going.append(at)
        if not going:
            break
        if len(going) < len(x):
            which, x, lower, upper, value, gradient, matrix, age, step, trial, gain, trusted = _rows(
                np.array(going),
                which,
                x,
                lower,
                upper,
                value,
                gradient,
                matrix,
                age,
                step,
                trial,
                gain,
                trusted,
            )
        values, gradients = objective(trial[None] if costly else forward_points(trial), which)
        height, slope = values[0], gradients[0]
        whole = rose = _rose(height, slope, value)
        if not (all_whole := _all(whole)):
            trial, slope = np.where(whole[:, None], trial, x), np.where(whole[:, None], slope, gradient)
            height, rose = np.where(whole, height, value), whole.copy()
            for length in _BACKTRACKS:
                left = np.flatnonzero(~rose)
                shorter = _moved(x, step * length, lower, upper)[left]
                (heights,), (slopes,) = objective(shorter[None], which[left])
                rose[left] = up = _rose(heights, slopes, value[left])
                trial[left[up]], height[left[up]], slope[left[up]] = _rows(up, shorter, heights, slopes)
                if _all(up):
                    break
        if all_whole and not costly:
            x, value, gradient, matrix = trial, height, slope, negative_hessian(gradients)
            stalled = ~whole
            continue
        stalled, kept = ~rose & (age == 0), whole
        if costly:
            shift, change, ratio = trial - x, gradient - slope, (height - value) / gain
            kept = whole & trusted & (ratio > _AS_PREDICTED[0]) & (ratio < _AS_PREDICTED[1])
            kept &= (age < 4 + x.shape[1]) & (_dot(shift, change) > 0)
            matrix[kept], age = _bfgs_update(*_rows(kept, matrix, shift, change)), (age + 1) * kept
        else:
            matrix[kept] = negative_hessian(gradients[:, kept])
        x, value, gradient = trial, height, slope
        if _any(stale := ~kept & ~stalled):
            matrix[stale] = negative_hessian(objective(forward_points(x[stale]), which[stale])[1])
    else:
        for at, own in enumerate(which.tolist()):
            converged = bool(stalled[at] and gain[at] < _ROUNDING)
            finished[own] = Optimum(x[at], value[at], converged, max_iter, matrix[at])
    return Optima(*map(np.array, zip(*(finished[own] for own in range(len(start))), strict=True)))


_any = np.count_nonzero  # which is several times as quick as the method ``any`` on a short array


def _all(mask: Array) -> bool:
    return np.count_nonzero(mask) == mask.size


def _rows(index: Array, *arrays: Array) -> tuple[Array, ...]:
    return tuple(array[index] for array in arrays)


def _dot(a: Array, b: Array) -> Array:
    return np.add.reduce(a * b, axis=-1)


def _rose(height: Array, slope: Array, value: Array) -> Array:
    return (height > value) & np.isfinite(height + np.add.reduce(slope, axis=1))


def _bfgs_update(matrix: Array, s: Array, y: Array) -> Array:
    """Nocedal and Wright (2006), eq. 6.19."""
    bs = _dot(matrix, s[:, None])
    return matrix + _outer(y) / _dot(s, y)[:, None, None] - _outer(bs) / _dot(s, bs)[:, None, None]


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None]


def _moved(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """``x + step``, exactly on any bound that it comes within rounding of."""
    moved = x + step
    return np.where(moved < lower + 1e-12, lower, np.minimum(moved, upper))


def _solved(matrices: Array, sides: Array) -> tuple[Array, Array]:
    """The solutions by Cholesky's method, and which matrices are positive definite, as it needs."""
    solutions, definite = np.empty(sides.shape), np.empty(len(sides), dtype=bool)
    for at in range(len(sides)):  # NumPy's stacked routine would fail them all for one
        _, solutions[at], failed = dposv(matrices[at], sides[at])
        definite[at] = not failed
    return solutions, definite


def _newton_step(matrix: Array, gradient: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Steps within [low, high], the gains they promise, and whether the quadratic models are to be trusted.

    The gain is NaN where the matrix is not finite.
    """
    sound = np.isfinite(np.add.reduce(matrix, axis=(1, 2)))
    held = np.where(gradient < 0, low, high) == 0
    if _any(held):
        matrix, gradient = _without(matrix, held), np.where(held, 0.0, gradient)
    step, trusted = _solved(matrix, gradient)
    if not _all(trusted & sound):
        matrix, bent = matrix.copy(), sound & ~trusted
        matrix[bent] = _made_definite(matrix[bent])
        step[bent], step[~sound] = np.linalg.solve(matrix[bent], gradient[bent, :, None])[..., 0], np.nan
    low, high = np.maximum(low, -_MAX_STEP), np.minimum(high, _MAX_STEP)
    if not _any(outside := (step < low) | (step > high)):
        return step, _dot(gradient, step) / 2, trusted
    gain, cut = _dot(gradient, step) / 2, np.flatnonzero(outside.any(axis=1))
    matrix, gradient, low, high = _rows(cut, matrix, gradient, low, high)
    step[cut] = bounded = _bounded_step(matrix, gradient, low, high, step[cut])
    gain[cut] = _dot(bounded, gradient - _dot(matrix, bounded[:, None]) / 2)
    trusted[cut] &= np.abs(bounded).max(axis=1) < _MAX_STEP
    return step, gain, trusted


def _bounded_step(matrix: Array, gradient: Array, low: Array, high: Array, target: Array) -> Array:
    """An active-set method: climb the quadratic model, holding each variable at the first bound that it meets."""
    step, held = np.zeros(target.shape), np.zeros(target.shape, dtype=bool)
    for _ in range(min(target.shape[1], 30)):
        bound = np.where(target > step, high, low)
        moving = ~held & (target != step)
        room = np.where(moving, (bound - step) / np.where(moving, target - step, 1.0), np.inf)
        share = room.min(axis=1, keepdims=True)
        if not _any(short := share < 1):
            return target
        meets = short & (room == share)
        step = np.where(meets, bound, np.where(short, step + np.minimum(share, 1) * (target - step), target))
        held |= meets
        left = np.where(held, 0.0, gradient - _dot(matrix, step[:, None]))
        target, going = step.copy(), short[:, 0]
        target[going] += _solved(_without(matrix, held)[going], left[going])[0]
    return step


def _without(matrix: Array, held: Array) -> Array:
    """The matrices with the rows and columns of ``held`` replaced by those of the identity."""
    return np.where(held[:, :, None] | held[:, None], _shifts(held.shape[1])[1:] > 0, matrix)


def _made_definite(matrix: Array) -> Array:
    """The matrices with their eigenvalues made positive, so that a Newton step climbs."""
    outer = _outer(np.sqrt(np.maximum(np.abs(matrix.diagonal(axis1=1, axis2=2)), 1e-2)))
    values, vectors = np.linalg.eigh(matrix / outer)
    return (vectors * np.maximum(np.abs(values), 1e-8)[:, None]) @ vectors.swapaxes(1, 2) * outer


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
