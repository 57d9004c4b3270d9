"""Several views of the same readings as one distribution of life: their weighted mixture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.fit import Forecast
from .._core.life import Condition, MovingLevel
from .._core.predictive import Distribution, Estimated, Mixed, Question, mix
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
        own, valid = self._readable(panel)
        return _MemberForecast(self, valid, self.state.fit.forecast(own, self.stress(stress)))

    def predict(self, panel: Panel, stress: Array, question: Question) -> Distribution:
        (own, valid), state = self._readable(panel), self.state
        return Estimated(state.fit, state.covariance, state.panel).predict(
            own, self.stress(stress), lambda forecast: question(_MemberForecast(self, valid, forecast))
        )

    def _readable(self, panel: Panel) -> tuple[Panel, Array]:
        """The panel in this model's units, and the units whose readings all lie on its response scale."""
        panel = self.panel(panel)
        valid = np.isfinite(panel.value)
        return replace(panel, value=np.where(valid, panel.value, 0.0)), panel.sum((~valid).astype(int)) == 0

    def mean_path(self, panel: Panel) -> Array:
        return self.asked_in.encode(self.state.encoding.decode(self.state.fit.mean_path(self.panel(panel))))


@dataclass(frozen=True, eq=False)
class _MemberForecast(Forecast):
    """NaN for a unit whose readings or level lie outside the model's response scale."""

    member: Member
    valid: Array
    own: Forecast

    def cdf(self, wait: Array, level: Array) -> Array:
        valid = self.valid & np.isfinite(level := self.member.level(level))
        return np.where(valid, self.own.cdf(wait, np.where(valid, level, 1.0)), np.nan)

    def guess(self, p: float, level: Array) -> Array | float:
        return self.own.guess(p, self.member.level(level))

    def quantile(self, p: float, level: Array) -> Array | None:
        return self.own.quantile(p, np.nan_to_num(self.member.level(level), posinf=1.0, neginf=1.0))

    def past(self, wait: Array, level: Array) -> Array:
        level = np.clip(self.member.level(level), -1e60, 1e60)
        return np.where(self.valid, self.own.past(wait, level), np.nan)


@dataclass(frozen=True, eq=False)
class _MixedForecast(Forecast):
    forecasts: list[Forecast]
    weights: Array

    def cdf(self, wait: Array, level: Array) -> Array:
        return mix(self.weights, np.array([one.cdf(wait, level) for one in self.forecasts]))

    def past(self, wait: Array, level: Array) -> Array:
        return mix(self.weights, np.array([one.past(wait, level) for one in self.forecasts]))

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

    def predict(self, panel: Panel, stress: Array, question: Question) -> Distribution:
        return Mixed([view.predict(panel, stress, question) for view in self.views.values()], self.weights)
