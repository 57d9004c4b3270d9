"""A question about life, in a panel's units: to which level, and at what stress."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics import Array
from .._numerics.roots import invert_some
from .._panel.encoding import Encoding
from ..exceptions import DataError
from .fit import Fit, LifeModel
from .validation import check_number


@dataclass(frozen=True)
class MovingLevel:
    """A threshold that is a function of the user's time, as a function of a panel's."""

    function: Callable[[Any], Any]
    encoding: Encoding

    def __call__(self, t: Array) -> Array:
        times = t * self.encoding.scale.time
        try:
            levels = np.broadcast_to(np.asarray(self.function(times), dtype=float), times.shape)
        except (TypeError, ValueError):
            levels = np.array([self.function(time) for time in times.tolist()], dtype=float)
        if np.isnan(levels).any():
            raise DataError(
                f"The threshold function gives NaN at time {times[np.isnan(levels)][0]:g}. Define it for all t ≥ 0."
            )
        return np.clip(self.encoding.encode(levels), -1e100, 1e100)


def read_level(threshold: Any, encoding: Encoding, fit: Fit) -> float | MovingLevel:
    """The user's threshold in a panel's units."""
    if threshold is None:
        raise DataError("Life needs a failure level. Set threshold= on the model, or pass it to this method.")
    if callable(threshold):
        if (reason := fit.refuses_moving_threshold()) is not None:
            raise DataError(reason)
        return MovingLevel(threshold, encoding)
    check_number("threshold", threshold)
    level = float(encoding.encode(np.asarray(threshold, dtype=float)))
    if np.isinf(level):
        raise DataError(
            f"threshold={threshold!r} cannot be reached with response={encoding.scale.response!r}."
        )
    return level


@dataclass(frozen=True, eq=False)
class Condition:
    """A failure level and a constant stress."""

    level: float | MovingLevel
    stress: Array

    @property
    def key(self) -> Hashable | None:
        """For keeping its answers; None for a moving level, whose function may change."""
        return None if callable(self.level) else (self.level, self.stress.tobytes())

    def levels(self, t: Array) -> Array:
        return self.level(t) if callable(self.level) else np.full(t.shape, self.level)

    def raw_cdf(self, fit: LifeModel, t: Array) -> Array:
        """The chance of having reached the level, units that start past it included."""
        with np.errstate(all="ignore"):
            return fit.cdf(t, self.levels(t), self.stress)

    def cdf(self, fit: LifeModel, t: Array) -> Array:
        """The cdf of the life of the units that are sound at time 0."""
        reached = self.raw_cdf(fit, np.concatenate(((0.0,), t)))
        return np.where(t > 0, (reached[1:] - reached[0]) / max(1 - reached[0], 1e-300), 0.0)

    def quantile(self, fit: LifeModel, p: Array, guess: Array | float = 1.0, tol: float = 1e-10) -> Array:
        return invert_some(lambda t, _: self.cdf(fit, t), p, guess, tol)


@dataclass(frozen=True, eq=False)
class LifeCurve:
    """A fit under a condition, in the user's time: what a Lifetime is made of."""

    fit: LifeModel
    condition: Condition
    duration: float

    def cdf(self, t: Array) -> Array:
        return self.condition.cdf(self.fit, t / self.duration)
