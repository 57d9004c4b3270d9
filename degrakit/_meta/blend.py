"""The fitted state of a blend, and limits that allow for not knowing which of its views is right."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._core.fit import Fit
from .._core.life import Condition
from .._core.predictive import PlugIn
from .._core.remaining import remaining_lives
from .._estimator.fitted import Fitted
from .._inference.band import GRID, Band
from .._inference.large_sample import Lives, Tails, interval_table
from .._inference.pooled import ALLOWANCE, pool_limits
from .._inference.quantities import Percentiles, Reliabilities
from .._numerics import Array
from .._selection.ranking import FRACTIONS
from .mixture import Member, Mixture
from .pace import PACE, LatestPace

_ONE_ERROR = float(ndtr(-1.0))  # the tail beyond one standard error
_MOST_FORECAST = 500  # units; with more, every percentile in use is seen among them


Limits = Callable[[float, int], Band]
"""From a tail and a side to a model's own limits."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Blend(Fitted):
    """The heaviest model's state, whose lives are those of the mixture."""

    models: Mapping[str, Fitted]
    weights: pd.Series

    @property
    def covariance(self) -> Array:  # type: ignore[override]
        return self.models[self.weights.index[0]].covariance

    @cached_property
    def members(self) -> dict[str, Member]:
        return {name: Member(state, self.encoding) for name, state in self.models.items()}

    @cached_property
    def _pace(self) -> LatestPace:
        return LatestPace(self.panel)

    def life(self, condition: Condition) -> Mixture:
        """A view that cannot take the condition's threshold abstains."""
        views: dict[str, Member | LatestPace] = {
            name: one for name, one in self.members.items() if one.answers(condition)
        }
        if len(self.weights) > len(self.models) and not callable(condition.level):
            views[PACE] = self._pace
        weights = self.weights[list(views)].to_numpy()
        return Mixture(views, weights / weights.sum())

    @np.errstate(all="ignore")
    def views(self, condition: Condition) -> pd.DataFrame:
        """The weight, B10 and median of each view, in the user's time."""
        mixture, scale = self.life(condition), self.encoding.scale.time
        lives = [condition.quantile(view, FRACTIONS) * scale for view in mixture.views.values()]
        return pd.DataFrame(lives, list(mixture.views), ["b10", "median"]).assign(weight=mixture.weights)

    def warn_if_extrapolated(self, condition: Condition, t: Array, duration: float = 1.0) -> None:
        """Where there are other views, the limits carry the doubt about how one of them goes on."""
        if len(self.weights) == 1:
            super().warn_if_extrapolated(condition, t, duration)

    @np.errstate(all="ignore")
    def interval(
        self,
        quantity: Percentiles | Reliabilities,
        tails: Tails,
        method: str,
        resampled: Mapping[str, tuple[Lives, Limits]] | None = None,
    ) -> pd.DataFrame:
        """The interval table. Models that are not among the ``resampled`` use their large-sample limits."""
        pool = _Pool(self, quantity.condition, resampled or {})
        fit = cast(Fit, pool.mixture)  # an estimate asks only for the cdf
        estimate = quantity.estimate(fit, quantity.measure(fit, None)[0])
        near, far = (pool.band(_ONE_ERROR, side).read(quantity) for side in (-1, 1))
        if isinstance(quantity, Percentiles):
            std_error = np.nan_to_num(estimate * np.log(far / near) / 2, nan=np.inf, posinf=np.inf)
            std_error[(quantity.p == 0) | (quantity.p == 1)] = 0.0
        else:
            std_error = (far - near) / 2
        ends = []
        for tail, side in ((tails.lower, -1), (tails.upper, 1)):
            if tail == 0:
                limit = quantity.report(np.full(len(estimate), side * np.inf))
            else:
                limit = (pool.wald if method == "wald" else pool.band)(tail, side).read(quantity)
            ends.append(limit if tail > 0.5 else side * np.maximum(side * limit, side * estimate))
        return interval_table(quantity.index, estimate, std_error, *ends)


class _Pool:
    """The lives of each view under one condition, and the limits that they give together."""

    def __init__(
        self, blend: Blend, condition: Condition, resampled: Mapping[str, tuple[Lives, Limits]]
    ) -> None:
        self.blend, self.condition, self.mixture = blend, condition, blend.life(condition)
        self.limits: list[Limits | None] = []
        lives = []
        for name, view in self.mixture.views.items():
            if isinstance(view, Member):
                own = view.state.lives(view.condition(condition))
                own, limits = resampled.get(name, (own, partial(own.band, "auto")))
                lives.append(own.measured[0])
                self.limits.append(limits)
            else:
                lives.append(np.log(condition.quantile(view, ndtr(GRID))))
                self.limits.append(None)
        self.log_tested = np.log(blend.fit.time_covered(blend.panel, condition.stress))
        self.lives = np.array(lives) - self.log_tested

    def band(self, tail: float, side: int) -> Band:
        own_tail = min(tail, _ONE_ERROR)  # a limit nearer than that says little about the error
        limits = [
            np.full(len(GRID), np.nan) if one is None else one(own_tail, side).times for one in self.limits
        ]
        pooled = pool_limits(
            self.lives, np.log(limits) - self.log_tested, self.mixture.weights, own_tail, tail, side
        )
        times = np.exp(pooled + self.log_tested)
        # With this chance no tested unit is among the earliest p to fail, so no test vouches for a later time
        # than its weakest unit's, whatever the law of lives (Wilks 1941).
        unseen = ndtr(-GRID) ** self.blend.panel.n_units >= tail
        return Band.ordered(
            np.where(unseen, np.minimum(times, self._weakest), times) if side < 0 else times, side
        )

    def wald(self, tail: float, side: int) -> Band:
        """The estimate ± z standard errors, where both are finite."""
        near, far = (self.band(_ONE_ERROR, one).times for one in (-1, 1))
        times = self.condition.quantile(self.mixture, ndtr(GRID)) * (
            1 - side * ndtri(tail) * np.log(far / near) / 2
        )
        return Band.ordered(np.where(np.isfinite(times), times, self.band(tail, side).times), side)

    @cached_property
    def _weakest(self) -> float:
        """The least life that is forecast for a tested unit, less the allowance for that being a forecast."""
        panel, beta, stress = self.blend.panel, self.blend.fit.beta, self.condition.stress
        if panel.destructive or panel.n_units > _MOST_FORECAST:
            return np.inf
        ahead = np.tile(stress, (panel.n_units, 1))
        wait = remaining_lives(PlugIn(self.mixture), panel, self.condition, ahead, [0.5], None)[0]
        lives = panel.clock(beta)[0][panel.last] / np.exp(stress @ beta) + wait
        least = np.min(lives, where=lives > 0, initial=np.inf)
        reach = np.clip(np.log(least) - self.log_tested, 0.0, 100.0)
        return float(least * np.exp(-ALLOWANCE * reach))
