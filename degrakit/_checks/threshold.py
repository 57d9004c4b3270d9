"""Whether life to a failure level has a meaning under a fit."""

import numpy as np

from .._core.fit import LifeModel
from .._core.life import Condition
from .._findings import Finding, caution
from .._panel import Panel
from .._panel.encoding import Encoding
from .._panel.training import Training
from ..exceptions import DataError

_FAILED_AT_START = 0.005  # the share of units below which leaving them out moves no percentile in use
_EARLY_PACE = 10.0  # times the pace first seen, which even the power 0.15 of time does not exceed before then
_PROBE = np.append(0.0, np.geomspace(1e-3, 1e3, 241))  # the times at which a moving threshold is examined


def check_side(level: float, training: Training) -> None:
    """Refuse a level short of the start, where the data show the start; otherwise the fit will tell."""
    panel = training.panel
    if level <= 0 and (panel.known_start or level <= -_wear_unseen(panel)):
        raise _wrong_side(level, training.encoding)


def _wear_unseen(panel: Panel) -> float:
    """A generous bound on how far a typical unit had moved before its first reading."""
    if np.mean(panel.time[panel.first] == 0) > 0.5:
        return 0.0
    first, last = panel.first[panel.counts > 1], panel.last[panel.counts > 1]
    if not len(first):
        return np.inf
    paces = [
        (panel.value[row] - panel.value[first]) / (panel.time[row] - panel.time[first])
        for row in (first + 1, last)
    ]
    return _EARLY_PACE * float(np.median(np.maximum(*paces) * panel.time[first]))


def review_reach(condition: Condition, panel: Panel) -> list[Finding]:
    """A finding, if no unit was ever seen sound and nothing says where units start."""
    if panel.known_start or (panel.value < condition.levels(panel.time)).any():
        return []
    message = (
        "Every reading is already past the threshold, so the life is extrapolated back to before the first. "
        "Check the threshold, and give start= if the level of a new unit is known."
    )
    return [caution("failed_before_reading", message)]


def review_threshold(fit: LifeModel, condition: Condition, encoding: Encoding) -> list[Finding]:
    """Refuse a level for which life has no meaning, and list the doubts about any other."""
    at_start, ever = condition.raw_cdf(fit, np.array([0.0, 1e40])).tolist()
    if at_start >= 0.5:
        raise _wrong_side(float(condition.levels(np.zeros(1))[0]), encoding)
    findings = []
    if at_start > _FAILED_AT_START:
        message = f"{at_start:.1%} of units are estimated to start past the threshold; the life is that of the others."
        findings.append(caution("failed_at_start", message))
    if ever < 0.5 and not callable(condition.level):
        message = (
            f"The fitted paths level off short of the threshold, so {1 - ever:.0%} of units never fail. Readings "
            "cannot prove that: unless the physics says so, name a shape that keeps going."
        )
        findings.append(caution("plateau", message))
    if callable(condition.level) and (np.diff(condition.levels(_PROBE)) > 0).any():
        reached = condition.raw_cdf(fit, _PROBE)
        if (np.maximum.accumulate(reached) - reached).max() > 1e-6:
            raise DataError(
                "The threshold moves away from the paths faster than they rise, so being past it is not the "
                "same as having crossed it. Use one that stays put or moves toward them."
            )
        message = "The threshold moves away from the paths: a unit that it overtakes again counts as sound."
        findings.append(caution("receding_threshold", message))
    return findings


def _wrong_side(level: float, encoding: Encoding) -> DataError:
    """The error for a threshold that units have passed when they start."""
    threshold, start = encoding.decode(np.array([level, 0.0]))
    moves, side = ("rise", "above") if encoding.scale.sign > 0 else ("fall", "below")
    what = {None: "readings", "subtract": "changes from the baseline", "divide": "ratios to the baseline"}
    return DataError(
        f"The threshold {threshold:g} is on the wrong side of the start: the {what[encoding.baseline]} {moves} "
        f"from about {start:g}. Give a threshold {side} the start, on the same scale. If the readings {moves} "
        "only at first and then turn, test for longer, or leave out those before the turn."
    )
