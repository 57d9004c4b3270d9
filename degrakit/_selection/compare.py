"""Compare models in one ranked table."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline

from .._core.types import UseCondition
from .._core.validation import check_count
from .._estimator.results import percentile
from .._estimator.unwrap import layers, unwrap
from .._findings import caution, warn
from .._inference.priors.laws import describe
from .._panel.covariates import covariate_columns
from ..paths import _Path
from .design import Design, read_design
from .ranking import FRACTIONS, rank_trials
from .split import Split, n_spare_units, unit_splits
from .trial import Study, run_trials

_UNNAMED = {
    "threshold",
    "unit",
    "time",
    "time_unit",
    "origin",
    "direction",
    "start",
    "covariates",
    "censored",
}


def compare(
    models: Iterable[Any] | Mapping[str, Any],
    X: Any,
    y: ArrayLike,
    *,
    cv: Any = None,
    n_jobs: int | None = None,
    at: UseCondition = None,
) -> pd.DataFrame:
    """Rank models by how well they predict held-out readings.

    Parameters
    ----------
    models : list or dict
        Models, or Pipelines or searches that end in one. They are cloned. A dict gives them names.
    X : DataFrame or array-like of shape (n_readings, n_columns)
        The units, times and covariates, as for ``fit``.
    y : array-like of shape (n_readings,)
        The readings.
    cv : splitter, int or list of splits, default=None
        By default, five folds of whole units; a number is that many. ``ForecastSplit()`` ranks the models
        by how well they extrapolate.
    n_jobs : int, default=None
        joblib's number of workers. Only ``fit_time`` depends on it, or on the back end.
    at : dict, default=None
        The use condition for the lives of models with covariates, such as ``{"temp_c": 80}``.

    Returns
    -------
    DataFrame
        One row a model, the best first, with these columns:

        ``rank``, ``score``
            The mean log-density of a held-out reading. All models score the same readings.
        ``difference``, ``std_error``
            The score less the best one, and its standard error, paired by unit. A model within about two
            standard errors of the best may be as good.
        ``aic``, ``bic``
            For fits that maximise a likelihood of the same readings as the best model's; otherwise NaN.
        ``b10``, ``median``
            The times by which 10% and 50% have failed, from the fit to all the data.
        ``fit_time``
            The seconds that this fit took.
        ``note``
            What the fit would have warned of, or why the model has no rank or no life.

    Examples
    --------
    >>> from degrakit import WienerRE, compare
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> models = {shape: WienerRE(threshold=1.6, time_scale=shape) for shape in ("linear", "exponential")}
    >>> compare(models, X, y, cv=3).index.tolist()
    ['exponential', 'linear']
    """
    named = name_models(models, "models")
    finals = [_final(model) for model in named.values()]
    splits = given_splits(cv, X, y)
    if splits is None:
        design = _read_design(list(named.values()), finals, X, y)
        splits = unit_splits(design, cv or max(2, min(5, n_spare_units(design))))
    trials = run_trials(named, Study(X, y, splits), n_jobs)
    table, _, findings = rank_trials(trials)
    fitted = {name: trial.estimator for name, trial in trials.items() if trial.failure is None}
    # A model without covariates has one life, but if none has any, at= is a mistake to report.
    stressed = [name for name, model in fitted.items() if unwrap(model).state.encoding.covariates.items]
    for name, estimator in fitted.items():
        lives, note = _lives(estimator, at if name in stressed or not stressed else None)
        table.loc[name, ["b10", "median"]] = lives
        table.loc[name, "note"] = f"{table.loc[name, 'note']} {note}".strip()
    if table["rank"].isna().all():
        findings.append(
            caution("none_ranked", f"No model could be ranked. {table.index[0]}: {table['note'].iloc[0]}")
        )
    warn(findings)
    return table


def name_models(models: Any, parameter: str) -> dict[str, Any]:
    """The models by name: a dict's own, or else the class with the parameters that set its form."""
    if not isinstance(models, Iterable) or isinstance(models, str | Pipeline):
        raise TypeError(f"{parameter} must be a list or dict of models; got {type(models).__name__}.")
    named = dict(models) if isinstance(models, Mapping) else {}
    if not isinstance(models, Mapping):
        seen: Counter[str] = Counter()
        for model in models:
            name = _describe(_final(model))
            seen[name] += 1
            named[name if seen[name] == 1 else f"{name} #{seen[name]}"] = model
    if not named:
        raise ValueError(f"{parameter} is empty. Give at least one model.")
    return named


def given_splits(cv: Any, X: Any, y: Any) -> list[Split] | None:
    """The splits of a splitter or a list; None if ``cv`` leaves them to us."""
    if cv is None:
        return None
    if isinstance(cv, Integral):
        check_count("cv", cv, least=2)
        return None
    splits = [(np.asarray(train), np.asarray(test)) for train, test in check_cv(cv).split(X, y)]
    if not splits:
        raise ValueError("cv gave no splits. Pass a splitter such as UnitKFold(), or a list of splits.")
    return splits


def _final(estimator: Any) -> Any:
    """The model, or AutoModel, at the end of an estimator that need not be fitted."""
    return list(layers(estimator, fitted=False))[-1]


def _describe(model: Any) -> str:
    defaults = type(model)().get_params(deep=False)
    changed = [
        f"{key}={_brief(value)}"
        for key, value in model.get_params(deep=False).items()
        if key not in _UNNAMED and repr(value) != repr(defaults[key])
    ]
    return type(model).__name__ + (f"({', '.join(changed)})" if changed else "")


def _brief(value: Any) -> str:
    """A parameter as text that is the same in every run: a path shows only what it holds fixed."""
    if isinstance(value, _Path):
        return f"{type(value).__name__}({', '.join(f'{key}={held:g}' for key, held in value._held.items())})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {describe(item)}" for key, item in value.items()) + "}"
    return repr(value)


def _read_design(estimators: list[Any], finals: list[Any], X: Any, y: Any) -> Design:
    """The columns are those of a model that takes X as it is; a Pipeline may make its own from any."""
    plain = [final for estimator, final in zip(estimators, finals, strict=True) if estimator is final]
    model = (plain or finals)[0]
    covariates = dict.fromkeys(key for final in finals for key in covariate_columns(final.covariates))
    if len(plain) == len(finals):
        return read_design(X, y, model.unit, model.time, covariates, model.origin)
    return read_design(
        X, y, model.unit, model.time if plain else None, "auto" if covariates else None, model.origin
    )


def _lives(estimator: Any, at: Any) -> tuple[Any, str]:
    """B10 and the median, and a remark on them."""
    inner = unwrap(estimator)
    if inner.model.threshold is None:
        return np.nan, ""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            lives = percentile(estimator, FRACTIONS, at=at)
    except ValueError as error:
        return np.nan, str(error)
    return lives, " ".join(str(warning.message).replace("\n", " ") for warning in caught)
