"""A path in a panel's units.

A curve takes its free parameters as a list, in the order of ``names``, of arrays that broadcast against
the time. Each is the user's parameter times a constant, with two exceptions. The level counts from the
panel's origin. And the ``rate`` of an anchored power or Paris curve absorbs the factor T^power or
exp(start·power), so that a distribution on it means the same in any units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._numerics import Array
from ..._panel import Scale
from ...paths import Custom, Paris, _Path

Params = Sequence[Any]
RUNAWAY = 1e6
"""A path is cut off at this distance from the origin, and has run away if it gets there."""


@dataclass(frozen=True)
class Curve:
    """level + g(t), rising."""

    path: _Path
    scale: Scale
    free_level: bool
    anchored: bool = True
    raw_level: bool = False
    """The level parameter counts from the user's zero, as a distribution on positive numbers needs."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        own = tuple(name for name in self.path._names if name not in self.path._held)
        return ("level", *own) if self.free_level else own

    @cached_property
    def factors(self) -> dict[str, float]:
        """What turns each parameter from the user's units into these, anchoring aside."""
        own = dict(zip(self.path._names, self.path._factors(self.scale), strict=True))
        return {"level": 1 / self.scale.value, **own}

    @cached_property
    def proportional(self) -> tuple[str, ...]:
        """The parameters in which the path is jointly linear."""
        return () if isinstance(self.path, Paris) else ("level", self.path._amplitude or "level")

    def level(self, params: Params) -> Any:
        """The value at time 0."""
        if not self.free_level:
            return 0.0
        return (
            self.scale.sign * (params[0] - self.scale.origin / self.scale.value)
            if self.raw_level
            else params[0]
        )

    def level_parameter(self, level: Any) -> Any:
        """The inverse of :meth:`level`."""
        return self.scale.sign * level + self.scale.origin / self.scale.value if self.raw_level else level

    def runs_away(self, t: Array, params: Params) -> Array:
        """Whether the path has gone to infinity by ``t``."""
        if isinstance(self.path, Paris):
            rate, power = self._arguments(params)[0]
            return rate * power * t >= 1
        return np.abs(self.value(t, params) - self.level(params)) >= 0.999 * RUNAWAY

    def value(self, t: Array, params: Params) -> Array:
        """The path at the accelerated time ``t``."""
        g = self.path._value(self._time_in(t), *self._arguments(params)[0])
        return self._finish(g, params)

    def slopes(self, t: Array, params: Params) -> tuple[Array, list[Array], Array]:
        """The path, its derivative in each free parameter, and t times its derivative in t."""
        arguments, shift, boost = self._arguments(params)
        g, by, pace = self.path._slopes(self._time_in(t), *arguments)
        if self._custom:
            by = [
                slope / (self.factors[name] * self.scale.value)
                for name, slope in zip(self.path._names, by, strict=True)
            ]
            pace = pace / self.scale.value
        by_shift = 0.0
        if shift is not None:
            by_shift = by[0] * arguments[0]
            by = [by[0] * boost, by[1] + by_shift * shift]
        slopes = [by[place] for place in self._places]
        if self.free_level:
            by_level = 1 + by_shift * arguments[1] if isinstance(self.path, Paris) else np.ones(g.shape)
            slopes.insert(0, by_level * self.scale.sign if self.raw_level else by_level)
        return self._finish(g, params), slopes, pace

    def time_to(self, level: Array, params: Params) -> Array | None:
        """The accelerated time at which the path reaches ``level``, if there is a formula for it."""
        rise = level - self.level(params)
        time = self.path._time(np.maximum(rise, 1e-300), *self._arguments(params)[0])
        return None if time is None else np.where(rise > 0, time, 0.0)

    def solve(self, name: str, t: Array, rise: Array, params: Params) -> tuple[Array, Any]:
        """The value of one of the path's pivots at which g(t) = rise, and whether g rises with it."""
        arguments, _, boost = self._arguments(params)
        bound, rising = self.path._solve(name, t, rise, *arguments)
        return bound / boost, rising

    def to_user(self, params: Params) -> dict[str, Any]:
        """The formula's own parameters, in the user's units."""
        user = {name: value / self.factors[name] for name, value in zip(self.names, params, strict=True)}
        if self.free_level:
            user["level"] = self.scale.origin + self.scale.sign * self.scale.value * self.level(params)
        if self.anchored and (anchor := self.path._anchor(self.scale)):
            exponent = -anchor * self._arguments(params)[0][1]
            user["rate"] = user["rate"] * np.exp(np.clip(exponent, -300, 300))
        return user

    @cached_property
    def _custom(self) -> bool:
        return isinstance(self.path, Custom)

    @cached_property
    def _places(self) -> list[int]:
        return [self.path._names.index(name) for name in self.names[self.free_level :]]

    @cached_property
    def _template(self) -> list[Any]:
        return [self.path._held.get(name, np.nan) * self.factors[name] for name in self.path._names]

    @cached_property
    def _shift(self) -> float | None:
        """The c in rate·exp(c·power) at level 0, or None if the rate never needs that factor."""
        shift = 0.0 if self.anchored else self.path._anchor(self.scale)
        return shift if shift or (self.free_level and isinstance(self.path, Paris)) else None

    def _arguments(self, params: Params) -> tuple[list[Any], Any, Any]:
        """All of the path's parameters as it takes them; c; and the factor exp(c·power) put on its rate."""
        arguments = self._template.copy()
        for place, value in zip(self._places, params[self.free_level :], strict=True):
            arguments[place] = value
        if self._custom:
            return (
                [value / self.factors[name] for name, value in zip(self.path._names, arguments, strict=True)],
                None,
                1.0,
            )
        if self._shift is None:
            return arguments, None, 1.0
        shift = self._shift + (self.level(params) if isinstance(self.path, Paris) else 0.0)
        boost = np.exp(np.minimum(shift * arguments[1], 300))
        arguments[0] = arguments[0] * boost
        return arguments, shift, boost

    def _time_in(self, t: Array) -> Array:
        return t * self.scale.time if self._custom else t

    def _finish(self, g: Array, params: Params) -> Array:
        g = np.minimum(np.maximum(g / self.scale.value if self._custom else g, -RUNAWAY), RUNAWAY)
        return g + self.level(params) if self.free_level else g
