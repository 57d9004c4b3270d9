"""Limits that carry the doubt of priors.

The readings' part of a limit is found as without priors, with its allowance for few units or from replicates. A
prior's part is known exactly, skewness and all, and needs no such allowance. The distances from the medians are
then added in squares, by the method of variance estimates recovery (Zou and Donner 2008).
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..._core.fit import Fit
from ..._core.life import Condition
from ..._numerics import Array
from ..._numerics.delta import jacobian
from ..._panel import Panel
from ..band import GRID, NODES, Band
from ..large_sample import Lives, Tails, _student, large_sample_interval
from ..limits import Resampled
from ..quantities import Parameters, Percentiles, Quantity, Reliabilities
from ..resampling import Replicates
from .posterior import SCORES, Posterior

_STEP = 1e-3  # standard errors: long enough to stand clear of the error of a percentile's search


def _effects(function: Callable[[Fit], Array], fit: Fit, posterior: Posterior, step: float = _STEP) -> Array:
    """(m, k) How far one standard deviation of each prior moves each result."""
    shifts = posterior.shifts
    slopes = jacobian(lambda vector: function(fit.moved(vector)), fit.vector, shifts @ shifts.T, step)
    return np.where(np.isfinite(slopes), slopes, 0.0) @ shifts


def _widen(work: Array, limits: Array, effects: Array, posterior: Posterior, tail: float, side: int) -> Array:
    """Limits from the readings alone, moved out for the priors. One of an infinite result moves all the way."""
    squares, offset, z = np.zeros(len(work)), np.zeros(len(work)), -ndtri(tail)
    for effect, table in zip(side * effects.T, posterior.quantiles, strict=True):
        median = table[len(SCORES) // 2]
        reach = effect * (np.interp(np.sign(effect) * z, SCORES, table) - median)
        squares += reach * np.abs(reach)
        offset += effect * median
    own = np.where(np.isfinite(work), side * (limits - work), 0.0)
    total = own * np.abs(own) + squares
    moved = limits + side * (np.sign(total) * np.sqrt(np.abs(total)) - own + offset)
    return np.where(np.isfinite(limits), moved, limits)


@dataclass(frozen=True, eq=False)
class _Lives(Lives):
    sample_size: int

    @cached_property
    def _sample_size(self) -> int:
        return max(self.sample_size, 2)


def lives_of_readings(fit: Fit, posterior: Posterior, panel: Panel, condition: Condition) -> Lives:
    """The percentiles, with only the error that is due to the readings."""
    return _Lives(fit, posterior.sampling, panel, condition, posterior.sample_size)


@dataclass(frozen=True, eq=False)
class PosteriorLives:
    """The limits of a fit's percentiles, given its ``lives_of_readings``."""

    lives: Lives
    posterior: Posterior

    def band(self, tail: float, side: int) -> Band:
        """The large-sample limits."""
        return self.widen(self.lives.band("auto", tail, side), tail)

    @np.errstate(all="ignore")
    def widen(self, band: Band, tail: float) -> Band:
        logs = _widen(
            self.lives.measured[0], np.log(band.times), self._effects, self.posterior, tail, band.side
        )
        return Band.ordered(np.exp(logs), band.side)

    @cached_property
    def _effects(self) -> Array:
        """On the log lives at ``GRID``. For one that is never reached, it is the effect on the unit's clock."""
        fit, condition = self.lives.fit, self.lives.condition
        lives = np.exp(self.lives.measured[0][np.searchsorted(GRID, NODES)])
        reached = (lives > 0) & (lives < np.inf)
        nodes = Percentiles(ndtr(NODES), condition, 1.0, np.where(reached, lives, 1.0))

        def logs(model: Fit) -> Array:
            return np.where(reached, nodes.measure(model, None)[0], -condition.stress @ model.beta)

        effects = _effects(logs, fit, self.posterior)
        return np.reshape([np.interp(GRID, NODES, one) for one in effects.T], (-1, len(GRID))).T


def _widen_quantity(
    quantity: Quantity, fit: Fit, posterior: Posterior, limits: Array, tail: float, side: int
) -> Array:
    def work(model: Fit) -> Array:
        return quantity.measure(model, None)[0]

    # The root of a variance is infinitely steep at 0, so a whole step is taken where the tangent far exceeds it.
    tangent, chord = _effects(work, fit, posterior), _effects(work, fit, posterior, 1.0)
    steep = np.reshape(quantity.near_boundary, (-1, 1)) & (np.abs(tangent) > 2 * np.abs(chord))
    return _widen(work(fit), limits, np.where(steep, chord, tangent), posterior, tail, side)


@np.errstate(all="ignore")
def posterior_interval(
    quantity: Quantity, fit: Fit, posterior: Posterior, panel: Panel, tails: Tails, method: str
) -> pd.DataFrame:
    """``large_sample_interval`` under priors. Wald's takes the posterior as normal."""
    if method != "auto":
        return large_sample_interval(quantity, fit, posterior.covariance, panel, tails, method)
    table = large_sample_interval(quantity, fit, posterior.covariance, panel, Tails(0.0, 0.0), method)
    estimate, lives = table["estimate"].to_numpy(), None
    for end, tail, side in (("lower", tails.lower, -1), ("upper", tails.upper, 1)):
        if tail == 0:
            continue
        if isinstance(quantity, Percentiles | Reliabilities):
            lives = lives or PosteriorLives(
                lives_of_readings(fit, posterior, panel, quantity.condition), posterior
            )
            limit = lives.band(tail, side).read(quantity)
        else:
            work, error = quantity.measure(fit, posterior.sampling)
            own = work + side * _student(posterior.sample_size, tail) * error
            limit = quantity.report(_widen_quantity(quantity, fit, posterior, own, tail, side))
        if isinstance(quantity, Parameters):
            for name, marginal in posterior.marginals.items():
                limit[quantity.index.get_loc(name)] = np.interp(-side * ndtri(tail), SCORES, marginal)
        table[end] = limit if tail > 0.5 else side * np.maximum(side * limit, side * estimate)
    return table


class PosteriorResampled(Resampled):
    """Replicates that were refitted under the priors, and so show only the readings' part of the error."""

    def __init__(
        self,
        quantity: Quantity,
        fit: Fit,
        posterior: Posterior,
        panel: Panel,
        replicates: Replicates,
        methods: Collection[str],
    ) -> None:
        super().__init__(quantity, fit, posterior.sampling, panel, replicates, methods)
        self.posterior, self.panel = posterior, panel
        if isinstance(quantity, Percentiles | Reliabilities):
            self.lives = lives_of_readings(fit, posterior, panel, quantity.condition)

    @cached_property
    def _lives(self) -> PosteriorLives:
        return PosteriorLives(self.lives, self.posterior)

    def band(self, method: str, tail: float, side: int) -> Band:
        return self._lives.widen(super().band(method, tail, side), tail)

    def _pointwise(self, method: str, tail: float, side: int) -> Array:
        own = super()._pointwise(method, tail, side)
        if isinstance(self.quantity, Percentiles | Reliabilities):
            return own
        return _widen_quantity(self.quantity, self.fit, self.posterior, own, tail, side)

    def table(self, tails: Tails, method: str) -> pd.DataFrame:
        table, covariance = super().table(tails, method), self.posterior.shifts @ self.posterior.shifts.T
        priors = large_sample_interval(
            self.quantity, self.fit, covariance, self.panel, Tails(0.0, 0.0), "auto"
        )
        return table.assign(std_error=np.hypot(table["std_error"], priors["std_error"]))
