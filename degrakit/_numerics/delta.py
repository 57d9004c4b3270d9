"""The delta method, with derivatives by finite differences."""

from collections.abc import Callable

import numpy as np

from . import Array


def delta_variance(
    function: Callable[[Array], Array], vector: Array, covariance: Array, step: float = 1e-5
) -> Array:
    """The variance of each element of ``function(vector)``, given the covariance of ``vector``.

    The steps go upward only, so that a parameter on its lower boundary stays valid. Each is the
    share ``step`` of the parameter's standard error, which keeps the result free of units.
    """
    base = function(vector)
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    free = np.flatnonzero(errors > 0)
    correlation = covariance[free][:, free] / np.outer(errors[free], errors[free])
    slopes = np.empty((len(free), len(base)))
    for row, index in enumerate(free):
        shifted = vector.copy()
        shifted[index] += max(step * errors[index], 1e-13 * abs(vector[index]))
        slopes[row] = (function(shifted) - base) * (errors[index] / (shifted[index] - vector[index]))
    return np.maximum(np.sum(slopes * (correlation @ slopes), axis=0), 0.0)
