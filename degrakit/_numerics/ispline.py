"""Quadratic I-splines (Ramsay 1988): monotone curves from non-negative coefficients.

``knots`` and ``slopes`` are those of one curve, or have a row for each of many. Each curve then takes its own row of
``x``, and ``height`` is a column.
"""

from functools import cache

import numpy as np

from . import Array

_BLOCK = 16_000  # points of a long row taken at once, so that the work on them stays in the cache
_SEARCHED = (
    100  # points for each squared piece, below which a search finds their pieces sooner than comparisons do
)


@cache
def _layout(n_knots: int) -> tuple[Array, Array, Array, Array]:
    """For each piece: its first and last knot, 1 if past an end, and a column that halves the sum before it."""
    ends = np.clip(np.arange(-1, n_knots + 1), 0, n_knots - 1)
    return ends[:-1], ends[1:], 1.0 - np.diff(ends), np.tri(n_knots + 1, k=-1).T / 2


def peak_slopes(knots: Array) -> Array:
    """The slope of I-spline l at knot l, the only one that is not flat there.

    A curve's slope is therefore ``coefficients * peak_slopes`` at the knots, and linear between them.
    """
    first, last, *_ = _layout(knots.shape[-1])
    return 2 / (knots.take(last[1:], -1) - knots.take(first[:-1], -1))


class Pieces:
    """The parabolas of a curve with given slopes at the knots, and a straight piece past each end.

    Building them once makes each later question quick.
    """

    def __init__(self, knots: Array, slopes: Array, height: Array | float = 0.0) -> None:
        first, last, outer, half_sums = _layout(knots.shape[-1])
        self.starts, self.slopes = knots.take(first, -1), slopes.take(first, -1)
        widths, late = knots.take(last, -1) - self.starts, slopes.take(last, -1)
        self.curvatures = (late - self.slopes) / (widths + outer)
        self.heights = ((late + self.slopes) * widths).dot(half_sums) + height

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        if x.ndim and x.shape[-1] > _BLOCK:
            both = np.empty((2, *x.shape))
            for start in range(0, x.shape[-1], _BLOCK):
                at = ..., slice(start, start + _BLOCK)
                both[0][at], both[1][at] = self(x[at])
            return both[0], both[1]
        piece = _locate(self.starts, x)
        offset, value = x - self.starts.take(piece), self.slopes.take(piece)
        slope = value + self.curvatures.take(piece) * offset
        value += slope
        value *= offset
        value *= 0.5
        value += self.heights.take(piece)
        return value, slope

    def inverse(self, y: Array) -> Array:
        """Where the curve is at ``y``, for positive slopes."""
        piece = _locate(self.heights, y)
        above, first = y - self.heights.take(piece), self.slopes.take(piece)
        slope = np.sqrt(np.maximum(first * first + 2 * self.curvatures.take(piece) * above, 0.0))
        return self.starts.take(piece) + 2 * above / (first + slope)


def _locate(starts: Array, x: Array) -> Array:
    """The place, in the flattened ``starts``, of the piece that holds each x."""
    n_pieces = starts.shape[-1]
    if starts.size == n_pieces and (starts.ndim == 1 or x.size < _SEARCHED * n_pieces**2):
        return starts.ravel()[1:].searchsorted(x)
    passed = np.add.reduce(x > starts.T[1:, :, None], axis=0, dtype=np.int16)
    return passed + np.arange(0, starts.size, n_pieces)[:, None]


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
