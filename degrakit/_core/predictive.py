"""What is to come for units in service, as distributions that allow for the error of the fitted parameters.

The delta method gives the error of each unit's forecast, in its place and in its spread. The forecast is then
widened as that of a normal sample would be, by Student's t (Geisser 1993), with degrees of freedom that match
the error of the spread (Satterthwaite 1946). Only slight rises in a fit's ``vector`` are needed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._numerics import Array
from .._numerics.delta import jacobian, propagate
from .._numerics.roots import invert_cdf, probit
from .._panel import Panel
from .fit import Fit, Forecast, LifeModel

_STEP = 1e-3  # of the forward differences, in standard errors: well above the tolerance of any search
_LEAST_FREEDOM = 3.0  # the fewest degrees at which Student's t has a variance
_MOST_SPENT = 3.0  # degrees, on a unit's level, rate and shape; more leverage comes from extrapolating
# Widening by more than this factor would reach into tails of the fitted forecast that rounding decides. The
# rest stretches it about its median.
_MOST_IN_TAILS = 1.25
# The stretch reaches over so many of the forecast's local standard deviations. What lies beyond, such as a second
# mode, is only moved outward.
_STRETCHED = 5.0
_SHARP = 1e-4  # a standard deviation of the logarithm, below which a cdf is too steep to differentiate
_LEAST_SD = 1e-7
_CERTAIN = 1e-12
_FAR = 1e30


class Distribution(ABC):
    """That of one positive quantity for each unit. The cdf is NaN for a unit of which it cannot tell."""

    @abstractmethod
    def cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def guess(self, p: float) -> Array:
        """Near the p-quantile, where the search for it starts."""

    def quantile(self, p: float) -> Array:
        guess = np.nan_to_num(self.guess(p), nan=1.0, posinf=1.0)
        return invert_cdf(self.cdf, np.full(len(guess), p), np.where(guess > 0, guess, 1e-3), tol=1e-6)


Question = Callable[[Forecast], Distribution]
"""What is asked of a forecast: the time left, or the level at some time."""


class Predictor(Protocol):
    """Answers a question about a panel's units at their future ``stress``."""

    def predict(self, panel: Panel, stress: Array, question: Question) -> Distribution: ...


@dataclass(frozen=True, eq=False)
class PlugIn:
    """A model whose parameters are taken as true."""

    model: LifeModel

    def predict(self, panel: Panel, stress: Array, question: Question) -> Distribution:
        return question(self.model.forecast(panel, stress))


@dataclass(frozen=True, eq=False)
class Estimated:
    """A model whose parameters were estimated from ``training``, with this covariance."""

    fit: Fit
    covariance: Array
    training: Panel

    def predict(self, panel: Panel, stress: Array, question: Question) -> Distribution:
        def answer(fit: Fit) -> Distribution:
            return question(fit.forecast(panel, stress))

        if not self.covariance.any():
            return answer(self.fit)
        return _Widened(answer, self.fit, self.covariance, self.fit.sample_size(self.training))


@dataclass(frozen=True, eq=False)
class Mixed(Distribution):
    """A weighted mixture. A part that cannot tell of a unit leaves it to the others."""

    parts: list[Distribution]
    weights: Array

    def cdf(self, x: Array) -> Array:
        return mix(self.weights, np.array([part.cdf(x) for part in self.parts]))

    def guess(self, p: float) -> Array:
        return self.parts[0].guess(p)


def mix(weights: Array, chances: Array) -> Array:
    """The weighted mean of each column, leaving out NaN."""
    return weights @ np.nan_to_num(chances) / (weights @ ~np.isnan(chances))


class _Widened(Distribution):
    """The answer of a fit, with the same median, and tails that allow for the error of its parameters."""

    def __init__(self, answer: Callable[[Fit], Distribution], fit: Fit, covariance: Array, size: int) -> None:
        self.fitted = answer(fit)
        self.median = self.fitted.quantile(0.5)
        self.anchors = np.clip([self.fitted.quantile(float(ndtr(z))) for z in (-1, 1)], 1 / _FAR, _FAR)
        self.sd = np.maximum(np.log(self.anchors[1] / self.anchors[0]) / 2, _LEAST_SD)
        self.finite = (self.median > 1 / _FAR) & (self.median < _FAR)
        self.sharp = self.finite & (self.sd < _SHARP)
        self.anchors = np.where(self.sharp, self.median * np.exp([-self.sd, self.sd]), self.anchors)

        start, self._unmoved = fit.vector, self._probits(self.fitted)

        def scores(vector: Array) -> Array:
            return self._scores(self.fitted if vector is start else answer(fit.moved(vector))).ravel()

        low, high = np.split(np.nan_to_num(jacobian(scores, start, covariance, _STEP)), 2)
        # Both are relative to the fitted forecast's spread. For a normal sample of n they are 1/n and 1/(2n).
        place, spread = propagate((high + low) / 2, covariance), propagate((high - low) / 2, covariance)
        error = (np.sqrt(spread) + place / np.sqrt(2 * max(size, 1))) / (1 + place)
        draws = np.clip(1 / (2 * error**2), _LEAST_FREEDOM + 1, 1e9)
        # In a regression, the mean leverage times n is the number of coefficients, each of which costs a degree.
        self.freedom = np.maximum(draws - np.clip(place * draws, 1, _MOST_SPENT), _LEAST_FREEDOM)
        factor = np.sqrt((1 + place) * draws / self.freedom)
        self.in_tails = np.where(self.finite, np.minimum(factor, _MOST_IN_TAILS), factor)
        self.stretch = factor / self.in_tails
        nudge = _STEP * np.minimum(self.sd, 1.0)
        slope = np.max(self._probits(self.fitted, np.exp(nudge)) - self._unmoved, axis=0) / nudge
        self.reach = _STRETCHED * np.where(self.sharp, self.sd, 1 / np.fmax(slope, 1 / self.sd))

    def cdf(self, x: Array) -> Array:
        gap = np.log(x / np.where(self.finite, self.median, 1.0))
        shift = (self.stretch - 1) * np.clip(gap / self.stretch, -self.reach, self.reach)
        chance = self.fitted.cdf(x * np.exp(-shift))
        # Where the parameters' error is all but the whole, the shape is theirs.
        normal = ndtr(gap / self.stretch / self.sd)
        chance = np.where(self.sharp & (self.stretch > 10) & ~np.isnan(chance), normal, chance)
        widened = stdtr(self.freedom, probit(chance) / self.in_tails)
        return np.where((chance < _CERTAIN) | (chance > 1 - _CERTAIN), chance, widened)

    def guess(self, p: float) -> Array:
        z = stdtrit(self.freedom, p) * self.in_tails * self.stretch
        near = self.anchors[int(ndtri(p) > 0)]
        guess = self.median * (near / self.median) ** np.abs(z)
        return np.where((guess > 1 / _FAR) & (guess < _FAR), guess, self.fitted.guess(p))

    def quantile(self, p: float) -> Array:
        return self.median if p == 0.5 else super().quantile(p)

    def _probits(self, answer: Distribution, factor: Array | float = 1.0) -> Array:
        return probit(np.array([answer.cdf(x * factor) for x in self.anchors]))

    def _scores(self, answer: Distribution) -> Array:
        """(2, n_units) The normal scores of the anchors. A cdf that is all but a step is followed by its median."""
        scores = self._unmoved if answer is self.fitted else self._probits(answer)
        moved = self.sharp & (scores != self._unmoved).any(axis=0)
        median = np.where(moved, answer.quantile(0.5), self.median) if moved.any() else self.median
        return np.where(self.sharp, np.log(self.anchors / median) / self.sd, scores)
