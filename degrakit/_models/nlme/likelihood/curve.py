"""A path in a panel's units.

A curve takes its free parameters as a list, in the order of ``names``, of arrays that broadcast against
the time. Each is the user's parameter times a constant, with two exceptions. The level counts from the
panel's origin. And the ``rate`` of an anchored power or Paris curve absorbs the factor T^power or
exp(start·power), so that a distribution on it means the same in any units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...._numerics import Array
from ...._panel import Scale
from ....paths import Paris, _Path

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
    absolute_level: bool = False
    """The level parameter counts from the user's zero, as a distribution on positive numbers needs."""
    level_is_error: bool = False
    """The level is minus the error of the baseline, so the value at time 0 is no further reading of it."""

    @property
    def shares_error(self) -> bool:
        """Whether a unit's residuals all hold the error of its baseline, which no level takes up."""
        return self.scale.noisy_start and not self.free_level

    @property
    def reads_start(self) -> bool:
        """Whether a value at time 0 is a reading like any other."""
        return self.free_level and not self.level_is_error

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("level", *self.path._free) if self.free_level else self.path._free

    @cached_property
    def factors(self) -> dict[str, float]:
        """What turns each parameter from the user's units into these, anchoring aside."""
        return {"level": 1 / self.scale.value, **self.path._factors(self.scale)}

    @cached_property
    def linear_in(self) -> tuple[str, ...]:
        """The parameters in which the path is jointly linear. The level of a Paris path also sets its slope."""
        if self._paris:
            return ()
        return ("level", self.path._amplitude or "level", *self.path._terms)

    def level(self, params: Params) -> Any:
        """The value at time 0."""
        if self.absolute_level:
            return self.scale.sign * (params[0] - self.scale.origin / self.scale.value)
        return params[0] if self.free_level else 0.0

    def level_parameter(self, level: Any) -> Any:
        """The inverse of :meth:`level`."""
        return (
            self.scale.sign * level + self.scale.origin / self.scale.value if self.absolute_level else level
        )

    def value(self, t: Array, params: Params) -> Array:
        """The path at the accelerated time ``t``."""
        return self._with_level(self._path._value(t, *self._arguments(params)[0]), params)

    def highest(self, t: Array, params: Params) -> Array:
        """The most that the path has been by ``t``, which decides whether a unit has failed."""
        peak = self._path._peak(*self._arguments(params)[0])
        return np.maximum(self.value(np.minimum(t, peak), params), self.level(params))

    def value_or_inf(self, t: Array, params: Params) -> Array:
        """The same, but infinite once the path has run away."""
        value = self.value(t, params)
        if self._paris:
            rate, power = self._arguments(params)[0]
            return np.where(rate * power * t >= 1, np.inf, value)
        return np.where(np.abs(value - self.level(params)) >= 0.999 * RUNAWAY, np.inf, value)

    def slopes(self, t: Array, params: Params) -> tuple[Array, list[Array], Array]:
        """The path, its derivative in each free parameter, and its derivative in log t."""
        arguments, anchor, factor = self._arguments(params)
        g, by_argument, by_log_time = self._path._slopes(t, *arguments)
        if anchor is not None:  # the chain rule through rate·exp(c·power)
            by_anchor = by_argument[0] * arguments[0]
            by_argument = [by_argument[0] * factor, by_argument[1] + by_anchor * anchor]
        slopes = [by_argument[place] for place in self._places]
        if self.free_level:
            by_level = 1 + by_anchor * arguments[1] if self._paris else np.ones(g.shape)
            slopes.insert(0, by_level * self.scale.sign if self.absolute_level else by_level)
        return self._with_level(g, params), slopes, by_log_time

    def time_to(self, level: Array, params: Params) -> Array | None:
        """The accelerated time at which the path reaches ``level``; None for a Custom path."""
        g = level - self.level(params)
        time = self._path._time(np.maximum(g, 1e-300), *self._arguments(params)[0])
        return None if time is None else np.where(g > 0, time, 0.0)

    def solve(self, name: str, t: Array, g: Array, params: Params) -> tuple[Array, Any]:
        """The value of a solvable parameter at which g(t) = ``g``, and whether g rises with it."""
        arguments, _, factor = self._arguments(params)
        critical, rising = self._path._solve(name, t, g, *arguments)
        return critical / factor, rising

    def turn(self, params: Params) -> Any:
        """The size of the path's change of phase, if it has one."""
        return self._path._turn(*self._arguments(params)[0])

    def in_sight(self, params: Params) -> Any:
        """The accelerated time from which readings show how the path ends."""
        return self._path._in_sight(*self._arguments(params)[0])

    def to_user(self, params: Params) -> dict[str, Any]:
        """The formula's own parameters, in the user's units."""
        user = {name: value / self.factors[name] for name, value in zip(self.names, params, strict=True)}
        if self.free_level:
            user["level"] = self.scale.origin + self.scale.sign * self.scale.value * self.level(params)
        if self.anchored and (anchor := self.path._anchor(self.scale)):
            user["rate"] = user["rate"] * np.exp(np.clip(-anchor * self._arguments(params)[0][1], -300, 300))
        return user

    @cached_property
    def _paris(self) -> bool:
        return isinstance(self.path, Paris)

    @cached_property
    def _path(self) -> _Path:
        return self.path._rescaled(self.scale)

    @cached_property
    def _places(self) -> list[int]:
        return [self.path._names.index(name) for name in self.path._free]

    @cached_property
    def _held_arguments(self) -> list[Any]:
        return [self.path._held.get(name, np.nan) * self.factors[name] for name in self.path._names]

    def _arguments(self, params: Params) -> tuple[list[Any], Any, Any]:
        """All of the path's parameters; the c of any factor exp(c·power) put on its rate; and that factor."""
        arguments = self._held_arguments.copy()
        for place, value in zip(self._places, params[self.free_level :], strict=True):
            arguments[place] = value
        anchor = 0.0 if self.anchored else self.path._anchor(self.scale)
        if self.free_level and self._paris:
            anchor = anchor + self.level(params)
        elif not anchor:
            return arguments, None, 1.0
        factor = np.exp(np.minimum(anchor * arguments[1], 300))
        return [arguments[0] * factor, arguments[1]], anchor, factor

    def _with_level(self, g: Array, params: Params) -> Array:
        g = np.minimum(np.maximum(g, -RUNAWAY), RUNAWAY)
        return g + self.level(params) if self.free_level else g
