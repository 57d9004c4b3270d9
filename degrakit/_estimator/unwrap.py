"""Reach the model inside a Pipeline, a search or a meta-estimator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._core.life import Condition
from .._findings import Finding
from .._numerics import Array
from .._panel.columns import Columns
from .._panel.covariates import read_condition
from .._panel.later import Joined, later_readings
from ..exceptions import DataError
from .base import Layer
from .fitted import Fitted

if TYPE_CHECKING:
    from .model import DegradationModel


def layers(estimator: Any, fitted: bool = True) -> Iterator[Any]:
    """An estimator and each one nested in it, from the outside in, down to one of ours.

    With ``fitted``, these are the estimators that ``fit`` made; without, those that were given as parameters.
    """
    while True:
        yield estimator
        if isinstance(estimator, Pipeline):
            inner = estimator.steps[-1][1]
        elif not fitted:
            inner = getattr(estimator, "estimator", None)
        elif isinstance(estimator, Layer):
            check_is_fitted(estimator)
            inner = estimator._wrapped()
        elif (inner := getattr(estimator, "best_estimator_", None)) is None and hasattr(estimator, "refit"):
            raise NotFittedError("This search has no best_estimator_. Fit it first, with refit=True.")
        if inner is None:
            break
        estimator = inner
    if not isinstance(estimator, Layer):
        raise TypeError(
            f"Expected a degrakit model, or a Pipeline or search that ends in one; got {type(estimator).__name__}."
        )


def unwrap(estimator: Any) -> Unwrapped:
    """The degradation model at the end of a fitted estimator, with all that lies around it."""
    nest = list(layers(estimator))
    steps = [step for one in nest if isinstance(one, Pipeline) for _, step in one.steps[:-1]]
    transformers = tuple(step for step in steps if step not in (None, "passthrough"))
    return Unwrapped(transformers, nest[-1], tuple(one for one in nest if isinstance(one, Layer)))


class Unwrapped(NamedTuple):
    """A fitted model. Its methods put the caller's arguments in that model's own terms."""

    steps: tuple[Any, ...]
    """The fitted transformers that X passes through first."""
    model: DegradationModel
    layers: tuple[Any, ...]
    """Our estimators among the nest, from the outermost to the model."""

    @property
    def state(self) -> Fitted:
        """The model's, unless a layer around it has blended it with others."""
        return next(layer._fitted for layer in self.layers if hasattr(layer, "_fitted"))

    @property
    def findings(self) -> list[Finding]:
        """The model's, then those of each layer around it."""
        return [*self.state.findings, *(one for layer in reversed(self.layers) for one in layer._findings)]

    def threshold(self, threshold: Any) -> Any:
        """The threshold asked for, or else that of the outermost layer that has one."""
        for layer in self.layers:
            threshold = layer._threshold(threshold)
        return threshold

    def stress(self, at: Any, name: str = "at") -> Array:
        return self.state.encoding.covariates.at(self.at(at, name), name)

    def condition(self, threshold: Any, at: Any) -> Condition:
        """A question about life, once every layer has had its say on it."""
        threshold, at = self.threshold(threshold), self.at(at)
        for layer in self.layers:
            layer._review(threshold, at)
        return self.state.condition(threshold, self.state.encoding.covariates.at(at))

    def readings(self, X: Any, y: Any) -> Joined:
        return later_readings(self.state.training, self.transform(X), y)

    def transform(self, X: Any) -> Any:
        for step in self.steps:
            X = step.transform(X)
        return X

    def at(self, condition: Any, name: str = "at") -> Any:
        """A use condition in terms of the raw columns, as one in terms of the model's covariates.

        The steps need a whole row, so the columns that were not given are filled in twice, differently.
        If that changes a covariate, it depends on a column that the user must supply.
        """
        encoding = self.state.encoding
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
