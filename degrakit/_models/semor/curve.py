"""The common curve η: a quadratic I-spline, held as its slopes at the knots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._numerics import Array
from ..._numerics.ispline import ispline_basis, ispline_curve, ispline_inverse, peak_slopes

_EVEN_SHARE = 0.1  # of each knot's place comes from even spacing, which keeps neighbours apart


@dataclass(frozen=True, eq=False)
class Curve:
    """A rising curve of a unit's age, which is its frailty times its clock. It is straight past both ends."""

    knots: Array
    """Both ends included."""
    slopes: Array
    height: float
    """The value at the first knot."""

    def __call__(self, age: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        rise, slope = ispline_curve(age, self.knots, self.slopes / peak_slopes(self.knots))
        return rise + self.height, slope

    def inverse(self, level: Array) -> Array:
        """The age at which the curve is at ``level``; 0 if it starts above it."""
        age = ispline_inverse(level - self.height, self.knots, self.slopes / peak_slopes(self.knots))
        return np.maximum(age, 0.0)

    def basis(self, age: Array) -> Array:
        """The derivatives of the value in ``slopes``, with shape (n, n_knots)."""
        basis = ispline_basis(age, self.knots) / peak_slopes(self.knots)
        basis[:, 0] += np.minimum(age - self.knots[0], 0.0)
        basis[:, -1] += np.maximum(age - self.knots[-1], 0.0)
        return basis

    def on(self, knots: Array) -> Curve:
        """Much the same curve on other knots."""
        value, slopes = self(knots)
        return Curve(knots, slopes, float(value[0]))

    def hastened(self, factor: float) -> Curve:
        """The curve that reaches every level ``factor`` times sooner."""
        return Curve(self.knots / factor, self.slopes * factor, self.height)


def knot_shares(clock: Array, n_knots: int, from_zero: bool) -> Array:
    """Where the knots lie in the range of ages, from 0 to 1.

    They are spaced as the reading times are: evenly for an even schedule, and closer where it is closer.
    """
    even = np.arange(n_knots + 2) / (n_knots + 1)
    times = np.unique(np.append(clock, 0.0) if from_zero else clock)
    if len(times) < 2:
        return even
    spaced = np.interp(even * (len(times) - 1), np.arange(len(times)), times)
    return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * (spaced - times[0]) / (times[-1] - times[0])
