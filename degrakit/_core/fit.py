"""What a family of models supplies. Everything here is in the panel's units unless it says otherwise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from .._findings import Finding
from .._numerics import Array
from .._numerics.delta import delta_variance
from .._panel import Panel, Scale
from .._saved import State, keep
from ..exceptions import DataError
from .ensemble import Ensemble


class Parameter(NamedTuple):
    """A parameter in the user's units. Its kind sets the scale on which its interval is built.

    A ``"positive"`` one may sit at 0. An ``"inverse"`` one is positive and may run off to infinity, so
    its interval is built on its reciprocal; the fit caps it at a large finite value.
    """

    value: float
    kind: Literal["real", "positive", "inverse", "correlation"] = "real"


@dataclass(frozen=True, eq=False)
class Statement:
    """What a user says of a model in place of fitting it."""

    estimator: str
    """The name of the public class."""
    settings: Mapping[str, Any]
    """The estimator's parameters, with each shape that it would choose replaced by the choice of ``like``."""
    values: Mapping[str, float]
    """As in ``params_``."""
    scale: Scale
    known_start: bool
    beta: Array
    like: Fit | None
    """The estimator's fit in this scale, if it has one, for what ``params_`` leave unsaid."""

    def __getitem__(self, name: str) -> float:
        if name not in self.values:
            raise DataError(f"params has no {name!r}, which this model needs; it has {list(self.values)}.")
        return self.values[name]

    def positive(self, name: str) -> float:
        if not self[name] > 0:
            raise DataError(
                f"params[{name!r}] must be positive, whichever way the readings move; got {self[name]:g}."
            )
        return self[name]


class Forecast(ABC):
    """The time left to each unit of a panel after its last reading, given all its readings."""

    @abstractmethod
    def cdf(self, wait: Array, level: Array) -> Array:
        """The chance that each unit reaches its ``level`` within its ``wait``; all have shape (n_units,)."""

    @abstractmethod
    def past(self, wait: Array, level: Array) -> Array:
        """The chance that each unit's true path is past its ``level`` after its ``wait``, wherever it is now."""

    def guess(self, p: float, level: Array) -> Array | float:
        """A positive wait near the p-quantile, where the search for it starts."""
        return 0.5

    def quantile(self, p: float, level: Array) -> Array | None:
        """The p-quantile of the wait, if there is a quicker way to it than a search."""
        return None


class LifeModel(Protocol):
    """As much of a ``Fit`` as a life needs. A blend of several fits has this too."""

    def cdf(self, t: Array, level: Array, stress: Array) -> Array: ...
    def forecast(self, panel: Panel, stress: Array) -> Forecast: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(ABC):
    """A fitted model: an immutable record of numbers, with the few operations that the base class needs.

    A fit keeps no readings. Its methods run with NumPy's floating-point warnings off, and must not return
    NaN. With covariates, it describes a unit whose terms are all 0.
    """

    kind: ClassVar[str]
    """Its name in a saved file, which never changes."""
    stated_by: ClassVar[tuple[str, ...]] = ()
    """The public classes whose ``assume`` calls this class's ``stated``."""
    grouped: ClassVar[bool] = False
    """Whether lives fall into groups, between which the cdf is level and a percentile leaps."""

    beta: Array = field(default_factory=lambda: np.empty(0))
    """The coefficients of the covariate terms; a positive one speeds degradation up."""
    converged: bool = True
    n_iter: int = 0

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls
        STATED_BY.update(dict.fromkeys(vars(cls).get("stated_by", ()), cls))

    # Saving

    def to_state(self) -> State:
        """All its numbers, under public keys. A subclass adds its own."""
        return keep(self, "kind", "beta", "converged", "n_iter")

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        """The inverse of ``to_state``, less the kind. A subclass first rebuilds any nested records."""
        return cls(**state)

    # Description

    @property
    def choices(self) -> dict[str, Any]:
        """What each ``"auto"`` became. The key ``"path"`` is reported as the attribute ``path_``."""
        return {}

    @property
    def n_parameters(self) -> int | None:
        """The count for AIC and BIC, or None if the fit does not maximise the likelihood."""
        return None

    @abstractmethod
    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        """The parameters in the user's units, without ``beta``, which the base class reports."""

    @classmethod
    def stated(cls, statement: Statement) -> Fit:
        """The inverse of ``parameters``. The caller refuses any stated value that the result does not report."""
        raise NotImplementedError

    @abstractmethod
    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        """Each unit's own effects, estimated from its readings, in the user's units."""

    def findings(self, panel: Panel) -> list[Finding]:
        """What the family's own checks find in this fit of ``panel``."""
        return []

    # Life

    @abstractmethod
    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        """The chance that a new unit at a constant ``stress`` has reached ``level`` by time ``t``.

        ``t`` and ``level`` have shape (m,), and ``t`` runs from 0 to 1e40. The result is deterministic,
        smooth in the parameters and never falls with ``t``. At 0 it is the share of units that start past
        the level, which the base class conditions away.
        """

    def refuses_moving_threshold(self) -> str | None:
        """Why ``cdf`` is wrong for a level that changes with ``t`` and what to use, or None if it is right."""
        return None

    def extrapolation(self, t: Array, level: Array, stress: Array) -> list[Finding]:
        """How a free-form curve was continued, if ``cdf`` needs that for these arguments."""
        return []

    @abstractmethod
    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        """The remaining lives of a panel's units at their future ``stress``, of shape (n_units, n_terms)."""

    # Readings

    @abstractmethod
    def log_density(self, panel: Panel) -> Array:
        """For each unit, the log-density of its scored readings given its others; 0 if it has none.

        Random effects are integrated out. The panel may hold any units, at any times.
        """

    def log_marginal(self, panel: Panel) -> Array:
        """The log-density of all of each unit's readings, those that only show its start included."""
        return self.log_density(panel)

    @abstractmethod
    def residuals(self, panel: Panel) -> Array:
        """For each row, a residual that is standard normal under the model; NaN where not scored."""

    @abstractmethod
    def mean_path(self, panel: Panel) -> Array:
        """The expected value of a new unit at each row. The panel's values are ignored."""

    @abstractmethod
    def unit_path(self, panel: Panel) -> Array:
        """The expected value at each row, given its unit's readings.

        Rows whose value is NaN are questions and not readings. Every unit has a reading, and dropping the
        questions leaves the stress history of the readings as it was.
        """

    @abstractmethod
    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        """Readings of new units on the panel's schedule; ``inf`` once a path has run away."""

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        """A model-based bootstrap sample on a schedule whose values are the training readings.

        The caller applies the exit rule afterwards. Rows that it added to complete the schedules of units
        that left early have the value NaN.
        """
        return panel.with_values(self.simulate(panel, rng))

    # Uncertainty

    @property
    @abstractmethod
    def vector(self) -> Array:
        """The free parameters, ``beta`` included, on a scale where a slight rise in any one is valid.

        One that sits on a boundary must still move the model to first order: use a variance, say, and not
        its root or its logarithm.
        """

    @abstractmethod
    def moved(self, vector: Array) -> Self:
        """The same model at another ``vector``. This is called often, so it must be cheap."""

    @abstractmethod
    def covariance(self, panel: Panel) -> Array:
        """The large-sample covariance of ``vector`` when fitted to ``panel``: finite and semi-definite."""

    def cdf_variance(self, covariance: Array, t: Array, level: Array, stress: Array) -> Array:
        """The large-sample variance of ``cdf``; by default from the delta method."""
        return delta_variance(
            lambda vector: self.moved(vector).cdf(t, level, stress), self.vector, covariance
        )

    @property
    def form(self) -> Hashable:
        """Equal for fits of this class that one ``ensemble`` can hold. ``moved`` keeps it."""
        return len(self.vector)

    @classmethod
    def ensemble(cls, fits: Sequence[Self]) -> Ensemble:
        """Fits of one ``form``, to be asked at once. The default asks each in turn, which is slow."""
        return Ensemble(fits)

    def sample_size(self, panel: Panel) -> int:
        """The number of independent draws behind the fit, which sets the allowance for a small sample."""
        return panel.n_units

    def smoothed_for(self, n_units: float, settings: Mapping[str, Any]) -> Self:
        """The fit with as much smoothing as an estimator with these settings gives to so many units.

        A fit whose smoothing does not depend on that number returns itself.
        """
        return self

    def time_covered(self, panel: Panel, stress: Array) -> float:
        """The time at a constant ``stress`` that ages a unit as much as the test aged any."""
        return float(panel.clock(self.beta)[0].max() / np.exp(stress @ self.beta))

    def slim(self) -> Self:
        """A copy for a bootstrap to keep, whose size does not grow with the number of units.

        It must still serve ``choices``, ``parameters``, ``cdf``, ``cdf_variance``, ``mean_path``, ``vector``
        and ``moved``.
        """
        return self


_KINDS: dict[str, type[Fit]] = {}
STATED_BY: dict[str, type[Fit]] = {}


def read_fit(scale: Scale, kind: str, **state: Any) -> Fit:
    """A fit of any family from its saved state."""
    return _KINDS[kind].from_state(scale, **state)
