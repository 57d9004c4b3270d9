"""The life distribution of a population: the share of its paths that are past a level at a time.

This is line sampling with a fixed rule: one direction is integrated exactly, and quadrature covers the others,
so that the result is smooth and never falls with time. Where it can, that direction is one effect whose critical
value has a formula. Otherwise it is the direction in which the life changes fastest, and the crossings along it
are found by a search.

Everything here takes a stack of populations, and puts element i of a question to the population ``which[i]``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._numerics import Array
from ..._numerics.least_squares import diagonals, householder, lower_root
from ..._numerics.quadrature import even_rule, normal_rule
from ..._numerics.roots import refine_roots
from .likelihood.distributions import deviation, effect, effect_slope
from .likelihood.population import Population

TIMES = np.geomspace(1e-4, 1e8, 81)  # in lengths of the test: where a Custom path's crossing is sought
_PLACES = np.linspace(-8.0, 8.0, 17)  # on a line, in standard deviations: the brackets of its crossings
_SECANT_STEPS = 5  # from such a bracket, these bring nearly every crossing to within rounding
_BLOCK = 2**15  # numbers in one block of work, which should stay in the cache
_ROUGH_ORDERS = {3: 5, 4: 5, 5: 4}  # by the number of effects
_THIN = 0.05  # of a standard deviation: two nodes are then in error by about its fourth power

# The share of the path's variance that one effect must explain by itself for the lines to follow it. With less,
# the integrand over the others is too steep for the rule.
_SOLVED_SHARE = {2: 0.1, 3: 0.2}  # by the number of effects
_SOLVED_SHARE_ROUGH = 0.3  # for the level, and for a rule of few nodes
_SMOOTH_SHARE, _SMOOTH_ORDER = 0.5, 12  # of two effects; so many lines are then in error by about 3^−12


class Stack:
    """Populations of one form, side by side. One with a skewed effect must be alone.

    A ``rough`` stack has fewer lines, where the usual number is large.
    """

    def __init__(self, populations: Sequence[Population], rough: bool = False) -> None:
        self.form, self.curve, self.rough = populations[0].form, populations[0].curve, rough
        self._order = _ROUGH_ORDERS.get(len(self.form.random)) if rough else None
        self.location = np.array([one.location for one in populations]).T
        self.covariance = np.array([one.covariance for one in populations])
        self.root = np.array([one.root for one in populations])
        self.sd = np.sqrt(np.maximum(diagonals(self.covariance), 0.0)).T
        self._lines: dict[float, list[Lines]] = {}

    def __len__(self) -> int:
        return len(self.covariance)

    def marginal(self, which: Array, row: int) -> tuple[str, Any, Any]:
        """The distribution, location and sd of a random effect."""
        j, pick = self.form.random[row], which if len(self) > 1 else 0
        return self.form.distributions[j], self.location[j, pick], self.sd[row, pick]

    def at(self, which: Array, w: Any) -> list[Any]:
        """The curve's parameters at the deviations ``w``, (k, ...), against which ``which`` broadcasts."""
        return self.of(which)(w)

    def of(self, which: Array) -> Callable[[Any], list[Any]]:
        """``at`` as a function of ``w``, to be called many times."""
        fixed = list(self._fixed[:, which if len(self) > 1 else 0])
        marginals = [self.marginal(which, row) for row in range(len(self.sd))]

        def at(w: Any) -> list[Any]:
            params = fixed.copy()
            for row, j in enumerate(self.form.random):
                params[j] = effect(*marginals[row], w[row])
            return params

        return at

    def highest(self, t: Array, params: list[Any]) -> Array:
        """``Curve.highest``, without the search for a peak where no path has one."""
        if self.form.turns_back:
            return self.curve.highest(t, params)
        return np.maximum(self.curve.value(t, params), self.curve.level(params))

    @cached_property
    def _fixed(self) -> Array:
        values = self.location.copy()
        values[self.form.logged] = np.exp(values[self.form.logged])
        return values

    def steepest(self, level: float) -> Array:
        """(n, k) The gradient, in the deviations, of the median path where it meets ``level``, or else far out."""
        which, w = np.arange(len(self)), np.zeros(self.sd.shape)
        params = self.at(which, w)
        if (time := self.curve.time_to(np.full(len(self), level), params)) is None:
            paths = self.curve.value(TIMES[:, None] + np.zeros(len(self)), params)
            time = TIMES.take(np.sum(np.maximum.accumulate(paths) < level, axis=0) - 1, mode="clip")
        slopes, gradient = self.curve.slopes(time.clip(TIMES[0], TIMES[-1]), params)[1], np.empty(w.shape)
        for row, j in enumerate(self.form.random):
            gradient[row] = slopes[j] * effect_slope(*self.marginal(which, row), w[row], params[j])
        size = np.abs(gradient).max(axis=0)
        return np.divide(gradient, size, out=np.ones(w.shape), where=(size > 0) & (size < np.inf)).T

    def cdf(self, which: Array, t: Array, level: Array) -> Array:
        """The chance that a path has reached ``level`` by the accelerated time ``t``."""
        chance = np.empty(len(t))
        for lines, rows, own in self._blocks(which, level):
            chance[rows] = lines.share_past(own, t[rows], level[rows]) @ lines.weights
        return chance

    @cached_property
    def has_slopes(self) -> Array:
        """(n,) Whether ``slopes`` serves: the effects are Gaussian and of full rank, and no path turns back."""
        full_rank = (np.diagonal(self.root, axis1=1, axis2=2) > 1e-3 * self.sd.T).all(axis=1)
        return np.asarray(full_rank & (self.form.gaussian is self.form and not self.form.turns_back))

    def slopes(self, which: Array, t: Array, level: Array) -> Array:
        """(len(t), size + 1) The derivatives of ``cdf`` in the population's vector and in log t.

        By Leibniz's rule, the share changes only where a line crosses the level, by the density there times the
        distance that the crossing moves.
        """
        form, k = self.form, len(self.sd)
        total = np.zeros((len(t), len(self.location) + len(form.basis) + 1))
        for lines, rows, own in self._blocks(which, level):
            row, line, places = lines.crossings(own, t[rows], level[rows])
            direction = lines.direction[:, own[row]]
            w = lines.origins[:, own[row], line] + places * direction
            params = self.at(which[rows][row], w)
            _, slopes, by_log_time = self.curve.slopes(t[rows][row], params)
            moves = np.array([*slopes, by_log_time])
            for j in form.logged:
                moves[j] *= params[j]
            along = np.abs(np.sum(direction * moves.take(form.random, axis=0), axis=0))
            moves *= lines.weights[line] * np.exp(-(places**2) / 2) / along
            # The crossings go back to their lines, so that the sums over them are products of matrices.
            slot = np.arange(len(row)) - np.searchsorted(row, row)
            terms, deviations = (
                np.zeros((len(rows), len(one), slot.max(initial=0) + 1)) for one in (moves, w)
            )
            terms[row, :, slot] = np.where(np.isfinite(moves), moves, 0.0).T
            deviations[row, :, slot] = np.where(np.isfinite(w), w, 0.0).T
            # A change dΣ moves the deviations by ½·dΣ·Σ⁻¹·w.
            products = deviations @ terms.take(form.random, axis=1).swapaxes(1, 2)
            by_covariance = (
                np.linalg.solve(self.covariance[which[rows]], products).reshape(len(rows), k * k) / 2
            )
            sums = terms.sum(axis=2)
            total[rows] = np.hstack([sums[:, :-1], by_covariance @ form.flat_basis.T, sums[:, -1:]])
        return total / np.sqrt(2 * np.pi)

    def _blocks(self, which: Array, level: Array) -> Iterator[tuple[Lines, Array, Array]]:
        """The questions in blocks that share a kind of lines: those lines, the rows, and each row's member."""
        if not len(which):
            return
        # The lines are kept for the next call, since a quantile takes a dozen.
        if (found := self._lines.get(middle := float(level[len(level) // 2]))) is None:
            found = list(Lines.towards(self, middle, self._order))
            self._lines = dict([*self._lines.items(), (middle, found)][-4:])
        for lines in found:
            rows = np.flatnonzero(lines.place[which] >= 0)
            for block in blocks(len(rows), len(lines.weights) * (4 if lines.solved is None else 1)):
                yield lines, rows[block], lines.place[which[rows[block]]]


@dataclass(frozen=True)
class Lines:
    """Parallel lines through the deviations, w = origin + a·direction, with a standard normal a along each."""

    stack: Stack
    members: Array
    """(n,) The populations that these lines are for. ``own`` counts among them."""
    origins: Array
    """(k, n, n_lines)"""
    direction: Array
    """(k, n)"""
    weights: Array
    solved: int | None = None
    """The row of the one effect that changes along the lines, if the path can be solved for it."""

    @classmethod
    def towards(cls, stack: Stack, level: float, order: int | None = None) -> Iterator[Lines]:
        """Lines of each kind on which paths reach ``level`` ever sooner; ``order`` asks for so few a dimension."""
        form, k, left = stack.form, len(stack.sd), np.arange(len(stack))
        if k == 1 and form.solvable and not form.turns_back:
            yield cls(stack, left, np.zeros((1, len(stack), 1)), stack.sd, np.ones(1), 0)
            return
        gradient = stack.steepest(level)[:, None]
        for name, solved in form.solvable.items() if k in _SOLVED_SHARE and not form.turns_back else ():
            rows, root = [*range(solved), *range(solved + 1, k), solved], np.empty((len(left), k, k))
            root[:, rows] = lower_root(stack.covariance[left][:, rows][:, :, rows])
            squares, served = (gradient[left] @ root)[:, 0] ** 2, np.zeros(len(left), dtype=bool)
            needed = _SOLVED_SHARE_ROUGH if order or name == "level" else _SOLVED_SHARE[k]
            rules = [(_SMOOTH_SHARE, normal_rule(1, _SMOOTH_ORDER))] if stack.rough and k == 2 else []
            for least, (nodes, weights) in [
                *rules,
                (needed, normal_rule(k - 1, order) if order else even_rule(k - 1)),
            ]:
                if (new := (squares[:, -1] > least * squares.sum(axis=1)) & ~served).any():
                    origins, served = (root[new, :, :-1] @ nodes).swapaxes(0, 1), served | new
                    yield cls(stack, left[new], origins, root[new, :, -1].T, weights, solved)
            if not len(left := left[~served]):
                return
        root, by_z = stack.root[left], (gradient[left] @ stack.root[left])[:, 0]
        # Where Σ is nearly singular, two nodes serve for each direction that barely moves a unit.
        thin = (np.abs(root) < _THIN * stack.sd.T[left, :, None]).all(axis=1)
        thin &= np.abs(by_z) < _THIN * np.linalg.norm(by_z, axis=1, keepdims=True)
        for pattern in np.unique(thin, axis=0):
            alike = (thin == pattern).all(axis=1)
            yield cls._steepest(stack, left[alike], by_z[alike][:, ~pattern], pattern, order)

    @classmethod
    def _steepest(cls, stack: Stack, members: Array, by_z: Array, thin: Array, order: int | None) -> Lines:
        root, k, size = stack.root[members], by_z.shape[1], np.linalg.norm(by_z, axis=1, keepdims=True)
        axis = np.divide(by_z, size, out=np.eye(1, k).repeat(len(members), axis=0), where=size > 0)
        nodes, weights = normal_rule(k - 1, order or {2: 24, 3: 11}.get(k))
        sides, shares = normal_rule(int(thin.sum()), 2)
        wide = root[..., ~thin]
        origins = (wide @ householder(axis)[..., 1:] @ nodes)[..., None] + (root[..., thin] @ sides)[
            :, :, None
        ]
        origins = origins.reshape(*root.shape[:2], -1).swapaxes(0, 1)
        return cls(
            stack, members, origins, (wide @ axis[..., None])[..., 0].T, np.outer(weights, shares).ravel()
        )

    @cached_property
    def place(self) -> Array:
        """For each population of the stack, its place among the members, or −1."""
        place = np.full(len(self.stack), -1)
        place[self.members] = np.arange(len(self.members))
        return place

    def params(self, own: Array, a: Array) -> list[Array]:
        """The curve's parameters at the places ``a``, which broadcast to (len(own), n_lines, n_places)."""
        pairs = zip(self.origins[:, own, :, None], self.direction[:, own, None, None], strict=True)
        return self.stack.at(self.members[own, None, None], [origin + a * step for origin, step in pairs])

    def share_past(self, own: Array, t: Array, level: Array) -> Array:
        """(len(t), n_lines) The share of each line whose paths have reached ``level`` by ``t``."""
        if self.solved is not None:
            return ndtr(self._by_formula(self.solved, own, t[:, None], level[:, None])[0])
        share, row, line, places, upward = self._by_search(own, t, level)
        np.add.at(share, (row, line), np.where(upward, 1, -1) * ndtr(-places))
        return share

    def crossings(self, own: Array, t: Array, level: Array) -> tuple[Array, ...]:
        """Where on the lines a path is at ``level`` at ``t``: the row of ``t``, the line, and the place."""
        if self.solved is None:
            return self._by_search(own, t, level)[1:4]
        probit, places = self._by_formula(self.solved, own, t[:, None], level[:, None])
        row, line = np.nonzero(np.abs(probit) < 38)
        return row, line, places[row, line]

    def _by_search(self, own: Array, t: Array, level: Array) -> tuple[Array, ...]:
        """Whether each line starts past the level; and each crossing's row, line, place and sense."""
        alike, stack = own[:1] if own[0] == own[-1] else own, self.stack
        on_grid = [one[alike] if len(one) > 1 else one for one in self._grid_params]
        heights = stack.highest(t[:, None, None], on_grid)
        past = heights >= level[:, None, None]
        row, line, cell = np.nonzero(past[..., 1:] != past[..., :-1])

        def gap_along(some: Array | slice) -> Callable[[Array], Array]:
            rows = row[some]
            time, goal, at = t[rows], level[rows], stack.of(self.members[own[rows]])
            origins, direction = self.origins[:, own[rows], line[some]], self.direction[:, own[rows]]
            return lambda a: np.arctan(stack.highest(time, at(origins + a * direction)) - goal)

        before, after = (np.arctan(heights[row, line, end] - level[row]) for end in (cell, cell + 1))
        places = _roots(gap_along, _PLACES[cell], before, _PLACES[cell + 1], after)
        return past[..., 0] * 1.0, row, line, places, after >= 0

    @cached_property
    def _grid_params(self) -> list[Array]:
        params = self.params(np.arange(len(self.members)), _PLACES)
        return [one if np.ndim(one) else np.full((1, 1, 1), one) for one in params]

    @cached_property
    def _origin_params(self) -> list[Array]:
        params = self.stack.at(self.members[:, None], self.origins)
        return [one if np.ndim(one) else np.full((1, 1), one) for one in params]

    def _by_formula(self, row: int, own: Array, t: Array, level: Array) -> tuple[Array, Array]:
        """The probit of each line's share, and the place at which its path is at the level."""
        own = own[:1] if own[0] == own[-1] else own
        stack, curve, params = self.stack, self.stack.curve, [one[own] for one in self._origin_params]
        start = curve.level(params)
        if (name := curve.names[stack.form.random[row]]) == "level":
            critical = curve.level_parameter(level - (curve.highest(t, params) - start))
            rising, short = curve.scale.sign > 0 or not curve.absolute_level, True
        else:
            critical, rising = curve.solve(name, t, np.maximum(level - start, 1e-300), params)
            short = level > start
        w = deviation(*stack.marginal(self.members[own, None], row), critical)
        places = (w - self.origins[row, own]) / np.maximum(self.direction[row, own, None], 1e-150)
        return np.where(short, np.where(rising, -places, places), np.inf), places


def _roots(
    gap_along: Callable[[Any], Callable[[Array], Array]], a: Array, fa: Array, b: Array, fb: Array
) -> Array:
    """The root in each bracket: by the secant method, and for the few that it does not settle, by a safer one."""
    gap, last, f_last, x, fx = gap_along(slice(None)), a, fa, b, fb
    for count in range(_SECANT_STEPS + 1):
        step = fx * (last - x) / np.where(fx == f_last, np.inf, fx - f_last)
        if count < _SECANT_STEPS:
            last, f_last, x = x, fx, np.minimum(np.maximum(x + step, a), b)
            fx = gap(x)
    # The secant's error is about the product of its last two.
    settled, x = (np.abs(step * (x + step - last)) < 1e-13) & (np.abs(fx) < 1e-8), x + step
    if len(left := np.flatnonzero(~settled)):
        x[left] = refine_roots(gap_along(left), a[left], fa[left], b[left], fb[left], ~settled[left], 1e-13)
    return x


def blocks(rows: int, width: int) -> list[slice]:
    """Slices of so many rows, each with a bounded number of cells."""
    size = max(_BLOCK // width, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]
