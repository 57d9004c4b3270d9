"""A fitted process: the contract of a model, written once for all processes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy.special import exprel

from ..._core.ensemble import Ensemble
from ..._core.fit import Fit, Forecast, Parameter, Statement
from ..._findings import Finding
from ..._numerics import Array
from ..._panel import Panel, Scale
from ..._panel.gauge import Marks, as_shown, creeps, dithered, smoothed, unrounded, within_gauge
from ..._saved import State, keep
from ...exceptions import DataError
from . import checks, life
from .likelihood.gamma import Gamma
from .likelihood.inverse_gaussian import InverseGaussian
from .likelihood.mixing import MIN_KAPPA
from .likelihood.model import Estimate, log_jacobian
from .likelihood.process import MIN_VARIANCE, Process, RisingProcess
from .likelihood.rounding import as_read
from .likelihood.steps import Steps
from .likelihood.time_scales import SHAPES, Nonparametric, TimeScale
from .likelihood.wiener import Wiener
from .solver.newton import Problem
from .solver.pseudo import Profile
from .start import estimate_start, starts, with_start

_PROCESSES = {process.name: process for process in (Wiener, Gamma, InverseGaussian)}
_STATED: dict[str, type[Process]] = {
    "WienerRE": Wiener,
    "GammaRE": Gamma,
    "InverseGaussianRE": InverseGaussian,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ProcessFit(Estimate, Fit):
    """A process on a time scale, from a start that is known or else normal between units."""

    kind = "process"
    stated_by = tuple(_STATED)

    start: tuple[float, float] | None = None
    """The mean and variance of the level at time 0, unless that is known."""
    divergence_time: float = 0.0
    """The accelerated time up to which all units follow the mean path, and from which they fan out.

    It is past 0 only if readings begin late and are closer together than a fan from time 0 would leave them.
    """
    noisy_start: bool = False
    """Levels count from a first reading, so the true start is minus its error. The panel's scale saves this."""

    @classmethod
    def of(cls, estimate: Estimate, steps: Steps) -> Self:
        """The fit that an estimate makes of its steps."""
        known = steps.panel.known_start
        own = {field.name: getattr(estimate, field.name) for field in fields(Estimate)}
        fit = cls(**own, noisy_start=known and steps.panel.scale.noisy_start)
        if known:
            return fit
        start, divergence_time = estimate_start(fit, steps)
        return replace(fit, start=start, divergence_time=divergence_time)

    def to_state(self) -> State:
        return {
            **super().to_state(),
            **keep(self, "estimated", "covariate_effect", "start", "divergence_time"),
            "time_scale": keep(self.curve, "name", "coefficients", "knots"),
            "process": keep(self.process, "name", *self.process.names, *self.process.settings),
        }

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        curve, process = state.pop("time_scale"), state.pop("process")
        curve, process = SHAPES[curve.pop("name")](**curve), _PROCESSES[process.pop("name")](**process)
        return cls(curve=curve, process=process, noisy_start=scale.noisy_start, **state)

    # Description

    @property
    def choices(self) -> dict[str, Any]:
        knots = len(self.curve.knots) - 2 if self.curve.continuation else None
        choices = {"time_scale": self.curve.name, "n_knots": knots}
        if isinstance(self.process, RisingProcess):
            return choices | {"resolution": self.process.resolution}
        return choices | {"noise": "noise_variance" in self.estimated}

    @property
    def n_parameters(self) -> int | None:
        return len(self.coefficients)

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        found = self.curve.parameters(scale.time, self.process.lambda_unit(scale.value))
        found |= self.process.parameters(scale.value, self.estimated)
        if self.start is not None:
            found["level"] = Parameter(scale.origin + scale.sign * scale.value * self.start[0])
            found["level_sd"] = Parameter(scale.value * np.sqrt(self.start[1]), "positive")
        return found

    @classmethod
    def stated(cls, statement: Statement) -> Fit:
        scale, start, (process, estimated) = statement.scale, None, _stated_process(statement)
        if not statement.known_start:
            level = scale.sign * (statement["level"] - scale.origin) / scale.value
            start = level, (statement["level_sd"] / scale.value) ** 2
        return cls(
            curve=_stated_curve(statement, process.lambda_unit(scale.value)),
            process=process,
            estimated=estimated,
            covariate_effect=statement.settings.get("covariate_effect", "time"),
            beta=statement.beta,
            start=start,
            divergence_time=getattr(statement.like, "divergence_time", 0.0),
            noisy_start=scale.noisy_start,
        )

    def cumulative(self, clock: Array, scale: Scale) -> Array:
        """Λ in the user's units, at accelerated times in the panel's."""
        return self.curve(clock) * self.process.lambda_unit(scale.value)

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        steps, scale = self._own_steps(panel), panel.scale
        effects = self.process.effects(*self.standardised(steps), scale.value)
        if self.start is not None:
            effects["level"] = scale.origin + scale.sign * scale.value * starts(self, steps)[0]
        return effects

    def findings(self, panel: Panel) -> list[Finding]:
        return list(checks.process_findings(self, self._steps(panel)))

    # Life

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return life.cdf(self, t, level, stress)

    @property
    def form(self) -> Hashable:
        curve, settings = self.curve, getattr(self.process, "first_passage", None)
        shape = curve.name, len(curve.knots), len(self.beta), self.covariate_effect
        return shape, self.process.name, settings, self.estimated, self.start is None, self.noisy_start

    @classmethod
    def ensemble(cls, fits: Sequence[Self]) -> Ensemble:
        return life.ProcessEnsemble(fits) if len(fits) > 1 else Ensemble(fits)

    def refuses_moving_threshold(self) -> str | None:
        if isinstance(self.process, Wiener) and self.process.first_passage == "exact":
            return (
                "The exact first passage holds only for a constant threshold. For one that moves, use "
                'first_passage="level", which gives the chance of being past it.'
            )
        return None

    def extrapolation(self, t: Array, level: Array, stress: Array) -> list[Finding]:
        return list(checks.extrapolation(self, t, level, stress))

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        steps = self._own_steps(panel)
        return life.ProcessForecast(self, steps, _values(steps.panel), stress)

    # Readings

    def log_density(self, panel: Panel) -> Array:
        process, steps, lambdas = self._of_readings(panel)
        densities = np.zeros(panel.n_units)
        if len(lambdas):
            densities[steps.units] = process.log_likelihood_at(steps, lambdas).value[0]
            if self.acts_on("scale") and process is self.process:
                densities[steps.units] -= log_jacobian(steps, self.beta)
        return within_gauge(panel, densities)

    def log_marginal(self, panel: Panel) -> Array:
        if self.start is None:
            return self.log_density(panel)
        levels, error_variances = starts(self, self._steps(panel))
        variance = np.maximum(self.start[1] + error_variances, MIN_VARIANCE)
        return (
            self.log_density(panel)
            - ((levels - self.start[0]) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        )

    def residuals(self, panel: Panel) -> Array:
        process, steps, lambdas = self._of_readings(panel)
        residuals = np.full(len(panel.unit), np.nan)
        residuals[steps.rows] = process.residuals(steps, lambdas)
        return residuals

    def mean_path(self, panel: Panel) -> Array:
        return (self.start[0] if self.start else 0.0) + self.process.prior().rate * self._heights(panel)

    def unit_path(self, panel: Panel) -> Array:
        read = ~np.isnan(panel.value)
        known = panel.select(read)
        steps, lambdas = self.standardised(self._own_steps(known))
        noise = self.process.smooth(steps, lambdas)
        levels = _values(steps.panel) - noise.errors if noise else _values(unrounded(known))
        heights, unit, passed = self._heights(panel), panel.unit, np.cumsum(read)
        before = np.clip(passed - 1, known.first[unit], known.last[unit])
        after = np.minimum(passed, known.last[unit])
        # Between readings a path is a bridge, straight in Λ. Outside them it goes at the unit's own rate.
        anchors = heights[read]
        width = anchors[after] - anchors[before]
        rate = self.process.posterior(steps, lambdas, steps.per_unit).rate[unit]
        slope = np.where(width > 0, (levels[after] - levels[before]) / width, rate)
        if panel.known_start:
            slope = np.where(heights < anchors[before], levels[before] / anchors[before], slope)
        return levels[before] + slope * (heights - anchors[before])

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        heights, factor = self.curve(self.clock(panel)), self.factor("mean", panel.stress)
        together = np.minimum(heights, self.divergence_height)
        increments = self.process.draw(
            factor * np.maximum(panel.steps(heights - together), 0), panel.unit, rng
        )
        if self.divergence_time:
            increments += self.process.prior().rate * factor * panel.steps(together)
        value = panel.accumulate(self.factor("scale", panel.stress) * increments)
        if isinstance(self.process, RisingProcess) and not panel.steps(value).min() >= 0:
            # A step can be smaller than the rounding of the sums.
            value = panel.accumulate(value, np.maximum)
        if self.noisy_start and self._noisy:  # every change holds the error of its unit's baseline
            unseen = rng.normal(0.0, np.sqrt(self.process.error_variance), panel.n_units)
            value -= np.where(panel.time[panel.first] == 0, value[panel.first], unseen)[panel.unit]
        if self.start is None:
            return np.where(panel.time > 0, value, 0.0)
        return value + rng.normal(self.start[0], np.sqrt(self.start[1]), panel.n_units)[panel.unit]

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        """Readings with noise hold a gauge's error already. Exact ones are rounded as the panel's were."""
        value = self.simulate(panel, rng)
        if panel.scale.gauge and not self._noisy:
            return as_shown(panel.with_values(value))
        if isinstance(self.process, RisingProcess) and self.process.resolution > 0:
            value = as_read(panel.scale, value, self.process.resolution)
        return panel.with_values(value)

    # Uncertainty

    @property
    def vector(self) -> Array:
        return np.append(self.coefficients, self.start) if self.start else self.coefficients

    def moved(self, vector: Array) -> Self:
        return self.at(vector, start=self.start and (float(vector[-2]), float(vector[-1])))

    def covariance(self, panel: Panel) -> Array:
        steps = self._steps(panel)
        return with_start(self, steps, self._coefficient_covariance(steps))

    def sample_size(self, panel: Panel) -> int:
        return panel.n_units if self.process.random[0] in self.estimated else len(self._steps(panel).rows)

    def time_covered(self, panel: Panel, stress: Array) -> float:
        return float(self.clock(panel).max() / self.factor("time", stress))

    def _coefficient_covariance(self, steps: Steps) -> Array:
        return Problem(steps, [self]).covariances()[0]

    # Pieces

    def _steps(self, panel: Panel) -> Steps:
        return self.process.steps(Steps.seen(panel, self._noisy))

    def _own_steps(self, panel: Panel) -> Steps:
        """Those from which each unit's own future is judged, which need no dither."""
        return Steps.of(smoothed(panel)) if self._noisy else self._steps(panel)

    @property
    def _noisy(self) -> bool:
        return "noise_variance" in self.estimated

    def _of_readings(self, panel: Panel) -> tuple[Process, Steps, Array]:
        """A process that gives every reading a density, with its steps and their λ.

        Steps that a gauge hides show only in the mean and variance of their sums. So there a Wiener process with
        those moments, read with the gauge's error, stands in for one whose readings are exact.
        """
        if self._noisy or not (creeps(panel) and panel.scale.gauge):
            return self.process, *self.standardised(self._steps(panel))
        steps, prior, marks = Steps.of(dithered(panel)), self.process.prior(), Marks(panel, panel.scale.gauge)
        one, two = prior.variance(np.array([1.0, 2.0]) / prior.rate)
        noise = np.mean(marks.width(marks.centre) ** 2) / 12
        within, between = max(2 * one - two / 2, MIN_VARIANCE), max(two / 2 - one, 0.0)
        process = Wiener(diffusion=within, drift_variance=between, noise_variance=noise)
        return process, steps, prior.rate * self.factor("scale", steps.stress) * self.standardised(steps)[1]

    def _heights(self, panel: Panel) -> Array:
        """The typical unit's change from the start at each row."""
        heights = self.curve(self.clock(panel))
        if self.acts_on("mean") or self.acts_on("scale"):
            return panel.accumulate(panel.steps(heights) * np.exp(panel.stress @ self.beta))
        return heights

    @property
    def divergence_height(self) -> float:
        """Λ at ``divergence_time``."""
        return float(self.curve(np.array([self.divergence_time]))[0]) if self.divergence_time else 0.0


def _stated_process(stated: Statement) -> tuple[Process, tuple[str, ...]]:
    """The process, and the parameters that a fit would estimate. The papers' γ and r may stand in for the scale."""
    settings, size, given = stated.settings, stated.scale.value, stated.values
    kind = _STATED[stated.estimator]
    values: dict[str, Any] = {}
    if kind is Gamma:
        by_ratio = "scale" not in given and "gamma" in given
        within = stated.positive("gamma") / stated.positive("delta") if by_ratio else stated.positive("scale")
    else:
        by_ratio = "sigma" not in given and "r" in given
        within = (
            stated.positive("r") / stated.positive("delta") if by_ratio else stated.positive("sigma") ** 2
        )
    values[kind.names[0]] = within / size
    if settings["random_effects"] and "drift_variance" in kind.names:
        values["drift_variance"] = stated["theta"] * within
    if settings["random_effects"] and "inverse_delta" in kind.names:
        values["inverse_delta"] = max(1 / stated.positive("delta") - MIN_KAPPA, 0.0)
    if kind is Wiener and ("noise" in given if settings["noise"] == "auto" else settings["noise"]):
        values["noise_variance"] = (stated["noise"] / size) ** 2
    like = stated.like.choices if stated.like else {}
    own = {
        name: like.get(name, 0.0) if settings[name] == "auto" else settings[name] for name in kind.settings
    }
    return kind(**values, **own), tuple(values)


def _stated_curve(stated: Statement, height: float) -> TimeScale:
    """The inverse of ``TimeScale.parameters``. A free-form curve takes its knots from the fit."""
    name, time, like = stated.settings["time_scale"], stated.scale.time, stated.like
    if name == "linear":
        coefficients = [stated.positive("rate") * time / height]
    elif name == "power":
        coefficients = [
            stated.positive("coefficient") * time ** stated.positive("power") / height,
            stated["power"],
        ]
    elif name == "exponential":
        growth = stated["growth"] * time
        coefficients = [stated.positive("initial_rate") * time / height * exprel(growth), growth]
    elif isinstance(like, ProcessFit) and like.curve.name == name:
        slopes = [stated.positive(slope) for slope in like.curve.parameters(time, height)]
        return like.curve.moved(np.array(slopes) * time / height)
    else:
        raise DataError(
            f"time_scale={name!r} takes its shape from readings, so it cannot be stated. Name "
            '"linear", "power" or "exponential", or fit a pilot first.'
        )
    return SHAPES[name](np.array(coefficients), np.array([0.0, 1.0]))


def _values(panel: Panel) -> Array:
    return np.where(panel.time > 0, panel.value, 0.0) if panel.known_start else panel.value


@dataclass(frozen=True, eq=False, kw_only=True)
class PseudoFit(ProcessFit):
    """A gamma process fitted by pseudo-likelihood (Wang 2008), which takes a unit's readings as independent."""

    kind = "pseudo_likelihood"

    @property
    def isotonic(self) -> bool:
        return isinstance(self.curve, Nonparametric) and not len(self.beta)

    @property
    def n_parameters(self) -> None:
        return None

    def findings(self, panel: Panel) -> list[Finding]:
        return [*super().findings(panel), *checks.pseudo_findings(self, self._steps(panel))]

    def sample_size(self, panel: Panel) -> int:
        return panel.n_units

    def _steps(self, panel: Panel) -> Steps:
        return self.process.steps(Steps.of(unrounded(panel)))

    def _coefficient_covariance(self, steps: Steps) -> Array:
        readings = steps.from_start()
        if self.isotonic:
            # With each block's height as a parameter, this is the sandwich of the profile scores.
            profile = Profile(readings)
            block = profile.heights(*self.process.values)[1][profile.slot]
            time = steps.panel.time.copy()
            time[steps.rows] = self.curve.knots[1:][np.minimum(block, len(self.curve.knots) - 2)]
            readings = replace(readings, panel=replace(steps.panel, time=time))
        return Problem(readings, [self]).covariances(sandwich=True)[0]
