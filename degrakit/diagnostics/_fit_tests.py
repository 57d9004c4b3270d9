"""Tests of a fit as a whole, and of each unit, calibrated by simulation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr
from scipy.stats import rankdata

from .._core.fit import Fit
from .._core.validation import check_number
from .._estimator.fitted import unit_table
from .._numerics import Array
from .._panel import Panel
from ._data import FitData
from ._residuals import largest_rows, standardised, unit_sums
from ._simulation import simulate_statistic, time_groups, upper_tail

_ASPECTS = ("shape", "spread", "normality", "correlation", "units", "stress")
# Finer groups would spread a smooth misfit over more degrees of freedom, and lose power.
_TIME_GROUPS = 8
_MOST_STRESSES = 12  # more levels than this are grouped by their acceleration


def goodness_of_fit(
    model: Any, *, n_simulations: int = 199, n_jobs: int | None = None, random_state: Any = None
) -> pd.DataFrame:
    """Test whether the readings of a fit could have come from it.

    Statistics of the residuals are ranked among those of data sets simulated from the fit, on the same
    schedules. Each is fitted anew, "auto" choices included, so the p-values allow for the estimation.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    n_simulations : int, default=199
        The number of simulated data sets, at least 19. The least p-value is 1 / (n_simulations + 1).
    n_jobs : int, default=None
        joblib's number of workers. The results do not depend on it.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    DataFrame
        The columns ``statistic`` and ``p_value``. The row "overall" is the test, and allows for looking at all
        the others. They say what is wrong: the mean residual changes with time ("shape"), or their variance
        does ("spread"); they are not normal ("normality"); neighbours are alike ("correlation"); whole units
        differ otherwise than the model has them ("units"); or stress levels do ("stress"). A row that the
        design cannot show is left out.

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(time_scale="exponential").fit(X, y)
    >>> table = diagnostics.goodness_of_fit(model, n_simulations=19, random_state=0)
    >>> table.loc[["overall", "spread"], "p_value"].tolist()  # the scatter is not that of a Wiener process
    [0.05, 0.05]
    """
    data = FitData(model)
    observed = _statistics(data.fit, data.panel)
    simulated = simulate_statistic(
        data.model, data.fit, data.panel, _statistics, n_simulations, n_jobs, random_state
    )
    shown = np.isfinite(observed)
    values = np.nan_to_num(np.vstack([observed, simulated])[:, shown])
    p_values = rankdata(-values, method="max", axis=0) / len(values)
    # Tippett's least p-value decides. Fisher's sum breaks its many ties, which would otherwise cost much power.
    combined = -np.log(p_values.min(axis=1)) - 1e-6 * np.log(p_values).sum(axis=1)
    return pd.DataFrame(
        {
            "statistic": [p_values[0].min(), *observed[shown]],
            "p_value": [float(upper_tail(combined[0], combined[1:])), *p_values[0]],
        },
        index=pd.Index(["overall", *np.array(_ASPECTS)[shown].tolist()], name="aspect"),
    )


def _statistics(fit: Fit, panel: Panel) -> Array:
    """A statistic for each aspect, large when the fit is bad; NaN where the design cannot show it."""
    everywhere = standardised(fit, panel)
    rows = np.isfinite(everywhere)
    z, groups = everywhere[rows], time_groups(panel.time[rows], _TIME_GROUPS)
    pairs = (everywhere[1:] * everywhere[:-1])[panel.unit[1:] == panel.unit[:-1]]
    pairs = pairs[np.isfinite(pairs)]
    counts, totals, _ = unit_sums(panel, everywhere)
    stratum = panel.stratum[panel.unit[rows]]
    if stratum.max() >= _MOST_STRESSES:
        stratum = time_groups(panel.stress[rows] @ fit.beta, _TIME_GROUPS)
    shape, spread = _chi_square(z, groups), _chi_square((z * z - 1) / np.sqrt(2), groups)
    correlation = abs(pairs.sum()) / np.sqrt(len(pairs)) if len(pairs) else np.nan
    units = _anderson_darling(totals[counts > 0]) if len(pairs) else np.nan
    stress = _chi_square(z, stratum) + _chi_square(z, stratum * _TIME_GROUPS + groups)
    return np.array(
        [shape, spread, _anderson_darling(z), correlation, units, stress if stratum.any() else np.nan]
    )


def _chi_square(z: Array, groups: Array) -> float:
    """The chi-square statistic for a mean of 0 in every group."""
    return float(np.sum(np.bincount(groups, z) ** 2 / np.maximum(np.bincount(groups), 1)))


def _anderson_darling(z: Array) -> float:
    """The A² of Anderson and Darling (1954) against the standard normal."""
    z, n = np.sort(z), len(z)
    return float(-n - (2 * np.arange(n) + 1) @ (log_ndtr(z) + log_ndtr(-z[::-1])) / n)


def outlying_units(
    model: Any,
    *,
    alpha: float = 0.05,
    n_simulations: int = 199,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> pd.DataFrame:
    """Rank the units of a fit by how badly it explains them, and flag those beyond chance.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    alpha : float, default=0.05
        The chance of flagging any unit at all, if the model is right.
    n_simulations : int, default=199
        The number of simulated data sets, at least 19. The least p-value is 1 / (n_simulations + 1).
    n_jobs : int, default=None
        joblib's number of workers. The results do not depend on it.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    DataFrame
        Indexed by unit, the worst first. ``statistic`` is the sum of its squared residuals, as a normal score.
        ``p_value`` is the share of simulated data sets whose worst unit is as bad, and ``outlier`` says whether
        that is at most ``alpha``. ``time`` is that of its largest residual. Nothing is removed from the fit.

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> table = diagnostics.outlying_units(model, n_simulations=19, random_state=0)
    >>> table.columns.tolist(), int(table["outlier"].sum())
    (['statistic', 'p_value', 'outlier', 'time'], 0)
    """
    check_number("alpha", alpha, 0, 1)
    data = FitData(model)
    panel = data.panel
    worst = simulate_statistic(
        data.model, data.fit, panel, _largest_score, n_simulations, n_jobs, random_state
    )
    if alpha * (len(worst) + 1) < 1 - 1e-9:
        raise ValueError(
            f"No unit can be flagged at alpha={alpha} by {len(worst)} simulations. Raise n_simulations."
        )
    z = standardised(data.fit, panel)
    statistic = _chi_square_scores(panel, z)
    p_value = upper_tail(statistic, worst)
    columns = {
        "statistic": statistic,
        "p_value": p_value,
        "outlier": p_value <= alpha + 1e-12,
        "time": np.where(np.isnan(statistic), np.nan, panel.time[largest_rows(panel, z)] * data.duration),
    }
    return unit_table(panel, columns).sort_values("statistic", ascending=False, kind="stable")


def _chi_square_scores(panel: Panel, z: Array) -> Array:
    """Each unit's chi-square as Wilson and Hilferty's (1931) normal score, which stays finite far in the tail."""
    counts, _, squares = unit_sums(panel, z)
    dof = np.where(counts > 0, counts, np.nan)
    return (np.cbrt(squares / dof) - 1 + 2 / (9 * dof)) * np.sqrt(4.5 * dof)


def _largest_score(fit: Fit, panel: Panel) -> Array:
    return np.nanmax(_chi_square_scores(panel, standardised(fit, panel)))
