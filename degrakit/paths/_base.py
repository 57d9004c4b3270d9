"""What a path supplies. docs/models/paths.md says how to add one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from .._numerics import Array
from .._numerics.roots import invert_cdf
from .._panel import Scale

TINY = 1e-300
_STEP = 1e-5  # of a central difference, relative to the variable; it balances truncation and rounding


@dataclass(frozen=True)
class _Path(ABC):
    """A curve that is 0 at t = 0. Its fields are its parameters, which the methods take in that order as ``*p``.

    A path must give ``_name``, ``_dimensions`` and ``_value``. The other methods work numerically, and a path
    overrides them with formulas for speed. All of them broadcast over the time and the parameters.
    """

    _name: ClassVar[str]
    _dimensions: ClassVar[Mapping[str, tuple[float, float]]]
    """The units of each parameter, as powers of the units of the value and of the time."""
    _positive: ClassVar[tuple[str, ...]] = ()
    """Parameters that must be positive. As fixed effects, they are estimated through their logarithms."""
    _amplitude: ClassVar[str | None] = None
    """The parameter that g is proportional to."""
    _terms: ClassVar[tuple[str, ...]] = ()
    """For a sum of curves, their coefficients. The first is the slope in the long run."""
    _varying: ClassVar[tuple[str, ...]] = ()
    """The parameters that differ between units until the readings show otherwise; if none, the first."""
    _speeds: ClassVar[tuple[str, ...]] = ()
    """Those of which at least one always differs, so that lives do; by default, the solvable ones."""
    _timing: ClassVar[str | None] = None
    """The parameter that is the time of a change of phase, and is sought within ``_window``."""
    _last_phase: ClassVar[str | None] = None
    """For a path whose end differs from its beginning, what readings must reach to show it, in words."""
    _solvable: ClassVar[tuple[str, ...]] = ()
    """The parameters that ``_solve`` can solve for, the best first."""
    _ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The values, in a panel's units, past which a positive parameter no longer changes the shape."""
    _grid: ClassVar[Mapping[str, Array]] = {}
    """Values of every parameter but the first solvable one, among which to look for starting values."""
    _bend: ClassVar[int] = 0
    """1 if g is always convex, −1 if it is concave, and 0 if it can be either."""

    def __post_init__(self) -> None:
        for name, value in self._held.items():
            if not is_number(value) or (name in self._positive and value <= 0):
                kind = "positive" if name in self._positive else "finite"
                raise ValueError(
                    f"{type(self).__name__}: {name} must be a {kind} number or None; got {value!r}."
                )

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(field.name for field in fields(self))

    @property
    def _held(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self._names if getattr(self, name) is not None}

    @property
    def _free(self) -> tuple[str, ...]:
        held = self._held
        return tuple(name for name in self._names if name not in held)

    # Units

    def _factors(self, scale: Scale) -> dict[str, float]:
        """What turns each parameter from the user's units into a panel's."""
        return {name: scale.time**-t / scale.value**v for name, (v, t) in self._dimensions.items()}

    def _rescaled(self, scale: Scale) -> _Path:
        """The path that takes times and parameters in a panel's units. A formula keeps its form in any units."""
        return self

    def _anchor(self, scale: Scale) -> float:
        """For a path of (rate, power): the c for which rate·exp(c·power) is its rate in a panel's units."""
        return 0.0

    def _window(self, first: float, last: float) -> tuple[float, float]:
        """The values of ``_timing`` that readings from the time ``first`` to ``last`` could tell apart."""
        return first, last

    # The phases

    def _turn(self, *p: Any) -> Any:
        """The size of the change of phase, without which the path is straight; None if it has no such size."""
        return None

    def _in_sight(self, *p: Any) -> Any:
        """The time from which readings show the first solvable parameter, which rules the end of the curve."""
        return 0.0

    # The curve

    @abstractmethod
    def _value(self, t: Array, *p: Any) -> Array:
        """g(t)"""

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        """g(t), its derivative in each parameter, and its derivative in log t."""

        def central_difference(index: int, step: Any) -> Array:
            up, down = [t, *p], [t, *p]
            up[index], down[index] = up[index] + step, down[index] - step
            slope = (self._value(*up) - self._value(*down)) / (2 * step)
            return np.where(np.isfinite(slope), slope, 0.0)

        slopes = [central_difference(j, _STEP * np.maximum(np.abs(one), 1e-3)) for j, one in enumerate(p, 1)]
        return self._value(t, *p), slopes, t * central_difference(0, _STEP * t)

    def _peak(self, *p: Any) -> Any:
        """The time from which the curve falls for good, as a sum does whose last slope is negative."""
        return np.inf

    def _time(self, g: Array, *p: Any) -> Array | None:
        """When the curve first reaches a positive ``g``: ``inf`` if never, None to leave it to the caller."""
        half, peak = np.full(np.broadcast(g, *p).shape, 0.5), self._peak(*p)
        return invert_cdf(lambda t: expit(self._value(np.minimum(t, peak), *p) / g - 1), half, 1.0)

    def _solve(self, name: str, t: Array, g: Array, *p: Any) -> tuple[Array, Any]:
        """The value of one parameter at which the curve is ``g`` at ``t``, and whether it rises with that one.

        This serves for the amplitude.
        """
        shape = self._value(
            t, *(1.0 if other == name else one for other, one in zip(self._names, p, strict=True))
        )
        rising = shape >= 0
        return g / np.where(rising, np.maximum(shape, TINY), shape), rising


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
