"""Nonlinear least squares in groups, each with parameters of its own and perhaps some in common.

The sum to minimise is Σ (‖rᵢ‖² + ownᵢ′·ridge·ownᵢ). All parameters should be of order 1.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

import numpy as np

from . import Array
from .least_squares import inverses, times

_LONGEST_STEP = 3.0
_SHORTEST_STEP = 1e-7  # of a Gauss–Newton step; a search that gets no lower with this is at its minimum
_EXACT = 1e-22  # a sum of squares that is rounding error
_FEW = 64  # groups below which it does not pay to set the finished ones aside


class Problem(Protocol):
    def grams(self, common: Array, own: Array) -> Array:
        """For each group, the cross-products of [∂f/∂own, ∂f/∂common, y − f]."""

    def take(self, groups: Array) -> Self:
        """The problem for some of the groups."""


class Solution(NamedTuple):
    common: Array
    own: Array
    """(n_groups, k)"""
    grams: Array
    converged: bool
    n_iter: int


def minimise(
    problem: Problem,
    common: Array,
    own: Array,
    ridge: Array,
    tol: float,
    max_iter: int,
    bounds: Array | None = None,
    tilt: Array | None = None,
) -> Solution:
    """Gauss–Newton steps, until the next would lower the sum by less than the share ``tol``.

    ``bounds`` has shape (2, n_common): the least and greatest value of each common parameter. A ``tilt``
    adds 2·tilt·common to the sum.
    """
    if not len(common):
        return _apart(problem, common, own, problem.grams(common, own), ridge, tol, max_iter)
    bounds = np.array([[-np.inf], [np.inf]]) if bounds is None else bounds
    return _together(
        problem,
        np.clip(common, *bounds),
        own,
        ridge,
        tol,
        max_iter,
        bounds,
        0 * common if tilt is None else tilt,
    )


def costs(grams: Array, own: Array, ridge: Array) -> Array:
    """Each group's share of the sum."""
    return grams[:, -1, -1] + np.einsum("nk,nk->n", own @ ridge, own)


def _apart(
    problem: Problem, common: Array, own: Array, grams: Array, ridge: Array, tol: float, max_iter: int
) -> Solution:
    """Move each group's own parameters, with a step length for each."""
    k, cost, length = len(ridge), costs(grams, own, ridge), np.ones(len(own))
    for count in range(max_iter + 1):
        pull = grams[:, :k, -1] - own @ ridge
        step = times(inverses(grams[:, :k, :k] + ridge), pull)
        gain = np.einsum("nk,nk->n", step, pull)
        active = (gain > tol * cost + _EXACT) & (length > _SHORTEST_STEP)
        n_active = np.count_nonzero(active)
        if not n_active or count == max_iter:
            break
        if len(own) > _FEW and 3 * n_active < len(own):
            left = np.flatnonzero(active)
            rest = _apart(problem.take(left), common, own[left], grams[left], ridge, tol, max_iter - count)
            own, grams = own.copy(), grams.copy()
            own[left], grams[left] = rest.own, rest.grams
            return Solution(common, own, grams, rest.converged, count + rest.n_iter)
        share = np.minimum(length, _reach(step, own))
        trial = np.where(active[:, None], own + share[:, None] * step, own)
        trial_grams = problem.grams(common, trial)
        trial_cost = costs(trial_grams, trial, ridge)
        # The lowest point of the parabola through both costs, as a share of the whole step.
        best = gain * share**2 / np.maximum(trial_cost - cost + 2 * gain * share, 1e-300)
        length = np.where(best > 0.8, 1.0, np.fmax(best, 0.2 * share))
        worse = ~(trial_cost <= cost)
        if worse.any():
            length[worse] = np.minimum(length, 0.5 * share)[worse]
            trial[worse], trial_grams[worse], trial_cost[worse] = own[worse], grams[worse], cost[worse]
        own, grams, cost = trial, trial_grams, trial_cost
    return Solution(common, own, grams, not n_active, count)


def _together(
    problem: Problem,
    common: Array,
    own: Array,
    ridge: Array,
    tol: float,
    max_iter: int,
    bounds: Array,
    tilt: Array,
) -> Solution:
    """Move all parameters, eliminating the groups' own from each step, with Levenberg's damping on the rest."""
    k, identity, grams, (low, high) = len(ridge), np.eye(len(common)), problem.grams(common, own), bounds
    cost, damping, length = costs(grams, own, ridge).sum(), 0.0, 1.0
    tol = tol / max(len(own) / 20, 1.0)
    for count in range(max_iter + 1):
        sides = grams[:, :k, k:].copy()
        sides[:, :, -1] -= own @ ridge
        solved = inverses(grams[:, :k, :k] + ridge) @ sides
        explained = sides.reshape(-1, len(common) + 1).T @ solved.reshape(-1, len(common) + 1)
        total = grams[:, k:, k:].sum(axis=0)
        reduced = total - explained
        if not np.isfinite(reduced).all():
            return Solution(common, own, grams, False, count)
        information = reduced[:-1, :-1] + identity * (1e-14 * total.diagonal()[:-1] + 1e-30)
        score = reduced[:-1, -1] - tilt
        move = np.linalg.solve(information, score)
        if (held := (common <= low) & (move < 0) | (common >= high) & (move > 0)).any():
            information, score = np.where(held | held[:, None], identity, information), score * ~held
            move = np.linalg.solve(information, score)
        if explained[-1, -1] + abs(move @ score) <= tol * cost + _EXACT * len(own) or length < _SHORTEST_STEP:
            return Solution(common, own, grams, True, count)
        if count == max_iter:
            break
        if damping:
            move = np.linalg.solve(information + damping * identity, score)
        # Shorten the whole step to what is allowed, so that it stays in the valley.
        room = np.minimum(
            np.where(move < 0, common - low, high - common), _LONGEST_STEP + 0.2 * np.abs(common)
        )
        move = move / max((np.abs(move) / np.where(room > 0, room, np.inf)).max() * (1 - 1e-12), 1.0)
        moved = np.minimum(np.maximum(common + move, low), high)
        move = moved - common
        step = length * solved[:, :, -1]
        trial = own + np.minimum(_reach(step, own), 1.0)[:, None] * step - solved[:, :, :-1] @ move
        trial_grams = problem.grams(moved, trial)
        trial_cost = costs(trial_grams, trial, ridge).sum()
        foreseen = explained[-1, -1] * length * (2 - length) + move @ (2 * score - information @ move)
        allowed = cost - 2 * tilt @ move
        if k and not allowed - trial_cost > 0.25 * foreseen:  # the valley bends: go back down to its floor
            _, trial, trial_grams, *_ = _apart(problem, moved, trial, trial_grams, ridge, tol, 3)
            trial_cost = costs(trial_grams, trial, ridge).sum()
        if allowed - trial_cost > 0.25 * foreseen:
            damping, length = damping / 5, min(2 * length, 1.0)
        else:
            damping = max(3 * damping, np.sqrt(score @ score / max(move @ move, 1e-300)) / 2)
            length /= 1 if trial_cost < allowed else 3
        if trial_cost < allowed:
            common, own, grams, cost = moved, trial, trial_grams, trial_cost
    return Solution(common, own, grams, False, max_iter)


def _reach(step: Array, own: Array) -> Array:
    """The longest share of each group's step that is allowed."""
    excess = np.abs(step) / (_LONGEST_STEP + np.abs(own))
    return 1 / (np.sqrt(np.einsum("nk,nk->n", excess, excess)) + 1e-300)
