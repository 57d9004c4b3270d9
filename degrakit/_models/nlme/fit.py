"""A fitted mixed-effect model, and its saved state."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares

from ..._core.ensemble import Ensemble
from ..._core.fit import Fit, Parameter, Statement
from ..._findings import Finding
from ..._numerics import Array
from ..._numerics.least_squares import inverses, steady_inverse
from ..._panel import Panel, Scale
from ..._panel.gauge import dithered, smoothed, within_gauge
from ..._saved import State, keep
from ...exceptions import DataError
from ...paths import _BUILT_IN
from . import checks, life
from .likelihood import marginal
from .likelihood.curve import Curve
from .likelihood.distributions import match_moments
from .likelihood.groups import Split
from .likelihood.population import Form, Population, Theta, by_row
from .likelihood.posterior import Posterior
from .selection import _default_distribution
from .solver.start import Estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedFit(Fit):
    """A population of paths, read with independent normal noise. A subclass supplies ``covariance``."""

    stated_by = ("NLMELeastSquares", "NLMEMaximumLikelihood")

    population: Population
    noise_variance: float
    n_nodes: int = 1
    """Of the quadrature behind the likelihood, in each dimension; 1 is Laplace's method."""
    candidates: tuple[Estimate, ...] = ()
    """Estimates of the chosen path and of those that came close, where a resample starts."""
    reviewed: tuple[Finding, ...] = ()
    """The findings of checks that need the search's workings, and so are made while those are at hand."""

    @property
    def theta(self) -> Theta:
        return Theta(self.population, self.beta, self.noise_variance)

    @cached_property
    def _paths(self) -> Theta:
        """θ of the true paths. Counted from a noisy baseline, they start at minus its error."""
        if not self.population.curve.shares_error:
            return self.theta
        return self.theta._replace(population=_with_level(self.population, self.noise_variance, True))

    @property
    def choices(self) -> dict[str, Any]:
        return {"path": self.population.curve.path._name, "effects": dict(self.population.form.effects)}

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        noise = float(np.sqrt(self.noise_variance) * scale.value)
        return self.population.describe() | {"noise_sd": Parameter(noise, "positive")}

    @classmethod
    def stated(cls, statement: Statement) -> Fit:
        """A ``level_sd`` with no ``noise_sd`` is the scatter of a destructive test."""
        from .mixture import MixtureFit  # which is made of this module's fits

        values, kind = dict(statement.values), LikelihoodFit
        if "noise_sd" not in values and "level_sd" in values:
            kind, values["noise_sd"] = DestructiveFit, statement.positive("level_sd")
            del values["level_sd"]
            values |= {"level": values.pop("level_mean")} if "level_mean" in values else {}
        statement = replace(statement, values=values)
        like = statement.like.main if isinstance(statement.like, MixtureFit) else statement.like
        like = like if isinstance(like, MixedFit) else None
        form = _stated_form(statement, kind is DestructiveFit, like.population.form if like else None)
        main = kind(
            population=_stated_population(statement, form, like.population if like else None),
            beta=statement.beta,
            noise_variance=(statement.positive("noise_sd") / statement.scale.value) ** 2,
            n_nodes=like.n_nodes if like else 1,
        )
        mixed = [name for name, one in (statement.settings["effects"] or {}).items() if one == "mixture"]
        found_one_group = isinstance(statement.like, MixedFit) and "weak_share" not in values
        if not mixed or found_one_group:
            return main
        share, gap = statement.positive("weak_share"), np.log(statement.positive("weak_ratio"))
        split = Split(form.curve.names.index(mixed[0]), gap, np.log(share) - np.log1p(-share))
        return MixtureFit(main=main, split=split, beta=main.beta)

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        user = self.population.curve.to_user(Posterior(*self.theta, smoothed(panel)).params())
        return {name: user[name] for name in self.population.form.effects}

    @property
    def true_paths(self) -> Population:
        """The population whose crossings are the lives."""
        return self._paths.population

    @property
    def form(self) -> Hashable:
        form = self.population.form
        return form if form.gaussian is form else id(self)

    @classmethod
    def ensemble(cls, fits: Sequence[Self]) -> Ensemble:
        return life.PathEnsemble(fits)

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        return self.ensemble([self]).cdf(np.zeros(len(t), dtype=int), t, level, stress)

    def cdf_variance(self, covariance: Array, t: Array, level: Array, stress: Array) -> Array:
        return self.ensemble([self]).cdf_variance(
            covariance[None], np.zeros(len(t), dtype=int), t, level, stress
        )

    def extrapolation(self, t: Array, level: Array, stress: Array) -> list[Finding]:
        return list(checks.review_rivals(self.candidates, level[-1:], stress))

    def forecast(self, panel: Panel, stress: Array) -> life.PathForecast:
        if panel.destructive:
            raise DataError(
                "The model was fitted to one reading a unit, which cannot tell a unit's own level from the noise of a "
                "reading, so it has no remaining life for a unit. Use lifetime(), or fit units read several times."
            )
        panel = smoothed(panel)
        posterior = Posterior(*self._paths, panel)
        mean, covariance = posterior.mode.copy(), inverses(posterior.precision)
        if len(censored := np.unique(panel.unit[panel.censor != 0])):
            mean[censored], covariance[censored] = marginal.posterior_moments(
                self._paths, panel.take(censored)
            )
        now, speed = posterior.clock[panel.last], np.exp(stress @ self.beta)
        return life.PathForecast(posterior.population, mean, covariance, now, speed)

    def log_marginal(self, panel: Panel) -> Array:
        """The log-density of all of each unit's readings."""
        order = marginal.FINE_ORDERS.get(len(self.population.sd), 1) if panel.censor.any() else self.n_nodes
        return marginal.log_marginal(self.theta, panel, order)

    def log_density(self, panel: Panel) -> Array:
        return density_of_scored(self.log_marginal, self.theta, panel)

    def residuals(self, panel: Panel) -> Array:
        posterior = Posterior(*self._paths, dithered(panel), guess=self._own_fits(panel))
        return np.where(panel.scored, posterior.innovations(), np.nan)

    def _own_fits(self, panel: Panel) -> Array | None:
        """The deviations that the first stage gave the training units, in case these are they."""
        first, population = self.candidates[0] if self.candidates else None, self._paths.population
        if not first or first.deviations is None or len(first.deviations) != panel.n_units:
            return None
        if not first.form == population.form == population.form.gaussian:
            return None
        return first.deviations + (first.location - population.location)[list(first.form.random)]

    def mean_path(self, panel: Panel) -> Array:
        return life.mean_path(self.population, panel.clock(self.beta)[0])

    def unit_path(self, panel: Panel) -> Array:
        return Posterior(*self._paths, smoothed(panel)).path()

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        population, clock = self._paths.population, panel.clock(self.beta)[0]
        w = population.root @ rng.standard_normal((len(population.root), panel.n_units))
        path = population.curve.value_or_inf(clock, [by_row(one, panel.counts) for one in population.at(w)])
        noise = rng.normal(0.0, np.sqrt(self.noise_variance), len(clock))
        return path + noise if population.curve.reads_start else np.where(clock > 0, path + noise, 0.0)

    @property
    def vector(self) -> Array:
        """The locations, the variance components, β and σ²."""
        return np.concatenate([self.population.vector, self.beta, [self.noise_variance]])

    def moved(self, vector: Array) -> Self:
        cut = len(vector) - len(self.beta) - 1
        population = self.population.moved(vector[:cut])
        return replace(self, population=population, beta=vector[cut:-1], noise_variance=float(vector[-1]))

    def slim(self) -> Self:
        return replace(self, candidates=())

    def to_state(self) -> State:
        def write(record: Population | Estimate, *keys: str) -> State:
            form = keep(record.form.curve, "path", "free_level", "anchored", "absolute_level")
            form |= keep(record.form, "distributions", "random", "structure", "window")
            return {"form": form, **keep(record, "location", *keys)}

        return super().to_state() | {
            "population": write(self.population, "covariance"),
            "noise_variance": self.noise_variance,
            "candidates": [write(one, "beta", "deviations", "penalty") for one in self.candidates],
        }

    @classmethod
    def from_state(cls, scale: Scale, **state: Any) -> Self:
        def read_form(
            distributions: Any, random: Any, structure: str, window: Any = Form.window, **curve: Any
        ) -> Form:
            return Form(Curve(scale=scale, **curve), distributions, random, structure, window)

        records = [state.pop("population"), *state.pop("candidates")]
        population, *candidates = (one | {"form": read_form(**one["form"])} for one in records)
        return cls(
            population=Population(**population), candidates=tuple(Estimate(**c) for c in candidates), **state
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresFit(MixedFit):
    kind = "least_squares"

    method: str
    parameter_covariance: Array

    @property
    def choices(self) -> dict[str, Any]:
        return super().choices | {"method": self.method}

    def findings(self, panel: Panel) -> list[Finding]:
        return list(self.reviewed)

    def covariance(self, panel: Panel) -> Array:
        return self.parameter_covariance

    def to_state(self) -> State:
        return super().to_state() | keep(self, "method", "parameter_covariance")


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodFit(MixedFit):
    kind = "maximum_likelihood"

    @property
    def choices(self) -> dict[str, Any]:
        return super().choices | {"n_nodes": self.n_nodes}

    @property
    def n_parameters(self) -> int:
        return len(self.vector)

    def findings(self, panel: Panel) -> list[Finding]:
        return [*checks.review_maximum(self.theta, dithered(panel), self.n_nodes), *self.reviewed]

    def resample(self, panel: Panel, rng: np.random.Generator) -> Panel:
        return censored_like(panel, self.simulate(panel, rng))

    def covariance(self, panel: Panel) -> Array:
        return steady_inverse(marginal.information(self.theta, dithered(panel), self.n_nodes))

    def to_state(self) -> State:
        return super().to_state() | keep(self, "n_nodes")


@dataclass(frozen=True, eq=False, kw_only=True)
class DestructiveFit(LikelihoodFit):
    """One reading a unit: what the likelihood takes for noise is a normal difference in level between units."""

    kind = "destructive"

    @cached_property
    def _units(self) -> LikelihoodFit:
        """The same model with the level as a random effect, and next to no noise."""
        population, noise = _with_level(self.population, self.noise_variance), 1e-8 * self.noise_variance
        return LikelihoodFit(
            population=population, beta=self.beta, noise_variance=noise, n_nodes=self.n_nodes
        )

    @property
    def choices(self) -> dict[str, Any]:
        return self._units.choices

    def parameters(self, scale: Scale) -> dict[str, Parameter]:
        described = super().parameters(scale)
        level = {"level_mean": described.pop("level")} if "level" in described else {}
        return level | {"level_sd": described.pop("noise_sd")} | described

    def unit_effects(self, panel: Panel) -> dict[str, Array]:
        return self._units.unit_effects(panel)

    @property
    def true_paths(self) -> Population:
        return self._units.true_paths

    def unit_path(self, panel: Panel) -> Array:
        return self._units.unit_path(panel)

    def simulate(self, panel: Panel, rng: np.random.Generator) -> Array:
        return self._units.simulate(panel, rng)


def _stated_form(stated: Statement, destructive: bool, like: Form | None) -> Form:
    """Without ``effects``, each parameter with a stated mean varies, by its usual distribution."""
    path, effects = stated.settings["path"], stated.settings["effects"]
    if isinstance(path, str) and path not in _BUILT_IN:
        raise DataError(f"path={path!r} takes its shape from readings. Name one, as in path='linear'.")
    path = _BUILT_IN[path]() if isinstance(path, str) else path
    if effects is None:
        varying = [name for name in ("level", *path._free) if f"{name}_mean" in stated.values]
        effects = {name: _default_distribution(path, name) for name in varying}
    effects = {name: "lognormal" if one == "mixture" else one for name, one in effects.items()}
    if destructive and effects.pop("level", "normal") != "normal":
        raise DataError("params has no 'noise_sd'. Only a normal level can stand in for it.")
    if not (effects or destructive):
        raise DataError(
            f"No parameter varies between units. Give a mean and a standard deviation, as in "
            f"'{path._free[0]}_mean' and '{path._free[0]}_sd'."
        )
    schedule = Panel.unread(np.zeros(1, int), np.ones(1), stated.beta, stated.scale, stated.known_start)
    form = Form.build(path, effects, stated.settings["covariance"], schedule)
    if "power" in effects and not (like and like.curve == form.curve):
        # With no test to anchor the rate at its end, its distribution is that of the formula's own.
        form = replace(form, curve=replace(form.curve, anchored=False))
    return form


def _stated_population(stated: Statement, form: Form, like: Population | None) -> Population:
    """The inverse of ``Population.describe``: matched moments, and then a search where those are not exact."""
    curve, scale, effects = form.curve, stated.scale, form.effects
    names = [f"{name}_mean" if name in effects else name for name in curve.names]
    read = [stated.__getitem__ if one == "normal" else stated.positive for one in form.distributions]
    factors = np.array([curve.factors[name] for name in curve.names])
    if curve.anchored and (anchor := curve.path._anchor(scale)):
        power = curve.path._held.get("power") or stated["power_mean" if "power" in effects else "power"]
        factors[curve.names.index("rate")] *= np.exp(anchor * power * curve.factors["power"])
    location, sd = factors * [get(name) for get, name in zip(read, names, strict=True)], []
    if curve.free_level:
        location[0] = curve.level_parameter(scale.sign * (location[0] - scale.origin / scale.value))
    means = location.copy()
    location[form.logged] = np.log(means[form.logged])
    for j, (name, distribution) in zip(form.random, effects.items(), strict=True):
        spread = 1.0 if distribution == "exponential" else abs(stated[f"{name}_sd"]) * factors[j]
        if distribution == "lognormal":
            spread = np.sqrt(np.log1p((spread / means[j]) ** 2))
            location[j] -= spread**2 / 2
        elif distribution != "normal":
            location[j], spread = match_moments(distribution, means[j], spread)
        sd.append(spread)
    correlation = np.eye(len(sd))
    for (i, a), (j, b) in combinations(enumerate(effects), 2):
        correlation[i, j] = correlation[j, i] = stated.values.get(f"correlation[{a}, {b}]", 0.0)
    start = Population(form, location, form.project(correlation * np.outer(sd, sd)))

    def misses(population: Population) -> Array:
        """Those of correlations as they are, and of the rest as ratios. A stated 0 is met from the start."""
        found = []
        for name, (value, kind) in population.describe().items():
            wanted = stated.values.get(name, 0.0)
            if kind == "correlation":
                found.append(value - wanted)
            else:
                found.append(np.arcsinh(value / wanted - 1) if wanted else 0.0)
        return np.nan_to_num(found, nan=1e3, posinf=1e3, neginf=-1e3)

    if like and like.form == form:
        start = min(start, like, key=lambda one: np.abs(misses(one)).max())
    if np.abs(misses(start)).max() < 1e-9:
        return start
    coordinates = marginal.Coordinates(form)
    x = coordinates.of(Theta(start, np.empty(0), 1.0))
    steps = coordinates.sizes(x)
    found = least_squares(lambda z: misses(coordinates.theta(x + steps * z)[0].population), 0 * x, gtol=1e-12)
    return replace(coordinates.theta(x + steps * found.x)[0].population, given_root=None)


def _with_level(old: Population, variance: float, level_is_error: bool = False) -> Population:
    """The population with a normal level that is independent of its other effects."""
    added = int(not old.curve.free_level)
    form = Form(
        replace(old.curve, free_level=True, level_is_error=level_is_error),
        ("normal",) * added + old.form.distributions,
        (0, *(j + added for j in old.form.random)),
        "diagonal" if len(old.sd) < 2 or old.form.structure != "full" else "full",
    )
    covariance = np.pad(old.covariance, (1, 0))
    covariance[0, 0] = variance
    return Population(form, np.pad(old.location, (added, 0)), covariance)


def density_of_scored(log_marginal: Callable[[Panel], Array], theta: Theta, panel: Panel) -> Array:
    """The log-density of each unit's scored readings given its others, from that of any set of readings."""
    levels = dithered(panel)
    density, given = log_marginal(levels), Posterior(*theta, panel).used & ~panel.scored
    if given.any():
        density[panel.unit[given]] -= log_marginal(levels.select(given))
    return np.where(panel.sum(panel.scored.astype(int)) > 0, within_gauge(panel, density), 0.0)


def censored_like(panel: Panel, value: Array) -> Panel:
    """The panel with new values, censored as its own were.

    A limit that all of a side's censored readings share, and that no exact one passes, is the gauge's and
    holds for every row. Any other holds for its own row.
    """
    censor = np.zeros_like(panel.censor)
    for side in (1, -1):
        marked = panel.censor == side
        limit = np.where(marked, side * panel.value, np.inf)
        if np.nanmax(side * panel.value[panel.time > 0], initial=-np.inf) <= limit.min() + 1e-12:
            limit = np.where(marked | (panel.time > 0) | (not panel.known_start), limit.min(), np.inf)
        past = side * value > limit
        value, censor[past] = np.where(past, side * limit, value), side
    return replace(panel.with_values(value), censor=censor)
