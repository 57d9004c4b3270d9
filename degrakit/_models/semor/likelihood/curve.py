"""The common curve η: a quadratic I-spline (section 2.1 of Bhuyan & Sengupta 2016), held as its slopes at the knots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ...._numerics import Array
from ...._numerics.ispline import Pieces, slope_basis
from .stacked import Stacked, dot, numbers

_EVEN_SHARE = 0.1  # of each knot's place comes from even spacing, which keeps neighbours apart
_POWERS = (0.5, 4.0)  # the least and greatest power of the continuation
_ANCHOR_SHARES = np.array([0.25, 0.5, 1.0])
_FARTHEST = 1e30  # times the last knot, where the continuation stops short of overflow


@dataclass(frozen=True, eq=False)
class Curve(Stacked):
    """A rising curve of a unit's age, which is its frailty times its clock.

    Past the last knot it grows as b·age^p, which is what it does from a quarter to a half of the anchor's
    age, and from there to the anchor. The last slope would not serve: it rests on one or two readings.

    In a stack of curves each number is a column, and each curve takes its own row of ages or levels.
    """

    knots: Array
    """Both ends included."""
    slopes: Array
    intercept: Any
    """The value at the first knot: the paper's a_0."""
    anchor: Any = 1.0
    """The greatest age that several units bear out, as a share of the last knot."""

    @cached_property
    def spline(self) -> Pieces:
        """The curve as it is fitted: straight past both ends."""
        return Pieces(self.knots, self.slopes, self.intercept)

    @cached_property
    def continuation(self) -> tuple[Any, Any]:
        """The power p, and the span b·(last knot)^p."""
        heights = self.spline(self.end * self.anchor * _ANCHOR_SHARES)[0]
        early, late = numbers(np.maximum(heights[..., 1:] - heights[..., :-1], 1e-100))
        power = np.minimum(np.maximum(np.log2(late / early), _POWERS[0]), _POWERS[1])
        return power, late / (1 - 0.5**power) / self.anchor**power

    @cached_property
    def end(self) -> Any:
        """The last knot."""
        return numbers(self.knots[..., -1:])[0]

    @property
    def top(self) -> Any:
        """The value at the last knot."""
        return numbers(self.spline.heights[..., -1:])[0]

    def __call__(self, age: Array) -> tuple[Array, Array]:
        """The value and the slope."""
        value, slope = self.spline(age)
        if (past := age > self.end).any():
            end, top, power, span = self._beyond(past)
            ratio = np.minimum(age[past] / end, _FARTHEST)
            grown = span * ratio**power
            value[past], slope[past] = top - span + grown, power * grown / (ratio * end)
        return value, slope

    def inverse(self, level: Array) -> Array:
        """The age at which the curve is at ``level``; 0 if it starts above it."""
        age = self.spline.inverse(level)
        if (past := level > self.top).any():
            end, top, power, span = self._beyond(past)
            age[past] = end * (1 + (level[past] - top) / span) ** (1 / power)
        return np.maximum(age, 0.0)

    def gradient(self, age: Array, weights: Array) -> Array:
        """For each curve of a stack, the derivatives in its slopes of a weighted sum of its values at some ages."""
        gradient = dot(slope_basis(np.minimum(age, self.end), self.knots), weights).T
        if not (age > self.end).any():
            return gradient
        (power, span), ratio = self.continuation, np.clip(age / self.end, 1.0, _FARTHEST)
        rises = np.diff(slope_basis(self.end * self.anchor * _ANCHOR_SHARES, self.knots)).T
        d_log_early, d_log_late = rises / np.maximum(dot(rises, self.slopes), 1e-100)[..., None]
        d_power = (d_log_late - d_log_early) / np.log(2) * ((power > _POWERS[0]) & (power < _POWERS[1]))
        d_log_span = d_log_late - d_power * (np.log(2) / (2**power - 1) + np.log(self.anchor))
        grown = ratio**power
        by_span, by_power = dot(weights, np.array([grown - 1, grown * np.log(ratio)]))[..., None]
        return gradient + span * (by_span * d_log_span + by_power * d_power)

    def _beyond(self, past: Array) -> Any:
        """The end, top, power and span, for each element that a mask picks."""
        found = self.end, self.top, *self.continuation
        return found if self.knots.ndim == 1 else np.hstack(found).T.repeat(past.sum(axis=1), axis=1)

    def on(self, knots: Array, least_slope: Array) -> Curve:
        """The stack of curves on other knots that meet these at their ends and midway between them."""
        to_points, to_rises = _collocation(size := knots.shape[1])
        values, matrices = (
            self.spline(knots @ to_points)[0],
            ((knots - knots[:, :1]) @ to_rises).reshape(-1, size, size),
        )
        slopes = np.linalg.solve(matrices, (values[:, 1:] - values[:, :-1])[..., None])[..., 0]
        return Curve(knots, np.maximum(slopes, least_slope), values[:, :1])

    def accelerated(self, factor: Array) -> Curve:
        """The curve that reaches every level ``factor`` times sooner."""
        return Curve(self.knots / factor, self.slopes * factor, self.intercept, self.anchor)


@cache
def _collocation(size: int) -> tuple[Array, Array]:
    """Linear maps from knots: to their ends and midpoints, and to the matrix from slopes to rises between those."""
    identity, rises = np.eye(size), np.zeros((size - 1, size, size))
    for piece in range(size - 1):
        # The slope is linear, so the rise over half a piece is (3·near slope + far slope) · width / 8.
        rises[piece, piece : piece + 2, piece : piece + 2] = np.array([[3, 1], [1, 3]]) / 8
    points = np.column_stack([identity[0], (identity[:, 1:] + identity[:, :-1]) / 2, identity[-1]])
    return points, np.diff(identity) @ rises.reshape(size - 1, -1)


def knot_shares(times: Array, counts: Array, n_knots: int) -> Array:
    """Where each sample's knots lie in its range of ages, from 0 to 1, given its ``counts`` distinct reading times.

    They are spaced as those times are: evenly for an even schedule, and closer where it is closer.
    """
    even, last = np.arange(n_knots + 2) / (n_knots + 1), counts[:, None] - 1
    places = even * last + np.arange(0, times.size, times.shape[1])[:, None]
    spaced = np.interp(places, np.arange(times.size), times.ravel()) - times[:, :1]
    shares = _EVEN_SHARE * even + (1 - _EVEN_SHARE) * spaced / np.maximum(spaced[:, -1:], 1e-300)
    return np.where(last, shares, even)
