"""What a stochastic process supplies.

It sees time only through ``lambdas``, the papers' λ_j: the increments of the time scale Λ, which is held in
the units of the values, as the typical unit's path.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from ...._core.fit import Parameter
from ...._numerics import Array
from ...._numerics.roots import probit
from .rounding import untie
from .steps import Steps

Total: TypeAlias = Callable[[Array], Array]
"""Adds up a quantity over the steps that are known: ``Steps.per_unit`` or ``Steps.before``."""

Bounds: TypeAlias = list[tuple[float, float, float]]
"""For each parameter, its least and greatest value, and an offset: the size at which it starts to matter.

It is fitted as log(value + offset), or as it is if the offset is infinite.
"""

MIN_VARIANCE = 1e-11  # of a step, for each unit of its λ
PRESENT = 1e-100  # tells a parameter that is estimated at 0 from one that is absent


class Likelihood(NamedTuple):
    """A log-likelihood at several points, which are the first axis of each array."""

    value: Array
    """(n_points, n_groups)"""
    d_lambdas: Array
    """(n_points, n_steps) The derivative in each step's λ."""
    d_parameters: list[Array]
    """The derivative of each group's value in each of ``names``; trailing ones held at 0 may be left out."""


class Predictive(Protocol):
    """The predictive distribution of a new unit, or of several units, as a named tuple with an entry for each."""

    @property
    def rate(self) -> Any:
        """The expected increment for each unit of λ."""

    def passage(self, lambdas: Array, distance: Array) -> Array:
        """The chance of covering a positive ``distance`` before Λ has grown by a positive λ."""

    def variance(self, lambdas: Array) -> Any:
        """Roughly the variance of the increment over λ."""


class Smoothed(NamedTuple):
    """What noisy readings say about the true levels."""

    errors: Array
    """(n,) The expected error of each reading."""
    level_sd: Array
    """(n_units,) The standard deviation of each unit's last level."""
    predictive: Callable[[Array, Array], Predictive]
    """That of some units, given the standard score of each one's last level."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Process(ABC):
    """A process and the values of its parameters."""

    name: ClassVar[str]
    """In a saved file."""
    names: ClassVar[tuple[str, ...]]
    """The fields that can be estimated: the variance of a step per unit of λ, the spread of rates, any others."""
    random: ClassVar[tuple[str, ...]]
    """Those that are 0 without random effects."""
    settings: ClassVar[tuple[str, ...]]
    """The fields that are not estimated."""

    @property
    def values(self) -> list[float]:
        return [getattr(self, name) for name in self.names]

    def steps(self, steps: Steps) -> Steps:
        """The steps as the likelihood takes them."""
        return steps

    def initial(self, steps: Steps, lambdas: Array, estimated: tuple[str, ...]) -> Self:
        """A copy at starting values, by the method of moments on the scatter within and between units."""
        totals = steps.sum(lambdas)
        rates = steps.totals / totals
        own_rates = len(estimated) > 1 and len(lambdas) > 1.5 * len(totals)
        residuals = steps.increments - lambdas * (steps.repeat(rates) if own_rates else 1.0)
        expected = lambdas.sum() - own_rates * (steps.sum(lambdas**2) / totals).sum()
        within = max(residuals @ residuals / expected, 1e-8)
        between = max(totals @ (rates - 1) ** 2 - within * len(totals), 0.0) / totals.sum()
        values: dict[str, Any] = dict.fromkeys(self.names, 0.0) | {self.names[0]: within}
        if self.random[0] in estimated:
            values[self.random[0]] = min(between, 1.0)
        return replace(self, **values)

    @abstractmethod
    def bounds(self, step: float, total: float) -> Bounds:
        """Those of ``names``, given the mean increment of a step and of a unit."""

    @abstractmethod
    def log_likelihood(self, steps: Steps, lambdas: Array, values: list[Array]) -> Likelihood:
        """At ``lambdas``, (n_points, n_steps), and the ``values`` of ``names``, each (n_points, 1 or n_groups)."""

    def log_likelihood_at(self, steps: Steps, lambdas: Array) -> Likelihood:
        """At one point: these ``lambdas``, and its own values."""
        return self.log_likelihood(steps, lambdas[None], list(np.reshape(self.values, (-1, 1, 1))))

    @abstractmethod
    def prior(self) -> Predictive:
        """The distribution of a new unit."""

    @abstractmethod
    def posterior(self, steps: Steps, lambdas: Array, total: Total) -> Predictive:
        """The distributions given the steps that ``total`` adds up."""

    @abstractmethod
    def draw(self, lambdas: Array, unit: Array, rng: np.random.Generator) -> Array:
        """The increment over each λ, which may be 0, for new units numbered 0, 1, ..."""

    @abstractmethod
    def parameters(self, size: float, estimated: tuple[str, ...]) -> dict[str, Parameter]:
        """The parameters in the user's units, where a value of 1 is ``size``."""

    @abstractmethod
    def effects(self, steps: Steps, lambdas: Array, size: float) -> dict[str, Array]:
        """Each unit's own effects, in the user's units."""

    def lambda_unit(self, size: float) -> float:
        """What turns the fitted curve into the Λ of the process's paper, in the user's units."""
        return size

    def residuals(self, steps: Steps, lambdas: Array) -> Array:
        """Quantile residuals: the normal score of each step, given the earlier ones."""
        return -probit(self.posterior(steps, lambdas, steps.before).passage(lambdas, steps.increments))

    def smooth(self, steps: Steps, lambdas: Array) -> Smoothed | None:
        """The true levels behind the readings, or None if those are exact."""
        return None

    @property
    def error_variance(self) -> float:
        """The variance of a reading about the true level."""
        return 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class RisingProcess(Process):
    """A process whose paths never fall."""

    resolution: float = 0.0
    """The gauge's, in the user's units."""

    settings = ("resolution",)

    def steps(self, steps: Steps) -> Steps:
        return untie(steps, self.resolution)
