"""Limits for R(t), read off the limits for the life percentiles.

R(t) is at least 1 − p where the lower limit of the p-percentile is t. Limits found this way agree with those
of the percentiles and never rise with t. Pointwise ones do neither when the error is mostly a shift in time.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from .._core.fit import Fit
from .._core.life import Condition
from .._numerics import Array
from .quantities import Percentiles, Reliabilities

# A limit's distance from the estimate, in standard errors, changes slowly with p. It is found at these.
_NODES = ndtri([1e-4, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
_GRID = np.union1d(np.linspace(-5, 5, 81), _NODES)
# The share that ever fails moves as a tail probability does, so its standard error is an unsure guide.
_SURE_ERRORS = 6


def surely_failing(condition: Condition, fit: Fit, covariance: Array) -> float:
    """A low bound on the share of units that ever fail. A percentile past it may well be infinite."""
    end = np.array([1e40])
    error = np.sqrt(fit.cdf_variance(covariance, end, condition.levels(end), condition.stress))
    return float((condition.cdf(fit, end) - _SURE_ERRORS * error)[0])


@dataclass(frozen=True, eq=False)
class Band:
    """A fit's percentiles on a grid of probits, as far as it surely reaches them."""

    quantity: Reliabilities
    z: Array
    log_life: Array
    error: Array

    @classmethod
    def of(cls, quantity: Reliabilities, fit: Fit, covariance: Array) -> "Band":
        z = _GRID[ndtr(_GRID) < surely_failing(quantity.condition, fit, covariance)]
        log_life, error = Percentiles(ndtr(z), quantity.condition, 1.0).measure(fit, covariance)
        return cls(quantity, z, log_life, error)._where(np.isfinite(log_life) & np.isfinite(error))

    def _where(self, kept: Array) -> "Band":
        return replace(self, z=self.z[kept], log_life=self.log_life[kept], error=self.error[kept])

    @cached_property
    def nodes(self) -> "Band":
        """The points at which :meth:`limit` needs limits."""
        return self._where(np.isin(self.z, _NODES) & (self.error > 0))

    @cached_property
    def percentiles(self) -> Percentiles:
        return Percentiles(ndtr(self.z), self.quantity.condition, 1.0, np.exp(self.log_life))

    def limit(self, at_nodes: Array, pointwise: Array, side: int) -> Array:
        """The lower (−1) or upper (1) limit of the probit of R(t), from that of log life at the nodes.

        Where some units never fail, percentiles say nothing of late times, and the pointwise limit serves.
        """
        nodes = self.nodes
        if not len(nodes.z):
            return pointwise
        distance = np.clip((at_nodes - nodes.log_life) / nodes.error, -1e6, 1e6)
        limits = self.log_life + np.interp(self.z, nodes.z, distance) * self.error
        log_time = np.log(self.quantity.times)
        # A lower limit of one percentile holds for all later ones too, and an upper limit for all earlier ones.
        if side < 0:
            limits = np.maximum.accumulate(limits)
            top = np.argmax(limits) + 1
            found = -np.interp(log_time, limits[:top], self.z[:top])
        else:
            limits = np.minimum.accumulate(limits[::-1])[::-1]
            found = -np.interp(log_time, limits, self.z, left=-np.inf)
        found = np.where(log_time > limits[-1], np.minimum(found, pointwise), found)
        return np.where(self.quantity.times > 0, found, np.inf)
