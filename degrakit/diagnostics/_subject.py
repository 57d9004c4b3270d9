"""The model under inspection, reached through whatever wraps it, with the readings to hold it against."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._core.life import Condition
from .._estimator.results import IntervalMethods
from .._estimator.unwrap import Wrapper, unwrap
from .._findings import warn
from .._numerics import Array
from .._panel.later import Joined


def layers(estimator: Any) -> Iterator[Any]:
    """A fitted estimator and each one nested in it, from the outside in."""
    while estimator is not None:
        yield estimator
        if isinstance(estimator, Pipeline):
            estimator = estimator.steps[-1][1]
        elif isinstance(estimator, Wrapper):
            estimator = estimator._wrapped()
        else:
            estimator = getattr(estimator, "best_estimator_", None)


class Subject:
    """A fitted model and some readings: those given, or else the ones that it was fitted to."""

    def __init__(self, estimator: Any, X: Any = None, y: Any = None) -> None:
        self.inner = unwrap(estimator)
        self.model = self.inner.model
        # The outermost estimator with limits of its own, so that a Bootstrap in a Pipeline is not passed over.
        self.source = next(layer for layer in layers(estimator) if isinstance(layer, IntervalMethods))
        self.state = self.model._state()
        self.fit, self.encoding = self.state.fit, self.state.encoding
        self.time_scale = self.encoding.scale.time
        if (X is None) != (y is None):
            raise TypeError("Give both X and y, or neither to use the readings that the model was fitted to.")
        if X is None:
            rows = np.arange(len(self.state.panel.unit))
            self.joined = Joined(self.state.panel, rows >= 0, rows, self.state.training.baselines)
        else:
            self.joined = self.model._readings(self.inner.transform(X), y)
            warn(self.joined.findings)
        self.panel = self.joined.panel

    @property
    def has_covariates(self) -> bool:
        return bool(self.encoding.covariates.items)

    @property
    def scales_time(self) -> bool:
        """Whether stress only speeds up the clock, so that time at one stress is worth so much at another."""
        return not self.has_covariates or getattr(self.model, "covariate_effect", "time") == "time"

    def threshold(self, threshold: Any) -> Any:
        """The threshold in force, which may be None."""
        if isinstance(self.source, Wrapper):
            threshold = self.source._threshold(threshold)
        return self.model.threshold if threshold is None else threshold

    def stress(self, at: Any) -> Array:
        return self.model._stress(self.inner.at(at))

    def condition(self, threshold: Any, stress: Array | None = None) -> Condition:
        """The failure level at a stress; by default the reference one."""
        stress = np.zeros(len(self.fit.beta)) if stress is None else stress
        return self.model._condition_at(self.threshold(threshold), stress)

    def age(self, stress: Array) -> Array:
        """For each reading, the time at ``stress`` that would have aged its unit as much."""
        return self.panel.clock(self.fit.beta)[0] / np.exp(stress @ self.fit.beta)
