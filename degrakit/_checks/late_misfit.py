"""Whether the fitted shape still keeps pace with the units as the test ends, which an extrapolation needs."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .._core.fit import Fit
from .._findings import Finding, caution
from .._numerics import Array
from .._panel import Panel
from .._panel.gauge import smoothed

_EARLY = 2 / 3  # of each unit's time on test: enough to fix its path, with some left to forecast
_FALSE_ALARM = 0.005  # so that sound fits all but never warn
_NEGLIGIBLE = 0.05  # a misfit in pace that many units would otherwise make significant
_SAMPLE = 500  # units: more would add cost, and no power that matters


class LateMisfit(NamedTuple):
    """Late readings that stray from the fitted shape."""

    ratio: float
    """How far units moved late in the test, over how far the fit expects from their earlier readings."""
    end: float
    """The accelerated time at which a typical unit's readings end."""

    def findings(self, clock: Array) -> list[Finding]:
        """The finding, if any of these accelerated times is past the readings."""
        message = (
            f"In the last third of the test, units moved {self.ratio:.3g} times as far as the fitted shape expects "
            "from their earlier readings, and this result continues that shape. The intervals do not allow for its "
            "being wrong: try another, or test for longer."
        )
        return [caution("late_misfit", message)] if clock.max() > self.end * (1 + 1e-9) else []


def find_late_misfit(fit: Fit, panel: Panel) -> LateMisfit | None:
    """Forecast each unit's late readings from its early ones, and test the misses across units.

    Units that leave on failing are not judged, since their records end where they happen to be high.
    """
    early = panel.sum((panel.scored & ~_late(panel)).astype(int))
    usable = (early > 0) & (panel.sum(np.abs(panel.censor)) == 0)
    if panel.exit_level is not None or usable.sum() < 3:
        return None
    panel = panel.take(np.flatnonzero(usable)).spaced(_SAMPLE)
    late = _late(panel)
    path = fit.unit_path(panel.with_values(np.where(late, np.nan, panel.value)))
    reached = path[panel.last - panel.sum(late.astype(int))][panel.unit]
    sums = panel.sum(late[:, None] * np.column_stack([path - reached, smoothed(panel).value - path]))
    expected, misses = sums[np.isfinite(sums).all(axis=1)].T  # a forecast may run away
    if len(misses) < 3:
        return None
    t, ratio = misses.mean() / misses.std(ddof=1) * np.sqrt(len(misses)), 1 + misses.sum() / expected.sum()
    if not (2 * stdtr(len(misses) - 1, -abs(t)) < _FALSE_ALARM and abs(ratio - 1) > _NEGLIGIBLE):
        return None
    return LateMisfit(float(ratio), float(np.median(panel.clock(fit.beta)[0][panel.last])))


def _late(panel: Panel) -> Array:
    return panel.time > (_EARLY + 1e-9) * panel.time[panel.last][panel.unit]
