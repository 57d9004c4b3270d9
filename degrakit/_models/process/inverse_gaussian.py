"""The inverse Gaussian process with random effects.

Its level at Λ is the time that a Brownian motion takes to reach Λ. So it is the Wiener process with the
roles of the rise and the change exchanged, and it borrows that likelihood and first passage.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._core.fit import Parameter
from ..._numerics import Array
from . import brownian
from .brownian import Brownian, marginal
from .process import Likelihood, RisingProcess, Total
from .steps import Steps


class InverseLaw(NamedTuple):
    """The level passes a gap if the Brownian motion has not reached the rise within that time."""

    motion: Brownian

    @property
    def rate(self) -> Any:
        # E[1/ν] to second order: a normal ν has no exact one.
        drift = np.maximum(self.motion.rate, 1e-6)
        return (1 + np.minimum(self.motion.drift_variance / drift**2, 1.0)) / drift

    def passage(self, rise: Array, gap: Array) -> Array:
        z, returned = self.motion.crossings(gap, rise)
        return np.maximum(self.motion.above(-z) - returned, 0.0)

    def variance(self, rise: Array) -> Any:
        return self.rate**2 * self.motion.variance(self.rate * rise)


@dataclass(frozen=True, eq=False, kw_only=True)
class InverseGaussian(RisingProcess):
    """Given ν ~ N(1, drift_variance), a step is inverse Gaussian with mean rise/ν and shape rise²/diffusion."""

    diffusion: float = 1.0
    drift_variance: float = 0.0

    name = "inverse_gaussian"
    names = ("diffusion", "drift_variance")
    random = ("drift_variance",)

    def limits(self, step: float, total: float) -> list[tuple[float, float, float]]:
        return brownian.limits(self.diffusion, step, total)[:2]

    def log_likelihood(self, steps: Steps, rises: Array, values: list[Array]) -> Likelihood:
        diffusion, variance = values
        change = steps.change
        miss, pivots = rises - change, diffusion * change
        found = marginal(
            steps, change, miss, (1 / diffusion, miss / pivots), np.log(pivots), variance, 0 * variance
        )
        scatter = steps.sum(found.pull**2 * change) + found.doubt * steps.sum(change) / diffusion**2
        by_value = [(scatter - steps.counts / diffusion) / 2, found.by_drift_variance]
        return Likelihood(found.runs + steps.sum(np.log(rises / change)), 1 / rises - found.pull, by_value)

    def prior(self) -> InverseLaw:
        return InverseLaw(Brownian(self.diffusion, self.drift_variance, 0.0))

    def posterior(self, steps: Steps, rises: Array, total: Total) -> InverseLaw:
        change = steps.change
        return InverseLaw(self.prior().motion.updated(change, rises - change, self.diffusion * change, total))

    def draw(self, rises: Array, unit: Array, rng: np.random.Generator) -> Array:
        drift = rng.normal(1.0, np.sqrt(self.drift_variance), unit[-1] + 1)[unit]
        load = rises * drift / self.diffusion
        changes = rises / np.abs(drift) * rng.wald(1.0, np.maximum(np.abs(load), 1e-8))
        # Against a negative drift the motion may never arrive, and then the path runs away.
        return np.where(rng.random(len(unit)) > np.exp(2 * np.minimum(load, 0.0)), np.inf, changes)

    def parameters(self, size: float, free: tuple[str, ...]) -> dict[str, Parameter]:
        return self.prior().motion.parameters(size, free)

    def effects(self, steps: Steps, rises: Array, size: float) -> dict[str, Array]:
        return {"nu": self.posterior(steps, rises, steps.per_unit).motion.rate}

    def doubts(self, steps: Steps) -> list[str]:
        share = self.prior().motion.above(-1 / np.sqrt(np.array(self.drift_variance)))
        runaway = (
            f"Units differ so widely that the model has {share:.0%} of them run away, which distorts the early "
            "percentiles. Use GammaRE, or name any stresses in covariates=."
        )
        return super().doubts(steps) + [runaway] * bool(share > 0.02)
