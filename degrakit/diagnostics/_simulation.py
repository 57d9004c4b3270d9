"""The null distribution of a statistic, from panels that are simulated from a fit and fitted anew."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone

from .._core.fit import Fit
from .._core.lifetime import make_generator
from .._core.validation import check_count
from .._estimator.model import DegradationModel
from .._findings import caution, warn
from .._inference.resampling import apply_exit_rule, planned_schedule
from .._meta.bootstrap import MAX_RESAMPLES
from .._numerics import Array
from .._panel import Panel
from .._parallel import run_tasks
from ..exceptions import DataError

Statistic = Callable[[Fit, Panel], Array]
_MAX_FAILED = 0.1


@dataclass(frozen=True, eq=False)
class _Experiment:
    model: DegradationModel
    fit: Fit
    schedule: Panel
    statistic: Statistic
    entropy: int

    def run(self, indexes: range) -> list[Array | str]:
        """The statistic of each simulated panel, or the reason why it has none."""
        return [self._one(index) for index in indexes]

    @np.errstate(all="ignore")
    def _one(self, index: int) -> Array | str:
        # Not the bootstrap's `resample`: one that draws from the residuals would copy their faults into the null.
        rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(index,)))
        try:
            sample = apply_exit_rule(self.schedule.with_values(self.fit.simulate(self.schedule, rng)))
            return self.statistic(self.model._fit_panel(sample, self.fit), sample)
        except (ValueError, ArithmeticError) as error:
            return str(error)


def check_simulations(n_simulations: int) -> None:
    """With fewer than 19, no p-value could be as small as 0.05."""
    check_count("n_simulations", n_simulations, least=19, most=MAX_RESAMPLES)


def simulate_statistic(
    model: DegradationModel,
    fit: Fit,
    panel: Panel,
    statistic: Statistic,
    n_simulations: int,
    n_jobs: int | None,
    random_state: Any,
) -> Array:
    """The statistic of each simulated panel, in rows. The panels keep the schedules and the exit rule."""
    check_simulations(n_simulations)
    entropy = int(make_generator(random_state).integers(2**63))
    schedule = planned_schedule(replace(panel, censor=np.zeros_like(panel.censor)))
    experiment = _Experiment(clone(model), fit, schedule, statistic, entropy)
    size = -(-n_simulations // (4 * effective_n_jobs(n_jobs)))
    chunks = [range(n_simulations)[start : start + size] for start in range(0, n_simulations, size)]
    results = [one for done in run_tasks(_Experiment.run, experiment, chunks, n_jobs) for one in done]
    if failures := Counter(one for one in results if isinstance(one, str)):
        count = f"{failures.total()} of {n_simulations} simulated data sets could not be fitted"
        reason = f"The commonest reason: {failures.most_common(1)[0][0]}"
        if failures.total() > _MAX_FAILED * n_simulations:
            raise DataError(f"{count}, too many to calibrate a test: try a simpler model. {reason}")
        warn([caution("replicates_failed", f"{count} and were left out. {reason}")])
    return np.array([one for one in results if not isinstance(one, str)])


def upper_tail(observed: Array, simulated: Array) -> Array:
    """Monte Carlo p-values: the share of simulated values at least as large, counting the observed one too."""
    simulated = np.sort(simulated)
    smaller = np.searchsorted(simulated, observed - 1e-9 * np.abs(observed))
    return np.where(np.isnan(observed), np.nan, (len(simulated) + 1 - smaller) / (len(simulated) + 1))


def time_groups(time: Array, most: int) -> Array:
    """A code for each row: its time's rank if there are few times, or else one of about equal groups."""
    time = np.round(time, 10)
    distinct = np.unique(time)
    if len(distinct) > most:
        distinct = np.unique(np.quantile(time, np.arange(1, most + 1) / most, method="lower"))
    return np.searchsorted(distinct, time)
