"""Limits of life from several views of the same readings: the model-averaged tail areas of Turek and Fletcher (2012).

Each view's log life is taken as normal, with the error that its own limit implies and an allowance for a shape
that no view has. The pooled limit is where the weighted tail areas add up to the one asked for.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from .._numerics import Array

ALLOWANCE = 0.1
"""The standard deviation of a log life that is added for each factor e by which it exceeds the test."""
# Times the median error of the views. A view with more has parameters that the readings leave open, and that
# would take the limit to 0 whatever the others say.
_VAGUEST = 2.0
_FAR = 60.0  # in log time, beyond which a limit is 0 or infinite


@np.errstate(all="ignore")
def pool_limits(
    lives: Array, limits: Array, weights: Array, own_tail: float, tail: float, side: int
) -> Array:
    """The pooled lower (−1) or upper (1) limits at ``tail``.

    ``lives`` and their ``limits`` at ``own_tail`` are logarithms of multiples of the test's length, with a row
    for each view. A view with no limits of its own has NaN.
    """
    z = -ndtri(own_tail)
    lives, limits = (np.clip(side * one, -2 * _FAR, 2 * _FAR) for one in (lives, limits))  # outward is up
    known = np.abs(lives) < _FAR
    errors = np.where(known, np.maximum(limits - lives, 0.0) / z, np.nan)
    typical = np.nan_to_num(_median(errors, weights))
    errors = np.where(np.isnan(limits), typical, np.fmin(errors, _VAGUEST * typical))
    # A view whose error was cut still has its limit heeded, as far as the middle view.
    middle = _median(np.where(known, lives, np.nan), weights)
    lives = np.fmax(lives, np.fmin(limits - z * errors, np.where(np.isnan(limits), np.nan, middle)))
    spread = np.hypot(errors, ALLOWANCE * np.clip(side * lives, 0.0, _FAR)) + 1e-12
    low, high = np.full(lives.shape[1], -_FAR), np.full(lives.shape[1], _FAR)
    for _ in range(48):
        guess = (low + high) / 2
        beyond = weights @ ndtr((lives - guess) / spread) > tail
        low, high = np.where(beyond, guess, low), np.where(beyond, high, guess)
    return side * np.select([low == -_FAR, high == _FAR], [-np.inf, np.inf], high)


def _median(values: Array, weights: Array) -> Array:
    """The weighted median of each column, leaving out NaN; the lower of two in the middle."""
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    shares = np.cumsum(weights[order] * ~np.isnan(ordered), axis=0)
    return ordered[np.argmax(shares >= shares[-1] * (0.5 - 1e-9), axis=0), np.arange(values.shape[1])]
