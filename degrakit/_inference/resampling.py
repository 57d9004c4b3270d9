"""Draw bootstrap samples of a panel and refit them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.fit import Fit
from .._numerics import Array
from .._panel import Panel

JACKKNIFE_GROUPS = 20


@dataclass(frozen=True, eq=False)
class Replicate:
    """All that is kept of one refit; its size does not depend on the number of readings."""

    fit: Fit
    covariance: Array | None


@dataclass(frozen=True, eq=False)
class Replicates:
    """What a Bootstrap adds to the fitted state of its estimator."""

    resampled: tuple[Replicate, ...]
    jackknife: tuple[Replicate, ...]


@dataclass(frozen=True, eq=False)
class Resampler:
    """Makes replicate i from the seed and i alone, so that it does not matter which worker does it.

    Negative indexes are the jackknife, which leaves out one group of units at a time.
    """

    refit: Callable[[Panel, Fit], Fit]
    """From a sample and the fit to the original data, to the fit to the sample."""
    panel: Panel
    fit: Fit
    scheme: str
    entropy: int

    @property
    def jackknife_indexes(self) -> range:
        return range(-min(self.panel.n_units, JACKKNIFE_GROUPS), 0)

    def run(self, indexes: range) -> list[Replicate | str]:
        """Each replicate, or the reason why it failed."""
        with np.errstate(all="ignore"):
            return [self._replicate(index) for index in indexes]

    def sample(self, index: int) -> Panel:
        if index < 0:
            return self.panel.take(np.flatnonzero(self._groups != -index - 1))
        rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(index,)))
        if self.scheme == "units":
            members, start, size = self._pools
            return self.panel.take(members[start + rng.integers(size)])
        return apply_exit_rule(self.fit.resample(self._schedule, rng))

    def _replicate(self, index: int) -> Replicate | str:
        try:
            sample = self.sample(index)
            fit = self.refit(sample, self.fit)
            if not fit.converged:
                return "The fit did not converge."
            covariance = None if index < 0 else fit.covariance(sample)
        except (ValueError, ArithmeticError) as error:
            return str(error)
        if not np.isfinite(fit.vector).all() or (
            covariance is not None and not np.isfinite(covariance).all()
        ):
            return "The estimates are not finite."
        return Replicate(fit.slim(), covariance)

    @cached_property
    def _groups(self) -> Array:
        return np.random.default_rng(self.entropy).permutation(self.panel.n_units) % JACKKNIFE_GROUPS

    @cached_property
    def _pools(self) -> tuple[Array, Array, Array]:
        """Units sorted by stress level, and for each the start and size of its level in that order.

        Each level keeps its number of units. Units that are alone at their stress form one pool, since
        drawing each from itself would show no variation.
        """
        stratum = self.panel.stratum
        pool = np.where(np.bincount(stratum)[stratum] > 1, stratum + 1, 0)
        sizes = np.bincount(pool)
        members = np.argsort(pool, kind="stable")
        return members, (np.cumsum(sizes) - sizes)[pool[members]], sizes[pool[members]]

    @cached_property
    def _schedule(self) -> Panel:
        return planned_schedule(self.panel)


def planned_schedule(panel: Panel) -> Panel:
    """The panel with the readings added, as NaN, that units would have had but for leaving on failure.

    Such a unit goes on with the times of the longest-running unit at its stress.
    """
    panel = replace(panel, ids=None)
    if panel.exit_level is None:
        return panel
    ends = panel.time[panel.last]
    by_length = np.lexsort((ends, panel.stratum))
    template = by_length[np.cumsum(np.bincount(panel.stratum)) - 1][panel.stratum]
    resume = panel.locate(template, ends, side="right")
    extra = np.where(panel.value[panel.last] >= panel.exit_level, panel.last[template] + 1 - resume, 0)
    owner, rows = Panel.runs(resume, extra)
    unit = np.concatenate([panel.unit, owner])
    order = np.argsort(unit, kind="stable")
    full = panel.gather(np.concatenate([np.arange(len(panel.unit)), rows])[order], unit[order])
    added = order >= len(panel.unit)
    return replace(full, value=np.where(added, np.nan, full.value), censor=np.where(added, 0, full.censor))


def apply_exit_rule(panel: Panel) -> Panel:
    """Cut each path after its first reading at the exit level, and where it has run away."""
    kept = np.isfinite(panel.value)
    if panel.exit_level is not None:
        past = panel.value >= panel.exit_level
        before: Array = np.cumsum(past) - past
        kept &= before == before[panel.first][panel.unit]
    return panel if kept.all() else panel.select(kept)
