"""Quantiles of many distributions on (0, ∞) at once."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from . import Array

_REACH = 70.0  # in log time: a quantile beyond 1e±30 times the guess counts as 0 or infinite
_MAX_STEPS = 200


def probit(p: Array) -> Array:
    """The normal quantile of ``p``, kept finite at 0 and 1."""
    return ndtri(np.minimum(np.maximum(p, 1e-300), 1 - 2e-16))


def invert_cdf(cdf: Callable[[Array], Array], p: Array, guess: Array | float, tol: float = 1e-10) -> Array:
    """Solve ``cdf(t)[i] == p[i]`` for every i; ``inf`` where ``cdf`` never gets there.

    ``cdf`` maps a vector of times to a vector of probabilities, element by element. The search runs
    on probit against log time, where life distributions are nearly straight, and stops within
    ``tol`` on the probit scale.
    """
    target = probit(p)

    def gap(x: Array) -> Array:
        return probit(cdf(np.exp(x))) - target

    a = np.log(guess) + np.zeros(target.shape)
    fa = gap(a)
    step = np.where(fa < 0, 0.125, -0.125)
    b, fb = a + step, gap(a + step)
    reach = 0.125
    while (pending := (fa < 0) == (fb < 0)).any() and reach < _REACH:
        step, reach = 3 * step, 3 * reach
        a, fa = np.where(pending, b, a), np.where(pending, fb, fa)
        b = np.where(pending, b + step, b)
        fb = gap(b)
    root = np.exp(refine_roots(gap, a, fa, b, fb, ~pending, tol))
    return np.where(pending, np.where(step > 0, np.inf, 0.0), root)


def invert_some(
    cdf: Callable[[Array, Array], Array], p: Array, guess: Array | float, tol: float = 1e-10
) -> Array:
    """:func:`invert_cdf` for a costly ``cdf(t, rows)``, which is asked only about the searches that are still going."""
    times, shares = np.full((2, len(p)), np.nan)

    def all_of(t: Array) -> Array:
        if len(rows := np.flatnonzero(t != times)):
            times[rows], shares[rows] = t[rows], cdf(t[rows], rows)
        return shares

    return invert_cdf(all_of, p, guess, tol)


@np.errstate(divide="ignore", invalid="ignore")
def invert_cdf_near(cdf: Callable[[Array, Array], Array], p: float, median: Array, log_sd: Array) -> Array:
    """The p-quantiles of distributions that are nearly lognormal, by the secant method on the same scales.

    ``cdf(t, which)`` is about the distributions at the places ``which``, so that each pass takes only those
    still off. Any that six passes do not settle go to :func:`invert_cdf`.
    """
    target, slope, pending = ndtri(p), log_sd, np.arange(len(median))
    guess = median * np.exp(target * log_sd)
    x, miss, earlier = np.log(guess), probit(cdf(guess, pending)) - target, np.ones(len(median))
    for _ in range(6):
        step = np.clip(-miss * slope, -1.0, 1.0)
        x[pending] += step
        # The secant's error is about the product of its last two, so a small miss needs no check.
        off = ~(np.abs(miss * np.maximum(np.abs(earlier), np.abs(miss))) < 1e-5)
        pending, step, earlier = pending[off], step[off], miss[off]
        if not len(pending):
            return np.exp(x)
        miss = probit(cdf(np.exp(x[pending]), pending)) - target
        slope = np.nan_to_num(np.abs(step / (miss - earlier)), nan=1.0, posinf=1.0)
    roots = np.exp(x)
    roots[pending] = invert_cdf(lambda t: cdf(t, pending), np.full(len(pending), p), guess[pending], tol=1e-6)
    return roots


def locate_steps(cdf: Callable[[Array], Array], p: Array, near: Array) -> Array:
    """Where a rising function steps past each ``p``, within 1/8 of ``near``, to about 1e-10.

    A secant learns nothing from a step, so each pass cuts the bracket into many parts at once.
    """
    low, width, parts = near - 0.125, 0.25, 16
    for _ in range(8):
        width /= parts
        points = low[:, None] + width * np.arange(1, parts)
        low = low + width * np.sum(cdf(points.ravel()).reshape(points.shape) < p[:, None], axis=1)
    return low + width / 2


def refine_roots(
    gap: Callable[[Array], Array], a: Array, fa: Array, b: Array, fb: Array, active: Array, tol: float
) -> Array:
    """Anderson–Björck false position on brackets (a, b), bisecting where it stalls."""
    for count in range(_MAX_STEPS):
        active = active & (np.abs(fb) > tol) & (np.abs(b - a) > max(tol / 1000, 1e-13))
        if not active.any():
            break
        share = 0.5 if count > 6 and count % 2 else fb / np.where(active, fb - fa, 1.0)
        x = np.where(active, b + share * (a - b), b)
        fx = gap(x)
        same_side = (fx < 0) == (fb < 0)
        shrink = 1 - fx / np.where(active, fb, 1.0)
        a = np.where(same_side, a, b)
        fa = np.where(same_side, fa * np.where(shrink > 0, shrink, 0.5), fb)
        b, fb = x, fx
    return b
