"""AutoModel: try sensible models, and blend the plausible ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._core.life import Condition, read_level
from .._core.validation import check_option
from .._estimator.model import DegradationModel, SharedParameters
from .._estimator.results import MetaEstimator
from .._findings import Finding, read_findings, warn, write_findings
from .._inference.large_sample import Tails
from .._inference.priors.laws import read_priors
from .._inference.quantities import Percentiles, Quantity, Reliabilities
from .._options import RESPONSES
from .._panel.screen import suspects_first
from .._saved import State
from .._selection.compare import given_splits, name_models
from .._selection.design import read_design
from .._selection.ranking import rank_trials
from .._selection.split import unit_splits
from .._selection.trial import Study, Trial, run_trials
from ..exceptions import DataError, ModelFitWarning
from .blend import Blend
from .candidates import default_candidates, default_splits
from .choice import Contender, Field, disagreement, uncontradicted
from .pace import PACE
from .priors import check_priors, limits_with_priors, with_conflict
from .review import review_blend, review_distance
from .screen import screen

_OWN = ("candidates", "cv", "n_jobs", "combine")
_ONE_FOR_ALL = ("threshold", "baseline", "unit", "time", "time_unit", "origin")


@dataclass(kw_only=True, eq=False, repr=False)
class AutoModel(SharedParameters, MetaEstimator):
    """Try sensible families, response scales and shapes, and blend those that are plausible.

    Readings seldom settle what a path does after they end, so the life is a mixture of four views with a vote
    each: the model that best predicts held-out readings, the best formula for the paths, a free-form curve that
    all units share, and each unit's latest pace carried on. The limits span these views, and widen with the
    distance beyond the test. A model that the readings contradict is never used.

    Lives, reliabilities, remaining lives and their limits are the blend's. All else, such as ``params_``,
    ``summary`` and ``predict``, is that of ``best_estimator_``.

    Unlike a model, it defaults to ``response="auto"``, which tries the log of positive readings too.

    Parameters
    ----------
    threshold : float or callable, default=None
        The failure level, in the units of ``y`` (with ``baseline``, of the change or ratio), or a
        function of time that gives it. Only life results need it.
    unit : column or None, default="unit"
        The column of unit ids; a position if ``X`` is an array. None makes each row its own unit.
    time : column, default="time"
        The column of times: numbers, durations or dates.
    time_unit : str, default="days"
        What durations and dates are converted to, from "milliseconds" to "years". Dates count from
        each unit's first reading.
    origin : {"zero", "first"}, default="zero"
        When a unit is new: at time 0, or at its own first reading, as with an odometer. Lives count
        from then.
    direction : {"auto", "increasing", "decreasing"}, default="auto"
        Which way the readings move as a unit degrades.
    response : {"auto", "identity", "log", "sqrt"}, default="auto"
        The scale on which the model is fitted. Threshold, predictions and likelihood stay on the
        scale of ``y``.
    start : float, default=None
        The level of every unit at time 0, when it is known. Otherwise it comes from the data.
    baseline : {None, "subtract", "divide"}, default=None
        Model the change from, or the ratio to, each unit's first reading.
    covariates : list or dict, default=None
        Columns that speed up degradation, or a map from each to "arrhenius" (in °C),
        "arrhenius_kelvin", "log", "linear" or "category". A row's value is the stress since the
        reading before.
    priors : dict, default=None
        Maps names in ``params_`` to what is known of them beforehand: a frozen scipy distribution, or a
        number that holds the parameter fixed. With one on its coefficient, a covariate needs only one
        tested value. Other parameters take them only in a single model fitted by maximum likelihood.
    max_iter : int, default=200
        The most iterations of the fit.
    tol : float, default=1e-8
        The tolerance at which the fit stops.
    censored : column, default=None
        A column that is 1 for a right-censored reading, −1 for a left-censored one and 0 otherwise.
    candidates : list or dict of models, default=None
        The models to try in place of the usual ones. Each takes the parameters above that are set here,
        unless it sets them itself.
    cv : splitter, int or list of splits, default=None
        Splits in place of the usual ones, as in ``compare``.
    n_jobs : int, default=None
        joblib's number of workers. The choice does not depend on it, or on the back end.
    combine : {"blend", "best"}, default="blend"
        "best" uses the chosen model alone. Its limits take that model as given, so it warns when models
        that score about as well disagree about the life.

    Attributes
    ----------
    best_estimator_ : model
        The chosen model, fitted to all the data. No view has more weight.
    weights_ : Series
        The share of each view in the blend, under its name in ``results_``, or "Latest pace".
    results_ : DataFrame
        The table of ``compare``, with the chosen model first. With covariates its lives are NaN.

    References
    ----------
    Turek, D. and Fletcher, D. (2012). Model-averaged Wald confidence intervals. Computational Statistics and
    Data Analysis 56, 2809–2815.

    Examples
    --------
    >>> from degrakit import AutoModel
    >>> from degrakit.datasets import load_alloy_a
    >>> model = AutoModel(threshold=1.6).fit(*load_alloy_a(return_X_y=True))
    >>> round(model.percentile_(0.5), 2)
    0.12
    >>> model.weights_.sum().round(6).item()
    1.0
    """

    response: Literal["auto", "identity", "log", "sqrt"] = "auto"  # type: ignore[assignment]
    censored: Hashable | None = None
    candidates: Any = None
    cv: Any = None
    n_jobs: int | None = None
    combine: Literal["blend", "best"] = "blend"

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Cross-validate every candidate, and weigh them.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The unit, time and covariates of each reading, in any order. Other columns are ignored.
        y : array-like of shape (n_readings,)
            The readings. Missing ones are left out, with a warning.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from degrakit import AutoModel, GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> shapes = [GammaRE(time_scale=shape) for shape in ("linear", "exponential")]
        >>> model = AutoModel(threshold=1.6, response="log", candidates=shapes)
        >>> model.fit(*load_alloy_a(return_X_y=True)).time_scale_
        'exponential'
        """
        self._forget()
        check_option("response", self.response, ("auto", *RESPONSES))
        check_option("combine", self.combine, ("blend", "best"))
        named = self._name_candidates(X, y)
        if priors := read_priors(self.priors):
            check_priors(priors, next(iter(named.values())), X, y)
        trials = self._try(named, X, y)
        table, scores, findings = rank_trials(trials)
        if not scores:
            reason = Counter(table["note"]).most_common(1)[0][0]
            raise DataError(f"None of the {len(table)} models could be fitted and cross-validated. {reason}")

        models = {name: trial.estimator for name, trial in trials.items() if trial.failure is None}
        for name, model in models.items():  # copies of one distribution would pass for different settings
            model.priors = named[name].priors
        with suspects_first(with_conflict((), models.values())):
            field = Field(uncontradicted(scores, models), models)
        rivals, passed_over = field.choose()
        refuted = (name for name in scores if name not in field.scores)
        passed_over |= dict.fromkeys(refuted, "Passed over: the readings contradict it.")
        for name, reason in passed_over.items():
            table.loc[name, "note"] = f"{reason} {table.loc[name, 'note']}".strip()
        self._contenders = {
            name: Contender(m._state().fit.slim(), m._state().encoding) for name, m in models.items()
        }
        self._rivals, self.best_estimator_ = rivals, models[rivals[0]]
        self._combine(field)
        self.results_ = table.loc[[rivals[0], *table.index.drop(rivals[0])]]
        self.results_ = self._results_at(None)
        self._findings = (*findings, *self._doubts(None, None))
        category = ModelFitWarning if self.best_estimator_.converged_ else ConvergenceWarning
        warn([*self._state().findings, *self._findings], category)
        return self

    def _combine(self, field: Field) -> None:
        """Blend the chosen model with the other views, unless it is to stand alone."""
        usual = self.candidates is None
        weights = field.weigh(usual) if self.combine == "blend" else None
        if weights is None or (len(weights) == 1 and not usual):
            self._adopt(None, {})
            return
        self._adopt(weights, {name: field.models[name] for name in weights.index[1:] if name in field.models})
        found = review_blend(self._fitted, self.best_estimator_.threshold)
        self._fitted: Blend = replace(self._fitted, findings=with_conflict(found, self._members.values()))

    def _adopt(
        self, weights: pd.Series | None, others: dict[str, DegradationModel], findings: Any = ()
    ) -> None:
        """Take on a blend of the chosen model with ``others``, or with no ``weights`` that model alone."""
        self._members = {self._rivals[0]: self.best_estimator_, **others}
        if weights is None:
            self.weights_ = pd.Series({self._rivals[0]: 1.0}, name="weight").rename_axis("model")
            return
        best, self.weights_ = self.best_estimator_._state(), weights
        states = {name: model._state() for name, model in self._members.items()}
        self._fitted = Blend(
            best.training, best.fit, findings, best.posterior, models=states, weights=weights.copy()
        )

    @property
    def _blend(self) -> Blend | None:
        return vars(self).get("_fitted")

    def _try(self, named: dict[str, DegradationModel], X: Any, y: ArrayLike) -> dict[str, Trial]:
        first = next(iter(named.values()))
        design = read_design(X, y, first.unit, first.time, first.covariates, first.origin)
        splits = given_splits(self.cv, X, y)
        if splits is None:
            splits = default_splits(design) if self.cv is None else unit_splits(design, self.cv)
        dropped = screen(named, X, y, design, self.n_jobs) if self.candidates is None else {}
        finalists = {name: model for name, model in named.items() if name not in dropped}
        return run_trials(finalists, Study(X, y, splits), self.n_jobs) | dropped

    def _interval(self, quantity: Quantity, tails: Tails, method: str) -> pd.DataFrame:
        if self._blend is None or not isinstance(quantity, Percentiles | Reliabilities):
            return self._state().interval_of_fit(quantity, tails, method)
        check_option("method", method, ("auto", "wald"))
        return self._blend.interval(
            quantity, tails, method, limits_with_priors(self._blend, quantity.condition)
        )

    def _review(self, threshold: Any, at: Any) -> None:
        """Warn of any doubt about a life that ``fit`` could not look at."""
        if self.reference_ or self._threshold(threshold) is not self.best_estimator_.threshold:
            warn(self._doubts(threshold, at))

    def _doubts(self, threshold: Any, at: Any) -> list[Finding]:
        if self._blend is None:
            return disagreement(self._lives(self._rivals, threshold, at), blended=False)
        if (condition := self._condition(threshold, at)) is None:
            return []
        return disagreement(self._blend.views(condition), blended=True) + review_distance(
            self._blend, condition
        )

    def _condition(self, threshold: Any, at: Any) -> Condition | None:
        """None if the question lacks its threshold or use condition, or cannot be put."""
        state = self._state()
        try:
            level = read_level(self._threshold(threshold), state.encoding, state.fit)
            return Condition(level, state.encoding.covariates.at(at))
        except DataError:
            return None

    def _results_at(self, at: Any) -> pd.DataFrame:
        """``results_`` with the lives at a use condition."""
        return self.results_.assign(**self._lives(list(self._contenders), None, at))

    def _lives(self, names: list[str], threshold: Any, at: Any) -> pd.DataFrame:
        lives = [self._contenders[name].lives(self._threshold(threshold), at) for name in names]
        return pd.DataFrame(lives, names, ["b10", "median"])

    def _name_candidates(self, X: Any, y: ArrayLike) -> dict[str, DegradationModel]:
        shared = (field for field in fields(self) if field.name not in _OWN)
        given = {one.name: value for one in shared if _differs(value := getattr(self, one.name), one.default)}
        models = default_candidates(X, y, given) if self.candidates is None else self.candidates
        named = {name: _inherit(name, one, given) for name, one in name_models(models, "candidates").items()}
        for key in _ONE_FOR_ALL:
            values = [getattr(model, key) for model in named.values()]
            if any(value != given.get(key, values[0]) for value in values):
                raise ValueError(
                    f"The candidates must share one {key}=. Set it on AutoModel, and not on them."
                )
        return named

    def _wrapped(self) -> Any:
        return self.best_estimator_

    def _threshold(self, threshold: Any) -> Any:
        """The threshold asked for, or set since ``fit``, or else the very one that was fitted with."""
        fitted = self.best_estimator_.threshold
        wanted = self.threshold if threshold is None else threshold
        return fitted if wanted is None or not _differs(wanted, fitted) else wanted

    def _to_state(self) -> State:
        return {
            "best_estimator": self.best_estimator_,
            "results": self.results_,
            "candidates": [{"name": name, **one.to_state()} for name, one in self._contenders.items()],
            "rivals": self._rivals,
            "findings": write_findings(self._findings),
            "blend": self._blend
            and {
                "views": [{"name": name, "weight": weight} for name, weight in self._blend.weights.items()],
                "others": list(self._members.values())[1:],
                "findings": write_findings(self._blend.findings),
            },
        }

    def _from_state(
        self,
        best_estimator: Any,
        results: pd.DataFrame,
        candidates: list[State],
        rivals: list[str],
        findings: Iterable[State] = (),
        blend: State | None = None,
    ) -> None:
        self._findings = read_findings(findings)
        self.best_estimator_, self.results_, self._rivals = best_estimator, results, rivals
        self._contenders = {one.pop("name"): Contender.from_state(**one) for one in candidates}
        self._adopt(*(_read_blend(**blend) if blend else (None, {})))


def _read_blend(views: list[State], others: list[Any], findings: list[State]) -> tuple[Any, ...]:
    weights = pd.Series({view["name"]: view["weight"] for view in views}, name="weight").rename_axis("model")
    names = weights.index[1:].drop(PACE, errors="ignore")
    return weights, dict(zip(names, others, strict=True)), read_findings(findings)


def _differs(value: Any, default: Any) -> bool:
    return value is not default and not (np.isscalar(value) and value == default)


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
