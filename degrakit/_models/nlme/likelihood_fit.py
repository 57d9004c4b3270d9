"""A mixed-effect model fitted by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._core.fit import Fit, Forecast, Parameter
from ..._numerics import Array
from ..._numerics.least_squares import steady_inverse
from ..._panel import Panel, Scale
from ..._saved import State, keep
from .censoring import CensoredPosterior, censor_like
from .coordinates import Point
from .fit import MixedFit
from .likelihood_checks import review_maximum
from .marginal import FINE_ORDERS, effect_moments, information, log_evidence
from .population import Form, Population
from .posterior import PathForecast


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodFit(MixedFit):
    kind = "maximum_likelihood"

    n_nodes: int
    """Of the quadrature, in each dimension; 1 is Laplace's method."""

    @property
    def point(self) -> Point:
        return Point(self.population, self.beta, self.noise_variance)

    @property
    def choices(self) -> dict[str, Any]:
        return super().choices | {"n_nodes": self.n_nodes}

    @property
    def n_parameters(self) -> int:
        return len(self.vector)

    def doubts(self, panel: Panel) -> list[str]:
        return review_maximum(self.point, panel, self.n_nodes)

    def posterior(self, panel: Panel) -> CensoredPosterior:
        return CensoredPosterior(*self.point, panel)

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        if panel.destructive or not panel.censor.any():
            return super().forecast(panel, stress)
        units = self.posterior(panel)
        mean, precision = units.mode.copy(), units.precision.copy()
        censored = np.unique(panel.unit[panel.censor != 0])
        mean[censored], precision[censored] = effect_moments(self.point, panel.take(censored))
        return PathForecast(
            self.population, mean, precision, units.clock[panel.last], np.exp(stress @ self.beta)
        )

    def _log_evidence(self, panel: Panel) -> Array:
        order = FINE_ORDERS.get(len(self.population.sd), 1) if panel.censor.any() else self.n_nodes
        return log_evidence(self.point, panel, order)

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        return censor_like(panel, self.simulate(panel, rng))

    def covariance(self, panel: Panel) -> Array:
        return steady_inverse(information(self.point, panel, self.n_nodes))

    def to_state(self) -> State:
        return super().to_state() | keep(self, "n_nodes")


@dataclass(frozen=True, eq=False, kw_only=True)
class DestructiveFit(LikelihoodFit):
    """One reading a unit: what the likelihood takes for noise is a normal difference in level between units."""

    kind = "destructive"

    @cached_property
    def _units(self) -> LikelihoodFit:
        """The same model with the level as an effect, and next to no noise."""
        old, curve = self.population, self.population.curve
        added = int(not curve.free_level)
        form = Form(
            replace(curve, free_level=True),
            ("normal",) * added + old.form.laws,
            (0, *(j + added for j in old.form.random)),
            "diagonal" if len(old.sd) < 2 or old.form.structure != "full" else "full",
        )
        covariance = np.pad(old.covariance, (1, 0))
        covariance[0, 0] = self.noise_variance
        population = Population(form, np.pad(old.location, (added, 0)), covariance)
        noise = 1e-8 * self.noise_variance
        return LikelihoodFit(
            population=population, beta=self.beta, noise_variance=noise, n_nodes=self.n_nodes
        )

    @property
    def choices(self) -> dict[str, Any]:
        return self._units.choices

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        described = self.population.describe()
        level = {"level_mean": described.pop("level")} if "level" in described else {}
        return level | {"level_sd": super().parameters(scale)["noise_sd"]} | described

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        return self._units.unit_effects(panel)

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        if self.population.form.random:
            return self._units.cdf(t, level, stress)
        curve, params = self.population.curve, self.population.at(())
        path = np.maximum(curve.value(t * np.exp(stress @ self.beta), params), curve.level(params))
        return ndtr((path - level) / np.sqrt(self.noise_variance))

    def cdf_variance(self, covariance: Array, t: Array, level: Array, stress: Array) -> Array:
        return Fit.cdf_variance(self, covariance, t, level, stress)

    def residuals(self, panel: Panel) -> Array:
        if self.population.form.random:
            return super().residuals(panel)
        return np.where(
            panel.scored, (panel.value - self.mean_path(panel)) / np.sqrt(self.noise_variance), np.nan
        )

    def unit_path(self, panel: Panel) -> Array:
        return self._units.unit_path(panel)

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        return self._units.simulate(panel, rng)
