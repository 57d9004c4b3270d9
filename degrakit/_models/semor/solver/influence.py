"""Large-sample errors, from the influence of each unit on the estimating equations: a sandwich."""

from __future__ import annotations

import numpy as np

from ...._numerics import Array
from ..likelihood.population import (
    FRAILTY_VARIANCE,
    INTERCEPT,
    LEVEL_SLOPE,
    LEVEL_VARIANCE,
    LOG_END,
    NOISE_VARIANCE,
    SLOPES,
    Population,
)
from ..likelihood.stacked import dot, flip
from .equations import NormalEquations, between_units, normal_equations
from .problem import Point


def covariance(point: Point, population: Population) -> Array:
    """The covariance of each fit's vector: that of the curve and beta, and that of drawing these units."""
    problem, frailties = point.problem, point.frailties
    columns, n_units, n_slopes = problem.beta_columns, problem.n_units, point.n_knots + 2
    unit_scores = np.empty((*frailties.shape, columns.stop + n_slopes))
    normal = normal_equations(point, problem.opening_stress, unit_scores)
    information, response = (one[..., :-1] for one in normal.eliminate(normal.own))
    root = _score_root(information, unit_scores, population.noise_variance)

    # How the log frailties, and then the frailties over their mean, follow the shared parameters.
    d_logs = -response
    d_logs[..., columns] -= problem.opening_stress
    d_log_mean = _weighted_sum(frailties, d_logs) / n_units
    d_frailties = frailties[..., None] * (d_logs - d_log_mean[:, None])
    if problem.n_terms:
        centred, weighted = between_units(point)
        information[:, columns] -= weighted @ d_frailties
        df = np.maximum(n_units - 1 - np.linalg.matrix_rank(centred), 1)
        spread = dot(frailties - 1, frailties - 1) / df
        between = np.zeros((*root.shape[:2], n_units))
        between[:, columns] = np.sqrt(spread)[:, None, None] * weighted
        root = np.concatenate([root, between], axis=2)

    identity = np.eye(information.shape[1])
    effects = np.zeros((len(problem), SLOPES + n_slopes + problem.n_terms, len(identity)))
    effects[:, INTERCEPT] = identity[0] * problem.free_intercept
    effects[:, LOG_END] = -d_log_mean
    effects[:, FRAILTY_VARIANCE] = 2 * _weighted_sum(frailties - 1, d_frailties) / (n_units - 1)
    effects[:, SLOPES : SLOPES + n_slopes] = identity[columns.stop :] * point.curve.end[..., None]
    effects[:, SLOPES + n_slopes :] = identity[columns]
    if problem.random_level:
        effects[:, [INTERCEPT, LEVEL_SLOPE, LEVEL_VARIANCE]] += _level_effects(
            point, population, normal, response, d_frailties
        )

    size = np.sqrt(np.maximum(np.abs(information.diagonal(0, 1, 2)), 1e-200))[:, None]
    scaled = information / size / flip(size) + 1e-10 * identity
    jacobian = flip(np.linalg.solve(flip(scaled), flip(effects / size))) / size
    # The Jacobian is huge along a direction that the readings leave open. The root cancels that; its square would not.
    root = jacobian @ root
    total = root @ flip(root) + frailty_covariance(population, effects.shape[1])
    level = population.level_variance * problem.random_level
    places = [INTERCEPT, NOISE_VARIANCE, LEVEL_SLOPE, LEVEL_VARIANCE]
    total[:, places, places] += np.hstack(
        [
            level / n_units,
            2 * population.noise_variance**2 / point.df[:, None],
            level / (population.frailty.variance * (n_units - 1)),
            2 * level**2 / max(n_units - 2, 1),
        ]
    )
    if problem.shares_error:  # the moments are those of the fitted frailties, errors and all
        fitted, true = frailties.var(axis=1, ddof=1, keepdims=True), population.frailty.variance
        places = [LOG_END, FRAILTY_VARIANCE]
        total[:, places, places] += (
            np.maximum(np.hstack([fitted - true, 2 * (fitted**2 - true**2)]), 0.0) / n_units
        )
    return (total + flip(total)) / 2


def _weighted_sum(weights: Array, rows: Array) -> Array:
    """Over each sample's units."""
    return (weights[:, None] @ rows)[:, 0]


def _score_root(information: Array, scores: Array, noise_variance: Array) -> Array:
    """A square root of the meat of the sandwich, raised in any direction where it is below the model's own.

    The end of the curve rests on a unit or two, whose residuals there are too small to show its error.
    """
    diagonal, n_units = information.diagonal(0, 1, 2)[:, None], scores.shape[1]
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(information / size / flip(size))
    determined = values[:, None] > 1e-10
    roots, vectors = np.sqrt(np.where(determined, values[:, None], 1.0)), vectors * determined
    whitened = (scores - scores.mean(axis=1, keepdims=True)) / size @ vectors / roots
    found, axes = np.linalg.eigh(flip(whitened) @ whitened * n_units / (n_units - 1))
    return flip(size) * (vectors * roots) @ axes * np.sqrt(np.maximum(found, noise_variance))[:, None]


def _level_effects(
    point: Point, population: Population, normal: NormalEquations, response: Array, d_frailties: Array
) -> Array:
    """How the mean level, its slope in the frailty and its variance follow the shared parameters."""
    d_levels = -point.shrinkage[..., None] * (normal.totals[..., :-2] - normal.totals[..., -1:] * response)
    centred, size = point.frailties - 1, point.problem.n_units
    left = point.levels - point.levels.mean(axis=1, keepdims=True) - population.level_slope * centred
    net = d_levels - population.level_slope[..., None] * d_frailties
    slope = (_weighted_sum(centred, net) + _weighted_sum(left, d_frailties)) / (
        population.frailty.variance * (size - 1)
    )
    return np.stack([d_levels.mean(axis=1), slope, 2 * _weighted_sum(left, net) / max(size - 2, 1)], axis=1)


def frailty_covariance(population: Population, length: int) -> Array:
    """The part of each covariance that comes from which frailties were drawn, through their two moments."""
    jacobian = np.zeros((len(population.level_slope), length, 2))
    jacobian[:, INTERCEPT, :1] = population.level_slope
    jacobian[:, LOG_END, 0], jacobian[:, FRAILTY_VARIANCE, 1] = -1.0, 1.0
    return jacobian @ population.frailty.moment_covariance() @ flip(jacobian)
