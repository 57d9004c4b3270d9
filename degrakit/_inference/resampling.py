"""Draw bootstrap samples of a panel and refit them."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs

from .._core.fit import Fit
from .._findings import Finding, caution
from .._numerics import Array
from .._panel import Panel
from .._parallel import run_tasks
from ..exceptions import DataError

T = TypeVar("T")

NOT_CONVERGED = "The fit did not converge."
JACKKNIFE_GROUPS = 20  # enough for BCa's acceleration, at a cost that does not grow with the number of units
_BATCH_READINGS = 60_000  # in the samples that are fitted together: their arrays should stay in the cache
_MOST_TOGETHER = 256  # samples; larger batches gain little, and leave workers idle
_MOST_APART = 16  # fits that share no arithmetic are slow, so they go out in many batches
_MAX_FAILED = 0.1  # the samples that fail are not a random few, so leaving out more would bias the rest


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
    """Makes sample i from the seed and i alone, and fits it in a batch that does not depend on the workers.

    Negative indexes are the jackknife, which leaves out one group of units at a time.
    """

    refit: Callable[[Sequence[Panel], Fit], list[Replicate | str]]
    """From samples and the fit to the original data, to the fit to each sample or the reason why there is none."""
    panel: Panel
    fit: Fit
    scheme: str
    """Here "units" draws whole units, and "model" is the family's model-based bootstrap. "parametric" only simulates.

    A test needs the last, since a bootstrap that draws from the residuals copies their faults into the null.
    """
    entropy: int

    @property
    def jackknife_indexes(self) -> range:
        return range(-min(self.panel.n_units, JACKKNIFE_GROUPS), 0)

    def sample(self, index: int) -> Panel:
        if index < 0:
            return self.panel.take(np.flatnonzero(self._groups != -index - 1))
        rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(index,)))
        if self.scheme == "units":
            members, start, size = self._pools
            return self.panel.take(members[start + rng.integers(size)])
        if self.scheme == "parametric":
            return apply_exit_rule(self._schedule.with_values(self.fit.simulate(self._schedule, rng)))
        return apply_exit_rule(self.fit.resample(self._schedule, rng))

    def run(
        self, size: int, together: bool, n_jobs: int | None, verbose: int = 0
    ) -> tuple[list[Replicate | str], ...]:
        """So many replicates, and then the jackknife's; each is a reason for failure if it failed.

        ``together`` says that ``refit`` gains from large batches.
        """
        indexes = range(self.jackknife_indexes.start, size)
        most = min(_BATCH_READINGS // len(self.panel.unit), _MOST_TOGETHER if together else _MOST_APART)
        results = _run_batches(self.replicates, indexes, max(most, 1), n_jobs, verbose)
        return results[-indexes.start :], results[: -indexes.start]

    @np.errstate(all="ignore")
    def replicates(self, indexes: range) -> list[Replicate | str]:
        samples = attempt(self.sample, indexes)
        fitted = iter(self.refit([one for one in samples if isinstance(one, Panel)], self.fit))
        return [
            sample if isinstance(sample, str) else _kept(next(fitted), jackknife=index < 0)
            for index, sample in zip(indexes, samples, strict=True)
        ]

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


def _kept(result: Replicate | str, jackknife: bool) -> Replicate | str:
    if isinstance(result, str):
        return result
    fit, covariance = result.fit, None if jackknife else result.covariance
    if not fit.converged:
        return NOT_CONVERGED
    if not all(np.isfinite(part).all() for part in (fit.vector, covariance) if part is not None):
        return "The estimates are not finite."
    return Replicate(fit.slim(), covariance)


def run_replicates(task: Callable[[int], T], indexes: range, n_jobs: int | None) -> list[T | str]:
    """The task's result for each index, or the reason why it failed."""
    size = -(-len(indexes) // (8 * effective_n_jobs(n_jobs)))
    return _run_batches(partial(attempt, task), indexes, size, n_jobs)


def _run_batches(
    task: Callable[[range], list[T]], indexes: range, size: int, n_jobs: int | None, verbose: int = 0
) -> list[T]:
    """The progress bar leaves out the jackknife."""
    from tqdm import tqdm

    batches = [indexes[start : start + size] for start in range(0, len(indexes), size)]
    results: list[T] = []
    with tqdm(total=indexes.stop, desc="Bootstrap", unit="fit", disable=not verbose) as bar:
        for batch, done in zip(batches, run_tasks(operator.call, task, batches, n_jobs), strict=True):
            results += done
            bar.update(sum(index >= 0 for index in batch))
    return results


def attempt(task: Callable[[Any], T], items: Iterable[Any]) -> list[T | str]:
    """The task's result for each item in turn, or the reason why it failed."""
    results: list[T | str] = []
    for item in items:
        try:
            with np.errstate(all="ignore"):
                results.append(task(item))
        except (ValueError, ArithmeticError) as error:
            results.append(str(error))
    return results


def review_failures(results: Sequence[Any], failed: str, too_many: str) -> tuple[Finding, ...]:
    """A finding if some of the results are reasons for failure, and an error if too many are."""
    if not (failures := Counter(one for one in results if isinstance(one, str))):
        return ()
    count = f"{failures.total()} of {len(results)} {failed}"
    reason = f"The commonest reason: {failures.most_common(1)[0][0]}"
    if failures.total() > _MAX_FAILED * len(results):
        raise DataError(f"{count}, {too_many}. {reason}")
    return (caution("replicates_failed", f"{count} and were left out. {reason}"),)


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
