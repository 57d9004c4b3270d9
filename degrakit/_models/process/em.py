"""The EM algorithm for a Wiener process on a nonparametric time scale."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from ..._numerics import Array
from ..._numerics.optimize import squarem
from .problem import Estimate
from .process import LEAST_VARIANCE
from .steps import Steps
from .wiener import Wiener

_LEAPS = 8  # EM crawls near the maximum, where Newton's method takes over


def em_iterates(steps: Steps, start: Estimate) -> Iterator[Estimate]:
    """Estimates whose likelihood never falls, for exact readings and a fixed δ.

    The missing data are each unit's (ν, w) and its increments in the cells of the grid. A cell's slope s
    then has the expected log-likelihood −(n·log s + a/s + b·s)/2. The gradient of the observed likelihood
    is the gradient of that (Fisher's identity), which gives a without imputing any increment.
    """
    curve, process = start.curve, start.process
    assert isinstance(process, Wiener)
    begin, end = steps.times
    rises_of, inner = curve.rises(begin, end), curve.knots[1:-1]
    cells = len(curve.coefficients)
    entered = np.bincount(np.searchsorted(inner, begin + 1e-11), minlength=cells + 1)
    left = np.bincount(np.searchsorted(inner, end - 1e-11) + 1, minlength=cells + 1)
    n = np.cumsum(entered - left)[:cells]
    lower = np.array([*(limit[0] for limit in curve.limits()), LEAST_VARIANCE, 0.0])

    def at(x: Array) -> Wiener:
        return replace(process, diffusion=float(x[-2]), drift_variance=float(x[-1]))

    def update(x: Array) -> tuple[float, Array]:
        slopes, now = x[:cells], at(x)
        values = [np.full((1, 1), value) for value in now.values]
        rises, pull = rises_of(slopes[None])
        found = now.log_likelihood(steps, rises, values)
        law = now.posterior(steps, rises[0], steps.per_unit)
        b = pull(steps.spread(((law.rate**2 + law.drift_variance) / law.diffusion)[None, steps.units]))[0]
        a = np.maximum(slopes * (n + slopes * (b + 2 * pull(found.by_rise)[0])), 0.0)
        slopes = np.where(n > 0, np.maximum(2 * a / (n + np.sqrt(n * n + 4 * a * b)), lower[:cells]), slopes)
        # A second E step, then the same identity for the two variances.
        by_value = now.log_likelihood(steps, rises_of(slopes[None])[0], values).by_value
        gradient = np.array([by_value[0].sum() / len(steps.rows), by_value[1].mean()])
        variances = np.maximum(x[cells:] * (1 + 2 * x[cells:] * gradient), lower[cells:])
        return float(found.runs.sum()), np.append(slopes, variances)

    first = np.maximum(np.append(curve.coefficients, process.values[:2]), lower)
    for value, x in squarem(update, first, lower):
        yield start._replace(curve=curve.moved(x[:cells]), process=at(x), value=value)


def em_start(steps: Steps, start: Estimate) -> Estimate:
    """Where EM has got to when its gains become small."""
    best = start
    for earlier, best in islice(pairwise(em_iterates(steps, start)), _LEAPS):
        if best.value - earlier.value < 0.1:
            break
    return best
