"""The time left to units, from their own readings."""

import numpy as np

from .._numerics import Array
from .._numerics.roots import invert_cdf
from .._panel import Panel
from .fit import LifeModel
from .life import Condition


def remaining_lives(
    fit: LifeModel,
    panel: Panel,
    condition: Condition,
    stress: Array,
    probabilities: list[float],
    horizon: float | None,
) -> Array:
    """For each unit, the quantiles of its wait, and then its chance of failing within ``horizon``.

    A unit with any reading at or past the level has failed: its waits are 0 and its chance is 1.
    """
    results = np.zeros((len(probabilities) + 1, panel.n_units))
    results[-1] = 1.0
    past = (panel.value >= condition.levels(panel.time)) & (panel.censor >= 0)
    sound = np.flatnonzero(panel.sum(past.astype(int)) == 0)
    if not len(sound):
        return results
    panel = panel.take(sound)
    now = panel.time[panel.last]
    forecast = fit.forecast(panel, stress[sound])
    level = condition.levels(now)

    def cdf(wait: Array) -> Array:
        return forecast.cdf(wait, condition.levels(now + wait) if callable(condition.level) else level)

    for row, p in enumerate(probabilities):
        wait = None if callable(condition.level) else forecast.quantile(p, level)
        if wait is None:
            guess = np.nan_to_num(forecast.guess(p, level), nan=1.0, posinf=1.0)
            wait = invert_cdf(cdf, np.full(len(sound), p), np.where(guess > 0, guess, 1e-3), tol=1e-6)
        results[row, sound] = wait
    if horizon is not None:
        results[-1, sound] = np.clip(cdf(np.full(len(sound), min(horizon, 1e40))), 0.0, 1.0)
    return results
