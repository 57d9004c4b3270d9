"""Separable nonlinear least squares: groups with local parameters bᵢ, which may share common ones θ.

The sum to minimise is Σ (‖yᵢ − f(θ, bᵢ)‖² + bᵢ′·P·bᵢ), where P is a penalty that may be next to 0. The normal
equations are block-diagonal in the bᵢ, so a step costs time in proportion to the number of groups. In a mixed
model this is penalised nonlinear least squares (Lindstrom & Bates 1990). All parameters should be of order 1.

Many samples are solved at once. Each is a run of groups, with its own θ and P.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

import numpy as np

from . import Array
from .least_squares import definite_inverses, diagonals, inner, matvec, solve

_LONGEST_STEP = 3.0  # in a parameter of order 1; a linear model of f is not trusted further
_SHORTEST_STEP = 1e-7  # of a Gauss–Newton step; a search that gets no lower with this is at its minimum
_EXACT = 1e-22  # a sum of squares that is rounding error
_FEW = 64  # groups below which it does not pay to set the finished ones aside
_LEFT = 0.75  # of the samples: when no more are unfinished, the others are set aside
_GAIN_RATIO = 0.25  # the actual over the predicted reduction at which the damping is relaxed


class Problem(Protocol):
    def cross_products(self, common: Array, local: Array) -> Array:
        """For each group, C′C, where C has the columns [∂f/∂local, ∂f/∂common, y − f].

        ``common`` has a row for each group, or one for all.
        """

    def take(self, groups: Array) -> Self:
        """The problem for some of the groups."""


class Solution(NamedTuple):
    common: Array
    """(n_samples, q)"""
    local: Array
    """(n_groups, k)"""
    products: Array
    """The problem's cross-products there."""
    converged: Array
    """(n_samples,)"""
    n_iter: Array


class Samples(NamedTuple):
    """What each sample has of its own, a row each."""

    sizes: Array
    """The number of its groups."""
    penalty: Array
    """(k, k)"""
    low: Array
    """(q,) The least value of each common parameter."""
    high: Array
    score_offset: Array
    """(q,) The common parameters solve Σ X′r = score_offset in place of Σ X′r = 0."""


def by_group(values: Array, sizes: Array) -> Array:
    """From a row for each sample to one for each of its groups. A single row is left to broadcast."""
    return values if len(values) == 1 else values.repeat(sizes, axis=0)


def of_groups(values: Array, groups: Array) -> Array:
    """Some of the rows that :func:`by_group` gave."""
    return values if len(values) == 1 else values[groups]


def penalised_squares(products: Array, local: Array, penalty: Array) -> Array:
    """Each group's term of the sum."""
    return products[:, -1, -1] + np.einsum("nk,nk->n", _pull(penalty, local), local)


def minimize_separable(
    problem: Problem, common: Array, local: Array, samples: Samples, tol: float, max_iter: int
) -> Solution:
    """Levenberg–Marquardt steps, until the next would lower a sample's sum by less than the share ``tol``."""
    sizes, common = samples.sizes, np.minimum(np.maximum(common, samples.low), samples.high)
    products = problem.cross_products(by_group(common, sizes), local)
    if common.shape[1]:
        undamped = np.zeros(len(sizes)), np.ones(len(sizes))
        return _minimize_both(problem, samples, common, local, products, *undamped, tol, max_iter)
    local, products, unfinished, steps = minimize_local(
        problem, common[:1], local, products, by_group(samples.penalty, sizes), np.array([tol]), max_iter
    )
    first = np.cumsum(sizes) - sizes
    converged = ~np.logical_or.reduceat(unfinished, first)
    return Solution(common, local, products, converged, np.maximum.reduceat(steps, first))


def _minimize_both(
    problem: Problem,
    samples: Samples,
    common: Array,
    local: Array,
    products: Array,
    damping: Array,
    length: Array,
    tol: float,
    max_iter: int,
) -> Solution:
    """``damping`` is that of the steps in the common parameters, and ``length`` scales those in the local ones."""
    sizes, _, low, high, offset = samples
    k, identity, first = local.shape[1], np.eye(common.shape[1]), np.cumsum(sizes) - sizes
    penalty, n_iter, exact = by_group(samples.penalty, sizes), np.zeros(len(sizes), int), _EXACT * sizes
    cost = np.add.reduceat(penalised_squares(products, local, penalty), first)
    tols = tol / np.maximum(sizes / 20, 1.0)  # standard errors shrink as groups are added
    for count in range(max_iter + 1):
        # Eliminate the local parameters from the normal equations: the Schur complement.
        sides = products[:, :k, k:].copy()
        sides[:, :, -1] -= _pull(penalty, local)
        solved = definite_inverses(products[:, :k, :k] + penalty) @ sides
        explained, total = inner(sides, solved, first), np.add.reduceat(products[:, k:, k:], first)
        schur, by_local = total - explained, explained[:, -1, -1]
        information = schur[:, :-1, :-1] + identity * (1e-14 * diagonals(total)[:, None, :-1] + 1e-30)
        score, finite = schur[:, :-1, -1] - offset, np.isfinite(schur).all(axis=(1, 2))

        # The Gauss–Newton step in the common parameters, holding those at an active bound.
        step = solve(information, score)
        if (held := np.where(step < 0, common <= low, (common >= high) & (step > 0))).any():
            information = np.where(held[:, None] | held[:, :, None], identity, information)
            step = solve(information, score := score * ~held)
        going = (
            (by_local + np.abs(_dot(step, score)) > tols * cost + exact) & (length >= _SHORTEST_STEP) & finite
        )
        if not (n_going := np.count_nonzero(going)) or count == max_iter:
            break
        if n_going <= _LEFT * len(going):
            groups, found = (
                going.repeat(sizes),
                Solution(common, local.copy(), products.copy(), finite, n_iter),
            )
            state = common[going], local[groups], products[groups], damping[going], length[going]
            left = problem.take(np.flatnonzero(groups)), Samples(*(one[going] for one in samples))
            rest = _minimize_both(*left, *state, tol, max_iter - count)
            found.local[groups], found.products[groups] = rest.local, rest.products
            common[going], finite[going], n_iter[going] = rest.common, rest.converged, count + rest.n_iter
            return found
        n_iter += going
        if damping.any():
            step = solve(information + damping[:, None, None] * identity, score)

        # Shorten the whole step to what is allowed, so that it keeps its direction; then back-substitute.
        room = np.minimum(np.where(step < 0, common - low, high - common), _LONGEST_STEP + 0.2 * abs(common))
        excess = (np.abs(step) / np.where(room > 0, room, np.inf)).max(axis=1, keepdims=True)
        moved = np.minimum(np.maximum(common + step / np.maximum(excess * (1 - 1e-12), 1.0), low), high)
        step, local_step = moved - common, by_group(length, sizes)[:, None] * solved[:, :, -1]
        allowed, at = np.minimum(_longest_share(local_step, local), 1.0), by_group(moved, sizes)
        trial = local + allowed[:, None] * local_step - matvec(solved[:, :, :-1], by_group(step, sizes))
        trial_products = problem.cross_products(at, trial)
        trial_cost = np.add.reduceat(penalised_squares(trial_products, trial, penalty), first)

        # The gain ratio sets the damping. Where it is poor, first refit the local parameters alone.
        predicted = by_local * length * (2 - length) + _dot(step, 2 * score - matvec(information, step))
        to_beat = cost - 2 * _dot(offset, step)
        poor = going & ~(to_beat - trial_cost > _GAIN_RATIO * predicted)
        if k and poor.any():
            tried = trial, trial_products, penalty, by_group(tols, sizes)
            trial, trial_products, *_ = minimize_local(problem, at, *tried, 3, 1.0 * poor.repeat(sizes))
            trial_cost = np.add.reduceat(penalised_squares(trial_products, trial, penalty), first)
            poor &= ~(to_beat - trial_cost > _GAIN_RATIO * predicted)
        better = going & (trial_cost < to_beat)
        if better.all() and not poor.any():
            damping, length = damping / 5, np.minimum(2 * length, 1.0)
        else:
            steeper = np.sqrt(_dot(score, score) / np.maximum(_dot(step, step), 1e-300)) / 2
            damping = np.where(poor, np.fmax(3 * damping, steeper), damping / 5)
            length = np.where(poor, length / (3 - 2 * better), np.minimum((1 + going) * length, 1.0))
            groups = ~better.repeat(sizes)
            moved[~better], trial_cost[~better] = common[~better], cost[~better]
            trial[groups], trial_products[groups] = local[groups], products[groups]
        common, local, products, cost = moved, trial, trial_products, trial_cost
    return Solution(common, local, products, finite & ~going, n_iter)


def minimize_local(
    problem: Problem,
    common: Array,
    local: Array,
    products: Array,
    penalty: Array,
    tol: Array,
    max_iter: int,
    length: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    """Gauss–Newton steps in the local parameters alone, with a line search for each group.

    ``common``, ``penalty`` and ``tol`` have a row for each group, or one for all. The results are each group's
    parameters and cross-products, whether it is unfinished, and its number of steps. A group whose first
    ``length`` is 0 stays where it is.
    """
    k, cost, steps = local.shape[1], penalised_squares(products, local, penalty), np.zeros(len(local), int)
    length = np.ones(len(local)) if length is None else length
    for count in range(max_iter + 1):
        score = products[:, :k, -1] - _pull(penalty, local)
        step = matvec(definite_inverses(products[:, :k, :k] + penalty), score)
        decrement = _dot(step, score)
        active = (decrement > tol * cost + _EXACT) & (length > _SHORTEST_STEP)
        n_active = np.count_nonzero(active)
        if not n_active or count == max_iter:
            break
        if len(local) > _FEW and 2 * n_active < len(local):
            left, local, products = np.flatnonzero(active), local.copy(), products.copy()
            state = local[left], products[left], of_groups(penalty, left), of_groups(tol, left)
            local[left], products[left], active[left], more = minimize_local(
                problem.take(left), of_groups(common, left), *state, max_iter - count, length[left]
            )
            steps[left] += more
            break
        steps += active
        share = np.minimum(length, _longest_share(step, local))
        trial = np.where(active[:, None], local + share[:, None] * step, local)
        trial_products = problem.cross_products(common, trial)
        trial_cost = penalised_squares(trial_products, trial, penalty)

        # Quadratic interpolation gives the next step's length; a step that went uphill is taken back.
        best = decrement * share**2 / np.maximum(trial_cost - cost + 2 * decrement * share, 1e-300)
        length = np.where(best > 0.8, 1.0, np.fmax(best, 0.2 * share)) * active
        if (uphill := ~(trial_cost <= cost)).any():
            length[uphill] = np.minimum(length, 0.5 * share)[uphill]
            trial[uphill], trial_cost[uphill] = local[uphill], cost[uphill]
            trial_products[uphill] = products[uphill]
        local, products, cost = trial, trial_products, trial_cost
    return local, products, active, steps


def _pull(penalty: Array, local: Array) -> Array:
    """P·b for each group."""
    return local @ penalty[0] if len(penalty) == 1 else matvec(penalty, local)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nk,nk->n", left, right)


def _longest_share(step: Array, local: Array) -> Array:
    """The share of each group's step that reaches the edge of its trust region."""
    excess = np.abs(step) / (_LONGEST_STEP + np.abs(local))
    return 1 / (np.sqrt(np.einsum("nk,nk->n", excess, excess)) + 1e-300)
