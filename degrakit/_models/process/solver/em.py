"""The EM algorithm of Wang (2010), for a Wiener process on a nonparametric time scale."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from ...._numerics import Array
from ...._numerics.optimize import squarem
from ..likelihood.model import Estimate
from ..likelihood.process import MIN_VARIANCE
from ..likelihood.steps import Steps
from ..likelihood.wiener import Wiener

# EM crawls near the maximum, so Newton's method takes over after so many cycles, or so small a gain.
_MAX_CYCLES, _MIN_GAIN = 8, 0.1


def em_iterates(steps: Steps, start: Estimate) -> Iterator[Estimate]:
    """Estimates whose likelihood never falls, for exact readings and a fixed δ.

    The missing data are each unit's (ν, w) and its increments y in the cells of the grid. The slope s of a
    cell that n steps cross then has the expected log-likelihood −(n·log s + a/s + b·s)/2, where a comes from
    ΣE[w·y²] and b from ΣE[w·ν²]. The gradient of the observed likelihood is the gradient of that (Fisher's
    identity), which gives a without imputing any increment.
    """
    curve, process = start.curve, start.process
    assert isinstance(process, Wiener)
    begin, end = steps.times
    lambdas_of, inner, cells = curve.lambdas(begin, end), curve.knots[1:-1], len(curve.coefficients)
    entered = np.bincount(np.searchsorted(inner, begin + 1e-11), minlength=cells + 1)
    left = np.bincount(np.searchsorted(inner, end - 1e-11) + 1, minlength=cells + 1)
    n = np.cumsum(entered - left)[:cells]
    lower = np.array([*(bound[0] for bound in curve.bounds()), MIN_VARIANCE, 0.0])

    def process_at(x: Array) -> Wiener:
        return replace(process, diffusion=float(x[-2]), drift_variance=float(x[-1]))

    def em_step(x: Array) -> tuple[float, Array]:
        slopes, current = x[:cells], process_at(x)
        # E-step
        (lambdas,), pullback = lambdas_of(slopes[None])
        found = current.log_likelihood_at(steps, lambdas)
        motion = current.posterior(steps, lambdas, steps.per_unit)
        w_nu_squared = (motion.rate**2 + motion.drift_variance) / motion.diffusion
        b = pullback(steps.repeat(w_nu_squared[None, steps.units]))[0]
        a = np.maximum(slopes * (n + slopes * (b + 2 * pullback(found.d_lambdas)[0])), 0.0)
        # M-step for the slopes: the positive root of b·s² + n·s − a = 0.
        slopes = np.where(n > 0, np.maximum(2 * a / (n + np.sqrt(n * n + 4 * a * b)), lower[:cells]), slopes)
        # A second E-step, and the M-step for the two variances by the same identity.
        scores = current.log_likelihood_at(steps, lambdas_of(slopes[None])[0][0]).d_parameters
        gradient = np.array([scores[0].sum() / len(steps.rows), scores[1].mean()])
        variances = np.maximum(x[cells:] * (1 + 2 * x[cells:] * gradient), lower[cells:])
        return float(found.value.sum()), np.append(slopes, variances)

    first = np.maximum(np.append(curve.coefficients, process.values[:2]), lower)
    for value, x in squarem(em_step, first, lower):
        yield replace(start, curve=curve.moved(x[:cells]), process=process_at(x), maximum=value)


def em_start(steps: Steps, start: Estimate) -> Estimate:
    """Where EM has got to when its gains become small."""
    for earlier, latest in islice(pairwise(em_iterates(steps, start)), _MAX_CYCLES):
        if latest.maximum - earlier.maximum < _MIN_GAIN:
            break
    return latest
