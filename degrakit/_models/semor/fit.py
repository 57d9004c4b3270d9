"""A fitted frailty model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._core.ensemble import Ensemble
from ..._core.fit import Fit, Forecast, Parameter, Statement
from ..._findings import Finding
from ..._numerics import Array
from ..._panel import Panel, Scale
from ..._panel.gauge import dithered, smoothed, within_gauge
from ..._saved import State, keep
from ...exceptions import DataError
from . import checks, life
from .likelihood.curve import Curve
from .likelihood.frailty import Frailty
from .likelihood.population import SLOPES, Population
from .likelihood.posterior import UnitLikelihood
from .likelihood.stacked import dot
from .solver import influence
from .solver.equations import true_spread
from .solver.gauss_newton import Settings, Solution
from .solver.problem import LEAST_VARIANCE, Point, Problem, aged, aged_units

_REPORTED_SHARES = (25, 50, 75, 100)  # percent of the longest test time
_MOST_ERRORS = 1000  # residuals kept for resampling; of more, that many quantiles


@dataclass(frozen=True, eq=False, kw_only=True)
class SemorFit(Fit):
    """The population of paths, and what was found about the units behind it."""

    kind = "semor"
    stated_by = ("SemorFrailty",)

    population: Population
    autocorrelation: float
    """Of neighbouring errors."""
    level_penalty: float
    """The weight of the squared levels in the sum that was minimised."""
    frailty_bounds: tuple[float, float]
    frailties: Array
    """Those of the training units that have a reading after time 0; empty in a slim fit."""
    residual_pool: Array
    """The sorted residuals, centred and scaled to the noise variance; empty in a slim fit."""
    level_is_error: bool = False
    """The level is minus the error of the baseline, so its variance is that of the noise."""

    @classmethod
    def of(cls, solution: Solution, settings: Settings, bandwidth: float | None) -> list[SemorFit]:
        """The fit of each sample."""
        point, problem, curves = solution.point, solution.point.problem, solution.point.curve
        anchors, noises = _anchors(point).tolist(), point.noise_variance.tolist()
        kernels, pools = Frailty.of(true_spread(point), bandwidth), _residual_pools(point)
        fits = []
        for row, noise in enumerate(noises):
            frailties, frailty = point.frailties[row].copy(), kernels[row]
            intercept, slope, variance = float(curves.intercept[row, 0]), 0.0, noise * problem.shares_error
            if problem.random_level:
                mean = float(point.levels[row].mean())
                intercept, levels, centred = intercept + mean, point.levels[row] - mean, frailties - 1
                slope = float(centred @ levels) / (frailty.variance * (frailty.n_units - 1))
                left = levels - slope * centred
                variance = max(float(left @ left) / max(frailty.n_units - 2, 1), LEAST_VARIANCE)
            curve = Curve(curves.knots[row].copy(), curves.slopes[row].copy(), intercept, anchors[row])
            fit = cls(
                beta=point.beta[row].copy(),
                converged=bool(solution.converged[row]),
                n_iter=int(solution.n_iter[row]),
                population=Population(curve, frailty, noise, slope, variance),
                autocorrelation=float(point.autocorrelation[row]),
                level_penalty=float(point.penalty[row]),
                frailty_bounds=(settings.lowest, settings.highest),
                frailties=frailties,
                residual_pool=pools[row],
                level_is_error=problem.shares_error,
            )
            fits.append(fit)
        return fits

    # Description

    @property
    def random_level(self) -> bool:
        return bool(self.population.level_variance > 0) and not self.level_is_error

    @property
    def n_knots(self) -> int:
        return len(self.population.curve.knots) - 2

    @property
    def choices(self) -> dict[str, Any]:
        bandwidth = self.population.frailty.bandwidth
        return {"n_knots": self.n_knots, "random_level": self.random_level, "bandwidth": bandwidth}

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        population = self.population
        shares = (0, *_REPORTED_SHARES)
        values = scale.origin + scale.sign * scale.value * population.curve(np.array(shares) / 100)[0]
        found = {
            f"curve_{share}": Parameter(float(value)) for share, value in zip(shares, values, strict=True)
        }
        found["frailty_sd"] = Parameter(population.frailty.variance**0.5, "positive")
        if self.random_level:
            shared = population.level_slope * population.frailty.variance**0.5
            spread = (shared**2 + population.level_variance) ** 0.5
            found["level_sd"] = Parameter(scale.value * spread, "positive")
            found["level_correlation"] = Parameter(scale.sign * shared / spread, "correlation")
        return found | {"noise_sd": Parameter(scale.value * population.noise_variance**0.5, "positive")}

    @classmethod
    def stated(cls, statement: Statement) -> Fit:
        """The curve, and the shape of the frailty's distribution, stay as they were fitted."""
        like, scale = statement.like, statement.scale
        if not isinstance(like, SemorFit):
            raise DataError(
                "SemorFrailty takes its curve and the distribution of its frailty from readings, so they cannot be "
                "stated. Fit a pilot first, or assume a model with a named shape."
            )
        noise, spread = (statement.positive("noise_sd") / scale.value) ** 2, statement.positive("frailty_sd")
        slope, variance = 0.0, noise * like.level_is_error
        if like.random_level:
            level, correlation = statement.positive("level_sd") / scale.value, statement["level_correlation"]
            slope = scale.sign * correlation * level / spread
            variance = max(level**2 * (1 - correlation**2), LEAST_VARIANCE)
        frailty = like.population.frailty.with_variance(spread**2)
        population = Population(like.population.curve, frailty, noise, slope, variance)
        return replace(like.slim(), population=population, beta=statement.beta, converged=True, n_iter=0)

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        fitted, scale = aged_units(panel), panel.scale
        frailties, levels = np.ones(panel.n_units), np.zeros(panel.n_units)
        frailties[fitted] = self.frailties
        if not self.random_level:
            return {"frailty": frailties}
        levels[fitted] = self._point(panel).levels[0]
        start = self.population.curve(np.zeros(1))[0]
        return {"frailty": frailties, "level": scale.origin + scale.sign * scale.value * (start + levels)}

    def collapsed(self, panel: Panel) -> tuple[Array, Array]:
        """The training readings as they fall on the curve: their ages, and their values less their levels."""
        point = self._point(panel)
        fitted = point.problem.panel
        return point.age[0], fitted.value - point.levels[0, fitted.unit] * point.problem.used[0]

    def curve(self, age: Array) -> Array:
        """The common curve η."""
        return self.population.curve(age)[0]

    def frailty_density(self, frailty: Array) -> Array:
        """The kernel estimate of the density of the frailty."""
        return np.exp(self.population.frailty.log_density(np.abs(frailty))) * (frailty >= 0)

    def findings(self, panel: Panel) -> list[Finding]:
        return list(checks.findings(self, panel, self._point(panel)))

    def _point(self, panel: Panel) -> Point:
        return fitted_point(Problem([aged(dithered(panel))], self.random_level), [self])

    # Life

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return self.population.cdf(t * np.exp(stress @ self.beta), level)

    def extrapolation(self, t: Array, level: Array, stress: Array) -> list[Finding]:
        return list(checks.extrapolation(self.population, t * np.exp(stress @ self.beta), level))

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        # Errors that persist say less about the frailty, and move the crossing itself.
        noise, rho = self.population.noise_variance, self.autocorrelation
        population = replace(self.population, noise_variance=noise * (1 + rho) / (1 - rho))
        likelihood = UnitLikelihood(population, smoothed(panel), self.beta)
        return life.CrossingForecast(likelihood, np.exp(stress @ self.beta), rho * population.noise_variance)

    # Readings

    def log_marginal(self, panel: Panel) -> Array:
        return UnitLikelihood(self.population, panel, self.beta).posterior().log_density

    def log_density(self, panel: Panel) -> Array:
        levels = dithered(panel)
        density = self.log_marginal(levels)
        if not panel.known_start:
            density -= self.log_marginal(levels.gather(panel.first, np.arange(panel.n_units)))
        return np.where(panel.sum(panel.scored.astype(int)) > 0, within_gauge(panel, density), 0.0)

    def residuals(self, panel: Panel) -> Array:
        return np.where(
            panel.scored, UnitLikelihood(self.population, dithered(panel), self.beta).residuals(), np.nan
        )

    def mean_path(self, panel: Panel) -> Array:
        return _from_start(panel, self.population.mean(panel.clock(self.beta)[0]))

    def unit_path(self, panel: Panel) -> Array:
        return _from_start(panel, UnitLikelihood(self.population, smoothed(panel), self.beta).own_path())

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        paths = self.population.draw(panel.unit, panel.clock(self.beta)[0], rng)
        return _from_start(
            panel, paths + self.population.noise_variance**0.5 * rng.standard_normal(len(paths))
        )

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        """Smoothed frailties and resampled residuals, as in section 2.3 of the paper."""
        paths = self.population.draw(panel.unit, panel.clock(self.beta)[0], rng)
        errors = self.residual_pool[rng.integers(len(self.residual_pool), size=len(paths))]
        return panel.with_values(_from_start(panel, paths + errors))

    # Uncertainty

    @property
    def vector(self) -> Array:
        population, curve = self.population, self.population.curve
        end, variances = curve.knots[-1], (population.frailty.variance, population.noise_variance)
        head = [curve.intercept, np.log(end), *variances, population.level_slope, population.level_variance]
        return np.concatenate([head, curve.slopes * end, self.beta])

    def moved(self, vector: Array) -> Self:
        intercept, log_end, variance, noise, *level = vector[:SLOPES].tolist()
        curve, end, split = self.population.curve, np.exp(log_end), SLOPES + self.n_knots + 2
        curve = Curve(curve.knots * (end / curve.end), vector[SLOPES:split] / end, intercept, curve.anchor)
        if not self.random_level:
            level = [0.0, noise * self.level_is_error]
        population = Population(curve, self.population.frailty.with_variance(variance), noise, *level)
        return replace(self, population=population, beta=vector[split:])

    def covariance(self, panel: Panel) -> Array:
        return influence.covariance(self._point(panel), Population.stack([self.population]))[0]

    def cdf_variance(self, covariance: Array, t: Array, level: Array, stress: Array) -> Array:
        return self.ensemble([self]).cdf_variance(
            covariance[None], np.zeros(len(t), dtype=int), t, level, stress
        )

    @property
    def form(self) -> Hashable:
        return self.n_knots, len(self.beta), self.random_level, self.level_is_error

    @classmethod
    def ensemble(cls, fits: Sequence[Self]) -> Ensemble:
        return life.SemorEnsemble(fits)

    def smoothed_for(self, n_units: float, settings: Mapping[str, Any]) -> Self:
        if settings["bandwidth"] != "silverman":
            return self
        frailty = self.population.frailty
        frailty = replace(frailty, bandwidth=frailty.bandwidth * (frailty.n_units / n_units) ** 0.2)
        return replace(self, population=replace(self.population, frailty=frailty))

    def slim(self) -> Self:
        return replace(self, frailties=np.empty(0), residual_pool=np.empty(0))

    def to_state(self) -> State:
        population = self.population
        return {
            **super().to_state(),
            **keep(self, "autocorrelation", "level_penalty", "frailty_bounds", "frailties", "residual_pool"),
            "level_is_error": self.level_is_error,
            "population": {
                "curve": keep(population.curve, "knots", "slopes", "intercept", "anchor"),
                "frailty": keep(population.frailty, "centres", "weights", "bandwidth", "variance", "n_units"),
                **keep(population, "noise_variance", "level_slope", "level_variance"),
            },
        }

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        saved = state.pop("population")
        population = Population(Curve(**saved.pop("curve")), Frailty(**saved.pop("frailty")), **saved)
        return cls(population=population, **state)


def fitted_point(problem: Problem, fits: Sequence[SemorFit]) -> Point:
    """The problem at the estimates of each sample's fit."""
    curves = [fit.population.curve for fit in fits]
    curve = Curve(
        *map(np.array, zip(*((one.knots, one.slopes, [one.intercept]) for one in curves), strict=True))
    )
    rest = zip(*((fit.beta, fit.frailties, fit.level_penalty) for fit in fits), strict=True)
    return Point(problem, curve, *map(np.array, rest))


def _from_start(panel: Panel, value: Array) -> Array:
    return np.where(panel.time > 0, value, 0.0) if panel.known_start else value


def _anchors(point: Point) -> Array:
    """The age that √n / 2 of n units reach, so that the few fastest do not steer the continuation."""
    ages = np.sort(point.age.take(point.problem.panel.last).reshape(point.frailties.shape))
    return np.minimum(ages[:, -max(int(ages.shape[1] ** 0.5 / 2), 1)] / point.curve.knots[:, -1], 1.0)


def _residual_pools(point: Point) -> list[Array]:
    counts = point.problem.n_readings.astype(int)[:, None]
    sizes = np.minimum(counts, _MOST_ERRORS)
    ranks = np.arange(sizes.max())
    kept, places = ranks < sizes, np.minimum(((ranks + 0.5) * counts / sizes).astype(int), counts - 1)
    ordered = np.sort(np.where(point.problem.used > 0, point.residuals, np.inf))
    errors = ordered[np.arange(len(counts))[:, None], places]
    errors = (errors - dot(errors, kept)[:, None] / sizes) * kept
    errors *= np.sqrt(point.noise_variance * sizes[:, 0] / np.maximum(dot(errors, errors), 1e-300))[:, None]
    return [row[:size] for row, size in zip(errors, sizes[:, 0].tolist(), strict=True)]
