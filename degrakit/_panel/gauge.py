"""Readings from a coarse gauge, each of which is an interval, as levels that a model can fit.

The errors of rounding are a sawtooth, which any model takes for a bend or for a lack of scatter. So each run of
equal readings is drawn as a path across its interval, and the error that this removes is put back as dither:
noise of the same variance that is unrelated to the path (Schuchman 1964).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._numerics import Array
from .panel import Gauge, Panel

ON_MARK = 0.05  # of a step: a converted reading, such as 0.33 for a third, is that near its mark
_FINER = 0.2  # the share of a unit's readings between marks that shows it to have been read more finely
_LEAST = 0.05  # of a step: the least level that an interval holds where the response is a logarithm
_GOLDEN, _SILVER = 0.6180339887498949, 0.4142135623730951  # multiples of these fill [0, 1) most evenly


@dataclass(frozen=True, eq=False)
class Marks:
    """A panel's readings as whole numbers of the gauge's steps, which rise as the values do."""

    panel: Panel
    gauge: Gauge

    @cached_property
    def step(self) -> Array:
        """(n,) From one mark to the next, on the threshold's scale."""
        divisor = np.ones(len(self.panel.unit)) if self.panel.divisor is None else self.panel.divisor
        return self.panel.scale.sign * self.gauge.step / divisor

    def position(self, value: Array) -> Array:
        """Where values lie among the marks."""
        return (self.panel.scale.decode(value) - self.gauge.zero) / self.step

    def value(self, position: Array) -> Array:
        """The inverse of :meth:`position`, kept within the range of the response."""
        scale, level = self.panel.scale, self.gauge.zero + position * self.step
        least = {"identity": -np.inf, "sqrt": 0.0, "log": _LEAST}[scale.response] * np.abs(self.step)
        return scale.encode(np.maximum(level, least))

    def width(self, position: Array) -> Array:
        """That of the interval about each position, as a value."""
        return self.value(position + 0.5) - self.value(position - 0.5)

    @cached_property
    def number(self) -> Array:
        return np.round(self.position(self.panel.value))

    @cached_property
    def centre(self) -> Array:
        """The position of the middle of each reading's interval."""
        return self.number + self.gauge.offset

    @cached_property
    def gauged(self) -> Array:
        """(n,) The readings that are intervals: not a known start or a bound, nor of a unit read more finely."""
        panel = self.panel
        read = np.isfinite(panel.value) & ((panel.time > 0) | (not panel.known_start))
        between = read & (np.abs(self.position(panel.value) - self.number) > ON_MARK)
        fine = panel.sum(between.astype(int)) > _FINER * panel.sum(read.astype(int))
        return read & (panel.censor == 0) & ~between & ~fine[panel.unit]


def smoothed(panel: Panel, rebased: bool = False) -> Panel:
    """The likely level behind each reading. If ``rebased``, changes count from the likely level behind a baseline."""
    if (gauge := panel.scale.gauge) is None or not (gauge.sawtooth or gauge.offset):
        return panel
    marks = Marks(panel, gauge)
    value, rows = marks.value(marks.centre), marks.gauged
    if gauge.sawtooth and rows.any():
        if panel.scale.noisy_start:  # a baseline is an interval too, and shows when the first run began
            rows = rows | ((panel.time == 0) & (panel.sum(rows.astype(int)) > 0)[panel.unit])
        value[rows] = _Runs(Marks(panel.select(rows), gauge)).path()
        if rebased and panel.scale.noisy_start:
            value -= np.where(rows & (panel.time == 0), value, 0.0)[panel.first][panel.unit]
    return replace(panel, value=np.where(marks.gauged, value, panel.value))


def dithered(panel: Panel) -> Panel:
    """Those levels with the gauge's error as independent noise, for the likelihood of a model that has noise.

    The dither is the normal scores of an evenly spread sequence, which need no seed and all but cancel in any
    trend. Each unit takes the sequence up at another point, by the rank of its record.
    """
    levels = smoothed(panel)
    if (gauge := panel.scale.gauge) is None or not gauge.sawtooth:
        return levels
    marks, place = Marks(panel, gauge), np.arange(len(panel.unit)) - panel.first[panel.unit]
    number = np.where(marks.gauged, marks.number - marks.number[panel.first][panel.unit], 0.0)
    keys = (
        panel.sum(panel.time).round(9),
        marks.number[panel.first],
        panel.sum(number * place),
        panel.sum(number),
    )
    rank = np.argsort(np.lexsort((*panel.stress[panel.last].round(9).T, *keys)))
    scores = ndtri(np.clip((0.5 + rank[panel.unit] * _SILVER + place * _GOLDEN) % 1, 0.01, 0.99))
    dither = scores * marks.width(marks.centre) / np.sqrt(12)
    return replace(levels, value=levels.value + np.where(marks.gauged, dither, 0.0))


def unrounded(panel: Panel) -> Panel:
    """The levels for a model of exact readings. Where they move by jumps, a repeat stays a repeat."""
    if (gauge := panel.scale.gauge) is None or not (creeps(panel) or gauge.offset):
        return panel
    if creeps(panel):
        return smoothed(panel, rebased=True)
    marks = Marks(panel, gauge)
    centres = marks.value(marks.centre)
    at_start = (centres < 0) & (panel.value > -1e-9)
    return replace(panel, value=np.where(marks.gauged & ~at_start, centres, panel.value))


def creeps(panel: Panel) -> bool:
    """Whether the readings show when a path passes each mark, and hide the scatter of its steps."""
    return panel.scale.gauge is not None and panel.scale.gauge.sawtooth == "creep"


def passages(panel: Panel) -> Panel:
    """The unrounded readings that tell something new: each change, and the ends of a record or of a spell of stress."""
    if not creeps(panel):
        return unrounded(panel)
    kept = np.abs(panel.steps(panel.value)) > 1e-12
    kept[:-1] |= (panel.stress[1:] != panel.stress[:-1]).any(axis=1)
    kept[panel.first] = kept[panel.last] = True
    return unrounded(panel).select(kept)


def as_shown(panel: Panel) -> Panel:
    """Simulated levels as the gauge would show them. A baseline lies anywhere in its interval, so it shifts none."""
    if (gauge := panel.scale.gauge) is None:
        return panel
    marks = Marks(panel, gauge)
    shown = marks.value(np.round(marks.position(panel.value) - gauge.offset))
    read = np.isfinite(panel.value) & ((panel.time > 0) | (not panel.known_start))
    return replace(panel, value=np.where(read, shown, panel.value))


def within_gauge(panel: Panel, log_density: Array) -> Array:
    """Each unit's log-density as the chance of its intervals over their widths, where that chance is at most 1."""
    if panel.scale.gauge is None:
        return log_density
    marks = Marks(panel, panel.scale.gauge)
    rows = marks.gauged & panel.scored
    true, shown = (
        panel.sum(np.log(np.where(rows, marks.width(at), 1.0))) for at in (marks.centre, marks.number)
    )
    return np.where(panel.sum(rows.astype(int)) > 0, np.minimum(log_density + true, 0.0) - shown, log_density)


class _Runs:
    """The spells that each unit spends at one mark.

    Its readings are first sorted, so that a flicker between two marks counts as one passage: the monotone
    rearrangement of Chernozhukov, Fernández-Val and Galichon (2009).
    """

    def __init__(self, marks: Marks) -> None:
        self.marks, panel = marks, marks.panel
        self.centre = marks.centre[np.lexsort((marks.centre, panel.unit))]
        opens = panel.steps(self.centre) != 0
        opens[panel.first] = True
        self.run, self.first = np.cumsum(opens) - 1, np.flatnonzero(opens)
        self.length = np.bincount(self.run)
        self.last, self.unit = self.first + self.length - 1, panel.unit[self.first]

    def path(self) -> Array:
        """Straight across each interval, from midway between the readings at which the unit entered and left it."""
        marks, panel, run, first, last = self.marks, self.marks.panel, self.run, self.first, self.last
        head, tail = first == panel.first[self.unit], last == panel.last[self.unit]
        low, high = (marks.value(self.centre + side)[first] for side in (-0.5, 0.5))
        midway = (panel.time + np.roll(panel.time, 1)) / 2
        entered = np.where(head, panel.time[first], midway[first])
        left = np.where(tail, panel.time[last], np.roll(midway, -1)[last])
        if panel.known_start and not panel.scale.noisy_start:
            entered = np.where(head, np.where(low > 1e-9, entered / 2, 0.0), entered)
            low, head = np.where(head & (high > 0), np.maximum(low, 0.0), low), np.zeros_like(head)

        # A record's first and last runs are cut short, and go at the pace of those beside them.
        usual = np.exp(marks.gauge.pace[0] + panel.stress[last] @ marks.gauge.pace[1:])
        pace = np.where(
            tail, self._pace(entered, low, ~head, 1, usual), self._pace(left, high, ~tail, -1, usual)
        )
        room = high - low
        share = pace * (left - entered) / room
        # A unit that should have left its interval by now has slowed, and the longer overdue the more.
        unseen = (
            room * (1 - np.where(share > 1, 0.5 + 0.5 / np.maximum(share, 1), share)) / (1 + (head & tail))
        )
        low, high = low + head * unseen, high - tail * unseen

        along = (panel.time - entered[run]) / np.maximum(left - entered, 1e-300)[run]
        path = low[run] + (high - low)[run] * along
        # Where a unit skips marks, a reading that stands alone may lie anywhere in its interval.
        skips = (
            np.diff(self.centre[first], prepend=0.0) * (first != panel.first[self.unit]).astype(float) > 1.5
        )
        lone = (self.length == 1) & (skips | np.roll(skips, -1) | (head & tail))
        path = np.where(lone[run], ((low + high) / 2 + (tail * unseen - head * unseen) / 2)[run], path)
        return np.clip(path, marks.value(marks.centre - 0.5), marks.value(marks.centre + 0.5))

    def _pace(self, time: Array, level: Array, known: Array, back: int, usual: Array) -> Array:
        """The slope to each run's passage from that of the run two back, or else one back, or else the usual."""
        pace, places = usual, np.arange(len(time))
        for shift in (back, 2 * back):
            other = np.clip(places - shift, 0, len(time) - 1)
            found = (other != places) & (self.unit[other] == self.unit) & known & known[other]
            pace = np.where(found, (level - level[other]) / np.where(found, time - time[other], 1.0), pace)
        return pace
