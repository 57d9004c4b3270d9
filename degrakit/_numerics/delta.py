"""The delta method, with derivatives by finite differences."""

from collections.abc import Callable

import numpy as np

from . import Array

# Times a parameter's own size. One that the readings leave open has an error so vast that any share of it overflows.
_LONGEST = 10.0


def delta_variance(
    function: Callable[[Array], Array], vector: Array, covariance: Array, step: float = 1e-5
) -> Array:
    """The variance of each element of ``function(vector)``, given the covariance of ``vector``."""
    return propagate(jacobian(function, vector, covariance, step), covariance)


def propagate(slopes: Array, covariance: Array) -> Array:
    """The diagonal of slopes·covariance·slopes′."""
    return np.maximum(np.sum(slopes * (slopes @ covariance), axis=1), 0.0)


def difference_steps(vector: Array, variances: Array, step: float = 1e-5) -> Array:
    """How far to move each parameter for a derivative; 0 if it has no variance.

    The steps go upward only, so that a parameter on its lower boundary stays valid. Each is the
    share ``step`` of the parameter's standard error, which keeps the result free of units.
    """
    size = np.abs(vector)
    wanted = np.clip(step * np.sqrt(np.maximum(variances, 0.0)), 1e-13 * size, _LONGEST * (1 + size))
    return np.where(variances > 0, (vector + wanted) - vector, 0.0)


def jacobian(
    function: Callable[[Array], Array], vector: Array, covariance: Array, step: float = 1e-5
) -> Array:
    """(m, p) The derivatives in the parameters that have any variance, and 0 for the rest."""
    base, steps = function(vector), difference_steps(vector, covariance.diagonal(), step)
    slopes = np.zeros((len(base), len(vector)))
    for index in np.flatnonzero(steps):
        shifted = vector.copy()
        shifted[index] += steps[index]
        slopes[:, index] = (function(shifted) - base) / steps[index]
    return slopes
