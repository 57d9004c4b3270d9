"""Whether the training readings come from a coarse gauge: its step, and whether it rounds, truncates or rounds up."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._findings import Finding, caution, note
from .._numerics import Array
from .gauge import ON_MARK, Marks
from .panel import Gauge, Panel

# When a gauge is coarse
_READINGS_PER_MARK = 2  # with fewer, evenly spaced values may be chance or design
_STRAYS = 0.03  # the share of readings that may lie between marks
_FINE = 30  # steps that a typical unit moves, past which half a step is under 2% of the way
_TIED = (
    0.2  # the share of readings that repeat the one before, from which their errors are far from independent
)
_NOISY = 0.15  # the share that go back when noise is 0.3 of a step, which is dither enough
_SMOOTH = 0.3**2 + 1 / 12  # the variance that such noise and rounding give together, in squared steps
_CREEPING = 0.8  # the share of changes that are of one step
_FEW_STEPS = 3  # with fewer, a unit's passages cannot show both a bend and the offset

# The prior of the offset, in steps: rounding is commonest, and a start may also lie anywhere between two marks.
_OFFSETS = np.arange(-10, 11) / 20
_OFFSET_PRIOR = 0.15 / len(_OFFSETS) + 0.55 * (_OFFSETS == 0) + 0.15 * (np.abs(_OFFSETS) == 0.5)
# And of the shape: a line has half, and powers and exponentials of time share the rest.
_POWERS, _GROWTHS = np.geomspace(0.25, 4, 57), np.linspace(-4, 4, 32)
_SHAPE_PRIOR = np.append(0.5, np.full(len(_POWERS) + len(_GROWTHS), 0.5 / (len(_POWERS) + len(_GROWTHS))))
_UNITS, _POINTS = 60, 40  # the most units, and points of each, that are looked at
_SURE = 0.9  # the chance that the offset is within a quarter of a step
_SLIGHT = 0.05  # of the way that units move: an offset that matters less needs no warning


def find_gauge(panel: Panel, readings: Array) -> tuple[Gauge | None, list[Finding]]:
    """The gauge of an oriented panel, if it is coarse, given the readings as they were before any baseline."""
    # A start that is given need not lie on a mark.
    read = np.flatnonzero(
        (panel.censor == 0) & ((panel.time > 0) | (not panel.known_start) | panel.scale.noisy_start)
    )
    step, row = (0.0, 0) if panel.destructive else _step(readings[read])
    if not step:
        return None, []
    changes = np.delete(np.round(panel.scale.sign * panel.steps(readings) / step), panel.first)
    moved = float(
        np.median(np.maximum.reduceat(readings, panel.first) - np.minimum.reduceat(readings, panel.first))
    )
    tied = np.mean(changes == 0) >= _TIED and np.mean(changes < 0) < _NOISY
    if moved > (_FINE + 0.5) * step and not tied:
        return None, []
    by_ones = bool(tied and np.sum(np.abs(changes) == 1) >= _CREEPING * np.count_nonzero(changes))
    smooth = by_ones or _roughness(panel, readings / step, np.inf if tied else 1.0) < _SMOOTH
    # Under a baseline, each unit's own first reading is a mark.
    zero = float(panel.scale.decode(panel.value[0] if panel.scale.noisy_start else panel.value[read[row]]))
    gauge = Gauge(step, zero, sawtooth="creep" if smooth else "jump" if tied else None)
    sure = True
    if panel.known_start and not panel.scale.noisy_start:
        offset, sure = _offset(Marks(panel.spaced(_UNITS), gauge), by_ones)
        gauge = replace(gauge, offset=offset)
    gauge = replace(gauge, pace=_pace(Marks(panel, gauge)))
    return gauge, _findings(gauge, panel.scale.sign, round(moved / step), sure)


def _step(readings: Array) -> tuple[float, int]:
    """The spacing of the marks on which nearly all readings lie, or 0 if there are none, and a reading on a mark.

    A slip of the pen, or the mean of two readings, may lie between marks. So the commonest values are tried first.
    """
    values, counts = np.unique(readings, return_counts=True)
    if not 0 < _READINGS_PER_MARK * len(values) <= len(readings):
        return 0.0, 0
    for marks in (values[counts > _STRAYS * counts.max()], values[counts > 1], values):
        gaps = np.diff(marks)
        if len(gaps := gaps[gaps > 1e-9 * np.ptp(values)]):
            step = np.ptp(marks) / np.round(gaps / gaps.min()).sum()
            positions = (values - marks[0]) / step
            between = np.abs(positions - np.round(positions)) > ON_MARK / 2
            if counts[between].sum() <= _STRAYS * len(readings) and not between[counts.argmax()]:
                return float(step), int(np.argmax(readings == values[counts.argmax()]))
    return 0.0, 0


def _roughness(panel: Panel, values: Array, most: float) -> float:
    """The variance of the errors, from each reading against the line through its neighbours (Gasser et al. 1986).

    A bend that units share at one time is not counted, and no one reading counts for more than ``most``.
    """
    rows = np.setdiff1d(np.arange(len(values)), [panel.first, panel.last])
    if not len(rows):
        return np.inf
    share = (panel.time[rows] - panel.time[rows - 1]) / (panel.time[rows + 1] - panel.time[rows - 1])
    misses = values[rows] - (1 - share) * values[rows - 1] - share * values[rows + 1]
    at_time = pd.Series(misses).groupby(panel.time[rows].round(9))
    misses -= np.where(at_time.transform("size") > 2, at_time.transform("median"), 0.0)
    return float(np.mean(np.minimum(misses**2 / (1 + share**2 + (1 - share) ** 2), most)))


def _pace(marks: Marks) -> tuple[float, ...]:
    """A log-linear fit of the units' mean rates to their stress. One that never moved counts for half a step."""
    panel, centres = marks.panel, marks.value(marks.centre)
    gain, time = centres[panel.last], panel.time[panel.last]
    if not panel.known_start:
        gain, time = gain - centres[panel.first], time - panel.time[panel.first]
    gain = np.maximum(gain, marks.width(marks.centre)[panel.last] / 2)
    design = np.column_stack([np.ones(panel.n_units), panel.stress[panel.last]])[time > 0]
    return tuple(np.linalg.lstsq(design, np.log(gain[time > 0] / time[time > 0]), rcond=1e-8)[0].tolist())


def _offset(marks: Marks, by_ones: bool) -> tuple[float, bool]:
    """The likeliest offset, and whether it is sure: that which lets simple paths leave from the known start.

    Each unit is its own multiple of one shape. The shape and the variance of the misses are integrated out.
    """
    whole = marks.panel
    rows, time, position, least = _points(marks, by_ones)
    if not rows.any():
        return 0.0, False
    points = Marks(replace(whole, time=time).select(rows), marks.gauge)
    panel, last = points.panel, whole.last[np.unique(whole.unit[rows])]
    shapes = _shapes(panel.time)
    sizes = np.sqrt(panel.sum(shapes**2))
    shapes, ends = shapes / sizes[panel.unit], _shapes(whole.time[last]) / sizes
    levels = [points.value(position[rows] + offset) for offset in _OFFSETS]
    squares = np.empty((len(_OFFSETS), len(_SHAPE_PRIOR)))
    for place, (offset, level) in enumerate(zip(_OFFSETS, levels, strict=True)):
        rates = panel.sum(shapes * level[:, None])
        squares[place] = np.maximum(level @ level - (rates**2).sum(axis=0), 0.0)
        if by_ones:  # a path also misses by ending past a mark that its unit never passed
            overshoot = rates * ends - marks.value(marks.number + offset + 0.5)[last, None]
            squares[place] += (np.maximum(overshoot, 0.0) ** 2).sum(axis=0)

    # Misses that persist, as those of a wandering path do, count for fewer.
    best, shape = np.unravel_index(squares.argmin(), squares.shape)
    misses = levels[best] - shapes[:, shape] * panel.sum(shapes[:, shape] * levels[best])[panel.unit]
    neighbours = (misses[1:] * misses[:-1]) @ (np.diff(panel.unit) == 0)
    rho = np.clip(neighbours / (misses @ misses + 1e-300) + panel.n_units / len(misses), 0.0, 0.9)
    spare = len(misses) - panel.n_units
    count = max(spare * (1 - rho) / (1 + rho), min(spare, panel.n_units), 1)
    logs = -(count + 2) / 2 * np.log(squares * count / max(spare, 1) + 2 * least)
    likelihood = np.exp(logs - logs.max()) @ _SHAPE_PRIOR
    posterior = _OFFSET_PRIOR * likelihood
    offset = float(_OFFSETS[posterior.argmax()])
    if not spare and likelihood[-1] > likelihood.max() / 2:
        offset = 0.5  # with one passage a unit, rounding and truncating can fit alike: take the shorter life
    return offset, bool(posterior[np.abs(_OFFSETS - offset) < 0.25].sum() > _SURE * posterior.sum())


def _shapes(time: Array) -> Array:
    """(n, n_shapes)"""
    return np.column_stack([time, time[:, None] ** _POWERS, np.abs(np.expm1(time[:, None] * _GROWTHS))])


def _points(marks: Marks, by_ones: bool) -> tuple[Array, Array, Array, float]:
    """Points on the paths: a mask of rows, the time and position of each row, and the least variance of a point.

    Where readings repeat and move ``by_ones``, these are the passages between marks. Otherwise they are readings.
    """
    panel, number = marks.panel, marks.number
    rows, time, position, blur = marks.gauged, panel.time, number, marks.width(number)
    if by_ones:
        number = number[np.lexsort((number, panel.unit))]
        before, wait = np.roll(number, 1), panel.steps(time)
        before[panel.first] = np.round(marks.position(0 * time))[panel.first]
        rows = rows & (number != before)
        count = panel.sum(rows * 1.0)[panel.unit]
        # A passage is known to within the wait between two readings, and so hardly at all in the first wait.
        blur = blur * np.minimum(count * wait / np.maximum(time[panel.last][panel.unit], 1e-300), 1.0)
        rows, time, position = rows & ((wait < time) | (count == 1)), time - wait / 2, (number + before) / 2
    stride = np.maximum(np.ceil(panel.sum(rows * 1.0) / _POINTS), 1)[panel.unit]
    rows = rows & ((panel.accumulate(rows) - 1) % stride == 0)
    return rows, time, position, float(blur[rows] @ blur[rows] / 12 / max(rows.sum(), 1))


def _findings(gauge: Gauge, sign: int, n_steps: int, sure: bool) -> list[Finding]:
    habits = {0.0: "rounds", 0.5: "rounds down", -0.5: "rounds up"}
    habit = habits.get(sign * gauge.offset, f"reads {-sign * gauge.offset * gauge.step:+.2g} off the start")
    found = (
        f"The readings move in steps of {gauge.step:.4g}, each taken as an interval of a gauge that {habit}."
    )
    if n_steps < _FEW_STEPS:
        doubt = "too few to show the shape of its path, or to be sure how the gauge rounds"
    elif not sure and _SLIGHT * n_steps < 0.5:
        doubt = "and the readings do not show whether the gauge rounds, rounds down or rounds up"
    else:
        return [note("rounded_readings", found)] if gauge.sawtooth or gauge.offset else []
    advice = "The limits do not allow for that: record more digits, or test for longer."
    return [
        caution("coarse_gauge", f"{found} A typical unit moves by only {n_steps} of them, {doubt}. {advice}")
    ]
