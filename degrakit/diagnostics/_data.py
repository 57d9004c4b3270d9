"""A fitted model, reached through whatever wraps it, with the readings to hold it against."""

from typing import Any

import numpy as np

from .._core.life import Condition
from .._estimator.unwrap import unwrap
from .._findings import warn
from .._numerics import Array
from .._panel import Panel
from .._panel.later import Joined


class FitData:
    """A fitted model and some readings: those given, or else the ones that it was fitted to."""

    def __init__(self, estimator: Any, X: Any = None, y: Any = None) -> None:
        self.unwrapped = unwrap(estimator)
        self.model, self.state = self.unwrapped.model, self.unwrapped.state
        self.fit, self.encoding = self.state.fit, self.state.encoding
        self.duration = self.encoding.scale.time
        """The length of the test: the user's time when the panel's is 1."""
        if (X is None) != (y is None):
            raise TypeError("Give both X and y, or neither to use the readings that the model was fitted to.")
        if X is None:
            rows = np.arange(len(self.state.panel.unit))
            self.joined = Joined(self.state.panel, rows >= 0, rows, self.state.training.baselines)
        else:
            self.joined = self.unwrapped.readings(X, y)
            warn(self.joined.findings)
        self.panel = self.joined.panel

    @property
    def has_covariates(self) -> bool:
        return bool(self.encoding.covariates.items)

    @property
    def scales_time(self) -> bool:
        """Whether stress only speeds up the clock, so that time at one stress is worth so much at another."""
        return not self.has_covariates or getattr(self.model, "covariate_effect", "time") == "time"

    def condition(self, threshold: Any, stress: Array | None = None) -> Condition:
        """The failure level at a stress; by default the reference one."""
        return self.state.condition(self.unwrapped.threshold(threshold), stress)

    def condition_at(self, threshold: Any, at: Any) -> Condition:
        """The failure level at the user's use condition."""
        return self.condition(threshold, self.unwrapped.stress(at))

    def equivalent_time(self, panel: Panel, stress: Array) -> Array:
        """For each reading, the time at ``stress`` that would have aged its unit as much (Nelson 1980)."""
        return panel.clock(self.fit.beta)[0] / np.exp(stress @ self.fit.beta)
