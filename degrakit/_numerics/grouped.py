"""Separable nonlinear least squares: groups with local parameters bᵢ, which may share common ones θ.

The sum to minimise is Σ (‖yᵢ − f(θ, bᵢ)‖² + bᵢ′·P·bᵢ), where P is a penalty that may be next to 0. The normal
equations are block-diagonal in the bᵢ, so a step costs time in proportion to the number of groups. In a mixed
model this is penalised nonlinear least squares (Lindstrom & Bates 1990). All parameters should be of order 1.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

import numpy as np

from . import Array
from .least_squares import inverses, matvec

_LONGEST_STEP = 3.0  # in a parameter of order 1; a linear model of f is not trusted further
_SHORTEST_STEP = 1e-7  # of a Gauss–Newton step; a search that gets no lower with this is at its minimum
_EXACT = 1e-22  # a sum of squares that is rounding error
_FEW = 64  # groups below which it does not pay to set the finished ones aside
_GAIN_RATIO = 0.25  # the actual over the predicted reduction at which the damping is relaxed


class Problem(Protocol):
    def cross_products(self, common: Array, local: Array) -> Array:
        """For each group, C′C, where C has the columns [∂f/∂local, ∂f/∂common, y − f]."""

    def take(self, groups: Array) -> Self:
        """The problem for some of the groups. It is called only where there are over 64."""


class Solution(NamedTuple):
    common: Array
    local: Array
    """(n_groups, k)"""
    products: Array
    """The problem's cross-products there."""
    converged: bool
    n_iter: int


def penalised_squares(products: Array, local: Array, penalty: Array) -> Array:
    """Each group's term of the sum."""
    return products[:, -1, -1] + np.einsum("nk,nk->n", local @ penalty, local)


def minimize_separable(
    problem: Problem,
    common: Array,
    local: Array,
    penalty: Array,
    tol: float,
    max_iter: int,
    bounds: Array | None = None,
    score_offset: Array | float = 0.0,
) -> Solution:
    """Levenberg–Marquardt steps, until the next would lower the sum by less than the share ``tol``.

    ``bounds`` has shape (2, n_common): the least and greatest value of each common parameter. With a
    ``score_offset``, the common parameters solve Σ X′r = score_offset in place of Σ X′r = 0.
    """
    if not len(common):
        products = problem.cross_products(common, local)
        return _minimize_local(problem, common, local, products, penalty, tol, max_iter)
    low, high = (-np.inf, np.inf) if bounds is None else bounds
    k, identity, common = len(penalty), np.eye(len(common)), np.clip(common, low, high)
    products = problem.cross_products(common, local)
    cost, damping, length = penalised_squares(products, local, penalty).sum(), 0.0, 1.0
    tol = tol / max(len(local) / 20, 1.0)  # standard errors shrink as groups are added
    for count in range(max_iter + 1):
        # Eliminate the local parameters from the normal equations: the Schur complement.
        sides = products[:, :k, k:].copy()
        sides[:, :, -1] -= local @ penalty
        solved = inverses(products[:, :k, :k] + penalty) @ sides
        explained = sides.reshape(-1, len(common) + 1).T @ solved.reshape(-1, len(common) + 1)
        total = products[:, k:, k:].sum(axis=0)
        schur = total - explained
        if not np.isfinite(schur).all():
            return Solution(common, local, products, False, count)
        information = schur[:-1, :-1] + identity * (1e-14 * total.diagonal()[:-1] + 1e-30)
        score = schur[:-1, -1] - score_offset

        # The Gauss–Newton step in the common parameters, holding those at an active bound.
        step = np.linalg.solve(information, score)
        if (held := (common <= low) & (step < 0) | (common >= high) & (step > 0)).any():
            information, score = np.where(held | held[:, None], identity, information), score * ~held
            step = np.linalg.solve(information, score)
        decrement = explained[-1, -1] + abs(step @ score)
        if decrement <= tol * cost + _EXACT * len(local) or length < _SHORTEST_STEP:
            return Solution(common, local, products, True, count)
        if count == max_iter:
            break
        if damping:
            step = np.linalg.solve(information + damping * identity, score)

        # Shorten the whole step to what is allowed, so that it keeps its direction; then back-substitute.
        room = np.minimum(np.where(step < 0, common - low, high - common), _LONGEST_STEP + 0.2 * abs(common))
        step = step / max((np.abs(step) / np.where(room > 0, room, np.inf)).max() * (1 - 1e-12), 1.0)
        moved = np.minimum(np.maximum(common + step, low), high)
        step, local_step = moved - common, length * solved[:, :, -1]
        allowed = np.minimum(_longest_share(local_step, local), 1.0)
        trial = local + allowed[:, None] * local_step - solved[:, :, :-1] @ step
        trial_products = problem.cross_products(moved, trial)
        trial_cost = penalised_squares(trial_products, trial, penalty).sum()

        # The gain ratio sets the damping. Where it is poor, first refit the local parameters alone.
        predicted = explained[-1, -1] * length * (2 - length) + step @ (2 * score - information @ step)
        to_beat = cost - 2 * np.sum(score_offset * step)
        if k and not to_beat - trial_cost > _GAIN_RATIO * predicted:
            refitted = _minimize_local(problem, moved, trial, trial_products, penalty, tol, 3)
            trial, trial_products = refitted.local, refitted.products
            trial_cost = penalised_squares(trial_products, trial, penalty).sum()
        if to_beat - trial_cost > _GAIN_RATIO * predicted:
            damping, length = damping / 5, min(2 * length, 1.0)
        else:
            damping = max(3 * damping, np.sqrt(score @ score / max(step @ step, 1e-300)) / 2)
            length /= 1 if trial_cost < to_beat else 3
        if trial_cost < to_beat:
            common, local, products, cost = moved, trial, trial_products, trial_cost
    return Solution(common, local, products, False, max_iter)


def _minimize_local(
    problem: Problem, common: Array, local: Array, products: Array, penalty: Array, tol: float, max_iter: int
) -> Solution:
    """Gauss–Newton steps in the local parameters alone, with a line search for each group."""
    k, cost, length = len(penalty), penalised_squares(products, local, penalty), np.ones(len(local))
    for count in range(max_iter + 1):
        score = products[:, :k, -1] - local @ penalty
        step = matvec(inverses(products[:, :k, :k] + penalty), score)
        decrement = np.einsum("nk,nk->n", step, score)
        active = (decrement > tol * cost + _EXACT) & (length > _SHORTEST_STEP)
        n_active = np.count_nonzero(active)
        if not n_active or count == max_iter:
            break
        if len(local) > _FEW and 3 * n_active < len(local):
            left, steps_left = np.flatnonzero(active), max_iter - count
            rest = _minimize_local(
                problem.take(left), common, local[left], products[left], penalty, tol, steps_left
            )
            local, products = local.copy(), products.copy()
            local[left], products[left] = rest.local, rest.products
            return Solution(common, local, products, rest.converged, count + rest.n_iter)
        share = np.minimum(length, _longest_share(step, local))
        trial = np.where(active[:, None], local + share[:, None] * step, local)
        trial_products = problem.cross_products(common, trial)
        trial_cost = penalised_squares(trial_products, trial, penalty)

        # Quadratic interpolation gives the next step's length; a step that went uphill is taken back.
        best = decrement * share**2 / np.maximum(trial_cost - cost + 2 * decrement * share, 1e-300)
        length = np.where(best > 0.8, 1.0, np.fmax(best, 0.2 * share))
        if (uphill := ~(trial_cost <= cost)).any():
            length[uphill] = np.minimum(length, 0.5 * share)[uphill]
            trial[uphill], trial_cost[uphill] = local[uphill], cost[uphill]
            trial_products[uphill] = products[uphill]
        local, products, cost = trial, trial_products, trial_cost
    return Solution(common, local, products, not n_active, count)


def _longest_share(step: Array, local: Array) -> Array:
    """The share of each group's step that reaches the edge of its trust region."""
    excess = np.abs(step) / (_LONGEST_STEP + np.abs(local))
    return 1 / (np.sqrt(np.einsum("nk,nk->n", excess, excess)) + 1e-300)
