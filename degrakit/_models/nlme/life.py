"""The life distribution of a population: the share of its paths that are past a level at a time.

This is line sampling with a fixed rule: one direction is integrated exactly, and quadrature covers the others,
so that the result is smooth and never falls with time. Where it can, that direction is one effect whose critical
value has a formula. Otherwise it is the direction in which the life changes fastest, and the crossings along it
are found by a search.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from ..._core.fit import Forecast
from ..._numerics import Array
from ..._numerics.least_squares import householder, lower_root, matvec
from ..._numerics.quadrature import even_rule, normal_rule, unit_rule
from ..._numerics.roots import refine_roots
from ...paths import Paris
from .likelihood.curve import RUNAWAY
from .likelihood.distributions import deviation
from .likelihood.population import Population

_TIMES = np.geomspace(1e-4, 1e8, 81)  # in lengths of the test: where a Custom path's crossing is sought
_PLACES = np.linspace(-8.0, 8.0, 17)  # on a line, in standard deviations: the brackets of its crossings
_UNIT_REACH = 12.0  # the same for one unit's line, which is followed further since its tail is conditioned on
_BLOCK = 2**19  # numbers in one block of work
_THIN = 0.05  # of a standard deviation: two nodes are then in error by about its fourth power
_FAR_LEVEL = 3.0  # times the wear seen in the test
_OFF_SCALE = 1e3  # a path that has got this far gives no reading

# The share of the path's variance that one effect must explain by itself for the lines to follow it. With less,
# the integrand over the others is too steep for the rule.
_SOLVED_SHARE = {2: 0.1, 3: 0.2}  # by the number of effects
_SOLVED_SHARE_ROUGH = 0.3  # for the level, and for a rule of few nodes


@dataclass(frozen=True)
class Lines:
    """Parallel lines through the deviations, w = origin + a·direction, with a standard normal a along each."""

    population: Population
    origins: Array
    """(k, n_lines)"""
    direction: Array
    """(k,)"""
    weights: Array
    solved: int | None = None
    """The row of the one effect that changes along the lines, if the path can be solved for it."""

    @classmethod
    def towards(cls, population: Population, level: float, order: int | None = None) -> Lines:
        """Lines on which paths reach ``level`` ever sooner; ``order`` asks for so few in each dimension."""
        form, k = population.form, len(population.sd)
        if k == 1 and form.solvable and not form.turns_back:
            return cls(population, np.zeros((1, 1)), population.sd, np.ones(1), 0)
        gradient = _steepest(population, level)
        for name, solved in form.solvable.items() if k in _SOLVED_SHARE and not form.turns_back else ():
            rows, root = [*range(solved), *range(solved + 1, k), solved], np.empty((k, k))
            root[rows] = lower_root(population.covariance[rows][:, rows])
            by_z, needed = (
                gradient @ root,
                _SOLVED_SHARE_ROUGH if order or name == "level" else _SOLVED_SHARE[k],
            )
            if by_z[-1] ** 2 > needed * (by_z @ by_z):
                nodes, weights = normal_rule(k - 1, order) if order else even_rule(k - 1)
                return cls(population, root[:, :-1] @ nodes, root[:, -1], weights, solved)
        root, by_z = population.root, gradient @ population.root
        # Where Σ is nearly singular, two nodes serve for each direction that barely moves a unit.
        thin = (np.abs(root) < _THIN * population.sd[:, None]).all(axis=0)
        thin &= np.abs(by_z) < _THIN * np.linalg.norm(by_z)
        wide, by_z, k = root[:, ~thin], by_z[~thin], k - int(thin.sum())
        axis = by_z / size if (size := np.linalg.norm(by_z)) > 0 else np.eye(k)[0]
        nodes, weights = normal_rule(k - 1, order or {2: 24, 3: 11}.get(k))
        sides, shares = normal_rule(int(thin.sum()), 2)
        origins = (wide @ householder(axis[None])[0, :, 1:] @ nodes)[..., None] + (root[:, thin] @ sides)[
            :, None
        ]
        return cls(population, origins.reshape(len(root), -1), wide @ axis, np.outer(weights, shares).ravel())

    def params(self, a: Array) -> list[Array]:
        """The curve's parameters at the places ``a``, (..., n_lines, n_places)."""
        pairs = zip(self.origins, self.direction, strict=True)
        return self.population.at([origin[:, None] + a * step for origin, step in pairs])

    def share_past(self, t: Array, level: Array) -> Array:
        """(len(t), n_lines) The share of each line whose paths have reached ``level`` by ``t``."""
        if self.solved is not None:
            return ndtr(self._by_formula(self.solved, t[:, None], level[:, None])[0])
        share, row, line, places, upward = self._by_search(t, level)
        np.add.at(share, (row, line), np.where(upward, 1, -1) * ndtr(-places))
        return share

    def crossings(self, t: Array, level: Array) -> tuple[Array, ...]:
        """Where on the lines a path is at ``level`` at ``t``: the row of ``t``, the line, and the place."""
        if self.solved is None:
            return self._by_search(t, level)[1:4]
        probit, places = self._by_formula(self.solved, t[:, None], level[:, None])
        row, line = np.nonzero(np.abs(probit) < 38)
        return row, line, places[row, line]

    def _by_search(self, t: Array, level: Array) -> tuple[Array, ...]:
        """Whether each line starts past the level; and each crossing's row, line, place and sense."""
        gaps = self._gap(t[:, None, None], level[:, None, None], self.params(_PLACES))
        past = gaps >= 0
        row, line, cell = np.nonzero(past[..., 1:] != past[..., :-1])
        t, level, origins = t[row], level[row], self.origins[:, line]

        def gap(a: Array) -> Array:
            return self._gap(t, level, self.population.at(origins + a * self.direction[:, None]))

        ends = _PLACES[cell], gaps[row, line, cell], _PLACES[cell + 1], gaps[row, line, cell + 1]
        places = refine_roots(gap, *ends, np.ones(len(row), dtype=bool), 1e-13)
        return past[..., 0] * 1.0, row, line, places, past[row, line, cell + 1]

    @cached_property
    def _origin_params(self) -> list[Array]:
        return self.population.at(self.origins)

    def _by_formula(self, row: int, t: Array, level: Array) -> tuple[Array, Array]:
        """The probit of each line's share, and the place at which its path is at the level."""
        population, curve, params = self.population, self.population.curve, self._origin_params
        start = curve.level(params)
        if (name := curve.names[population.form.random[row]]) == "level":
            critical = curve.level_parameter(level - (curve.highest(t, params) - start))
            rising, short = curve.scale.sign > 0 or not curve.absolute_level, True
        else:
            critical, rising = curve.solve(name, t, np.maximum(level - start, 1e-300), params)
            short = level > start
        w = deviation(*population.marginals[row], critical)
        places = (w - self.origins[row]) / max(self.direction[row], 1e-150)
        return np.where(short, np.where(rising, -places, places), np.inf), places

    def _gap(self, t: Array, level: Array, params: list[Array]) -> Array:
        return np.arctan(self.population.curve.highest(t, params) - level)


def life_cdf(population: Population, t: Array, level: Array) -> Array:
    """The chance that a path has reached ``level`` by the accelerated time ``t``."""
    if not len(t):
        return np.empty(0)
    lines = _fine_lines(population, float(level[len(level) // 2]))
    blocks = _blocks(len(t), len(lines.weights) * (len(_PLACES) if lines.solved is None else 1))
    return np.concatenate([lines.share_past(t[block], level[block]) @ lines.weights for block in blocks])


def life_slopes(population: Population, t: Array, level: Array) -> Array | None:
    """(len(t), size + 1) The derivatives of ``life_cdf`` in the population's vector and in log t.

    By Leibniz's rule, the share changes only where a line crosses the level, by the density there times the
    distance that the crossing moves. The result is None unless the effects are Gaussian and of full rank,
    and no path turns back.
    """
    form, k = population.form, len(population.sd)
    if form.turns_back or not (
        len(t) and form.gaussian is form and (population.root.diagonal() > 1e-3 * population.sd).all()
    ):
        return None
    lines = _fine_lines(population, float(level[len(level) // 2]))
    row, line, places = lines.crossings(t, level)
    w = lines.origins[:, line] + places * lines.direction[:, None]
    params = population.at(w)
    _, slopes, by_log_time = population.curve.slopes(t[row], params)
    by_location = np.array(
        [slope * (params[j] if j in form.logged else 1.0) for j, slope in enumerate(slopes)]
    )
    by_w = by_location.take(form.random, axis=0)
    # A change dΣ moves the deviations by ½·dΣ·Σ⁻¹·w.
    by_covariance = by_w[:, None] * np.linalg.solve(population.covariance, w) / 2
    moves = np.vstack([by_location, form.flat_basis @ by_covariance.reshape(k * k, len(row)), by_log_time])
    terms = moves * (lines.weights[line] * np.exp(-(places**2) / 2) / np.abs(lines.direction @ by_w))
    total = np.zeros((len(t), len(moves)))
    np.add.at(total, row, np.where(np.isfinite(terms), terms, 0.0).T)
    return total / np.sqrt(2 * np.pi)


def mean_path(population: Population, clock: Array) -> Array:
    """The mean of the paths; where some run away, so that there is none, the path of the median effects."""
    curve, (t, rows) = population.curve, np.unique(clock, return_inverse=True)
    if set(population.form.effects) <= set(curve.linear_in):
        return curve.value(t, population.means())[rows]
    mean = curve.value_or_inf(t, population.medians())
    if not isinstance(curve.path, Paris):
        nodes, weights = normal_rule(len(population.sd))
        params = population.at(population.root @ nodes)
        for block in _blocks(len(t), len(weights)):
            values = curve.value(t[block, None], params)
            mean[block] = np.where(
                (np.abs(values) > RUNAWAY / 2) @ weights < 1e-12, values @ weights, mean[block]
            )
    return mean[rows]


def moments_on_test(population: Population, t: Array, before: Array, exit_level: float | None) -> Array:
    """(2, n) The mean and variance at ``t`` of the paths that give a reading then.

    Those are the paths that had not reached ``exit_level`` at the reading ``before``, and have not run away.
    """
    lines = Lines.towards(population, exit_level or 1.0, {2: 9, 3: 6}.get(len(population.sd), 3))
    (places, shares), moments = unit_rule(24), np.empty((2, len(t)))
    side = -1 if _steepest(population, exit_level or 1.0) @ lines.direction < 0 else 1
    for block in _blocks(len(t), len(lines.weights) * len(places)):
        gone = lines.share_past(t[block], np.full(len(t[block]), _OFF_SCALE))
        if exit_level is not None:
            gone = np.maximum(gone, lines.share_past(before[block], np.full(len(gone), exit_level)))
        left = np.maximum(1 - gone, 1e-12)[..., None]
        values = population.curve.value(t[block, None, None], lines.params(side * ndtri(left * places)))
        values, weights = np.minimum(values, _OFF_SCALE), left * lines.weights[:, None] * shares
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        moments[0, block] = mean = np.sum(weights * values, axis=(1, 2))
        moments[1, block] = np.sum(weights * (values - mean[:, None, None]) ** 2, axis=(1, 2))
    return moments


class PathForecast(Forecast):
    """Remaining lives, given that no path has crossed yet, from the mean and covariance of each unit's z.

    Each unit's effects are followed along the line on which its life changes fastest, with a standard
    normal ``a`` along it. A greater ``a`` fails sooner.
    """

    def __init__(
        self, population: Population, mean: Array, covariance: Array, now: Array, speed: Array
    ) -> None:
        self._population, self._now, self._speed = population, now, speed
        self._centre = population.root @ mean.T
        self._covariance = population.root @ covariance @ population.root.T
        self._last_lines: tuple[Array, Array, Array] | None = None

    def cdf(self, wait: Array, level: Array) -> Array:
        direction, log_survival = self._lines(level)
        later = log_ndtr(self._crossing(self._now + wait * self._speed, level, direction))
        return np.where(
            log_survival > log_ndtr(-_UNIT_REACH), -np.expm1(np.minimum(later - log_survival, 0)), 1.0
        )

    def quantile(self, p: float, level: Array) -> Array | None:
        direction, log_survival = self._lines(level)
        params = self._population.at(self._centre + ndtri_exp(log_survival + np.log1p(-p)) * direction)
        time = self._population.curve.time_to(level, params)
        return None if time is None else np.maximum(time - self._now, 0.0) / self._speed

    def past(self, wait: Array, level: Array) -> Array:
        """The chance that the true path is past the level after the wait, wherever it is now."""
        curve, params = self._population.curve, self._population.at(self._centre)
        time = steepest = self._now + wait * self._speed
        # A path that has run away has no gradient, so it is taken where the path passes the level.
        if (gone := np.isinf(curve.value_or_inf(time, params))).any():
            steepest = np.where(gone, self._time_to(np.minimum(level, _FAR_LEVEL)), time)
        places = self._crossing(time, level, self._direction(steepest), curve.value_or_inf)
        return ndtr(-places)

    def log_survival(self, level: Array) -> Array:
        """The log of the chance that each unit is short of ``level`` so far."""
        return self._lines(level)[1]

    def _lines(self, level: Array) -> tuple[Array, Array]:
        """(k, n_units) Each unit's direction, and the log of the chance that it is short of ``level`` so far."""
        if self._last_lines is None or not np.array_equal(self._last_lines[0], level):
            direction = self._direction(self._time_to(level))
            self._last_lines = level, direction, log_ndtr(self._crossing(self._now, level, direction))
        return self._last_lines[1:]

    def _time_to(self, level: Array) -> Array:
        """About when each unit's likeliest path reaches its level, from now on."""
        curve, params = self._population.curve, self._population.at(self._centre)
        if (time := curve.time_to(level, params)) is None:
            time = _TIMES.take(sum(curve.value(t + 0 * level, params) < level for t in _TIMES), mode="clip")
        return np.clip(time, self._now + _TIMES[0], 1e3 * (self._now + 1))

    def _direction(self, time: Array) -> Array:
        """(k, n_units) The standard deviation of each unit's effects that most raises its path at its ``time``."""
        gradient = self._population.linearised(time, self._centre)[1].T
        gradient = gradient / (np.abs(gradient).max(axis=1, keepdims=True, initial=0.0) + 1e-300)
        direction = matvec(self._covariance, gradient)
        return direction.T / np.sqrt(np.maximum(np.einsum("nk,nk->n", direction, gradient), 1e-300))

    def _crossing(
        self, t: Array, level: Array, direction: Array, height: Callable[..., Array] | None = None
    ) -> Array:
        """The place on each line above which paths have reached ``level`` by ``t``, or have that ``height`` then."""
        height = height or self._population.curve.highest

        def gap(a: Array | float, units: Array | slice) -> Array:
            params = self._population.at(self._centre[:, units] + a * direction[:, units])
            return np.arctan(height(t[units], params) - level[units])

        # Walk out from the mean to the nearest crossing, since a line may turn back far from it.
        near_gap = gap(0.0, slice(None))
        side = np.where(near_gap < 0, 1.0, -1.0)
        found, units, near = np.where(side > 0, np.inf, -_UNIT_REACH), np.arange(len(t)), 0.0
        for far in (1.5, 3.0, 6.0, _UNIT_REACH):
            far_gap = gap(far * side[units], units)
            met = (far_gap < 0) != (near_gap < 0)
            here = units[met]
            ends = near * side[here], near_gap[met], far * side[here], far_gap[met]
            found[here] = refine_roots(partial(gap, units=here), *ends, met[met], 1e-13)
            units, near, near_gap = units[~met], far, far_gap[~met]
        return found


@lru_cache(maxsize=4)
def _fine_lines(population: Population, level: float) -> Lines:
    """The lines behind a cdf, kept for the next call since a quantile takes a dozen."""
    return Lines.towards(population, level)


def _steepest(population: Population, level: float) -> Array:
    """The gradient, in the deviations, of the median path where it meets ``level``, or else far out."""
    curve, params = population.curve, population.medians()
    if (time := curve.time_to(np.array([level]), params)) is None:
        time = _TIMES.take(
            [np.sum(np.maximum.accumulate(curve.value(_TIMES, params)) < level) - 1], mode="clip"
        )
    gradient = population.linearised(time.clip(_TIMES[0], _TIMES[-1]), np.zeros(len(population.sd)))[1][:, 0]
    return gradient / size if 0 < (size := np.abs(gradient).max()) < np.inf else np.ones(len(gradient))


def _blocks(rows: int, width: int) -> list[slice]:
    size = max(_BLOCK // width, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]
