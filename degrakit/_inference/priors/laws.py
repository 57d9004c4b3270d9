"""One prior: a frozen scipy distribution, or a number that holds a parameter fixed."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from ..._numerics import Array

Priors: TypeAlias = Mapping[str, Any]

PROBITS = np.linspace(-5.0, 5.0, 401)
"""At which the quantiles of a distribution are tabulated."""


def is_distribution(prior: Any) -> bool:
    """Whether it is a frozen, continuous distribution of scipy's."""
    return isinstance(getattr(prior, "dist", None), stats.rv_continuous)


def read_priors(priors: Any) -> dict[str, Any]:
    """The ``priors`` parameter, checked as far as it can be without a fit, with its numbers as floats."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
        raise ValueError(
            "priors must map names in params_ to distributions or numbers, as in "
            f"{{'activation_energy[temp_c]': scipy.stats.norm(0.7, 0.1)}}; got {priors!r}."
        )
    return {name: _read(name, priors[name]) for name in sorted(priors)}


def _read(name: str, prior: Any) -> Any:
    if isinstance(prior, Real) and not isinstance(prior, bool) and np.isfinite(float(prior)):
        return float(prior)
    if not is_distribution(prior):
        raise ValueError(
            f"priors[{name!r}] must be a finite number, or a continuous scipy distribution with its parameters "
            f"given, such as scipy.stats.norm(0.7, 0.1); got {describe(prior)}."
        )
    with np.errstate(all="ignore"):
        if np.ndim(prior.median()) or not 0 < spread(prior) < np.inf:
            raise ValueError(
                f"priors[{name!r}] is {describe(prior)}, which is not one distribution with a spread. Check its "
                "parameters. To hold the parameter fixed, give a number."
            )
    return prior


def describe(prior: Any) -> str:
    """A prior as it would be typed, and the same in every run."""
    if isinstance(prior, stats.rv_continuous | stats.rv_discrete):
        return f"{prior.name} with no parameters"
    if not isinstance(getattr(prior, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return repr(prior)
    given = [*map(str, prior.args), *(f"{key}={value}" for key, value in prior.kwds.items())]
    return f"{prior.dist.name}({', '.join(given)})"


def quantiles(law: Any) -> Array:
    """At ``PROBITS``."""
    return law.ppf(ndtr(PROBITS))


def spread(law: Any) -> float:
    """A quarter of the range that holds 95.4%: a normal distribution's standard deviation, and finite for any."""
    return float(np.ptp(law.ppf(ndtr([-2.0, 2.0])))) / 4


def mode(law: Any) -> float:
    """Where the density is highest, or the median if it is as high there."""
    x, median = quantiles(law), float(law.median())
    density = law.logpdf(x)
    if density[best := int(np.nanargmax(density))] <= law.logpdf(median):
        return median
    low, high = x[max(best - 1, 0)], x[min(best + 1, len(x) - 1)]
    share = minimize_scalar(lambda share: -law.logpdf(low + share * (high - low)), bounds=(0, 1)).x
    return float(low + share * (high - low))
