"""The paths that pass from one phase of degradation to another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._numerics import Array
from ._base import TINY, _Path
from ._built_in import _SpanAndRate

_RATE_RANGE = (1e-3, 1e6)  # below this, a slope adds nothing that a test could show
_KNEE_WIDTH = 0.1  # of the onset; the slope makes three quarters of its turn within two widths of it
_AT_START = np.log1p(np.exp(-1 / _KNEE_WIDTH))  # the rounding of the knee that reaches back to time 0
_SOONEST = 1e-9  # a normal law gives some durations and onsets at or below 0


@dataclass(frozen=True)
class _Sum(_Path):
    """A sum of two curves, each with its own coefficient. It ends as a straight line."""

    def _value(self, t: Array, *p: Any) -> Array:
        return self._slopes(t, *p)[0]

    def _solve(self, name: str, t: Array, g: Array, *p: Any) -> tuple[Array, Any]:
        place = self._names.index(name)
        rest, slopes, _ = self._slopes(t, *p[:place], 0.0, *p[place + 1 :])
        return (g - rest) / np.maximum(slopes[place], TINY), True


@dataclass(frozen=True)
class RunIn(_Sum):
    """g(t) = rate·t + span·(1 − exp(−t/duration)): an early transient, then steady wear.

    Parameters
    ----------
    rate : float, default=None
        The slope once the run-in is over. A value holds it fixed.
    span : float, default=None
        The change that the run-in adds. A negative span is an early recovery. A value holds it fixed.
    duration : float, default=None
        The time by which 63% of the run-in is done. A value holds it fixed.

    Examples
    --------
    >>> import numpy as np
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import RunIn
    >>> X = [[unit, time] for unit in range(5) for time in range(1, 13)]
    >>> y = [(1 + unit / 10) * time + 4 * (1 - np.exp(-time / 2)) for unit, time in X]
    >>> model = NLMELeastSquares(unit=0, time=1, start=0, path=RunIn()).fit(X, y)
    >>> print(f"{model.params_['span']:.2f}, {model.params_['duration']:.2f}")
    4.00, 2.00
    """

    rate: float | None = None
    span: float | None = None
    duration: float | None = None

    _name = "run_in"
    _dimensions: ClassVar = {"rate": (1, -1), "span": (1, 0), "duration": (0, 1)}
    _positive = ("rate", "duration")
    _terms = _solvable = ("rate", "span")
    _varying = _speeds = ("rate",)
    _timing = "duration"
    _last_phase = "the end of a run-in"
    _ranges: ClassVar = {"rate": _RATE_RANGE}

    def _window(self, first: float, last: float) -> tuple[float, float]:
        return first / 5, 2 * last

    def _turn(self, *p: Any) -> Any:
        return p[1]

    def _in_sight(self, *p: Any) -> Any:
        return 2 * p[2]

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        duration = np.maximum(p[2], _SOONEST)
        age, steady = t / duration, p[0] * t
        done = -np.expm1(-age)
        by_log_age = p[1] * age * np.exp(-age)
        return steady + p[1] * done, [t, done, -by_log_age / duration], steady + by_log_age

    def _value(self, t: Array, *p: Any) -> Array:
        return p[0] * t - p[1] * np.expm1(t / -np.maximum(p[2], _SOONEST))

    def _peak(self, *p: Any) -> Any:
        duration = np.maximum(p[2], _SOONEST)
        ratio = p[1] / np.maximum(-p[0] * duration, TINY)
        return np.where(p[0] < 0, duration * np.log(np.maximum(ratio, 1.0)), np.inf)


@dataclass(frozen=True)
class RootLinear(_Sum):
    """g(t) = root·√t + rate·t: growth limited by diffusion, beside a steady loss.

    Parameters
    ----------
    root : float, default=None
        The change that the first term makes by time 1. A value holds it fixed.
    rate : float, default=None
        The slope in the long run. A value holds it fixed.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import RootLinear
    >>> X = [[unit, time] for unit in range(5) for time in range(1, 9)]
    >>> y = [3 * time**0.5 + (1 + unit / 10) * time for unit, time in X]
    >>> model = NLMELeastSquares(unit=0, time=1, start=0, path=RootLinear()).fit(X, y)
    >>> print(f"{model.params_['root']:.2f}, {model.params_['rate_mean']:.1f}")
    3.00, 1.2
    """

    root: float | None = None
    rate: float | None = None

    _name = "root_linear"
    _dimensions: ClassVar = {"root": (1, -0.5), "rate": (1, -1)}
    _positive = ("rate",)
    _terms = _solvable = ("rate", "root")
    _varying = _speeds = ("rate",)
    _last_phase = "steady loss"
    _ranges: ClassVar = {"rate": _RATE_RANGE}

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        root = np.sqrt(t)
        return p[0] * root + p[1] * t, [root, t], p[0] * root / 2 + p[1] * t

    def _peak(self, *p: Any) -> Any:
        return np.where(p[1] < 0, (np.maximum(p[0], 0.0) / np.maximum(-2 * p[1], 1e-100)) ** 2, np.inf)

    def _time(self, g: Array, *p: Any) -> Array:
        discriminant = p[0] ** 2 + 4 * p[1] * g
        divisor = p[0] + np.sqrt(np.maximum(discriminant, 0.0))
        return np.where(discriminant >= 0, (2 * g / np.maximum(divisor, 0.0)) ** 2, np.inf)


@dataclass(frozen=True)
class Knee(_Sum):
    """A slope of ``rate`` that turns smoothly to ``late_rate`` at ``onset``: wear-out, or the end of an incubation.

    The slope at t is rate + (late_rate − rate) / (1 + exp(−10·(t/onset − 1))), and g is its integral.

    Parameters
    ----------
    rate : float, default=None
        The slope before the knee. A value holds it fixed: 0 for a path that is flat until then.
    late_rate : float, default=None
        The slope after it. A value holds it fixed.
    onset : float, default=None
        The time at which the two lines meet. A value holds it fixed.

    References
    ----------
    Bacon, D. W. and Watts, D. G. (1971). Estimating the transition between two intersecting straight
    lines. Biometrika 58, 525–534.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import Knee
    >>> X = [[unit, time] for unit in range(9) for time in range(1, 21)]
    >>> y = [(1 + unit / 10) * (time + 3 * max(time - 12, 0)) for unit, time in X]
    >>> model = NLMELeastSquares(unit=0, time=1, start=0, path=Knee()).fit(X, y)
    >>> print(f"{model.params_['onset']:.0f}")
    12
    """

    rate: float | None = None
    late_rate: float | None = None
    onset: float | None = None

    _name = "knee"
    _dimensions: ClassVar = {"rate": (1, -1), "late_rate": (1, -1), "onset": (0, 1)}
    _positive = ("late_rate", "onset")
    _terms = _solvable = _varying = ("late_rate", "rate")
    _speeds = ("late_rate", "onset")
    _timing = "onset"
    _last_phase = "the far side of a knee"
    _ranges: ClassVar = {"rate": _RATE_RANGE, "late_rate": _RATE_RANGE}

    def _window(self, first: float, last: float) -> tuple[float, float]:
        return first, 1.25 * last

    def _turn(self, *p: Any) -> Any:
        return p[1] - p[0]

    def _in_sight(self, *p: Any) -> Any:
        return (1 + _KNEE_WIDTH) * p[2]

    def _value(self, t: Array, *p: Any) -> Array:
        early, late, *_ = self._phases(t, np.maximum(p[2], _SOONEST))
        return p[0] * early + p[1] * late

    @staticmethod
    def _phases(t: Array, onset: Array) -> tuple[Array, Array, Array, Array]:
        """The time spent at each slope, the time by which ``t`` is past the onset, and the odds of the other slope.

        Neither of the first two is a difference from t, which would cancel far from the knee.
        """
        past, width = t - onset, _KNEE_WIDTH * onset
        odds = np.exp(np.maximum(np.abs(past) / -width, -700.0))
        rounding = width * (np.log1p(odds) - _AT_START)
        return np.minimum(t, onset) - rounding, np.maximum(past, 0.0) + rounding, past, odds

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        onset = np.maximum(p[2], _SOONEST)
        early, late, past, odds = self._phases(t, onset)
        turn, still_early = p[1] - p[0], t * np.maximum(odds, past < 0) / (1 + odds)
        by_onset = turn * (still_early - early) / onset
        return p[0] * early + p[1] * late, [early, late, by_onset], p[1] * t - turn * still_early

    def _peak(self, *p: Any) -> Any:
        odds = np.log(np.maximum(p[0], TINY)) - np.log(np.maximum(-p[1], TINY))
        return np.where(p[1] < 0, np.maximum(p[2], _SOONEST) * np.maximum(1 + _KNEE_WIDTH * odds, 0), np.inf)


@dataclass(frozen=True)
class Gompertz(_SpanAndRate):
    """An S-curve from 0 to ``span``: damage that starts slowly, spreads, and runs out of material.

    g(t) = span·(G(t) − G(0)) / (1 − G(0)), where G(t) = exp(−exp(delay − rate·t)).

    Parameters
    ----------
    span : float, default=None
        The whole change. A unit whose span is short of the threshold never fails. A value holds it fixed.
    rate : float, default=None
        The pace: near the top, what is left shrinks by this share in a unit of time. A value holds it fixed.
    delay : float, default=None
        The curve is steepest at the time delay / rate. A value holds it fixed.

    References
    ----------
    Winsor, C. P. (1932). The Gompertz curve as a growth curve. Proceedings of the National Academy of
    Sciences 18, 1–8.

    Examples
    --------
    >>> import numpy as np
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.paths import Gompertz
    >>> X = [[unit, time] for unit in range(5) for time in range(1, 13)]
    >>> y = [(1 + unit / 10) * np.exp(-np.exp(3 - 0.6 * time)) for unit, time in X]
    >>> model = NLMELeastSquares(unit=0, time=1, start=0, path=Gompertz()).fit(X, y)
    >>> print(f"{model.params_['rate']:.2f}, {model.params_['delay']:.2f}")
    0.60, 3.00
    """

    delay: float | None = None

    _name = "gompertz"
    _dimensions: ClassVar = {"span": (1, 0), "rate": (0, -1), "delay": (0, 0)}
    _positive = ("rate", "delay")
    _ranges: ClassVar = {"span": (1e-30, 1e2), "rate": (3e-3, 1e6), "delay": (0.05, 50.0)}
    _grid: ClassVar = {"rate": np.geomspace(0.5, 32, 13), "delay": np.geomspace(0.25, 16, 13)}
    _last_phase = "the upper half of an S-curve"

    def _in_sight(self, *p: Any) -> Any:
        return self._inverse(np.array(0.5), p[2]) / p[1]

    def _value(self, t: Array, *p: Any) -> Array:
        return self._slopes(t, *p)[0]

    def _slopes(self, t: Array, *p: Any) -> tuple[Array, list[Array], Array]:
        at_start, now = (np.exp(np.clip(x, -700.0, 100.0)) for x in (p[2], p[2] - p[1] * t))
        floor, height, room = np.exp(-at_start), np.exp(-now), -np.expm1(-at_start)
        shape = (height - floor) / room
        by_age = p[0] * height * now / room
        by_delay = p[0] * (1 - shape) * floor * at_start / room - by_age
        return p[0] * shape, [shape, by_age * t, by_delay], by_age * t * p[1]

    def _inverse(self, share: Array, *rest: Any) -> Array:
        share, floor = np.clip(share, 0.0, 1.0), np.exp(-np.exp(np.minimum(rest[0], 100.0)))
        return rest[0] - np.log(np.abs(np.log(share + (1 - share) * floor)))
