"""Quadratic I-splines (Ramsay 1988): monotone curves from non-negative coefficients.

``knots`` and ``slopes`` are those of one curve, or have a row for each of many. Each curve then takes its own row of
``x``, and ``height`` is a column.
"""

import numpy as np

from . import Array


def peak_slopes(knots: Array) -> Array:
    """The slope of I-spline l at knot l, the only one that is not flat there.

    A curve's slope is therefore ``coefficients * peak_slopes`` at the knots, and linear between them.
    """
    padded = np.concatenate([knots[..., :1], knots, knots[..., -1:]], axis=-1)
    return 2 / (padded[..., 2:] - padded[..., :-2])


class Pieces:
    """The parabolas of a curve with given slopes at the knots, and a straight piece past each end.

    Building them once makes each later question quick.
    """

    def __init__(self, knots: Array, slopes: Array, height: Array | float = 0.0) -> None:
        early, late, widths = slopes[..., :-1], slopes[..., 1:], knots[..., 1:] - knots[..., :-1]
        self.starts = np.concatenate([knots[..., :1], knots], axis=-1)
        self.slopes = np.concatenate([slopes[..., :1], slopes], axis=-1)
        self.curvatures, self.heights = np.zeros(self.starts.shape), np.zeros(self.starts.shape)
        self.curvatures[..., 1:-1] = (late - early) / widths
        self.heights[..., 2:] = ((late + early) * widths).cumsum(axis=-1) / 2
        self.heights += height

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        piece = _locate(self.starts, x)
        offset, first = x - self.starts.take(piece), self.slopes.take(piece)
        slope = first + self.curvatures.take(piece) * offset
        return self.heights.take(piece) + (first + slope) / 2 * offset, slope

    def inverse(self, y: Array) -> Array:
        """Where the curve is at ``y``, for positive slopes."""
        piece = _locate(self.heights, y)
        above, first = y - self.heights.take(piece), self.slopes.take(piece)
        slope = np.sqrt(np.maximum(first * first + 2 * self.curvatures.take(piece) * above, 0.0))
        return self.starts.take(piece) + 2 * above / (first + slope)


def _locate(starts: Array, x: Array) -> Array:
    """The place, in the flattened ``starts``, of the piece that holds each x."""
    if starts.size == starts.shape[-1]:
        return starts.ravel()[1:].searchsorted(x)
    passed = np.add.reduce(x > starts.T[1:, :, None], axis=0, dtype=np.int16)
    return passed + np.arange(0, starts.size, starts.shape[1])[:, None]


def slope_basis(x: Array, knots: Array, out: Array | None = None) -> Array:
    """(n_knots, *x.shape) The derivatives of :class:`Pieces` in its slopes: the I-splines over their peak slopes."""
    knots = knots.T[..., None]
    widths, basis = knots[1:] - knots[:-1], np.subtract(x, knots, out=out)
    before, covered = np.minimum(basis[0], 0.0), basis[:-1]
    np.minimum(covered, widths, out=covered)
    np.maximum(basis, 0.0, out=basis)
    # Of the part of each interval that x has covered, this is due to the slope at its far end.
    far = covered * covered
    far *= 0.5 / widths
    covered -= far
    basis[1:] += far
    basis[0] += before
    return basis
