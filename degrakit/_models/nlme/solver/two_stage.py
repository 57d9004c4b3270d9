"""Two-stage fits: each unit alone where that serves, and otherwise shrunk towards the mean. See ``stages``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...._numerics import Array
from ...._numerics import least_squares as linear
from ...._panel import Panel
from ...._panel.batch import Batch
from ..likelihood.population import Form, Population
from ..likelihood.posterior import clocks, reading_counts, through_last_readings
from .stages import Estimates, SecondStage, SecondStages, n_tested_terms
from .start import Estimate, first_guess
from .tasks import Request, Task

# When units are fitted alone
_PLAIN_STEPS = 40  # a fit that takes longer is ill-determined
_MAX_LOG_ERROR = 0.25  # the variance of a fitted logarithm past which it is far from normal
_ERROR_SHARE = 0.5  # of the fits' scatter, below which their errors do not call for unequal weights
_UNEVEN = 40.0  # nor do errors whose average is under so many times that of a typical unit

# The alternation of the stages, when they are not
_ROUNDS, _UNDAMPED_ROUNDS = 15, 5  # later rounds go half way, which stops a cycle
_SETTLED, _UNSETTLED = 0.2, 1.0  # changes in log P: that ends the rounds, and that means no convergence
_MAX_BIAS = 0.5  # a larger correction would leave the range in which it holds


def fit_two_stage(
    form: Form, panel: Panel, start: Estimate | None, tol: float, max_iter: int
) -> Task[SecondStage]:
    """Fit both stages, from an estimate of the same form if there is one."""
    start = start or first_guess(form, panel)
    kind = form, start.deviations is None, start.penalty is None
    fit: SecondStage = yield Request(_fit_batch, (start, panel), (kind, tol, max_iter))
    return fit


def _fit_batch(
    problems: Sequence[tuple[Estimate, Panel]], _: object, tol: float, max_iter: int
) -> list[SecondStage]:
    at = _stacked(*zip(*problems, strict=True))
    k, batch, fits = len(at.form.random), at.batch, np.empty(len(problems), dtype=object)
    fewest = np.minimum.reduceat(reading_counts(at.form, batch.panel), batch.first)
    # Where the start needed a penalty, so do nearly all samples like it, and it does the others no harm.
    if (alone := (n_tested_terms(batch) == 0) & (fewest >= k) & (at.penalty is None) | (not k)).any():
        stages = replace(at.take(alone), penalty=None).solve(
            tol, min(max_iter, _PLAIN_STEPS) if k else max_iter
        )
        fits[alone] = list(stages)
        if k:
            alone[alone.copy()] = stages.converged & _stand_alone(stages)
    if not alone.all():
        fits[~alone] = _fit_penalised(at.take(~alone), tol, max_iter)
    return list(fits)


def _stacked(starts: Sequence[Estimate], panels: Sequence[Panel]) -> Estimates:
    """The starts as a batch. Units with no fits yet start on paths through their last readings."""
    batch, first = Batch.of(panels), starts[0]
    location, beta = np.array([one.location for one in starts]), np.array([one.beta for one in starts])
    penalty = None if first.penalty is None else np.array([one.penalty for one in starts])
    if first.deviations is None:
        centres = Population(first.form.gaussian, location[batch.owner].T, np.zeros(first.form.pinned.shape))
        deviations = through_last_readings(centres, batch.panel, clocks(batch.panel, beta[batch.owner])[0])
    else:
        deviations = np.concatenate([one.deviations for one in starts])
    return Estimates([one.form for one in starts], panels, batch, location, beta, deviations, penalty)


def _stand_alone(fit: SecondStages) -> Array:
    """Whether a sample's units are fitted well enough, or alike enough, to be given equal weight."""
    form, batch = fit.form.gaussian, fit.batch
    errors = fit.at.by_unit(fit.noise_variance)[:, None] * linear.diagonals(fit.inverse)
    vague = (np.maximum.reduceat(errors, batch.first) > _MAX_LOG_ERROR) & [
        j in form.logged for j in form.random
    ]
    total = batch.sum(errors)
    small = total < _ERROR_SHARE * linear.diagonals(fit.scatter)
    even: Any = (np.minimum.reduceat(errors, batch.first) > 0).all(axis=1)
    if not small.all():
        alike = total / batch.sizes[:, None] < _UNEVEN * linear.diagonals(fit.typical_error)
        even = np.where(small.all(axis=1), even, (small | alike).all(axis=1))
    return even & ~vague.any(axis=1)


def _fit_penalised(at: Estimates, tol: float, max_iter: int) -> list[SecondStage]:
    """Alternate the stages until the penalty is close to σ²·Σ⁻¹."""
    batch, identity, size = at.batch, np.eye(len(at.form.random)), len(at.batch)
    if (penalty := at.penalty) is None:
        misfit = batch.sum(batch.panel.sum(np.abs(at.columns([])[-1]))) / batch.sum(batch.panel.counts)
        penalty = identity * (np.clip(misfit**2, 1e-4, 0.1)[:, None] * 16 / at.widest_sd**2)[:, None]
    location, beta, deviations, penalty = (
        one.copy() for one in (at.location, at.beta, at.deviations, penalty)
    )
    at = replace(at, location=location, beta=beta, deviations=deviations, penalty=penalty)
    offset, going = np.zeros((size, location.shape[1] + beta.shape[1])), np.ones(size, dtype=bool)
    change, steps = np.full(size, np.inf), np.zeros(size, dtype=int)
    for count in range(_ROUNDS):
        fit, own = (
            at.take(going).solve(max(tol, 1e-4), min(max_iter, 30), offset[going]),
            np.flatnonzero(going),
        )
        location[own], beta[own], deviations[going[batch.owner]] = (
            fit.at.location,
            fit.at.beta,
            fit.deviations,
        )
        steps[own] += fit.n_iter
        precision = linear.steady_inverse(fit.covariance + 0.25 * fit.typical_error)
        wanted = precision + identity * fit.at.widest_sd[:, None] ** -2.0
        wanted *= np.maximum(fit.noise_variance, 1e-10)[:, None, None]
        sound, held = np.isfinite(wanted.sum(axis=(1, 2))), penalty[own]
        wanted[~sound] = held[~sound]
        ratios = np.linalg.eigvals(np.linalg.solve(held[sound], wanted[sound]))
        change[own[sound]] = np.abs(np.log(np.abs(ratios))).max(axis=1)
        if damped := count >= _UNDAMPED_ROUNDS:
            wanted = 2 * np.linalg.inv(np.linalg.inv(wanted) + np.linalg.inv(held))
        bias, inverse_information = _score_bias(fit, wanted)
        gap = np.where(sound[:, None], bias - offset[own], 0.0)
        shift = (gap * linear.matvec(inverse_information, gap)).sum(axis=1) / fit.noise_variance
        penalty[own], offset[own] = wanted, offset[own] + gap / (1 + damped)
        going[own] = sound & ~((change[own] < _SETTLED) & (shift < 0.1))  # in squared standard errors
        if not going.any():
            break
    fit = at.solve(tol, max_iter, offset)
    fit.converged, fit.n_iter = fit.converged & (change < _UNSETTLED), steps + fit.n_iter
    return list(fit)


def _score_bias(fit: SecondStages, penalty: Array) -> tuple[Array, Array]:
    """The expectation of Σ X′r at the true parameters, and the matrix that turns it into a bias.

    Left in, it would favour curves that need only small deviations, such as a smaller span with a
    greater rate. It is half the slope of tr(G·Z′Z), where G·Z′ is the covariance of a fit with its residuals.
    """
    k, at, batch, products = fit.k, fit.at, fit.batch, fit.solution.products
    (problem, common), unexplained = at.problem(at.free), fit.noise_variance[:, None, None] * np.eye(k)
    inverse, cross = linear.inverses(products[:, :k, :k] + at.by_unit(penalty)), products[:, :k, k:-1]
    response = inverse @ cross  # of each unit's fit to the common parameters, with its sign reversed
    g = at.by_unit(fit.covariance @ penalty) + inverse @ at.by_unit(
        (unexplained - penalty @ fit.covariance) @ penalty
    )
    g, bias = g @ inverse, np.zeros(common.shape)
    for j in set(range(common.shape[1])) - set(fit.form.random):  # the means keep Σ ŵ = 0
        moved = common.copy()
        moved[:, j] += 1e-5
        columns = problem.columns(at.by_unit(moved), at.deviations - 1e-5 * response[:, :, j])[:k]
        change = linear.cross_products(columns, batch.panel.first) - products[:, :k, :k]
        bias[:, j] = batch.sum(np.einsum("nab,nab->n", g, change)) / 2e-5
    bias = np.where(np.isfinite(bias), bias, 0.0)
    information = batch.sum(products[:, k:-1, k:-1]) - linear.inner(cross, response, batch.first)
    inverse_information = linear.steady_inverse(information)
    largest = np.abs(linear.matvec(inverse_information, bias)).max(axis=1, keepdims=True)
    return bias / np.fmax(largest / _MAX_BIAS, 1.0), inverse_information
