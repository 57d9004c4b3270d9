"""The Wiener process with random drift and diffusion (Wang 2010), and measurement error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.special import psi

from ...._core.fit import Parameter
from ...._numerics import Array
from ...._numerics.roots import probit
from .brownian import Brownian, Exact, exact, marginal
from .mixing import MAX_KAPPA, draw_w
from .process import MIN_VARIANCE, PRESENT, Bounds, Likelihood, Process, Smoothed, Total
from .steps import Steps


class Exceedance(Brownian):
    """Equation (5): the chance of being past the distance, rather than of having crossed it."""

    def passage(self, lambdas: Array, distance: Array) -> Array:
        mean = np.maximum(self.rate, 0.0) * lambdas
        return self.standard_cdf((mean - distance) / np.sqrt(self.variance(lambdas)))


class _Tridiagonal(NamedTuple):
    """The covariance K = LDL′ of noisy increments given ν, for all points and units laid end to end."""

    pivots: Array
    """The diagonal of D."""
    subdiagonal: Array
    """Of L; 0 at the end of a group."""
    inverse_diagonal: Array
    """The diagonal of K⁻¹, from the pivots of a forward and a backward elimination."""
    solved: tuple[Array, Array]
    """K⁻¹λ and K⁻¹(y − λ)."""

    @classmethod
    def of(cls, steps: Steps, lambdas: Array, diffusion: Any, noise: Any) -> _Tridiagonal:
        joined = np.ones(len(steps.rows))
        joined[steps.last] = 0.0
        # Two more equations, apart from the rest, spare LAPACK a system of size 0 or 1.
        diagonal = np.append(diffusion * lambdas + noise * steps.noisy_ends, [1.0, 1.0])
        off_diagonal = np.append(-noise * joined, 0.0)
        pivots, subdiagonal, _ = dpttrf(diagonal, off_diagonal)
        backward = dpttrf(diagonal[::-1], off_diagonal[::-1])[0][::-1]
        sides = np.zeros((2, len(diagonal)))
        sides[0, :-2], sides[1, :-2] = lambdas.ravel(), (steps.increments - lambdas).ravel()
        columns = pivots, 1 / (pivots + backward - diagonal), *dpttrs(pivots, subdiagonal, sides.T)[0].T
        pivots, inverse, a, b = (column[:-2].reshape(lambdas.shape) for column in columns)
        return cls(pivots, subdiagonal[:-1].reshape(lambdas.shape), inverse, (a, b))

    def innovations(self) -> tuple[Array, Array, Array]:
        """L⁻¹λ and L⁻¹(y − λ), which describe independent increments, and their variances."""
        lambdas, residuals = (self.pivots * (x + self.subdiagonal * _following(x)) for x in self.solved)
        return lambdas, residuals, self.pivots


@dataclass(frozen=True, eq=False, kw_only=True)
class Wiener(Process):
    """In the paper's terms, ``diffusion`` is r/δ and ``drift_variance`` is θr/δ."""

    diffusion: float = 1.0
    drift_variance: float = 0.0
    inverse_delta: float = 0.0
    """κ in the formulas."""
    noise_variance: float = 0.0
    """Of a reading's error. Like the other variances, it is divided by the unit's w."""
    first_passage: str = "exact"

    name = "wiener"
    names = ("diffusion", "drift_variance", "inverse_delta", "noise_variance")
    random = ("drift_variance", "inverse_delta")
    settings = ("first_passage",)

    def bounds(self, step: float, total: float) -> Bounds:
        from_noise = self.noise_variance / total
        return [
            (MIN_VARIANCE, 1e12, from_noise),
            (0.0, 1e6, (self.diffusion + from_noise) / total),
            (0.0, MAX_KAPPA, 0.1 + 2 * step / total),
            (0.0, 1e6, self.diffusion * step / 2),
        ]

    def log_likelihood(self, steps: Steps, lambdas: Array, values: list[Array]) -> Likelihood:
        if values[3].max() > PRESENT:
            return self._noisy_log_likelihood(steps, lambdas, values)
        time, inverse = steps.sum(lambdas), 1 / lambdas
        drift = steps.totals / time
        rates, drifts = steps.increments * inverse, steps.repeat(drift)
        excess = rates - drifts
        found = exact(steps.counts, time, drift, steps.sum(excess * excess * lambdas), values[:3])
        d_lambdas = steps.repeat(found.d_time - found.d_drift * drift / time) - 0.5 * inverse
        d_lambdas -= steps.repeat(found.d_squares) * excess * (rates + drifts)
        of_noise = [_noise_score(steps, found, excess, inverse, time, values)] if values[3][0, 0] else []
        value = found.value - 0.5 * steps.sum(steps.by_interval(np.log, lambdas))
        return Likelihood(value, d_lambdas, found.d_parameters + of_noise)

    @staticmethod
    def _noisy_log_likelihood(steps: Steps, lambdas: Array, values: list[Array]) -> Likelihood:
        _, variance, kappa, noise = values
        residuals, diffusion = steps.increments - lambdas, steps.spread(values[0])
        pivots, subdiagonal, inverse, solved = _Tridiagonal.of(steps, lambdas, diffusion, steps.spread(noise))
        found = marginal(steps, lambdas, residuals, solved, np.log(pivots), variance, kappa)
        # The gradient in K is (E[w]·ee′ − A⁻¹)/2, where e = A⁻¹(y − λ) and A⁻¹ = K⁻¹ − Var(ν)·aa′.
        a, e = solved[0], found.weighted_residuals
        we, va = steps.repeat(found.w_mean) * e, steps.repeat(found.drift_variance) * a
        d_diagonal = 0.5 * (we * e + va * a - inverse)
        d_lambdas = we * steps.repeat(1 + found.drift_shift) - va + diffusion * d_diagonal
        d_off_diagonal = we * _following(e) + va * _following(a) + subdiagonal * _following(inverse)
        d_off_diagonal[:, steps.last] = 0.0
        d_noise = steps.sum(d_diagonal * steps.noisy_ends - d_off_diagonal)
        d_parameters = [steps.sum(lambdas * d_diagonal), found.d_drift_variance, found.d_kappa, d_noise]
        return Likelihood(found.value, d_lambdas, d_parameters)

    @staticmethod
    def linear_log_likelihood(steps: Steps, rate: Array, values: list[Array]) -> Likelihood:
        """For Λ = rate·t and exact readings, from sufficient statistics; ``d_lambdas`` is in the rate."""
        time, total, squares, log_dt = steps.linear_statistics
        time, squares, half = rate * time, squares / rate, steps.counts / 2
        found = exact(steps.counts, time, drift := total / time, squares, values[:3])
        d_log_rate = found.d_time * time - found.d_drift * drift - found.d_squares * squares - half
        return Likelihood(
            found.value - half * np.log(rate) - log_dt / 2, d_log_rate / rate, found.d_parameters
        )

    def initial(self, steps: Steps, lambdas: Array, estimated: tuple[str, ...]) -> Self:
        """The moments of all processes, and κ from the excess variance of the logs of the units' diffusions."""
        guess, long = super().initial(steps, lambdas, estimated), steps.counts > 3
        if "inverse_delta" not in estimated or long.sum() < 10:
            return guess
        residuals = steps.increments - lambdas * steps.repeat(steps.totals / steps.sum(lambdas))
        half = (steps.counts[long] - 1) / 2
        logs = np.log(steps.sum(residuals * residuals / lambdas)[long] / 2 + 1e-12) - psi(half)
        kappa = min(max(logs.var() - np.mean(1 / (half - 0.5)), 0.0), 0.5)
        diffusion, variance = guess.diffusion * (1 - kappa), guess.drift_variance * (1 - kappa)
        return replace(guess, diffusion=diffusion, drift_variance=variance, inverse_delta=kappa)

    def prior(self) -> Brownian:
        kind = Exceedance if self.first_passage == "level" else Brownian
        return kind(self.diffusion, self.drift_variance, self.inverse_delta)

    def posterior(self, steps: Steps, lambdas: Array, total: Total) -> Brownian:
        return self.prior().updated(*self._innovations(steps, lambdas), total)

    def residuals(self, steps: Steps, lambdas: Array) -> Array:
        lambdas, residuals, variances = self._innovations(steps, lambdas)
        motion = self.prior().updated(lambdas, residuals, variances, steps.before)
        variance = variances * motion.diffusion / self.diffusion + motion.drift_variance * lambdas**2
        z = (residuals - (motion.rate - 1) * lambdas) / np.sqrt(variance)
        return -np.sign(z) * probit(motion.standard_cdf(-np.abs(z)))

    def smooth(self, steps: Steps, lambdas: Array) -> Smoothed | None:
        """The conditional normal distribution of the errors, as a Kalman smoother would give it."""
        if not (noise := self.noise_variance):
            return None
        panel, covariance = steps.panel, _Tridiagonal.of(steps, lambdas, self.diffusion, noise)
        motion = self.prior().updated(*covariance.innovations(), steps.per_unit)
        a, b = covariance.solved
        of_steps = noise * (b - (motion.rate - 1)[panel.unit[steps.rows]] * a)
        errors, later = np.zeros(len(panel.unit)), steps.origins >= 0
        errors[steps.rows] = of_steps
        errors[steps.origins[later]] -= of_steps[later]
        # Given ν, the last level has the variance `given_drift`, and its mean has the slope `on_drift` in ν.
        given_drift = np.full(panel.n_units, noise * (panel.scale.noisy_start or not panel.known_start))
        given_drift[steps.units] = noise * np.maximum(
            1 - noise * covariance.inverse_diagonal[steps.last], 0.0
        )
        given_drift *= motion.diffusion / self.diffusion
        on_drift = np.bincount(steps.units, noise * a[steps.last], panel.n_units)
        variance = given_drift + on_drift**2 * motion.drift_variance + 1e-300
        # Turned round: the variance of ν given the level, and the slope of its mean in the level's score.
        given_level = motion.drift_variance * np.where(on_drift == 0, 1.0, given_drift / variance)
        on_level = on_drift * motion.drift_variance / np.sqrt(variance)

        def predictive(units: Array, z: Array) -> Brownian:
            rate = motion.rate[units] + on_level[units] * z
            return type(motion)(motion.diffusion[units], given_level[units], motion.kappa[units], rate)

        return Smoothed(errors, np.sqrt(variance), predictive)

    def draw(self, lambdas: Array, unit: Array, rng: np.random.Generator) -> Array:
        sd = 1 / np.sqrt(draw_w(self.inverse_delta, unit[-1] + 1, rng))
        drift = 1 + np.sqrt(self.drift_variance) * sd * rng.standard_normal(len(sd))
        increments = rng.normal(drift[unit] * lambdas, sd[unit] * np.sqrt(self.diffusion * lambdas))
        if self.noise_variance:
            errors = rng.normal(0.0, np.sqrt(self.noise_variance) * sd[unit])
            errors[1:] -= np.where(unit[1:] == unit[:-1], errors[:-1], 0.0)
            increments += errors
        return increments

    def parameters(self, size: float, estimated: tuple[str, ...]) -> dict[str, Parameter]:
        found = self.prior().parameters(size, estimated)
        if "noise_variance" in estimated:
            found["noise"] = Parameter(np.sqrt(self.noise_variance) * size, "positive")
        return found

    def effects(self, steps: Steps, lambdas: Array, size: float) -> dict[str, Array]:
        motion = self.posterior(steps, lambdas, steps.per_unit)
        return {"drift": motion.rate, "sigma": np.sqrt(motion.diffusion * size)}

    @property
    def error_variance(self) -> float:
        return self.noise_variance

    def _innovations(self, steps: Steps, lambdas: Array) -> tuple[Array, Array, Array]:
        if not np.count_nonzero(self.noise_variance):
            return lambdas, steps.increments - lambdas, self.diffusion * lambdas
        return _Tridiagonal.of(steps, lambdas, self.diffusion, self.noise_variance).innovations()


def _noise_score(
    steps: Steps, found: Exact, excess: Array, inverse: Array, time: Array, values: list[Array]
) -> Array:
    """The derivative in the noise's variance where that is 0, so that K is diagonal.

    ``excess`` is each step's y/λ less its group's drift, and ``inverse`` is 1/λ.
    """
    diffusion, variance = values[:2]
    w_mean, sampling = -2 * diffusion * found.d_squares, diffusion / time
    e = excess - steps.repeat(found.d_drift / w_mean * sampling)  # y/λ less the posterior mean of ν
    following = _following(e)
    following[:, steps.last] = 0.0
    ends, posterior_variance = steps.noisy_ends / 2, variance * sampling / (variance + sampling)
    squares = w_mean * steps.sum(e * (ends * e - following)) + posterior_variance * ends[steps.first]
    return (squares / diffusion - steps.sum(ends * inverse)) / diffusion


def _following(values: Array) -> Array:
    return np.concatenate([values[..., 1:], values[..., :1]], axis=-1)
