"""Ordinary and weighted least squares on the mean of the paths. Equations are those of Wu & Shao (1999)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ...._inference.priors.posterior import tested_terms
from ...._numerics import Array
from ...._numerics.least_squares import cross_products, matvec, steady_inverse
from ...._numerics.quadrature import normal_rule
from ...._panel import Panel
from ....paths import Custom, Paris
from ..life import mean_path, moments_on_test
from ..likelihood.population import Form, Population, Theta
from .sandwich import two_stage_covariance, unit_influence
from .stages import SecondStage

Whiten = Callable[[Array], Array]
"""Multiplies columns with a row for each reading by the inverse root of the readings' covariance."""

_HOPELESS = 10.0  # a variance whose standard error is so many times its size is not identified


class LeastSquares(NamedTuple):
    """The result of any of the least-squares methods."""

    theta: Theta
    covariance: Array
    """Of the fit's vector."""
    converged: bool
    n_iter: int
    identified: bool = True
    """False if the mean curve does not identify the variance components, which are then the second stage's."""
    n_sample_weights: int = 0
    """The size of the covariance matrix that Theorem 3 estimated from the units, if it was used."""


@dataclass(frozen=True, eq=False)
class MeanCurve:
    """h of (2) at the rows of a panel, as a function of x: the vector of a population like ``start``, then β."""

    start: Population
    panel: Panel

    @cached_property
    def used(self) -> Array:
        return self.start.curve.free_level | (self.panel.time > 0)

    def at(self, x: Array) -> tuple[Population, Array]:
        """The population, and the accelerated time of each row."""
        cut = len(x) - self.panel.stress.shape[1]
        return self.start.moved(x[:cut]), self.panel.clock(x[cut:])[0]

    def moments(self, x: Array) -> Array:
        """(2, n) The mean and variance of each row's path, among paths still on test."""
        population, clock = self.at(x)
        pairs, rows = np.unique(clock + 1j * (clock - self.panel.steps(clock)), return_inverse=True)
        return moments_on_test(population, pairs.real, pairs.imag, self.panel.exit_level)[:, rows]

    def residuals(self, x: Array) -> Array:
        some_leave = self.panel.exit_level is not None or isinstance(self.start.curve.path, Paris | Custom)
        return (self.panel.value - (self.moments(x)[0] if some_leave else mean_path(*self.at(x)))) * self.used

    def slopes(self, x: Array) -> Array:
        """(n, len(x)) H, by second-order differences that go upward only, since a variance may be 0."""
        base, steps = self.residuals(x), np.diag(1e-4 * np.maximum(np.abs(x), 0.01))
        changes = [3 * base - 4 * self.residuals(x + step) + self.residuals(x + 2 * step) for step in steps]
        return np.array(changes).T / (2 * steps.diagonal())

    @cached_property
    def balanced_times(self) -> int:
        """The number of times, if all units share one schedule and stress and outnumber them; else 0."""
        panel, m = self.panel, self.panel.counts[0]
        if tested_terms(panel).any() or (panel.counts != m).any() or panel.n_units <= self.used[:m].sum() + 1:
            return 0
        return int(self.used[:m].sum()) if np.ptp(panel.time.reshape(-1, m), axis=0).max() < 1e-9 else 0

    def weights(self, x: Array, least_noise: float) -> tuple[Whiten, bool]:
        """The weights of (11) at x, and whether they are the whole inverse covariance of the readings."""
        residual, (population, clock), k = self.residuals(x), self.at(x), len(self.start.sd)
        if self.balanced_times:
            return self._sample_weights(residual), True

        def noise_variance(path_variance: Array) -> float:
            """That of (12), which is a difference and may come out too low."""
            return max(float(np.mean((residual**2 - path_variance)[self.used])), least_noise, 1e-10)

        nodes, shares = normal_rule(k, {1: 12, 2: 4, 3: 3}.get(k, 2))
        values = population.curve.value_or_inf(clock[:, None], population.at(population.root @ nodes))
        if self.panel.exit_level is not None or np.isinf(values).any():
            # A unit's earlier residuals tell whether it stays on test, so weights that mix them would be biased.
            variance = self.moments(x)[1]
            sd = np.sqrt(variance + noise_variance(variance))[:, None]
            return lambda columns: columns / sd, False
        factor = (values - (values @ shares)[:, None]) * np.sqrt(shares) * self.used[:, None]
        return self._model_weights(factor, noise_variance((factor**2).sum(axis=1))), True

    def _sample_weights(self, residual: Array) -> Whiten:
        """Theorem 3: from the sample covariance of the units' residuals."""
        n, m = self.panel.n_units, self.panel.counts[0]
        values, vectors = np.linalg.eigh(residual.reshape(n, m).T @ residual.reshape(n, m) / n)
        root = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-30))).T * self.used[:m]
        return lambda columns: (root @ columns.reshape(n, m, -1)).reshape(columns.shape)

    def _model_weights(self, factor: Array, noise_variance: float) -> Whiten:
        """(12): from σ²·I + F·F′ within each unit, by Woodbury's identity for its inverse root."""
        panel = self.panel
        values, vectors = np.linalg.eigh(cross_products(list(factor.T), panel.first))
        ratio = np.sqrt(1 + np.maximum(values, 0.0) / noise_variance)
        core = vectors / (noise_variance * ratio * (ratio + 1))[:, None, :] @ vectors.swapaxes(1, 2)

        def whiten(columns: Array) -> Array:
            loadings = [matvec(core, panel.sum(factor * one[:, None])) for one in columns.T]
            along = np.array([np.einsum("ni,ni->n", factor, one[panel.unit]) for one in loadings]).T
            return (columns - along) / np.sqrt(noise_variance)

        return whiten

    def identifies(self, x: Array, variances: Array) -> bool:
        """Whether each parameter moves h in a way that the others cannot, and each variance beyond the noise."""
        slopes = self.slopes(x)
        sizes = np.sqrt((slopes**2).sum(axis=0))
        if not sizes.min() > 1e-7 * sizes.max() or np.linalg.matrix_rank(slopes / sizes, tol=1e-6) < len(x):
            return False
        influence = self.panel.sum(np.linalg.pinv(slopes).T * self.residuals(x)[:, None])
        return bool((np.sqrt((influence**2).sum(axis=0))[variances] <= _HOPELESS * x[variances]).all())


def variance_places(form: Form) -> Array:
    """Where the variances are in a population's vector."""
    return len(form.distributions) + np.flatnonzero(np.einsum("skk->s", form.basis) > 0)


def fit_mean_curve(start: SecondStage, weighted: bool, tol: float, max_iter: int) -> LeastSquares:
    """Minimise (3), and then (11) if ``weighted``."""
    (population, beta, noise_variance), form = start.theta, start.form
    problem, variances, size = (
        MeanCurve(population, start.panel),
        variance_places(form),
        len(population.vector),
    )
    bounds = form.bounds(len(form.basis) + len(beta))
    bounds[0, variances] = 0.0
    x = np.clip(np.concatenate([population.vector, beta]), *bounds)
    free = np.ones(len(x), dtype=bool)
    free[len(population.location) : size] = not len(form.basis) or problem.identifies(x, variances)

    def descend(whiten: Whiten) -> tuple[bool, int]:
        def residuals(moved: Array) -> Array:
            x[free] = moved
            return np.nan_to_num(
                whiten(problem.residuals(x)[:, None])[:, 0], nan=1e9, posinf=1e9, neginf=-1e9
            )

        ftol, limits = max(tol / max(start.panel.n_units / 20, 1), 1e-15), tuple(bounds[:, free])
        found = least_squares(
            residuals, x[free], bounds=limits, ftol=ftol, xtol=1e-10, gtol=1e-12, max_nfev=max_iter
        )
        x[free] = found.x
        return found.status > 0, found.njev

    whiten: Whiten = np.asarray
    (converged, n_iter), efficient = descend(whiten), False
    if weighted:
        converged, more = descend(problem.weights(x, noise_variance)[0])
        (whiten, efficient), n_iter = problem.weights(x, noise_variance), n_iter + more
    covariance = np.pad(_covariance(start, problem, x, free, whiten, efficient), (0, 1))
    covariance[-1, -1] = 2 * noise_variance**2 / start.residual_df
    population = population.moved(x[:size])
    theta = Theta(population.with_covariance(population.root @ population.root.T), x[size:], noise_variance)
    return LeastSquares(
        theta, covariance, converged, n_iter, bool(free.all()), weighted * problem.balanced_times
    )


def _covariance(
    start: SecondStage, problem: MeanCurve, x: Array, free: Array, whiten: Whiten, efficient: bool
) -> Array:
    """That of Theorem 3 or 4 if the weights are ``efficient`` and nothing is held; else the sandwich (8)."""
    white = whiten(np.column_stack([problem.slopes(x), problem.residuals(x)]))
    slopes, held = white[:, :-1][:, free], white[:, :-1][:, ~free]
    bread = steady_inverse(slopes.T @ slopes)
    if efficient and free.all():
        return bread
    influence = np.zeros((start.panel.n_units, len(x))) if free.all() else unit_influence(start)[:, :-1]
    scores = problem.panel.sum(slopes * white[:, -1:]) - influence[:, ~free] @ (held.T @ slopes)
    influence[:, free] = scores @ bread
    return influence.T @ influence


def scatter_as_level(pooled: SecondStage) -> LeastSquares:
    """A destructive test, as a regression whose scatter is a difference in level between units."""
    (old, beta, variance), size = pooled.theta, len(pooled.estimate.location)
    form = Form.build(old.curve.path, {"level": "normal"}, old.form.structure, pooled.panel)
    # The scatter's variance moves from the end of the vector to the components, and σ² is next to nothing.
    order = [*range(size), -1, *range(size, size + len(beta))]
    covariance = np.pad(two_stage_covariance(pooled)[order][:, order], (0, 1))
    theta = Theta(Population(form, old.location, np.full((1, 1), variance)), beta, 1e-8 * variance)
    return LeastSquares(theta, covariance, pooled.converged, pooled.n_iter)
