"""How the parameters of a path vary from unit to unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ..._core.fit import Parameter
from ..._numerics import Array
from ..._numerics.least_squares import lower_root
from ..._numerics.quadrature import normal_rule
from ..._panel import Panel, Scale
from ..._saved import State, keep
from ...paths import _Path
from .curve import Curve, Params
from .laws import GAUSSIAN, effect, effect_slope, hermite_series, match_moments, moments

_TERMS = 4
MAX_EFFECTS = 8  # the rules that integrate over them grow as a power of this


@dataclass(frozen=True)
class Form:
    """A model without its numbers: the curve, which parameters vary, and by what laws."""

    curve: Curve
    laws: tuple[str, ...]
    """One for each of the curve's names. A common parameter is "lognormal" if it is kept as its log."""
    random: tuple[int, ...]
    """The places, among the curve's names, of the parameters that vary."""
    structure: str = "full"

    @classmethod
    def build(cls, path: _Path, effects: Mapping[str, str], structure: str, panel: Panel) -> Form:
        structure = "diagonal" if structure == "shared" and len(effects) < 2 else structure
        free_level = not panel.known_start or "level" in effects
        anchored = structure != "shared" and "rate" not in path._held
        curve = Curve(path, panel.scale, free_level, anchored, effects.get("level", "normal") != "normal")
        # Span and rate trade off along a ridge that is straight in their logs.
        logged = (*path._positive, "span") if "rate" in path._positive else path._positive
        laws = tuple(effects.get(name, "lognormal" if name in logged else "normal") for name in curve.names)
        return cls(curve, laws, tuple(j for j, name in enumerate(curve.names) if name in effects), structure)

    @cached_property
    def effects(self) -> dict[str, str]:
        return {self.curve.names[j]: self.laws[j] for j in self.random}

    @cached_property
    def common(self) -> list[int]:
        """The places of the parameters that all units share."""
        return [j for j in range(len(self.laws)) if j not in self.random]

    @cached_property
    def logged(self) -> list[int]:
        """The places of the parameters whose location is a logarithm."""
        return [j for j, law in enumerate(self.laws) if law != "normal"]

    @cached_property
    def bounds(self) -> Array:
        """(2, n_names) Limits on the locations, where a curve has become one of its limiting shapes."""
        ranges = {"level": (1e-7, np.inf), **self.curve.path._ranges}
        limits = [ranges.get(name, (1e-9, 1e9)) for name in self.curve.names]
        logged = np.array([law != "normal" for law in self.laws], dtype=bool)
        return np.where(logged, np.log(limits).reshape(-1, 2).T, [[-np.inf], [np.inf]])

    def at_limits(self, location: Array) -> list[str]:
        """The parameters whose location has run to one of its ``bounds``."""
        stopped = (location <= self.bounds[0] + 1e-6) | (location >= self.bounds[1] - 1e-6)
        return [self.curve.names[j] for j in np.flatnonzero(stopped)]

    @cached_property
    def pivot(self) -> str | None:
        """An effect for which the path can be solved."""
        return next((name for name in self.curve.path._pivots if name in self.effects), None)

    @cached_property
    def solvable(self) -> dict[str, int]:
        """The effects whose critical value has a formula, the level first, with their rows."""
        names = list(self.effects)
        level = ("level",) if "level" in self.curve.proportional else ()
        return {name: names.index(name) for name in (*level, *self.curve.path._pivots) if name in names}

    @property
    def working(self) -> Form:
        """The form with normal laws in place of gamma, Weibull and exponential ones, to estimate moments in."""
        return self._all_gaussian or self

    @cached_property
    def _all_gaussian(self) -> Form | None:
        laws = tuple(law if law in GAUSSIAN else "normal" for law in self.laws)
        structure = "diagonal" if self.structure == "shared" else self.structure
        return None if laws == self.laws else Form(self.curve, laws, self.random, structure)

    @cached_property
    def basis(self) -> Array:
        """(n_spreads, k, k) The covariance is ``pinned`` plus a combination of these; variances come first."""
        k, laws = len(self.random), list(self.effects.values())
        if self.structure == "shared" and k:
            sizes = np.array(
                [self.curve.factors[name] if law == "normal" else 1.0 for name, law in self.effects.items()]
            )
            varied = np.array(laws) != "exponential"
            return np.diag((sizes / sizes.max()) ** 2 * varied)[None][: int(varied.any())]
        cells = [(j, j) for j in range(k) if laws[j] != "exponential"]
        cells += combinations(range(k), 2) if self.structure == "full" else []
        basis = np.zeros((len(cells), k, k))
        for matrix, (i, j) in zip(basis, cells, strict=True):
            matrix[i, j] = matrix[j, i] = 1.0
        return basis

    @cached_property
    def pinned(self) -> Array:
        """(k, k) The variances that a law fixes."""
        return np.diag([float(law == "exponential") for law in self.effects.values()]).reshape(
            self.basis.shape[1:]
        )

    @cached_property
    def flat_basis(self) -> Array:
        return self.basis.reshape(len(self.basis), len(self.random) ** 2)

    @cached_property
    def flat_dual(self) -> Array:
        """What turns a flattened covariance into coefficients: each is an average over its cells."""
        used = self.flat_basis != 0
        return used / np.where(used, self.flat_basis, 1.0) / used.sum(axis=1, keepdims=True)

    def assemble(self, spreads: Array) -> Array:
        """The covariance that has these coefficients."""
        return self.pinned + (spreads @ self.flat_basis).reshape(self.pinned.shape)

    def spreads(self, covariance: Array) -> Array:
        """The coefficients of the nearest covariance that has this structure."""
        return self.flat_dual @ covariance.ravel()

    def to_state(self) -> State:
        curve = keep(self.curve, "path", "free_level", "anchored", "raw_level")
        return curve | keep(self, "laws", "random") | {"covariance": self.structure}

    @classmethod
    def from_state(cls, scale: Scale, laws: Any, random: Any, covariance: str, **curve: Any) -> Form:
        return cls(Curve(scale=scale, **curve), laws, random, covariance)


@dataclass(frozen=True, eq=False)
class Population:
    """A form with its numbers. A unit is a vector z of k independent standard normals.

    Its deviations are w = root·z, and each random parameter is its law's function of its own deviation.
    """

    form: Form
    location: Array
    """(n_names,) Each law's location; for a common parameter, its value or the log of that."""
    covariance: Array
    """(k, k) Of the deviations. It may be singular."""

    @property
    def curve(self) -> Curve:
        return self.form.curve

    @cached_property
    def root(self) -> Array:
        return lower_root(self.covariance)

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    @property
    def vector(self) -> Array:
        return np.concatenate([self.location, self.form.spreads(self.covariance)])

    def moved(self, vector: Array) -> Population:
        size = len(self.location)
        return Population(self.form, vector[:size], self.form.assemble(vector[size:]))

    def matched(self, form: Form) -> Population:
        """The population of ``form`` with the moments of this one, which is of ``form.working``."""
        if form is self.form:
            return self
        location, sd = self.location.copy(), self.sd.copy()
        series = np.eye(1, _TERMS).repeat(len(sd), axis=0)
        for row, j in enumerate(form.random):
            if (law := form.laws[j]) not in GAUSSIAN:
                location[j], sd[row] = match_moments(law, max(location[j], 1e-9), sd[row])
                series[row] = (
                    hermite_series(law, sd[row], _TERMS) if len(sd) > 1 and sd[row] > 1e-3 else series[row]
                )
        # Two effects whose deviations have the correlation r have Σ aₙ·bₙ·rⁿ; solve that for r.
        wanted = self.covariance / np.maximum(np.outer(self.sd, self.sd), 1e-300)
        products, joined = series[:, None] * series, wanted
        for _ in range(12 if len(sd) > 1 else 0):
            joined = np.clip(
                joined + wanted - np.sum(products * joined[..., None] ** np.arange(1, _TERMS + 1), axis=2),
                -1,
                1,
            )
        np.fill_diagonal(joined, 1.0)
        covariance = joined * np.outer(sd, sd)
        root = lower_root(form.assemble(form.spreads(covariance)))
        return Population(form, location, form.assemble(form.spreads(root @ root.T)))

    def at(self, w: Any) -> list[Any]:
        """The curve's parameters at the deviations ``w``, (k, ...)."""
        laws = self.form.laws
        params = [
            value if law == "normal" else np.exp(value)
            for law, value in zip(laws, self.location, strict=True)
        ]
        for row, j in enumerate(self.form.random):
            params[j] = effect(laws[j], self.location[j], self.sd[row], w[row])
        return params

    def slopes(self, w: Any, params: Params) -> list[Any]:
        """The derivative of each random parameter in its deviation, given ``params = at(w)``."""
        return [
            effect_slope(self.form.laws[j], self.location[j], self.sd[row], w[row], params[j])
            for row, j in enumerate(self.form.random)
        ]

    def gradient(self, t: Array, w: Any) -> tuple[Array, Array]:
        """The path at the deviations ``w``, and its derivatives in them, (k, ...)."""
        params = self.at(w)
        value, slopes, _ = self.curve.slopes(t, params)
        gradient = np.empty((len(w), *value.shape))
        for row, (j, slope) in enumerate(zip(self.form.random, self.slopes(w, params), strict=True)):
            gradient[row] = slopes[j] * slope
        return value, gradient

    def means(self) -> list[Any]:
        """The mean of each of the curve's parameters."""
        params = self.at(np.zeros(len(self.sd)))
        for row, j in enumerate(self.form.random):
            params[j] = moments(self.form.laws[j], self.location[j], self.sd[row])[0]
        return params

    def describe(self) -> dict[str, Parameter]:
        """Means, standard deviations and correlations of the formula's parameters, in the user's units."""
        nodes, weights = normal_rule(len(self.sd))
        user = self.curve.to_user(self.at(self.root @ nodes))
        effects, described, scores = self.form.effects, {}, {}
        for name, law in zip(self.curve.names, self.form.laws, strict=True):
            kind: Any = "real" if law == "normal" else "positive"
            mean = float(np.sum(weights * user[name]))
            described[f"{name}_mean" if name in effects else name] = Parameter(mean, kind)
            if name in effects:
                size = np.abs(user[name] - mean).max() or 1.0
                centred = (user[name] - mean) / size
                sd = np.sqrt(weights @ centred**2)
                scores[name] = centred / (sd or 1.0)
                if law != "exponential":
                    described[f"{name}_sd"] = Parameter(float(sd * size), "positive")
        for a, b in combinations(scores, 2) if self.form.structure == "full" else ():
            correlation = float(np.clip(weights @ (scores[a] * scores[b]), -1, 1))
            described[f"correlation[{a}, {b}]"] = Parameter(correlation, "correlation")
        return described
