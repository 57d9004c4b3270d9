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


def jacobian(
    function: Callable[[Array], Array], vector: Array, covariance: Array, step: float = 1e-5
) -> Array:
    """(m, p) The derivatives in the parameters that have any variance, and 0 for the rest.

    The steps go upward only, so that a parameter on its lower boundary stays valid. Each is the
    share ``step`` of the parameter's standard error, which keeps the result free of units.
    """
    base = function(vector)
    slopes = np.zeros((len(base), len(vector)))
    for index in np.flatnonzero(covariance.diagonal() > 0):
        shifted = vector.copy()
        size = abs(vector[index])
        shifted[index] += np.clip(
            step * np.sqrt(covariance[index, index]), 1e-13 * size, _LONGEST * (1 + size)
        )
        slopes[:, index] = (function(shifted) - base) / (shifted[index] - vector[index])
    return slopes
