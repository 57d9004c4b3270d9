"""Whether the readings keep to the fitted shape, or lie above it at some times and below it at others."""

import numpy as np
from scipy.special import fdtrc

from .._core.fit import Fit
from .._findings import Finding, caution
from .._numerics import Array
from .._numerics.order import lower_quantile
from .._panel import Panel
from .._panel.gauge import smoothed

_SPELLS = 10  # the most that the test is cut into
_FALSE_ALARM = 1e-3
_NEGLIGIBLE = 0.04  # of the distance that units move: about what a line misses of the power 1.1 of time
_CENSORED = (
    0.05  # of a spell's readings: so few shift the mean of the rest by a tenth of their scatter at most
)
_SAMPLE = 200  # units: more would add cost, and no power that matters


def review_pattern(fit: Fit, panel: Panel) -> list[Finding]:
    """A finding, if the mean residual changes over the test both surely and by enough to matter.

    The lack-of-fit F test uses the model's standardised residuals, which are independent under it.
    """
    # An isotonic estimate has no shape to get wrong, and the test would take its error for a pattern.
    if fit.choices.get("time_scale") == "nonparametric" and fit.n_parameters is None:
        return []
    panel = panel.spaced(_SAMPLE)
    z, clock = fit.residuals(panel), panel.clock(fit.beta)[0]
    if (known := np.isfinite(z)).sum() < 6:
        return []
    edges = np.unique(lower_quantile(clock[known], np.arange(1, _SPELLS) / _SPELLS))
    spell = np.searchsorted(edges * (1 + 1e-9), clock)
    # Where a gauge's limit hides some readings, those that it shows are not a fair sample.
    exact = panel.censor == 0
    fair = exact & (np.bincount(spell, ~exact) <= _CENSORED * np.bincount(spell))[spell]
    if (used := known & fair).sum() < 6 or not _lack_of_fit(z[used], spell[used]) < _FALSE_ALARM:
        return []

    # The readings that the fit takes as given, such as those at time 0, make a spell of their own.
    spell = np.where(panel.scored, spell + 1, 0)
    misses, moved = _misses(fit, smoothed(panel))
    used = np.isfinite(misses) & fair
    present, spell = np.unique(spell[used], return_inverse=True)
    if len(present) < 2:
        return []
    counts = np.bincount(spell)
    means = np.bincount(spell, misses[used]) / counts
    if not np.ptp(means) > _NEGLIGIBLE * moved:
        return []
    times = np.bincount(spell, panel.time[used]) / counts * panel.scale.time
    above, below = times[[np.argmax(panel.scale.sign * means), np.argmin(panel.scale.sign * means)]]
    message = (
        f"The residuals show a pattern: against the fitted shape, the readings run high near time {above:.4g} and "
        f"low near time {below:.4g}, by {np.ptp(means) / moved:.0%} of the distance that units move. The limits do "
        "not allow for a wrong shape: try another, or leave out an early spell of settling."
    )
    return [caution("residual_pattern", message)]


def _lack_of_fit(z: Array, spell: Array) -> float:
    """The p-value of equal means in a one-way analysis of variance."""
    counts = np.bincount(spell)
    means = np.bincount(spell, z)[spell] / counts[spell]
    between, within = np.count_nonzero(counts) - 1, len(z) - np.count_nonzero(counts)
    if between < 1 or within < 2:
        return 1.0
    return float(fdtrc(between, within, means.var() / between / (np.var(z - means) / within)))


def _misses(fit: Fit, panel: Panel) -> tuple[Array, float]:
    """Each reading less the mean path stretched to suit its unit, and how far a typical unit moves."""
    path, value = fit.mean_path(panel), panel.value
    if panel.counts.max() < 3:
        return value - path, float(np.ptp(np.quantile(value, [0.05, 0.95])))
    high, low = np.maximum.reduceat(value, panel.first), np.minimum.reduceat(value, panel.first)
    exact = panel.censor == 0
    if panel.known_start:
        low = np.minimum(low, 0.0)
    else:
        counts = np.maximum(panel.sum(exact.astype(int)), 1)
        path, value = (one - (panel.sum(exact * one) / counts)[panel.unit] for one in (path, value))
    stretch = panel.sum(exact * path * value) / np.maximum(panel.sum(exact * path * path), 1e-300)
    return value - stretch[panel.unit] * path, float(np.mean(high - low))
