"""The covariance of the two-stage estimates, as M-estimators: bread·meat·bread′.

The estimating equations are, in this order: Σ X′r = 0 for the fixed effects and β, Σ ŵ = 0 for the means, the
moments for the variance components, and that for σ². Results are in the order of a fit's vector.
"""

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import diagonals, inner, inverses, kronecker_sum, outers, positive_part
from .stages import SecondStage, SecondStages


def two_stage_covariance(fit: SecondStage) -> Array:
    """The meat is that of normal effects; for skewed ones, the fourth moments come from the units."""
    if fit.form.gaussian is not fit.form:
        influence = unit_influence(fit)
        return influence.T @ influence
    return fit.stages.once(_normal_covariances)[fit.index]


def _normal_covariances(fit: SecondStages) -> Array:
    k, q, batch, by_unit = fit.k, fit.n_common, fit.batch, fit.at.by_unit
    variance, bessel = fit.noise_variance[:, None, None], fit.bessel[:, None, None]
    means, moments, (bread, response, information) = slice(q, q + k), slice(q + k, -1), fit.once(_bread)
    covariance, meat = by_unit(fit.covariance), np.zeros(bread.shape)
    of_fits = fit.shrinkage @ covariance @ fit.shrinkage.swapaxes(1, 2) + fit.errors
    meat[:, means, means] = batch.sum(of_fits)
    fourth = kronecker_sum(of_fits, batch.first)
    meat[:, moments, moments] = 2 * bessel * fit.moment_map @ fourth @ fit.moment_map.swapaxes(1, 2)
    meat[:, -1, -1] = 2 * fit.noise_variance**2 / fit.residual_df
    if q:
        shrunk = by_unit(fit.penalty) @ response
        scores = fit.products[:, k:-1, -1] - np.einsum("nk,nkq->nq", fit.deviations, shrunk)
        expected = variance * (information - inner(shrunk, response, batch.first))
        # Errors that are correlated within a unit make the units' scores vary more than the model says.
        excess = positive_part(batch.sum(outers(scores)) * bessel - expected, information * variance)
        meat[:, :q, :q] = expected + excess + inner(shrunk, covariance @ shrunk, batch.first)
        meat[:, means, :q] = batch.sum(
            (by_unit(variance) * fit.inverse + fit.shrinkage @ covariance) @ shrunk
        )
        meat[:, :q, means] = meat[:, means, :q].swapaxes(1, 2)
    # Where the shape is barely identified the bread is huge, and the plain product can give negative variances.
    sizes = np.sqrt(np.abs(diagonals(meat)))[:, None] + 1e-150
    scaled = meat / sizes / sizes.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0.0))
    root = (bread * sizes) @ vectors * np.sqrt(np.abs(values))[:, None]
    return root @ root.swapaxes(1, 2)


def unit_influence(fit: SecondStage) -> Array:
    """(n_units, size) The empirical influence function: what each unit adds to the estimates."""
    stages, (n, k), w = fit.stages, fit.deviations.shape, fit.deviations
    products, squares = stages.products[fit.units], (outers(w) - fit.errors).reshape(n, k * k)
    misfit = products[:, -1, -1] - fit.noise_variance * stages.own_df[fit.units]
    moments = squares @ stages.moment_map[fit.index].T
    scores = np.column_stack([products[:, k:-1, -1], w, moments, misfit / fit.residual_df])
    influence = (scores - scores.mean(axis=0)) @ stages.once(_bread)[0][fit.index].T * np.sqrt(fit.bessel)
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


def _bread(fit: SecondStages) -> tuple[Array, Array, Array]:
    """The bread; each unit's M·Z′X, by which its fit answers the common parameters; and their information."""
    form, batch, (n, k), q = fit.form, fit.batch, fit.deviations.shape, fit.n_common
    size, means, moments = q + k + fit.moment_map.shape[1] + 1, slice(q, q + k), slice(q + k, -1)
    cross, slope = fit.products[:, :k, k:-1], np.eye(size)[None].repeat(len(batch), axis=0)
    response, slope[:, means, means] = fit.inverse @ cross, batch.sum(fit.shrinkage)
    if q:
        total = batch.sum(fit.products[:, k:-1, k:-1])
        slope[:, :q, :q] = total - inner(cross, response, batch.first) + np.eye(q) * (1e-14 * total + 1e-30)
        slope[:, means, :q] = batch.sum(response)
        slope[:, :q, means] = slope[:, means, :q].swapaxes(1, 2) @ fit.penalty
        by_common = inner(fit.deviations[:, None], response.reshape(n, 1, k * q), batch.first)
        slope[:, moments, :q] = fit.moment_map @ by_common.reshape(len(batch), k * k, q)
        slope[:, moments, :q] *= 2 * fit.bessel[:, None, None]
    by_noise = fit.total_error.reshape(len(batch), k * k, 1) / fit.noise_variance[:, None, None]
    slope[:, moments, -1:] = fit.moment_map @ by_noise
    first_beta, n_names = size - 1 - fit.at.beta.shape[1], len(form.distributions)
    places = [*form.fixed, *range(first_beta, size - 1), *form.random, *range(n_names, first_beta), size - 1]
    return inverses(slope)[:, np.argsort(places)], response, slope[:, :q, :q]
