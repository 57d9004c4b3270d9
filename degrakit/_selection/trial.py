"""Try one model on the data: a fit to all of it, and a fit and a score for each split."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.memo import Memo
from .._estimator.fitted import Fitted
from .._estimator.model import DegradationModel
from .._estimator.unwrap import Unwrapped, unwrap
from .._numerics import Array
from .._panel.columns import take_rows
from .._panel.later import Joined, later_readings
from .._panel.table import read_readings
from .._panel.training import Training
from .._parallel import run_tasks
from .split import Split


@dataclass(frozen=True, eq=False)
class Study:
    """What all trials share."""

    X: Any
    y: Any
    splits: Sequence[Split]
    _kept: Memo = field(default_factory=Memo)

    def fold(self, estimator: Any, index: int) -> tuple[Fitted, Joined]:
        """A fit to the training rows of one split, and the held-out readings.

        Plain models that read the data alike share one reading of it, and skip the findings, which no one sees.
        """
        train, test = self.splits[index]
        if type(estimator).fit is not DegradationModel.fit:
            inner = unwrap(clone(estimator).fit(*self._rows(train)))
            return inner.state, inner.readings(*self._rows(test))

        def read() -> tuple[Training, Joined]:
            training = estimator._read(*self._rows(train))
            return training, later_readings(training, *self._rows(test))

        training, joined = self._kept.get((index, repr(estimator._settings())), read)
        return clone(estimator)._fit_training(training, reviewed=False)._state(), joined

    def _rows(self, rows: Array) -> tuple[Any, Any]:
        return take_rows(self.X, rows), take_rows(self.y, rows)


@dataclass(frozen=True, eq=False)
class Trial:
    """A model's results. Units are numbered as they first appear in ``X``, so trials line up."""

    failure: str | None = None
    """Why the model could not be fitted to all the data."""
    estimator: Any = None
    fit_time: float = np.nan
    scores: Array = field(default_factory=lambda: np.empty((2, 0, 0)))
    """(2, n_splits, n_units) The log-density of the held-out readings, and their number."""
    later_scores: Array = field(default_factory=lambda: np.empty((2, 0, 0)))
    """The same given each unit's first reading, as a model with no known start must take them."""
    split_failures: dict[int, str] = field(default_factory=dict)
    cuts_units: bool = False


def run_trials(estimators: Mapping[str, Any], study: Study, n_jobs: int | None) -> dict[str, Trial]:
    """One task a model. What a fit would warn of stays in its findings."""
    with warnings.catch_warnings(action="ignore"):
        trials = list(run_tasks(_run_trial, study, list(estimators.values()), n_jobs))
    return dict(zip(estimators, trials, strict=True))


def _run_trial(study: Study, estimator: Any) -> Trial:
    with warnings.catch_warnings(action="ignore"):
        try:
            began = time.perf_counter()
            fitted = clone(estimator).fit(study.X, study.y)
            fit_time = time.perf_counter() - began
            unit = _row_units(unwrap(fitted), study)
        except Exception as error:
            return Trial(failure=_reason(error))
        scores = np.zeros((2, 2, len(study.splits), unit.max() + 1))
        failures, cuts_units = {}, False
        for index in range(len(study.splits)):
            try:
                cuts_units |= _score_split(estimator, study, index, unit, out=scores[:, :, index])
            except Exception as error:
                failures[index] = _reason(error)
    return Trial(None, fitted, fit_time, scores[0], scores[1], failures, cuts_units)


def _row_units(inner: Unwrapped, study: Study) -> Array:
    """The unit of each row of ``X``; −1 if the row was left out."""
    encoding = inner.state.encoding
    table = read_readings(inner.transform(study.X), study.y, encoding.layout, encoding.covariates)
    return np.where(table.rows < 0, -1, table.panel.unit[table.rows])


def _score_split(estimator: Any, study: Study, index: int, unit: Array, out: Array) -> bool:
    """Write both kinds of score into ``out``, and say whether the split cuts through units."""
    (state, joined), test = study.fold(estimator, index), study.splits[index][1]
    panel, read = joined.panel, joined.rows >= 0
    scores = later = state.log_densities(joined)
    if (panel.scored & joined.new)[panel.first].any() and not panel.destructive:
        new = joined.new.copy()
        new[panel.first] = False
        later = state.log_densities(replace(joined, new=new))
    if not np.isfinite([scores, later]).all():
        raise ValueError("Some held-out readings are impossible under the model.")
    out[:, :, unit[test][read]] = np.array([scores, later])[:, :, panel.unit[joined.rows[read]]]
    return joined.cut is not None and bool(joined.cut.any())


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
