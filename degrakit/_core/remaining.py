"""The time left to units, and their paths to come, from their own readings."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._numerics import Array
from .._panel import Panel
from .fit import Forecast
from .life import Condition, MovingLevel
from .predictive import Distribution, Predictor

_BLOCK = 2**18  # readings, counted once for each time asked, in one block of work


@dataclass(frozen=True, eq=False)
class Wait(Distribution):
    """The time from ``now`` until each unit first reaches its level."""

    now: Array
    level: Array | MovingLevel
    forecast: Forecast

    def cdf(self, x: Array) -> Array:
        return self.forecast.cdf(x, self._level(self.now + x))

    def guess(self, p: float) -> Array:
        return np.broadcast_to(self.forecast.guess(p, self._level(self.now)), self.now.shape)

    def quantile(self, p: float) -> Array:
        wait = None if callable(self.level) else self.forecast.quantile(p, self.level)
        return super().quantile(p) if wait is None else wait

    def _level(self, t: Array) -> Array:
        return self.level(t) if callable(self.level) else self.level


@dataclass(frozen=True, eq=False)
class Level(Distribution):
    """Each unit's true level after its wait, as exp(asinh(level)), which is positive."""

    wait: Array
    latest: Array
    forecast: Forecast

    def cdf(self, x: Array) -> Array:
        return 1 - self.forecast.past(self.wait, np.sinh(np.log(np.clip(x, 1e-60, 1e60))))

    def guess(self, p: float) -> Array:
        return np.exp(np.arcsinh(self.latest))


def has_failed(panel: Panel, condition: Condition) -> Array:
    """Whether each unit has a reading at or past the level."""
    reached = (panel.value >= condition.levels(panel.time)) & (panel.censor >= 0)
    return panel.sum(reached.astype(int)) > 0


def remaining_lives(
    predictor: Predictor,
    panel: Panel,
    condition: Condition,
    stress: Array,
    probabilities: list[float],
    horizon: float | None,
) -> Array:
    """For each unit, the quantiles of its wait, and then its chance of failing within ``horizon``.

    For a unit that has failed, the waits are 0 and the chance is 1.
    """
    results = np.zeros((len(probabilities) + 1, panel.n_units))
    results[-1] = 1.0
    sound = np.flatnonzero(~has_failed(panel, condition))
    if not len(sound):
        return results
    panel = panel.take(sound)
    now = panel.time[panel.last]
    level = condition.level if callable(condition.level) else condition.levels(now)
    wait = predictor.predict(panel, stress[sound], partial(Wait, now, level))
    results[:-1, sound] = [wait.quantile(p) for p in probabilities]
    if horizon is not None:
        results[-1, sound] = np.clip(wait.cdf(np.full(len(sound), min(horizon, 1e40))), 0.0, 1.0)
    return results


def future_levels(
    predictor: Predictor, panel: Panel, stress: Array, units: Array, wait: Array, probabilities: list[float]
) -> Array:
    """(len(probabilities), len(units)) Quantiles of the true level of each of ``units`` after its ``wait``."""
    edges = np.flatnonzero(np.diff(np.cumsum(panel.counts[units]) // _BLOCK)) + 1
    levels = np.empty((len(probabilities), len(units)))
    for rows in np.split(np.arange(len(units)), edges):
        copies = panel.take(units[rows])
        question = partial(Level, wait[rows], copies.value[copies.last])
        level = predictor.predict(copies, stress[units[rows]], question)
        levels[:, rows] = np.sinh(np.log([level.quantile(p) for p in probabilities]))
    return levels
