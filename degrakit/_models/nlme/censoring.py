"""Readings that may be only bounds, and what they say of a unit's effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import erfcx, log_ndtr

from ..._numerics import Array
from ..._numerics.least_squares import cross_products, matvec
from ..._panel import Panel
from .posterior import Posterior

_DEEPEST = -300.0  # standard deviations on the wrong side of a bound, past which its curvature is constant
_SAFEST = 25.0  # and on the right side, past which it says nothing


def probit_slopes(margin: Array) -> tuple[Array, Array, Array]:
    """The first derivative of log Φ, and the second and third with their signs reversed."""
    margin, deep = np.minimum(margin, _SAFEST), margin < _DEEPEST
    first = np.sqrt(2 / np.pi) / erfcx(-margin / np.sqrt(2))
    second = np.where(deep, 1.0, first * (first + margin))
    return first, second, np.where(deep, 0.0, first - second * (2 * first + margin))


@dataclass(frozen=True, eq=False)
class CensoredPosterior(Posterior):
    """A censored reading counts as the exact one, of less weight, whose log-density has the same slopes."""

    @cached_property
    def bounds(self) -> Array:
        """The rows that are censored."""
        return np.flatnonzero(self.used & (self.panel.censor != 0))

    def take(self, groups: Array) -> CensoredPosterior:
        return replace(self, panel=self.panel.take(groups))

    def cross_products(self, common: Array, own: Array) -> Array:
        columns = self.columns(own)
        if not len(self.bounds):
            return cross_products(columns, self.panel.first)
        squares = columns[-1] ** 2
        squares[self.bounds] = -2 * self.noise * log_ndtr(self._margin(columns[-1]))
        products = cross_products(self._equivalent(columns), self.panel.first)
        products[:, -1, -1] = self.panel.sum(squares)
        return products

    def innovations(self) -> Array:
        """Each reading, or bound, against its forecast from those before it.

        The path is linearised at the mode, and after a bound the effects are taken as normal again.
        """
        if not len(self.bounds):
            return super().innovations()
        panel, (n, k) = self.panel, self.mode.shape
        *slopes, residual = self.columns(self.mode)
        design, scaled = np.array(slopes).T, np.empty(len(residual))
        mean, spread = -self.mode, np.tile(np.eye(k), (n, 1, 1))
        for place in range(panel.counts.max()):
            units = np.flatnonzero(panel.counts > place)
            rows = panel.first[units] + place
            slope, side = design[rows], panel.censor[rows]
            gain = matvec(spread[units], slope)
            sd = np.sqrt(self.noise + np.maximum((gain * slope).sum(axis=1), 0.0))
            scaled[rows] = (residual[rows] - (mean[units] * slope).sum(axis=1)) / sd
            pull, weight, _ = probit_slopes(-side * scaled[rows])
            gain /= sd[:, None]
            mean[units] += gain * np.where(side, side * pull, scaled[rows])[:, None]
            spread[units] -= gain[:, :, None] * (gain * np.where(side, weight, 1.0)[:, None])[:, None, :]
        return scaled

    def _margin(self, residual: Array) -> Array:
        """How far the path lies on the allowed side of each bound, in standard deviations of the noise."""
        return -self.panel.censor[self.bounds] * residual[self.bounds] / np.sqrt(self.noise)

    def _equivalent(self, columns: list[Array]) -> list[Array]:
        pull, weight, _ = probit_slopes(self._margin(columns[-1]))
        scaled = np.array(columns)
        scaled[:-1, self.bounds] *= np.sqrt(weight)
        scaled[-1, self.bounds] = self.panel.censor[self.bounds] * pull * np.sqrt(self.noise / weight)
        return list(scaled)


def censor_like(panel: Panel, value: Array) -> Panel:
    """The panel with other readings, censored as its own were.

    A limit that all of a side's censored readings share, and that no exact one passes, is the gauge's and
    holds for every row. Any other holds for its own row.
    """
    censor = np.zeros_like(panel.censor)
    for side in (1, -1):
        marked = panel.censor == side
        limit = np.where(marked, side * panel.value, np.inf)
        if (
            marked.any()
            and np.nanmax(side * panel.value[panel.time > 0], initial=-np.inf) <= limit.min() + 1e-12
        ):
            limit = np.where(marked | (panel.time > 0) | (not panel.known_start), limit.min(), np.inf)
        past = side * value > limit
        value, censor[past] = np.where(past, side * limit, value), side
    return replace(panel.with_values(value), censor=censor)
