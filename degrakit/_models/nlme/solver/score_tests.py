"""What the two-stage fits of a batch say of terms that their form leaves out, as z values."""

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import cross_products, diagonals, steady_inverse
from ..likelihood.population import Population, by_row
from ..likelihood.posterior import clocks
from .stages import LEAST_NOISE, SecondStages


def heterogeneity_tests(fit: SecondStages) -> Array:
    """(n_samples, n_fixed) The evidence that each fixed effect varies between units."""
    return _score_tests(fit, fit.products)[1][:, : len(fit.form.fixed)]


def bend_tests(fit: SecondStages) -> Array:
    """(n_samples, 2) For a straight line, the evidence that power ≠ 1 in rate·t^power, and that it varies."""
    at, form, panel = fit.at, fit.form.gaussian, fit.batch.panel
    clock = np.maximum(clocks(panel, at.by_unit(at.beta))[0], 1e-300)
    centres = Population(form, at.location[fit.batch.owner].T, np.zeros(form.pinned.shape))
    by_power = clock * by_row(centres.at(at.deviations.T)[-1], panel.counts) * np.log(clock)
    columns = at.columns(form.fixed)
    columns.insert(-1, panel.whiten(by_power) if form.curve.shares_error else by_power)
    return np.column_stack([z[:, -1] for z in _score_tests(fit, cross_products(columns, panel.first))])


def _score_tests(fit: SecondStages, products: Array) -> tuple[Array, Array]:
    """For each column of X: Rao's test of its coefficient, and Lin's (1997) of a variance in it."""
    k, total, variance, residual_df = (
        fit.k,
        fit.batch.sum,
        fit.noise_variance[:, None],
        fit.residual_df[:, None],
    )
    cross, own = products[:, :k, k:-1], products[:, k:-1, k:-1]
    within = own - cross.swapaxes(1, 2) @ (fit.inverse @ cross)
    scores, information = products[:, k:-1, -1], diagonals(within)
    coefficient = total(scores) * np.sqrt(diagonals(steady_inverse(total(within))) / variance)
    # The σ² that would be left if each unit had the column to itself.
    informed = information > 1e-9 * diagonals(own) + 1e-20
    squares = variance * residual_df - total(np.where(informed, scores**2 / information, 0.0))
    df = residual_df - total(informed.astype(int))
    left = np.where(df > 2, np.maximum(squares, 0.0) / df + LEAST_NOISE, variance)
    excess = total(scores**2) / left - total(information)
    return coefficient, excess / np.sqrt(2 * total(information**2) + 1e-20)
