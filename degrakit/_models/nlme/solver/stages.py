"""The two-stage method: fit each unit, then take the estimation error out of the covariance of the fits.

With Z a unit's derivatives in its deviations and P a penalty, its fit ŵ has the covariance H·Σ·H′ + σ²·H·M,
where M = (Z′Z + P)⁻¹ and H = M·Z′Z. The second stage equates Σ ŵ·ŵ′ with the sum of those. With P = 0, H = I and
this is the method of Lu & Meeker (1993). A penalty near σ²·Σ⁻¹ shrinks the units towards their mean, as in
Lindstrom & Bates (1990). That serves units that cannot be fitted alone, and carries the effect of a stress.

The stages are worked out for a batch of samples of one form. Arrays have a row for each sample, or for each unit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._numerics import Array
from ...._numerics import least_squares as linear
from ...._numerics.grouped import Samples, Solution, by_group, minimize_separable, of_groups
from ...._panel import Panel
from ...._panel.batch import Batch
from ..likelihood.distributions import GAUSSIAN, log_pdf
from ..likelihood.population import Form, Population, Theta, by_row
from ..likelihood.posterior import clocks, reading_counts
from .start import Estimate

LEAST_NOISE = 1e-14  # the variance given to readings that lie exactly on their paths
_NO_PENALTY = 1e-13  # next to none, so that Z′Z + P has an inverse


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The units' fits as a separable problem. Its common parameters are the locations at ``free``, then β."""

    form: Form
    panel: Panel
    location: Array
    """A row for each unit, or one for all."""
    free: list[int]

    def take(self, groups: Array) -> FirstStage:
        return replace(self, panel=self.panel.take(groups), location=of_groups(self.location, groups))

    def cross_products(self, common: Array, local: Array) -> Array:
        return linear.cross_products(self.columns(common, local), self.panel.first)

    def columns(self, common: Array, local: Array) -> list[Array]:
        """For each reading, the derivatives in its unit's deviations and in ``common``, and the residual.

        ``local`` may have further axes in front, over which the columns then broadcast.
        """
        form, panel, params = self.form.gaussian, self.panel, _columns(self.location)
        for j, values in zip(self.free, _columns(common), strict=False):
            params[j] = values
        for row, j in enumerate(form.random):
            params[j] = local[..., row] + params[j]
        for j in form.logged:
            params[j] = np.exp(params[j])
        params = [by_row(one, panel.counts) for one in params]
        clock, by_beta = clocks(panel, common[:, len(self.free) :])
        value, slopes, by_log_time = form.curve.slopes(clock, params)
        for j in form.logged:
            slopes[j] = slopes[j] * params[j]
        by_beta_columns = [by_log_time / np.maximum(clock, 1e-300) * column for column in by_beta.T]
        columns = [*(slopes[j] for j in (*form.random, *self.free)), *by_beta_columns, self._response - value]
        return [panel.whiten(column) for column in columns] if form.curve.shares_error else columns

    @cached_property
    def _response(self) -> Array:
        return self.panel.value * (self.form.curve.free_level | (self.panel.time > 0))


def _columns(rows: Array) -> list[Any]:
    """Plain numbers if there is one row, since they are quicker."""
    return rows[0].tolist() if len(rows) == 1 else list(rows.T)


@dataclass(frozen=True, eq=False)
class Estimates:
    """An ``Estimate`` for each sample of a batch. Their forms differ in nothing but the window."""

    forms: Sequence[Form]
    panels: Sequence[Panel]
    batch: Batch
    location: Array
    beta: Array
    deviations: Array
    penalty: Array | None

    @property
    def form(self) -> Form:
        return self.forms[0]

    @property
    def free(self) -> list[int]:
        """The locations that are common parameters. With no penalty, the means are those of the units' fits."""
        return self.form.fixed if self.penalty is None else list(range(self.location.shape[1]))

    def by_unit(self, values: Array) -> Array:
        return by_group(values, self.batch.sizes)

    def take(self, chosen: Array) -> Estimates:
        """The samples that a mask picks."""
        if chosen.all():
            return self
        places = np.flatnonzero(chosen).tolist()
        forms, panels = [self.forms[i] for i in places], [self.panels[i] for i in places]
        own = self.location[places], self.beta[places], self.deviations[chosen[self.batch.owner]]
        return Estimates(
            forms, panels, Batch.of(panels), *own, None if self.penalty is None else self.penalty[places]
        )

    def problem(self, free: list[int]) -> tuple[FirstStage, Array]:
        """The first stage, and each sample's common parameters."""
        common = np.concatenate([self.location[:, free], self.beta], axis=1)
        return FirstStage(self.form, self.batch.panel, self.by_unit(self.location), free), common

    def columns(self, free: list[int]) -> list[Array]:
        problem, common = self.problem(free)
        return problem.columns(self.by_unit(common), self.deviations)

    @property
    def penalties(self) -> Array:
        if self.penalty is not None:
            return self.penalty
        return np.eye(len(self.form.random))[None].repeat(len(self.batch), axis=0) * _NO_PENALTY

    @property
    def widest_sd(self) -> Array:
        """Standard deviations beyond any that is plausible, which keep an ill-determined effect in bounds."""
        form = self.form.gaussian
        return 2 + np.abs(self.location[:, form.random]) * [j not in form.logged for j in form.random]

    def solve(self, tol: float, max_iter: int, score_offset: Array | None = None) -> SecondStages:
        """Fit the first stage from here."""
        free, size, n_terms, batch = self.free, self.location.shape[1], self.beta.shape[1], self.batch
        (problem, common), places = self.problem(free), [*free, *range(size, size + n_terms)]
        windows = {form.window: form for form in self.forms}
        bounds = {window: form.gaussian.bounds(n_terms)[:, places] for window, form in windows.items()}
        low, high = np.array([bounds[form.window] for form in self.forms]).swapaxes(0, 1)
        offset = np.zeros(common.shape) if score_offset is None else score_offset
        samples = Samples(batch.sizes, self.penalties, low, high, offset)
        found = minimize_separable(problem, common, self.deviations, samples, tol, max_iter)
        location, deviations = self.location.copy(), found.local
        location[:, free] = found.common[:, : len(free)]
        if self.penalty is None:
            means = batch.sum(deviations) / batch.sizes[:, None]
            location[:, self.form.random] += means
            deviations = deviations - self.by_unit(means)
        beta = found.common[:, len(free) :]
        return SecondStages(replace(self, location=location, beta=beta, deviations=deviations), found)


class SecondStages:
    """The moments that follow from the units' fits, on the scales of ``form.gaussian``."""

    def __init__(self, at: Estimates, solution: Solution) -> None:
        self.at, self.solution, self.batch, self.form = at, solution, at.batch, at.form
        self.deviations, self.penalty, self.penalised = at.deviations, at.penalties, at.penalty is not None
        self.converged, self.n_iter = solution.converged, solution.n_iter
        batch, panel, k, products = at.batch, at.batch.panel, len(self.form.random), solution.products
        if self.penalised:  # the columns of the means repeat those of the deviations
            used = [j for j in range(products.shape[1]) if j - k not in self.form.random]
            products = products[:, used][:, :, used]
        self.products, self.n_common, self.k = products, products.shape[1] - k - 1, k
        """Each unit's cross-products of [Z, X, r], where X is for the fixed effects and β; and the widths."""
        penalty = at.by_unit(self.penalty)
        self.inverse = linear.inverses(products[:, :k, :k] + penalty)  # M
        self.shrinkage = np.eye(k) - self.inverse @ penalty  # H
        self.counts = reading_counts(self.form, panel)
        self.own_df = self.counts - np.einsum("nkk->n", self.shrinkage)
        self.residual_df = np.maximum(batch.sum(self.own_df) - self.n_common, 0.5)
        self.noise_variance = np.maximum(batch.sum(products[:, -1, -1]) / self.residual_df, LEAST_NOISE)
        lost = 1 + n_tested_terms(batch) / max(k, 1)
        self.bessel = batch.sizes / np.maximum(batch.sizes - lost, 0.5)  # Bessel's correction
        self.scatter = batch.sum(linear.outers(self.deviations)) * self.bessel[:, None, None]
        self._kept: dict[Any, Any] = {}

    def __iter__(self) -> Any:
        return (SecondStage(self, index) for index in range(len(self.batch)))

    def once(self, work: Callable[[SecondStages], Any]) -> Any:
        """The result of some work on the whole batch, kept for its other samples."""
        if work not in self._kept:
            self._kept[work] = work(self)
        return self._kept[work]

    def mean(self, matrices: Array) -> Array:
        """Over the units of each sample."""
        return self.batch.sum(matrices) / self.batch.sizes[:, None, None]

    @cached_property
    def errors(self) -> Array:
        """(k, k) The covariance of each fit's error. A unit that is fitted alone has its own σ² if it can."""
        pooled = self.at.by_unit(self.noise_variance)
        if self.penalised:
            return pooled[:, None, None] * self.shrinkage @ self.inverse
        spare = self.counts - self.k
        variances = self.products[:, -1, -1] / np.maximum(spare, 1)
        variances *= self.at.by_unit(self.batch.sum(spare) / self.residual_df)
        return np.where(spare > 0, variances + LEAST_NOISE, pooled)[:, None, None] * self.inverse

    @cached_property
    def total_error(self) -> Array:
        return self.batch.sum(self.errors)

    @cached_property
    def typical_error(self) -> Array:
        """(k, k) That of a unit with the average information."""
        information = self.mean(self.products[:, : self.k, : self.k])
        return self.noise_variance[:, None, None] * linear.steady_inverse(information)

    @cached_property
    def _excess(self) -> Array:
        """(k²,) The scatter of the fits less what their errors explain."""
        return (self.scatter - self.total_error).reshape(len(self.batch), self.k**2)

    @cached_property
    def _expected_excess(self) -> Array:
        """(k², k²) What turns a flattened Σ into Σ H·Σ·H′."""
        total = linear.kronecker_sum(self.shrinkage, self.batch.first)
        size = np.abs(total).max(axis=(1, 2), initial=0.0, keepdims=True)
        return total + 1e-12 * (1 + size) * np.eye(self.k**2)

    @cached_property
    def moment_map(self) -> Array:
        """(n_components, k²) The method of moments: what turns the excess into the variance components."""
        form = self.form.gaussian
        if not self.penalised:
            return form.flat_dual / self.batch.sizes[:, None, None]
        return linear.inverses(form.flat_dual @ self._expected_excess @ form.flat_basis.T) @ form.flat_dual

    @cached_property
    def covariance(self) -> Array:
        """(k, k) Σ, made semi-definite as Amemiya (1985) does."""
        form, components = self.form.gaussian, linear.matvec(self.moment_map, self._excess)
        if form.structure != "full" or components.shape[1] < 2:
            covariance = form.assemble(np.maximum(components, 0.0))
        else:
            metric = (self.total_error + self.scatter) / self.batch.sizes[:, None, None]
            covariance = linear.positive_part(form.assemble(components), metric)
        if self.penalised and form.curve.path._terms:
            # A term that has faded says nothing of the spread of its log, whose moments are then noise.
            widest, sd = self.at.widest_sd, linear.diagonals(covariance) ** 0.5
            kept = np.where(self.error_sd > widest, widest / np.maximum(sd, widest), 1.0)
            covariance = form.project(covariance * linear.outers(kept))
        return covariance

    @cached_property
    def free_sd(self) -> Array:
        """(k,) The standard deviation of each effect, free of any structure or distribution."""
        if self.penalised:
            flat = linear.solve(self._expected_excess, self._excess)
        else:
            flat = self._excess / self.batch.sizes[:, None]
        return np.sqrt(np.maximum(flat[:, :: self.k + 1], 0.0))

    @cached_property
    def error_sd(self) -> Array:
        """(k,) The standard error of a typical unit's fit."""
        return np.sqrt(linear.diagonals(self.typical_error if self.penalised else self.mean(self.errors)))

    @cached_property
    def variance_z(self) -> Array:
        """(k,) Each effect's variance, in the standard errors that it would have if it were 0."""
        return (self.free_sd / self.error_sd) ** 2 * np.sqrt((self.batch.sizes[:, None] - 1) / 2)

    @cached_property
    def deviance(self) -> Array:
        """−2·log-likelihood, less a constant, with each path linearised at its unit's fit (Lindstrom & Bates)."""
        k, root = self.k, self.at.by_unit(linear.lower_root(self.covariance))
        variance, transposed = self.at.by_unit(self.noise_variance), root.swapaxes(1, 2)
        normal_matrix, score = self.products[:, :k, :k], self.products[:, :k, -1]
        precision = transposed @ normal_matrix @ root / variance[:, None, None] + np.eye(k)
        right_side = linear.matvec(transposed, score + linear.matvec(normal_matrix, self.deviations))
        mode = linear.matvec(linear.inverses(precision), right_side) / variance[:, None]
        gap = self.deviations - linear.matvec(root, mode)
        squares = self.products[:, -1, -1] + (gap * (2 * score + linear.matvec(normal_matrix, gap))).sum(
            axis=1
        )
        terms = self.counts * np.log(variance) + squares / variance + (mode**2).sum(axis=1)
        return self.batch.sum(terms + linear.log_determinants(precision))


def n_tested_terms(batch: Batch) -> Array:
    """For each sample, the covariate terms at a value of which, other than 0, some unit aged."""
    panel = batch.panel
    if not panel.stress.shape[1]:
        return np.zeros(len(batch), dtype=int)
    aged = (panel.stress != 0) & (panel.time > 0)[:, None]
    return np.logical_or.reduceat(aged, panel.first[batch.first]).sum(axis=1)


def _of_sample(name: str) -> Any:
    return property(lambda self: getattr(self.stages, name)[self.index])


def _of_units(name: str) -> Any:
    return property(lambda self: getattr(self.stages, name)[self.units])


class SecondStage:
    """One sample's part of ``SecondStages``."""

    noise_variance, residual_df, bessel = map(_of_sample, ("noise_variance", "residual_df", "bessel"))
    scatter, free_sd, error_sd, variance_z = map(_of_sample, ("scatter", "free_sd", "error_sd", "variance_z"))
    deviations, counts, errors = map(_of_units, ("deviations", "counts", "errors"))
    inverse, shrinkage = map(_of_units, ("inverse", "shrinkage"))

    def __init__(self, stages: SecondStages, index: int) -> None:
        self.stages, self.index, self.penalised = stages, index, stages.penalised
        self.form, self.panel = stages.at.forms[index], stages.at.panels[index]
        self.converged, self.n_iter = bool(stages.converged[index]), int(stages.n_iter[index])
        first, at = int(stages.batch.first[index]), stages.at
        self.units = slice(first, first + self.panel.n_units)
        own = at.location[index], at.beta[index], at.deviations[self.units]
        self.estimate = Estimate(self.form, *own, None if at.penalty is None else at.penalty[index])

    @cached_property
    def gaussian(self) -> Population:
        """The population of ``form.gaussian``."""
        return Population(self.form.gaussian, self.estimate.location, self.stages.covariance[self.index])

    @cached_property
    def theta(self) -> Theta:
        return Theta(self.gaussian.matched(self.form), self.estimate.beta, float(self.noise_variance))

    @cached_property
    def residuals(self) -> Array:
        problem = FirstStage(self.form, self.panel, self.estimate.location[None], [])
        return problem.columns(self.estimate.beta[None], self.deviations)[-1]

    @cached_property
    def deviance(self) -> float:
        total = self.stages.deviance[self.index]
        if self.form.gaussian is not self.form:
            total -= 2 * sum(map(self._log_ratio_to_normal, range(self.stages.k)))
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
