"""The time left to units of a process, given their readings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._numerics import Array
from ..contract import Forecast
from .level import short_of
from .process import Law, State
from .time_scales import TimeScale

_LEAST = 1e-100


def chance(law: Law, rise: Array, gap: Array) -> Array:
    """``law.passage``, also where the rise is 0 or the gap is already closed."""
    passed = law.passage(np.maximum(rise, _LEAST), np.clip(gap, _LEAST, 1e60))
    return np.where(gap > 0, np.where(rise > 0, passed, 0.0), 1.0)


@dataclass(frozen=True, eq=False)
class ProcessForecast(Forecast):
    """Each array has an entry for each unit."""

    curve: TimeScale
    law: Law
    state: State | None
    clock: Array
    """The accelerated time of the last reading."""
    position: Array
    """The expected level then."""
    factors: tuple[Array | float, Array | float, Array | float]
    """What the future stress multiplies: time, the rise, and the change."""

    def cdf(self, wait: Array, level: Array) -> Array:
        speed, gain, _ = self.factors
        rise = gain * (self.curve(self.clock + speed * wait) - self.curve(self.clock))
        return self._reached(rise, self._gap(level))

    def guess(self, p: float, level: Array) -> Array:
        return self._wait(self._rough_rise(p, self._gap(level))[0])

    def _gap(self, level: Array) -> Array:
        return (level - self.position) / self.factors[2]

    def _reached(self, rise: Array, gap: Array) -> Array:
        if self.state is None:
            return chance(self.law, rise, gap)
        _, z, weights = short_of(gap, self.state.deviation, 0.5)
        return weights @ chance(
            self.state.law(z), rise + 0 * z, np.maximum(gap - self.state.deviation * z, _LEAST)
        )

    def _rough_rise(self, p: float, gap: Array) -> tuple[Array, Array]:
        """The p-quantile of the rise that closes the gap, were it lognormal, and the spread of its logarithm."""
        blur = 0.0 if self.state is None else self.state.deviation
        gap = np.maximum(gap, blur + _LEAST)
        rise = gap / np.maximum(self.law.rate, 0.05)
        variance = np.log1p((self.law.variance(rise) + blur**2) / gap**2)
        return rise * np.exp(ndtri(p) * np.sqrt(variance)), np.sqrt(variance)

    def _wait(self, rise: Array) -> Array:
        speed, gain, _ = self.factors
        return np.maximum(self.curve.inverse(self.curve(self.clock) + rise / gain) - self.clock, 0.0) / speed
