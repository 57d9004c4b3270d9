"""One limit of every life percentile at once: a rising curve, from which those of R(t) are read too.

R(t) is at least 1 − p where the lower limit of the p-percentile is t. The curve is found on a fixed grid of p, so
a limit does not depend on what else was asked, and the two kinds of limit agree. Pointwise ones keep no order when
the error is mostly a shift in time, or mostly in the spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from .._numerics import Array
from .quantities import Percentiles, Reliabilities

NODES = ndtri([1e-4, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
"""The probits at which errors are measured, since that is costly. They change slowly in between."""
GRID = np.union1d(np.linspace(-6, 5, 89), [*NODES, *ndtri([0.001, 0.02, 0.2, 0.8, 0.95])])
_INSTANT = 1e-30


def rising(values: Array, anchor: int) -> Array:
    """The values, held level wherever they would turn back on their way outward from the one at ``anchor``."""
    earlier, later = np.minimum.accumulate(values[anchor::-1]), np.maximum.accumulate(values[anchor:])
    return np.concatenate([earlier[:0:-1], later])


@dataclass(frozen=True, eq=False)
class Band:
    """The lower (−1) or upper (1) limits of the percentiles at ``GRID``, in a panel's time. They never fall."""

    times: Array
    side: int

    @classmethod
    def ordered(cls, times: Array, side: int) -> "Band":
        """Pointwise limits, put in order outward from B10 for lower ones and from B90 for upper ones.

        A lower limit of one percentile holds for all later ones too, and an upper limit for all earlier ones. But
        errors in the far tails are too unsure to tighten any other limit, so there the looser limit prevails.
        """
        times = np.where(np.isnan(times), np.inf if side > 0 else 0.0, times)
        return cls(rising(times, int(np.searchsorted(GRID, ndtri(0.9 if side > 0 else 0.1)))), side)

    @cached_property
    def _near_zero(self) -> float:
        """The step in which Wald's limits pass through 0, if they do."""
        below, above = (self.times[np.isfinite(self.times) & (sign * self.times > 0)] for sign in (-1, 1))
        return float(above[0] - below[-1]) if len(below) and len(above) else _INSTANT

    def _log(self, t: Array) -> Array:
        """Log time, on which limits are nearly straight; but time itself near 0."""
        return np.arcsinh(t / self._near_zero)

    def read(self, quantity: Percentiles | Reliabilities) -> Array:
        """The limits of either quantity, in the user's units."""
        if isinstance(quantity, Reliabilities):
            return self.reliability(quantity.times)
        return self.life(quantity.p) * quantity.duration

    @np.errstate(all="ignore")
    def life(self, p: Array) -> Array:
        """The limits of the p-percentiles. Off the grid, the outer limit is left open."""
        before, after = self.times[[0, -1]]
        before, after = (min(before, 0.0), after) if self.side < 0 else (before, np.inf)
        z, ends = ndtri(p), np.concatenate([[before], self.times, [after]])
        found = np.sinh(np.interp(z, GRID, self._log(self.times))) * self._near_zero
        found = np.clip(found, ends[np.searchsorted(GRID, z, "right")], ends[np.searchsorted(GRID, z) + 1])
        found = np.select([z < GRID[0], z > GRID[-1]], [before, after], found)
        return np.select([p == 0, p == 1], [np.minimum(found, 0.0), np.inf], found)

    def reliability(self, t: Array) -> Array:
        """The limits of R(t): the inverse of ``life``."""
        finite = np.isfinite(self.times)
        if not finite.any():
            return np.ones(len(t))
        before, after = (None, np.inf) if self.side < 0 else (-np.inf, GRID[finite][-1] + 1e-9)
        # Where the curve is level, a time on it up to rounding belongs to the end that the limit vouches for.
        x = self._log(t) + self.side * 1e-12
        z = np.interp(x, self._log(self.times[finite]), GRID[finite], before, after)
        return np.where(t > 0, ndtr(-z), 1.0)
