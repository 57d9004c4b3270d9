"""AutoModel: try sensible models, and keep the one that forecasts best."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._lifetime import Lifetime
from .._models.base import DegradationModel, warn_once
from .._models.contract import Fit
from .._models.documentation import with_shared_sections
from .._models.life import Condition, read_level
from .._models.validation import check_option
from .._models.wrapped import Wrapper
from .._numerics import Array
from .._panel.encoding import RESPONSES, Encoding
from ..exceptions import DataError, ModelFitWarning
from ._candidates import default_candidates, default_splits, read_data
from ._compare import given_splits, name_models
from ._design import read_design
from ._split import unit_splits
from ._table import FRACTIONS, rank_trials
from ._trial import Study, run_trials

_NEAR = 2.0  # standard errors from the best score
_APART = 1.25  # a ratio of lives


class Contender(NamedTuple):
    """As much of a fitted candidate as its lives need."""

    fit: Fit
    encoding: Encoding

    def lives(self, threshold: Any, at: Any) -> Array:
        """B10 and the median; NaN if this model cannot give them."""
        try:
            condition = Condition(
                read_level(threshold, self.encoding, self.fit), self.encoding.covariates.at(at)
            )
        except DataError:
            return np.full(len(FRACTIONS), np.nan)
        return condition.quantile(self.fit, FRACTIONS) * self.encoding.scale.time


@dataclass(kw_only=True, eq=False, repr=False)
class AutoModel(Wrapper):
    """Try sensible families, response scales and shapes, and keep the model that forecasts best.

    A life is an extrapolation, so candidates are scored on later readings as well as on held-out units.
    After ``fit`` it has the methods and attributes of the model that it chose. Its intervals take that
    model as given, so it warns when models that score about as well disagree about the life.

    Parameters
    ----------
    {shared_parameters}
    censored : column, default=None
        A column that is 1 for a right-censored reading, −1 for a left-censored one and 0 otherwise.
    candidates : list or dict of models, default=None
        The models to try in place of the usual ones. Each takes the parameters above that are set here,
        unless it sets them itself.
    cv : splitter, int or list of splits, default=None
        Splits in place of the usual ones, as in ``compare``.
    n_jobs : int, default=None
        joblib's number of workers. The choice does not depend on it, or on the back end.

    Attributes
    ----------
    best_estimator_ : model
        The chosen model, fitted to all the data.
    results_ : DataFrame
        The table of ``compare``, with the chosen model first. With covariates its lives are NaN.
    """

    threshold: float | Callable[[Any], Any] | None = None
    unit: Hashable | None = "unit"
    time: Hashable = "time"
    time_unit: str = "days"
    direction: str = "auto"
    response: str = "auto"
    start: float | None = None
    baseline: str | None = None
    covariates: Any = None
    max_iter: int = 200
    tol: float = 1e-8
    censored: Hashable | None = None
    candidates: Any = None
    cv: Any = None
    n_jobs: int | None = None

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Cross-validate every candidate, and keep the best. ``X`` and ``y`` are as for any model."""
        self._forget()
        check_option("response", self.response, ("auto", *RESPONSES))
        named = self._name_candidates(X, y)
        splits = given_splits(self.cv, X, y)
        if splits is None:
            model = next(iter(named.values()))
            design = read_design(X, y, model.unit, model.time, model.covariates)
            splits = default_splits(design) if self.cv is None else unit_splits(design, self.cv)
        trials = dict(
            zip(named, run_trials(list(named.values()), Study(X, y, splits), self.n_jobs), strict=True)
        )
        table, doubts = rank_trials(trials)
        if table["rank"].isna().all():
            reason = Counter(table["note"]).most_common(1)[0][0]
            raise DataError(f"None of the {len(table)} models could be fitted and cross-validated. {reason}")
        states = {name: trial.estimator._state() for name, trial in trials.items() if trial.failure is None}
        self._contenders = {
            name: Contender(state.fit.slim(), state.encoding) for name, state in states.items()
        }
        self.best_estimator_, self.results_ = trials[table.index[0]].estimator, table
        self.results_ = self._results_at(None)
        category = ModelFitWarning if self.best_estimator_.converged_ else ConvergenceWarning
        warn_once([*states[table.index[0]].notes, *doubts, *_disagreement(self.results_)], category)
        return self

    def lifetime(self, *, threshold: Any = None, at: Any = None) -> Lifetime:
        """The distribution of the life of a new unit."""
        lifetime = super().lifetime(threshold=threshold, at=at)
        self._review(threshold, at)
        return lifetime

    def _condition(self, threshold: Any, at: Any) -> Condition:
        condition = super()._condition(threshold, at)
        self._review(threshold, at)
        return condition

    def _review(self, threshold: Any, at: Any) -> None:
        """Warn of disagreement about a life that ``fit`` could not look at."""
        if self.reference_ or self._threshold(threshold) not in (None, self.best_estimator_.threshold):
            warn_once(_disagreement(self._with_lives(_near_equal(self.results_), threshold, at)))

    def _results_at(self, at: Any) -> pd.DataFrame:
        """``results_`` with the lives at a use condition."""
        return self._with_lives(self.results_, None, at)

    def _with_lives(self, table: pd.DataFrame, threshold: Any, at: Any) -> pd.DataFrame:
        threshold = self._threshold(threshold)
        threshold = self.best_estimator_.threshold if threshold is None else threshold
        unknown = np.full(len(FRACTIONS), np.nan)
        lives = np.array(
            [
                self._contenders[name].lives(threshold, at) if name in self._contenders else unknown
                for name in table.index
            ]
        )
        return table.assign(b10=lives[:, 0], median=lives[:, 1])

    def _name_candidates(self, X: Any, y: ArrayLike) -> dict[str, DegradationModel]:
        given = {
            field.name: value
            for field in fields(self)
            if field.name not in ("candidates", "cv", "n_jobs")
            and _differs(value := getattr(self, field.name), field.default)
        }
        if self.candidates is None:
            response = given.pop("response", "auto")
            named = name_models(default_candidates(*read_data(X, y, given, response)), "candidates")
        else:
            named = name_models(self.candidates, "candidates")
        return {name: _inherit(name, model, given) for name, model in named.items()}

    def _wrapped(self) -> Any:
        return self.best_estimator_

    def _threshold(self, threshold: Any) -> Any:
        return self.threshold if threshold is None else threshold


AutoModel.__doc__ = with_shared_sections(AutoModel.__doc__)


def _differs(value: Any, default: Any) -> bool:
    return not (np.isscalar(value) or value is None) or bool(value != default)


def _inherit(name: str, model: Any, given: dict[str, Any]) -> DegradationModel:
    """A copy of a candidate, with the given parameters wherever it has its default."""
    if not isinstance(model, DegradationModel):
        raise TypeError(
            f"candidates must be plain models, but {name} is a {type(model).__name__}. "
            "Put AutoModel at the end of the Pipeline, or use compare."
        )
    defaults = {field.name: field.default for field in fields(model)}
    if "censored" in given and "censored" not in defaults:
        raise ValueError(
            f"{name} cannot take censored readings. Use NLMEMaximumLikelihood as the candidates."
        )
    return clone(model).set_params(
        **{key: value for key, value in given.items() if not _differs(getattr(model, key), defaults[key])}
    )


def _near_equal(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table["rank"] == 1) | (table["difference"] >= -_NEAR * table["std_error"])]


def _disagreement(table: pd.DataFrame) -> list[str]:
    """A doubt, if a model that scores about as well as the chosen one gives a very different life."""
    near = _near_equal(table)
    for column, label in (("b10", "B10"), ("median", "the median life")):
        lives, chosen = near[column].dropna(), near[column].iloc[0]
        if ((lives > _APART * chosen) | (lives < chosen / _APART)).any():
            return [
                f"Models that forecast about equally well disagree about {label}: it is {chosen:.4g} for the chosen "
                f"{near.index[0]}, and runs from {lives.min():.4g} ({lives.idxmin()}) to {lives.max():.4g} "
                f"({lives.idxmax()}). The readings do not settle it, and the intervals do not allow for that: "
                "test for longer, or name the shape that the physics gives."
            ]
    return []
