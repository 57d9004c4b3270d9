"""The gamma process with a random scale (Lawless and Crowder 2004). Equations are those of Wang (2008)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, betaincc, gammaincc, gammaln, psi

from ...._core.fit import Parameter
from ...._numerics import Array
from .mixing import MAX_KAPPA, MIN_KAPPA, draw_w, log_mixture
from .process import Bounds, Likelihood, RisingProcess, Total
from .steps import Steps

# With one step a group, ω can explain all the scatter, and Λ would grow until rounding stopped it.
MAX_SHAPE = 1e4


class GammaPredictive(NamedTuple):
    """The increment over λ is Gamma(shape λ / prior_scale) times scale / w, where w has mean 1 and variance κ."""

    prior_scale: float
    scale: Any
    kappa: Any

    @property
    def rate(self) -> Any:
        # With δ ≤ 1 there is no mean, and the fit warns of it.
        return self.scale / self.prior_scale / np.maximum(1 - self.kappa, 0.1)

    def passage(self, lambdas: Array, distance: Array) -> Array:
        shape, scaled = np.minimum(lambdas / self.prior_scale, 1e30), distance / self.scale
        if not np.count_nonzero(self.kappa):
            return gammaincc(shape, scaled)
        kappa = self.kappa + MIN_KAPPA
        odds = kappa * scaled
        # Equation (1.4), from whichever end of the beta distribution keeps its digits.
        if np.min(odds) > 1e-4:
            return betainc(1 / kappa, shape, 1 / (1 + odds))
        delta, shape, odds = np.broadcast_arrays(1 / kappa, shape, odds)
        passed, far = np.empty(odds.shape), odds > 1e-4
        passed[far] = betainc(delta[far], shape[far], 1 / (1 + odds[far]))
        passed[~far] = betaincc(shape[~far], delta[~far], (odds / (1 + odds))[~far])
        return passed

    def variance(self, lambdas: Array) -> Any:
        return self.rate**2 * lambdas * (self.prior_scale + self.kappa * lambdas)


@dataclass(frozen=True, eq=False, kw_only=True)
class Gamma(RisingProcess):
    """In the paper's terms, ``scale`` is γ/δ, and Λ is the fitted curve over ``scale``."""

    scale: float = 1.0
    inverse_delta: float = 0.0
    """κ in the formulas."""

    name = "gamma"
    names = ("scale", "inverse_delta")
    random = ("inverse_delta",)

    def bounds(self, step: float, total: float) -> Bounds:
        least = total / MAX_SHAPE if step == total and self.inverse_delta > 1e-3 else 1e-8
        return [(least, 1e12, 0.0), (0.0, MAX_KAPPA, min(self.scale / total, 1.0))]

    def log_likelihood(self, steps: Steps, lambdas: Array, values: list[Array]) -> Likelihood:
        """Equation (1.3); for steps from the start, the pseudo-likelihood (2.1)."""
        scale, kappa = values
        shape = lambdas / steps.spread(scale)
        logs = steps.log_increments - steps.spread(np.log(scale))
        terms = shape * logs - steps.by_interval(gammaln, shape) - steps.log_increments
        d_shape = logs - steps.by_interval(psi, shape)
        if steps.tied is not None:
            # A tie lies in the interval from 0 whose mean, under a density ∝ y^(shape − 1), is its share of the
            # resolution. Its chance is that width times the density there; over the resolution, it is a density.
            tied = steps.tied > 0
            small = shape[:, tied]
            terms[:, tied] += np.log(steps.increments[..., tied] * (1 + 1 / small) / steps.tied[tied])
            d_shape[:, tied] -= 1 / (small * (1 + small))
        total_shape, total = steps.sum(shape), steps.totals / scale
        mixed, d_total_shape, w_mean, d_kappa = log_mixture(total_shape, total, kappa)
        d_shape += steps.repeat(d_total_shape)
        d_scale = (w_mean * total - total_shape - steps.sum(d_shape * shape)) / scale
        return Likelihood(mixed + steps.sum(terms), d_shape / steps.spread(scale), [d_scale, d_kappa])

    @staticmethod
    def d_log_scale(steps: Steps, lambdas: Array, values: list[Array]) -> Array:
        """The derivative of the log-likelihood in the log of a factor on each step's scale."""
        scale, kappa = values
        w_mean = (scale + kappa * steps.sum(lambdas)) / (scale + kappa * steps.totals)
        return (steps.repeat(w_mean) * steps.increments - lambdas) / scale

    def prior(self) -> GammaPredictive:
        return GammaPredictive(self.scale, self.scale, self.inverse_delta)

    def posterior(self, steps: Steps, lambdas: Array, total: Total) -> GammaPredictive:
        """The conjugate update: ω is Gamma(shape δ + Λ, rate γ + Y)."""
        kappa = self.inverse_delta
        shape_ratio = 1 + kappa * total(lambdas) / self.scale
        scale = (self.scale + kappa * total(steps.increments)) / shape_ratio
        return GammaPredictive(self.scale, scale, kappa / shape_ratio)

    def draw(self, lambdas: Array, unit: Array, rng: np.random.Generator) -> Array:
        return (
            rng.gamma(lambdas / self.scale) * self.scale / draw_w(self.inverse_delta, unit[-1] + 1, rng)[unit]
        )

    def parameters(self, size: float, estimated: tuple[str, ...]) -> dict[str, Parameter]:
        found = {"scale": Parameter(self.scale * size, "positive")}
        if "inverse_delta" in estimated:
            delta = 1 / (self.inverse_delta + MIN_KAPPA)
            found["gamma"] = Parameter(delta * self.scale * size, "inverse")
            found["delta"] = Parameter(delta, "inverse")
        return found

    def effects(self, steps: Steps, lambdas: Array, size: float) -> dict[str, Array]:
        return {"omega": 1 / (self.posterior(steps, lambdas, steps.per_unit).scale * size)}

    def lambda_unit(self, size: float) -> float:
        return 1 / self.scale
