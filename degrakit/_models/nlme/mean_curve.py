"""Ordinary and weighted least squares on the mean of the paths (Wu & Shao 1999)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtri

from ..._numerics import Array
from ..._numerics.least_squares import cross_products, steady_inverse
from ..._numerics.quadrature import normal_rule, unit_rule
from ..._panel import Panel
from ...paths import Custom, Paris
from .life import Lines, blocks_of, mean_curve, steepest
from .population import Population
from .stages import Stages

Whiten = Callable[[Array], Array]
"""Multiplies columns with a row for each reading by the inverse root of the readings' covariance."""

_OFF_SCALE = 1e3  # a path that has got this far gives no reading
_HOPELESS = 10.0  # a variance whose standard error is so many times its size is not identified


class Result(NamedTuple):
    population: Population
    beta: Array
    covariance: Array
    """Of the population's vector, beta and the noise variance."""
    converged: bool
    n_iter: int
    concerns: tuple[str, ...]


def moments_on_test(population: Population, t: Array, before: Array, exit_level: float | None) -> Array:
    """(2, n) The mean and variance at ``t`` of the paths that give a reading then.

    Those are the paths that had not reached ``exit_level`` at the reading ``before``, and have not run away.
    """
    lines = Lines.towards(population, exit_level or 1.0, {2: 9, 3: 6}.get(len(population.sd), 3))
    places, shares = unit_rule(24)
    side = -1 if steepest(population, exit_level or 1.0) @ lines.direction < 0 else 1
    moments = np.empty((2, len(t)))
    for block in blocks_of(len(t), len(lines.weights) * len(places)):
        gone = lines.share_past(t[block], np.full(len(t[block]), _OFF_SCALE))
        if exit_level is not None:
            gone = np.maximum(gone, lines.share_past(before[block], np.full(len(gone), exit_level)))
        left = np.maximum(1 - gone, 1e-12)[..., None]
        values = population.curve.value(t[block, None, None], lines.params(side * ndtri(left * places)))
        weights = left * lines.weights[:, None] * shares
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        values = np.minimum(values, _OFF_SCALE)
        moments[0, block] = mean = np.sum(weights * values, axis=(1, 2))
        moments[1, block] = np.sum(weights * (values - mean[:, None, None]) ** 2, axis=(1, 2))
    return moments


@dataclass(frozen=True, eq=False)
class MeanCurve:
    """h(θ) at the rows of a panel, where θ is the vector of a population like ``start``, then beta."""

    start: Population
    panel: Panel

    @cached_property
    def used(self) -> Array:
        return self.start.curve.free_level | (self.panel.time > 0)

    def split(self, theta: Array) -> tuple[Population, Array]:
        cut = len(theta) - self.panel.stress.shape[1]
        return self.start.moved(theta[:cut]), theta[cut:]

    def moments(self, theta: Array) -> Array:
        """(2, n) The mean and variance of each row's path, among paths still on test."""
        population, beta = self.split(theta)
        clock = self.panel.clock(beta)[0]
        pairs, rows = np.unique(clock + 1j * (clock - self.panel.steps(clock)), return_inverse=True)
        return moments_on_test(population, pairs.real, pairs.imag, self.panel.exit_level)[:, rows]

    def residuals(self, theta: Array) -> Array:
        if self.panel.exit_level is not None or isinstance(self.start.curve.path, Paris | Custom):
            return (self.panel.value - self.moments(theta)[0]) * self.used
        population, beta = self.split(theta)
        clocks, rows = np.unique(self.panel.clock(beta)[0], return_inverse=True)
        return (self.panel.value - mean_curve(population, clocks)[rows]) * self.used

    def slopes(self, theta: Array) -> Array:
        """(n, len(θ)) H, by differences that go upward only, since a variance may be 0."""
        base, steps = self.residuals(theta), np.diag(1e-4 * np.maximum(np.abs(theta), 0.01))
        changes = [
            3 * base - 4 * self.residuals(theta + step) + self.residuals(theta + 2 * step) for step in steps
        ]
        return np.array(changes).T / (2 * steps.diagonal())

    @cached_property
    def balanced(self) -> bool:
        """Whether all units share one schedule and stress, and outnumber its times."""
        panel, m = self.panel, self.panel.counts[0]
        if panel.stress.shape[1] or (panel.counts != m).any() or panel.n_units <= self.used[:m].sum() + 1:
            return False
        return bool(np.ptp(panel.time.reshape(-1, m), axis=0).max() < 1e-9)

    def weights(self, theta: Array, noise: float) -> tuple[Whiten, bool]:
        """The weights at θ, and whether they are the whole inverse covariance of the readings."""
        residual = self.residuals(theta)
        if self.balanced:
            return self._sample_weights(residual), True
        population, beta = self.split(theta)
        panel, clock = self.panel, self.panel.clock(beta)[0][:, None]
        nodes, shares = normal_rule(len(population.sd), {1: 12, 2: 4, 3: 3}.get(len(population.sd), 2))
        params = population.at(population.root @ nodes)
        if panel.exit_level is not None or population.curve.runs_away(clock.max(keepdims=True), params).any():
            # A unit's earlier residuals tell whether it stays on test, so weights that mix them would be biased.
            variance = self.moments(theta)[1]
            size = np.sqrt(variance + self._noise(residual, variance, noise))[:, None]
            return lambda columns: columns / size, False
        values = population.curve.value(clock, params)
        factor = (values - (values @ shares)[:, None]) * np.sqrt(shares) * self.used[:, None]
        return self._model_weights(factor, self._noise(residual, (factor**2).sum(axis=1), noise)), True

    def _noise(self, residual: Array, variance: Array, least: float) -> float:
        """The noise variance of equation (12), which is a difference and may come out too low."""
        return max(float(np.mean((residual**2 - variance)[self.used])), least, 1e-10)

    def _sample_weights(self, residual: Array) -> Whiten:
        """Theorem 3: from the sample covariance of the units' residuals."""
        n = self.panel.n_units
        rows = residual.reshape(n, -1)
        values, vectors = np.linalg.eigh(rows.T @ rows / n)
        root = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-30))).T * self.used[
            : len(values)
        ]
        return lambda columns: (root @ columns.reshape(n, len(root), -1)).reshape(columns.shape)

    def _model_weights(self, factor: Array, noise: float) -> Whiten:
        """Equation (12): from noise·I + F·F′ within each unit, without forming that matrix."""
        panel = self.panel
        values, vectors = np.linalg.eigh(cross_products(list(factor.T), panel.first))
        stretch = np.sqrt(1 + np.maximum(values, 0.0) / noise)
        core = vectors / (noise * stretch * (stretch + 1))[:, None, :] @ vectors.swapaxes(1, 2)

        def whiten(columns: Array) -> Array:
            loads = [np.einsum("nij,nj->ni", core, panel.sum(factor * one[:, None])) for one in columns.T]
            along = np.array([np.einsum("ni,ni->n", factor, load[panel.unit]) for load in loads]).T
            return (columns - along) / np.sqrt(noise)

        return whiten


def fit_mean_curve(stages: Stages, weighted: bool, tol: float, max_iter: int) -> Result:
    """Fit from the two-stage estimates, which also stand in for a spread that the mean does not identify."""
    panel, form = stages.panel, stages.form
    problem = MeanCurve(stages.population, panel)
    theta = np.concatenate([stages.population.vector, stages.beta])
    spreads = len(form.laws) + np.arange(len(form.basis))
    variances = spreads[np.einsum("skk->s", form.basis) > 0]
    bounds = np.repeat([[-np.inf], [np.inf]], len(theta), axis=1)
    bounds[:, : len(form.laws)], bounds[0, variances] = form.bounds, 0.0
    theta = np.clip(theta, *bounds)
    free, concerns = np.ones(len(theta), dtype=bool), []
    if not _identified(problem, theta, spreads, variances):
        free[spreads] = False
        concerns.append(
            f"The spread of {list(form.effects)} is not identified by the mean curve, which is all that "
            f"method={'wls' if weighted else 'ols'!r} fits, so it was taken from the units' own fits. "
            "method='two_stage' does that throughout."
        )

    def descend(whiten: Whiten) -> tuple[bool, int]:
        def residuals(moved: Array) -> Array:
            trial = theta.copy()
            trial[free] = moved
            return np.nan_to_num(
                whiten(problem.residuals(trial)[:, None])[:, 0], nan=1e9, posinf=1e9, neginf=-1e9
            )

        found = least_squares(
            residuals,
            theta[free],
            bounds=tuple(bounds[:, free]),
            ftol=max(tol / max(panel.n_units / 20, 1), 1e-15),
            xtol=1e-10,
            gtol=1e-12,
            max_nfev=max_iter,
        )
        theta[free] = found.x
        return found.status > 0, found.njev

    whiten: Whiten = np.asarray
    (converged, n_iter), exact = descend(whiten), False
    if weighted:
        converged, more = descend(problem.weights(theta, stages.noise)[0])
        (whiten, exact), n_iter = problem.weights(theta, stages.noise), n_iter + more
        if problem.balanced and panel.n_units < 4 * problem.used[: panel.counts[0]].sum():
            concerns.append(
                "The weights come from few units for so many reading times, so the large-sample limits are too "
                "narrow. Use Bootstrap, or method='two_stage'."
            )
    covariance = _covariance(stages, problem, theta, free, whiten, exact)
    if free.all() and (covariance.diagonal()[variances] > theta[variances] ** 2).any():
        concerns.append(
            "The spread between units is barely identified by the mean curve: its standard error exceeds it. "
            "Use method='two_stage'."
        )
    population, beta = problem.split(theta)
    population = population.moved(
        np.append(population.location, form.spreads(population.root @ population.root.T))
    )
    return Result(population, beta, covariance, converged, n_iter, tuple(concerns))


def _identified(problem: MeanCurve, theta: Array, spreads: Array, variances: Array) -> bool:
    """Whether the spread moves the mean curve in ways that the other parameters cannot, and beyond the noise."""
    if not len(spreads):
        return True
    slopes = problem.slopes(theta)
    sizes = np.sqrt((slopes**2).sum(axis=0))
    if not sizes.min() > 1e-7 * sizes.max() or np.linalg.matrix_rank(slopes / sizes, tol=1e-6) < len(theta):
        return False
    influence = problem.panel.sum(np.linalg.pinv(slopes).T * problem.residuals(theta)[:, None])
    return bool((np.sqrt((influence**2).sum(axis=0))[variances] <= _HOPELESS * theta[variances]).all())


def _covariance(
    stages: Stages, problem: MeanCurve, theta: Array, free: Array, whiten: Whiten, exact: bool
) -> Array:
    """That of Theorem 3 or 4 if the weights are ``exact`` and nothing is held; else the sandwich (8)."""
    white = whiten(np.column_stack([problem.slopes(theta), problem.residuals(theta)]))
    slopes, held = white[:, :-1][:, free], white[:, :-1][:, ~free]
    bread = steady_inverse(slopes.T @ slopes)
    covariance = np.zeros((len(theta) + 1, len(theta) + 1))
    covariance[-1, -1] = 2 * stages.noise**2 / stages.freedom
    if exact and free.all():
        covariance[:-1, :-1] = bread
        return covariance
    influence = np.zeros((len(stages.own), len(theta))) if free.all() else stages.influence()[:, :-1]
    influence[:, free] = (
        problem.panel.sum(slopes * white[:, -1:]) - influence[:, ~free] @ (held.T @ slopes)
    ) @ bread
    covariance[:-1, :-1] = influence.T @ influence
    return covariance
