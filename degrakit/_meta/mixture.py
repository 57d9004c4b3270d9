"""Several views of the same readings as one distribution of life: their weighted mixture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.fit import Forecast
from .._core.life import Condition, MovingLevel
from .._estimator.fitted import Fitted
from .._numerics import Array
from .._panel import Panel
from .._panel.encoding import Encoding
from .pace import LatestPace


@dataclass(frozen=True, eq=False)
class Member:
    """A fitted model, asked in the units of another's panel."""

    state: Fitted
    asked_in: Encoding

    def level(self, level: Any) -> Any:
        if self.state.encoding.scale == self.asked_in.scale:
            return level
        return self.state.encoding.encode(self.asked_in.decode(level))

    def stress(self, stress: Array) -> Array:
        return self.state.encoding.covariates.restate(stress, self.asked_in.covariates)

    def condition(self, condition: Condition) -> Condition:
        level, encoding = condition.level, self.state.encoding
        level = (
            MovingLevel(level.function, encoding) if callable(level) else float(self.level(np.array(level)))
        )
        return Condition(level, self.stress(condition.stress))

    def panel(self, panel: Panel) -> Panel:
        own = self.state.panel
        value, stress = self.level(panel.value), self.stress(panel.stress)
        return replace(panel, value=value, stress=stress, scale=own.scale, known_start=own.known_start)

    def answers(self, condition: Condition) -> bool:
        if callable(condition.level):
            return self.state.fit.refuses_moving_threshold() is None
        return bool(np.isfinite(self.level(np.array(condition.level))))

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return self.state.fit.cdf(t, np.clip(self.level(level), -1e100, 1e100), self.stress(stress))

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        return _MemberForecast(self, self.panel(panel), self.stress(stress))

    def mean_path(self, panel: Panel) -> Array:
        return self.asked_in.encode(self.state.encoding.decode(self.state.fit.mean_path(self.panel(panel))))


class _MemberForecast(Forecast):
    """NaN for a unit whose readings or level lie outside the model's response scale."""

    def __init__(self, member: Member, panel: Panel, stress: Array) -> None:
        valid = np.isfinite(panel.value)
        self.member, self.valid = member, panel.sum((~valid).astype(int)) == 0
        self.own = member.state.fit.forecast(replace(panel, value=np.where(valid, panel.value, 0.0)), stress)

    def cdf(self, wait: Array, level: Array) -> Array:
        valid = self.valid & np.isfinite(level := self.member.level(level))
        return np.where(valid, self.own.cdf(wait, np.where(valid, level, 1.0)), np.nan)

    def guess(self, p: float, level: Array) -> Array | float:
        return self.own.guess(p, self.member.level(level))


@dataclass(frozen=True, eq=False)
class _MixedForecast(Forecast):
    forecasts: list[Forecast]
    weights: Array

    def cdf(self, wait: Array, level: Array) -> Array:
        chances = np.array([one.cdf(wait, level) for one in self.forecasts])
        return self.weights @ np.nan_to_num(chances) / (self.weights @ ~np.isnan(chances))

    def guess(self, p: float, level: Array) -> Array | float:
        return self.forecasts[0].guess(p, level)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The views that can answer one question, the heaviest first. It answers as a ``Fit`` does."""

    views: Mapping[str, Member | LatestPace]
    weights: Array

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return self.weights @ np.array([view.cdf(t, level, stress) for view in self.views.values()])

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        return _MixedForecast([view.forecast(panel, stress) for view in self.views.values()], self.weights)
