"""The pseudo-likelihood of the gamma process (Wang 2008), which takes a unit's readings as independent."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import psi, zeta

from ..._core.fit import Fit
from ..._inference.large_sample import Tails, interval_table
from ..._numerics import Array
from ..._numerics.isotonic import chernoff_quantile, rising_blocks
from ..._numerics.optimize import maximize
from ..._panel import Panel
from ...exceptions import DataError
from .fit import ProcessFit
from .gamma import MOST_SHAPE, Gamma
from .mixing import LEAST_KAPPA
from .problem import Effort, Estimate, Problem
from .process import Process
from .selection import MAX_CELLS, first_guess, too_many_times
from .steps import Steps
from .time_scales import Nonparametric

_CHERNOFF_DEVIATION = 0.5134  # Groeneboom and Wellner (2001)


@dataclass(frozen=True, eq=False, kw_only=True)
class PseudoFit(ProcessFit):
    """A gamma process fitted by pseudo-likelihood."""

    kind = "pseudo_likelihood"

    @property
    def isotonic(self) -> bool:
        return isinstance(self.curve, Nonparametric) and not len(self.beta)

    @property
    def n_parameters(self) -> None:
        return None

    def doubts(self, panel: Panel) -> list[str]:
        doubts = super().doubts(panel)
        ends, final = panel.time[panel.last], panel.value[panel.last]
        early = ends < ends.max()
        # Without a threshold the rule may not be known, but the units that stop early still stand highest.
        ahead = final[early] > self.mean_path(panel)[panel.last][early]
        leaving = panel.exit_level is not None and panel.scored.sum() > panel.n_units
        if leaving or ahead.sum() - len(ahead) / 2 > 1.5 * np.sqrt(len(ahead)):
            doubts.append(
                "Units leave the test on failing, so late readings come from slow units only, and the "
                'pseudo-likelihood overstates the life. Use method="mle".'
            )
        if self.process.values[0] * MOST_SHAPE < 2 * self._steps(panel).from_start().change.mean():
            doubts.append(
                "The pseudo-likelihood puts all the scatter down to differences between units, so Λ, the score and "
                'remaining lives are unreliable. Use method="mle".'
            )
        return doubts

    def sample_size(self, panel: Panel) -> int:
        return panel.n_units

    def _core_covariance(self, steps: Steps) -> Array:
        readings = steps.from_start()
        if self.isotonic:
            # With each block's height as a parameter, this is the sandwich of the profile scores.
            profile = _Profile(readings)
            block = profile.heights(*self.process.values)[1][profile.slot]
            time = steps.panel.time.copy()
            time[steps.rows] = self.curve.knots[1:][np.minimum(block, len(self.curve.knots) - 2)]
            readings = replace(readings, panel=replace(steps.panel, time=time))
        return Problem(readings, self.estimate).covariance(sandwich=True)


class _Profile:
    """The Λ that is best for given (γ, δ), by equation (2.3)."""

    def __init__(self, readings: Steps) -> None:
        self.readings = readings
        self.times, self.slot, self.counts = np.unique(
            np.round(readings.times[1], 12), return_inverse=True, return_counts=True
        )

    def heights(self, scale: float, kappa: float) -> tuple[Array, Array]:
        """Λ in each block of pooled times, and the block of each distinct time."""
        size = self.readings.change / scale
        logs = np.bincount(self.slot, np.log(size / (1 + kappa * size))) / self.counts
        levels, block = rising_blocks(logs, self.counts)
        return _solve_shape(levels, kappa), block


def _solve_shape(level: Array, kappa: float) -> Array:
    """The Λ at which ψ(Λ) − ψ(Λ + δ) + log δ is ``level``: the paper's inverse of h_δ.

    That function is concave and rising, so Newton's method climbs to the root from any point below it.
    """
    delta = 1 / (kappa + LEAST_KAPPA)
    shape = 1 / np.maximum(np.expm1(np.log(delta) - level) / delta, 1e-30) * min(delta, 1.0) / 2
    for _ in range(100):
        step = (level - psi(shape) + psi(shape + delta) - np.log(delta)) / (
            zeta(2, shape) - zeta(2, shape + delta)
        )
        shape = shape + step
        if (np.abs(step) < 1e-7 * shape).all():
            break
    return shape


def isotonic_estimate(steps: Steps, process: Process, free: tuple[str, ...], effort: Effort) -> Estimate:
    """Maximise the profile pseudo-likelihood of (γ, δ). Λ is drawn through the centre of each block."""
    readings = steps.from_start()
    if readings.times[0].any():
        raise DataError(
            'method="pseudo" needs each unit\'s change since time 0, and some have no reading then. Give start=, '
            'or use method="mle".'
        )
    guess = first_guess(steps, process, free, "time")
    profile, problem = _Profile(readings), Problem(readings, guess)
    if len(profile.times) > MAX_CELLS and profile.counts.mean() >= 3:
        raise too_many_times(len(profile.times))

    def unpack(x: Array) -> tuple[Array, Array]:
        vectors, slopes = problem.vectors(np.insert(x, 0, 0.0, axis=-1))
        return np.append(vectors[1:], 0.0)[:2], slopes[1:]

    def objective(points: Array) -> tuple[Array, Array]:
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for row, x in enumerate(points):
            parameters, slopes = unpack(x)
            heights, block = profile.heights(*parameters)
            rises = parameters[0] * heights[block][profile.slot]
            found = process.log_likelihood(readings, rises[None], list(parameters.reshape(2, 1, 1)))
            # Λ is at its best, so it adds nothing to the gradient.
            values[row], gradients[row] = (
                found.runs.sum(),
                np.sum(found.by_value, axis=(1, 2))[: len(x)] * slopes,
            )
        return values, gradients

    bounds = problem.start[1:], problem.lower[1:], problem.upper[1:]
    found = maximize(objective, *bounds, max_iter=effort.max_iter, tol=effort.tol)
    scale, kappa = unpack(found.x)[0].tolist()
    heights, block = profile.heights(scale, kappa)
    centres = np.bincount(block, profile.times * profile.counts) / np.bincount(block, profile.counts)
    knots = np.append(0.0, centres)
    curve = Nonparametric(np.diff(scale * heights, prepend=0.0) / np.diff(knots), knots)
    fitted = guess.moved(np.array([1.0, scale, kappa])).process
    return Estimate(curve, fitted, free, guess.beta, "time", found.value, found.converged, found.n_iter)


def chernoff_band(fit: Fit, panel: Panel, table: pd.DataFrame, tails: Tails) -> pd.DataFrame:
    """Theorem 3's band around the estimates in ``table``, with the factor Λ′(t) that the paper omits.

    Both Λ′ and the density of reading times are taken over a window that shrinks as n^(−1/5).
    """
    if not (isinstance(fit, PseudoFit) and fit.isotonic and isinstance(fit.process, Gamma)):
        raise DataError(
            'The Chernoff band is that of method="pseudo" with a nonparametric time scale and no covariates. '
            'Use method="auto".'
        )
    times, t = np.sort(panel.time[panel.scored]), table.index.to_numpy() / panel.scale.time
    if (t > times[-1] * (1 + 1e-9)).any():
        raise DataError(
            f"The Chernoff band ends with the readings, at time {times[-1] * panel.scale.time:g}."
        )
    reach = 1.5 * times.std() * len(times) ** -0.2
    low, high = np.maximum(t - reach, 0.0), np.minimum(t + reach, times[-1])
    density = (np.searchsorted(times, high, side="right") - np.searchsorted(times, low)) / (high - low)
    slope = (fit.curve(high) - fit.curve(low)) / (high - low) / fit.process.scale
    height = table["estimate"].to_numpy()
    # The variance of log(Y / (Y + γ)) is also the information in a reading, so one power of it is left.
    information = zeta(2, height) - zeta(2, height + 1 / (fit.process.kappa + LEAST_KAPPA))
    with np.errstate(all="ignore"):
        size = np.where(t > 0, 2 * np.cbrt(slope / (2 * density * information)), 0.0)
    lower = np.maximum(height + size * chernoff_quantile(tails.lower), 0.0) if tails.lower else 0 * height
    upper = height - size * chernoff_quantile(tails.upper) if tails.upper else np.inf + height
    return interval_table(table.index, height, _CHERNOFF_DEVIATION * size, lower, upper)
