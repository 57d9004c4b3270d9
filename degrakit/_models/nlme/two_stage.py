"""The two-stage method: units are fitted alone where they can be, and otherwise drawn together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics import Array
from ..._numerics.grouped import Solution
from ..._numerics.least_squares import (
    cross_products,
    inner,
    inverses,
    steady_inverse,
)
from ..._panel import Panel
from .population import Form, Population
from .stages import NO_RIDGE, OwnFits, Stages, reading_counts, widest_spread
from .start import Estimate, first_guess, through_last_readings

_PLAIN_STEPS = 40  # units that take longer to fit alone are drawn together
_ROUNDS = 15
_UNSETTLED = 1.0  # a last change in the log of the ridge that means the stages do not agree
_MOST_BIAS = 0.5  # a larger correction would leave the range in which it holds


def spare_readings(form: Form, panel: Panel) -> int:
    """How many readings are left to measure the noise once each unit has its own fit."""
    spare = int(np.maximum(reading_counts(form, panel) - len(form.random), 0).sum())
    return spare - len(form.common) - panel.stress.shape[1]


def fit_stages(form: Form, panel: Panel, start: Estimate | None, tol: float, max_iter: int) -> Stages:
    """Fit both stages, from an estimate of the same form if there is one."""
    start, k = start or first_guess(form, panel), len(form.random)
    own = start.own
    if own is None:
        centre = Population(form.working, start.location, np.zeros((k, k)))
        own = through_last_readings(centre, panel, panel.clock(start.beta)[0])
    if not k or (not len(start.beta) and reading_counts(form, panel).min() >= k):
        problem = OwnFits(form.working, panel, start.location, form.common)
        common = np.concatenate([start.location[form.common], start.beta])
        steps = min(max_iter, _PLAIN_STEPS) if k else max_iter
        stages = Stages.of(form, problem, problem.solve(common, own, NO_RIDGE * np.eye(k), tol, steps), None)
        if not k or (stages.converged and stages.stand_alone):
            return stages
    return _draw_together(form, panel, replace(start, own=own), tol, max_iter)


def _draw_together(form: Form, panel: Panel, start: Estimate, tol: float, max_iter: int) -> Stages:
    """Alternate the stages until the ridge is close to the noise variance over the spread."""
    problem = OwnFits(form.working, panel, start.location, list(range(len(start.location))))
    common, own, ridge, steps = np.concatenate([start.location, start.beta]), start.own, start.ridge, 0
    assert own is not None
    if ridge is None:
        misfit = np.abs(problem.columns(common, own)[-1]).mean()
        ridge = np.diag(np.clip(misfit**2, 1e-4, 0.1) * 16 / widest_spread(form, start.location) ** 2)
    tilt, change = np.zeros(len(common)), np.inf
    for count in range(_ROUNDS):
        solution = problem.solve(common, own, ridge, max(tol, 1e-4), min(max_iter, 30), tilt)
        common, own, steps = solution.common, solution.local, steps + solution.n_iter
        stages = Stages.of(form, problem, solution, ridge)
        if not np.isfinite(wanted := stages.next_ridge()).all():
            break
        change = np.abs(np.log(np.abs(np.linalg.eigvals(np.linalg.solve(ridge, wanted))))).max()
        ridge = wanted if count < 5 else 2 * np.linalg.inv(np.linalg.inv(wanted) + np.linalg.inv(ridge))
        bias, reach = _bias(problem, solution, stages, ridge)
        shift = (bias - tilt) @ reach @ (bias - tilt) / stages.noise  # in squared standard errors
        tilt = bias if count < 5 else (tilt + bias) / 2
        if change < 0.2 and shift < 0.1:
            break
    solution = problem.solve(common, own, ridge, tol, max_iter, tilt)
    settled = solution.converged and bool(change < _UNSETTLED)
    return Stages.of(
        form, problem, solution._replace(converged=settled, n_iter=steps + solution.n_iter), ridge
    )


def _bias(problem: OwnFits, solution: Solution, stages: Stages, ridge: Array) -> tuple[Array, Array]:
    """The expectation of Σ X′r at the true parameters, and the matrix that turns it into a bias.

    Left in, it would favour curves that need only small deviations, such as a smaller span with a
    greater rate. It is half the slope of tr(G·A), where G·Z′ is the covariance of a fit with its residuals.
    """
    k = len(ridge)
    inverse = inverses(solution.products[:, :k, :k] + ridge)
    cross, total = solution.products[:, :k, k:-1], solution.products[:, k:-1, k:-1].sum(axis=0)
    follow = inverse @ cross
    weights = (stages.spread + inverse @ (stages.noise * np.eye(k) - ridge @ stages.spread)) @ ridge @ inverse
    bias = np.zeros(len(total))
    for j in set(range(len(total))) - set(stages.form.random):  # the means keep Σ w = 0
        step = 1e-5 * np.eye(len(total))[j]
        moved = cross_products(
            problem.columns(solution.common + step, solution.local - follow @ step)[:k], problem.panel.first
        )
        bias[j] = np.sum(weights * (moved - solution.products[:, :k, :k])) / 2e-5
    bias = np.where(np.isfinite(bias), bias, 0.0)
    reach = steady_inverse(total - inner(cross, follow))
    return bias / max(np.abs(reach @ bias).max() / _MOST_BIAS, 1.0), reach
