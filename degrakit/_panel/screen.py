"""The screen that all readings pass before any fit or refusal: false readings, and parts that were replaced."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._findings import Finding, caution
from .._numerics import Array
from ..exceptions import DataError
from .jumps import find_jumps, prevailing_sign
from .panel import Panel

_NEAR = 3.0  # standard deviations, within which a reading is as good as new
_SHOWN = 5


class Suspects(NamedTuple):
    """Rows of a panel. All but the strays are the first reading after a jump that lasts."""

    strays: Array
    leaps: Array
    setbacks: Array
    """Away from failure, but not to the level of a new unit."""
    renewals: Array
    """Back to the level of a new unit."""
    noise: float

    def findings(self, panel: Panel) -> list[Finding]:
        strays, leaps, setbacks, renewals = (
            panel.name_rows(rows, _SHOWN) for rows in (self.strays, self.leaps, self.setbacks, self.renewals)
        )
        findings = []
        if strays:
            message = (
                f"Some readings lie far from their neighbours ({strays}), and can sway the result. Check them: "
                "correct any that are mistakes, and leave blank any that stand for a missing reading."
            )
            findings.append(caution("outlying_readings", message))
        if leaps:
            message = (
                f"Some records jump toward failure in one step ({leaps}). If those readings are false, as from an "
                "unfinished cycle, remove them. If they are real, the units failed suddenly, which a model of "
                "gradual wear does not describe."
            )
            findings.append(caution("sudden_jump", message))
        if renewals:
            message = (
                f"Some records jump back to the level of a new unit ({renewals}), and were taken as one part each, "
                "which overstates the life. If a part was replaced, give the new one its own id, and count its time "
                'from its fitting, as origin="first" does. Otherwise check those readings.'
            )
            findings.append(caution("replaced_part", message))
        if setbacks:
            message = (
                f"Some records jump away from failure and stay there ({setbacks}), which wear does not do. After a "
                "repair or a change of gauge, keep only the readings on one side of the jump."
            )
            findings.append(caution("setback", message))
        return findings


def screen_readings(panel: Panel, sign: int | None = None, n_fitted: int | None = None) -> Suspects:
    """The suspects among readings in the user's units. The first ``n_fitted`` units, or all, show what is new."""
    with np.errstate(all="ignore"):
        panel = panel.with_values((sign or prevailing_sign(panel)) * panel.value)
        jumps = find_jumps(panel)
        back = jumps.setbacks
        renewed = _as_new(panel, back, panel.first[:n_fitted], jumps.noise)
    # One reading cannot show that a jump lasts.
    lone = ~renewed & (back == panel.last[panel.unit[back]])
    zeros = _zeros(panel)
    if len(zeros):
        zeros = zeros[~np.isin(panel.unit[zeros], panel.unit[jumps.leaps[panel.value[jumps.leaps] == 0]])]
    strays = np.unique(np.concatenate([jumps.strays, back[lone], zeros]))
    lasting = ~lone & ~np.isin(back, strays)
    return Suspects(strays, jumps.leaps, back[lasting & ~renewed], back[lasting & renewed], jumps.noise)


def outlying_readings(panel: Panel) -> list[Finding]:
    """The findings of the screen, for a panel whose readings are as the user gave them."""
    return screen_readings(panel).findings(panel)


@contextmanager
def suspects_first(findings: Sequence[Finding]) -> Iterator[None]:
    """Put these findings ahead of any refusal, since false readings may be its real cause."""
    try:
        yield
    except DataError as error:
        if not findings:
            raise
        doubts = " ".join(finding.message for finding in findings)
        raise DataError(f"{doubts}\nAs they stand, the readings are refused. {error}") from None


def _as_new(panel: Panel, back: Array, firsts: Array, noise: float) -> Array:
    """Whether each of these rows is no more worn than a part fitted since the row before would be."""
    if not len(back):
        return np.zeros(0, dtype=bool)
    value, time, first = panel.value, panel.time, panel.first[panel.unit[back]]
    new = np.median(value[firsts])
    spread = np.median(np.abs(value[firsts] - new)) / 0.6745
    pace = np.maximum(value[back - 1] - value[first], 0) / (time[back - 1] - time[first])
    # Early wear may be faster than the average, as the step that follows would show.
    after = np.minimum(back + 1, panel.last[panel.unit[back]])
    worn = 2 * np.maximum(pace * (time[back] - time[back - 1]), value[after] - value[back])
    left, slack = value[back] - new, _NEAR * np.hypot(noise, spread)
    drop = value[back - 1] - value[back]
    return (np.abs(left) < worn + slack) & (drop > np.maximum(left, slack))


def _zeros(panel: Panel) -> Array:
    """Readings of exactly 0 that lie far from all the others, or from all the others at the first time."""
    zero = (panel.value == 0) & (panel.censor == 0)
    if not zero.any():
        return np.flatnonzero(zero)
    opening = panel.time == panel.time.min()
    if not zero[opening].all() and _far_from_zero(panel.value[~zero], 1.0):
        return np.flatnonzero(zero)
    if _far_from_zero(panel.value[opening & ~zero], _NEAR):
        return np.flatnonzero(zero & opening)
    return np.empty(0, dtype=int)


def _far_from_zero(values: Array, spreads: float) -> bool:
    """Whether 0 lies outside these by so many times their spread, and by more than a coarse gauge's steps."""
    if values.min(initial=0) < 0 < values.max(initial=0) or len(distinct := np.unique(values)) < 4:
        return False
    spread = np.ptp(np.quantile(values, [0.1, 0.9]))
    return bool(np.abs(distinct).min() > max(spreads * spread, _NEAR * np.diff(distinct).min()))
