"""What a lower limit of life can rest on when the fitted shape levels off after the readings end.

Readings cannot show that wear stops, so the limit comes from paths that go on in a straight line instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.fit import Fit
from .._numerics import Array
from .._numerics.delta import delta_variance
from .._panel import Panel

_LEAST_POWER = 0.15  # of time, in a shape that keeps going: the slowest law in common use is t^(1/6)
_DECADES = 10.0 ** np.arange(8)  # times the length of the test, over which the power is measured
_FAR = 1e3  # times the range of the readings; a path that gets so far has not levelled off short of anything
_LEAST_PACE = 0.5  # of the average over the test, which is what diffusion's √t has at its end


@dataclass(frozen=True, eq=False)
class Continued:
    """A fit whose units also fail if a straight line from the end of the test takes them to the level.

    The line has the pace of the second half of the test, in proportion to each unit's wear. This stands in for
    a ``Fit`` wherever only the life and its error are needed.
    """

    fit: Fit
    panel: Panel
    stress: Array
    end: float
    """The time, at this stress, that the test covers."""

    @property
    def levels_off(self) -> bool:
        """Whether, in some decade after the test, the mean path grows more slowly than any law of wear."""
        path = self._mean_path(np.append(0.0, _DECADES))
        wear = path[1:] - path[0]
        return bool(((wear[1:] < _FAR) & (wear[1:] <= np.abs(wear[:-1]) * 10**_LEAST_POWER)).any())

    @property
    def grouped(self) -> bool:
        return self.fit.grouped

    @property
    def vector(self) -> Array:
        return self.fit.vector

    def moved(self, vector: Array) -> "Continued":
        return replace(self, fit=self.fit.moved(vector))

    def cdf(self, t: Array, level: Array, stress: Array) -> Array:
        start, pace = self._line
        growth = 1 + pace * np.maximum(t / self.end - 1, 0.0)
        on_line = self.fit.cdf(np.minimum(t, self.end), start + (level - start) / growth, stress)
        return np.maximum(on_line, self.fit.cdf(t, level, stress))

    def cdf_variance(self, covariance: Array, t: Array, level: Array, stress: Array) -> Array:
        return delta_variance(lambda x: self.moved(x).cdf(t, level, stress), self.vector, covariance)

    @cached_property
    def _line(self) -> tuple[float, float]:
        """The mean level at time 0, and the late pace as a share of the average."""
        start, middle, last = self._mean_path(np.array([0.0, 0.5, 1.0]))
        return start, np.fmax(2 * (last - middle) / (last - start), _LEAST_PACE) if last > start else 1.0

    def _mean_path(self, shares: Array) -> Array:
        panel, unit = self.panel, np.arange(len(shares))
        return self.fit.mean_path(
            Panel.unread(unit, shares * self.end, self.stress, panel.scale, panel.known_start)
        )
