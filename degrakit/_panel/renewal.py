"""Units in service, screened beside the training readings, and cut to the part that is in place."""

from dataclasses import replace

import numpy as np

from .._findings import Finding, caution
from .._numerics import Array
from .encoding import changes
from .later import Joined
from .panel import Panel
from .plausibility import late_starters, unequal_origins
from .screen import Suspects, screen_readings
from .training import Training

_REFERENCE = 50  # training units: enough to show the noise, the ordinary steps and the level when new
_OPENING = 6  # the readings of a new part whose line is run back to find when it was fitted


def current_parts(training: Training, joined: Joined) -> Joined:
    """The readings from which to forecast, with what the screen finds in them.

    A record that jumps back to new, and then wears again, starts afresh there. Its last reading stays last.
    """
    encoding, panel = training.encoding, joined.panel
    fitted = training.panel.spaced(_REFERENCE)
    baselines = training.baselines if fitted.source is None else training.baselines[fitted.source]
    readings = encoding.readings(panel.value, joined.baselines[panel.unit])
    both = _stack(
        fitted.with_values(encoding.readings(fitted.value, baselines[fitted.unit])),
        panel.with_values(readings),
    )
    *found, noise = screen_readings(both, encoding.scale.sign, fitted.n_units)
    strays, leaps, setbacks, renewals = (rows[rows >= len(fitted.unit)] - len(fitted.unit) for rows in found)

    unit = panel.unit[renewals]
    latest = np.append(unit[1:] != unit[:-1], True)[: len(unit)]
    sure = latest & (panel.value[panel.last[unit]] > panel.value[renewals])
    doubtful = renewals[~np.isin(unit, unit[sure])]
    findings = [*joined.findings, *Suspects(strays, leaps, setbacks, doubtful, noise).findings(panel)]
    if training.epochs is None:
        late = late_starters(both, encoding.scale.sign) - fitted.n_units
        findings += unequal_origins(panel, late[late >= 0])
    if sure.any():
        findings.append(_restarted(panel, renewals[sure]))
        joined = _restart(training, joined, readings, renewals[sure])
    return replace(joined, findings=tuple(findings))


def _stack(upper: Panel, lower: Panel) -> Panel:
    unit = np.append(upper.unit, lower.unit + upper.n_units)
    names = ("time", "value", "stress", "censor")
    time, value, stress, censor = (
        np.concatenate([getattr(upper, key), getattr(lower, key)]) for key in names
    )
    return Panel(unit, time, value, stress, censor)


def _restarted(panel: Panel, rows: Array) -> Finding:
    return caution(
        "replaced_part",
        f"Some records jump back to the level of a new unit and then wear again ({panel.name_rows(rows, 5)}). Each was "
        "taken as a replacement: the time left is the new part's, from the readings since. The limits do not allow "
        "for doubt about when it was fitted: give it its own id, and count its time from then.",
    )


def _restart(training: Training, joined: Joined, readings: Array, rows: Array) -> Joined:
    """Drop what precedes these rows in their units, and count time and any baseline from the new part's."""
    encoding, panel = training.encoding, joined.panel
    unit, first, epochs, baselines = (
        panel.unit[rows],
        panel.first.copy(),
        np.zeros(panel.n_units),
        joined.baselines.copy(),
    )
    first[unit], epochs[unit], baselines[unit] = rows, panel.time[rows], readings[rows]
    if encoding.baseline is None:
        epochs[unit] -= _ages(panel, rows)
    else:
        change = changes(panel.with_values(readings), baselines, encoding.baseline, "identity")
        panel = encoding.divided(panel.with_values(encoding.encode(change)), baselines)
    kept = np.arange(len(panel.unit)) >= first[panel.unit]
    panel = replace(panel, time=panel.time - epochs[panel.unit]).select(kept)
    places = np.where(kept, np.cumsum(kept) - 1, -1)
    return replace(
        joined,
        panel=panel,
        new=joined.new[kept],
        rows=np.where(joined.rows < 0, -1, places[joined.rows]),
        baselines=baselines,
        epochs=epochs,
    )


def _ages(panel: Panel, rows: Array) -> Array:
    """The age of each new part at its first reading, from the line through its first few.

    Parts are mostly changed at an inspection, so an age that noise cannot tell from 0, or from the whole
    interval, is taken as that.
    """
    counts = np.minimum(panel.last[panel.unit[rows]] - rows + 1, _OPENING)
    owner, early = Panel.runs(rows, counts)
    part = panel.gather(early, owner)
    time = part.time - panel.time[rows][owner]
    mean_t, mean_y = part.sum(time) / counts, part.sum(part.value) / counts
    t, y = time - mean_t[owner], part.value - mean_y[owner]
    slope = np.maximum(part.sum(t * y) / part.sum(t * t), 1e-12)
    variance = part.sum((y - slope[owner] * t) ** 2) / np.maximum(counts - 2, 1)
    error = np.sqrt(variance * (1 / counts + mean_t**2 / part.sum(t * t))) / slope
    interval = panel.time[rows] - panel.time[rows - 1]
    age = np.clip(mean_y / slope - mean_t, 0, interval)
    nearest = np.where(age < interval / 2, 0.0, interval)
    return np.where(np.abs(age - nearest) < 3 * error, nearest, age)
