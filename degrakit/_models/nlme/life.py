"""What a population's paths go on to do: its life, its mean path, and the time left to known units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from ..._core.ensemble import Ensemble
from ..._core.fit import Forecast
from ..._numerics import Array
from ..._numerics.least_squares import matvec
from ..._numerics.quadrature import normal_rule, unit_rule
from ..._numerics.roots import refine_roots
from ...paths import Paris
from .likelihood.curve import RUNAWAY
from .likelihood.population import Population
from .lines import TIMES, Lines, Stack, blocks

_UNIT_REACH = 12.0  # standard deviations along one unit's line, which is far since its tail is conditioned on
_FAR_LEVEL = 3.0  # times the wear seen in the test
_OFF_SCALE = 1e3  # a path that has got this far gives no reading


class PathEnsemble(Ensemble):
    """The lives of mixed-effect fits, which are those of each one's ``true_paths``."""

    def __init__(self, fits: Sequence[Any], rough: bool = False) -> None:
        super().__init__(fits)
        self._rough, self._beta = rough, np.array([fit.beta for fit in fits])

    @cached_property
    def _stack(self) -> Stack:
        populations = [fit.true_paths for fit in self.fits]
        return (
            Stack(populations, self._rough) if len(populations) > 1 else _alone(populations[0], self._rough)
        )

    def rough(self) -> Ensemble:
        return PathEnsemble(self.fits, rough=True)

    def _of(self, fits: Sequence[Any]) -> Ensemble:
        return PathEnsemble(fits, self._rough)

    def cdf(self, which: Array, t: Array, level: Array, stress: Array) -> Array:
        return self._stack.cdf(which, t * np.exp(self._beta @ stress)[which], level)

    def tangent(self, covariances: Array, which: Array, t: Array, level: Array, stress: Array) -> Array:
        """Unlike differences, these are blind to the small step where a line's search finds two new crossings."""
        found, of_vector = np.full((2, len(t)), np.nan), self.fits[0].true_paths is self.fits[0].population
        if (exact := self._stack.has_slopes[which] & of_vector).any():
            own = which[exact]
            slopes = self._stack.slopes(own, t[exact] * np.exp(self._beta @ stress)[own], level[exact])
            by_vector = np.concatenate([slopes[:, :-1], slopes[:, -1:] * stress], axis=1)
            variance = np.einsum("mi,mij,mj->m", by_vector, covariances[own, :-1, :-1], by_vector)
            found[:, exact] = np.maximum(variance, 0.0), slopes[:, -1]
        return found

    def cdf_variance(self, covariances: Array, which: Array, t: Array, level: Array, stress: Array) -> Array:
        variance = self.tangent(covariances, which, t, level, stress)[0]
        if (rest := np.isnan(variance)).any():
            members, own = np.unique(which[rest], return_inverse=True)
            variance[rest] = self.take(members).delta_variance(
                covariances[members], own, t[rest], level[rest], stress
            )
        return variance


@lru_cache(maxsize=8)
def _alone(population: Population, rough: bool) -> Stack:
    """Kept, with its lines, for the next question."""
    return Stack([population], rough)


def mean_path(population: Population, clock: Array) -> Array:
    """The mean of the paths; where some run away, so that there is none, the path of the median effects."""
    curve, (t, rows) = population.curve, np.unique(clock, return_inverse=True)
    if set(population.form.effects) <= set(curve.linear_in):
        return curve.value(t, population.means())[rows]
    mean = curve.value_or_inf(t, population.medians())
    if not isinstance(curve.path, Paris):
        nodes, weights = normal_rule(len(population.sd))
        params = population.at(population.root @ nodes)
        for block in blocks(len(t), len(weights)):
            values = curve.value(t[block, None], params)
            mean[block] = np.where(
                (np.abs(values) > RUNAWAY / 2) @ weights < 1e-12, values @ weights, mean[block]
            )
    return mean[rows]


def moments_on_test(population: Population, t: Array, before: Array, exit_level: float | None) -> Array:
    """(2, n) The mean and variance at ``t`` of the paths that give a reading then.

    Those are the paths that had not reached ``exit_level`` at the reading ``before``, and have not run away.
    """
    stack = Stack([population])
    (lines,) = Lines.towards(stack, exit_level or 1.0, {2: 9, 3: 6}.get(len(population.sd), 3))
    (places, shares), moments = unit_rule(24), np.empty((2, len(t)))
    side = -1 if stack.steepest(exit_level or 1.0)[0] @ lines.direction[:, 0] < 0 else 1
    for block in blocks(len(t), len(lines.weights) * len(places)):
        own = np.zeros(len(t[block]), dtype=int)
        gone = lines.share_past(own, t[block], np.full(len(own), _OFF_SCALE))
        if exit_level is not None:
            gone = np.maximum(gone, lines.share_past(own, before[block], np.full(len(gone), exit_level)))
        left = np.maximum(1 - gone, 1e-12)[..., None]
        values = population.curve.value(
            t[block, None, None], lines.params(own[:1], side * ndtri(left * places))
        )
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
            time = TIMES.take(sum(curve.value(t + 0 * level, params) < level for t in TIMES), mode="clip")
        return np.clip(time, self._now + TIMES[0], 1e3 * (self._now + 1))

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
