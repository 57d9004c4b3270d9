"""Large-sample errors, from the influence of each unit on the estimating equations: a sandwich."""

from __future__ import annotations

import numpy as np

from ...._numerics import Array
from ..likelihood.population import Population
from .problem import NormalEquations, Point, between_units, normal_equations

# The places in a fit's vector; the slopes and then beta follow.
INTERCEPT, LOG_END, FRAILTY_VARIANCE, NOISE_VARIANCE, LEVEL_SLOPE, LEVEL_VARIANCE, SLOPES = range(7)


def covariance(point: Point, population: Population) -> Array:
    """The covariance of a fit's vector: that of the curve and beta, and that of drawing these units."""
    problem, frailties = point.problem, point.frailties
    columns = problem.beta_columns
    normal = normal_equations(point, problem.opening_stress)
    response = normal.eliminate(np.ones(len(frailties)), normal.own)[1]
    information = normal.shared - normal.cross.T @ response
    scores = _score_covariance(information, normal.shared_scores, population.noise_variance)

    # How the log frailties, and then the frailties over their mean, follow the shared parameters.
    d_logs = -response
    d_logs[:, columns] -= problem.opening_stress
    d_log_mean = frailties @ d_logs / len(frailties)
    d_frailties = frailties[:, None] * (d_logs - d_log_mean)
    if len(point.beta):
        centred, weight = between_units(point)
        information[columns] -= weight * centred.T @ d_frailties
        df = max(len(frailties) - 1 - np.linalg.matrix_rank(centred), 1)
        scores[columns, columns] += weight**2 * np.sum((frailties - 1) ** 2) / df * centred.T @ centred

    n_slopes, n_terms = len(point.curve.knots), len(point.beta)
    identity, effects = np.eye(len(information)), np.zeros((SLOPES + n_slopes + n_terms, len(information)))
    effects[INTERCEPT] = identity[0] * problem.free_intercept
    effects[LOG_END] = -d_log_mean
    effects[FRAILTY_VARIANCE] = 2 * (frailties - 1) @ d_frailties / (len(frailties) - 1)
    effects[SLOPES:] = np.vstack([identity[columns.stop :] * point.curve.knots[-1], identity[columns]])
    if problem.random_level:
        effects[[INTERCEPT, LEVEL_SLOPE, LEVEL_VARIANCE]] += _level_effects(
            point, population, normal, response, d_frailties
        )

    size = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-200))
    scaled = information / size / size[:, None] + 1e-10 * identity
    jacobian = np.linalg.solve(scaled.T, (effects / size).T).T / size
    total = jacobian @ scores @ jacobian.T + frailty_covariance(population, len(effects))
    n_units, level = len(frailties), population.level_variance * problem.random_level
    places = [INTERCEPT, NOISE_VARIANCE, LEVEL_SLOPE, LEVEL_VARIANCE]
    total[places, places] += (
        level / n_units,
        2 * population.noise_variance**2 / point.df,
        level / (population.frailty.variance * (n_units - 1)),
        2 * level**2 / max(n_units - 2, 1),
    )
    if problem.shares_error:  # the moments are those of the fitted frailties, errors and all
        fitted, true = frailties.var(ddof=1), population.frailty.variance
        places = [LOG_END, FRAILTY_VARIANCE]
        total[places, places] += np.maximum([fitted - true, 2 * (fitted**2 - true**2)], 0.0) / n_units
    return (total + total.T) / 2


def _score_covariance(information: Array, scores: Array, noise_variance: float) -> Array:
    """The meat of the sandwich, raised in any direction where it is below the model's own.

    The end of the curve rests on a unit or two, whose residuals there are too small to show its error.
    """
    diagonal = information.diagonal()
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    roots, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
    whitened = (scores - scores.mean(axis=0)) / size @ vectors / roots
    found, axes = np.linalg.eigh(whitened.T @ whitened * len(scores) / (len(scores) - 1))
    factor = size[:, None] * (vectors * roots) @ axes * np.sqrt(np.maximum(found, noise_variance))
    return factor @ factor.T


def _level_effects(
    point: Point, population: Population, normal: NormalEquations, response: Array, d_frailties: Array
) -> Array:
    """How the mean level, its slope in the frailty and its variance follow the shared parameters."""
    d_levels = -point.shrinkage[:, None] * (normal.totals[:, :-1] - normal.totals[:, -1:] * response)
    centred, size = point.frailties - 1, len(point.frailties)
    left = point.levels - point.levels.mean() - population.level_slope * centred
    net = d_levels - population.level_slope * d_frailties
    slope = (centred @ net + left @ d_frailties) / (population.frailty.variance * (size - 1))
    return np.array([d_levels.mean(axis=0), slope, 2 * left @ net / max(size - 2, 1)])


def frailty_covariance(population: Population, length: int) -> Array:
    """The part of the covariance that comes from which frailties were drawn, through their two moments."""
    jacobian = np.zeros((length, 2))
    jacobian[[INTERCEPT, LOG_END], 0] = population.level_slope, -1.0
    jacobian[FRAILTY_VARIANCE, 1] = 1.0
    return jacobian @ population.frailty.moment_covariance() @ jacobian.T
