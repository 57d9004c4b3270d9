"""The life distribution of a population: the share of its paths that are past a level at a time.

One direction is always integrated exactly, and a fixed rule covers the others, so that the result is
smooth and never falls with time. Where it can, that direction is the path's rate-like parameter, whose
critical value has a formula. Otherwise it is the direction in which the life changes fastest, and the
crossings along it are found by a search.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr

from ..._numerics import Array
from ..._numerics.least_squares import lower_root
from ..._numerics.quadrature import even_rule, normal_rule
from ..._numerics.roots import refine_roots
from ...paths import Paris
from .curve import RUNAWAY
from .laws import deviation
from .population import Population

SCAN = np.geomspace(1e-4, 1e8, 81)
_GRID = np.linspace(-8.0, 8.0, 17)
_CELLS = 2**19  # numbers in one block of work
_PIVOT_SHARE = (
    0.1,
    0.2,
)  # of the variance that a pivot must explain by itself, with one other effect or more


def life_cdf(population: Population, t: Array, level: Array) -> Array:
    """The chance that a path has reached ``level`` by the accelerated time ``t``."""
    if not len(t):
        return np.empty(0)
    if not population.form.random:
        return (population.curve.value(t, population.at(())) >= level) * 1.0
    lines = _fine_lines(population, float(level[len(level) // 2]))
    if len(t) < 32:
        return lines.share_past(t, level) @ lines.weights
    blocks = blocks_of(len(t), len(lines.weights) * (1 if lines.pivot is not None else len(_GRID)))
    return np.concatenate([lines.share_past(t[block], level[block]) @ lines.weights for block in blocks])


def life_slopes(population: Population, t: Array, level: Array) -> Array | None:
    """(len(t), size + 1) The derivatives of ``life_cdf`` in the population's vector and in log t.

    The share changes only where a line crosses the level, by the density there times the distance that
    the crossing moves. The result is None unless the effects are normal or lognormal and of full rank.
    """
    form, k = population.form, len(population.sd)
    if form.working is not form or not k or not (population.root.diagonal() > 1e-3 * population.sd).all():
        return None
    lines = _fine_lines(population, float(level[len(level) // 2]))
    row, line, places = lines.crossings(t, level)
    w = lines.feet[:, line] + places * lines.direction[:, None]
    params = population.at(w)
    _, slopes, pace = population.curve.slopes(t[row], params)
    by_location = np.array(
        [slope * (params[j] if j in form.logged else 1.0) for j, slope in enumerate(slopes)]
    )
    by_w = by_location.take(form.random, axis=0)
    # A change dΣ moves the deviations by ½·dΣ·Σ⁻¹·w.
    turns = by_w[:, None] * np.linalg.solve(population.covariance, w) / 2
    moves = np.vstack([by_location, form.flat_basis @ turns.reshape(k * k, len(row)), pace])
    flux = moves * (lines.weights[line] * np.exp(-(places**2) / 2) / np.abs(lines.direction @ by_w))
    total = np.zeros((len(t), len(moves)))
    np.add.at(total, row, np.where(np.isfinite(flux), flux, 0.0).T)
    return total / np.sqrt(2 * np.pi)


@lru_cache(maxsize=4)
def _fine_lines(population: Population, level: float) -> Lines:
    """The lines behind a cdf, kept for the next call since a quantile takes a dozen."""
    return Lines.towards(population, level)


def mean_curve(population: Population, t: Array) -> Array:
    """The mean of the paths; where some run away, so that there is none, the path of the median effects."""
    curve, k = population.curve, len(population.sd)
    if set(population.form.effects) <= set(curve.proportional):
        return curve.value(t, population.means())
    centre = population.at(np.zeros(k))
    mean = np.where(curve.runs_away(t, centre), np.inf, curve.value(t, centre))
    if not isinstance(curve.path, Paris):
        nodes, weights = normal_rule(k)
        params = population.at(population.root @ nodes)
        for block in blocks_of(len(t), len(weights)):
            values = curve.value(t[block, None], params)
            lost = (np.abs(values) > RUNAWAY / 2) @ weights
            mean[block] = np.where(lost < 1e-12, values @ weights, mean[block])
    return mean


def steepest(population: Population, level: float) -> Array:
    """The gradient, in the deviations, of the central path where it meets ``level``, or else far out."""
    centre = np.zeros(len(population.sd))
    params = population.at(centre)
    time = population.curve.time_to(np.array([level]), params)
    if time is None:
        below = np.sum(np.maximum.accumulate(population.curve.value(SCAN, params)) < level)
        time = SCAN[[max(int(below) - 1, 0)]]
    gradient = population.gradient(np.minimum(np.maximum(time, SCAN[0]), SCAN[-1]), centre)[1][:, 0]
    size = np.abs(gradient).max()
    return gradient / size if 0 < size < np.inf else np.ones(len(centre))


@dataclass(frozen=True)
class Lines:
    """Parallel lines through the deviations, w = feet + a·direction, with a standard normal along each."""

    population: Population
    feet: Array
    """(k, n_lines)"""
    direction: Array
    """(k,)"""
    weights: Array
    pivot: int | None = None
    """The one effect that changes along the lines, if the path can be solved for it."""

    @classmethod
    def towards(cls, population: Population, level: float, order: int | None = None) -> Lines:
        """Lines on which paths reach ``level`` ever sooner; ``order`` asks for so few in each dimension."""
        form, k = population.form, len(population.sd)
        if k == 1 and form.solvable:
            return cls(population, np.zeros((1, 1)), population.sd, np.ones(1), 0)
        gradient = steepest(population, level)
        for name, pivot in form.solvable.items() if k <= 3 else ():
            rows = [*range(pivot), *range(pivot + 1, k), pivot]
            root = np.empty((k, k))
            root[rows] = lower_root(population.covariance[rows][:, rows])
            pull = gradient @ root
            if pull[-1] ** 2 > (0.3 if order or name == "level" else _PIVOT_SHARE[k - 2]) * (pull @ pull):
                nodes, weights = normal_rule(k - 1, order) if order else even_rule(k - 1)
                return cls(population, root[:, :-1] @ nodes, root[:, -1], weights, pivot)
        pull = gradient @ population.root
        axis = pull / size if (size := np.linalg.norm(pull)) > 0 else np.eye(k)[0]
        mirror = axis.copy()
        mirror[0] += np.copysign(1.0, axis[0])
        frame = np.eye(k) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
        nodes, weights = normal_rule(k - 1, order or {2: 24, 3: 11}.get(k))
        return cls(population, population.root @ frame[:, 1:] @ nodes, population.root @ axis, weights)

    def params(self, a: Array) -> list[Array]:
        """The curve's parameters at the places ``a``, (..., n_lines, n_places)."""
        return self.population.at(
            [foot[:, None] + a * step for foot, step in zip(self.feet, self.direction, strict=True)]
        )

    def share_past(self, t: Array, level: Array) -> Array:
        """(len(t), n_lines) The share of each line whose paths have reached ``level`` by ``t``."""
        if self.pivot is not None:
            return ndtr(self._solved(self.pivot, t[:, None], level[:, None])[0])
        share, row, line, places, upward = self._searched(t, level)
        np.add.at(share, (row, line), np.where(upward, 1, -1) * ndtr(-places))
        return share

    def crossings(self, t: Array, level: Array) -> tuple[Array, Array, Array]:
        """Where on the lines a path is at ``level`` at ``t``: the row of ``t``, the line, and the place."""
        if self.pivot is None:
            _, row, line, places, _ = self._searched(t, level)
            return row, line, places
        margin, needed = self._solved(self.pivot, t[:, None], level[:, None])
        row, line = np.nonzero(np.abs(margin) < 38)
        return row, line, ((needed - self.feet[self.pivot]) / self.direction[self.pivot])[row, line]

    def _searched(self, t: Array, level: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Whether each line starts past the level; and each crossing's row, line, place and sense."""
        gaps = self._gap(t[:, None, None], level[:, None, None], self.params(_GRID))
        past = gaps >= 0
        row, line, cell = np.nonzero(past[..., 1:] != past[..., :-1])
        t, level, feet = t[row], level[row], self.feet[:, line]

        def gap(a: Array) -> Array:
            return self._gap(t, level, self.population.at(feet + a * self.direction[:, None]))

        ends = _GRID[cell], gaps[row, line, cell], _GRID[cell + 1], gaps[row, line, cell + 1]
        places = refine_roots(gap, *ends, np.ones(len(row), dtype=bool), 1e-13)
        return past[..., 0] * 1.0, row, line, places, past[row, line, cell + 1]

    @cached_property
    def _foot_params(self) -> list[Array]:
        return self.population.at(self.feet)

    def _solved(self, pivot: int, t: Array, level: Array) -> tuple[Array, Array]:
        """The probit of each line's share, and the pivot's deviation at which a path is at the level."""
        population, params = self.population, self._foot_params
        curve, place = population.curve, population.form.random[pivot]
        start = curve.level(params)
        if (name := curve.names[place]) == "level":
            bound = curve.level_parameter(level - np.maximum(curve.value(t, params) - start, 0.0))
            rising, short = curve.scale.sign > 0 or not curve.raw_level, True
        else:
            bound, rising = curve.solve(name, t, np.maximum(level - start, 1e-300), params)
            short = level > start
        needed = deviation(
            population.form.laws[place], population.location[place], population.sd[pivot], bound
        )
        margin = (self.feet[pivot] - needed) / max(self.direction[pivot], 1e-150)
        return np.where(
            short, margin if rising is True else np.where(rising, margin, -margin), np.inf
        ), needed

    def _gap(self, t: Array, level: Array, params: list[Array]) -> Array:
        curve = self.population.curve
        return np.arctan(np.maximum(curve.value(t, params), curve.level(params)) - level)


def blocks_of(rows: int, width: int) -> list[slice]:
    size = max(_CELLS // width, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]
