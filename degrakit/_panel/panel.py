"""The Panel: checked, sorted, oriented and rescaled readings, which is all that a fit sees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .._numerics import Array

SAME_TIME = 1e-12  # two panel times closer than this are one time


@dataclass(frozen=True)
class Gauge:
    """A gauge so coarse that its readings must be taken as intervals."""

    step: float
    """From one of its marks to the next, in the units of ``y``."""
    zero: float
    """One of the marks, on the threshold's scale."""
    offset: float = 0.0
    """From a reading to the middle of its interval, in steps toward failure: 0 for a gauge that rounds."""
    sawtooth: Literal["creep", "jump"] | None = None
    """If no noise breaks up the pattern of the rounding: whether paths are smooth at its scale, or leap marks."""
    pace: tuple[float, ...] = (0.0,)
    """The log of a typical unit's rate in the panel, and its slope in each covariate term."""


@dataclass(frozen=True)
class Scale:
    """How a panel's numbers map to the user's.

    The user's time is ``time * panel.time``. The user's reading, after ``baseline`` and
    ``response``, is ``origin + sign * value * panel.value``.
    """

    time: float = 1.0
    value: float = 1.0
    origin: float = 0.0
    sign: int = 1
    response: str = "identity"
    noisy_start: bool = False
    """Values count from each unit's own reading at time 0, so all of them share that reading's error."""
    gauge: Gauge | None = None

    def encode(self, change: Array) -> Array:
        """Panel values of levels on the threshold's scale; ±inf where the response is undefined."""
        return self.sign * (to_response(change, self.response) - self.origin) / self.value

    def decode(self, value: Array) -> Array:
        """The inverse of :meth:`encode`."""
        response = self.origin + self.sign * self.value * value
        if self.response == "log":
            with np.errstate(over="ignore"):
                return np.exp(response)
        return np.maximum(response, 0.0) ** 2 if self.response == "sqrt" else response


def to_response(change: Array, response: str) -> Array:
    """Levels on the response scale; −inf below its domain."""
    if response == "identity":
        return change
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(change < 0, -np.inf, np.log(change) if response == "log" else np.sqrt(change))


@dataclass(frozen=True, eq=False)
class Panel:
    """Readings sorted by unit, then by strictly rising time. Every unit has at least one.

    In a training panel, times lie in [0, 1], and values rise and are of order 1. The value 0 is the
    start when that is known, and otherwise the median of the first readings.
    """

    unit: Array
    """(n,) The unit of each reading: 0, 1, ... in order."""
    time: Array
    """(n,)"""
    value: Array
    """(n,) NaN only in rows that ask for a prediction."""
    stress: Array
    """(n, n_terms) Centred and scaled covariate terms, in force since the reading before."""
    censor: Array
    """(n,) 1 where the true value lies above ``value``, −1 where below, 0 where exact."""
    scale: Scale = Scale()
    known_start: bool = False
    """Every unit is at 0 at time 0, whether or not it has a reading then."""
    destructive: bool = False
    """The training data have one reading a unit."""
    exit_level: float | None = None
    """Units leave the test after their first reading at or above this, if they do."""
    ids: Array | None = None
    """(n_units,) The user's ids, for messages; absent from a resample."""
    source: Array | None = None
    """(n_units,) In a resample of whole units, the training unit that each one copies."""
    divisor: Array | None = None
    """(n,) The baseline that each reading was divided by, if it was, which scales the gauge's step too."""

    @classmethod
    def unread(cls, unit: Array, time: Array, stress: Array, scale: Scale, known_start: bool) -> Panel:
        """Rows with no readings yet. ``stress`` is one row of terms for all, or a row for each."""
        stress = np.broadcast_to(stress, (len(time), stress.shape[-1])).copy()
        return cls(
            unit, time, np.full(len(time), np.nan), stress, np.zeros(len(time), np.int8), scale, known_start
        )

    @cached_property
    def counts(self) -> Array:
        """(n_units,) The number of readings of each unit."""
        return np.bincount(self.unit)

    @property
    def n_units(self) -> int:
        return len(self.counts)

    @cached_property
    def last(self) -> Array:
        """(n_units,) The row of each unit's last reading."""
        return np.cumsum(self.counts) - 1

    @cached_property
    def first(self) -> Array:
        """(n_units,) The row of each unit's first reading."""
        return self.last - self.counts + 1

    @cached_property
    def scored(self) -> Array:
        """(n,) The readings that a likelihood covers; it is conditional on the others."""
        scored = self.time > 0
        if not (self.known_start or self.destructive):
            scored[self.first] = False
        return scored

    @cached_property
    def steady(self) -> bool:
        """Whether every unit stays at one stress."""
        return bool(((self.stress == self.stress[self.last][self.unit]) | (self.time == 0)[:, None]).all())

    @cached_property
    def stratum(self) -> Array:
        """(n_units,) A code shared by the units that have the same first and last stress."""
        if not self.stress.shape[1]:
            return np.zeros(self.n_units, dtype=np.intp)
        opening = np.minimum(self.first + (self.time[self.first] == 0), self.last)
        ends = np.hstack([self.stress[opening], self.stress[self.last]])
        return np.unique(ends, axis=0, return_inverse=True)[1].ravel()

    def sum(self, values: Array) -> Array:
        """Add up rows, of any trailing shape, within each unit."""
        return np.add.reduceat(values, self.first, axis=0)

    def steps(self, values: Array) -> Array:
        """Each row less the row before it in its unit; a unit's first row is left as it is."""
        steps = values.copy()
        steps[1:] -= values[:-1]
        steps[self.first] = values[self.first]
        return steps

    def accumulate(self, steps: Array, join: np.ufunc = np.add) -> Array:
        """Running sums within each unit: the inverse of :meth:`steps`. With ``np.maximum``, running maxima.

        This is the scan of Hillis and Steele (1986): the sums double their reach in each pass, so
        that no unit's rounding touches another's.
        """
        total = steps.astype(float)
        position = np.arange(len(self.unit)) - self.first[self.unit]
        reach, longest = 1, self.counts.max()
        while reach < longest:
            within = (position[reach:] >= reach).reshape((-1,) + (1,) * (total.ndim - 1))
            total[reach:] = np.where(within, join(total[reach:], total[:-reach]), total[reach:])
            reach *= 2
        return total

    def whiten(self, values: Array) -> Array:
        """Residuals, or their derivatives, with the error that a ``noisy_start`` makes them share taken out.

        The rows are the last axis. A unit's m exact readings have the covariance σ²(I + 11′), and this multiplies
        by its symmetric inverse root: the quasi-demeaning of Fuller and Battese (1973).
        """
        exact, share = self.whitening
        totals = np.add.reduceat(np.where(exact, values, 0.0), self.first, axis=-1)
        return values - share * totals[..., self.unit]

    @cached_property
    def whitening(self) -> tuple[Array, Array]:
        """(n,) The rows that :meth:`whiten` adds up, and the share of their total that it takes from each."""
        exact = (self.time > 0) & (self.censor == 0) & np.isfinite(self.value)
        root = np.sqrt(1 + self.sum(exact.astype(int)))[self.unit]
        return exact, exact / (root * (root + 1))

    def clock(self, beta: Array) -> tuple[Array, Array]:
        """The accelerated time ∫exp(x(s)′β)ds of each reading, (n,), and its gradient, (n, n_terms).

        This is the cumulative exposure model of Nelson (1980).
        """
        if not len(beta):
            return self.time, self.stress
        speed = np.exp(self.stress @ beta)
        if self.steady:
            clock = self.time * speed
            return clock, clock[:, None] * self.stress
        ticks = self.steps(self.time) * speed
        return self.accumulate(ticks), self.accumulate(ticks[:, None] * self.stress)

    def with_values(self, value: Array) -> Panel:
        """The same schedule with other readings."""
        return self.with_columns(value=value, source=None)

    def with_columns(self, **changes: Any) -> Panel:
        """``replace`` for anything but ``unit``, which keeps what is known of where each unit's rows lie."""
        other = replace(self, **changes)
        vars(other).update(counts=self.counts, first=self.first, last=self.last)
        return other

    def select(self, rows: Array) -> Panel:
        """The rows that a mask picks. Units left with none drop out, and the rest are renumbered."""
        present, unit = renumber(self.unit[rows], self.n_units)
        return self.gather(rows, unit, ids=self._ids(present))

    def take(self, units: Array) -> Panel:
        """The given units, in the given order; a unit named twice becomes two."""
        unit, rows = self.runs(self.first[units], self.counts[units])
        return self.gather(rows, unit, ids=self._ids(units), source=units)

    def spaced(self, most: int) -> Panel:
        """At most so many units, evenly spaced within each stress level."""
        if self.n_units <= most:
            return self
        order = np.argsort(self.stratum, kind="stable")
        return self.take(order[((np.arange(most) + 0.5) * self.n_units / most).astype(int)])

    def gather(
        self, rows: Array, unit: Array, ids: Array | None = None, source: Array | None = None
    ) -> Panel:
        """A panel of the given rows, which belong to the units ``unit``."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        columns = (self.time[rows], self.value[rows], self.stress.take(rows, axis=0), self.censor[rows])
        design = (self.scale, self.known_start, self.destructive, self.exit_level)
        return Panel(
            unit, *columns, *design, ids, source, None if self.divisor is None else self.divisor[rows]
        )

    @staticmethod
    def runs(starts: Array, counts: Array) -> tuple[Array, Array]:
        """Runs of consecutive rows laid end to end: the run that each row is in, and the row."""
        owner = np.repeat(np.arange(len(counts)), counts)
        return owner, np.arange(len(owner)) + np.repeat(starts - np.cumsum(counts) + counts, counts)

    def locate(self, unit: Array, time: Array, side: Literal["left", "right"] = "left") -> Array:
        """The first row of each given unit at ("left") or after ("right") the given time, or else the next row."""
        # Complex numbers sort by real part, then imaginary part: here by unit, then time.
        nudged = time + (SAME_TIME if side == "right" else -SAME_TIME)
        return np.searchsorted(self.unit + 1j * self.time, unit + 1j * nudged)

    def name_units(self, units: Array, most: int = 5) -> str:
        """The user's names for some units, for a message."""
        names = units[:most] if self.ids is None else self.ids[units[:most]]
        return _listing([repr(name) for name in names.tolist()], len(units))

    def name_rows(self, rows: Array, most: int = 3) -> str:
        """The unit and time of some readings, given by position, for a message."""
        names = [
            f"unit {self.name_units(self.unit[[row]])} at time {self.time[row] * self.scale.time:g}"
            for row in rows[:most]
        ]
        return _listing(names, len(rows))

    def _ids(self, units: Array) -> Array | None:
        return None if self.ids is None else self.ids[units]


def renumber(unit: Array, size: int) -> tuple[Array, Array]:
    """Which of ``size`` codes occur in ``unit``, and ``unit`` with the gaps between them closed."""
    present = np.bincount(unit, minlength=size) > 0
    return present, (np.cumsum(present) - 1)[unit]


def _listing(names: list[str], total: int) -> str:
    return ", ".join(names) + (f" and {total - len(names)} more" if total > len(names) else "")
