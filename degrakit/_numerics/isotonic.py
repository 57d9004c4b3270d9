"""Isotonic regression of tied readings, and the distribution of its error."""

from functools import cache

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import airy

from . import Array

CHERNOFF_SD = 0.5134  # Groeneboom and Wellner (2001)


def pava(means: Array, weights: Array) -> tuple[Array, Array]:
    """PAVA (pool adjacent violators): the strictly rising levels of the fit, and the block of each of ``means``."""
    fitted = isotonic_regression(means, weights=weights).x
    opens = np.append(True, fitted[1:] > fitted[:-1])
    return fitted[opens], np.cumsum(opens) - 1


def chernoff_quantile(p: float) -> float:
    """A quantile of the place where two-sided Brownian motion less h² is highest."""
    return float(np.interp(p, *_chernoff_cdf()))


@cache
def _chernoff_cdf() -> tuple[Array, Array]:
    """The density is g(x)g(−x)/2, where g has the Fourier transform 2^⅓ / Ai(iλ / 2^⅓) (Groeneboom 1989)."""
    frequency, x = np.linspace(-24, 24, 321), np.linspace(-2.5, 2.5, 2001)
    g = (np.exp(-1j * np.outer(x, frequency)) @ (1 / airy(1j * frequency / np.cbrt(2))[0])).real
    density = np.maximum(g * g[::-1], 0.0)
    return (np.cumsum(density) - density / 2) / density.sum(), x
