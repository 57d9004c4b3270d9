"""Large-sample intervals, and the table in which every interval is reported."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.special import nctdtrit, ndtr, ndtri, stdtrit

from .._core.fit import Fit
from .._core.life import Condition
from .._core.validation import check_number, check_option
from .._numerics import Array
from .._numerics.roots import probit
from .._panel import Panel
from .band import GRID, NODES, Band, rising
from .percentile import ROUGH
from .plateau import Continued
from .quantities import Percentiles, Quantity, Reliabilities

_VAGUE = 0.5  # a standard error of log life, above which a percentile may be one that is never reached
# The share that ever fails moves as a tail probability does, so its standard error is an unsure guide.
_SURE_ERRORS = 6
_MOST_UNITS = 2000  # past this the non-central t hardly changes, and is costly to invert
_NODES = np.union1d(NODES, GRID[[0, -1]])
_GROUPED_TIMES = 150  # enough to follow a cdf that climbs in narrow steps
_LOG_TIMES = np.sinh(np.arange(-4, 9) * 0.6) / 2  # for limits of the cdf: close together near the test's end


@dataclass(frozen=True)
class Tails:
    """The chance of the truth lying below the lower limit, and above the upper; 0 leaves that end open."""

    lower: float
    upper: float

    @classmethod
    def of(cls, confidence: float, side: str = "two-sided") -> "Tails":
        check_number("confidence", confidence, 0, 1)
        check_option("side", side, ("two-sided", "lower", "upper"))
        miss = 1 - confidence
        return cls(*{"two-sided": (miss / 2, miss / 2), "lower": (miss, 0.0), "upper": (0.0, miss)}[side])


def interval_table(
    index: pd.Index, estimate: Array, std_error: Array, lower: Array, upper: Array
) -> pd.DataFrame:
    """The columns that every interval method returns."""
    return pd.DataFrame(
        {"estimate": estimate, "std_error": std_error, "lower": lower, "upper": upper}, index=index
    )


@np.errstate(all="ignore")
def large_sample_interval(
    quantity: Quantity,
    fit: Fit,
    covariance: Array,
    panel: Panel,
    tails: Tails,
    method: str,
    lives: "Lives | None" = None,
) -> pd.DataFrame:
    """The delta-method interval: plain (``"wald"``), or on the working scale, allowing for few units.

    ``lives`` are those under the quantity's condition, if they are at hand.
    """
    check_option("method", method, ("auto", "wald"))
    work, error = quantity.measure(fit, covariance)
    estimate = quantity.estimate(fit, work)
    std_error = np.where(error > 0, quantity.report(work) - quantity.report(work - 1e-6 * error), 0.0) / 1e-6
    if isinstance(quantity, Percentiles):
        std_error[np.isinf(estimate) & (quantity.p < 1)] = np.inf
    ends = []
    for tail, side in ((tails.lower, -1), (tails.upper, 1)):
        if tail == 0:
            limit = quantity.report(np.full(len(work), side * np.inf))
        elif isinstance(quantity, Percentiles | Reliabilities):
            lives = lives or Lives(fit, covariance, panel, quantity.condition)
            if method == "wald" and isinstance(quantity, Percentiles):
                plain = np.exp(work) * (1 - side * ndtri(tail) * error)
                limit = lives.in_order(quantity.p, plain, tail, side) * quantity.duration
            else:
                limit = lives.band(method, tail, side).read(quantity)
        elif method == "wald":
            limit = estimate - side * ndtri(tail) * std_error
        else:
            limit = quantity.report(work + side * _student(fit.sample_size(panel), tail) * error)
        ends.append(limit if tail > 0.5 else side * np.maximum(side * limit, side * estimate))
    return interval_table(quantity.index, estimate, std_error, *ends)


@dataclass(frozen=True, eq=False)
class Lives:
    """A fit's percentiles at ``GRID`` under one condition, with their large-sample limits, in a panel's time."""

    fit: Fit
    covariance: Array
    panel: Panel
    condition: Condition

    @cached_property
    def measured(self) -> tuple[Array, Array]:
        """The log lives, and their standard errors. Next to a node that is never reached, a life counts as such."""
        work, error = self._at_nodes
        lives = np.nan_to_num(np.interp(GRID, _NODES, work), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        if (between := np.isfinite(lives) & ~np.isin(GRID, _NODES)).any():
            # The cdf at these guesses says which percentiles they really are.
            z, finite = GRID.copy(), np.isfinite(lives)
            z[between] = probit(self.condition.cdf(self.fit, np.exp(lives[between])))
            node = np.searchsorted(_NODES, GRID[between])
            z[between] = np.clip(z[between], _NODES[node - 1], _NODES[node])
            lives[between] = np.interp(GRID[between], np.sort(z[finite]), lives[finite])
        return lives, np.where(np.isfinite(lives), self._join(error), 0.0)

    def band(self, method: str, tail: float, side: int) -> Band:
        """The limits by the method "auto" or "wald"."""
        return self.settle(self._pointwise(method, tail, side), tail, side, method)

    def in_order(self, p: Array, plain: Array, tail: float, side: int) -> Array:
        """The ``plain`` Wald limits of the p-percentiles, but the band's where order or a plateau has moved it."""
        times = self._pointwise("wald", tail, side)
        band = self.settle(times, tail, side, "wald")
        own = (band.times == times) & np.isfinite(self.measured[0])
        after = np.clip(np.searchsorted(GRID, z := ndtri(p)), 1, len(GRID) - 1)
        kept = own[after - 1] & own[after] & (z >= GRID[0]) & (z <= GRID[-1]) & np.isfinite(plain)
        return np.where(kept, np.clip(plain, band.times[after - 1], band.times[after]), band.life(p))

    def settle(self, times: Array, tail: float, side: int, method: str = "auto") -> Band:
        """Pointwise limits from any source as a band: in order, and with no lower limit that rests on a plateau."""
        if side > 0:
            return Band.ordered(times, side)
        line, (work, _) = self._continued, self.measured
        if (beyond := np.fmax(np.exp(work), times) > line.end).any() and line.levels_off:
            most = self._on_line._pointwise(method, tail, side)
            # A life on a flattening curve has a lopsided error, which can throw its limit far back into the test.
            # The line's life has no such fault. So a limit is not short of the end by more than twice the line's.
            least = line.end * np.clip(most / line.end, 0.0, 1.0) ** 2
            times = np.where(beyond, np.fmin(np.fmax(times, least), most), times)
        # Nor can a test show that units never fail: only that they outlast it, and those that fail before them.
        reached = np.fmax.accumulate(np.where(times < np.inf, times, 0.0))
        return Band.ordered(np.where(times == np.inf, np.maximum(reached, line.end), times), side)

    @cached_property
    def _percentiles(self) -> Percentiles:
        return Percentiles(ndtr(_NODES), self.condition, 1.0, tol=ROUGH)

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array]:
        return self._percentiles.measure(self.fit, self.covariance)

    @cached_property
    def _at_grid(self) -> tuple[Array, Array]:
        """As ``measured``, with nothing interpolated."""
        lives, error = (one.copy() for one in self.measured)
        finite = np.isfinite(lives)
        exact = Percentiles(ndtr(GRID[finite]), self.condition, 1.0, np.exp(lives[finite]))
        lives[finite], error[finite] = exact.measure(self.fit, self.covariance)
        return lives, error

    def _join(self, values: Array) -> Array:
        """Values at the nodes, carried smoothly to ``GRID`` among those whose lives are finite."""
        known = np.isfinite(self._at_nodes[0])
        if known.sum() < 2:
            return np.full(len(GRID), values[known].sum())
        # Errors can grow by orders of magnitude in a tail, which would bend a curve through the values themselves.
        values = np.arcsinh(np.nan_to_num(values[known]))
        return np.sinh(PchipInterpolator(_NODES[known], values)(np.clip(GRID, *_NODES[known][[0, -1]])))

    @cached_property
    def _continued(self) -> Continued:
        stress = self.condition.stress
        return Continued(self.fit, self.panel, stress, self.fit.time_covered(self.panel, stress))

    @cached_property
    def _on_line(self) -> "Lives":
        return replace(self, fit=cast(Fit, self._continued))

    @cached_property
    def _sample_size(self) -> int:
        fit = self.fit.fit if isinstance(self.fit, Continued) else self.fit
        return max(fit.sample_size(self.panel), 2)

    def _pointwise(self, method: str, tail: float, side: int) -> Array:
        """Each percentile's own limit."""
        work, error = self._at_grid if method == "wald" else self.measured
        late = np.isinf(work)
        if method == "wald":
            times = np.exp(work) * (1 - side * ndtri(tail) * error)
        elif self.fit.grouped:
            return self._from_cdf(tail, side)
        else:
            times = np.exp(work - self._join(self._pivots(tail, side) * self._at_nodes[1]))
            if (vague := error > _VAGUE).any():
                late |= vague & (ndtr(GRID) > self._surely_failing)
        return np.where(late, self._from_cdf(tail, side), times) if late.any() else times

    def _pivots(self, tail: float, side: int) -> Array:
        """How many standard errors the log life at each node lies above its limit.

        The allowance for few units is that of a normal sample of n, whose percentiles have non-central t limits
        (Johnson and Welch 1940). It applies in the share of the error that such a sample would explain; the rest,
        which comes from extrapolating in time or stress, gets Student's t.
        """
        n = self._sample_size
        z, size = _NODES * np.sqrt(self._explained), min(n, _MOST_UNITS)
        shift, level = z * np.sqrt(size), tail if side > 0 else 1 - tail
        pivot = nctdtrit(size - 1, -shift, level) * np.sqrt(size / (size - 1))
        pivot = (pivot + shift) / np.sqrt(1 + z * z / 2)
        return np.where(np.isfinite(pivot), pivot, -side * _student(n, tail))

    @cached_property
    def _explained(self) -> Array:
        error = self._percentiles.probit_error(self.fit, *self._at_nodes)
        return np.fmin(1.0, (1 + _NODES**2 / 2) / self._sample_size / error**2)

    @cached_property
    def _surely_failing(self) -> float:
        """A low bound on the share of units that ever fail. A percentile past it may well be infinite."""
        end, condition = np.array([1e40]), self.condition
        error = np.sqrt(self.fit.cdf_variance(self.covariance, end, condition.levels(end), condition.stress))
        return float((condition.cdf(self.fit, end) - _SURE_ERRORS * error)[0])

    @cached_property
    def _reliabilities(self) -> tuple[Array, Array, Array]:
        """Log times, with the probit of R(t) at each and its standard error."""
        lives = self._at_nodes[0][np.isfinite(self._at_nodes[0])]
        if self.fit.grouped and len(lives):
            lives = np.linspace(lives[0] - lives.std(), lives[-1] + lives.std(), _GROUPED_TIMES)
        x = np.union1d(_LOG_TIMES, lives)
        return x, *Reliabilities(np.exp(x), self.condition, 1.0).measure(self.fit, self.covariance)

    def _from_cdf(self, tail: float, side: int) -> Array:
        """Limits for percentiles that may be infinite or leap: the times at which the limits of the cdf reach them."""
        x, work, error = self._reliabilities
        z = np.clip(-work - side * _student(self._sample_size, tail) * error, GRID[0] - 1, GRID[-1] + 1)
        anchor = np.abs(work).argmin() if self.fit.grouped else np.searchsorted(x, 0.0)
        return np.exp(np.interp(GRID, rising(z, int(anchor)), x, -np.inf, np.inf))


def _student(n: int, tail: float) -> float:
    """How many standard errors away a limit lies, for the mean of a normal sample of n."""
    n = max(n, 2)
    return float(-stdtrit(n - 1, tail) * np.sqrt(n / (n - 1)))
