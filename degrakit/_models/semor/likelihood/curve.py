"""The common curve η: a quadratic I-spline (section 2.1 of Bhuyan & Sengupta 2016), held as its slopes at the knots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics import Array
from ...._numerics.ispline import Pieces, slope_basis

_EVEN_SHARE = 0.1  # of each knot's place comes from even spacing, which keeps neighbours apart
_POWERS = (0.5, 4.0)  # the least and greatest power of the continuation
_FARTHEST = 1e30  # times the last knot, where the continuation stops short of overflow


@dataclass(frozen=True, eq=False)
class Curve:
    """A rising curve of a unit's age, which is its frailty times its clock.

    Past the last knot it grows as b·age^p, which is what it does from a quarter to a half of the anchor's
    age, and from there to the anchor. The last slope would not serve: it rests on one or two readings.
    """

    knots: Array
    """Both ends included."""
    slopes: Array
    intercept: float
    """The value at the first knot: the paper's a_0."""
    anchor: float = 1.0
    """The greatest age that several units bear out, as a share of the last knot."""

    @cached_property
    def spline(self) -> Pieces:
        """The curve as it is fitted: straight past both ends."""
        return Pieces(self.knots, self.slopes, self.intercept)

    @cached_property
    def continuation(self) -> tuple[float, float]:
        """The power p, and the span b·(last knot)^p."""
        quarter, half, whole = self.spline(self.knots[-1] * self.anchor * np.array([0.25, 0.5, 1.0]))[
            0
        ].tolist()
        early, late = max(half - quarter, 1e-100), max(whole - half, 1e-100)
        power = min(max(float(np.log2(late / early)), _POWERS[0]), _POWERS[1])
        return power, late / (1 - 0.5**power) / self.anchor**power

    @property
    def top(self) -> float:
        """The value at the last knot."""
        return float(self.spline.heights[-1])

    def __call__(self, age: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        value, slope = self.spline(age)
        end = self.knots[-1]
        if (past := age > end).any():
            power, span = self.continuation
            ratio = np.minimum(age[past] / end, _FARTHEST)
            grown = span * ratio**power
            value[past], slope[past] = self.top - span + grown, power * grown / (ratio * end)
        return value, slope

    def inverse(self, level: Array) -> Array:
        """The age at which the curve is at ``level``; 0 if it starts above it."""
        age = self.spline.inverse(level)
        if (past := level > self.top).any():
            power, span = self.continuation
            age[past] = self.knots[-1] * (1 + (level[past] - self.top) / span) ** (1 / power)
        return np.maximum(age, 0.0)

    def on(self, knots: Array, least_slope: float) -> Curve:
        """The curve on other knots that meets this one at their ends and midway between them."""
        points = np.concatenate([knots[:1], (knots[1:] + knots[:-1]) / 2, knots[-1:]])
        values = self.spline(points)[0]
        slopes = np.linalg.solve(slope_basis(points[1:], knots).T, values[1:] - values[0])
        return Curve(knots, np.maximum(slopes, least_slope), float(values[0]))

    def accelerated(self, factor: float) -> Curve:
        """The curve that reaches every level ``factor`` times sooner."""
        return Curve(self.knots / factor, self.slopes * factor, self.intercept, self.anchor)


def knot_shares(times: Array, n_knots: int) -> Array:
    """Where the knots lie in the range of ages, from 0 to 1.

    They are spaced as the distinct reading times are: evenly for an even schedule, and closer where it is closer.
    """
    even = np.arange(n_knots + 2) / (n_knots + 1)
    if len(times) < 2:
        return even
    spaced = np.interp(even * (len(times) - 1), np.arange(len(times)), times)
    return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * (spaced - times[0]) / (times[-1] - times[0])
