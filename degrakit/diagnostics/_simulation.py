"""The null distribution of a statistic, from panels that are simulated from a fit and fitted anew."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.fit import Fit
from .._core.lifetime import make_generator
from .._core.validation import check_count
from .._estimator.model import DegradationModel
from .._findings import warn
from .._inference.resampling import Resampler, review_failures, run_replicates
from .._numerics import Array
from .._options import MAX_RESAMPLES
from .._panel import Panel

Statistic = Callable[[Fit, Panel], Array]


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
    uncensored = replace(panel, censor=np.zeros_like(panel.censor))
    unfitted = clone(model)
    resampler = Resampler(unfitted._refit, uncensored, fit, "parametric", entropy)
    results = run_replicates(
        partial(_simulated, statistic, unfitted, resampler), range(n_simulations), n_jobs
    )
    too_many = "too many to calibrate a test: try a simpler model"
    warn(review_failures(results, "simulated data sets could not be fitted", too_many))
    return np.array([one for one in results if not isinstance(one, str)])


def _simulated(statistic: Statistic, model: DegradationModel, resampler: Resampler, index: int) -> Array:
    sample = resampler.sample(index)
    return statistic(model._fit_panel(sample, resampler.fit), sample)


def upper_tail(observed: Array, simulated: Array) -> Array:
    """Monte Carlo p-values (Barnard 1963): the share of values at least as large, the observed one included."""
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
