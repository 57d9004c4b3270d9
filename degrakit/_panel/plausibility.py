"""Times and columns that are valid, and yet look like mistakes."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc, stdtr

from .._findings import Finding, caution, note
from .._numerics import Array
from .covariates import TEMPERATURE_UNITS, Covariate, Covariates, named_scale
from .panel import Panel

_LATE = 0.9  # of the last time; hardly any test starts its readings later, but calendar years do
_SOON = 0.02  # of the time on test: an offset that hardly moves a life
_AS_NEW = 0.3  # of the wear that their age implies, below which units look new
_FALSE_ALARM = 0.001
_FANNED = 4.0  # times the spread of the first readings; a power of time under 2.3 fans out by less
_CRYOGENIC, _OVEN = (
    200.0,
    250.0,
)  # products are seldom used below the first in kelvin, or above the second in °C
_USUAL_KELVIN = (290.0, 500.0)  # for the temperatures of a test


def calendar_times(panel: Panel, baseline: str | None) -> list[Finding]:
    """Times that may be years, or the readings of a clock or an odometer, and not ages."""
    earliest = panel.time.min()
    if _LATE < earliest < 1:
        sign = ""
    elif baseline is None and _fan_out_late(panel):
        sign = " But the units wear at different rates and are still alike when first read, as new ones would be."
    else:
        return []
    return [
        caution(
            "calendar_times",
            f"The times run from {earliest * panel.scale.time:.10g} to {panel.scale.time:.10g}, and are taken as ages, "
            f"with every unit new at 0.{sign} If they are calendar times or an odometer's, subtract the time at which "
            'each unit started, or use origin="first" if it was new at its first reading.',
        )
    ]


def _fan_out_late(panel: Panel) -> bool:
    """Whether the units differ far less at their first readings than their wear since time 0 should make them.

    Their pace is taken over as long again as their age then, so that it is about the pace before.
    """
    age, first = panel.time[panel.first], panel.first
    if (n := panel.n_units) < 3 or not (age.all() and panel.steady) or panel.counts.min() < 2:
        return False
    later = np.clip(panel.locate(np.arange(n), 2 * age), first + 1, panel.last)
    span = panel.time[later] - panel.time[first]
    # Noise in a short span would pass for a spread of rates, so the spread is never scaled up.
    gained = (panel.value[later] - panel.value[first]) * np.minimum(age / span, 1.0)
    if panel.known_start and panel.value[first].mean() > _AS_NEW * gained.mean():
        return False
    # Paths that speed up, as past a knee, say nothing of the pace before.
    pace = np.mean(gained / np.minimum(age, span))
    step = np.mean((panel.value[first + 1] - panel.value[first]) / (panel.time[first + 1] - age))
    ratio = gained.var() / max(panel.value[first].var(), 1e-12)
    alike = ratio > _FANNED**2 and fdtrc(n - 1, n - 1, ratio) < _FALSE_ALARM
    return bool(alike and step > pace / 2 > 0 and np.median(age) > 5 * _SOON and not panel.censor.any())


def late_starters(panel: Panel, sign: int) -> Array:
    """Units first read well after others at their stress, if they lack the wear that those gained meanwhile."""
    none, start, value = np.empty(0, dtype=int), panel.time[panel.first], sign * panel.value
    spans = panel.time[panel.last] - start
    if not np.ptp(start) > _SOON * np.median(spans) > 0:
        return none
    # A stress of each unit's own leaves no peers, and is unlikely to have set the time of its first reading.
    group = panel.stratum if panel.stratum.max() < panel.n_units / 2 else np.zeros_like(panel.stratum)

    def mean(values: Array, units: Array) -> Array:
        return (np.bincount(group, values * units) / np.maximum(np.bincount(group, units), 1))[group]

    late = start > mean(start, np.ones(len(start))) + _SOON * np.median(spans)
    early = ~late & (mean(late, np.ones(len(start))) > 0) & (spans > 0)
    late &= mean(early, early) > 0
    if not late.any():
        return none
    # What each early unit read when it was as old as the late ones were at first, or else at its end.
    age, units = mean(start, late), np.arange(panel.n_units)
    after = np.clip(panel.locate(units, age), np.minimum(panel.first + 1, panel.last), panel.last)
    before = np.maximum(after - 1, panel.first)
    share = np.clip(
        (age - panel.time[before]) / np.maximum(panel.time[after] - panel.time[before], 1e-300), 0, 1
    )
    aged, new = value[before] + share * (value[after] - value[before]), value[panel.first]
    due, seen = (aged - mean(new, early))[early], (new - mean(new, early))[late]
    dof = len(due) + len(seen) - 2
    if dof < 1 or not seen.mean() < _AS_NEW * due.mean() > _SOON * np.median(value[panel.last] - new):
        return none
    variance = (len(due) * due.var() + len(seen) * seen.var()) / dof * (1 / len(due) + 1 / len(seen))
    t = (due.mean() - seen.mean()) / max(np.sqrt(variance), 1e-12 * due.mean())
    # Units that wear at very different rates hide the shortfall, but not that the late ones are all but new.
    unworn = np.abs(seen).max() < due.min() / 10 and len(due) > 1
    return np.flatnonzero(late) if unworn or stdtr(dof, -t) < _FALSE_ALARM else none


def unequal_origins(panel: Panel, late: Array) -> list[Finding]:
    """The finding for the units that :func:`late_starters` gives."""
    rows = panel.first[late[np.argsort(-panel.time[panel.first[late]], kind="stable")]]
    message = (
        f"Some units look new at a first reading much later than others' ({panel.name_rows(rows)}), "
        "and were taken to have been wearing since time 0. If the times are those of an odometer or a clock, "
        'fit with origin="first", or subtract the time at which each unit started.'
    )
    return [caution("unequal_origins", message)] if len(late) else []


def late_baselines(panel: Panel) -> list[Finding]:
    """Units whose baseline is a reading after time 0."""
    start = panel.time[panel.first]
    late = np.flatnonzero(start > 0)
    if not len(late):
        return []
    rows = panel.first[late[np.argsort(-start[late], kind="stable")]]
    message = (
        f"The baseline of {len(late)} of {panel.n_units} units is a reading after time 0 ({panel.name_rows(rows)}), "
        'so any wear before it is not counted. Add the time-0 readings, or use origin="first" if the units were new '
        "then."
    )
    slight = np.mean(start / np.maximum(panel.time[panel.last], 1e-300)) < _SOON / 4
    return [note("late_baseline", message) if slight else caution("late_baseline", message)]


def temperature_scales(covariates: Covariates, panel: Panel) -> list[Finding]:
    """Arrhenius columns whose names, or else whose values, give another scale than they were taken on."""
    findings, kinds = [], {unit: kind for kind, unit in TEMPERATURE_UNITS.items()}
    for item, values in _temperatures(covariates, panel.stress):
        taken, named, clue = TEMPERATURE_UNITS[item.kind], named_scale(item.column), "its name suggests"
        if named is None:
            usual = _USUAL_KELVIN[0] < values.min() and values.max() < _USUAL_KELVIN[1]
            named = "K" if usual else "°C" if values.max() < _CRYOGENIC else taken
            clue = "its name gives no scale and its values suggest"
        if named != taken:
            remedy = (
                f"give it the kind {kinds[named]}"
                if named in kinds
                else f"convert it, and the use condition, to {taken}"
            )
            message = (
                f"The column {item.column!r} was taken as {_spelled(taken)}, though {clue} {_spelled(named)}. "
                f"If so, the life is wrong: {remedy}."
            )
            findings.append(caution("temperature_scale", message))
    return findings


def use_temperatures(covariates: Covariates, panel: Panel, stress: Array) -> list[Finding]:
    """Temperatures of a use condition that look to be on the other scale than those of the test."""
    findings = []
    for item, values in _temperatures(covariates, np.vstack([panel.stress, stress])):
        taken, tested, use = TEMPERATURE_UNITS[item.kind], values[:-1], values[-1]
        low, high = (use, tested.min()) if taken == "K" else (tested.max(), use)
        if low < _CRYOGENIC and high > _OVEN:
            message = (
                f"The use condition has {item.column!r} at {use:g} {taken}, and the test ran from {tested.min():g} "
                f"to {tested.max():g} {taken}. If it was meant on another scale, give it in {_spelled(taken)}."
            )
            findings.append(caution("temperature_scale", message))
    return findings


def _temperatures(covariates: Covariates, stress: Array) -> Iterator[tuple[Covariate, Array]]:
    """Each Arrhenius column, with the user's numbers behind these rows of terms."""
    owners = [item for item in covariates.items for _ in item.names]
    for item, terms in zip(owners, stress.T, strict=True):
        if item.kind in TEMPERATURE_UNITS:
            yield item, item.values(terms)


def _spelled(scale: str) -> str:
    return scale.replace("K", "kelvin")
