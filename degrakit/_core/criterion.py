"""The criterion behind every ``"auto"``: a modified BIC (Schwarz 1978), on the scale of the deviance.

    BIC = deviance·(1 − ρ)/(1 + ρ) + k·log(n)·c + handicap

for k parameters and n observations. (1 − ρ)/(1 + ρ) is the effective share of readings whose errors are
AR(1) with correlation ρ, and c is 1 or the small-sample factor of Hurvich and Tsai (1989). A handicap is
−2·log of the prior odds of a model that extrapolates boldly; each family lists its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics import Array

_FEWEST_OBSERVATIONS = 8  # log 8 ≈ 2, so a parameter never costs less than it does in AIC
_MAX_AUTOCORRELATION = 0.95  # so that the readings always count for something
_MAX_DEVIANCE = 1e30  # keeps the scores of failed fits finite
_TIE = 1e-4  # scores this close differ only by where their searches stopped
_UNCONVERGED = 1e6  # ranks a fit that did not converge behind those that did


class Candidate(NamedTuple):
    """What the criterion needs to know of a fit."""

    deviance: float
    """−2·log-likelihood, up to a constant that the candidates share."""
    n_parameters: int
    handicap: float = 0.0
    converged: bool = True


@dataclass(frozen=True)
class Criterion:
    """The criterion for fits of one set of readings. Lower is better."""

    n_observations: int
    autocorrelation: float = 0.0
    """Of the errors of neighbouring readings, which the candidates' likelihoods take as independent."""
    small_sample: bool = False
    """Whether c is n/(n − k − 1)."""

    @property
    def per_parameter(self) -> float:
        """log n"""
        return float(np.log(max(self.n_observations, _FEWEST_OBSERVATIONS)))

    def penalty(self, n_parameters: int) -> float:
        """k·log(n)·c"""
        n = self.n_observations
        factor = n / max(n - n_parameters - 1, 0.5) if self.small_sample else 1.0
        return n_parameters * self.per_parameter * factor

    def score(self, candidate: Candidate) -> float:
        """The modified BIC."""
        rho = min(max(self.autocorrelation, 0.0), _MAX_AUTOCORRELATION)
        deviance = min(candidate.deviance, _MAX_DEVIANCE) * (1 - rho) / (1 + rho)
        return deviance + self.penalty(candidate.n_parameters) + candidate.handicap

    def prefers(self, rival: Candidate, held: Candidate) -> bool:
        """Whether ``rival`` displaces ``held``: it scores lower, beyond a tie, and has converged if ``held`` has."""
        return bool(rival.converged >= held.converged and self.score(rival) < self.score(held) - _TIE)

    def ranked(self, candidates: Sequence[Candidate], within: float = np.inf) -> list[int]:
        """The place of the best candidate, then of those ``within`` so much of it. The earlier wins a tie."""
        scores = np.array([self.score(one) + _UNCONVERGED * (not one.converged) for one in candidates])
        order = np.argsort(scores + _TIE * np.arange(len(scores)), kind="stable")
        return [int(order[0]), *(int(at) for at in order[1:] if scores[at] <= scores[order[0]] + within)]


def lag_one_autocorrelation(residuals: Array, unit: Array) -> float:
    """The correlation of neighbouring residuals of one unit, pooled over units whose rows are in time order."""
    products = (residuals[1:] * residuals[:-1]) @ (unit[1:] == unit[:-1])
    return float(products / (residuals @ residuals + 1e-300))
