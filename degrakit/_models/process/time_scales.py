"""The time scales Λ(t) that all processes share: rising curves from 0, in the units of the values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.special import exprel

from ..._core.fit import Parameter
from ..._numerics import Array
from ..._numerics.ispline import ispline_basis, ispline_curve, ispline_inverse, peak_slopes

Pullback: TypeAlias = Callable[[Array], Array]
Rises: TypeAlias = Callable[[Array], tuple[Array, Pullback]]
"""From coefficients, (n_points, p), to the rise of Λ over each step, (n_points, n_steps), and a function
that turns a gradient in the rises into one in the coefficients."""

HUGE = 1e60  # Λ is cut here, so that its square stays finite
_LEAST_SLOPE = 1e-5  # of a free-form curve, as a share of the panel's range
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
    def rises(self, begin: Array, end: Array) -> Rises:
        """The rises over steps between these times, as a function of the coefficients."""

    @abstractmethod
    def limits(self) -> list[tuple[float, float, float]]:
        """For each coefficient, its bounds and an offset: it is fitted as log(coefficient + offset)."""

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

    def rises(self, begin: Array, end: Array) -> Rises:
        length = end - begin
        return lambda rate: (rate * length, lambda gradient: (gradient @ length)[:, None])

    def limits(self) -> list[tuple[float, float, float]]:
        return [_HEIGHT]

    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        return {"rate": Parameter(self.coefficients[0] * height / time, "positive")}


class Power(TimeScale):
    """height·(t / end)^power, where ``end`` is the last knot."""

    name = "power"

    @classmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        half, whole = curve(knots[1] * np.array([0.5, 1.0]))
        return cls(np.array([whole, np.log2(whole / half)]), knots)

    def __call__(self, t: Array) -> Array:
        return np.minimum(self.coefficients[0] * (t / self.knots[1]) ** self.coefficients[1], HUGE)

    def inverse(self, height: Array) -> Array:
        return self.knots[1] * (height / self.coefficients[0]) ** (1 / self.coefficients[1])

    def slope(self, t: Array) -> Array:
        return self.coefficients[1] * self(t) / t

    def rises(self, begin: Array, end: Array) -> Rises:
        later = begin > 0
        log_begin, log_end = np.log(np.where(later, begin, end) / self.knots[1]), np.log(end / self.knots[1])

        def rises(coefficients: Array) -> tuple[Array, Pullback]:
            height, power = coefficients[:, :1], coefficients[:, 1:]
            low, high = np.exp(power * log_begin) * later, np.exp(power * log_end)
            shape = high - low
            return height * shape, lambda gradient: _dots(
                gradient, shape, height * (high * log_end - low * log_begin)
            )

        return rises

    def limits(self) -> list[tuple[float, float, float]]:
        return [_HEIGHT, (0.02, 20.0, 0.0)]

    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        power = self.coefficients[1]
        rate = self.coefficients[0] * height / (time * self.knots[1]) ** power
        return {"coefficient": Parameter(rate, "positive"), "power": Parameter(power, "positive")}


class Exponential(TimeScale):
    """height·(exp(bend·t / end) − 1) / (exp(bend) − 1), which levels off if ``bend`` is negative."""

    name = "exponential"

    @classmethod
    def near(cls, curve: Callable[[Array], Array], knots: Array) -> Self:
        low, middle, high = curve(np.array([knots[0], (knots[0] + knots[1]) / 2, knots[1]]))
        begin = knots[0] / knots[1]
        bend = min(max(2 * np.log((high - middle) / (middle - low)) / (1 - begin), -30.0), 30.0)
        share = np.exp(bend * begin) * (1 - begin) * exprel(bend * (1 - begin)) / exprel(bend)
        return cls(np.array([(high - low) / share, bend]), knots)

    @property
    def levels_off(self) -> bool:
        return bool(self.coefficients[1] < 0)

    @cached_property
    def _rates(self) -> tuple[float, float]:
        """The slope at time 0, and the rate at which its logarithm grows."""
        height, bend = self.coefficients
        return height / exprel(bend) / self.knots[1], bend / self.knots[1]

    def __call__(self, t: Array) -> Array:
        rate, growth = self._rates
        return np.minimum(rate * (np.expm1(growth * t) / growth if growth else t), HUGE)

    def inverse(self, height: Array) -> Array:
        rate, growth = self._rates
        return np.log1p(np.maximum(growth * height / rate, -1.0)) / growth if growth else height / rate

    def slope(self, t: Array) -> Array:
        rate, growth = self._rates
        return rate * np.exp(growth * t)

    def rises(self, begin: Array, end: Array) -> Rises:
        begin, length = begin / self.knots[1], (end - begin) / self.knots[1]
        lengths = np.append(length, 1.0)

        def rises(coefficients: Array) -> tuple[Array, Pullback]:
            height, bend = coefficients[:, :1], coefficients[:, 1:]
            bend = np.where(bend == 0, 1e-30, bend)
            z = bend * lengths
            grown = np.expm1(z)
            shape = np.exp(bend * begin) * grown[:, :-1] / grown[:, -1:]
            # The derivative of log(expm1(z) / z), by its series where the closed form loses digits.
            lean = np.where(np.abs(z) < 1e-3, 0.5 + z / 12, 1 + 1 / grown - 1 / z) * lengths
            total = height * shape
            return total, lambda gradient: _dots(
                gradient, shape, total * (begin + lean[:, :-1] - lean[:, -1:])
            )

        return rises

    def limits(self) -> list[tuple[float, float, float]]:
        return [_HEIGHT, (-60.0, 60.0, np.inf)]

    def parameters(self, time: float, height: float) -> dict[str, Parameter]:
        rate, growth = self._rates
        return {
            "initial_rate": Parameter(rate * height / time, "positive"),
            "growth": Parameter(growth / time),
        }


class _FreeForm(TimeScale):
    """A curve whose coefficients are slopes."""

    def limits(self) -> list[tuple[float, float, float]]:
        slopes = self.coefficients
        least = _LEAST_SLOPE / self.knots[-1]
        return [
            (least, 1e12, offset)
            for offset in (0.3 * np.minimum(slopes, slopes.mean()) + 0.02 * slopes.mean()).tolist()
        ]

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
    def _weights(self) -> Array:
        return self.coefficients / peak_slopes(self.knots)

    def __call__(self, t: Array) -> Array:
        height = ispline_curve(t, self.knots, self._weights)[0] + self.coefficients[0] * self.knots[0]
        return np.maximum(height, 0.0) * (t > 0)

    def inverse(self, height: Array) -> Array:
        return ispline_inverse(height - self.coefficients[0] * self.knots[0], self.knots, self._weights)

    def slope(self, t: Array) -> Array:
        return np.interp(t, self.knots, self.coefficients)

    def rises(self, begin: Array, end: Array) -> Rises:
        times = np.array([begin, end])
        basis = ispline_basis(times, self.knots)
        basis /= peak_slopes(self.knots)
        basis[..., 0] += np.minimum(times - self.knots[0], 0.0)
        basis[..., -1] += np.maximum(times - self.knots[-1], 0.0)
        design = basis[1] - basis[0]
        return lambda slopes: (slopes @ design.T, lambda gradient: gradient @ design)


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
        reach = _CONTINUED * (self.knots[-1] - self.knots[0])
        return times, heights, float(heights[-1] - np.interp(times[-1] - reach, times, heights)) / reach

    def __call__(self, t: Array) -> Array:
        times, heights, onward = self._corners
        return np.interp(t, times, heights) + onward * np.maximum(t - times[-1], 0.0)

    def inverse(self, height: Array) -> Array:
        times, heights, onward = self._corners
        return np.interp(height, heights, times) + np.maximum(height - heights[-1], 0.0) / onward

    def slope(self, t: Array) -> Array:
        return np.append(self.coefficients, self._corners[2])[np.searchsorted(self.knots[1:], t)]

    def rises(self, begin: Array, end: Array) -> Rises:
        widths, times = np.diff(self.knots), np.array([begin, end]).T
        cell = np.searchsorted(self.knots[1:-1], times)
        share = (times - self.knots[cell]) / widths[cell]
        # Each rise is a sum of four heights at the knots, however many cells it spans.
        weights = np.hstack([(1 - share) * [-1, 1], share * [-1, 1]])
        design = csr_array(
            (weights.ravel(), np.hstack([cell, cell + 1]).ravel(), 4 * np.arange(len(begin) + 1)),
            shape=(len(begin), len(self.knots)),
        )[:, 1:]
        transposed = design.T

        def pull(gradient: Array) -> Array:
            return np.cumsum((transposed @ gradient.T)[::-1], axis=0)[::-1].T * widths

        return lambda slopes: ((design @ np.cumsum(slopes * widths, axis=1).T).T, pull)


def _dots(gradient: Array, *derivatives: Array) -> Array:
    return np.einsum("kbn,bn->bk", np.array(derivatives), gradient)


SHAPES: dict[str, type[TimeScale]] = {
    shape.name: shape for shape in (Linear, Power, Exponential, Spline, Nonparametric)
}
