"""What was asked and what was found. Every form of output is made from these."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import pandas as pd

from .._estimator.model import DegradationModel
from .._estimator.unwrap import unwrap
from .._findings import Finding, grave
from .._version import __version__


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
class Analysis:
    """One analysis of one file."""

    file: str
    sha256: str | None
    command: str
    choices: Mapping[str, Any]
    """``X.attrs["read_panel"]``."""
    question: Question
    labels: Labels
    estimator: Any
    """The fitted model, or the AutoModel or Bootstrap around it."""
    comparison: pd.DataFrame | None
    blend: pd.DataFrame | None
    """The B10, median and weight of each view, if the answer is a blend."""
    life: pd.DataFrame
    reliability: pd.DataFrame
    parameters: pd.DataFrame
    n_crossed: int
    duration: float
    """The time of the latest reading."""
    untested: tuple[str, ...]
    """The covariates whose use condition lies outside the levels tested."""
    findings: tuple[Finding, ...]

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
    def form(self) -> dict[str, Any]:
        """The response scale, and the choices that the model made or was given."""
        return {"response": self.model.response, **self.model._state().fit.choices}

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

    @property
    def effects(self) -> pd.DataFrame:
        """The rows of ``parameters`` that belong to covariates."""
        return self.parameters.loc[self.model._state().encoding.covariates.names]


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "scikit-learn")}
    return {"degrakit": __version__, "Python": platform.python_version(), **libraries}
