"""Units in service: their readings and their future stress, and what predicts them."""

from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._core.life import Condition
from .._core.predictive import Estimated, Predictor
from .._core.remaining import future_levels, has_failed, remaining_lives
from .._findings import warn
from .._numerics import Array
from .._panel.later import Joined
from .._panel.panel import SAME_TIME
from .._panel.plausibility import use_temperatures
from .._panel.renewal import current_parts
from ..exceptions import DataError
from .fitted import Fitted, unit_table
from .unwrap import Unwrapped


def predictor(state: Fitted, condition: Condition) -> Predictor:
    """One fit with the error of its parameters, or a blend, which knows those of its own models."""
    life = state.life(condition)
    return (
        Estimated(life, state.covariance, state.training.panel)
        if isinstance(life, Fit)
        else cast(Predictor, life)
    )


class Fleet(NamedTuple):
    """The parts now in place, and the stress of each from now on. Arguments and results are in the user's units."""

    state: Fitted
    joined: Joined
    stress: Array

    @classmethod
    def read(cls, inner: Unwrapped, X: Any, y: Any, at: Any) -> Self:
        return cls._at(inner, current_parts(inner.state.training, inner.readings(X, y)), at)

    @classmethod
    def tested(cls, inner: Unwrapped, at: Any) -> Self:
        """The units that the model was fitted to."""
        training = inner.state.training
        rows = np.arange(len(training.panel.unit))
        joined = Joined(training.panel, rows >= 0, rows, training.baselines)
        return cls._at(inner, current_parts(training, joined), at)

    @classmethod
    def _at(cls, inner: Unwrapped, joined: Joined, at: Any) -> Self:
        panel = joined.panel
        stress = panel.stress[panel.last] if at is None else np.tile(inner.stress(at), (panel.n_units, 1))
        return cls(inner.state, joined, stress)

    def failed(self, condition: Condition) -> pd.Series:
        return unit_table(self.joined.panel, {"failed": has_failed(self.joined.panel, condition)})["failed"]

    @np.errstate(all="ignore")
    def remaining_life(self, condition: Condition, tail: float, horizon: float | None) -> pd.DataFrame:
        (state, joined, stress), panel = self, self.joined.panel
        scale = state.encoding.scale.time
        span, fractions = None if horizon is None else horizon / scale, [0.5, tail, 1 - tail]
        *waits, chance = remaining_lives(
            predictor(state, condition), panel, condition, stress, fractions, span
        )
        sound = np.flatnonzero(waits[0] > 0)
        state.warn_if_extrapolated(condition, self._clock(sound, waits[0][sound]))
        warn(joined.findings)
        columns = {
            "time": (panel.time[panel.last] + joined.epochs) * scale,
            "level": state.encoding.readings(panel.value[panel.last], joined.baselines),
            **{name: wait * scale for name, wait in zip(("median", "lower", "upper"), waits, strict=True)},
        }
        return unit_table(panel, columns if horizon is None else columns | {"failure_probability": chance})

    @np.errstate(all="ignore")
    def forecast(self, times: Array, tail: float) -> pd.DataFrame:
        (state, joined, stress), panel = self, self.joined.panel
        encoding, order = state.encoding, unit_table(panel, {"place": np.arange(panel.n_units)})["place"]
        units, time = np.repeat(order.to_numpy(), len(times)), np.tile(times, panel.n_units)
        now = panel.time[panel.last] + joined.epochs
        wait = time / encoding.scale.time - now[units]
        if not (ahead := wait > -SAME_TIME).any():
            raise DataError(
                f"Every unit has been read past all of times: the earliest last reading is at "
                f"{now.min() * encoding.scale.time:g}. Count times as in X, and not from the last reading."
            )
        wait, levels = np.clip(wait[ahead], 0.0, 1e30), np.full((3, len(units)), np.nan)
        # Every model of a blend can take a level that was read.
        condition = Condition(highest := float(state.training.panel.value.max()), np.zeros(stress.shape[1]))
        levels[:, ahead] = future_levels(
            predictor(state, condition), panel, stress, units[ahead], wait, [0.5, tail, 1 - tail]
        )
        furthest = float(np.max(levels[0], where=np.isfinite(levels[0]), initial=highest))
        state.warn_if_extrapolated(Condition(furthest, condition.stress), self._clock(units[ahead], wait))
        warn([*joined.findings, *use_temperatures(encoding.covariates, state.training.panel, stress[0])])
        estimate, *ends = encoding.readings(levels, joined.baselines[units])
        columns = {"time": time, "estimate": estimate, "lower": np.minimum(*ends), "upper": np.maximum(*ends)}
        return pd.DataFrame({"unit": order.index.repeat(len(times)), **columns})

    def _clock(self, units: Array, wait: Array) -> Array:
        """The age of some units after their waits, at the reference stress."""
        panel, beta = self.joined.panel, self.state.fit.beta
        return panel.clock(beta)[0][panel.last[units]] + wait * np.exp(self.stress[units] @ beta)
