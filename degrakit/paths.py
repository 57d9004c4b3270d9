"""The curves g(t) of the mixed-effect models, in which a unit's path is level ± g(t).

A value given to a path holds that parameter fixed, in the units of the data: ``Power(power=0.5)``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ._numerics import Array
from ._panel import Scale

__all__ = ["Custom", "Exponential", "Linear", "Logarithmic", "Paris", "Power", "Saturating"]

_TINY = 1e-300
_MAX_EXPONENT = 200.0
_MIN_POWER = 1e-3
_BRINK = 1e-5  # a logarithm is continued by its tangent below this, so that a fit can find its way back


@dataclass(frozen=True)
class _Path(ABC):
    """A curve and what the fits need of it. The built-in ones keep their form in any units."""

    _name: ClassVar[str]
    _positive: ClassVar[tuple[str, ...]] = ()
    """Parameters that are positive, and so are estimated through their logarithm when common to all units."""
    _amplitude: ClassVar[str | None] = None
    """The parameter that g is proportional to."""
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {"power": (0.01, 100.0)}
    """The values, in a panel's units, past which a positive parameter no longer changes the shape."""
    _pivots: ClassVar[tuple[str, ...]] = ()
    """Parameters that ``_solve`` can solve for, the best first."""

    def __post_init__(self) -> None:
        for name, value in self._held.items():
            if not _is_number(value) or (name in self._positive and value <= 0):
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

    def _factors(self, scale: Scale) -> tuple[float, ...]:
        """What turns each parameter from the user's units into a panel's."""
        units = {"span": 1 / scale.value, "rate": scale.time, "power": 1.0}
        return tuple(units[name] for name in self._names)

    def _anchor(self, scale: Scale) -> float:
        """The c for which rate·exp(c·power) is the rate that the curve has in a panel's units."""
        return 0.0

    @abstractmethod
    def _value(self, t: Array, *p: Any) -> Array:
        """g(t), broadcast over the time and the parameters."""

    @abstractmethod
    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        """g(t), its derivative in each parameter, and t·g′(t)."""

    @abstractmethod
    def _shapes(self) -> dict[str, Array]:
        """Values of the parameters besides the first among which to look for a start."""

    def _time(self, rise: Array, *p: Any) -> Array | None:
        """The time at which g reaches a positive ``rise``: ``inf`` if never, None if there is no formula."""
        return None

    def _solve(self, name: str, t: Array, rise: Array, *p: Any) -> tuple[Array, Any]:
        """The value of one parameter at which g(t) = rise, and whether g rises with that parameter."""
        shape = self._value(t, 1.0, *p[1:])
        rising = shape >= 0
        return rise / np.where(rising, np.maximum(shape, _TINY), shape), rising


@dataclass(frozen=True)
class Linear(_Path):
    """g(t) = rate·t: wear, and most drift over a short span.

    Parameters
    ----------
    rate : float, optional
        A value holds the parameter fixed.
    """

    rate: float | None = None

    _name = "linear"
    _amplitude = "rate"
    _pivots = ("rate",)

    def _factors(self, scale: Scale) -> tuple[float, ...]:
        return (scale.time / scale.value,)

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * t

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        g = p[0] * t
        return g, [t], g

    def _shapes(self) -> dict[str, Array]:
        return {}

    def _time(self, rise: Array, *p: Any) -> Array:
        return rise / np.maximum(p[0], 0.0)

    def _solve(self, name: str, t: Array, rise: Array, *p: Any) -> tuple[Array, Any]:
        return rise / t, True


@dataclass(frozen=True)
class Power(_Path):
    """g(t) = rate·t^power: diffusion, oxidation and hot-carrier damage.

    Parameters
    ----------
    rate, power : float, optional
        A value holds the parameter fixed.
    """

    rate: float | None = None
    power: float | None = None

    _name = "power"
    _positive = ("power",)
    _amplitude = "rate"
    _pivots = ("rate",)

    def _factors(self, scale: Scale) -> tuple[float, ...]:
        return (1 / scale.value, 1.0)

    def _anchor(self, scale: Scale) -> float:
        return float(np.log(scale.time))

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * _raised(t, p[1])

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        shape = _raised(t, p[1])
        g = p[0] * shape
        return g, [shape, g * np.log(np.maximum(t, _TINY))], g * p[1]

    def _shapes(self) -> dict[str, Array]:
        return {"power": np.geomspace(0.125, 8, 13)}

    def _time(self, rise: Array, *p: Any) -> Array:
        return (rise / np.maximum(p[0], 0.0)) ** (1 / np.maximum(p[1], _MIN_POWER))


@dataclass(frozen=True)
class _Timed(_Path):
    """g(t) = span·f(rate·t)."""

    span: float | None = None
    rate: float | None = None

    _positive: ClassVar[tuple[str, ...]] = ("rate",)
    _amplitude = "span"
    _pivots = ("span", "rate")
    _ranges: ClassVar = {**_Path._ranges, "span": (1e-30, 1e3), "rate": (3e-3, 1e6)}

    @abstractmethod
    def _inverse(self, share: Array, *rest: Any) -> Array:
        """The inverse of f, infinite outside its range."""

    def _shapes(self) -> dict[str, Array]:
        return {"rate": np.geomspace(1 / 16, 256, 13)}

    def _time(self, rise: Array, *p: Any) -> Array:
        time = self._inverse(rise / p[0], *p[2:]) / p[1]
        return np.where(time >= 0, time, np.inf)

    def _solve(self, name: str, t: Array, rise: Array, *p: Any) -> tuple[Array, Any]:
        if name == "span":
            return super()._solve(name, t, rise, *p)
        return self._inverse(rise / p[0], *p[2:]) / t, p[0] >= 0


@dataclass(frozen=True)
class Exponential(_Timed):
    """g(t) = span·(exp(rate·t) − 1): damage that feeds on itself.

    Parameters
    ----------
    span, rate : float, optional
        A value holds the parameter fixed.
    """

    _name = "exponential"

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * np.expm1(np.minimum(p[1] * t, _MAX_EXPONENT))

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        shape = self._value(t, 1.0, p[1])
        by_rate = p[0] * t * (shape + 1)
        return p[0] * shape, [shape, by_rate], by_rate * p[1]

    def _inverse(self, share: Array, *rest: Any) -> Array:
        return np.log1p(np.maximum(share, -1.0))

    def _shapes(self) -> dict[str, Array]:
        return {"rate": np.geomspace(1 / 16, 16, 13)}


@dataclass(frozen=True)
class Logarithmic(_Timed):
    """g(t) = span·log(1 + rate·t): creep, and other damage that slows without stopping.

    Parameters
    ----------
    span, rate : float, optional
        A value holds the parameter fixed.
    """

    _name = "logarithmic"

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * _log1p(p[1] * t)[0]

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        shape, slope = _log1p(p[1] * t)
        by_rate = p[0] * t * slope
        return p[0] * shape, [shape, by_rate], by_rate * p[1]

    def _inverse(self, share: Array, *rest: Any) -> Array:
        return np.expm1(share)


@dataclass(frozen=True)
class Saturating(_Timed):
    """g(t) = span·(1 − exp(−(rate·t)^power)): a reaction that uses up its material.

    Parameters
    ----------
    span, rate : float, optional
        A value holds the parameter fixed.
    power : float or None, default=1.0
        None estimates it. Above 1 the curve is S-shaped.
    """

    power: float | None = 1.0

    _name = "saturating"
    _positive = ("rate", "power")

    def _value(self, t: Array, *p: Any) -> Array:
        return -p[0] * np.expm1(-self._dose(p[1] * t, p[2]))

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        age = p[1] * t
        dose = self._dose(age, p[2])
        shape = -np.expm1(-dose)
        by_log_dose = p[0] * (1 - shape) * dose
        pace = by_log_dose * p[2]
        by_power = by_log_dose * (np.log(np.maximum(np.abs(age), _TINY)) if self.power is None else 0.0)
        return p[0] * shape, [shape, pace / np.where(p[1] == 0, _TINY, p[1]), by_power], pace

    def _dose(self, age: Array, power: Any) -> Array:
        dose = age if self.power == 1 else np.sign(age) * _raised(np.abs(age), power)
        return np.maximum(dose, -_MAX_EXPONENT)

    def _inverse(self, share: Array, *rest: Any) -> Array:
        dose = -np.log1p(-np.minimum(share, 1.0))
        return np.sign(dose) * np.abs(dose) ** (1 / np.maximum(rest[0], _MIN_POWER))

    def _shapes(self) -> dict[str, Array]:
        return {"rate": np.geomspace(1 / 16, 64, 11), "power": np.geomspace(0.25, 4, 5)}


@dataclass(frozen=True)
class Paris(_Path):
    """g(t) = −log(1 − exp(level·power)·rate·power·t) / power: crack growth, for ``response="log"``.

    It solves da/dt = rate·a^(1 + power) for the log of the crack length a. With a positive power the
    crack runs away in a finite time. For a falling path, −level stands in for level.

    Parameters
    ----------
    rate, power : float, optional
        A value holds the parameter fixed.
    """

    rate: float | None = None
    power: float | None = None

    _name = "paris"
    _pivots = ("rate",)

    def _factors(self, scale: Scale) -> tuple[float, ...]:
        return (scale.time / scale.value, scale.value)

    def _anchor(self, scale: Scale) -> float:
        return scale.sign * scale.origin / scale.value

    def _value(self, t: Array, *p: Any) -> Array:
        power = _off_zero(p[1])
        return _log1p(-p[0] * power * t)[0] / -power

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        power = _off_zero(p[1])
        log, slope = _log1p(-p[0] * power * t)
        g, by_rate = log / -power, t * slope
        pace = by_rate * p[0]
        return g, [by_rate, (pace - g) / power], pace

    def _shapes(self) -> dict[str, Array]:
        return {"power": np.array([-4.0, -2.0, -1.0, -0.5, -0.2, 0.05, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5])}

    def _time(self, rise: Array, *p: Any) -> Array:
        return self._solve("rate", np.maximum(p[0], 0.0), rise, *p)[0]  # rate and time enter as a product

    def _solve(self, name: str, t: Array, rise: Array, *p: Any) -> tuple[Array, Any]:
        power = _off_zero(p[1])
        return np.expm1(-power * rise) / -power / t, True


@dataclass(frozen=True)
class Custom(_Path):
    """Any curve g(t) that never falls with t.

    Parameters
    ----------
    func : callable
        ``func(t, **parameters)``, in the units of the data. It must broadcast over arrays of times and
        of each parameter. It should be 0 at t = 0, since the model adds the level; NaN or ``inf`` stands
        for a path that has run away.
    initial : dict
        The name of each parameter, and a value of about the right size.

    Examples
    --------
    >>> path = Custom(lambda t, span, half: span * t / (half + t), {"span": 10.0, "half": 500.0})
    """

    func: Callable[..., Any]
    initial: Mapping[str, float]

    _name = "custom"
    _ranges: ClassVar = {}

    def __post_init__(self) -> None:
        if not callable(self.func):
            raise ValueError(f"Custom: func must be a function func(t, **parameters); got {self.func!r}.")
        if not (isinstance(self.initial, Mapping) and self.initial) or not all(
            isinstance(name, str) and _is_number(value) for name, value in self.initial.items()
        ):
            raise ValueError(
                f"Custom: initial must map each parameter's name to a number; got {self.initial!r}."
            )
        if "level" in self.initial:
            raise ValueError(
                "Custom: the model adds 'level' to every path, so leave it out of func and initial."
            )

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @property
    def _held(self) -> dict[str, float]:
        return {}

    def _factors(self, scale: Scale) -> tuple[float, ...]:
        return tuple(1 / (abs(value) or 1.0) for value in self.initial.values())

    def _value(self, t: Array, *p: Any) -> Array:
        g = np.asarray(self.func(t, **dict(zip(self.initial, p, strict=True))), dtype=float)
        return np.where(np.isnan(g), np.where(t > 0, np.inf, 0.0), g)

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        def by(index: int, step: Any) -> Array:
            up, down = [t, *p], [t, *p]
            up[index], down[index] = up[index] + step, down[index] - step
            slope = (self._value(*up) - self._value(*down)) / (2 * step)
            return np.where(np.isfinite(slope), slope, 0.0)

        sizes = [abs(value) or 1.0 for value in self.initial.values()]
        slopes = [by(j + 1, 1e-5 * np.maximum(np.abs(p[j]), 1e-3 * size)) for j, size in enumerate(sizes)]
        return self._value(t, *p), slopes, t * by(0, 1e-5 * t)

    def _shapes(self) -> dict[str, Array]:
        return {}


_BUILT_IN: dict[str, type[_Path]] = {
    path._name: path for path in (Linear, Power, Exponential, Saturating, Logarithmic, Paris)
}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def _raised(t: Array, power: Any) -> Array:
    return np.minimum(t ** np.maximum(power, _MIN_POWER), 1e100)


def _log1p(x: Array) -> tuple[Array, Array]:
    """log(1 + x) and its derivative."""
    inside = np.maximum(x, _BRINK - 1)
    slope = 1 / (1 + inside)
    return np.log1p(inside) + (x - inside) * slope, slope


def _off_zero(power: Any) -> Any:
    return np.copysign(np.maximum(np.abs(power), 1e-7), power)
