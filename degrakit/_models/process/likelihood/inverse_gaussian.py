"""The inverse Gaussian process with random effects.

Its level at Λ is the time that a Brownian motion takes to reach Λ. So it is the Wiener process with the
roles of λ and the increment exchanged, and it borrows that likelihood and first passage.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._core.fit import Parameter
from ...._numerics import Array
from .brownian import Brownian, exact
from .process import MIN_VARIANCE, Bounds, Likelihood, RisingProcess, Total
from .steps import Steps


class InversePredictive(NamedTuple):
    """The level covers a distance if the Brownian motion has not reached λ within that time."""

    motion: Brownian

    @property
    def rate(self) -> Any:
        # E[1/ν] to second order: a normal ν has no exact one.
        drift = np.maximum(self.motion.rate, 1e-6)
        return (1 + np.minimum(self.motion.drift_variance / drift**2, 1.0)) / drift

    def passage(self, lambdas: Array, distance: Array) -> Array:
        z, returned = self.motion.crossings(distance, lambdas)
        return np.maximum(self.motion.standard_cdf(-z) - returned, 0.0)

    def variance(self, lambdas: Array) -> Any:
        return self.rate**2 * self.motion.variance(self.rate * lambdas)


@dataclass(frozen=True, eq=False, kw_only=True)
class InverseGaussian(RisingProcess):
    """Given ν ~ N(1, drift_variance), an increment is inverse Gaussian with mean λ/ν and shape λ²/diffusion."""

    diffusion: float = 1.0
    drift_variance: float = 0.0

    name = "inverse_gaussian"
    names = ("diffusion", "drift_variance")
    random = ("drift_variance",)

    def bounds(self, step: float, total: float) -> Bounds:
        return [(MIN_VARIANCE, 1e12, 0.0), (0.0, 1e6, self.diffusion / total)]

    def log_likelihood(self, steps: Steps, lambdas: Array, values: list[Array]) -> Likelihood:
        """The first-passage density: λ/y times the density of the motion at λ after a time y."""
        y, time = steps.increments, steps.totals
        drift = steps.sum(lambdas) / time
        excess = lambdas / y - steps.repeat(drift)
        found = exact(steps.counts, time, drift, steps.sum(excess * excess * y), [*values, np.zeros(1)])
        value = found.value + steps.sum(steps.by_interval(np.log, lambdas) - 1.5 * steps.log_increments)
        d_lambdas = (
            1 / lambdas + steps.repeat(found.d_drift / time) + steps.repeat(2 * found.d_squares) * excess
        )
        return Likelihood(value, d_lambdas, found.d_parameters[:2])

    def prior(self) -> InversePredictive:
        return InversePredictive(Brownian(self.diffusion, self.drift_variance, 0.0))

    def posterior(self, steps: Steps, lambdas: Array, total: Total) -> InversePredictive:
        y = steps.increments
        return InversePredictive(self.prior().motion.updated(y, lambdas - y, self.diffusion * y, total))

    def draw(self, lambdas: Array, unit: Array, rng: np.random.Generator) -> Array:
        drift = rng.normal(1.0, np.sqrt(self.drift_variance), unit[-1] + 1)[unit]
        shape = lambdas * drift / self.diffusion
        increments = lambdas / np.abs(drift) * rng.wald(1.0, np.maximum(np.abs(shape), 1e-8))
        # Against a negative drift the motion may never arrive, and then the path runs away.
        return np.where(rng.random(len(unit)) > np.exp(2 * np.minimum(shape, 0.0)), np.inf, increments)

    def parameters(self, size: float, estimated: tuple[str, ...]) -> dict[str, Parameter]:
        return self.prior().motion.parameters(size, estimated)

    def effects(self, steps: Steps, lambdas: Array, size: float) -> dict[str, Array]:
        return {"nu": self.posterior(steps, lambdas, steps.per_unit).motion.rate}
