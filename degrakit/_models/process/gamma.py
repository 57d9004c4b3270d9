"""The gamma process with a random scale (Lawless and Crowder 2004; Wang 2008)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, betaincc, gammaincc, gammaln, psi

from ..._core.fit import Parameter
from ..._numerics import Array
from .mixing import LEAST_KAPPA, MOST_KAPPA, draw_weights, log_mixture
from .process import Likelihood, RisingProcess, Total
from .steps import Steps

MOST_SHAPE = 1e4


class GammaLaw(NamedTuple):
    """The change over a rise is Gamma(shape rise / jump) times scale / w, where w has mean 1 and variance κ."""

    jump: float
    scale: Any
    kappa: Any

    @property
    def rate(self) -> Any:
        # With δ ≤ 1 there is no mean, and the fit warns of it.
        return self.scale / self.jump / np.maximum(1 - self.kappa, 0.1)

    def passage(self, rise: Array, gap: Array) -> Array:
        shape, reach = np.minimum(rise / self.jump, 1e30), gap / self.scale
        if np.max(self.kappa) == 0:
            return gammaincc(shape, reach)
        kappa = self.kappa + LEAST_KAPPA
        odds = kappa * reach
        # Equation (1.4), from whichever end of the beta distribution keeps its digits.
        if np.min(odds) > 1e-4:
            return betainc(1 / kappa, shape, 1 / (1 + odds))
        return betaincc(shape, 1 / kappa, odds / (1 + odds))

    def variance(self, rise: Array) -> Any:
        return self.rate**2 * rise * (self.jump + self.kappa * rise)


@dataclass(frozen=True, eq=False, kw_only=True)
class Gamma(RisingProcess):
    """In the paper's terms, ``scale`` is γ/δ, ``kappa`` is 1/δ, and Λ is the fitted curve over ``scale``."""

    scale: float = 1.0
    kappa: float = 0.0

    name = "gamma"
    names = ("scale", "kappa")
    random = ("kappa",)

    def limits(self, step: float, total: float) -> list[tuple[float, float, float]]:
        # With one step a run, ω can explain all the scatter, and Λ would grow until rounding stopped it.
        least = total / MOST_SHAPE if step == total and self.kappa > 1e-3 else 1e-8
        return [(least, 1e12, 0.0), (0.0, MOST_KAPPA, min(self.scale / total, 1.0))]

    def log_likelihood(self, steps: Steps, rises: Array, values: list[Array]) -> Likelihood:
        scale, kappa = values
        shape = rises / scale
        logs = steps.log_change - np.log(scale)
        terms, by_shape = shape * logs - gammaln(shape) - steps.log_change, logs - psi(shape)
        if steps.tied is not None:
            # A tie lies in the interval from 0 whose mean, under a density ∝ y^(shape − 1), is its share of the
            # resolution. Its chance is that width times the density there; over the resolution, it is a density.
            tied = steps.tied > 0
            small = shape[:, tied]
            terms[:, tied] += np.log(steps.change[..., tied] * (1 + 1 / small) / steps.tied[tied])
            by_shape[:, tied] -= 1 / (small * (1 + small))
        power, load = steps.sum(shape), steps.sum(steps.change) / scale
        mixed, by_power, weight, by_kappa = log_mixture(power, load, kappa)
        by_shape += steps.spread(by_power)
        by_scale = (weight * load - power - steps.sum(by_shape * shape)) / scale
        return Likelihood(mixed + steps.sum(terms), by_shape / scale, [by_scale, by_kappa])

    def by_stretch(self, steps: Steps, rises: Array, values: list[Array]) -> Array:
        scale, kappa = values
        weight = (scale + kappa * steps.sum(rises)) / (scale + kappa * steps.sum(steps.change))
        return (steps.spread(weight) * steps.change - rises) / scale

    def prior(self) -> GammaLaw:
        return GammaLaw(self.scale, self.scale, self.kappa)

    def posterior(self, steps: Steps, rises: Array, total: Total) -> GammaLaw:
        gained = 1 + self.kappa * total(rises) / self.scale
        return GammaLaw(
            self.scale, (self.scale + self.kappa * total(steps.change)) / gained, self.kappa / gained
        )

    def draw(self, rises: Array, unit: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(rises / self.scale) * self.scale / draw_weights(self.kappa, unit[-1] + 1, rng)[unit]

    def parameters(self, size: float, free: tuple[str, ...]) -> dict[str, Parameter]:
        found = {"scale": Parameter(self.scale * size, "positive")}
        if "kappa" in free:
            delta = 1 / (self.kappa + LEAST_KAPPA)
            found |= {
                "gamma": Parameter(delta * self.scale * size, "inverse"),
                "delta": Parameter(delta, "inverse"),
            }
        return found

    def effects(self, steps: Steps, rises: Array, size: float) -> dict[str, Array]:
        return {"omega": 1 / (self.posterior(steps, rises, steps.per_unit).scale * size)}

    def height(self, size: float) -> float:
        return 1 / self.scale

    def doubts(self, steps: Steps) -> list[str]:
        wide = (
            "Units differ so widely (delta is about 1 or less) that the mean path is not to be trusted. "
            "If they were tested at different stresses, name those in covariates=."
        )
        return super().doubts(steps) + [wide] * (self.kappa > 0.9)
