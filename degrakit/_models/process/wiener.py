"""The Wiener process with random drift and diffusion (Wang 2010), and measurement error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.special import psi

from ..._core.fit import Parameter
from ..._numerics import Array
from ..._numerics.roots import probit
from . import brownian
from .brownian import Brownian, marginal
from .mixing import draw_weights, log_mixture
from .process import LEAST_VARIANCE, Law, Likelihood, Process, State, Total
from .steps import Steps


class Level(Brownian):
    """Equation (5) of the paper: the chance of being past the gap, rather than of having crossed it."""

    def passage(self, rise: Array, gap: Array) -> Array:
        return self.above((np.maximum(self.rate, 0.0) * rise - gap) / np.sqrt(self.variance(rise)))


class _Chain(NamedTuple):
    """The tridiagonal covariance K = LDL′ of noisy steps, for all points and units laid end to end."""

    pivots: Array
    """The diagonal of D."""
    links: Array
    """The entry of L below each step's diagonal; 0 at the end of a run."""
    inverse: Array
    """The diagonal of K⁻¹."""
    solved: tuple[Array, Array]
    """K⁻¹ times the rises, and times the steps' distance from them."""

    @classmethod
    def of(cls, steps: Steps, rises: Array, diffusion: Any, noise: Any) -> _Chain:
        joined = np.ones(len(steps.rows))
        joined[steps.last] = 0.0
        # One more equation, apart from the rest, spares LAPACK a system of size 1.
        diagonal = np.append(diffusion * rises + noise * _readings(steps), 1.0)
        beside = (-noise * joined).ravel()
        pivots, links, _ = dpttrf(diagonal, beside)
        backward = dpttrf(diagonal[::-1], beside[::-1])[0][::-1]
        sides = np.zeros((2, len(diagonal)))
        sides[0, :-1], sides[1, :-1] = rises.ravel(), (steps.change - rises).ravel()
        a, b = dpttrs(pivots, links, sides.T)[0].T
        pivots, inverse, a, b = (
            column[:-1].reshape(rises.shape) for column in (pivots, 1 / (pivots + backward - diagonal), a, b)
        )
        return cls(pivots, links.reshape(rises.shape), inverse, (a, b))

    def whitened(self) -> list[Array]:
        """L⁻¹ times the rises and the distances: steps that are independent, with the pivots as variances."""
        return [self.pivots * (column + self.links * _following(column)) for column in self.solved]


@dataclass(frozen=True, eq=False, kw_only=True)
class Wiener(Process):
    """In the paper's terms, ``diffusion`` is r/δ, ``drift_variance`` is θr/δ and ``kappa`` is 1/δ."""

    diffusion: float = 1.0
    drift_variance: float = 0.0
    kappa: float = 0.0
    noise: float = 0.0
    """The variance of a reading's error. Like the others, it is divided by the unit's w."""
    first_passage: str = "exact"

    name = "wiener"
    names = ("diffusion", "drift_variance", "kappa", "noise")
    random = ("drift_variance", "kappa")

    def limits(self, step: float, total: float) -> list[tuple[float, float, float]]:
        blur = self.noise / total
        shared = brownian.limits(self.diffusion + blur, step, total)[1:]
        return [(LEAST_VARIANCE, 1e12, blur), *shared, (0.0, 1e6, self.diffusion * step / 2)]

    def log_likelihood(self, steps: Steps, rises: Array, values: list[Array]) -> Likelihood:
        diffusion, variance, kappa, noise = values
        miss, chain = steps.change - rises, None
        if noise.any():
            chain = _Chain.of(steps, rises, diffusion, noise)
            pivots, inverse, solved = chain.pivots, chain.inverse, chain.solved
        else:
            pivots = diffusion * rises
            inverse = 1 / pivots
            solved = 1 / diffusion, miss * inverse
        found = marginal(steps, rises, miss, solved, np.log(pivots), variance, kappa)
        a, pull = solved[0], found.pull
        pushed, eased = steps.spread(found.weight) * pull, steps.spread(found.doubt) * a
        by_diagonal = 0.5 * (pushed * pull + eased * a - inverse)
        by_rise = pushed * steps.spread(1 + found.shift) - eased + diffusion * by_diagonal
        by_value = [steps.sum(rises * by_diagonal), found.by_drift_variance, found.by_kappa]
        if chain is not None:
            by_beside = pushed * _following(pull) + eased * _following(a) + chain.links * _following(inverse)
            by_beside[:, steps.last] = 0.0
            by_value.append(steps.sum(by_diagonal * _readings(steps) - by_beside))
        return Likelihood(found.runs, by_rise, by_value)

    def has_sums(self, free: tuple[str, ...]) -> bool:
        return "noise" not in free

    def straight_likelihood(self, steps: Steps, rate: Array, values: list[Array]) -> Likelihood:
        diffusion, variance, kappa, _ = values
        time, change, scatter, log_lengths = steps.straight
        # The runs' own drifts are normal about 1, apart from the scatter within them.
        pace, half = diffusion * rate, steps.counts / 2
        sampling, drift, within = diffusion / rate / time, change / time / rate, scatter / (2 * pace)
        spread = sampling + variance
        lean = (drift - 1) / spread
        mixed, _, weight, by_kappa = log_mixture(half, within + lean * (drift - 1) / 2, kappa)
        runs = mixed - half * np.log(2 * np.pi * pace) - (np.log(spread / sampling) + log_lengths) / 2
        by_spread = (weight * lean * lean - 1 / spread) / 2
        by_pace, by_sampling = weight * within - half, by_spread * sampling + 0.5  # in their logarithms
        by_rate = (by_pace - by_sampling + weight * lean * drift) / rate
        return Likelihood(runs, by_rate, [(by_pace + by_sampling) / diffusion, by_spread, by_kappa])

    def started(self, steps: Steps, rises: Array, free: tuple[str, ...]) -> Self:
        """The moments of all processes, and κ from how much the units' own diffusions differ."""
        guess, long = super().started(steps, rises, free), steps.counts > 3
        if "kappa" not in free or long.sum() < 10:
            return guess
        misses = steps.change - rises * steps.spread(steps.sum(steps.change) / steps.sum(rises))
        half = (steps.counts[long] - 1) / 2
        logs = np.log(steps.sum(misses * misses / rises)[long] / 2 + 1e-12) - psi(half)
        kappa = min(max(logs.var() - np.mean(1 / (half - 0.5)), 0.0), 0.5)
        return replace(
            guess,
            kappa=kappa,
            diffusion=guess.diffusion * (1 - kappa),
            drift_variance=guess.drift_variance * (1 - kappa),
        )

    def prior(self) -> Brownian:
        return self._law(self.diffusion, self.drift_variance, self.kappa)

    def posterior(self, steps: Steps, rises: Array, total: Total) -> Brownian:
        return self._law(*self.prior().updated(*self._independent(steps, rises), total))

    def residuals(self, steps: Steps, rises: Array) -> Array:
        length, miss, pivots = self._independent(steps, rises)
        law = self.prior().updated(length, miss, pivots, steps.before)
        variance = pivots * law.diffusion / self.diffusion + law.drift_variance * length**2
        z = (miss - (law.rate - 1) * length) / np.sqrt(variance)
        return -np.sign(z) * probit(law.above(-np.abs(z)))

    def state(self, steps: Steps, rises: Array) -> State | None:
        if not self.noise:
            return None
        panel, chain = steps.panel, _Chain.of(steps, rises, self.diffusion, self.noise)
        length, miss = chain.whitened()
        law = self.prior().updated(length, miss, chain.pivots, steps.per_unit)
        a, b = chain.solved
        pull = self.noise * (b - (law.rate - 1)[panel.unit[steps.rows]] * a)
        errors, later = np.zeros(len(panel.unit)), steps.origins >= 0
        errors[steps.rows] = pull
        errors[steps.origins[later]] -= pull[later]
        # Given ν, the last level has the variance `own`, and moves by `lever` for each unit of ν.
        own, lever = np.full(panel.n_units, 0.0 if panel.known_start else self.noise), np.zeros(panel.n_units)
        own[steps.units] = self.noise * np.maximum(1 - self.noise * chain.inverse[steps.last], 0.0)
        lever[steps.units] = self.noise * a[steps.last]
        own *= law.diffusion / self.diffusion
        variance = own + lever**2 * law.drift_variance + 1e-300
        deviation, left = np.sqrt(variance), law.drift_variance * own / variance
        left = np.where(lever == 0, law.drift_variance, left)
        slope = lever * law.drift_variance / deviation

        def given(units: Array, z: Array) -> Law:
            return self._law(
                law.diffusion[units], left[units], law.kappa[units], law.rate[units] + slope[units] * z
            )

        return State(errors, deviation, given)

    def draw(self, rises: Array, unit: Array, rng: np.random.Generator) -> Array:
        size = 1 / np.sqrt(draw_weights(self.kappa, unit[-1] + 1, rng))
        drift = 1 + np.sqrt(self.drift_variance) * size * rng.standard_normal(len(size))
        changes = drift[unit] * rises + size[unit] * np.sqrt(self.diffusion * rises) * rng.standard_normal(
            len(unit)
        )
        if self.noise:
            errors = np.sqrt(self.noise) * size[unit] * rng.standard_normal(len(unit))
            errors[1:] -= np.where(unit[1:] == unit[:-1], errors[:-1], 0.0)
            changes += errors
        return changes

    def parameters(self, size: float, free: tuple[str, ...]) -> dict[str, Parameter]:
        found = self.prior().parameters(size, free)
        if "noise" in free:
            found["noise"] = Parameter(np.sqrt(self.noise) * size, "positive")
        return found

    def effects(self, steps: Steps, rises: Array, size: float) -> dict[str, Array]:
        law = self.posterior(steps, rises, steps.per_unit)
        return {"drift": law.rate, "sigma": np.sqrt(law.diffusion * size)}

    @property
    def error_variance(self) -> float:
        return self.noise

    def refuses_moving_threshold(self) -> str | None:
        if self.first_passage == "level":
            return None
        return (
            "The exact first passage holds only for a constant threshold. For one that moves, use "
            'first_passage="level", which gives the chance of being past it.'
        )

    def doubts(self, steps: Steps) -> list[str]:
        heavy = (
            "Some units wander far more than others (delta is under 1), so the tails of the life are extremely "
            'heavy. Try response="log" or "sqrt", or another family: see compare.'
        )
        return [heavy] * (self.kappa > 1)

    def choices(self, free: tuple[str, ...]) -> dict[str, Any]:
        return {"noise": "noise" in free}

    def _law(self, *fields: Any) -> Brownian:
        return (Level if self.first_passage == "level" else Brownian)(*fields)

    def _independent(self, steps: Steps, rises: Array) -> tuple[Array, Array, Array]:
        if not self.noise:
            return rises, steps.change - rises, self.diffusion * rises
        chain = _Chain.of(steps, rises, self.diffusion, self.noise)
        length, miss = chain.whitened()
        return length, miss, chain.pivots

    def to_state(self) -> dict[str, Any]:
        return super().to_state() | {"first_passage": self.first_passage}


def _readings(steps: Steps) -> Array:
    """The number of noisy readings in each step: 1 if it begins at the known start, and otherwise 2."""
    return 2.0 - (steps.origins < 0)


def _following(values: Array) -> Array:
    return np.concatenate([values[..., 1:], values[..., :1]], axis=-1)
