"""The two-stage method: fit each unit, then take the estimation error out of the covariance of the fits.

With Z a unit's derivatives in its deviations and P a penalty, its fit ŵ has the covariance H·Σ·H′ + σ²·H·M,
where M = (Z′Z + P)⁻¹ and H = M·Z′Z. The second stage equates Σ ŵ·ŵ′ with the sum of those. With P = 0, H = I and
this is the method of Lu & Meeker (1993). A penalty near σ²·Σ⁻¹ shrinks the units towards their mean, as in
Lindstrom & Bates (1990). That serves units that cannot be fitted alone, and carries the effect of a stress.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._inference.priors.posterior import tested_terms
from ...._numerics import Array
from ...._numerics import least_squares as linear
from ...._numerics.grouped import Solution, minimize_separable
from ...._panel import Panel
from ..likelihood.distributions import GAUSSIAN, log_pdf
from ..likelihood.population import Form, Population, Theta
from ..likelihood.posterior import reading_counts, through_last_readings
from .start import Estimate, first_guess

LEAST_NOISE = 1e-14  # the variance given to readings that lie exactly on their paths
_NO_PENALTY = 1e-13  # next to none, so that Z′Z + P has an inverse

# When units are fitted alone
_PLAIN_STEPS = 40  # a fit that takes longer is ill-determined
_MAX_LOG_ERROR = 0.25  # the variance of a fitted logarithm past which it is far from normal
_ERROR_SHARE = 0.5  # of the fits' scatter, below which their errors do not call for unequal weights
_UNEVEN = 40.0  # nor do errors whose average is under so many times that of a typical unit

# The alternation of the stages, when they are not
_ROUNDS, _UNDAMPED_ROUNDS = 15, 5  # later rounds go half way, which stops a cycle
_SETTLED, _UNSETTLED = 0.2, 1.0  # changes in log P: that ends the rounds, and that means no convergence
_MAX_BIAS = 0.5  # a larger correction would leave the range in which it holds


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The units' fits as a separable problem. Its common parameters are the locations at ``free``, then β."""

    start: Estimate
    panel: Panel
    free: list[int]

    def solve(
        self, at: Estimate, tol: float, max_iter: int, score_offset: Array | float = 0.0
    ) -> SecondStage:
        assert at.deviations is not None
        form, size = at.form.gaussian, len(at.location)
        bounds = form.bounds(len(at.beta))[:, [*self.free, *range(size, size + len(at.beta))]]
        found = minimize_separable(
            self, self.common(at), at.deviations, _penalty(at), tol, max_iter, bounds, score_offset
        )
        location, deviations = at.location.copy(), found.local
        location[self.free] = found.common[: len(self.free)]
        if at.penalty is None:  # the means are those of the fits
            location[list(form.random)] += deviations.mean(axis=0)
            deviations = deviations - deviations.mean(axis=0)
        estimate = Estimate(at.form, location, found.common[len(self.free) :], deviations, at.penalty)
        return SecondStage(estimate, self.panel, found)

    def common(self, at: Estimate) -> Array:
        return np.concatenate([at.location[self.free], at.beta])

    def take(self, groups: Array) -> FirstStage:
        return replace(self, panel=self.panel.take(groups))

    def cross_products(self, common: Array, local: Array) -> Array:
        return linear.cross_products(self.columns(common, local), self.panel.first)

    def columns(self, common: Array, local: Array) -> list[Array]:
        """For each reading, the derivatives in its unit's deviations and in ``common``, and the residual."""
        form, panel, location = self.start.form.gaussian, self.panel, self.start.location.copy()
        location[self.free] = common[: len(self.free)]
        params = location.tolist()
        for row, j in enumerate(form.random):
            params[j] = local[:, row] + params[j]
        for j in form.logged:
            params[j] = np.exp(params[j])
        for j in form.random:
            params[j] = params[j].repeat(panel.counts)
        clock, by_beta = panel.clock(common[len(self.free) :])
        value, slopes, by_log_time = form.curve.slopes(clock, params)
        for j in form.logged:
            slopes[j] = slopes[j] * params[j]
        by_beta_columns = [by_log_time / np.maximum(clock, 1e-300) * column for column in by_beta.T]
        columns = [*(slopes[j] for j in (*form.random, *self.free)), *by_beta_columns, self._response - value]
        return [panel.whiten(column) for column in columns] if form.curve.shares_error else columns

    @cached_property
    def _response(self) -> Array:
        return self.panel.value * (self.start.form.curve.free_level | (self.panel.time > 0))


class SecondStage:
    """The moments that follow from the units' fits, on the scales of ``form.gaussian``."""

    def __init__(self, estimate: Estimate, panel: Panel, solution: Solution) -> None:
        assert estimate.deviations is not None
        self.estimate, self.panel, self.solution = estimate, panel, solution
        self.form, self.deviations, self.penalty = estimate.form, estimate.deviations, _penalty(estimate)
        self.converged, self.n_iter, self.penalised = (
            solution.converged,
            solution.n_iter,
            estimate.penalty is not None,
        )
        (n, k), products = self.deviations.shape, solution.products
        if self.penalised:  # the columns of the means repeat those of the deviations
            used = [j for j in range(products.shape[1]) if j - k not in self.form.random]
            products = products[:, used][:, :, used]
        self.products, self.n_common = products, products.shape[1] - k - 1
        """Each unit's cross-products of [Z, X, r], where X is for the fixed effects and β; and X's width."""
        self.inverse = linear.inverses(products[:, :k, :k] + self.penalty)  # M
        self.shrinkage = np.eye(k) - self.inverse @ self.penalty  # H
        self.counts = reading_counts(self.form, panel)
        self.residual_df = max(self.counts.sum() - np.einsum("nkk->", self.shrinkage) - self.n_common, 0.5)
        self.noise_variance = max(float(products[:, -1, -1].sum() / self.residual_df), LEAST_NOISE)
        self.bessel = n / max(n - 1 - tested_terms(self.panel).sum() / max(k, 1), 0.5)  # Bessel's correction
        self.scatter = self.deviations.T @ self.deviations * self.bessel

    @cached_property
    def errors(self) -> Array:
        """(n, k, k) The covariance of each fit's error. A unit that is fitted alone has its own σ² if it can."""
        if self.penalised:
            return self.noise_variance * self.shrinkage @ self.inverse
        spare = self.counts - len(self.penalty)
        variances = self.products[:, -1, -1] / np.maximum(spare, 1) * (spare.sum() / self.residual_df)
        return np.where(spare > 0, variances + LEAST_NOISE, self.noise_variance)[:, None, None] * self.inverse

    @cached_property
    def typical_error(self) -> Array:
        """(k, k) That of a unit with the average information."""
        k = len(self.penalty)
        return self.noise_variance * linear.steady_inverse(self.products[:, :k, :k].mean(axis=0))

    @cached_property
    def _excess(self) -> Array:
        """(k²,) The scatter of the fits less what their errors explain."""
        return (self.scatter - self.errors.sum(axis=0)).ravel()

    @cached_property
    def _expected_excess(self) -> Array:
        """(k², k²) What turns a flattened Σ into Σ H·Σ·H′."""
        total = linear.kronecker_sum(self.shrinkage)
        return total + 1e-12 * (1 + np.abs(total).max(initial=0.0)) * np.eye(len(total))

    @cached_property
    def moment_map(self) -> Array:
        """(n_components, k²) The method of moments: what turns the excess into the variance components."""
        form = self.form.gaussian
        if not self.penalised:
            return form.flat_dual / len(self.deviations)
        return np.linalg.solve(form.flat_dual @ self._expected_excess @ form.flat_basis.T, form.flat_dual)

    @cached_property
    def gaussian(self) -> Population:
        """The population of ``form.gaussian``, with Σ made semi-definite as Amemiya (1985) does."""
        form, components = self.form.gaussian, self.moment_map @ self._excess
        if form.structure != "full" or len(components) < 2:
            covariance = form.assemble(np.maximum(components, 0.0))
        else:
            metric = (self.errors.sum(axis=0) + self.scatter) / len(self.deviations)
            covariance = linear.positive_part(form.assemble(components), metric)
        if self.penalised and form.curve.path._terms:
            # A term that has faded says nothing of the spread of its log, whose moments are then noise.
            widest = _widest_sd(self.estimate)
            kept = np.where(
                self.error_sd > widest, widest / np.maximum(covariance.diagonal() ** 0.5, widest), 1.0
            )
            covariance = form.project(covariance * np.outer(kept, kept))
        return Population(form, self.estimate.location, covariance)

    @cached_property
    def theta(self) -> Theta:
        return Theta(self.gaussian.matched(self.form), self.estimate.beta, self.noise_variance)

    @cached_property
    def free_sd(self) -> Array:
        """(k,) The standard deviation of each effect, free of any structure or distribution."""
        n, k = self.deviations.shape
        flat = np.linalg.solve(self._expected_excess, self._excess) if self.penalised else self._excess / n
        return np.sqrt(np.maximum(flat[:: k + 1], 0.0))

    @cached_property
    def error_sd(self) -> Array:
        """(k,) The standard error of a typical unit's fit."""
        return np.sqrt((self.typical_error if self.penalised else self.errors.mean(axis=0)).diagonal())

    @property
    def variance_z(self) -> Array:
        """(k,) Each effect's variance, in the standard errors that it would have if it were 0."""
        return (self.free_sd / self.error_sd) ** 2 * np.sqrt((len(self.deviations) - 1) / 2)

    @cached_property
    def columns(self) -> list[Array]:
        """The columns behind ``products``."""
        problem = FirstStage(self.estimate, self.panel, self.form.fixed)
        return problem.columns(problem.common(self.estimate), self.deviations)

    @property
    def residuals(self) -> Array:
        return self.columns[-1]

    @cached_property
    def deviance(self) -> float:
        """−2·log-likelihood, less a constant, with each path linearised at its unit's fit (Lindstrom & Bates)."""
        k, root, variance = len(self.penalty), self.gaussian.root, self.noise_variance
        normal_matrix, score = self.products[:, :k, :k], self.products[:, :k, -1]
        precision = root.T @ normal_matrix @ root / variance + np.eye(k)
        right_side = (score + linear.matvec(normal_matrix, self.deviations)) @ root
        mode = linear.matvec(linear.inverses(precision), right_side) / variance
        gap = self.deviations - mode @ root.T
        squares = self.products[:, -1, -1].sum() + np.sum(
            gap * (2 * score + linear.matvec(normal_matrix, gap))
        )
        total = self.counts.sum() * np.log(variance) + squares / variance + np.sum(mode**2)
        total += linear.log_determinants(precision).sum() - 2 * sum(map(self._log_ratio_to_normal, range(k)))
        return float(total) if np.isfinite(total) else np.inf

    def _log_ratio_to_normal(self, row: int) -> float:
        """How much likelier the fits of a skewed effect are under its own distribution than under a normal one."""
        skewed, normal = self.theta.population.marginals[row], self.gaussian.marginals[row]
        if skewed[0] in GAUSSIAN or not normal[2] > 0:
            return 0.0
        fits, errors = normal[1] + self.deviations[:, row], np.sqrt(self.errors[:, row, row])
        inside = np.maximum(fits, errors / 2)
        return np.sum(
            log_pdf(*skewed, inside) - log_pdf(*normal, inside) - (np.minimum(fits, 0) / errors) ** 2 / 2
        )


def fit_two_stage(form: Form, panel: Panel, start: Estimate | None, tol: float, max_iter: int) -> SecondStage:
    """Fit both stages, from an estimate of the same form if there is one."""
    start, k = start or first_guess(form, panel), len(form.random)
    if start.deviations is None:
        start = replace(
            start, deviations=through_last_readings(start.centre, panel, panel.clock(start.beta)[0])
        )
    if not k or (not tested_terms(panel).any() and reading_counts(form, panel).min() >= k):
        steps = min(max_iter, _PLAIN_STEPS) if k else max_iter
        fit = FirstStage(start, panel, form.fixed).solve(replace(start, penalty=None), tol, steps)
        if not k or (fit.converged and _stand_alone(fit)):
            return fit
    return _fit_penalised(start, panel, tol, max_iter)


def _penalty(estimate: Estimate) -> Array:
    return _NO_PENALTY * np.eye(len(estimate.form.random)) if estimate.penalty is None else estimate.penalty


def _stand_alone(fit: SecondStage) -> bool:
    """Whether the units are fitted well enough, or alike enough, to be given equal weight."""
    errors, form = fit.noise_variance * np.einsum("nkk->nk", fit.inverse), fit.form.gaussian
    if (errors[:, [j in form.logged for j in form.random]] > _MAX_LOG_ERROR).any():
        return False
    small = errors.sum(axis=0) < _ERROR_SHARE * fit.scatter.diagonal()
    if small.all():
        return bool(errors.min() > 0)
    return bool((small | (errors.mean(axis=0) < _UNEVEN * fit.typical_error.diagonal())).all())


def _fit_penalised(at: Estimate, panel: Panel, tol: float, max_iter: int) -> SecondStage:
    """Alternate the stages until the penalty is close to σ²·Σ⁻¹."""
    problem, penalty = FirstStage(at, panel, list(range(len(at.location)))), at.penalty
    if penalty is None:
        assert at.deviations is not None
        misfit = np.abs(problem.columns(problem.common(at), at.deviations)[-1]).mean()
        penalty = np.diag(np.clip(misfit**2, 1e-4, 0.1) * 16 / _widest_sd(at) ** 2)
    offset, change, steps = np.zeros(len(problem.common(at))), np.inf, 0
    for count in range(_ROUNDS):
        fit = problem.solve(replace(at, penalty=penalty), max(tol, 1e-4), min(max_iter, 30), offset)
        at, steps = fit.estimate, steps + fit.n_iter
        precision = linear.steady_inverse(fit.gaussian.covariance + 0.25 * fit.typical_error)
        wanted = max(fit.noise_variance, 1e-10) * (precision + np.diag(_widest_sd(at) ** -2.0))
        if not np.isfinite(wanted).all():
            break
        change = np.abs(np.log(np.abs(np.linalg.eigvals(np.linalg.solve(penalty, wanted))))).max()
        damped = count >= _UNDAMPED_ROUNDS
        penalty = 2 * np.linalg.inv(np.linalg.inv(wanted) + np.linalg.inv(penalty)) if damped else wanted
        bias, inverse_information = _score_bias(problem, fit, penalty)
        shift = (bias - offset) @ inverse_information @ (bias - offset) / fit.noise_variance
        offset = (offset + bias) / 2 if damped else bias
        if change < _SETTLED and shift < 0.1:  # in squared standard errors
            break
    fit = problem.solve(replace(at, penalty=penalty), tol, max_iter, offset)
    fit.converged, fit.n_iter = fit.converged and bool(change < _UNSETTLED), steps + fit.n_iter
    return fit


def _widest_sd(at: Estimate) -> Array:
    """Standard deviations beyond any that is plausible, which keep an ill-determined effect in bounds."""
    return np.array(
        [2.0 if j in at.form.gaussian.logged else 2 + abs(at.location[j]) for j in at.form.random]
    )


def _score_bias(problem: FirstStage, fit: SecondStage, penalty: Array) -> tuple[Array, Array]:
    """The expectation of Σ X′r at the true parameters, and the matrix that turns it into a bias.

    Left in, it would favour curves that need only small deviations, such as a smaller span with a
    greater rate. It is half the slope of tr(G·Z′Z), where G·Z′ is the covariance of a fit with its residuals.
    """
    k, (common, local, products, *_), covariance = len(penalty), fit.solution, fit.gaussian.covariance
    inverse, cross = linear.inverses(products[:, :k, :k] + penalty), products[:, :k, k:-1]
    response = inverse @ cross  # of each unit's fit to the common parameters, with its sign reversed
    g = (covariance + inverse @ (fit.noise_variance * np.eye(k) - penalty @ covariance)) @ penalty @ inverse
    bias = np.zeros(len(common))
    for j in set(range(len(common))) - set(fit.form.random):  # the means keep Σ ŵ = 0
        step = 1e-5 * np.eye(len(common))[j]
        moved = linear.cross_products(
            problem.columns(common + step, local - response @ step)[:k], fit.panel.first
        )
        bias[j] = np.sum(g * (moved - products[:, :k, :k])) / 2e-5
    bias = np.where(np.isfinite(bias), bias, 0.0)
    inverse_information = linear.steady_inverse(
        products[:, k:-1, k:-1].sum(axis=0) - linear.inner(cross, response)
    )
    return bias / max(np.abs(inverse_information @ bias).max() / _MAX_BIAS, 1.0), inverse_information
