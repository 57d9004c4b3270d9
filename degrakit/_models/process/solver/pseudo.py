"""The nonparametric maximum of the gamma process's pseudo-likelihood: section 2 of Wang (2008)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import psi, zeta

from ...._numerics import Array
from ...._numerics.isotonic import pava
from ...._numerics.optimize import maximize
from ....exceptions import DataError
from ..likelihood.mixing import MIN_KAPPA
from ..likelihood.model import Estimate
from ..likelihood.steps import Steps
from ..likelihood.time_scales import MAX_CELLS, Nonparametric, too_many_times
from .newton import Coordinates, Stopping


class Profile:
    """The Λ that is best for given (γ, δ), by equation (2.3)."""

    def __init__(self, readings: Steps) -> None:
        self.readings, times = readings, np.round(readings.times[1], 12)
        self.times, self.slot, self.counts = np.unique(times, return_inverse=True, return_counts=True)

    def heights(self, scale: float, kappa: float) -> tuple[Array, Array]:
        """Λ in each block of pooled times, and the block of each distinct time."""
        size = self.readings.increments / scale
        logs = np.bincount(self.slot, np.log(size / (1 + kappa * size))) / self.counts
        levels, block = pava(logs, self.counts)
        return _inverse_h(levels, 1 / (kappa + MIN_KAPPA)), block


def _inverse_h(level: Array, delta: float) -> Array:
    """The Λ at which ψ(Λ) − ψ(Λ + δ) + log δ is ``level``: the inverse of h_δ in equation (2.3).

    That function is concave and rising, so Newton's method climbs to the root from any point below it.
    """
    shape = 1 / np.maximum(np.expm1(np.log(delta) - level) / delta, 1e-30) * min(delta, 1.0) / 2
    for _ in range(100):
        slope = zeta(2, shape) - zeta(2, shape + delta)
        step = (level - psi(shape) + psi(shape + delta) - np.log(delta)) / slope
        shape = shape + step
        if (np.abs(step) < 1e-7 * shape).all():
            break
    return shape


def isotonic_estimate(steps: Steps, guess: Estimate, stopping: Stopping) -> Estimate:
    """Maximise the profile pseudo-likelihood of (γ, δ), from a straight guess.

    Λ is drawn through the centre of each block of pooled times.
    """
    readings = steps.from_start()
    if readings.times[0].any():
        raise DataError(
            'method="pseudo" needs each unit\'s change since time 0, and some have no reading then. Give start=, '
            'or use method="mle".'
        )
    profile, coordinates = Profile(readings), Coordinates(readings, [guess])
    if len(profile.times) > MAX_CELLS and profile.counts.mean() >= 3:
        raise too_many_times(len(profile.times))

    def profiled(x: Array) -> tuple[float, Array]:
        point, slopes = coordinates.coefficients(np.append(0.0, x), 0)  # the guess's rate plays no part
        process = guess.at(point).process
        heights, block = profile.heights(*process.values)
        found = process.log_likelihood_at(readings, process.values[0] * heights[block][profile.slot])
        # Λ is at its best, so it adds nothing to the gradient (the envelope theorem).
        return found.value.sum(), np.sum(found.d_parameters, axis=(1, 2))[: len(x)] * slopes[1:]

    def objective(points: Array) -> tuple[Array, Array]:
        values, gradients = zip(*map(profiled, points), strict=True)
        return np.array(values), np.array(gradients)

    bounds = coordinates.start[0, 1:], coordinates.lower[0, 1:], coordinates.upper[0, 1:]
    found = maximize(objective, *bounds, max_iter=stopping.max_iter, tol=stopping.tol)
    best = guess.at(coordinates.coefficients(np.append(0.0, found.x), 0)[0])
    heights, block = profile.heights(*best.process.values)
    centres = np.bincount(block, profile.times * profile.counts) / np.bincount(block, profile.counts)
    knots = np.append(0.0, centres)
    curve = Nonparametric(np.diff(best.process.values[0] * heights, prepend=0.0) / np.diff(knots), knots)
    return replace(best, curve=curve, converged=bool(found.converged), n_iter=found.n_iter)
