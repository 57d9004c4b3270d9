"""What was asked and what was found. Every form of output is made from these."""

import platform
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from .._estimator.model import DegradationModel
from .._estimator.unwrap import unwrap
from .._findings import Finding, grave
from .._inference.priors.laws import describe
from .._version import __version__
from ..exceptions import ModelFitWarning


@dataclass(frozen=True)
class Question:
    """The lives and reliabilities wanted, and their limits."""

    threshold: float
    at: Mapping[str, Any]
    fractions: tuple[float, ...]
    times: tuple[float, ...]
    confidence: float
    side: str


@dataclass(frozen=True)
class Labels:
    """The user's names for things."""

    title: str | None
    value: str | None
    time_unit: str | None
    """Words that can follow a number, such as "hours"."""
    time_column: str | None
    """A heading that may hold the unit, for when that is not known."""


@dataclass(frozen=True, eq=False)
class Service:
    """The time left to units. Those that were fitted have no file of their own."""

    file: str | None
    sha256: str | None
    choices: Mapping[str, Any] | None
    readings: tuple[Any, Any]
    """``X`` and ``y`` as the model takes them."""
    horizon: float | None
    units: pd.DataFrame
    """The table of ``remaining_life`` with a column ``failed``, the most urgent first."""

    @property
    def sound(self) -> pd.DataFrame:
        return self.units[~self.units["failed"]]

    @property
    def expected_failures(self) -> float | None:
        """Within the horizon, among the units that have not failed yet."""
        return None if self.horizon is None else float(self.sound["failure_probability"].sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """A model, where it came from and what it was asked, with any units in service."""

    file: str
    """Of readings, or of a saved model."""
    sha256: str | None
    command: str
    choices: Mapping[str, Any] | None
    """``X.attrs["read_panel"]``; None for a saved model."""
    question: Question
    labels: Labels
    estimator: Any
    """The fitted model, or the AutoModel or Bootstrap around it."""
    findings: tuple[Finding, ...]
    service: Service | None = None

    @property
    def warnings(self) -> list[Finding]:
        return grave(self.findings)

    @property
    def notes(self) -> list[Finding]:
        return [one for one in self.findings if one.severity == "note"]

    @property
    def model(self) -> DegradationModel:
        return unwrap(self.estimator).model

    @property
    def priors(self) -> dict[str, str]:
        """What was taken as known of each parameter, in words that are the same in every run."""
        return {name: describe(prior) for name, prior in (self.model.priors or {}).items()}

    @property
    def start(self) -> float | None:
        """The level of every unit at time 0, on the threshold's scale, if it is known and so not estimated."""
        state = self.model._state()
        return float(state.encoding.decode(np.zeros(1))[0]) if state.panel.known_start else None

    @property
    def form(self) -> dict[str, Any]:
        """The response scale, and the choices that the model made or was given."""
        return {"response": self.model.response, **self.model._state().fit.choices}


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis(Basis):
    """All that, and the lives of new units."""

    comparison: pd.DataFrame | None
    blend: pd.DataFrame | None
    """The B10, median and weight of each view, if the answer is a blend."""
    life: pd.DataFrame
    reliability: pd.DataFrame
    n_crossed: int
    duration: float
    """The time of the latest reading."""
    untested: tuple[str, ...]
    """The covariates whose use condition lies outside the levels tested."""

    @property
    def bootstrap(self) -> dict[str, Any] | None:
        """How the limits were found; None for large-sample ones."""
        if not hasattr(source := self.estimator, "n_resamples"):
            return None
        return {
            "n_resamples": source.n_resamples,
            "n_failed": source.n_failed_,
            "resample": source.resample_,
            "seed": source.random_state,
        }

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Their limits are slow to find, and the plain text does without them."""
        with warnings.catch_warnings(
            action="ignore", category=ModelFitWarning
        ):  # as for the lives, and listed
            return self.estimator.summary(confidence=self.question.confidence, side=self.question.side)

    @property
    def effects(self) -> pd.DataFrame:
        """The rows of ``parameters`` that belong to covariates."""
        return self.parameters.loc[self.model._state().encoding.covariates.names]


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "scikit-learn")}
    return {"degrakit": __version__, "Python": platform.python_version(), **libraries}
