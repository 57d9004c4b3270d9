"""The model under inspection, reached through whatever wraps it, with the readings to hold it against."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.life import Condition
from .._estimator.unwrap import unwrap
from .._findings import warn
from .._numerics import Array
from .._panel.later import Joined


class Subject:
    """A fitted model and some readings: those given, or else the ones that it was fitted to."""

    def __init__(self, estimator: Any, X: Any = None, y: Any = None) -> None:
        self.inner = unwrap(estimator)
        self.model = self.inner.model
        # The outermost of our estimators, so that a Bootstrap in a Pipeline is not passed over.
        self.source, self.state = self.inner.layers[0], self.inner.state
        self.fit, self.encoding = self.state.fit, self.state.encoding
        self.time_scale = self.encoding.scale.time
        if (X is None) != (y is None):
            raise TypeError("Give both X and y, or neither to use the readings that the model was fitted to.")
        if X is None:
            rows = np.arange(len(self.state.panel.unit))
            self.joined = Joined(self.state.panel, rows >= 0, rows, self.state.training.baselines)
        else:
            self.joined = self.inner.readings(X, y)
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
        return self.inner.threshold(threshold)

    def stress(self, at: Any) -> Array:
        return self.inner.stress(at)

    def condition(self, threshold: Any, stress: Array | None = None) -> Condition:
        """The failure level at a stress; by default the reference one."""
        return self.state.condition(self.threshold(threshold), stress)

    def age(self, stress: Array) -> Array:
        """For each reading, the time at ``stress`` that would have aged its unit as much."""
        return self.panel.clock(self.fit.beta)[0] / np.exp(stress @ self.fit.beta)
