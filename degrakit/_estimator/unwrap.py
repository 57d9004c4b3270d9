"""Reach the model inside a Pipeline, a search or a meta-estimator."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.life import Condition
from .._core.lifetime import Lifetime
from .._inference.large_sample import Tails
from .._inference.quantities import Quantity
from .._numerics import Array
from .._panel.columns import Columns
from .._panel.covariates import read_condition
from ..exceptions import DataError
from .fitted import Fitted
from .model import DegradationModel, regressor_tags
from .results import IntervalMethods


class Unwrapped(NamedTuple):
    """A fitted model, and the fitted transformers that its X passes through first."""

    steps: tuple[Any, ...]
    model: DegradationModel
    wrappers: tuple[Wrapper, ...]

    def threshold(self, threshold: Any) -> Any:
        """The threshold asked for, or else that of the outermost meta-estimator that has one."""
        for wrapper in self.wrappers:
            threshold = wrapper._threshold(threshold)
        return threshold

    def question(self, threshold: Any, at: Any) -> dict[str, Any]:
        """A question about life in the model's terms, once every meta-estimator has had its say on it."""
        asked = {"threshold": self.threshold(threshold), "at": self.at(at)}
        for wrapper in self.wrappers:
            wrapper._review(**asked)
        return asked

    def transform(self, X: Any) -> Any:
        for step in self.steps:
            X = step.transform(X)
        return X

    def at(self, condition: Any, name: str = "at") -> Any:
        """A use condition in terms of the raw columns, as one in terms of the model's covariates.

        The steps need a whole row, so the columns that were not given are filled in twice, differently.
        If that changes a covariate, it depends on a column that the user must supply.
        """
        encoding = self.model._state().encoding
        if not self.steps or not encoding.covariates.items:
            return condition
        given = read_condition(condition, name)
        names = getattr(self.steps[0], "feature_names_in_", None)
        inputs = list(range(getattr(self.steps[0], "n_features_in_", 0))) if names is None else list(names)
        inputs = inputs or list(dict.fromkeys([encoding.layout.unit, encoding.layout.time, *given]))
        if unknown := [key for key in given if key not in inputs]:
            raise DataError(
                f"{name}= names {unknown}, but the Pipeline takes the columns {inputs}. Use those."
            )
        absent = [key for key in inputs if key not in (*given, encoding.layout.unit, encoding.layout.time)]
        incomplete = DataError(
            f"Life depends on the covariates {encoding.covariates.columns}, which the Pipeline makes from its "
            f"input columns. Give {name}= a valid value for each one they use; it has none for {absent}."
        )
        rows = pd.DataFrame({key: [given.get(key, filler) for filler in (1.0, 2.0)] for key in inputs})
        try:
            columns = Columns(self.transform(rows.to_numpy() if names is None and inputs[0] == 0 else rows))
        except (ValueError, TypeError, AttributeError, KeyError) as error:
            raise incomplete from error
        values = {key: columns.get(key, "covariates").tolist() for key in encoding.covariates.columns}
        if not given or any(first != second for first, second in values.values()):
            raise incomplete
        return {key: first for key, (first, _) in values.items()}


def unwrap(estimator: Any) -> Unwrapped:
    """The degradation model at the end of a fitted estimator."""
    steps: list[Any] = []
    wrappers = []
    while not isinstance(estimator, DegradationModel):
        if isinstance(estimator, Pipeline):
            steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
            estimator = estimator.steps[-1][1]
        elif isinstance(estimator, Wrapper):
            check_is_fitted(estimator)
            wrappers.append(estimator)
            estimator = estimator._wrapped()
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "refit"):
            raise NotFittedError("This search has no best_estimator_. Fit it first, with refit=True.")
        else:
            raise TypeError(
                f"Expected a degrakit model, or a Pipeline or search that ends in one; got {type(estimator).__name__}."
            )
    check_is_fitted(estimator)
    return Unwrapped(tuple(steps), estimator, tuple(wrappers))


def reliability(model: Any, t: ArrayLike, *, threshold: Any = None, at: Any = None) -> Any:
    """P(T > t) from a fitted model, or from a Pipeline or search that ends in one.

    ``at`` is given in the columns that the Pipeline takes, and passes through its earlier steps. ``t`` and
    ``threshold`` are in the units that the final model sees.
    """
    inner = unwrap(model)
    return inner.model.reliability_(t, **inner.question(threshold, at))


def percentile(model: Any, p: ArrayLike, *, threshold: Any = None, at: Any = None) -> Any:
    """The time by which the fraction ``p`` has failed, from whatever :func:`reliability` takes."""
    inner = unwrap(model)
    return inner.model.percentile_(p, **inner.question(threshold, at))


class Wrapper(IntervalMethods, BaseEstimator):
    """A meta-estimator with the methods and fitted attributes of the model inside it."""

    @abstractmethod
    def _wrapped(self) -> Any:
        """The fitted estimator inside; AttributeError before ``fit``."""

    def lifetime(self, *, threshold: Any = None, at: Any = None) -> Lifetime:
        """The distribution of the life of a new unit."""
        inner = unwrap(self)
        return inner.model.lifetime(**inner.question(threshold, at))

    def reliability_(self, t: ArrayLike, *, threshold: Any = None, at: Any = None) -> Any:
        """P(T > t)."""
        return self.lifetime(threshold=threshold, at=at).sf(t)

    def percentile_(self, p: ArrayLike, *, threshold: Any = None, at: Any = None) -> Any:
        """The time by which the fraction ``p`` has failed."""
        return self.lifetime(threshold=threshold, at=at).ppf(p)

    def remaining_life(
        self,
        X: Any,
        y: ArrayLike,
        *,
        confidence: float = 0.9,
        horizon: Any = None,
        threshold: Any = None,
        at: Any = None,
    ) -> pd.DataFrame:
        """The time left to each unit after its last reading."""
        inner = unwrap(self)
        return inner.model.remaining_life(
            inner.transform(X),
            y,
            confidence=confidence,
            horizon=horizon,
            threshold=inner.threshold(threshold),
            at=None if at is None else inner.at(at),
        )

    def predict(self, X: Any) -> Array:
        """The expected reading at each row."""
        inner = unwrap(self)
        return inner.model.predict(inner.transform(X))

    def score(self, X: Any, y: ArrayLike) -> float:
        """The mean log-density of a reading."""
        inner = unwrap(self)
        return inner.model.score(inner.transform(X), y)

    def simulate(self, X: Any, *, random_state: Any = None) -> Array:
        """Readings of new units at the rows of ``X``."""
        inner = unwrap(self)
        return inner.model.simulate(inner.transform(X), random_state=random_state)

    def _threshold(self, threshold: Any) -> Any:
        return threshold

    def _review(self, threshold: Any, at: Any) -> None:
        """Warn of any doubt about the life to this threshold, at a condition in the model's own terms."""

    def _state(self) -> Fitted:
        return unwrap(self).model._state()

    def _stress(self, at: Any, name: str = "at") -> Array:
        inner = unwrap(self)
        return inner.model._stress(inner.at(at, name), name)

    def _condition(self, threshold: Any, at: Any) -> Condition:
        inner = unwrap(self)
        return inner.model._condition(**inner.question(threshold, at))

    def _interval(self, quantity: Quantity, tails: Tails, method: str) -> pd.DataFrame:
        return unwrap(self).model._interval(quantity, tails, method)

    def _forget(self) -> None:
        """Drop the fitted attributes, so that a fit which raises leaves none behind."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def __getattr__(self, name: str) -> Any:
        fitted = any(key.endswith("_") for key in vars(self))
        if not (fitted and name.endswith("_") and not name.startswith("_")):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        inner = unwrap(self)
        describes_input = inner.steps and name in ("n_features_in_", "feature_names_in_")
        return getattr(inner.steps[0] if describes_input else inner.model, name)

    def __sklearn_is_fitted__(self) -> bool:
        return any(key.endswith("_") for key in vars(self))

    def __sklearn_tags__(self) -> Tags:
        return regressor_tags(super().__sklearn_tags__())
