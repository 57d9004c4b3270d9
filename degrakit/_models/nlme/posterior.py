"""What a unit's readings say of its effects: a normal approximation at the mode, in standard normals z."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..._core.fit import Forecast
from ..._numerics import Array
from ..._numerics.grouped import minimize_separable, penalised_squares
from ..._numerics.least_squares import cross_products, inverses, log_determinants, matvec
from ..._numerics.roots import refine_roots
from ..._panel import Panel
from .life import SCAN
from .population import Population
from .start import through_last_readings

_NONE = np.empty(0)
_REACH = 12.0  # standard deviations along a unit's line


@dataclass(frozen=True, eq=False)
class Posterior:
    """The effects of a panel's units, given their readings. Censoring is ignored."""

    population: Population
    beta: Array
    noise: float
    """The variance of a reading about its path."""
    panel: Panel

    @cached_property
    def clock(self) -> Array:
        return self.panel.clock(self.beta)[0]

    @cached_property
    def used(self) -> Array:
        """(n,) The rows that are readings, other than at a known start."""
        return np.isfinite(self.panel.value) & (self.population.curve.free_level | (self.panel.time > 0))

    def take(self, groups: Array) -> Posterior:
        return replace(self, panel=self.panel.take(groups))

    def columns(self, z: Array) -> list[Array]:
        """For each row, the derivatives of the path in z and the residual; 0 where not ``used``."""
        population, counts = self.population, self.panel.counts
        w = population.root @ z.T
        params = population.at(w)
        by_w = population.slopes(w, params)
        value, slopes, _ = population.curve.slopes(self.clock, [_spread(one, counts) for one in params])
        gradient = [
            slopes[j] * _spread(slope, counts) for j, slope in zip(population.form.random, by_w, strict=True)
        ]
        by_z = population.root.T @ np.array(gradient).reshape(len(w), len(value))
        return [*(by_z * self.used), np.where(self.used, self.panel.value - value, 0.0)]

    def cross_products(self, common: Array, own: Array) -> Array:
        return cross_products(self.columns(own), self.panel.first)

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        """Each unit's mode, searched from the centre or from a path through its last reading."""
        ridge = self.noise * np.eye(len(self.population.sd))
        read = np.isfinite(self.panel.value)
        readings = self if read.all() else replace(self, panel=self.panel.select(read))
        w = through_last_readings(self.population, readings.panel, readings.clock)
        near = np.clip(w @ np.linalg.pinv(self.population.root, 1e-6).T, -8, 8)
        first, second = (
            penalised_squares(readings.cross_products(_NONE, z), z, ridge) for z in (near, 0 * near)
        )
        found = minimize_separable(readings, _NONE, near * (first < second)[:, None], ridge, 1e-13, 200)
        return found.local, found.products

    @property
    def mode(self) -> Array:
        """(n_units, k)"""
        return self._solution[0]

    @cached_property
    def precision(self) -> Array:
        """(n_units, k, k) The Gauss–Newton curvature at the mode."""
        return self._solution[1][:, :-1, :-1] / self.noise + np.eye(self.mode.shape[1])

    def params(self) -> list[Array]:
        """The curve's parameters at each unit's mode."""
        return self.population.at(self.population.root @ self.mode.T)

    def path(self) -> Array:
        """Each unit's own path at each row."""
        params = [_spread(one, self.panel.counts) for one in self.params()]
        curve = self.population.curve
        return np.where(curve.runs_away(self.clock, params), np.inf, curve.value(self.clock, params))

    def log_evidence(self) -> Array:
        """The log-density of each unit's ``used`` readings, by Laplace's method."""
        squares = self._solution[1][:, -1, -1] / self.noise + (self.mode**2).sum(axis=1)
        counts = self.panel.sum(self.used.astype(int))
        return -0.5 * (counts * np.log(2 * np.pi * self.noise) + squares + log_determinants(self.precision))

    def innovations(self) -> Array:
        """Each reading against its forecast from those before it, with the path linearised at the mode."""
        panel, k = self.panel, self.mode.shape[1]
        *slopes, residual = self.columns(self.mode)
        slope = np.array(slopes).reshape(k, len(residual)).T
        target = residual + np.einsum("nk,nk->n", slope, self.mode[panel.unit])
        products = np.roll(slope[:, :, None] * np.column_stack([slope, target])[:, None, :], 1, axis=0)
        products[panel.first] = 0.0
        before = panel.accumulate(products)
        gain = matvec(inverses(before[:, :, :-1] + self.noise * np.eye(k)), slope)
        leverage = np.maximum(np.einsum("nk,nk->n", gain, slope), 0.0)
        return (target - np.einsum("nk,nk->n", gain, before[:, :, -1])) / np.sqrt(self.noise * (1 + leverage))


def _spread(values: Array, counts: Array) -> Array:
    """From one value a unit to one a row; a common value stays as it is."""
    return np.repeat(values, counts) if np.ndim(values) else values


class PathForecast(Forecast):
    """Remaining lives, given that no path has crossed yet.

    Each unit's effects are followed along the line on which its life changes fastest, with a standard
    normal ``a`` along it. A greater ``a`` fails sooner.
    """

    def __init__(
        self, population: Population, mode: Array, precision: Array, now: Array, speed: Array
    ) -> None:
        self._population, self._now, self._speed = population, now, speed
        self._centre = population.root @ mode.T
        self._covariance = population.root @ inverses(precision) @ population.root.T
        self._aimed: tuple[Array, Array, Array] | None = None

    def cdf(self, wait: Array, level: Array) -> Array:
        direction, sound = self._aim(level)
        later = log_ndtr(self._crossing(self._now + wait * self._speed, level, direction))
        return np.where(sound > log_ndtr(-_REACH), -np.expm1(np.minimum(later - sound, 0.0)), 1.0)

    def quantile(self, p: float, level: Array) -> Array | None:
        direction, sound = self._aim(level)
        params = self._population.at(self._centre + ndtri_exp(sound + np.log1p(-p)) * direction)
        time = self._population.curve.time_to(level, params)
        return None if time is None else np.maximum(time - self._now, 0.0) / self._speed

    def _aim(self, level: Array) -> tuple[Array, Array]:
        """(k, n_units) Each unit's line, and the log of the chance that it is short of ``level`` now."""
        if self._aimed is None or not np.array_equal(self._aimed[0], level):
            curve, params = self._population.curve, self._population.at(self._centre)
            time = curve.time_to(level, params)
            if time is None:
                time = SCAN[
                    np.minimum(sum(curve.value(t + 0 * level, params) < level for t in SCAN), len(SCAN) - 1)
                ]
            time = np.clip(time, self._now + SCAN[0], 1e3 * (self._now + 1))
            gradient = self._population.gradient(time, self._centre)[1].T
            gradient = gradient / (np.abs(gradient).max(axis=1, keepdims=True, initial=0.0) + 1e-300)
            pull = matvec(self._covariance, gradient)
            direction = pull.T / np.sqrt(np.maximum(np.einsum("nk,nk->n", pull, gradient), 1e-300))
            self._aimed = level, direction, log_ndtr(self._crossing(self._now, level, direction))
        return self._aimed[1:]

    def _crossing(self, t: Array, level: Array, direction: Array) -> Array:
        """The place on each line above which paths have reached ``level`` by ``t``."""

        def gap(a: Array | float, units: Array | slice) -> Array:
            params = self._population.at(self._centre[:, units] + a * direction[:, units])
            return np.arctan(self._population.curve.value(t[units], params) - level[units])

        # Walk out from the mode to the nearest crossing, since a line may turn back far from it.
        near_gap = gap(0.0, slice(None))
        side = np.where(near_gap < 0, 1.0, -1.0)
        found, units, near = side * np.where(side > 0, np.inf, _REACH), np.arange(len(t)), 0.0
        for far in (1.5, 3.0, 6.0, _REACH):
            far_gap = gap(far * side[units], units)
            met = (far_gap < 0) != (near_gap < 0)
            here = units[met]
            ends = near * side[here], near_gap[met], far * side[here], far_gap[met]
            found[here] = refine_roots(lambda a, here=here: gap(a, here), *ends, met[met], 1e-13)  # type: ignore[misc]
            units, near, near_gap = units[~met], far, far_gap[~met]
        return found
