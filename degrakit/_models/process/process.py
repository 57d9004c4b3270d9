"""What a stochastic process supplies. It sees time only as the rise of Λ, the typical unit's path."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from ..._core.fit import Parameter
from ..._numerics import Array
from ..._numerics.roots import probit
from ..._panel.panel import Scale
from ..._saved import keep
from .rounding import as_read, untie
from .steps import Steps

Total: TypeAlias = Callable[[Array], Array]
"""Adds up a quantity over the steps that are known: ``Steps.per_unit`` or ``Steps.before``."""

LEAST_VARIANCE = 1e-11  # of a step, for each unit of its rise


class Likelihood(NamedTuple):
    """A log-likelihood at several points, which are the first axis of each array."""

    runs: Array
    """(n_points, n_runs)"""
    by_rise: Array
    """(n_points, n_steps) The derivative in each step's rise."""
    by_value: list[Array]
    """The derivative of each run in each of the process's ``names``; trailing ones held at 0 may be left out."""


class Law(Protocol):
    """The future of a new unit, or of several units given their readings, as a named tuple with an entry for each."""

    @property
    def rate(self) -> Any:
        """The expected change for each unit that Λ rises."""

    def passage(self, rise: Array, gap: Array) -> Array:
        """The chance of climbing a positive ``gap`` before Λ has risen by a positive ``rise``."""

    def variance(self, rise: Array) -> Any:
        """Roughly the variance of the change over ``rise``."""


class State(NamedTuple):
    """What noisy readings say about the true levels."""

    errors: Array
    """(n,) The expected error of each reading."""
    deviation: Array
    """(n_units,) The standard deviation of each unit's last level."""
    law: Callable[[Array, Array], Law]
    """The law of some units, given that each one's last level is so many deviations above the expected one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Process(ABC):
    """A process and the values of its parameters."""

    name: ClassVar[str]
    """In a saved file."""
    names: ClassVar[tuple[str, ...]]
    """The fields that can be estimated. The first is the variance of a step for each unit of its rise."""
    random: ClassVar[tuple[str, ...]]
    """Those that are 0 without random effects."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _PROCESSES[cls.name] = cls

    @property
    def values(self) -> list[float]:
        return [getattr(self, name) for name in self.names]

    def steps(self, steps: Steps) -> Steps:
        """The steps as the likelihood takes them."""
        return steps

    def started(self, steps: Steps, rises: Array, free: tuple[str, ...]) -> Self:
        """A copy with rough estimates of the ``free`` parameters, from the scatter within and between units."""
        totals = steps.sum(rises)
        rates = steps.sum(steps.change) / totals
        own = len(free) > 1 and len(rises) > 1.5 * len(totals)
        misses = steps.change - rises * (steps.spread(rates) if own else 1.0)
        within = max(misses @ misses / (rises.sum() - own * (steps.sum(rises**2) / totals).sum()), 1e-8)
        between = max(totals @ (rates - 1) ** 2 - within * len(totals), 0.0) / totals.sum()
        guesses: dict[str, Any] = dict.fromkeys(self.names, 0.0) | {self.names[0]: within}
        if self.random[0] in free:
            guesses[self.random[0]] = min(between, 1.0)
        return replace(self, **guesses)

    @abstractmethod
    def limits(self, step: float, total: float) -> list[tuple[float, float, float]]:
        """For each of ``names``, its bounds and an offset, given the mean rise of a step and of a unit.

        A parameter is fitted as log(value + offset), so the offset is the size at which it starts to matter.
        """

    @abstractmethod
    def log_likelihood(self, steps: Steps, rises: Array, values: list[Array]) -> Likelihood:
        """The likelihood at ``rises``, (n_points, n_steps), and the ``values`` of ``names``, each (n_points, 1)."""

    @abstractmethod
    def prior(self) -> Law:
        """The law of a new unit."""

    @abstractmethod
    def posterior(self, steps: Steps, rises: Array, total: Total) -> Law:
        """The laws given the steps that ``total`` adds up."""

    @abstractmethod
    def draw(self, rises: Array, unit: Array, rng: np.random.Generator) -> Array:
        """The change over each of ``rises``, which may be 0, for new units numbered 0, 1, ..."""

    @abstractmethod
    def parameters(self, size: float, free: tuple[str, ...]) -> dict[str, Parameter]:
        """The parameters in the user's units, where a value of 1 is ``size``."""

    @abstractmethod
    def effects(self, steps: Steps, rises: Array, size: float) -> dict[str, Array]:
        """Each unit's own effects, in the user's units."""

    def has_sums(self, free: tuple[str, ...]) -> bool:
        """Whether ``straight_likelihood`` serves when these parameters are free."""
        return False

    def straight_likelihood(self, steps: Steps, rate: Array, values: list[Array]) -> Likelihood:
        """The likelihood for Λ = rate·t from sums over runs; ``by_rise`` is each run's derivative in the rate."""
        raise NotImplementedError

    def by_stretch(self, steps: Steps, rises: Array, values: list[Array]) -> Array:
        """The derivative in the log of a factor on each step's scale, for a process that lets stress act so."""
        raise NotImplementedError

    def height(self, size: float) -> float:
        """What turns the fitted curve into the Λ of the process's paper, in the user's units."""
        return size

    def residuals(self, steps: Steps, rises: Array) -> Array:
        """The normal score of each step, given the earlier ones."""
        return -probit(self.posterior(steps, rises, steps.before).passage(rises, steps.change))

    def state(self, steps: Steps, rises: Array) -> State | None:
        """The true levels behind the readings, or None if those are exact."""
        return None

    @property
    def error_variance(self) -> float:
        """The variance of a reading about the true level."""
        return 0.0

    def refuses_moving_threshold(self) -> str | None:
        return None

    def read(self, scale: Scale, value: Array) -> Array:
        """Simulated values as the gauge would show them."""
        return value

    def choices(self, free: tuple[str, ...]) -> dict[str, Any]:
        return {}

    def doubts(self, steps: Steps) -> list[str]:
        return []

    def to_state(self) -> dict[str, Any]:
        return keep(self, "name", *self.names)


_PROCESSES: dict[str, type[Process]] = {}


def read_process(name: str, **state: Any) -> Process:
    return _PROCESSES[name](**state)


@dataclass(frozen=True, eq=False, kw_only=True)
class RisingProcess(Process):
    """A process whose paths never fall."""

    resolution: float = 0.0
    """The gauge's, in the user's units."""

    def steps(self, steps: Steps) -> Steps:
        return untie(steps, self.resolution)

    def read(self, scale: Scale, value: Array) -> Array:
        return as_read(scale, value, self.resolution) if self.resolution > 0 else value

    def choices(self, free: tuple[str, ...]) -> dict[str, Any]:
        return {"resolution": self.resolution}

    def doubts(self, steps: Steps) -> list[str]:
        if steps.tied is None or (share := np.mean(steps.tied > 0)) < 0.4:
            return []
        return [
            f"{share:.0%} of readings repeat the one before, so the gauge is too coarse to show the scatter of "
            "the steps. Keep fewer readings, further apart, or use WienerRE(noise=True)."
        ]

    def to_state(self) -> dict[str, Any]:
        return super().to_state() | keep(self, "resolution")
