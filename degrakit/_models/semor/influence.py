"""Large-sample errors, from the influence of each unit on the estimating equations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, owens_t

from ..._numerics import Array
from .population import Population
from .problem import Normal, Point, between_units, normal_equations

# The places in a fit's vector; the slopes and then beta follow.
HEIGHT, LOG_END, FRAILTY_VARIANCE, NOISE_VARIANCE, LEVEL_SLOPE, LEVEL_VARIANCE, SLOPES = range(7)

_WIDER = 1.001


def covariance(point: Point, population: Population) -> Array:
    """The covariance of a fit's vector: that of the curve and beta, and that of drawing these units."""
    problem, frailties = point.problem, point.frailties
    columns = problem.beta_columns
    normal = normal_equations(point, problem.opening_stress)
    response = normal.eliminate(np.ones(len(frailties)), normal.own)[1]
    information = normal.shared - normal.cross.T @ response
    scores = _score_covariance(information, normal.shared_scores, population.noise_variance)

    # How the log frailties, and then the frailties over their mean, follow the shared parameters.
    logs = -response
    logs[:, columns] -= problem.opening_stress
    pace = frailties @ logs / len(frailties)
    moves = frailties[:, None] * (logs - pace)
    if len(point.beta):
        centred, weight = between_units(point)
        information[columns] -= weight * centred.T @ moves
        spare = max(len(frailties) - 1 - np.linalg.matrix_rank(centred), 1)
        scores[columns, columns] += weight**2 * np.sum((frailties - 1) ** 2) / spare * centred.T @ centred

    n_slopes, n_terms = len(point.curve.knots), len(point.beta)
    identity, effects = np.eye(len(information)), np.zeros((SLOPES + n_slopes + n_terms, len(information)))
    effects[HEIGHT] = identity[0] * problem.free_height
    effects[LOG_END] = -pace
    effects[FRAILTY_VARIANCE] = 2 * (frailties - 1) @ moves / (len(frailties) - 1)
    effects[SLOPES:] = np.vstack([identity[columns.stop :] * point.curve.knots[-1], identity[columns]])
    if problem.random_level:
        effects[[HEIGHT, LEVEL_SLOPE, LEVEL_VARIANCE]] += _level_effects(
            point, population, normal, response, moves
        )

    size = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-200))
    scaled = information / size / size[:, None] + 1e-10 * identity
    carried = np.linalg.solve(scaled.T, (effects / size).T).T / size
    total = carried @ scores @ carried.T + frailty_covariance(population, len(effects))
    n_units, level = len(frailties), population.level_variance
    places = [HEIGHT, NOISE_VARIANCE, LEVEL_SLOPE, LEVEL_VARIANCE]
    total[places, places] += (
        level / n_units,
        2 * population.noise_variance**2 / point.freedom,
        level / (population.frailty.variance * (n_units - 1)),
        2 * level**2 / max(n_units - 2, 1),
    )
    return (total + total.T) / 2


def _score_covariance(information: Array, scores: Array, noise_variance: float) -> Array:
    """The sandwich's filling, raised in any direction where it is below the model's own.

    The end of the curve rests on a unit or two, whose residuals there are too small to show its error.
    """
    diagonal = information.diagonal()
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    roots, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
    white = (scores - scores.mean(axis=0)) / size @ vectors / roots
    found, axes = np.linalg.eigh(white.T @ white * len(scores) / (len(scores) - 1))
    factor = size[:, None] * (vectors * roots) @ axes * np.sqrt(np.maximum(found, noise_variance))
    return factor @ factor.T


def _level_effects(
    point: Point, population: Population, normal: Normal, response: Array, moves: Array
) -> Array:
    """How the mean level, its slope in the frailty and its variance follow the shared parameters."""
    shifts = -point.pull[:, None] * (normal.totals[:, :-1] - normal.totals[:, -1:] * response)
    centred, size = point.frailties - 1, len(point.frailties)
    left = point.levels - point.levels.mean() - population.level_slope * centred
    net = shifts - population.level_slope * moves
    slope = (centred @ net + left @ moves) / (population.frailty.variance * (size - 1))
    return np.array([shifts.mean(axis=0), slope, 2 * left @ net / max(size - 2, 1)])


def cdf_gradient(population: Population, clock: Array, level: Array, stress: Array) -> Array:
    """(m, length of the vector) The derivatives of the cdf at clocks that run at a constant ``stress``."""
    curve, n_slopes = population.curve, len(population.curve.knots)
    gradient = np.zeros((len(clock), SLOPES + n_slopes + len(stress)))
    for at in population.pieces(len(clock)):
        draws, weights, gradient[at, LEVEL_VARIANCE] = population.contacts(clock[at], level[at])
        frailties, rows = np.abs(draws), gradient[at]
        age = frailties * clock[at, None]
        pace = weights * curve(age)[1] * clock[at, None]
        stretch = np.sign(draws) * (draws - 1) / (2 * population.frailty.variance)
        rows[:, HEIGHT] = weights.sum(axis=1)
        rows[:, LOG_END] = -(pace * frailties).sum(axis=1)
        rows[:, FRAILTY_VARIANCE] = ((pace + weights * population.level_slope) * stretch).sum(axis=1)
        rows[:, LEVEL_SLOPE] = (weights * (frailties - 1)).sum(axis=1) * bool(population.level_variance)
        on_slopes = curve.gradient(age.ravel()).reshape(n_slopes, *age.shape)
        rows[:, SLOPES : SLOPES + n_slopes] = np.einsum("kmj,mj->mk", on_slopes, weights) / curve.knots[-1]
    gradient[:, SLOPES + n_slopes :] = -gradient[:, LOG_END, None] * stress
    return gradient


def frailty_covariance(population: Population, length: int) -> Array:
    """The part of the covariance that comes from which frailties were drawn, through their two moments."""
    carried = np.zeros((length, 2))
    carried[[HEIGHT, LOG_END], 0] = population.level_slope, -1.0
    carried[FRAILTY_VARIANCE, 1] = 1.0
    return carried @ population.frailty.moment_covariance() @ carried.T


def kernel_variance(population: Population, clock: Array, level: Array, by_moments: Array) -> Array:
    """The variance of the kernel estimate of the cdf that comes from which frailties were drawn.

    ``by_moments`` is the part that their mean and variance explain. Where only a few frailties lie beyond
    the point asked, the empirical variance is erratic; it gives way there to ``by_moments``, raised by the
    factor that holds for a normal sample.
    """
    frailty = population.frailty
    wider = replace(population, frailty=frailty.widened(_WIDER))
    squares = (frailty.centres - 1) ** 2
    on_bandwidth = (squares - frailty.weights @ squares) / (2 * frailty.variance)
    cdf, empirical = np.empty((2, len(clock)))
    for at in population.pieces(len(clock)):
        chances = population.chances(clock[at], level[at])
        cdf[at] = chances @ frailty.weights
        widening = (wider.cdf(clock[at], level[at]) - cdf[at]) / np.log(_WIDER)
        influence = chances - cdf[at, None] + widening[:, None] * on_bandwidth
        empirical[at] = influence**2 @ frailty.weights / (frailty.size - 1)
    tail = np.maximum(np.minimum(cdf, 1 - cdf), 0.25 / frailty.size)
    trust = 1 / (1 + (3 / (tail * frailty.size)) ** 2) * (np.minimum(cdf, 1 - cdf) / tail) ** 2
    share = frailty.variance / frailty.smoothed_variance
    return trust * empirical + (1 - trust) * by_moments * _normal_excess(tail, share)


def _normal_excess(p: Array, share: float) -> Array:
    """For normal frailties, the variance of the kernel cdf at ``p`` over its first two Hermite terms."""
    z, share = ndtri(p), max(share, 1e-3)
    whole = p * (1 - p) - 2 * owens_t(z, np.sqrt((1 - share) / (1 + share)))
    return np.maximum(whole * 2 * np.pi * np.exp(z * z) / (share + (share * z) ** 2 / 2), 1.0)
