"""The paths that have a name."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._numerics import Array
from .._panel import Scale
from ._base import TINY, _Path

_MAX_EXPONENT = 200.0  # keeps an exponential, and its square, finite
_MIN_POWER = 1e-3  # a normal law gives some powers at or below 0, where t^power would not start at 0
_POWER_RANGE = (0.01, 100.0)  # past these, t^power is a step
_TANGENT_BELOW = 1e-5  # a logarithm is continued by its tangent here, so that a fit can find its way back


@dataclass(frozen=True)
class Linear(_Path):
    """g(t) = rate·t: wear, and most change over a short span.

    Parameters
    ----------
    rate : float, default=None
        The change in a unit of time. A value holds it fixed.

    References
    ----------
    Lu, C. J. and Meeker, W. Q. (1993). Using degradation measures to estimate a time-to-failure
    distribution. Technometrics 35, 161–174.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import Linear
    >>> X = [[unit, time] for unit in range(5) for time in range(1, 9)]
    >>> y = [(0.8 + unit / 10) * time for unit, time in X]
    >>> model = NLMELeastSquares(threshold=20, unit=0, time=1, start=0, path=Linear()).fit(X, y)
    >>> print(f"{model.percentile_(0.5):.0f}")
    20
    """

    rate: float | None = None

    _name = "linear"
    _dimensions: ClassVar = {"rate": (1, -1)}
    _amplitude = "rate"
    _solvable = ("rate",)

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * t

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        g = p[0] * t
        return g, [t], g

    def _time(self, g: Array, *p: Any) -> Array:
        return g / np.maximum(p[0], 0.0)

    def _solve(self, name: str, t: Array, g: Array, *p: Any) -> tuple[Array, Any]:
        return g / t, True


@dataclass(frozen=True)
class Power(_Path):
    """g(t) = rate·t^power: diffusion, oxidation and hot-carrier damage.

    Parameters
    ----------
    rate : float, default=None
        The change by time 1. A value holds it fixed.
    power : float, default=None
        Below 1 the path slows down, and above 1 it speeds up. A value holds it fixed: 0.5 for diffusion.

    References
    ----------
    Wu, S.-J. and Shao, J. (1999). Reliability analysis using the least squares method in nonlinear
    mixed-effect degradation models. Statistica Sinica 9, 855–877.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.datasets import make_resistor
    >>> from degrakit.paths import Power
    >>> X, y, _ = make_resistor(random_state=0)
    >>> model = NLMELeastSquares(path=Power(), effects={"rate": "exponential"}).fit(X, y)
    >>> print(f"{model.params_['power']:.2f}")
    0.46
    >>> list(model.set_params(path=Power(power=0.5)).fit(X, y).params_.index)
    ['rate_mean', 'noise_sd']
    """

    rate: float | None = None
    power: float | None = None

    _name = "power"
    _dimensions: ClassVar = {"rate": (1, 0), "power": (0, 0)}  # and the anchor carries the rate's time^−power
    _positive = ("power",)
    _amplitude = "rate"
    _solvable = ("rate",)
    _ranges: ClassVar = {"power": _POWER_RANGE}
    _grid: ClassVar = {"power": np.geomspace(0.125, 8, 13)}

    def _anchor(self, scale: Scale) -> float:
        return float(np.log(scale.time))

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * _raised(t, p[1])

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        shape = _raised(t, p[1])
        g = p[0] * shape
        return g, [shape, g * np.log(np.maximum(t, TINY))], g * p[1]

    def _time(self, g: Array, *p: Any) -> Array:
        return (g / np.maximum(p[0], 0.0)) ** (1 / np.maximum(p[1], _MIN_POWER))


@dataclass(frozen=True)
class _SpanAndRate(_Path):
    """g(t) = span·f(rate·t)."""

    span: float | None = None
    rate: float | None = None

    _dimensions: ClassVar = {"span": (1, 0), "rate": (0, -1)}
    _positive: ClassVar[tuple[str, ...]] = ("rate",)
    _amplitude = "span"
    _solvable = ("span", "rate")
    _ranges: ClassVar = {"span": (1e-30, 1e3), "rate": (3e-3, 1e6), "power": _POWER_RANGE}

    @abstractmethod
    def _inverse(self, share: Array, *rest: Any) -> Array:
        """The inverse of f, infinite outside its range."""

    def _time(self, g: Array, *p: Any) -> Array:
        time = self._inverse(g / p[0], *p[2:]) / p[1]
        return np.where(time >= 0, time, np.inf)

    def _solve(self, name: str, t: Array, g: Array, *p: Any) -> tuple[Array, Any]:
        if name == "span":
            return super()._solve(name, t, g, *p)
        return self._inverse(g / p[0], *p[2:]) / t, p[0] >= 0


@dataclass(frozen=True)
class Exponential(_SpanAndRate):
    """g(t) = span·(exp(rate·t) − 1): damage that feeds on itself.

    Parameters
    ----------
    span : float, default=None
        The size of the curve, in the units of the readings. A value holds it fixed.
    rate : float, default=None
        The relative growth of the slope in a unit of time. A value holds it fixed.

    References
    ----------
    Lu, C. J. and Meeker, W. Q. (1993). Using degradation measures to estimate a time-to-failure
    distribution. Technometrics 35, 161–174.

    Examples
    --------
    >>> import numpy as np
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import Exponential
    >>> X = [[unit, time] for unit in range(5) for time in range(1, 9)]
    >>> y = [(1 + unit / 10) * np.expm1(0.3 * time) for unit, time in X]
    >>> model = NLMELeastSquares(unit=0, time=1, start=0, path=Exponential()).fit(X, y)
    >>> print(f"{model.params_['rate']:.2f}")
    0.30
    """

    _name = "exponential"
    _grid: ClassVar = {"rate": np.geomspace(1 / 16, 16, 13)}
    _bend = 1

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * np.expm1(np.minimum(p[1] * t, _MAX_EXPONENT))

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        shape = self._value(t, 1.0, p[1])
        by_rate = p[0] * t * (shape + 1)
        return p[0] * shape, [shape, by_rate], by_rate * p[1]

    def _inverse(self, share: Array, *rest: Any) -> Array:
        return np.log1p(np.maximum(share, -1.0))


@dataclass(frozen=True)
class Logarithmic(_SpanAndRate):
    """g(t) = span·log(1 + rate·t): creep, and other damage that slows without stopping.

    Parameters
    ----------
    span : float, default=None
        In the long run, the change as the time grows by a factor e. A value holds it fixed.
    rate : float, default=None
        One over the time at which the slope has halved. A value holds it fixed.

    Examples
    --------
    >>> import numpy as np
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import Logarithmic
    >>> X = [[unit, time] for unit in range(5) for time in range(1, 9)]
    >>> y = [(1 + unit / 10) * np.log1p(2 * time) for unit, time in X]
    >>> model = NLMELeastSquares(unit=0, time=1, start=0, path=Logarithmic()).fit(X, y)
    >>> print(f"{model.params_['rate']:.2f}")
    2.00
    """

    _name = "logarithmic"
    _grid: ClassVar = {"rate": np.geomspace(1 / 16, 256, 13)}
    _bend = -1

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * _log1p(p[1] * t)[0]

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        shape, slope = _log1p(p[1] * t)
        by_rate = p[0] * t * slope
        return p[0] * shape, [shape, by_rate], by_rate * p[1]

    def _inverse(self, share: Array, *rest: Any) -> Array:
        return np.expm1(share)


@dataclass(frozen=True)
class Saturating(_SpanAndRate):
    """g(t) = span·(1 − exp(−(rate·t)^power)): a reaction that uses up its material.

    Parameters
    ----------
    span : float, default=None
        The whole change. A unit whose span is short of the threshold never fails. A value holds it fixed.
    rate : float, default=None
        One over the time by which 63% of the change is done. A value holds it fixed.
    power : float or None, default=1.0
        None estimates it. Above 1 the curve is S-shaped.

    References
    ----------
    Meeker, W. Q., Escobar, L. A. and Lu, C. J. (1998). Accelerated degradation tests: modeling and
    analysis. Technometrics 40, 89–99.

    Examples
    --------
    >>> import numpy as np
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import Saturating
    >>> X = [[unit, time] for unit in range(5) for time in range(1, 9)]
    >>> y = [(1 + unit / 10) * (1 - np.exp(-((time / 4) ** 2))) for unit, time in X]
    >>> model = NLMELeastSquares(unit=0, time=1, start=0, path=Saturating(power=None)).fit(X, y)
    >>> print(f"{model.params_['rate']:.2f}, {model.params_['power']:.2f}")
    0.25, 2.00
    """

    power: float | None = 1.0

    _name = "saturating"
    _dimensions: ClassVar = {"span": (1, 0), "rate": (0, -1), "power": (0, 0)}
    _positive = ("rate", "power")
    _grid: ClassVar = {"rate": np.geomspace(1 / 16, 64, 11), "power": np.geomspace(0.25, 4, 5)}
    _bend = -1

    def _value(self, t: Array, *p: Any) -> Array:
        return -p[0] * np.expm1(-self._exponent(p[1] * t, p[2]))

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        age = p[1] * t
        exponent = self._exponent(age, p[2])
        shape = -np.expm1(-exponent)
        by_log_exponent = p[0] * (1 - shape) * exponent
        by_log_time = by_log_exponent * p[2]
        by_power = by_log_exponent * (np.log(np.maximum(np.abs(age), TINY)) if self.power is None else 0.0)
        return p[0] * shape, [shape, by_log_time / np.where(p[1] == 0, TINY, p[1]), by_power], by_log_time

    def _exponent(self, age: Array, power: Any) -> Array:
        exponent = age if self.power == 1 else np.sign(age) * _raised(np.abs(age), power)
        return np.maximum(exponent, -_MAX_EXPONENT)

    def _inverse(self, share: Array, *rest: Any) -> Array:
        exponent = -np.log1p(-np.minimum(share, 1.0))
        return np.sign(exponent) * np.abs(exponent) ** (1 / np.maximum(rest[0], _MIN_POWER))


@dataclass(frozen=True)
class Paris(_Path):
    """g(t) = −log(1 − exp(level·power)·rate·power·t) / power: crack growth, for ``response="log"``.

    It solves da/dt = rate·a^(1 + power) for the log of the crack length a. With a positive power the
    crack runs away in a finite time. For a falling path, −level stands in for level.

    Parameters
    ----------
    rate : float, default=None
        The speed of a crack of length 1. A value holds it fixed.
    power : float, default=None
        Half the exponent of Paris's law, less 1. A value holds it fixed.

    References
    ----------
    Lu, C. J. and Meeker, W. Q. (1993). Using degradation measures to estimate a time-to-failure
    distribution. Technometrics 35, 161–174.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.datasets import load_alloy_a
    >>> from degrakit.paths import Paris
    >>> model = NLMELeastSquares(response="log", path=Paris()).fit(*load_alloy_a(return_X_y=True))
    >>> print(f"{model.params_['rate_mean']:.2f}, {model.params_['power_mean']:.2f}")
    3.73, 1.57
    """

    rate: float | None = None
    power: float | None = None

    _name = "paris"
    _dimensions: ClassVar = {"rate": (1, -1), "power": (-1, 0)}
    _solvable = ("rate",)
    _varying = ("rate", "power")
    _ranges: ClassVar = {"power": _POWER_RANGE}
    _grid: ClassVar = {"power": np.array([-4, -2, -1, -0.5, -0.2, 0.05, 0.2, 0.35, 0.5, 0.75, 1, 1.5])}

    def _anchor(self, scale: Scale) -> float:
        return scale.sign * scale.origin / scale.value

    def _value(self, t: Array, *p: Any) -> Array:
        power = _off_zero(p[1])
        return _log1p(-p[0] * power * t)[0] / -power

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        power = _off_zero(p[1])
        log, slope = _log1p(-p[0] * power * t)
        g, by_rate = log / -power, t * slope
        by_log_time = by_rate * p[0]
        return g, [by_rate, (by_log_time - g) / power], by_log_time

    def _time(self, g: Array, *p: Any) -> Array:
        return self._solve("rate", np.maximum(p[0], 0.0), g, *p)[0]  # rate and time enter as a product

    def _solve(self, name: str, t: Array, g: Array, *p: Any) -> tuple[Array, Any]:
        power = _off_zero(p[1])
        return np.expm1(-power * g) / -power / t, True


def _raised(t: Array, power: Any) -> Array:
    return np.minimum(t ** np.maximum(power, _MIN_POWER), 1e100)


def _log1p(x: Array) -> tuple[Array, Array]:
    """log(1 + x) and its derivative."""
    if np.size(x) and np.minimum.reduce(x, axis=None) > _TANGENT_BELOW - 1:
        return np.log1p(x), 1 / (1 + x)
    inside = np.maximum(x, _TANGENT_BELOW - 1)
    slope = 1 / (1 + inside)
    return np.log1p(inside) + (x - inside) * slope, slope


def _off_zero(power: Any) -> Any:
    return np.copysign(np.maximum(np.abs(power), 1e-7), power)
