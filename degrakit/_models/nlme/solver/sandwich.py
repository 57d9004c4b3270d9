"""The covariance of the two-stage estimates, as M-estimators: bread·meat·bread′.

The estimating equations are, in this order: Σ X′r = 0 for the fixed effects and β, Σ ŵ = 0 for the means, the
moments for the variance components, and that for σ². Results are in the order of a fit's vector.
"""

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import inner, kronecker_sum, positive_part
from .two_stage import SecondStage


def two_stage_covariance(fit: SecondStage) -> Array:
    """The meat is that of normal effects; for skewed ones, the fourth moments come from the units."""
    if fit.form.gaussian is not fit.form:
        influence = unit_influence(fit)
        return influence.T @ influence
    k, q, variance, covariance = len(fit.penalty), fit.n_common, fit.noise_variance, fit.gaussian.covariance
    means, moments, (bread, response, information) = slice(q, q + k), slice(q + k, -1), _bread(fit)
    of_fits = fit.shrinkage @ covariance @ fit.shrinkage.swapaxes(1, 2) + fit.errors
    meat = np.zeros(bread.shape)
    meat[means, means] = of_fits.sum(axis=0)
    meat[moments, moments] = 2 * fit.bessel * fit.moment_map @ kronecker_sum(of_fits) @ fit.moment_map.T
    meat[-1, -1] = 2 * variance**2 / fit.residual_df
    if q:
        shrunk = fit.penalty @ response
        scores = fit.products[:, k:-1, -1] - np.einsum("nk,nkq->nq", fit.deviations, shrunk)
        expected = variance * (information - inner(shrunk, response))
        # Errors that are correlated within a unit make the units' scores vary more than the model says.
        excess = positive_part(scores.T @ scores * fit.bessel - expected, information * variance)
        meat[:q, :q] = expected + excess + inner(shrunk, covariance @ shrunk)
        meat[means, :q] = ((variance * fit.inverse + fit.shrinkage @ covariance) @ shrunk).sum(axis=0)
        meat[:q, means] = meat[means, :q].T
    # Where the shape is barely identified the bread is huge, and the plain product can give negative variances.
    sizes = np.sqrt(np.abs(meat.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(np.nan_to_num(meat / sizes / sizes[:, None]))
    root = (bread * sizes) @ vectors * np.sqrt(np.abs(values))
    return root @ root.T


def unit_influence(fit: SecondStage) -> Array:
    """(n_units, size) The empirical influence function: what each unit adds to the estimates."""
    (n, k), w = fit.deviations.shape, fit.deviations
    squares = (w[:, :, None] * w[:, None, :] - fit.errors).reshape(n, k * k)
    misfit = fit.products[:, -1, -1] - fit.noise_variance * (fit.counts - np.einsum("nkk->n", fit.shrinkage))
    scores = np.column_stack(
        [fit.products[:, k:-1, -1], w, squares @ fit.moment_map.T, misfit / fit.residual_df]
    )
    influence = (scores - scores.mean(axis=0)) @ _bread(fit)[0].T * np.sqrt(fit.bessel)
    if (
        fit.form.gaussian is not fit.form
    ):  # the delta method, from moments to skewed distributions' parameters
        vector, size = fit.gaussian.vector, len(fit.gaussian.vector)
        steps = 1e-5 * np.sqrt((influence[:, :size] ** 2).sum(axis=0)) + 1e-12
        moved = np.array(
            [fit.gaussian.moved(vector + step).matched(fit.form).vector for step in np.diag(steps)]
        )
        return np.hstack(
            [influence[:, :size] / steps @ (moved - fit.theta.population.vector), influence[:, size:]]
        )
    return influence


def _bread(fit: SecondStage) -> tuple[Array, Array, Array]:
    """The bread; each unit's M·Z′X, by which its fit answers the common parameters; and their information."""
    form, (n, k), q = fit.form, fit.deviations.shape, fit.n_common
    size, means, moments = q + k + len(fit.moment_map) + 1, slice(q, q + k), slice(q + k, -1)
    cross, total = fit.products[:, :k, k:-1], fit.products[:, k:-1, k:-1].sum(axis=0)
    response, slope = fit.inverse @ cross, np.eye(size)
    slope[:q, :q] = total - inner(cross, response) + np.diag(1e-14 * total.diagonal() + 1e-30)
    slope[means, :q], slope[means, means] = response.sum(axis=0), fit.shrinkage.sum(axis=0)
    slope[:q, means] = slope[means, :q].T @ fit.penalty
    by_common = (fit.deviations.T @ response.reshape(n, k * q)).reshape(k * k, q)
    slope[moments, :q] = 2 * fit.bessel * fit.moment_map @ by_common
    slope[moments, -1] = fit.moment_map @ fit.errors.sum(axis=0).ravel() / fit.noise_variance
    first_beta, n_names = size - 1 - len(fit.estimate.beta), len(form.distributions)
    places = [*form.fixed, *range(first_beta, size - 1), *form.random, *range(n_names, first_beta), size - 1]
    return np.linalg.inv(slope)[np.argsort(places)], response, slope[:q, :q]
