"""Quadratic I-splines (Ramsay 1988): monotone curves from non-negative coefficients."""

import numpy as np
from scipy.interpolate import BSpline

from . import Array


def ispline_basis(x: Array, knots: Array, derivative: int = 0) -> Array:
    """The basis functions, or their slopes, at ``x``, with shape ``(*x.shape, len(knots))``.

    ``knots`` rise strictly and include both ends. Each function rises from 0 to 1 and is flat
    outside the knots; at an end knot the slope is the one from inside.
    """
    size = len(knots)
    padded = np.concatenate([knots[:1], knots[:1], knots, knots[-1:], knots[-1:]])
    running_sums = np.tri(size + 1, size, -1)
    inside = np.clip(x, knots[0], knots[-1])
    basis = BSpline.construct_fast(padded, running_sums, 2)(inside, nu=derivative)
    return basis * (inside == x)[..., None] if derivative else basis


def peak_slopes(knots: Array) -> Array:
    """The slope of basis function l at knot l, the only one that is not flat there.

    A curve's slope is therefore ``coefficients * peak_slopes`` at the knots, and linear between them.
    """
    padded = np.concatenate([knots[:1], knots, knots[-1:]])
    return 2 / (padded[2:] - padded[:-2])


def ispline_curve(x: Array, knots: Array, coefficients: Array) -> tuple[Array, Array]:
    """The value and slope of a curve that is 0 at the first knot and goes on straight past both ends."""
    slopes, bends, heights = _pieces(knots, coefficients)
    inside = np.clip(x, knots[0], knots[-1])
    piece = np.searchsorted(knots[1:-1], inside, side="right")
    offset = inside - knots[piece]
    slope = slopes[piece] + bends[piece] * offset
    return heights[piece] + (slopes[piece] + slope) / 2 * offset + slope * (x - inside), slope


def ispline_inverse(y: Array, knots: Array, coefficients: Array) -> Array:
    """The inverse of :func:`ispline_curve`, for positive coefficients."""
    slopes, bends, heights = _pieces(knots, coefficients)
    inside = np.clip(y, 0.0, heights[-1])
    piece = np.searchsorted(heights[1:-1], inside, side="right")
    rise = inside - heights[piece]
    slope = np.sqrt(np.maximum(slopes[piece] ** 2 + 2 * bends[piece] * rise, 0.0))
    beyond = (y - inside) / np.where(y > inside, slopes[-1], slopes[0])
    return knots[piece] + 2 * rise / (slopes[piece] + slope) + beyond


def _pieces(knots: Array, coefficients: Array) -> tuple[Array, Array, Array]:
    """The slope at each knot, the second derivative after it and the height there."""
    slopes = coefficients * peak_slopes(knots)
    widths = knots[1:] - knots[:-1]
    heights = np.concatenate([[0.0], np.cumsum((slopes[1:] + slopes[:-1]) / 2 * widths)])
    return slopes, (slopes[1:] - slopes[:-1]) / widths, heights
