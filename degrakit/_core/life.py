"""A question about life, in a panel's units: to which level, and at what stress."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks.late_misfit import Drift
from .._numerics import Array
from .._numerics.roots import invert_cdf
from .._panel.encoding import Encoding
from ..exceptions import DataError, ExtrapolationWarning
from .fit import Fit
from .validation import check_number

_PROBE = np.append(0.0, np.geomspace(1e-3, 1e3, 241))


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


def wrong_side(level: float, encoding: Encoding) -> DataError:
    """The error for a threshold that units have passed when they start."""
    threshold, start = encoding.decode(np.array([level, 0.0]))
    moves, side = ("rise", "above") if encoding.scale.sign > 0 else ("fall", "below")
    what = {None: "readings", "subtract": "changes from the baseline", "divide": "ratios to the baseline"}
    return DataError(
        f"The threshold {threshold:g} is on the wrong side of the start: the {what[encoding.baseline]} {moves} "
        f"from about {start:g}. Give a threshold {side} the start, on the same scale."
    )


@dataclass(frozen=True, eq=False)
class Condition:
    """A failure level and a constant stress."""

    level: float | MovingLevel
    stress: Array
    drift: Drift | None = None
    """Set if the late readings stray from the fit, and most units have yet to reach the level."""

    def levels(self, t: Array) -> Array:
        return self.level(t) if callable(self.level) else np.full(t.shape, self.level)

    def raw_cdf(self, fit: Fit, t: Array) -> Array:
        """The chance of having reached the level, units that start past it included."""
        with np.errstate(all="ignore"):
            return fit.cdf(t, self.levels(t), self.stress)

    def cdf(self, fit: Fit, t: Array) -> Array:
        """The cdf of the life of the units that are sound at time 0."""
        reached = self.raw_cdf(fit, np.concatenate(((0.0,), t)))
        return np.where(t > 0, (reached[1:] - reached[0]) / max(1 - reached[0], 1e-300), 0.0)

    def quantile(self, fit: Fit, p: Array, guess: Array | float = 1.0) -> Array:
        return invert_cdf(lambda t: self.cdf(fit, t), p, guess)

    def review(self, fit: Fit, encoding: Encoding) -> list[str]:
        """Refuse a level for which life has no meaning, and list the doubts about any other."""
        at_start, ever = self.raw_cdf(fit, np.array([0.0, 1e40])).tolist()
        if at_start >= 0.5:
            raise wrong_side(float(self.levels(np.zeros(1))[0]), encoding)
        doubts = []
        if at_start > 0.005:
            doubts.append(
                f"{at_start:.1%} of units are estimated to start past the threshold; "
                "the life is that of the others."
            )
        if ever < 0.5 and not callable(self.level):
            doubts.append(
                f"The fitted paths level off short of the threshold, so {1 - ever:.0%} of units never fail. Readings "
                "cannot prove that: unless the physics says so, name a shape that keeps going."
            )
        if callable(self.level) and (np.diff(self.levels(_PROBE)) > 0).any():
            reached = self.raw_cdf(fit, _PROBE)
            if (np.maximum.accumulate(reached) - reached).max() > 1e-6:
                raise DataError(
                    "The threshold moves away from the paths faster than they rise, so being past it is not the "
                    "same as having crossed it. Use one that stays put or moves toward them."
                )
            doubts.append(
                "The threshold moves away from the paths: a unit that it overtakes again counts as sound."
            )
        return doubts

    def warn_if_extrapolated(self, fit: Fit, t: Array) -> None:
        t = t[(t > 0) & np.isfinite(t)]
        if not len(t):
            return
        with np.errstate(all="ignore"):
            continued = fit.extrapolation(t, self.levels(t), self.stress)
            strayed = self.drift and self.drift.doubt(t * np.exp(self.stress @ fit.beta))
        if message := " ".join(filter(None, [continued, strayed])):
            warnings.warn(message, ExtrapolationWarning, stacklevel=4)


@dataclass(frozen=True, eq=False)
class LifeCurve:
    """A fit under a condition, in the user's time: what a Lifetime is made of."""

    fit: Fit
    condition: Condition
    time_scale: float

    def cdf(self, t: Array) -> Array:
        return self.condition.cdf(self.fit, t / self.time_scale)

    def review(self, t: Array) -> None:
        self.condition.warn_if_extrapolated(self.fit, t / self.time_scale)
