"""Readings for a process that only rises: a tie is rounding, and a reversal is refused."""

from dataclasses import replace

import numpy as np

from ...._numerics import Array
from ...._panel.panel import Scale
from ....exceptions import DataError
from .steps import Steps

TIE = 1e-12  # a smaller increment is the rounding of floating-point numbers
_UNSEEN = 1e-3  # the resolution taken for a unit that never moves, when nothing else shows it


def find_resolution(steps: Steps, wanted: float | str) -> float:
    """The resolution in the user's units. ``"auto"`` is the smallest step if any reading is tied, or else 0."""
    tied = np.abs(steps.increments) <= TIE
    if not isinstance(wanted, str):
        if wanted == 0 and tied.any():
            raise DataError(
                f"resolution=0 says that readings are exact, but some repeat the one before "
                f"({steps.panel.name_rows(steps.rows[tied])}), which this process never does. "
                'Use resolution="auto", or give the smallest step that the gauge shows.'
            )
        return float(wanted)
    if not tied.any() or tied.all():
        return 0.0
    scale, level = steps.panel.scale, steps.panel.value[steps.rows]
    return float(np.abs(scale.decode(level) - scale.decode(level - steps.increments))[~tied].min())


def untie(steps: Steps, resolution: float) -> Steps:
    """Give each tie a share of the gauge's resolution, taken from the steps on either side.

    Readings that round to one value are spread evenly over its interval. That keeps each unit's total to
    within the resolution, whereas adding something for every tie would overstate the rate.
    """
    increments, panel = steps.increments, steps.panel
    if not (increments <= TIE).any():
        return steps
    if len(back := np.flatnonzero(increments < -TIE)):
        raise DataError(
            f"{len(back)} of {len(increments)} readings go against the trend ({panel.name_rows(steps.rows[back])}), "
            "and this process never turns back. Correct them if they are mistakes. Otherwise use WienerRE, "
            "NLMEMaximumLikelihood or SemorFrailty, which allow for noise."
        )
    tied = increments <= TIE
    opens_unit, closes_unit = np.zeros((2, len(increments)), dtype=bool)
    opens_unit[steps.first] = closes_unit[steps.last] = True
    head = np.flatnonzero(tied & (opens_unit | ~np.roll(tied, 1)))
    tail = np.flatnonzero(tied & (closes_unit | ~np.roll(tied, -1)))
    length, led, followed = tail - head + 1, ~opens_unit[head], ~closes_unit[tail]
    width = np.minimum(
        np.where(led, increments[head - 1], np.inf), np.where(followed, np.roll(increments, -1)[tail], np.inf)
    )
    if resolution > 0:
        level = panel.value[steps.rows[head]]
        width = np.minimum(width, np.abs(panel.scale.encode(panel.scale.decode(level) + resolution) - level))
    width = np.where(np.isfinite(width), np.maximum(width, TIE), _UNSEEN)
    # A known start is exact, so ties with it have only the upper half of their interval.
    at_start = steps.origins[head] < 0
    half = width * length / (length + 2 - at_start) / 2
    span = np.where(at_start, half, 2 * half)
    increments, widths = increments.copy(), np.zeros(len(increments))
    increments[head[led] - 1] -= half[led]
    increments[tail[followed] + 1] -= half[followed]
    increments[tied], widths[tied] = np.repeat(span / length, length), np.repeat(width, length)
    return replace(steps, increments=increments, tied=widths)


def as_read(scale: Scale, value: Array, resolution: float) -> Array:
    """Values as a gauge of this resolution would show them."""
    start = scale.decode(np.zeros(1))
    shown = start + resolution * np.round((scale.decode(value) - start) / resolution)
    rounded = scale.encode(shown) - scale.encode(start)
    return np.where(np.isfinite(rounded), rounded, value)
