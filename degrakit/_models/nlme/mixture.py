"""A fit whose units fall into two groups. Each answer is the groups' own, weighted by their chances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from ..._core.fit import Fit, Forecast, Parameter, read_fit
from ..._findings import Finding
from ..._numerics import Array
from ..._numerics.least_squares import steady_inverse
from ..._panel import Panel, Scale
from ..._panel.gauge import dithered, smoothed
from ..._saved import State, keep
from .checks import review_groups
from .fit import LikelihoodFit, censored_like, density_of_scored
from .life import PathForecast
from .likelihood.groups import Split, TwoGroups
from .likelihood.marginal import information


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureFit(Fit):
    """A main group of units, and a weak one in which a lognormal effect is a fixed multiple of theirs."""

    kind = "mixture"
    grouped = True

    main: LikelihoodFit
    split: Split
    method: str | None = None
    """What the least-squares estimator reports as its method."""
    reviewed: tuple[Finding, ...] = ()

    @cached_property
    def groups(self) -> tuple[LikelihoodFit, LikelihoodFit]:
        return self.main, replace(self.main, population=self.split.weak(self.main.population))

    @property
    def shares(self) -> Array:
        return np.exp(self.split.log_shares)

    @property
    def _effect(self) -> str:
        return self.main.population.curve.names[self.split.place]

    @property
    def choices(self) -> dict[str, Any]:
        choices = self.main.choices
        choices["effects"] = choices["effects"] | {self._effect: "mixture"}
        if self.method:
            del choices["n_nodes"]
            choices["method"] = self.method
        return choices

    @property
    def n_parameters(self) -> int:
        return len(self.vector)

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        return self.main.parameters(scale) | {
            "weak_share": Parameter(float(self.shares[1]), "positive"),
            "weak_ratio": Parameter(float(np.exp(self.split.gap)), "positive"),
        }

    def findings(self, panel: Panel) -> list[Finding]:
        return [*self.reviewed, *review_groups(softmax(self._log_joint(panel), axis=0)[1], panel)]

    # Life

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return self.shares @ [group.cdf(t, level, stress) for group in self.groups]

    def extrapolation(self, t: Array, level: Array, stress: Array) -> list[Finding]:
        return self.main.extrapolation(t, level, stress)

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        return _MixtureForecast(
            [group.forecast(panel, stress) for group in self.groups], self._log_joint(panel)
        )

    # Readings

    def _log_joint(self, panel: Panel) -> Array:
        """(2, n_units) The log-density of each unit's group and readings."""
        read = np.isfinite(panel.value)
        readings = smoothed(panel if read.all() else panel.select(read))
        return self.split.log_shares[:, None] + [group.log_marginal(readings) for group in self.groups]

    def _by_row(self, answer: Callable[[LikelihoodFit], Array], panel: Panel) -> Array:
        """The posterior mean of an answer for each row."""
        chances = softmax(self._log_joint(panel), axis=0)[:, panel.unit]
        return np.where(chances > 0, chances * [answer(group) for group in self.groups], 0.0).sum(axis=0)

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        (main, weak), chances = (
            (one.unit_effects(panel) for one in self.groups),
            softmax(self._log_joint(panel), axis=0),
        )
        return {name: chances[0] * main[name] + chances[1] * weak[name] for name in main} | {
            "weak": chances[1]
        }

    def log_marginal(self, panel: Panel) -> Array:
        return np.logaddexp(*self._log_joint(panel))

    def log_density(self, panel: Panel) -> Array:
        return density_of_scored(self.log_marginal, self.main.theta, panel)

    def residuals(self, panel: Panel) -> Array:
        return self._by_row(lambda group: group.residuals(panel), panel)

    def mean_path(self, panel: Panel) -> Array:
        return self.shares @ [group.mean_path(panel) for group in self.groups]

    def unit_path(self, panel: Panel) -> Array:
        return self._by_row(lambda group: group.unit_path(panel), panel)

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        main, weak = (group.simulate(panel, rng) for group in self.groups)
        return np.where((rng.random(panel.n_units) < self.shares[1])[panel.unit], weak, main)

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        return censored_like(panel, self.simulate(panel, rng))

    # Uncertainty

    @property
    def vector(self) -> Array:
        """The main group's, with the gap and the log-odds before σ²."""
        return np.insert(self.main.vector, -1, self.split[1:])

    def moved(self, vector: Array) -> Self:
        main = self.main.moved(np.delete(vector, [-3, -2]))
        return replace(
            self, main=main, beta=main.beta, split=Split(self.split.place, *vector[-3:-1].tolist())
        )

    def covariance(self, panel: Panel) -> Array:
        panel = dithered(panel)
        theta, order = self.main.theta, self.main.n_nodes
        return steady_inverse(information(theta, panel, order, TwoGroups(theta, self.split, panel, order)))

    def slim(self) -> Self:
        return replace(self, main=self.main.slim())

    def to_state(self) -> State:
        return (
            super().to_state() | keep(self, "method") | self.split._asdict() | {"main": self.main.to_state()}
        )

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        main: Any = read_fit(scale, **state.pop("main"))
        return cls(main=main, split=Split(*(state.pop(key) for key in Split._fields)), **state)


@dataclass(frozen=True, eq=False)
class _MixtureForecast(Forecast):
    groups: list[PathForecast]
    log_joint: Array

    def cdf(self, wait: Array, level: Array) -> Array:
        """A unit's survival so far is evidence of its group, as its readings are."""
        chances = softmax(self.log_joint + [group.log_survival(level) for group in self.groups], axis=0)
        return (chances * [group.cdf(wait, level) for group in self.groups]).sum(axis=0)

    def past(self, wait: Array, level: Array) -> Array:
        return (softmax(self.log_joint, axis=0) * [group.past(wait, level) for group in self.groups]).sum(
            axis=0
        )
