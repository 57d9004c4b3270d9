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
    return Pieces(knots, coefficients * peak_slopes(knots))(x)


def ispline_inverse(y: Array, knots: Array, coefficients: Array) -> Array:
    """The inverse of :func:`ispline_curve`, for positive coefficients."""
    return Pieces(knots, coefficients * peak_slopes(knots)).inverse(y)


class Pieces:
    """The parabolas of a curve with given slopes at the knots, and a straight piece past each end.

    Building them once makes each later question quick.
    """

    def __init__(self, knots: Array, slopes: Array, height: float = 0.0) -> None:
        widths = knots[1:] - knots[:-1]
        self.starts, self.slopes, self.bends, self.heights = np.zeros((4, len(knots) + 1))
        self.starts[0], self.starts[1:], self.slopes[0], self.slopes[1:] = knots[0], knots, slopes[0], slopes
        self.bends[1:-1] = (slopes[1:] - slopes[:-1]) / widths
        self.heights[2:] = ((slopes[1:] + slopes[:-1]) * widths).cumsum() / 2
        self.heights += height

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        piece = self.starts[1:].searchsorted(x)
        offset, first = x - self.starts[piece], self.slopes[piece]
        slope = first + self.bends[piece] * offset
        return self.heights[piece] + (first + slope) / 2 * offset, slope

    def inverse(self, y: Array) -> Array:
        """Where the curve is at ``y``, for positive slopes."""
        piece = self.heights[1:].searchsorted(y)
        rise, first = y - self.heights[piece], self.slopes[piece]
        slope = np.sqrt(np.maximum(first * first + 2 * self.bends[piece] * rise, 0.0))
        return self.starts[piece] + 2 * rise / (first + slope)


def slope_basis(x: Array, knots: Array) -> Array:
    """(n_knots, n) The derivatives of :class:`Pieces` in its slopes: the I-splines over their peak slopes."""
    widths, offsets = (knots[1:] - knots[:-1])[:, None], x - knots[:, None]
    covered = np.minimum(np.maximum(offsets[:-1], 0.0), widths)
    basis = np.empty(offsets.shape)
    basis[0] = np.minimum(offsets[0], 0.0)
    basis[1:] = covered * covered / (2 * widths)
    basis[:-1] += covered - basis[1:]
    basis[-1] += np.maximum(offsets[-1], 0.0)
    return basis
