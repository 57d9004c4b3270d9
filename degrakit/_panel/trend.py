"""What the readings say before any model is fitted: their direction, start and exit rule."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .._findings import Finding, caution, note
from .._numerics import Array
from ..exceptions import DataError
from .panel import Panel

# The p-values of the two tests of a trend. A wrong direction inverts every answer, so "auto" asks for more
# evidence than a direction that the user has stated.
_CLEAR = 0.005  # above this in either test, the trend is weak
_MOST_P_FOUND = (_CLEAR, 0.1)  # the slope within units, and the mean slope of the units
_MOST_P_STATED = (0.1, 0.5)
_DISSENT = 0.2  # the share of units going the other way, below which they are exceptions and not a dispute

# Readings at time 0 refute a known start if their mean is off by more than both of these:
_START_ERRORS = 4.0  # standard errors, which noise alone seldom reaches
_START_GAP = 0.02  # of the size of the readings, since less hardly moves a life

_LEAST_WITNESSES = 3  # units that must agree on a start or an exit level, since two may do so by chance

_SIGNS = {"increasing": 1, "decreasing": -1}
_TURNED = (
    "The readings head for failure only in the second half of the test, so the life rests on that half. Check the "
    'threshold; then test for longer, or use AutoModel or path="run_in", which allow for an early recovery.'
)
_NO_TREND = "Check that y is the degrading quantity and that the time column is right, or test for longer."


class Trend(NamedTuple):
    """The way that readings go, with the p-values of two t-tests."""

    sign: int
    p_within: float
    """That the slope within units stands out from their scatter."""
    p_common: float
    """That the units' mean slope stands out from the spread of their slopes; 0 unless they disagree in sign."""

    @property
    def clear(self) -> bool:
        return max(self.p_within, self.p_common) <= _CLEAR


def find_direction(panel: Panel, direction: str, level: float | None = None) -> tuple[int, list[Finding]]:
    """The sign of the trend in a panel that is not yet oriented, and any doubt about it.

    Both tests of the ``Trend`` must pass. Readings that first improve and have since turned toward the threshold's
    ``level``, or in the stated direction, go by the second half of each record.
    """
    if (trend := _trend(panel)) is None:
        raise DataError("All readings are at one time, so they show no trend. Add readings at other times.")
    wanted = _SIGNS.get(direction, int(np.sign(level or 0)))
    if wanted and not (trend.clear and trend.sign == wanted):
        late = panel.select(panel.time >= panel.time[panel.last][panel.unit] / 2)
        since = _trend(replace(late, known_start=False))
        if since is not None and since.clear and since.sign == wanted:
            return wanted, [caution("early_recovery", _TURNED)]
    found = "increasing" if trend.sign > 0 else "decreasing"
    most_within, most_common = _MOST_P_FOUND if direction == "auto" else _MOST_P_STATED
    # A handful of readings cannot pass a test, though they leave no doubt when every step goes one way.
    unanimous = not trend.clear and _one_way(panel, trend.sign)
    if trend.p_within > most_within and not unanimous:
        raise DataError(f"The readings show no trend that stands out from their scatter. {_NO_TREND}")
    if trend.p_common > most_common:
        raise DataError(f"The readings show no trend in common: some units rise and others fall. {_NO_TREND}")
    if direction not in ("auto", found):
        raise DataError(f"direction={direction!r}, but the readings are {found}. Use direction={found!r}.")
    if trend.clear:
        return trend.sign, []
    message = "The trend barely stands out from the scatter, so the life is poorly known."
    return trend.sign, [note("weak_trend", message) if unanimous else caution("weak_trend", message)]


def _one_way(panel: Panel, sign: int) -> bool:
    steps = sign * np.delete(panel.steps(panel.value), panel.first)
    return len(steps) > 1 and bool((steps > 0).all())


def _trend(panel: Panel) -> Trend | None:
    """None if all readings are at one time."""
    sxx, sxy, syy, dof = _moments(panel)
    if not sxx.sum() > 0:
        return None
    explained = sxy.sum() ** 2 / sxx.sum()
    residual = max(syy - explained, 1e-14 * syy)
    p_within = (
        2 * stdtr(dof, -np.sqrt(explained * dof / residual)) if syy > 0 and dof > 0 else float(syy <= 0)
    )
    sign = 1 if sxy.sum() > 0 else -1
    slopes = sign * sxy[sxx > 0] / np.sqrt(sxx[sxx > 0])
    p_common = 0.0
    if len(slopes) > 1 and np.mean(slopes < 0) >= _DISSENT:
        p_common = 2 * stdtr(len(slopes) - 1, -slopes.mean() / slopes.std(ddof=1) * np.sqrt(len(slopes)))
    return Trend(sign, p_within, p_common)


def _moments(panel: Panel) -> tuple[Array, Array, float, int]:
    """Each unit's centred sums of tt and ty, the total of yy, and the residual degrees of freedom."""
    anchors = (panel.known_start & (panel.time[panel.first] > 0)).astype(int)
    if not panel.known_start and np.sum(panel.counts > 1) < min(2, panel.n_units):
        panel, anchors = replace(panel, unit=np.zeros_like(panel.unit)), np.zeros(1, dtype=int)
    counts = panel.counts + anchors
    mean_t, mean_y = panel.sum(panel.time) / counts, panel.sum(panel.value) / counts
    t, y = panel.time - mean_t[panel.unit], panel.value - mean_y[panel.unit]
    sxx = panel.sum(t * t) + anchors * mean_t**2
    sxy = panel.sum(t * y) + anchors * mean_t * mean_y
    syy = float(y @ y + anchors @ mean_y**2)
    flat = syy <= 1e-24 * float(panel.value @ panel.value)
    return np.where(sxx > 1e-24, sxx, 0.0), sxy, 0.0 if flat else syy, int(counts.sum()) - len(counts) - 1


def common_start(panel: Panel, from_every_unit: bool) -> float | None:
    """The one value that all time-0 readings share, if enough units have such a reading to trust it."""
    opening = panel.value[panel.time == 0]
    if panel.censor[panel.time == 0].any():  # such readings share the gauge's limit, which is not the start
        return None
    needed = (
        panel.n_units if from_every_unit else min(panel.n_units, max(_LEAST_WITNESSES, panel.n_units / 2))
    )
    return float(opening[0]) if len(opening) >= needed and np.ptp(opening) == 0 else None


def check_start(panel: Panel) -> list[Finding]:
    """Compare time-0 readings with a known start, which is 0 in the panel."""
    # A bound that the start keeps to says nothing against it.
    rows = np.flatnonzero((panel.time == 0) & (panel.censor * panel.value >= 0))
    opening = panel.value[rows]
    off = np.abs(opening) > 1e-6
    if not (panel.known_start and off.any()):
        return []
    spread = opening.std(ddof=1) if len(rows) > 1 else np.inf
    if abs(opening.mean()) > max(_START_GAP, _START_ERRORS * spread / np.sqrt(len(rows))):
        raise DataError(
            f"The time-0 readings ({panel.name_rows(rows[off])}) disagree with the level that every unit is "
            "taken to start from. Correct start=, or leave it out; use baseline= if units start apart."
        )
    message = f"{off.sum()} time-0 readings differ from the common start, which was used in their place."
    return [caution("start_overridden", message)]


def find_exit_level(panel: Panel, threshold: float | None) -> float | None:
    """The level at which units leave the test, if the records end as that rule would have them.

    No reading but a unit's last may reach the level, and some unit that reached it must have stopped
    early. The threshold is tried first; otherwise the level is where the early leavers part from the rest.
    """
    going = panel.time > 0
    going[panel.last] = False
    early = panel.time[panel.last] < panel.time.max()
    if not (early.any() and going.any()):
        return None
    highest, final = panel.value[going].max(), panel.value[panel.last]
    if threshold is not None and highest < threshold <= final[early].max():
        return threshold
    if _LEAST_WITNESSES <= early.sum() <= going.sum() and final[early].min() > highest:
        return float(highest + final[early].min()) / 2
    return None
