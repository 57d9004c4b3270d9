"""Life percentiles and their standard errors, for all the fits of an ensemble in one search."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.ensemble import Ensemble
from .._core.fit import Fit
from .._core.life import Condition
from .._numerics import Array
from .._numerics.delta import delta_variance
from .._numerics.roots import invert_some, locate_steps, probit

ROUGH = 1e-7  # of a probit: close enough for a percentile that only carries a limit
_STEP = 1e-5  # of a finite difference: near the cube root of the machine precision
_NARROWEST = 1e-4  # the spread of log life below which such differences see a cdf as a step
_CLEAR_OF_ZERO = 0.5  # standard errors; the tangent to a root there is about its chord from 0 to the limit


def normal_density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class LifeLaws:
    """An ensemble under a condition. Element i of each question is put to the fit ``which[i]``."""

    ensemble: Ensemble
    condition: Condition

    @np.errstate(all="ignore")
    def _raw_cdf(self, which: Array, t: Array) -> Array:
        return self.ensemble.cdf(which, t, self.condition.levels(t), self.condition.stress)

    @cached_property
    def _at_start(self) -> Array:
        size = len(self.ensemble.fits)
        return self._raw_cdf(np.arange(size), np.zeros(size))

    def cdf(self, which: Array, t: Array) -> Array:
        """As ``Condition.cdf``."""
        before = self._at_start[which]
        return np.where(t > 0, (self._raw_cdf(which, t) - before) / np.maximum(1 - before, 1e-300), 0.0)

    def quantile(self, which: Array, p: Array, guess: Array, tol: float) -> Array:
        return invert_some(lambda t, rows: self.cdf(which[rows], t), p, guess, tol)

    def density(self, which: Array, t: Array) -> Array:
        """dF / d log t"""
        around = self._raw_cdf(which.repeat(2), np.outer(t, [1 - _STEP, 1 + _STEP]).ravel())
        return np.maximum(around[1::2] - around[::2], 1e-300) / (2 * _STEP)

    def cdf_error(self, covariances: Array, which: Array, t: Array) -> Array:
        level, stress = self.condition.levels(t), self.condition.stress
        return np.sqrt(self.ensemble.cdf_variance(covariances, which, t, level, stress))

    def life_error(self, covariances: Array, which: Array, p: Array, t: Array) -> Array:
        """The standard error of log t, where t is the p-percentile.

        A percentile moves with the root of the variance between units, whose slope is infinite at 0. So where the
        cdf is known less well than one unit would tell it, the slope is taken with such variances lifted clear of 0.
        """
        error, steep = self._tangent_error(covariances, which, p, t)
        if steep.any():
            vectors = np.array([fit.vector for fit in self.ensemble.fits])
            least = _CLEAR_OF_ZERO * np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0))
            low = (vectors >= 0) & (vectors < least)
            if len(rows := np.flatnonzero(steep & low.any(axis=1)[which])):
                moved, among = np.unique(which[rows], return_inverse=True)
                lifted = self.ensemble.take(moved).moved(np.where(low, least, vectors)[moved])
                laws = LifeLaws(lifted, self.condition)
                times = laws.quantile(among, p[rows], t[rows], ROUGH)
                if (reached := (times > 0) & (times < np.inf)).any():
                    asked = among[reached], p[rows][reached], times[reached]
                    error[rows[reached]] = laws._tangent_error(covariances[moved], *asked)[0]
        for index in np.unique(which[np.isnan(error)]):
            step, fit = np.isnan(error) & (which == index), self.ensemble.fits[index]
            error[step] = _step_error(fit, covariances[index], self.condition, p[step], t[step])
        return error

    def _tangent_error(self, covariances: Array, which: Array, p: Array, t: Array) -> tuple[Array, Array]:
        """se(log t) = se(F) / (dF / d log t), or NaN where F is a step; and where F is steep for its error."""
        z, (variance, density) = probit(p), np.full((2, len(t)), np.nan)
        if not callable(self.condition.level):
            level, stress = self.condition.levels(t), self.condition.stress
            variance, density = self.ensemble.tangent(covariances, which, t, level, stress)
        if (rest := ~(density > 0)).any():
            density[rest] = self.density(which[rest], t[rest])
        step = density * _NARROWEST > normal_density(z)
        spread = np.where(step, np.nan, np.sqrt(variance))
        if (rest := np.isnan(variance) & ~step).any():
            spread[rest] = self.cdf_error(covariances, which[rest], t[rest])
        return spread / density, ~(spread < normal_density(z) * np.sqrt(1 + z * z / 2))


def _step_error(fit: Fit, covariance: Array, condition: Condition, p: Array, t: Array) -> Array:
    """Where units fail all at once, the cdf has no slope to go by, but the time of its step has."""
    times, first, place = np.unique(np.log(t).round(3), return_index=True, return_inverse=True)

    def log_times(vector: Array) -> Array:
        model = fit.moved(vector)
        return locate_steps(lambda x: condition.cdf(model, np.exp(x)), p[first], times)

    return np.sqrt(delta_variance(log_times, fit.vector, covariance, _NARROWEST))[place]
