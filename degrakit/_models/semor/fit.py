"""A fitted frailty model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._core.fit import Fit, Forecast, Parameter
from ..._numerics import Array
from ..._panel import Panel, Scale
from ..._saved import State, keep
from . import influence
from .curve import Curve
from .frailty import Frailty
from .population import Population
from .posterior import CrossingForecast, Evidence
from .problem import LEAST_VARIANCE, Point, Problem, aged_units, normal_equations
from .solver import Limits, Solution

_REPORTED_SHARES = (25, 50, 75, 100)  # percent of the longest test time
_MOST_ERRORS = 1000  # residuals kept for resampling; of more, that many quantiles
_OVERHANG = 0.02  # of the range of the curve, by which a level may pass it unremarked


@dataclass(frozen=True, eq=False, kw_only=True)
class SemorFit(Fit):
    """The population of paths, and what was found about the units behind it."""

    kind = "semor"

    population: Population
    persistence: float
    """The correlation of neighbouring errors."""
    level_ridge: float
    """The pull of each fitted level toward the common one, in readings."""
    frailty_bounds: tuple[float, float]
    frailties: Array
    """Those of the training units that have a reading after time 0; empty in a slim fit."""
    errors: Array
    """The sorted residuals, centred and scaled to the noise variance; empty in a slim fit."""

    @classmethod
    def of(cls, solution: Solution, limits: Limits, bandwidth: float | None) -> SemorFit:
        point = solution.point
        curve, frailty = replace(point.curve, anchor=_anchor(point)), Frailty.of(point.frailties, bandwidth)
        slope = variance = 0.0
        if point.problem.random_level:
            levels, centred = point.levels - point.levels.mean(), point.frailties - 1
            curve = replace(curve, height=curve.height + float(point.levels.mean()))
            slope = float(centred @ levels) / (frailty.variance * (frailty.size - 1))
            left = levels - slope * centred
            variance = max(float(left @ left) / max(frailty.size - 2, 1), LEAST_VARIANCE)
        return cls(
            beta=point.beta,
            converged=solution.converged,
            n_iter=solution.n_iter,
            population=Population(curve, frailty, point.noise_variance, slope, variance),
            persistence=point.persistence,
            level_ridge=point.ridge,
            frailty_bounds=(limits.lowest, limits.highest),
            frailties=point.frailties,
            errors=_error_pool(point),
        )

    # Description

    @property
    def random_level(self) -> bool:
        return bool(self.population.level_variance > 0)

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

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        aged, scale = aged_units(panel), panel.scale
        frailties, levels = np.ones(panel.n_units), np.zeros(panel.n_units)
        frailties[aged] = self.frailties
        if not self.random_level:
            return {"frailty": frailties}
        levels[aged] = self._point(panel).levels
        start = self.population.curve(np.zeros(1))[0]
        return {"frailty": frailties, "level": scale.origin + scale.sign * scale.value * (start + levels)}

    def collapsed(self, panel: Panel) -> tuple[Array, Array]:
        """The training readings as they fall on the curve: their ages, and their values less their levels."""
        point = self._point(panel)
        fitted = point.problem.panel
        return point.age, fitted.value - point.levels[fitted.unit] * point.problem.used

    def curve(self, age: Array) -> Array:
        """The common curve η."""
        return self.population.curve(age)[0]

    def frailty_density(self, frailty: Array) -> Array:
        """The kernel estimate of the density of the frailty."""
        return np.exp(self.population.frailty.log_density(np.abs(frailty))) * (frailty >= 0)

    def doubts(self, panel: Panel) -> list[str]:
        point, doubts = self._point(panel), []
        if len(silent := np.flatnonzero(~aged_units(panel))):
            doubts.append(f"Units with no reading after time 0 ({panel.name_units(silent)}) were left out.")
        lowest, highest = self.frailty_bounds
        held = np.flatnonzero(
            (self.frailties <= lowest * (1 + 1e-9)) | (self.frailties >= highest * (1 - 1e-9))
        )
        if len(held):
            doubts.append(
                f"The frailties of some units ({point.problem.panel.name_units(held)}) are held at "
                f"frailty_bounds=({lowest:g}, {highest:g}). Check those units, or widen the bounds."
            )
        own = normal_equations(point, point.problem.opening_stress).own
        blur = np.mean(np.minimum(point.noise_variance * self.frailties**2 / own, 1e6))
        if blur > max(self.population.frailty.variance / 2, 0.02**2):
            doubts.append(
                "Noise explains most of the spread of the frailties, so early failures are overstated. "
                "Use NLMEMaximumLikelihood or WienerRE, which tell the two apart."
            )
        if len(self.beta) and self.n_knots > 2 and not point.problem.centred_stress.any(axis=0).all():
            doubts.append(
                "All units start at one stress, and a curve with this many knots can mimic its later steps, so the "
                "effect of stress is less sure than its interval says. Use fewer knots, or a parametric path."
            )
        return doubts

    def _point(self, panel: Panel) -> Point:
        problem = Problem.of(panel, self.random_level)
        return Point(problem, self.population.curve, self.beta, self.frailties, self.level_ridge)

    # Life

    def _clock(self, t: Array, stress: Array) -> Array:
        return t * np.exp(stress @ self.beta) if len(self.beta) else t

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return self.population.cdf(self._clock(t, stress), level)

    def extrapolation(self, t: Array, level: Array, stress: Array) -> str | None:
        curve, frailty = self.population.curve, self.population.frailty
        bottom, top = curve.height, curve.top
        margin = _OVERHANG * (top - bottom)
        oldest = self._clock(t, stress) * (frailty.centres[-1] + 2 * frailty.bandwidth)
        if ((level > top + margin) & (oldest > curve.knots[-1])).any():
            return (
                "The threshold lies beyond the fitted curve, which was continued as time to the power "
                f"{curve.continuation[0]:.2g}, following its later part. The readings cannot show that it goes on "
                "so, and intervals do not allow for another shape. Test for longer, or compare with a parametric path."
            )
        if curve.knots[0] > 0 and (level < bottom - margin).any():
            return "The threshold lies before the first readings, so the curve was continued back as a straight line."
        return None

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        # Errors that persist say less about the frailty, and move the crossing itself.
        noise, rho = self.population.noise_variance, self.persistence
        population = replace(self.population, noise_variance=noise * (1 + rho) / (1 - rho))
        evidence = Evidence(population, panel, self.beta)
        return CrossingForecast(evidence, np.exp(stress @ self.beta), rho * population.noise_variance)

    # Readings

    def log_density(self, panel: Panel) -> Array:
        density = Evidence(self.population, panel, self.beta).posterior().log_density
        if not panel.known_start:
            opening = panel.gather(panel.first, np.arange(panel.n_units))
            density -= Evidence(self.population, opening, self.beta).posterior().log_density
        return np.where(panel.sum(panel.scored.astype(int)) > 0, density, 0.0)

    def residuals(self, panel: Panel) -> Array:
        return np.where(panel.scored, Evidence(self.population, panel, self.beta).residuals(), np.nan)

    def mean_path(self, panel: Panel) -> Array:
        return _from_start(panel, self.population.mean(panel.clock(self.beta)[0]))

    def unit_path(self, panel: Panel) -> Array:
        return _from_start(panel, Evidence(self.population, panel, self.beta).own_path())

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        paths = self.population.draw(panel.unit, panel.clock(self.beta)[0], rng)
        return _from_start(
            panel, paths + self.population.noise_variance**0.5 * rng.standard_normal(len(paths))
        )

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        """Smoothed frailties and resampled residuals, as in section 2.3 of the paper."""
        paths = self.population.draw(panel.unit, panel.clock(self.beta)[0], rng)
        errors = self.errors[rng.integers(len(self.errors), size=len(paths))]
        return panel.with_values(_from_start(panel, paths + errors))

    # Uncertainty

    @property
    def vector(self) -> Array:
        population, curve = self.population, self.population.curve
        end, variances = curve.knots[-1], (population.frailty.variance, population.noise_variance)
        head = [curve.height, np.log(end), *variances, population.level_slope, population.level_variance]
        return np.concatenate([head, curve.slopes * end, self.beta])

    def moved(self, vector: Array) -> Self:
        height, log_end, variance, noise, *level = vector[: influence.SLOPES].tolist()
        knots, end = self.population.curve.knots, np.exp(log_end)
        split = influence.SLOPES + len(knots)
        curve = Curve(
            knots * (end / knots[-1]),
            vector[influence.SLOPES : split] / end,
            height,
            self.population.curve.anchor,
        )
        frailty = self.population.frailty.with_variance(variance)
        population = Population(curve, frailty, noise, *(level if self.random_level else ()))
        return replace(self, population=population, beta=vector[split:])

    def covariance(self, panel: Panel) -> Array:
        return influence.covariance(self._point(panel), self.population)

    def cdf_variance(self, covariance: Array, t: Array, level: Array, stress: Array) -> Array:
        """The delta method, with the sampling error of the kernel estimate in place of that of its moments."""
        population, clock = self.population, self._clock(t, stress)
        gradient = influence.cdf_gradient(population, clock, level, stress)
        whole, by_moments = (
            np.maximum((gradient @ part * gradient).sum(axis=1), 0.0)
            for part in (covariance, influence.frailty_covariance(population, len(covariance)))
        )
        return np.maximum(whole - by_moments, 0.0) + influence.kernel_variance(
            population, clock, level, by_moments
        )

    def slim(self) -> Self:
        return replace(self, frailties=np.empty(0), errors=np.empty(0))

    def to_state(self) -> State:
        population = self.population
        return {
            **super().to_state(),
            **keep(self, "persistence", "level_ridge", "frailty_bounds", "frailties", "errors"),
            "population": {
                "curve": keep(population.curve, "knots", "slopes", "height", "anchor"),
                "frailty": keep(population.frailty, "centres", "weights", "bandwidth", "variance", "size"),
                **keep(population, "noise_variance", "level_slope", "level_variance"),
            },
        }

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        saved = state.pop("population")
        population = Population(Curve(**saved.pop("curve")), Frailty(**saved.pop("frailty")), **saved)
        return cls(population=population, **state)


def _from_start(panel: Panel, value: Array) -> Array:
    return np.where(panel.time > 0, value, 0.0) if panel.known_start else value


def _anchor(point: Point) -> float:
    """The age that √n / 2 of n units reach, so that the few fastest do not steer the continuation."""
    ages = np.sort(point.age[point.problem.panel.last])
    return min(float(ages[-max(int(len(ages) ** 0.5 / 2), 1)] / point.curve.knots[-1]), 1.0)


def _error_pool(point: Point) -> Array:
    errors = np.sort(point.residuals[point.problem.used > 0])
    if len(errors) > _MOST_ERRORS:
        errors = errors[((np.arange(_MOST_ERRORS) + 0.5) * len(errors) / _MOST_ERRORS).astype(int)]
    errors = errors - errors.sum() / len(errors)
    return errors * np.sqrt(point.noise_variance * len(errors) / max(errors @ errors, 1e-300))
