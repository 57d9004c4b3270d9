"""Readings and times that are valid, and yet look like mistakes."""

import numpy as np

from .._findings import Finding, caution
from .panel import Panel

# An outlying reading lies outside its neighbours by more than both of these:
_LARGE_STEPS = 10.0  # times the 90th percentile of the steps, which noise and ordinary jumps do not reach
_HARMLESS = 0.25  # of the range of the readings, since less would hardly sway a fit
_LEAST_STEPS = 20  # with fewer, the outlier's own two steps set that percentile

_LATE = 0.9  # of the last time; hardly any test starts its readings later, but calendar years do


def outlying_readings(panel: Panel) -> list[Finding]:
    """Readings far outside their two nearest, in a panel whose values rise.

    A jump that stays, or that ends a record in the direction of failure, may be real damage and is let pass.
    """
    value, long = panel.value, panel.counts > 2
    if not long.any():
        return []
    back = panel.steps(value)
    back[panel.first] = 0.0
    ahead = np.append(-back[1:], 0.0)
    apart = np.maximum(np.minimum(back, ahead), -np.maximum(back, ahead))
    first, last = panel.first[long], panel.last[long]
    apart[first] = value[first] - np.maximum(value[first + 1], value[first + 2])
    apart[last] = np.minimum(value[last - 1], value[last - 2]) - value[last]
    sizes = np.abs(back[back != 0])
    if len(sizes) < _LEAST_STEPS or apart.max() < sizes.mean():
        return []
    least = max(_LARGE_STEPS * np.quantile(sizes, 0.9), _HARMLESS * np.ptp(np.quantile(value, [0.05, 0.95])))
    rows = np.flatnonzero((apart > least) & (panel.censor == 0))
    if not len(rows):
        return []
    return [
        caution(
            "outlying_readings",
            f"Some readings lie far from their neighbours ({panel.name_rows(rows[np.argsort(-apart[rows])])}), and can "
            "sway the fit. Check them, and correct or remove any that are mistakes.",
        )
    ]


def calendar_times(panel: Panel) -> list[Finding]:
    """Times that may be years or clock readings, and not ages."""
    earliest = panel.time.min()
    if not _LATE < earliest < 1:
        return []
    return [
        caution(
            "calendar_times",
            f"The times run from {earliest * panel.scale.time:.10g} to {panel.scale.time:.10g}, and are taken as ages, "
            "with every unit new at 0. If they are calendar times, subtract the time at which each unit started.",
        )
    ]
