"""Whether the failures seen in the test bear out the fitted life."""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr, bdtrc

from .._core.fit import Fit
from .._core.life import Condition
from .._findings import Finding, contradicted
from .._panel import Panel

_SHARES_OF_TEST = np.array([0.5, 0.75, 1.0])  # where the binomial test is made
_FALSE_ALARM = 2e-4  # for each time and side, so about one sound fit in a thousand is flagged
_NEGLIGIBLE = 0.1  # a difference in the share failed that many units would otherwise make significant


def review_crossings(fit: Fit, panel: Panel, condition: Condition) -> list[Finding]:
    """A finding, if the share of units seen past the level is far from what the fitted life implies.

    At each of a few times, a unit counts as failed if its latest reading was past the level, and as
    possibly failed unless its next reading was short of it.
    """
    times = np.quantile(panel.time[panel.last], 0.5, method="lower") * _SHARES_OF_TEST
    past = panel.value >= condition.levels(panel.time)
    for t, expected in zip(times, np.clip(condition.raw_cdf(fit, times), 0, 1), strict=True):
        latest = panel.first + panel.sum((panel.time <= t).astype(int)) - 1
        following = panel.first + panel.sum((panel.time < t).astype(int))
        failed = (latest >= panel.first) & past[latest]
        sound = ~failed & (following <= panel.last) & ~past[np.minimum(following, panel.last)]
        n, least, most = panel.n_units, int(failed.sum()), int((~sound).sum())
        off = _off_by(expected, least, most, n)
        if off and off == _off_by(_share_read_past(fit, panel, condition, t), least, most, n):
            message = (
                f"The model has {expected:.0%} of units failed by time {t * panel.scale.time:g}, but the readings "
                f"show {least if off > 0 else most} of {n}. Try another shape or family: see compare."
            )
            return [contradicted("failures_disagree", message)]
    return []


def _off_by(share: float, least: int, most: int, n: int) -> int:
    """1 if even ``least`` of n is far above the share, −1 if even ``most`` is far below it, and otherwise 0."""
    if least / n > share + _NEGLIGIBLE and bdtrc(least - 1, n, share) < _FALSE_ALARM:
        return 1
    return -int(most / n < share - _NEGLIGIBLE and bdtr(most, n, share) < _FALSE_ALARM)


def _share_read_past(fit: Fit, panel: Panel, condition: Condition, t: float) -> float:
    """The share of readings past the level at one time. Gauge noise sets it apart from the share failed."""
    size = 2000
    probe = replace(panel.gather(np.zeros(size, dtype=int), np.arange(size)), time=np.full(size, t))
    return float(np.mean(fit.simulate(probe, np.random.default_rng(0)) >= condition.levels(probe.time[:1])))
