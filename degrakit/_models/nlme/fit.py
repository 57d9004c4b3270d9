"""What every fitted mixed-effect model can do, however it was estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._core.fit import Fit, Forecast, Parameter
from ..._numerics import Array
from ..._panel import Panel, Scale
from ..._saved import State, keep
from ...exceptions import DataError
from .life import life_cdf, life_slopes, mean_curve
from .population import Form, Population
from .posterior import PathForecast, Posterior
from .start import Estimate

_AGREE = (0.8, 2.0)  # ratios of a rival path's life that need no warning; a shorter one is the greater risk


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedFit(Fit):
    """A population of paths, read with independent normal noise. A subclass supplies ``covariance``."""

    population: Population
    noise_variance: float
    contenders: tuple[Estimate, ...] = ()
    """The two-stage fits of the chosen path and of those that came close, where a resample starts."""

    @property
    def choices(self) -> dict[str, Any]:
        return {"path": self.population.curve.path._name, "effects": dict(self.population.form.effects)}

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        noise = float(np.sqrt(self.noise_variance) * scale.value)
        return self.population.describe() | {"noise_sd": Parameter(noise, "positive")}

    def posterior(self, panel: Panel) -> Posterior:
        """The effects of the panel's units, given their readings."""
        return Posterior(self.population, self.beta, self.noise_variance, panel)

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        user = self.population.curve.to_user(self.posterior(panel).params())
        return {name: user[name] for name in self.population.form.effects}

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return life_cdf(self.population, t * np.exp(stress @ self.beta) if len(stress) else t, level)

    def cdf_variance(self, covariance: Array, t: Array, level: Array, stress: Array) -> Array:
        slopes = life_slopes(self.population, t * np.exp(stress @ self.beta), level) if len(t) else None
        if slopes is None:
            return super().cdf_variance(covariance, t, level, stress)
        slopes = np.concatenate([slopes[:, :-1], slopes[:, -1:] * stress], axis=1)
        return np.maximum(np.einsum("ni,ni->n", slopes @ covariance[:-1, :-1], slopes), 0.0)

    def extrapolation(self, t: Array, level: Array, stress: Array) -> str | None:
        """A sentence if paths that fit about equally well reach the level at very different times."""
        if len(self.contenders) < 2:
            return None
        times = [_typical_life(one, level[-1:], stress) for one in self.contenders]
        ratios = np.array(times[1:]) / times[0]
        ratios[np.isnan(ratios)] = 1.0
        worst = int(ratios.argmin() if ratios.min() < _AGREE[0] else ratios.argmax())
        if _AGREE[0] <= ratios[worst] <= _AGREE[1]:
            return None
        chosen, rival = (self.contenders[place].form.curve.path._name for place in (0, worst + 1))
        outcome = (
            f"gives {ratios[worst]:.2g} times the life"
            if 0 < ratios[worst] < np.inf
            else "differs on whether units fail at all"
        )
        return (
            f"The life is extrapolated along path={chosen!r}, but path={rival!r} fits the readings about as well and "
            f"{outcome}. Name the path that the physics calls for, or use Bootstrap, whose limits allow for the choice."
        )

    def forecast(self, panel: Panel, stress: Array) -> Forecast:
        if panel.destructive:
            raise DataError(
                "The model was fitted to one reading a unit, which cannot tell a unit's own level from the noise of a "
                "reading, so it has no remaining life for a unit. Use lifetime(), or fit units read several times."
            )
        units = self.posterior(panel)
        speed = np.exp(stress @ self.beta)
        return PathForecast(self.population, units.mode, units.precision, units.clock[panel.last], speed)

    def _log_evidence(self, panel: Panel) -> Array:
        """The log-density of each unit's readings, other than at a known start."""
        return self.posterior(panel).log_evidence()

    def log_density(self, panel: Panel) -> Array:
        density, given = self._log_evidence(panel), self.posterior(panel).used & ~panel.scored
        if given.any():
            density[panel.unit[given]] -= self._log_evidence(panel.select(given))
        return np.where(panel.sum(panel.scored.astype(int)) > 0, density, 0.0)

    def residuals(self, panel: Panel) -> Array:
        return np.where(panel.scored, self.posterior(panel).innovations(), np.nan)

    def mean_path(self, panel: Panel) -> Array:
        clocks, rows = np.unique(panel.clock(self.beta)[0], return_inverse=True)
        return mean_curve(self.population, clocks)[rows]

    def unit_path(self, panel: Panel) -> Array:
        return self.posterior(panel).path()

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        population, clock = self.population, panel.clock(self.beta)[0]
        z = rng.standard_normal((len(population.sd), panel.n_units))
        params = [one[panel.unit] if np.ndim(one) else one for one in population.at(population.root @ z)]
        noise = np.sqrt(self.noise_variance) * rng.standard_normal(len(clock))
        value = population.curve.value(clock, params) + noise * (population.curve.free_level | (clock > 0))
        return np.where(population.curve.runs_away(clock, params), np.inf, value)

    @property
    def vector(self) -> Array:
        """The locations, the coefficients of the spread, beta, and the noise variance."""
        return np.concatenate([self.population.vector, self.beta, [self.noise_variance]])

    def moved(self, vector: Array) -> Self:
        cut = len(vector) - len(self.beta) - 1
        population = self.population.moved(vector[:cut])
        return replace(self, population=population, beta=vector[cut:-1], noise_variance=float(vector[-1]))

    def slim(self) -> Self:
        return replace(self, contenders=())

    def to_state(self) -> State:
        def with_form(record: Population | Estimate, *keys: str) -> State:
            return {"form": record.form.to_state(), **keep(record, *keys)}

        return {
            **super().to_state(),
            "population": with_form(self.population, "location", "covariance"),
            "noise_variance": self.noise_variance,
            "contenders": [with_form(one, "location", "beta", "own", "ridge") for one in self.contenders],
        }

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        def with_form(part: State) -> State:
            return part | {"form": Form.from_state(scale, **part["form"])}

        population = Population(**with_form(state.pop("population")))
        contenders = tuple(Estimate(**with_form(one)) for one in state.pop("contenders"))
        return cls(population=population, contenders=contenders, **state)


def _typical_life(estimate: Estimate, level: Array, stress: Array) -> float:
    """When the central path of a built-in curve reaches ``level``."""
    k = len(estimate.form.random)
    centre = Population(estimate.form.working, estimate.location, np.zeros((k, k)))
    time = centre.curve.time_to(level, centre.at(np.zeros(k)))
    assert time is not None
    return float(time[0] / np.exp(stress @ estimate.beta))
