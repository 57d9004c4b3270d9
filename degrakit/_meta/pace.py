"""Each tested unit's latest pace, carried on: the one view of the future that assumes no shape for the whole path.

A parabola is fitted to the late readings of each unit. Its slope then goes on changing as a power of time, with
the exponent that the bend implies, so that a straight line or any power law is continued exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._core.fit import Forecast
from .._core.predictive import Distribution, Question
from .._numerics import Array
from .._panel import Panel

PACE = "Latest pace"
"""Its name in ``weights_``."""
_LATE = 2 / 3  # of a unit's time on test: enough to show a bend, and past most run-ins
_LEAST_READINGS = 4  # after time 0: three for the parabola, and one to show the scatter about it
# A unit's own bend counts beyond so many standard errors. For a random walk, whose bends are half as large
# again as the scatter about them suggests, that is two.
_OWN_BEND = 3.0
_COMMON_BEND = 2.0  # standard errors, likewise, for the bend that all units share
_POWERS = (0.2, 8.0)  # of time: from about the slowest law in use, to a knee
_WAIT_SD = 0.25  # of the log of one unit's time left, about as in the backtest
_MOST_LIVES = 500  # of more, that many quantiles stand for them


class Continuation(NamedTuple):
    """For each unit: from ``time`` on, its wear grows from ``wear`` at ``pace``, as that ``power`` of time."""

    time: Array
    wear: Array
    pace: Array
    power: Array

    def path(self, t: Array) -> Array:
        return self.wear + self.pace * self.time / self.power * ((t / self.time) ** self.power - 1)

    def life(self, wear: Array | float) -> Array:
        growth = np.maximum(wear - self.wear, 0.0) * self.power / (self.pace * self.time)
        return np.where(self.pace > 0, self.time * (1 + growth) ** (1 / self.power), np.inf)


class _Parabolas(NamedTuple):
    """Each unit's late readings on its own orthonormal polynomials (Forsythe 1957), whose errors are alike."""

    end: Array
    centre: Array
    """The time at which the parabola has the slope of the line."""
    level: Array
    """Of the line, at the end."""
    slope: Array
    slope_norm: Array
    bend: Array
    bend_norm: Array
    bend_at_end: Array
    cubic: Array

    @classmethod
    def of(cls, panel: Panel) -> _Parabolas:
        """Every unit must have enough readings after time 0."""
        start = np.minimum((1 - _LATE) * panel.time[panel.last], panel.time[panel.last + 1 - _LEAST_READINGS])
        late = panel.select(panel.time >= start[panel.unit] * (1 - 1e-9))
        wear = _wear(late, late.value)
        mean_time, mean_wear = late.sum(late.time) / late.counts, late.sum(wear) / late.counts
        x, wear = late.time - mean_time[late.unit], wear - mean_wear[late.unit]
        basis, norms = [late.counts[late.unit] ** -0.5], []
        for _ in range(3):
            term = x * basis[-1]
            for earlier in basis:
                term = term - late.sum(term * earlier)[late.unit] * earlier
            norms.append(np.sqrt(late.sum(term**2)))
            basis.append(term / norms[-1][late.unit])
        line, bend, cubic = (late.sum(one * wear) for one in basis[1:])
        slope_norm = norms[0] * np.sqrt(late.counts)
        return cls(
            end=late.time[late.last],
            centre=mean_time + late.sum(x * basis[1] ** 2) / 2,
            level=mean_wear + line * basis[1][late.last],
            slope=line / slope_norm,
            slope_norm=slope_norm,
            bend=bend,
            bend_norm=slope_norm * norms[1],
            bend_at_end=basis[2][late.last],
            cubic=cubic,
        )

    def bend_per_power(self, slope: Array) -> Array:
        """The bend of a path with this slope, for each 1 by which its power exceeds that of a line."""
        return slope * self.bend_norm / (2 * self.centre)


@dataclass(frozen=True, eq=False)
class LatestPace:
    """The lives of the tested units if each goes on as it lately has. It answers as a ``Fit`` does."""

    panel: Panel
    _lives: dict[float, tuple[Array, float]] = field(default_factory=dict)

    @staticmethod
    def suits(panel: Panel) -> bool:
        """Whether these readings can show a pace and a bend, on one clock."""
        exact = not panel.censor.any() and panel.scale.gauge is None
        long = _long(panel)
        return exact and not panel.stress.shape[1] and long.sum() >= 3 and long.mean() > 0.5

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        chance = np.empty(len(t))
        for one in np.unique(level).tolist():
            lives, bandwidth = self._log_lives(one)
            gaps = np.log(t[level == one, None]) - lives
            chance[level == one] = ndtr(np.nan_to_num(gaps, nan=np.inf) / bandwidth).mean(axis=1)
        return chance

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        return _PaceForecast(self, panel)

    def predict(self, panel: Panel, stress: Array, question: Question) -> Distribution:
        return question(self.forecast(panel, stress))

    def mean_path(self, panel: Panel) -> Array:
        """The median of the continuations; NaN before most of them begin."""
        units = self.continuation(self._tested.spaced(_MOST_LIVES))
        wear = np.median(units.path(panel.time[:, None]), axis=1)
        value = self.panel.scale.encode(self.panel.scale.sign * wear)
        return np.where(panel.time >= np.median(units.time), value, np.nan)

    def continuation(self, panel: Panel) -> Continuation:
        """Of units with enough readings. Slopes and bends are drawn toward the common ones, as noise warrants."""
        own = _Parabolas.of(panel)
        slope = self._shrunk(own)
        per_power = own.bend_per_power(slope)
        bend = self._common_power * per_power
        bend += _garrote(own.bend - bend, _OWN_BEND * self._noise)
        power = np.clip(np.where(slope > 0, 1 + bend / per_power, np.where(bend > 0, np.inf, 1.0)), *_POWERS)
        # A parabola's slope at its end is right for a path that speeds up, and too low for one that slows.
        faster = slope + 2 * bend / own.bend_norm * (own.end - own.centre)
        pace = np.where(bend > 0, faster, slope * (own.end / own.centre) ** (power - 1))
        wear = own.level + (slope - own.slope) * (own.end - own.centre) + bend * own.bend_at_end
        return Continuation(own.end, wear, pace, power)

    @cached_property
    def _tested(self) -> Panel:
        return self.panel.take(np.flatnonzero(_long(self.panel)))

    @cached_property
    def _parabolas(self) -> _Parabolas:
        return _Parabolas.of(self._tested)

    @cached_property
    def _noise(self) -> float:
        """The standard error of a coefficient, from the median deviation of the cubic ones."""
        cubic = self._parabolas.cubic
        return float(1.4826 * np.median(np.abs(cubic - np.median(cubic))))

    def _shrunk(self, own: _Parabolas) -> Array:
        """Slopes less the spread that their errors add, by the constrained Bayes estimate of Louis (1984)."""
        tested = self._parabolas
        spread = max(tested.slope.var(ddof=1) - np.mean((self._noise / tested.slope_norm) ** 2), 0.0)
        kept = np.nan_to_num(spread / (spread + (self._noise / own.slope_norm) ** 2), nan=1.0)
        return tested.slope.mean() + (own.slope - tested.slope.mean()) * np.sqrt(kept)

    @cached_property
    def _common_power(self) -> float:
        """By how much the power that all units share exceeds 1."""
        bend, x = self._parabolas.bend, self._parabolas.bend_per_power(self._shrunk(self._parabolas))
        excess = np.nan_to_num(x @ bend / (x @ x))
        return float(_garrote(excess, _COMMON_BEND * np.linalg.norm(x * (bend - excess * x)) / (x @ x)))

    def _log_lives(self, level: float) -> tuple[Array, float]:
        """Crossings that were seen, and else those forecast, with the bandwidth that smooths them."""
        if level not in self._lives:
            panel = self.panel
            lives = _first_crossings(panel, level)
            forecast = self.continuation(self._tested).life(_wear(panel, np.array(level)))
            lives[_long(panel)] = np.where(np.isnan(seen := lives[_long(panel)]), forecast, seen)
            lives = np.log(np.sort(lives[~np.isnan(lives)]))
            size = min(len(lives), _MOST_LIVES)
            early, middle = np.quantile(lives, [0.16, 0.5], method="nearest")
            # Half of Silverman's (1986) rule, which leaves the spread all but unchanged.
            bandwidth = max(np.nan_to_num(middle - early, posinf=1.0) * len(lives) ** -0.2 / 2, 1e-3)
            self._lives[level] = lives[((np.arange(size) + 0.5) * len(lives) / size).astype(int)], bandwidth
        return self._lives[level]


class _PaceForecast(Forecast):
    """A unit with too few readings to have a pace is like the tested ones that lasted as long."""

    def __init__(self, pace: LatestPace, panel: Panel) -> None:
        self.pace, self.panel, self.long = pace, panel, _long(panel)
        self.own = pace.continuation(panel.take(np.flatnonzero(self.long))) if self.long.any() else None

    def cdf(self, wait: Array, level: Array) -> Array:
        chance, long, now = np.empty(len(wait)), self.long, self.panel.time[self.panel.last]
        if self.own is not None:
            left = self.own.life(_wear(self.panel, level[long])) - now[long]
            chance[long] = ndtr(np.log(wait[long] / np.maximum(left, 1e-9 * now[long])) / _WAIT_SD)
        before, after = (self.pace.cdf(t[~long], level[~long], np.empty(0)) for t in (now, now + wait))
        chance[~long] = np.where(before < 1, (after - before) / (1 - before), np.nan)
        return chance

    def past(self, wait: Array, level: Array) -> Array:
        chance, long = np.full(len(wait), np.nan), self.long
        if self.own is not None:
            wear = _wear(self.panel, level[long])
            reached = ndtr(np.log(wait[long] / (self.own.life(wear) - self.own.time)) / _WAIT_SD)
            chance[long] = np.where(wear > self.own.wear, np.nan_to_num(reached), 1.0)
        return chance


def _long(panel: Panel) -> Array:
    return panel.sum((panel.time > 0).astype(int)) >= _LEAST_READINGS


def _wear(panel: Panel, value: Array) -> Array:
    """Values as the readings themselves, whatever the response scale, turned to rise."""
    return panel.scale.sign * panel.scale.decode(value)


def _garrote(x: Array, threshold: Array | float) -> Array:
    """0 within the threshold, and nearly ``x`` well beyond it (Breiman 1995)."""
    return np.where(np.abs(x) > threshold, x - threshold**2 / x, 0.0)


def _first_crossings(panel: Panel, level: float) -> Array:
    """When each unit's readings first reach a level, by interpolation; NaN if they do not."""
    rows = np.where(panel.value >= level, np.arange(len(panel.value)), len(panel.value))
    row = np.minimum.reduceat(rows, panel.first)
    crossed, row = row < len(rows), np.minimum(row, panel.last)
    share = (panel.value[row] - level) / panel.steps(panel.value)[row]
    return np.where(crossed, panel.time[row] - np.clip(share, 0, 1) * panel.steps(panel.time)[row], np.nan)
