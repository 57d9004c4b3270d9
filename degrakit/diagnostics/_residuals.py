"""Residuals of readings, and their summaries for whole units."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtr, log_ndtr, ndtr, ndtri_exp

from .._core.fit import Fit
from .._estimator.fitted import unit_table
from .._numerics import Array
from .._panel import Panel
from ..exceptions import DataError
from ._data import FitData

_LARGEST = 38.0  # the normal tail underflows here


def standardised(fit: Fit, panel: Panel) -> Array:
    """For each row, a residual that is positive toward failure; NaN where it is not scored.

    A censored reading gets the median of the residuals that it could have had.
    """
    with np.errstate(all="ignore"):
        z = np.clip(fit.residuals(panel), -_LARGEST, _LARGEST)
    rows = np.flatnonzero(panel.censor)
    side = panel.censor[rows]
    z[rows] = -side * ndtri_exp(log_ndtr(-side * z[rows]) - np.log(2))
    return z


def new_residuals(data: FitData) -> Array:
    """The residuals of the readings in question, with the sign of ``y``; NaN in the other rows."""
    z = np.where(data.joined.new, standardised(data.fit, data.panel), np.nan)
    if np.isnan(z).all():
        raise DataError(
            "No reading has a residual: each is at time 0, or is a unit's first and stands in for its start. "
            "Give later readings too."
        )
    return data.encoding.scale.sign * z


def unit_sums(panel: Panel, z: Array) -> tuple[Array, Array, Array]:
    """For each unit, the number of its residuals, their sum over the root of that, and their sum of squares."""
    counts, z = panel.sum(np.isfinite(z).astype(int)), np.nan_to_num(z)
    return counts, panel.sum(z) / np.sqrt(np.where(counts > 0, counts, np.nan)), panel.sum(z * z)


def largest_rows(panel: Panel, z: Array) -> Array:
    """For each unit, the row of its largest residual."""
    return np.lexsort((np.nan_to_num(np.abs(z), nan=-1.0), panel.unit))[panel.last]


def residuals(model: Any, X: Any = None, y: ArrayLike | None = None) -> pd.DataFrame:
    """Standardised residuals, which are independent and standard normal if the model is right.

    Each is the normal score of a reading given the earlier ones of its unit, and is positive when the reading
    is higher than forecast.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.

    Returns
    -------
    DataFrame
        The columns ``unit``, ``time``, ``reading`` and ``residual``, which is NaN for a reading that ``score``
        leaves out. With ``X`` it has the rows of ``X``; without, they are sorted by unit and time.

    References
    ----------
    Rosenblatt (1952), Remarks on a multivariate transformation.

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> z = diagnostics.residuals(model)["residual"]
    >>> int(z.count()), float(round(z.std(), 1))
    (241, 1.0)
    """
    data = FitData(model, X, y)
    panel, joined = data.panel, data.joined
    assert panel.ids is not None
    table = pd.DataFrame(
        {
            "unit": panel.ids[panel.unit],
            "time": panel.time * data.duration,
            "reading": data.encoding.readings(panel.value, joined.baselines[panel.unit]),
            "residual": new_residuals(data),
        }
    )
    if X is None:
        order = unit_table(panel, {"code": np.arange(panel.n_units)})["code"].to_numpy()
        return table.take(Panel.runs(panel.first[order], panel.counts[order])[1]).reset_index(drop=True)
    table = table.reindex(joined.rows).reset_index(drop=True)
    return table.set_axis(X.index) if isinstance(X, pd.DataFrame) and len(X) == len(table) else table


def unit_transforms(model: Any, X: Any = None, y: ArrayLike | None = None) -> pd.DataFrame:
    """Probability transforms of whole units, which are uniform on (0, 1) if the model is right.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.

    Returns
    -------
    DataFrame
        Indexed by unit. ``n_scored`` counts its residuals. ``drift`` transforms their sum, and is near 1 for a
        unit that keeps running higher than forecast. ``scatter`` transforms their sum of squares, and is near
        1 for an erratic unit and near 0 for one that is too smooth. Both are NaN for a unit with no residual.

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> diagnostics.unit_transforms(model).loc[1].round(2).to_dict()
    {'n_scored': 9.0, 'drift': 0.92, 'scatter': 0.83}
    """
    data = FitData(model, X, y)
    counts, total, squares = unit_sums(data.panel, new_residuals(data))
    scatter = np.where(counts > 0, chdtr(np.maximum(counts, 1), squares), np.nan)
    return unit_table(data.panel, {"n_scored": counts, "drift": ndtr(total), "scatter": scatter})
