"""The problem linearised at a point: its normal equations, and what they say of the frailties' errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._numerics import Array
from ...._numerics.ispline import slope_basis
from ..likelihood.stacked import dot, flip
from .problem import LEAST_VARIANCE, Point

_LEAST_TRUE_SHARE = 0.1  # of the variance of the fitted frailties, that is not put down to their errors


class NormalEquations(NamedTuple):
    """Gauss–Newton equations in q shared parameters and the log frailties, with the levels taken out.

    The matrices are augmented: their last column is the right-hand side, which is the score.
    """

    shared: Array
    """(n_samples, q, q + 1)"""
    cross: Array
    """(n_samples, n_units, q + 1)"""
    own: Array
    """(n_samples, n_units) The diagonal block of the frailties."""
    totals: Array
    """(n_samples, n_units, q + 2) Each unit's sums of the design, frailty last; 0 without a random level."""

    def eliminate(self, constraint: Array, free: Array | float = 1.0) -> tuple[Array, Array]:
        """Block elimination: the Schur complement, augmented, and the response of the log frailties.

        Their step is the last column of the response, less the others times the shared step. Only ``free`` ones
        move, and ``constraint @ step`` is 0, since the curve could mimic a common change.
        """
        inverse = free / self.own
        weights = constraint * inverse
        multipliers = (
            weights[:, None] @ self.cross / np.maximum(dot(weights, constraint), 1e-300)[:, None, None]
        )
        cross = flip(self.cross)
        response = inverse[:, None] * cross
        response -= flip(multipliers) * weights[:, None]
        return self.shared - cross[:, :-1] @ flip(response), flip(response)


def normal_equations(point: Point, offsets: Array, scores: Array | None = None) -> NormalEquations:
    """Linearise at a point. A step in beta comes with a step of ``−offsets @ step`` in the log frailties.

    With each unit's opening stress as its offset, beta then acts only through changes of stress. ``scores``, of shape
    (n_samples, n_units, q), is filled with each unit's share of the shared score.
    """
    problem = point.problem
    size = problem.beta_columns.stop + point.n_knots + 4
    shared = np.zeros((len(problem), size, size))
    # With the units next to each other in memory, array operations run along them and not along a few parameters.
    cross, totals = np.zeros((2, size, len(problem), problem.n_units)).transpose(0, 2, 3, 1)

    def by_unit(terms: Array, starts: Array) -> Array:
        sums = np.add.reduceat(terms.reshape(len(terms), -1), starts, axis=1)
        return sums.reshape(len(terms), len(problem), -1).transpose(1, 2, 0)

    for units, rows, starts in problem.blocks:
        design = _design(point, offsets, rows, size)
        if problem.shares_error:
            flat = design.reshape(size, -1)
            own_totals = np.add.reduceat(flat, starts, axis=1).repeat(problem.panel.counts[units], axis=1)
            flat -= problem.panel.whitening[1][rows] * own_totals
        if problem.random_level:
            totals[:, units] = by_unit(design, starts)
        design[-2] = point.residuals[:, rows]  # which are already whitened, and net of the levels
        shared += design.swapaxes(0, 1) @ design.transpose(1, 2, 0)
        if scores is not None:
            scores[:, units] = by_unit(design[:-2] * design[-2], starts)
        design *= design[-1].copy()
        cross[:, units] = by_unit(design, starts)
    if problem.random_level:
        shrunk = totals * point.shrinkage[..., None]
        shared -= flip(shrunk) @ totals
        cross -= shrunk * totals[..., -1:]
    return NormalEquations(shared[:, :-2, :-1], cross[..., :-1], np.maximum(cross[..., -1], 1e-200), totals)


def _design(point: Point, offsets: Array, rows: slice, size: int) -> Array:
    """(q + 2, n_samples, n_rows) The derivatives in the shared parameters, zeros, and those in the log frailty."""
    problem, columns = point.problem, point.problem.beta_columns
    age, slope = point.age[:, rows], point.slope[:, rows]
    design = np.empty((size, *age.shape))
    design[-2] = 0.0
    if columns.start:
        design[0] = problem.used[:, rows]
    if problem.n_terms:
        unit = problem.unit[:, rows]
        offset = offsets.reshape(-1, problem.n_terms).take(unit, axis=0)
        change = point.clock_gradient[:, rows] - point.clock[:, rows, None] * offset
        design[columns] = change.transpose(2, 0, 1) * (slope * point.frailties.take(unit))
    slope_basis(age, point.curve.knots, out=design[columns.stop : -2])
    if problem.padded:
        design[columns.stop : -2] *= problem.used[:, rows]
    np.multiply(slope, age, out=design[-1])
    return design


def frailty_error_variance(point: Point) -> Array:
    """The mean variance of a fitted frailty about its true value."""
    problem, d_log_frailty = point.problem, point.slope * point.age
    if problem.shares_error:
        d_log_frailty = problem.panel.whiten(d_log_frailty.ravel())
    information = problem.sum(d_log_frailty * d_log_frailty)
    if problem.random_level:
        information -= point.shrinkage * problem.sum(d_log_frailty) ** 2
    variances = point.noise_variance[:, None] * point.frailties**2 / np.maximum(information, 1e-200)
    return np.minimum(variances, 1e6).mean(axis=1)


def true_spread(point: Point) -> Array:
    """The frailties, drawn together until their variance is free of their errors' (Louis 1984).

    The paper takes fitted frailties as exact, and so does this unless a noisy baseline blurs them.
    """
    if not point.problem.shares_error:
        return point.frailties
    share = frailty_error_variance(point) / np.maximum(point.frailties.var(axis=1, ddof=1), LEAST_VARIANCE)
    return 1 + (point.frailties - 1) * np.sqrt(np.maximum(1 - share, _LEAST_TRUE_SHARE))[:, None]


def between_units(point: Point) -> tuple[Array, Array]:
    """The centred opening stresses z, and z′ times the weight of the equation Σz(θ − 1) = 0 beside the readings.

    That equation holds the mean frailty at 1 at every stress. It alone sets beta under constant stress.
    """
    centred = point.problem.centred_stress
    weight = point.noise_variance / np.maximum(point.frailties.var(axis=1), LEAST_VARIANCE)
    return centred, weight[:, None, None] * flip(centred)
