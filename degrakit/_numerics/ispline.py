"""Quadratic I-splines (Ramsay 1988): monotone curves from non-negative coefficients."""

import numpy as np

from . import Array


def peak_slopes(knots: Array) -> Array:
    """The slope of I-spline l at knot l, the only one that is not flat there.

    A curve's slope is therefore ``coefficients * peak_slopes`` at the knots, and linear between them.
    """
    padded = np.concatenate([knots[:1], knots, knots[-1:]])
    return 2 / (padded[2:] - padded[:-2])


class Pieces:
    """The parabolas of a curve with given slopes at the knots, and a straight piece past each end.

    Building them once makes each later question quick.
    """

    def __init__(self, knots: Array, slopes: Array, height: float = 0.0) -> None:
        widths = knots[1:] - knots[:-1]
        self.starts, self.slopes, self.curvatures, self.heights = np.zeros((4, len(knots) + 1))
        self.starts[0], self.starts[1:], self.slopes[0], self.slopes[1:] = knots[0], knots, slopes[0], slopes
        self.curvatures[1:-1] = (slopes[1:] - slopes[:-1]) / widths
        self.heights[2:] = ((slopes[1:] + slopes[:-1]) * widths).cumsum() / 2
        self.heights += height

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        piece = self.starts[1:].searchsorted(x)
        offset, first = x - self.starts[piece], self.slopes[piece]
        slope = first + self.curvatures[piece] * offset
        return self.heights[piece] + (first + slope) / 2 * offset, slope

    def inverse(self, y: Array) -> Array:
        """Where the curve is at ``y``, for positive slopes."""
        piece = self.heights[1:].searchsorted(y)
        above, first = y - self.heights[piece], self.slopes[piece]
        slope = np.sqrt(np.maximum(first * first + 2 * self.curvatures[piece] * above, 0.0))
        return self.starts[piece] + 2 * above / (first + slope)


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
