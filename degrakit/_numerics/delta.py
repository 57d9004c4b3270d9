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
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    free = np.flatnonzero(errors > 0)
    correlation = covariance[free][:, free] / np.outer(errors[free], errors[free])
    sizes = np.where(errors > 0, np.maximum(step * errors, 1e-13 * np.abs(vector)), 0.0)
    slopes = (jacobian(function, vector, sizes) * errors)[:, free]
    return np.maximum(np.sum(slopes * (slopes @ correlation), axis=1), 0.0)


def jacobian(function: Callable[[Array], Array], vector: Array, sizes: Array) -> Array:
    """(m, p) Forward differences, with steps of the given ``sizes``; 0 where the size is 0."""
    base = function(vector)
    slopes = np.zeros((len(base), len(vector)))
    for index in np.flatnonzero(sizes):
        shifted = vector.copy()
        shifted[index] += sizes[index]
        slopes[:, index] = (function(shifted) - base) / (shifted[index] - vector[index])
    return slopes
