"""How the parameters of a path vary from unit to unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from math import e, prod
from typing import Any, NamedTuple

import numpy as np

from ...._core.fit import Parameter
from ...._numerics import Array
from ...._numerics.least_squares import inverses, lower_root
from ...._numerics.quadrature import normal_rule
from ...._panel import Panel
from ....paths import _Path
from .curve import Curve, Params
from .distributions import GAUSSIAN, NARROW, effect, effect_slope, hermite_series, match_moments, moments

MAX_EFFECTS = 8  # the rules that integrate over them grow as a power of this
LEAST_LEVEL = 1e-7  # the lower bound of a level that has a distribution on positive numbers
_SINGULAR = 1e-4  # the least eigenvalue of the correlations of a fit: some ten steps of the delta method
_DEGREES = np.arange(1, 5)  # of the Hermite series that gives the correlation of two skewed effects


@dataclass(frozen=True)
class Form:
    """A model without its numbers: the curve, its random effects, and the structure of their covariance."""

    curve: Curve
    distributions: tuple[str, ...]
    """One for each of the curve's names. A fixed effect is "lognormal" if it is kept as its log."""
    random: tuple[int, ...]
    """The places of the random effects among the curve's names."""
    structure: str = "full"
    window: tuple[float, float] = field(default=(1e-9, 1e9), compare=False)
    """The range in which the time of the path's change of phase is sought."""

    def __hash__(self) -> int:
        """Quicker than one that goes through the whole curve, and as telling among the forms of one panel."""
        return hash((self.curve.path._name, self.distributions, self.random))

    @classmethod
    def build(cls, path: _Path, effects: Mapping[str, str], structure: str, panel: Panel) -> Form:
        structure = "diagonal" if structure == "shared" and len(effects) < 2 else structure
        free_level = not panel.known_start or "level" in effects
        anchored = structure != "shared" and "rate" not in path._held
        curve = Curve(path, panel.scale, free_level, anchored, effects.get("level", "normal") != "normal")
        # Span and rate trade off along a valley that is straight in their logs.
        logged = (*path._positive, "span") if path._amplitude == "span" else path._positive
        chosen = tuple(effects.get(name, "lognormal" if name in logged else "normal") for name in curve.names)
        return cls(
            curve, chosen, tuple(j for j, name in enumerate(curve.names) if name in effects), structure
        )

    @cached_property
    def effects(self) -> dict[str, str]:
        """The distribution of each random effect, by name."""
        return {self.curve.names[j]: self.distributions[j] for j in self.random}

    @cached_property
    def fixed(self) -> list[int]:
        """The places of the fixed effects."""
        return [j for j in range(len(self.distributions)) if j not in self.random]

    @cached_property
    def logged(self) -> list[int]:
        """The places of the parameters whose location is a logarithm."""
        return [j for j, name in enumerate(self.distributions) if name != "normal"]

    @cached_property
    def solvable(self) -> dict[str, int]:
        """The random effects whose critical value has a formula, the level first, with their rows in Σ."""
        names = list(self.effects)
        level = ("level",) if "level" in self.curve.linear_in else ()
        return {name: names.index(name) for name in (*level, *self.curve.path._solvable) if name in names}

    @cached_property
    def speeds(self) -> set[str]:
        """The parameters of which at least one must vary, so that lives do."""
        path = self.curve.path
        return set(path._speeds or path._solvable or path._names) & set(path._free) or set(path._free)

    @cached_property
    def turns_back(self) -> bool:
        """Whether some paths rise and then fall, so that the value at a time does not tell if they have failed."""
        return any(self.effects.get(name) == "normal" for name in self.curve.path._terms[:1])

    @cached_property
    def gaussian(self) -> Form:
        """The form with normal distributions in place of skewed ones, in which moments are estimated."""
        names = tuple(name if name in GAUSSIAN else "normal" for name in self.distributions)
        structure = "diagonal" if self.structure == "shared" else self.structure
        return (
            self if names == self.distributions else replace(self, distributions=names, structure=structure)
        )

    # The locations

    def location_of(self, values: Params) -> Array:
        """The locations at which the parameters have about these values, as a start for a search."""
        location = np.array(values, dtype=float)
        location[self.logged] = np.log(np.maximum(location[self.logged], 1e-3))
        return location

    def bounds(self, n_more: int = 0) -> Array:
        """(2, n_names + n_more) The locations at which a curve has become a limiting shape; the rest are free."""
        ranges = {
            "level": (LEAST_LEVEL, np.inf),
            **self.curve.path._ranges,
            self.curve.path._timing or "": self.window,
        }
        bounds = np.repeat([[-np.inf], [np.inf]], len(self.distributions) + n_more, axis=1)
        for j in self.logged:
            bounds[:, j] = np.log(ranges.get(self.curve.names[j], (1e-9, 1e9)))
        return bounds

    def at_bounds(self, location: Array) -> list[str]:
        """The parameters whose location has run to one of its ``bounds``."""
        low, high = self.bounds()
        return [
            self.curve.names[j] for j in np.flatnonzero(np.minimum(location - low, high - location) <= 1e-6)
        ]

    # The variance components: Σ = pinned + their combination of the basis

    @cached_property
    def pinned(self) -> Array:
        """(k, k) The variances that a distribution fixes."""
        return np.diag([float(name == "exponential") for name in self.effects.values()])

    @cached_property
    def basis(self) -> Array:
        """(n_components, k, k) Variances come first."""
        k, free = len(self.random), self.pinned.diagonal() == 0
        if self.structure == "shared":
            sizes = np.array([self.curve.factors[name] for name in self.effects])
            sizes[np.isin(self.random, self.logged)] = 1.0
            return np.diag((sizes / sizes.max()) ** 2 * free)[None][: int(free.any())]
        cells = [(j, j) for j in range(k) if free[j]]
        cells += combinations(range(k), 2) if self.structure == "full" else []
        basis = np.zeros((len(cells), k, k))
        for matrix, (i, j) in zip(basis, cells, strict=True):
            matrix[i, j] = matrix[j, i] = 1.0
        return basis

    @cached_property
    def flat_basis(self) -> Array:
        return self.basis.reshape(len(self.basis), len(self.random) ** 2)

    @cached_property
    def flat_dual(self) -> Array:
        """What turns a flattened Σ into components: each is an average over its cells."""
        used = self.flat_basis != 0
        return used / np.where(used, self.flat_basis, 1.0) / used.sum(axis=1, keepdims=True)

    def assemble(self, components: Array) -> Array:
        """The Σ that has these components, or a stack of them."""
        return self.pinned + (components @ self.flat_basis).reshape(components.shape[:-1] + self.pinned.shape)

    def project(self, covariance: Array) -> Array:
        """The nearest Σ that has this structure."""
        return self.assemble(covariance.reshape(*covariance.shape[:-2], self.pinned.size) @ self.flat_dual.T)


@dataclass(frozen=True, eq=False)
class Population:
    """A form with its numbers."""

    form: Form
    location: Array
    """(n_names,) Each distribution's location; for a fixed effect, its value or the log of that."""
    covariance: Array
    """(k, k) Σ, of the deviations. It may be singular."""
    given_root: Array | None = None
    """A root of Σ to use in place of Cholesky's, so that a search can take its diagonal through 0."""

    @property
    def curve(self) -> Curve:
        return self.form.curve

    @cached_property
    def root(self) -> Array:
        """L, lower triangular."""
        return lower_root(self.covariance) if self.given_root is None else self.given_root

    @cached_property
    def inverse_root(self) -> Array:
        """L⁺, which leaves out any direction that has next to no spread."""
        if abs(prod(self.root.diagonal().tolist())) > 1e-6 * self.covariance.trace() ** (len(self.root) / 2):
            return inverses(self.root[None])[0]
        return np.linalg.pinv(self.root, 1e-6)

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    @cached_property
    def marginals(self) -> list[tuple[str, float, float]]:
        """The distribution, location and sd of each random effect."""
        form = self.form
        return [(form.distributions[j], self.location[j], self.sd[row]) for row, j in enumerate(form.random)]

    @cached_property
    def vector(self) -> Array:
        """The locations, then the variance components."""
        return np.concatenate([self.location, self.form.flat_dual @ self.covariance.ravel()])

    def moved(self, vector: Array) -> Population:
        size = len(self.location)
        return Population(self.form, vector[:size], self.form.assemble(vector[size:]))

    def with_covariance(self, covariance: Array) -> Population:
        """The population with the nearest Σ that its structure allows."""
        return Population(self.form, self.location, self.form.project(covariance))

    def inside(self) -> Population:
        """The population with its correlations just short of singular, where the life has a slope in each."""
        # The least eigenvalue of the correlations is over 1/e of their determinant, which seldom leaves any doubt.
        pivots, variances = self.root.diagonal().tolist(), self.covariance.diagonal().tolist()
        if prod(pivots) ** 2 > e * _SINGULAR * prod(variances) or len(pivots) < 2:
            return self
        sd = np.where(self.sd > 0, self.sd, 1.0)
        correlation = np.where(np.eye(len(sd)), 1.0, self.covariance / np.outer(sd, sd))
        if not (np.isfinite(correlation).all() and (np.linalg.eigvalsh(correlation) < _SINGULAR).any()):
            return self
        return self.with_covariance(self.covariance * np.where(np.eye(len(sd)), 1.0, 1 - _SINGULAR))

    def matched(self, form: Form) -> Population:
        """The population of ``form`` with the moments of this one, which is of ``form.gaussian``."""
        if form is self.form:
            return self
        location, sd = self.location.copy(), self.sd.copy()
        series = np.eye(1, len(_DEGREES)).repeat(len(sd), axis=0)
        for row, j in enumerate(form.random):
            if (name := form.distributions[j]) not in GAUSSIAN:
                location[j], sd[row] = match_moments(name, max(location[j], 1e-9), sd[row])
                if len(sd) > 1 and sd[row] > NARROW:
                    series[row] = hermite_series(name, sd[row], _DEGREES)
        # Mehler's formula: effects whose deviations have the correlation r have Σ aₙ·bₙ·rⁿ. Solve that for r.
        wanted = r = self.covariance / np.maximum(np.outer(self.sd, self.sd), 1e-300)
        for _ in range(12 if len(sd) > 1 else 0):
            r = np.clip(
                r + wanted - np.sum(series[:, None] * series * r[..., None] ** _DEGREES, axis=2), -1, 1
            )
        np.fill_diagonal(r, 1.0)
        root = lower_root(form.project(r * np.outer(sd, sd)))
        return Population(form, location, form.project(root @ root.T))

    def at(self, w: Any) -> list[Any]:
        """The curve's parameters at the deviations ``w``, (k, ...)."""
        params = list(self.location)
        for j in self.form.logged:
            params[j] = np.exp(params[j])
        for row, j in enumerate(self.form.random):
            params[j] = effect(*self.marginals[row], w[row])
        return params

    def medians(self) -> list[Any]:
        return self.at(np.zeros(len(self.sd)))

    def means(self) -> list[Any]:
        params = self.medians()
        for row, j in enumerate(self.form.random):
            params[j] = moments(*self.marginals[row])[0]
        return params

    def slopes(self, w: Any, params: Params) -> list[Any]:
        """The derivative of each random effect in its deviation, given ``params = at(w)``."""
        return [
            effect_slope(*self.marginals[row], w[row], params[j]) for row, j in enumerate(self.form.random)
        ]

    def linearised(self, t: Array, w: Any, counts: Array | None = None) -> tuple[Array, Array]:
        """The path at the deviations ``w``, and its derivatives in them, (k, ...); see :func:`by_row`."""
        params = self.at(w)
        value, slopes, _ = self.curve.slopes(t, [by_row(one, counts) for one in params])
        gradient = np.empty((len(w), *value.shape))
        for row, slope in enumerate(self.slopes(w, params)):
            gradient[row] = slopes[self.form.random[row]] * by_row(slope, counts)
        return value, gradient

    def describe(self) -> dict[str, Parameter]:
        """Means, standard deviations and correlations of the formula's parameters, in the user's units."""
        nodes, weights = normal_rule(len(self.sd))
        user = self.curve.to_user(self.at(self.root @ nodes))
        effects, described, standardised = self.form.effects, {}, {}
        for name, distribution in zip(self.curve.names, self.form.distributions, strict=True):
            kind: Any = "real" if distribution == "normal" else "positive"
            mean = float(np.sum(weights * user[name]))
            described[f"{name}_mean" if name in effects else name] = Parameter(mean, kind)
            if name in effects:
                size = (
                    np.abs(user[name] - mean).max() or 1.0
                )  # so that squares neither overflow nor underflow
                centred = (user[name] - mean) / size
                sd = np.sqrt(weights @ centred**2)
                standardised[name] = centred / (sd or 1.0)
                if distribution != "exponential":
                    described[f"{name}_sd"] = Parameter(float(sd * size), "positive")
        for a, b in combinations(standardised, 2) if self.form.structure == "full" else ():
            correlation = float(np.clip(weights @ (standardised[a] * standardised[b]), -1, 1))
            described[f"correlation[{a}, {b}]"] = Parameter(correlation, "correlation")
        return described


class Theta(NamedTuple):
    """θ: one value of all the parameters."""

    population: Population
    beta: Array
    noise_variance: float
    """σ², of a reading about its unit's path."""


def by_row(values: Array, counts: Array | None) -> Array:
    """From one value a unit, on the last axis, to one for each of its ``counts`` rows; a scalar stays as it is."""
    return (
        values.repeat(counts, axis=-1)
        if counts is not None and isinstance(values, np.ndarray) and values.ndim
        else values
    )
