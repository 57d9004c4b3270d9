"""The time scales Λ(t) that all processes share: rising curves from 0, in the units of the values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.special import exprel

from ...._core.fit import Parameter
from ...._numerics import Array
from ...._numerics.ispline import Pieces, slope_basis
from ....exceptions import DataError
from .process import Bounds

Pullback: TypeAlias = Callable[[Array], Array]
"""A vector–Jacobian product: it turns a gradient in the steps' λ into one in the coefficients."""
Lambdas: TypeAlias = Callable[[Array], tuple[Array, Pullback]]
"""From coefficients, (n_points, p), to the increment λ of Λ over each step, (n_points, n_steps)."""

HUGE = 1e60  # Λ is cut here, so that its square stays finite
MAX_CELLS = 500  # of a nonparametric curve, whose Hessian is dense
POWERS = (0.02, 20.0)  # past these a power law is a step, at one end of the test or the other
_MAX_GROWTH = 60.0  # the like for an exponential, in e-folds over the test
_MIN_SLOPE = 1e-5  # of a free-form curve, as a share of the panel's range
_CONTINUED = 0.25  # the last share of a nonparametric curve, whose mean slope continues it


@dataclass(frozen=True, eq=False)
class TimeScale(ABC):
    """A shape of curve, and its coefficients."""

    coefficients: Array
    knots: Array
    """Rising times. The first and last are the ends of the steps that were fitted."""

    name: ClassVar[str]
    continuation: ClassVar[str | None] = None
    """How a free-form curve goes on past its last knot."""

    @classmethod
    @abstractmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        """A curve of this shape that is close to another."""

    @abstractmethod
    def __call__(self, t: Array) -> Array:
        """Λ(t)."""

    @abstractmethod
    def inverse(self, height: Array) -> Array:
        """The time at which Λ reaches a height; ``inf`` if it never does."""

    @abstractmethod
    def slope(self, t: Array) -> Array:
        """Λ′(t), for positive t."""

    @abstractmethod
    def lambdas(self, begin: Array, end: Array) -> Lambdas:
        """The λ of steps between these times, as a function of the coefficients."""

    @abstractmethod
    def bounds(self) -> Bounds:
        """Those of the coefficients."""

    @abstractmethod
    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        """The coefficients, once t is multiplied by ``time`` and Λ by ``height``.

        No two shapes share a name, or a bootstrap that chooses the shape anew would pool unlike things.
        """

    @property
    def levels_off(self) -> bool:
        """Whether Λ has a ceiling."""
        return False

    def moved(self, coefficients: Array) -> Self:
        return type(self)(coefficients, self.knots)

    @classmethod
    def each(cls, coefficients: Array, knots: Array, t: Array) -> Array:
        """Λ at each time, of the curve that has that column of the coefficients and of the knots."""
        return cls(coefficients, knots)(t)


_HEIGHT = (1e-12, 1e12, 0.0)


class Linear(TimeScale):
    """rate·t"""

    name = "linear"

    @classmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        low, high = curve(knots)
        return cls(np.array([(high - low) / (knots[1] - knots[0])]), knots)

    def __call__(self, t: Array) -> Array:
        return self.coefficients[0] * t

    def inverse(self, height: Array) -> Array:
        return height / self.coefficients[0]

    def slope(self, t: Array) -> Array:
        return np.full(t.shape, self.coefficients[0])

    def lambdas(self, begin: Array, end: Array) -> Lambdas:
        length = end - begin
        return lambda rate: (rate * length, lambda gradient: (gradient @ length)[:, None])

    def bounds(self) -> Bounds:
        return [_HEIGHT]

    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        return {"rate": Parameter(self.coefficients[0] * height / time, "positive")}


class Power(TimeScale):
    """height·(t / end)^power, where ``end`` is the last knot."""

    name = "power"

    @classmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        half, whole = curve(np.array([knots[1] / 2, knots[1]]))
        return cls(np.array([whole, np.log2(whole / half)]), knots)

    def __call__(self, t: Array) -> Array:
        return np.minimum(self.coefficients[0] * (t / self.knots[1]) ** self.coefficients[1], HUGE)

    def inverse(self, height: Array) -> Array:
        return self.knots[1] * (height / self.coefficients[0]) ** (1 / self.coefficients[1])

    def slope(self, t: Array) -> Array:
        return self.coefficients[1] * self(t) / t

    def lambdas(self, begin: Array, end: Array) -> Lambdas:
        later = begin > 0
        log_begin, log_end = np.log(np.where(later, begin, end) / self.knots[1]), np.log(end / self.knots[1])

        def lambdas(coefficients: Array) -> tuple[Array, Pullback]:
            height, power = coefficients[:, :1], coefficients[:, 1:]
            low, high = np.exp(power * log_begin) * later, np.exp(power * log_end)
            shape = high - low
            d_power = height * (high * log_end - low * log_begin)
            return height * shape, partial(_pullback, [shape, d_power])

        return lambdas

    def bounds(self) -> Bounds:
        return [_HEIGHT, (*POWERS, 0.0)]

    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        power = self.coefficients[1]
        rate = self.coefficients[0] * height / (time * self.knots[1]) ** power
        return {"coefficient": Parameter(rate, "positive"), "power": Parameter(power, "positive")}


class Exponential(TimeScale):
    """height·(exp(b·t / end) − 1) / (exp(b) − 1), which levels off if b is negative."""

    name = "exponential"

    @classmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        first, last = knots.tolist()
        (low, middle, high), begin = curve(np.array([first, (first + last) / 2, last])), first / last
        b = min(max(2 * np.log((high - middle) / (middle - low)) / (1 - begin), -30.0), 30.0)
        share = np.exp(b * begin) * (1 - begin) * exprel(b * (1 - begin)) / exprel(b)
        return cls(np.array([(high - low) / share, b]), knots)

    @property
    def levels_off(self) -> bool:
        return bool(self.coefficients[1] < 0)

    @cached_property
    def _rates(self) -> tuple[float, float]:
        """The slope at time 0, and the rate at which its logarithm grows."""
        height, b = self.coefficients
        return height / exprel(b) / self.knots[1], b / self.knots[1]

    def __call__(self, t: Array) -> Array:
        rate, growth = self._rates
        growth = growth + 1e-100 * (growth == 0)
        return np.minimum(rate * (np.expm1(growth * t) / growth), HUGE)

    def inverse(self, height: Array) -> Array:
        rate, growth = self._rates
        return np.log1p(np.maximum(growth * height / rate, -1.0)) / growth if growth else height / rate

    def slope(self, t: Array) -> Array:
        rate, growth = self._rates
        return rate * np.exp(growth * t)

    def lambdas(self, begin: Array, end: Array) -> Lambdas:
        begin, length = begin / self.knots[1], (end - begin) / self.knots[1]
        lengths = np.append(length, 1.0)

        def lambdas(coefficients: Array) -> tuple[Array, Pullback]:
            height, b = coefficients[:, :1], coefficients[:, 1:]
            b = np.where(b == 0, 1e-30, b)
            z = b * lengths
            expm1 = np.expm1(z)
            shape = np.exp(b * begin) * expm1[:, :-1] / expm1[:, -1:]
            # The derivative of log(expm1(z) / z), by its series where the closed form loses digits.
            d_log = np.where(np.abs(z) < 1e-3, 0.5 + z / 12, 1 + 1 / expm1 - 1 / z) * lengths
            total = height * shape
            return total, partial(_pullback, [shape, total * (begin + d_log[:, :-1] - d_log[:, -1:])])

        return lambdas

    def bounds(self) -> Bounds:
        return [_HEIGHT, (-_MAX_GROWTH, _MAX_GROWTH, np.inf)]

    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        rate, growth = self._rates
        return {
            "initial_rate": Parameter(rate * height / time, "positive"),
            "growth": Parameter(growth / time),
        }


class _FreeForm(TimeScale):
    """A curve whose coefficients are slopes."""

    def bounds(self) -> Bounds:
        slopes, least = self.coefficients.tolist(), _MIN_SLOPE / self.knots.item(-1)
        mean = sum(slopes) / len(slopes)
        return [(least, 1e12, 0.3 * min(slope, mean) + 0.02 * mean) for slope in slopes]

    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        slopes = (self.coefficients * height / time).tolist()
        return {
            f"slope_{index}_of_{len(slopes)}": Parameter(slope, "positive")
            for index, slope in enumerate(slopes, 1)
        }


class Spline(_FreeForm):
    """A quadratic I-spline, given by its slope at each knot. It is straight beyond both ends."""

    name = "spline"
    continuation = "its slope at that time"

    @classmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        edges = np.concatenate([knots[:1], (knots[1:] + knots[:-1]) / 2, knots[-1:]])
        heights = curve(edges)
        return cls((heights[1:] - heights[:-1]) / (edges[1:] - edges[:-1]), knots)

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces(self.knots, self.coefficients, self.coefficients[0] * self.knots[0])

    def __call__(self, t: Array) -> Array:
        return np.maximum(self._pieces(t)[0], 0.0) * (t > 0)

    @classmethod
    def each(cls, coefficients: Array, knots: Array, t: Array) -> Array:
        widths = np.diff(knots, axis=0)
        covered = np.clip(t - knots[:-1], 0.0, widths)
        within = covered * (coefficients[:-1] + np.diff(coefficients, axis=0) * covered / (2 * widths))
        ends = coefficients[0] * np.minimum(t, knots[0]) + coefficients[-1] * np.maximum(t - knots[-1], 0.0)
        return within.sum(axis=0) + ends

    def inverse(self, height: Array) -> Array:
        return self._pieces.inverse(height)

    def slope(self, t: Array) -> Array:
        return np.interp(t, self.knots, self.coefficients)

    def lambdas(self, begin: Array, end: Array) -> Lambdas:
        design = slope_basis(end, self.knots) - slope_basis(begin, self.knots)
        return lambda slopes: (slopes @ design, lambda gradient: gradient @ design.T)


class Nonparametric(_FreeForm):
    """Straight between knots, with a slope for each cell. The first cell reaches back to time 0."""

    name = "nonparametric"
    continuation = "its mean slope over the last quarter of the readings' time"

    @classmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        return cls(np.diff(curve(knots)) / np.diff(knots), knots)

    @cached_property
    def _corners(self) -> tuple[Array, Array, float]:
        """The times and heights of the corners, and the slope past the last."""
        times = np.append(0.0, self.knots[1:])
        heights = np.append(0.0, np.cumsum(self.coefficients * np.diff(times)))
        window = _CONTINUED * (self.knots[-1] - self.knots[0])
        return times, heights, float(heights[-1] - np.interp(times[-1] - window, times, heights)) / window

    def __call__(self, t: Array) -> Array:
        times, heights, onward = self._corners
        return np.interp(t, times, heights) + onward * np.maximum(t - times[-1], 0.0)

    @classmethod
    def each(cls, coefficients: Array, knots: Array, t: Array) -> Array:
        times, window = np.vstack([0 * t, knots[1:]]), _CONTINUED * (knots[-1] - knots[0])
        height, earlier, last = (
            np.sum(coefficients * np.clip(at - times[:-1], 0.0, np.diff(times, axis=0)), axis=0)
            for at in (t, times[-1] - window, times[-1])
        )
        return height + (last - earlier) / window * np.maximum(t - times[-1], 0.0)

    def inverse(self, height: Array) -> Array:
        times, heights, onward = self._corners
        return np.interp(height, heights, times) + np.maximum(height - heights[-1], 0.0) / onward

    def slope(self, t: Array) -> Array:
        return np.append(self.coefficients, self._corners[2])[np.searchsorted(self.knots[1:], t)]

    def lambdas(self, begin: Array, end: Array) -> Lambdas:
        widths, times = np.diff(self.knots), np.array([begin, end]).T
        cell = np.searchsorted(self.knots[1:-1], times)
        share = (times - self.knots[cell]) / widths[cell]
        # Each λ is a sum of four heights at the knots, however many cells it spans.
        weights = np.hstack([(1 - share) * [-1, 1], share * [-1, 1]])
        design = csr_array(
            (weights.ravel(), np.hstack([cell, cell + 1]).ravel(), 4 * np.arange(len(begin) + 1)),
            shape=(len(begin), len(self.knots)),
        )[:, 1:]
        transposed = design.T

        def pullback(gradient: Array) -> Array:
            return np.cumsum((transposed @ gradient.T)[::-1], axis=0)[::-1].T * widths

        return lambda slopes: ((design @ np.cumsum(slopes * widths, axis=1).T).T, pullback)


def too_many_times(count: int) -> DataError:
    return DataError(
        f"The readings share {count:,} times, and a nonparametric time scale takes at most {MAX_CELLS}. "
        'Use time_scale="spline", or keep fewer times.'
    )


def _pullback(derivatives: list[Array], gradient: Array) -> Array:
    return np.einsum("kbn,bn->bk", np.array(derivatives), gradient)


SHAPES: dict[str, type[TimeScale]] = {
    shape.name: shape for shape in (Linear, Power, Exponential, Spline, Nonparametric)
}
