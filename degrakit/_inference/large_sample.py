"""Large-sample intervals, and the table in which every interval is reported."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import nctdtrit, ndtr, ndtri, stdtrit

from .._core.fit import Fit
from .._core.validation import check_number, check_option
from .._numerics import Array
from .._numerics.roots import invert_cdf
from .band import Band, surely_failing
from .quantities import Percentiles, Quantity, Reliabilities

_VAGUE = 0.5  # a standard error of log life, above which a percentile may be one that is never reached
_MOST_UNITS = 2000  # past this the non-central t hardly changes, and is costly to invert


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


def large_sample_interval(
    quantity: Quantity, fit: Fit, covariance: Array, n: int, tails: Tails, method: str
) -> pd.DataFrame:
    """The delta-method interval: plain (``"wald"``), or on the working scale, allowing for only ``n`` units."""
    check_option("method", method, ("auto", "wald"))
    with np.errstate(all="ignore"):
        work, error = quantity.measure(fit, covariance)
        estimate = quantity.estimate(fit, work)
        std_error = (
            np.where(error > 0, quantity.report(work) - quantity.report(work - 1e-6 * error), 0.0) / 1e-6
        )
        ends = []
        band = None
        if isinstance(quantity, Reliabilities) and method == "auto":
            band = Band.of(quantity, fit, covariance)
        for tail, side in ((tails.lower, -1), (tails.upper, 1)):
            if tail == 0:
                ends.append(quantity.report(np.full(len(work), side * np.inf)))
            elif method == "wald":
                ends.append(estimate - side * ndtri(tail) * std_error)
            else:
                limit = large_sample_limit(quantity, fit, work, error, n, tail, side)
                if band is not None:
                    nodes = band.nodes
                    at_nodes = large_sample_limit(
                        nodes.percentiles, fit, nodes.log_life, nodes.error, n, tail, side
                    )
                    limit = band.limit(at_nodes, limit, side)
                limit = quantity.report(limit)
                ends.append(limit if tail > 0.5 else side * np.maximum(side * limit, side * estimate))
        lower, upper = ends
        if isinstance(quantity, Percentiles):
            late = np.isinf(estimate) & (quantity.p < 1)
            std_error[late] = np.inf
            if method == "auto" and (vague := error > _VAGUE).any():
                late |= vague & (quantity.p > surely_failing(quantity.condition, fit, covariance))
            for end, tail, side in ((lower, tails.lower, -1), (upper, tails.upper, 1)):
                if tail > 0 and late.any():
                    end[late] = _from_cdf(
                        replace(quantity, p=quantity.p[late]), fit, covariance, n, tail, side
                    )
    return interval_table(quantity.index, estimate, std_error, lower, upper)


def large_sample_limit(
    quantity: Quantity, fit: Fit, work: Array, error: Array, n: int, tail: float, side: int
) -> Array:
    """One limit on the working scale.

    For a life, the allowance for few units is that of a normal sample of n, whose percentiles have
    non-central t limits (Johnson and Welch 1940). It applies in the share of the error that such a sample
    would explain; the rest, which comes from extrapolating in time or stress, gets Student's t.
    """
    n = max(n, 2)
    student = -stdtrit(n - 1, tail) * np.sqrt(n / (n - 1))
    if isinstance(quantity, Percentiles):
        z = np.clip(ndtri(quantity.p), -6, 6)
        z = z * np.sqrt(np.fmin(1.0, (1 + z * z / 2) / n / quantity.probit_error(fit, work, error) ** 2))
        size = min(n, _MOST_UNITS)
        shift, level = z * np.sqrt(size), tail if side > 0 else 1 - tail
        pivot = nctdtrit(size - 1, -shift, level) * np.sqrt(size / (size - 1))
        pivot = (pivot + shift) / np.sqrt(1 + z * z / 2)
        return work - np.where(np.isfinite(pivot), pivot, -side * student) * error
    return work + side * student * error


def _from_cdf(percentiles: Percentiles, fit: Fit, covariance: Array, n: int, tail: float, side: int) -> Array:
    """Limits for percentiles that may be infinite: the times at which the limits of the cdf reach them."""

    def cdf(t: Array) -> Array:
        quantity = Reliabilities(t, percentiles.condition, 1.0)
        return ndtr(-large_sample_limit(quantity, fit, *quantity.measure(fit, covariance), n, tail, side))

    return percentiles.duration * invert_cdf(cdf, percentiles.p, 1.0, tol=1e-4)
