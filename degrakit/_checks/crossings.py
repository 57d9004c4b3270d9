"""Whether the units that failed in the test, and those that did not, bear out the fitted life."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, nctdtrit, ndtri

from .._core.fit import Fit
from .._core.life import Condition
from .._findings import Finding, contradicted
from .._numerics.order import lower_quantile
from .._panel import Panel
from .._panel.panel import SAME_TIME

_SHARES_OF_TEST = np.array(
    [0.1, 0.25, 0.5, 0.75, 1.0]
)  # where the binomial test is made, besides at failures
_FAILURES = 6  # the most failure times at which it is made too
_MOST_GROUPS = 8  # of units at one stress, each judged by itself
_REMEDY = "Try another shape or family: see compare."

# A share is refuted if it is far off on fair evidence, or somewhat off on strong evidence. The fit has seen the
# same units, so sound fits are flagged far more seldom than these p-values suggest.
_GROSS_ODDS, _GROSS_GAP, _FAIR = 3.0, 0.03, 0.01
_GAP, _STRONG = 0.1, 2e-4
_B10 = 0.1
_NEAR = 0.8  # of the way to the level: a unit that has come so far may have crossed it between readings


class _Group(NamedTuple):
    """Units whose times are ages at one stress."""

    panel: Panel
    condition: Condition
    label: str


def review_crossings(fit: Fit, panel: Panel, condition: Condition) -> list[Finding]:
    """A finding, if the units seen past the level, or short of it, refute the share that the fit has failed."""
    groups = list(_groups(fit, panel, condition))
    for group in groups:
        if message := _refutation(fit, group, len(groups)) or _out_of_reach(fit, group):
            return [contradicted("failures_disagree", message)]
    return []


def _groups(fit: Fit, panel: Panel, condition: Condition) -> Iterator[_Group]:
    """The units of each stress level, and all units on the accelerated clock where stress only speeds that."""
    if not len(fit.beta):
        yield _Group(panel, condition, "")
        return
    if panel.steady and panel.stratum.max() < _MOST_GROUPS:
        for code in range(panel.stratum.max() + 1):
            part = panel.take(np.flatnonzero(panel.stratum == code))
            label = f" at the stress of unit {part.name_units(np.arange(1))}"
            yield _Group(part, replace(condition, stress=part.stress[-1]), label)
    if callable(condition.level):
        return
    # The clock runs at the harshest stress, so that its times lie within the test.
    speeds = np.exp(panel.stress @ fit.beta)
    harsh, mild = (replace(condition, stress=panel.stress[row]) for row in (speeds.argmax(), speeds.argmin()))
    t = np.geomspace(0.01, 100, 9)
    if np.allclose(harsh.raw_cdf(fit, t), mild.raw_cdf(fit, t * speeds.max() / speeds.min()), atol=1e-4):
        yield _Group(
            replace(panel, time=panel.clock(fit.beta)[0] / speeds.max()), harsh, " at the harshest stress"
        )


def _refutation(fit: Fit, group: _Group, n_groups: int) -> str | None:
    """Binomial tests at a few times, each of which gives the fit the benefit of every doubt about a unit."""
    panel, condition, _ = group
    levels, rows = condition.levels(panel.time), np.arange(len(panel.unit))
    short = (panel.value < levels) & (panel.censor <= 0)
    past = (panel.value >= levels) & (panel.censor >= 0)
    # A unit has surely failed once all its later readings are past, and is surely sound while all so far are short.
    last_doubt = np.maximum.reduceat(np.where(past, -1, rows), panel.first)
    failed_by = np.where(
        last_doubt < panel.last, panel.time[np.clip(last_doubt + 1, panel.first, panel.last)], np.inf
    )
    first_doubt = np.minimum.reduceat(np.where(short, len(rows), rows), panel.first)
    sound_to = np.where(
        first_doubt > panel.first, panel.time[np.clip(first_doubt - 1, 0, panel.last)], -np.inf
    )
    # A unit that left early may have left because it was about to fail, unless it was not yet halfway.
    remote = panel.sum((~short | (panel.value > levels / 2)).astype(int)) == 0

    ends, failures = panel.time[panel.last], np.sort(failed_by[np.isfinite(failed_by)])
    picks = np.geomspace(1, len(failures), _FAILURES).round().astype(int) - 1 if len(failures) else []
    times = np.concatenate([lower_quantile(ends, 0.5) * _SHARES_OF_TEST, [ends.max()], failures[picks]])
    times = np.unique(times[times > 0])[::-1]
    shares = np.clip(condition.raw_cdf(fit, times), 0, 1)
    at = times[:, None]
    counts = np.count_nonzero([failed_by <= at, sound_to >= at, remote & (ends < at)], axis=2)
    for t, share, failed, sound, gone in zip(times.tolist(), shares.tolist(), *counts.tolist(), strict=True):
        n = panel.n_units
        if _too_many(failed, n, share, n_groups) and _too_many(
            failed, n, _read_past(fit, group, t), n_groups
        ):
            names = panel.name_units(np.flatnonzero(failed_by <= t))
            return (
                f"{_claim(group, t, share)}, but the readings show {failed} of {n} (unit {names}). {_REMEDY}"
            )
        n -= gone
        # By reflection, at least half of the units that have crossed the level are read past it.
        if _too_many(sound, n, 1 - share, n_groups) and _too_many(
            sound, n, 1 - max(share / 2, _read_past(fit, group, t)), n_groups
        ):
            return f"{_claim(group, t, share)}, but the readings show {n - sound} of {n}. {_REMEDY}"
    return None


def _too_many(count: int, n: int, share: float, n_groups: int) -> bool:
    """Whether ``count`` of n is more than this share allows."""
    if not count or (gap := count / n - share) <= _GROSS_GAP:
        return False
    p_value = bdtrc(count - 1, n, share) * n_groups
    gross = count > 1 and count * (1 - share) > _GROSS_ODDS * share * (n - count)
    return bool(p_value < _FAIR if gross else p_value < _STRONG and (gap > _GAP or count == 1))


def _out_of_reach(fit: Fit, group: _Group) -> str | None:
    """Whether, soon after the fit's B10, the units' spread puts under a tenth past the level.

    Survivors too few to refute a share by their number can do so by their distance from the level. This is the
    one-sided tolerance bound of Meeker, Hahn and Escobar (2017), for a normal and a lognormal sample alike, on
    each unit's first reading from that time on.
    """
    panel, condition, _ = group
    levels = condition.levels(panel.time)
    worn = np.where((levels > 0) & (panel.censor <= 0), panel.value / levels, np.inf)
    # A B10 later than this has a unit's next reading near the level.
    end = SAME_TIME + np.array(
        [np.min(panel.time - panel.steps(panel.time), where=worn > _NEAR, initial=panel.time.max())]
    )
    if panel.n_units < 3 or not condition.cdf(fit, end)[0] > _B10:
        return None
    t = max(float(condition.quantile(fit, np.array([_B10]), end, 1e-3)[0]), 1e-30)
    rows = panel.locate(np.arange(panel.n_units), np.full(panel.n_units, t))
    most, worn = worn[np.arange(len(worn)) <= rows[panel.unit]].max(), worn[rows[rows <= panel.last]]
    if (n := len(worn)) < 3 or most > _NEAR:
        return None
    factor = nctdtrit(n - 1, ndtri(1 - _B10) * np.sqrt(n), 1 - _FAIR) / np.sqrt(n)
    # Noise can take a reading to 0, where its logarithm would say nothing of the most worn units.
    logs = np.log(np.maximum(worn, max(most, 1e-3) / 10))
    if any(gaps.mean() + factor * gaps.std(ddof=1) >= 0 for gaps in (worn - 1, logs)):
        return None
    reach = f"no unit had come more than {max(most, 0.01):.0%} of the way to the threshold"
    return f"{_claim(group, t, _B10)}, but {reach}. {_REMEDY}"


def _claim(group: _Group, t: float, share: float) -> str:
    return (
        f"The model has {_percent(share)} of units failed by time {t * group.panel.scale.time:g}{group.label}"
    )


def _read_past(fit: Fit, group: _Group, t: float) -> float:
    """The share of readings past the level at one time. Gauge noise sets it apart from the share failed."""
    size, (panel, condition, _) = 2000, group
    probe = Panel.unread(np.arange(size), np.full(size, t), condition.stress, panel.scale, panel.known_start)
    return float(np.mean(fit.simulate(probe, np.random.default_rng(0)) >= condition.levels(probe.time[:1])))


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" if share >= 0.001 else "under 0.1%"
