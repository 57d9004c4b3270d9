"""Times and columns that are valid, and yet look like mistakes."""

import numpy as np
from scipy.special import stdtr

from .._findings import Finding, caution, note
from .._numerics import Array
from .covariates import TEMPERATURE_UNITS, Covariates, named_scale
from .panel import Panel

_LATE = 0.9  # of the last time; hardly any test starts its readings later, but calendar years do
_SOON = 0.02  # of the time on test: an offset that hardly moves a life
_AS_NEW = 0.3  # of the wear that their age implies, below which units look new
_FALSE_ALARM = 0.001


def calendar_times(panel: Panel) -> list[Finding]:
    """Times that may be years or clock readings, and not ages."""
    earliest = panel.time.min()
    if not _LATE < earliest < 1:
        return []
    return [
        caution(
            "calendar_times",
            f"The times run from {earliest * panel.scale.time:.10g} to {panel.scale.time:.10g}, and are taken as ages, "
            "with every unit new at 0. If they are calendar times, subtract the time at which each unit started, "
            'or use origin="first" if it was new at its first reading.',
        )
    ]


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


def temperature_scales(covariates: Covariates) -> list[Finding]:
    """Arrhenius columns whose names give another scale than the one that they were taken on."""
    findings, kinds = [], {unit: kind for kind, unit in TEMPERATURE_UNITS.items()}
    for item in covariates.items:
        taken, named = TEMPERATURE_UNITS.get(item.kind), named_scale(item.column)
        if taken and named and named != taken:
            remedy = (
                f"give it the kind {kinds[named]}"
                if named in kinds
                else f"convert it, and the use condition, to {taken}"
            )
            message = (
                f"The column {item.column!r} was taken as {taken.replace('K', 'kelvin')}, though its name suggests "
                f"{named.replace('K', 'kelvin')}. If so, the life is wrong: {remedy}."
            )
            findings.append(caution("temperature_scale", message))
    return findings
