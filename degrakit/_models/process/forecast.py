"""The time left to units of a process, given their readings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._core.fit import Forecast
from ..._numerics import Array
from ..._numerics.roots import invert_cdf, probit
from .level import short_of
from .process import Law, State
from .time_scales import TimeScale

_LEAST = 1e-100
_BLOCK = 4096


def _blocks(indexes: Array) -> list[Array]:
    return [indexes[at : at + _BLOCK] for at in range(0, len(indexes), _BLOCK)]


def _of_units(law: Any, units: Array) -> Any:
    """The part of a law, or of one of its fields, that is about some of its units."""
    if isinstance(law, tuple):
        return type(law)(*(_of_units(field, units) for field in law))
    return law[units] if isinstance(law, np.ndarray) else law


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
        return self._reached(rise, self._gap(level), np.arange(len(wait)))

    def quantile(self, p: float, level: Array) -> Array:
        """A secant search for the rise, from a close guess, in which each pass takes only the units still off."""
        gap, target = self._gap(level), ndtri(p)
        guess, slope = self._rough_rise(p, gap)
        x, pending = np.log(guess), np.arange(len(gap))
        miss = probit(self._reached(guess, gap, pending)) - target
        earlier = np.ones(len(gap))
        for _ in range(6):
            step = np.clip(-miss * slope, -1.0, 1.0)
            x[pending] += step
            # The secant's error is about the product of its last two, so a small miss needs no check.
            off = ~(np.abs(miss * np.maximum(np.abs(earlier), np.abs(miss))) < 1e-5)
            pending, step, earlier = pending[off], step[off], miss[off]
            miss = probit(self._reached(np.exp(x[pending]), gap, pending)) - target
            slope = np.nan_to_num(np.abs(step / (miss - earlier)), nan=1.0, posinf=1.0)
        rise = np.exp(x)
        if len(pending):
            wanted = np.full(len(pending), p)
            rise[pending] = invert_cdf(
                lambda r: self._reached(r, gap, pending), wanted, guess[pending], tol=1e-6
            )
        return np.where(np.isinf(rise), np.inf, self._wait(rise))

    def _gap(self, level: Array) -> Array:
        return (level - self.position) / self.factors[2]

    def _reached(self, rise: Array, gaps: Array, units: Array) -> Array:
        """The chance that each of ``units`` closes its gap within its ``rise``, given that it is open now."""
        reached = np.empty(len(units))
        if self.state is None:
            for block in _blocks(np.arange(len(units))):
                reached[block] = chance(_of_units(self.law, units[block]), rise[block], gaps[units[block]])
            return reached
        # Three nodes do for a level that is known well, next to both the gap and the scatter to come.
        law, gap, deviation = _of_units(self.law, units), gaps[units], self.state.deviation[units]
        sharp = (gap > 6 * deviation) & (law.variance(gap / np.maximum(law.rate, 1e-2)) > 6 * deviation**2)
        for kind, spacing in ((sharp, None), (~sharp, 0.5)):
            for block in _blocks(np.flatnonzero(kind)):
                _, z, weights = short_of(gap[block], deviation[block], spacing)
                left = np.maximum(gap[block] - deviation[block] * z, _LEAST)
                reached[block] = weights @ chance(self.state.law(units[block], z), rise[block] + 0 * z, left)
        return reached

    def _rough_rise(self, p: float, gap: Array) -> tuple[Array, Array]:
        """The p-quantile of the rise that closes the gap, were it lognormal, and the spread of its logarithm."""
        blur = 0.0 if self.state is None else self.state.deviation
        gap = np.maximum(gap, blur + _LEAST)
        rise = gap / np.maximum(self.law.rate, 1e-2)
        variance = np.log1p((self.law.variance(rise) + blur**2) / gap**2)
        return rise * np.exp(ndtri(p) * np.sqrt(variance)), np.sqrt(variance)

    def _wait(self, rise: Array) -> Array:
        speed, gain, _ = self.factors
        return np.maximum(self.curve.inverse(self.curve(self.clock) + rise / gain) - self.clock, 0.0) / speed
