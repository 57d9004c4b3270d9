"""A fitted process: the contract of a model, written once for all processes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import fdtrc

from ..._core.fit import Fit, Forecast, Parameter
from ..._numerics import Array
from ..._panel import Panel, Scale
from ..._saved import State, keep
from .forecast import ProcessForecast, chance
from .level import short_of
from .problem import Estimate, Problem, stretch_jacobian
from .process import Process, read_process
from .steps import Steps
from .time_scales import SHAPES, Power, TimeScale


@dataclass(frozen=True, eq=False, kw_only=True)
class ProcessFit(Fit):
    """A process on a time scale, from a start that is known or else normal between units."""

    kind = "process"

    curve: TimeScale
    process: Process
    free: tuple[str, ...]
    """The parameters of the process that were estimated."""
    effect: str = "time"
    """What stress multiplies: "time", "mean" or "scale"."""
    start: tuple[float, float] | None = None
    """The mean and variance of the level at time 0, unless that is known."""
    pivot: float = 0.0
    """The accelerated time up to which all units follow the mean path, and from which they fan out.

    It is past 0 only if readings begin late and are closer together than a fan from time 0 would leave them.
    """

    @classmethod
    def of(cls, estimate: Estimate, steps: Steps) -> Self:
        """The fit that an estimate makes of its steps."""
        fit = cls(
            curve=estimate.curve,
            process=estimate.process,
            free=estimate.free,
            effect=estimate.effect,
            beta=estimate.beta,
            converged=bool(estimate.converged),
            n_iter=estimate.n_iter,
        )
        if steps.panel.known_start:
            return fit
        if steps.panel.time[steps.panel.first].all():
            fit = replace(fit, pivot=fit._best_pivot(steps))
        levels, blur = fit._starts(steps)
        variance = max(float(levels.var() - blur.mean()), 0.0)
        return replace(fit, start=(float(levels.mean()), variance if variance > 1e-20 else 0.0))

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate(self.curve, self.process, self.free, self.beta, self.effect)

    def to_state(self) -> State:
        return {
            **super().to_state(),
            **keep(self, "free", "effect", "start", "pivot"),
            "time_scale": keep(self.curve, "name", "coefficients", "knots"),
            "process": self.process.to_state(),
        }

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        time_scale, process = state.pop("time_scale"), read_process(**state.pop("process"))
        return cls(curve=SHAPES[time_scale.pop("name")](**time_scale), process=process, **state)

    # Description

    @property
    def choices(self) -> dict[str, Any]:
        knots = len(self.curve.knots) - 2 if self.curve.continuation else None
        return {"time_scale": self.curve.name, "n_knots": knots} | self.process.choices(self.free)

    @property
    def n_parameters(self) -> int | None:
        return len(self.estimate.vector)

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        found = self.curve.parameters(scale.time, self.process.height(scale.value))
        found |= self.process.parameters(scale.value, self.free)
        if self.start is not None:
            found["level"] = Parameter(scale.origin + scale.sign * scale.value * self.start[0])
            found["level_sd"] = Parameter(scale.value * np.sqrt(self.start[1]), "positive")
        return found

    def cumulative(self, clock: Array, scale: Scale) -> Array:
        """Λ in the user's units, at accelerated times in the panel's."""
        return self.curve(clock) * self.process.height(scale.value)

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        steps, scale = self._steps(panel), panel.scale
        effects = self.process.effects(*self.estimate.paced(steps), scale.value)
        if self.start is not None:
            effects["level"] = scale.origin + scale.sign * scale.value * self._starts(steps)[0]
        return effects

    def doubts(self, panel: Panel) -> list[str]:
        steps = self._steps(panel)
        doubts = self.process.doubts(steps)
        size, count = len(self.estimate.vector), len(steps.rows)
        if count < 4 * size:
            doubts.append(
                f"Only {count} steps between readings support {size} parameters, so the scatter may be "
                "understated. Use a simpler time_scale."
            )
        elif self.process.values[0] + self.process.error_variance < 2e-8:
            doubts.append(
                "The paths have no scatter, which a stochastic process needs. Use NLMELeastSquares."
            )
        if isinstance(self.curve, Power) and not 0.021 < self.curve.coefficients[1] < 19.9:
            doubts.append(
                'The power of the time scale is at its limit. Give start=, or use time_scale="spline".'
            )
        paced, rises = self.estimate.paced(steps)
        if self.process.random[0] in self.free and len(paced.first) > 3:
            rates = (
                self.process.posterior(paced, rises, paced.per_unit).rate[paced.units]
                / self.process.prior().rate
            )
            if abs(rates.mean() - 1) > max(0.15, 4 * rates.std() / np.sqrt(len(rates))):
                doubts.append(
                    f"The units' own rates average {rates.mean():.2f} times the model's, so its random effects do "
                    "not suit them. Try another response or family: see compare."
                )
        if len(self.beta) and _stress_is_left(paced, rises):
            doubts.append(
                "The units' own rates still depend on the stress, so the model has not captured its effect, and "
                "a life at another stress may be far off. Try another time_scale, covariate term or family."
            )
        return doubts

    # Life

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        speed, gain, stretch = self._factors(stress)
        law, rise = self.process.prior(), gain * self.curve(speed * t)
        if self.start is None:
            return chance(law, rise, level / stretch)
        together = np.minimum(rise, gain * self._pivot_height)
        rise, gap = rise - together, level - self.start[0] - stretch * law.rate * together
        if not self.start[1] or not len(t):
            return chance(law, rise, gap / stretch)
        deviation = np.sqrt(self.start[1])
        # The nodes must lie closer together than the process spreads on its way to the level.
        way = max(
            (level[0] - self.start[0]) / stretch / law.rate - gain * self._pivot_height, deviation / stretch
        )
        ratio = stretch * np.sqrt(law.variance(way)) / deviation
        short, z, weights = short_of(gap, deviation, 0.5 if ratio > 0.7 else 0.125 if ratio > 0.17 else 0.025)
        reached = weights @ chance(law, rise + 0 * z, np.maximum(gap - deviation * z, 1e-100) / stretch)
        return 1 - short + short * reached

    def refuses_moving_threshold(self) -> str | None:
        return self.process.refuses_moving_threshold()

    def extrapolation(self, t: Array, level: Array, stress: Array) -> str | None:
        beyond = t.max() * self._factors(stress)[0] / self.curve.knots[-1]
        if beyond <= 1 + 1e-9:
            return None
        if self.curve.continuation is None:
            share = (
                self.cdf(np.array([1e40]), level[[t.argmax()]], stress)[0] if self.curve.levels_off else 1.0
            )
            if share > 0.5:
                return None
            return (
                f"The exponential time scale levels off after the last reading, so that only {share:.0%} of units "
                'ever fail. Compare with time_scale="power".'
            )
        return (
            f"The {self.curve.name} time scale is known only up to the last reading, and this result needs it "
            f"{beyond:.3g} times as far. It was continued as a straight line, with {self.curve.continuation}. "
            'Compare with time_scale="power" or "exponential".'
        )

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        steps, rises = self.estimate.paced(self._steps(panel))
        state = self.process.state(steps, rises)
        position = self._values(panel) - (0.0 if state is None else state.errors)
        law = self.process.posterior(steps, rises, steps.per_unit)
        clock = panel.clock(self.estimate.clock)[0][panel.last]
        return ProcessForecast(self.curve, law, state, clock, position[panel.last], self._factors(stress))

    # Readings

    def log_density(self, panel: Panel) -> Array:
        steps, rises = self.estimate.paced(self._steps(panel))
        densities = np.zeros(panel.n_units)
        if len(rises):
            values = [np.full((1, 1), value) for value in self.process.values]
            densities[steps.units] = self.process.log_likelihood(steps, rises[None], values).runs[0]
            if self.effect == "scale":
                densities[steps.units] -= stretch_jacobian(steps, self.beta)
        return densities

    def residuals(self, panel: Panel) -> Array:
        steps, rises = self.estimate.paced(self._steps(panel))
        residuals = np.full(len(panel.unit), np.nan)
        residuals[steps.rows] = self.process.residuals(steps, rises)
        return residuals

    def mean_path(self, panel: Panel) -> Array:
        return (self.start[0] if self.start else 0.0) + self.process.prior().rate * self._heights(panel)

    def unit_path(self, panel: Panel) -> Array:
        read = ~np.isnan(panel.value)
        known = panel.select(read)
        steps, rises = self.estimate.paced(self._steps(known))
        state = self.process.state(steps, rises)
        levels = self._values(known) - (0.0 if state is None else state.errors)
        heights, unit = self._heights(panel), panel.unit
        passed = np.cumsum(read)
        before = np.clip(passed - 1, known.first[unit], known.last[unit])
        after = np.minimum(passed, known.last[unit])
        # Between readings a path is a bridge, straight in Λ. Outside them it goes at the unit's own rate.
        anchors = heights[read]
        width = anchors[after] - anchors[before]
        rate = self.process.posterior(steps, rises, steps.per_unit).rate[unit]
        slope = np.where(width > 0, (levels[after] - levels[before]) / width, rate)
        if panel.known_start:
            slope = np.where(heights < anchors[before], levels[before] / anchors[before], slope)
        return levels[before] + slope * (heights - anchors[before])

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        _, gain, stretch = self._factors(panel.stress)
        heights = self.curve(panel.clock(self.estimate.clock)[0])
        together = np.minimum(heights, self._pivot_height)
        changes = self.process.draw(gain * np.maximum(panel.steps(heights - together), 0.0), panel.unit, rng)
        if self.pivot:
            changes += self.process.prior().rate * gain * panel.steps(together)
        value = panel.accumulate(stretch * changes)
        if self.start is None:
            return np.where(panel.time > 0, value, 0.0)
        return value + rng.normal(self.start[0], np.sqrt(self.start[1]), panel.n_units)[panel.unit]

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        return panel.with_values(self.process.read(panel.scale, self.simulate(panel, rng)))

    # Uncertainty

    @property
    def vector(self) -> Array:
        return np.concatenate([self.estimate.vector, self.start or ()])

    def moved(self, vector: Array) -> Self:
        moved = self.estimate.moved(vector)
        start = self.start and (float(vector[-2]), float(vector[-1]))
        return type(self)(
            curve=moved.curve,
            process=moved.process,
            free=self.free,
            effect=self.effect,
            beta=moved.beta,
            start=start,
            pivot=self.pivot,
        )

    def covariance(self, panel: Panel) -> Array:
        steps = self._steps(panel)
        core = self._core_covariance(steps)
        if self.start is None:
            return core
        # The start's mean and variance are those of a sample, and also move with the curve that reaches back.
        levels, blur = self._starts(steps)
        size, count = len(core), panel.n_units
        spread = max(levels.var(), 0.0) if count > 1 else blur.mean()
        carry = np.eye(size + 2, size)
        if panel.time[panel.first].any() or self.process.error_variance:
            base = self.estimate.vector
            for index, step in enumerate(1e-5 * np.sqrt(core.diagonal()) + 1e-12 * np.abs(base)):
                moved, moved_blur = self.moved(self.vector + step * np.eye(size + 2)[index])._starts(steps)
                carry[size, index] = (moved.mean() - levels.mean()) / step
                if self.start[1] > 0:
                    carry[size + 1, index] = (
                        moved.var() - levels.var() - moved_blur.mean() + blur.mean()
                    ) / step
        own = [spread / count, 2 * spread**2 / count]
        return carry @ core @ carry.T + np.diag(np.append(np.zeros(size), own))

    def sample_size(self, panel: Panel) -> int:
        return panel.n_units if self.process.random[0] in self.free else int(panel.scored.sum())

    def _core_covariance(self, steps: Steps) -> Array:
        return Problem(steps, self.estimate).covariance()

    # Pieces

    def _steps(self, panel: Panel) -> Steps:
        return self.process.steps(Steps.of(panel))

    def _values(self, panel: Panel) -> Array:
        return np.where(panel.time > 0, panel.value, 0.0) if panel.known_start else panel.value

    def _factors(self, stress: Array) -> tuple[Any, Any, Any]:
        """What a stress multiplies: time, the rise of Λ, and the change."""
        if not len(self.beta):
            return 1.0, 1.0, 1.0
        factor = np.exp(stress @ self.beta)
        speed, gain, stretch = (factor if self.effect == name else 1.0 for name in ("time", "mean", "scale"))
        return speed, gain, stretch

    def _heights(self, panel: Panel) -> Array:
        """The typical unit's change from the start at each row."""
        heights = self.curve(panel.clock(self.estimate.clock)[0])
        if self.effect == "time" or not len(self.beta):
            return heights
        return panel.accumulate(panel.steps(heights) * np.exp(panel.stress @ self.beta))

    @cached_property
    def _pivot_height(self) -> float:
        return float(self.curve(np.array([self.pivot]))[0]) if self.pivot else 0.0

    def _starts(self, steps: Steps, pivot_heights: Array | None = None) -> tuple[Array, Array]:
        """Each unit's level at time 0, run back from its first reading, and the variance of that one's error."""
        panel = steps.panel
        opening, noise = panel.value[panel.first], np.full(panel.n_units, self.process.error_variance)
        if not panel.time[panel.first].any():
            return opening, noise
        paced, rises = self.estimate.paced(steps)
        law = self.process.posterior(paced, rises, paced.per_unit)
        speed, gain, stretch = self._factors(panel.stress[panel.first])
        height = self.curve(speed * panel.time[panel.first])
        together = np.minimum(height, self._pivot_height if pivot_heights is None else pivot_heights)
        climbed = law.rate * (height - together) + self.process.prior().rate * together
        return opening - gain * stretch * climbed, noise + stretch**2 * law.variance(
            gain * (height - together)
        )

    def _best_pivot(self, steps: Steps) -> float:
        """The pivot that leaves the starts least scattered, which makes them uncorrelated with the rates."""
        shares = np.linspace(0, 1, 17)
        heights = shares * self.curve(self.curve.knots[:1])
        levels, blur = self._starts(steps, heights[:, None])
        best = np.argmin(np.maximum(levels.var(axis=1), blur.mean(axis=1)) * (1 + 1e-6 * shares))
        return float(self.curve.inverse(heights[[best]])[0]) if best else 0.0


def _stress_is_left(paced: Steps, rises: Array) -> bool:
    """Whether stress explains a large and significant part of the units' rates, by an F test."""
    rates = paced.sum(paced.change) / paced.sum(rises)
    terms = paced.sum(paced.stress.T * rises) / paced.sum(rises)
    terms = (terms - terms.mean(axis=1, keepdims=True)).T
    weights, _, rank, _ = np.linalg.lstsq(terms, rates - rates.mean(), rcond=1e-6)
    explained, left = np.var(terms @ weights), len(rates) - rank - 1
    if rank == 0 or left < 2 or explained < 0.1**2:
        return False
    return bool(fdtrc(rank, left, explained / rank / max((rates.var() - explained) / left, 1e-300)) < 1e-3)
