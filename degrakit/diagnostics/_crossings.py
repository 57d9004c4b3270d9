"""The failures seen in the readings themselves, and how far a fitted R(t) lies from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from .._core.life import Condition
from .._core.types import Threshold, UseCondition
from .._estimator.fitted import unit_table
from .._numerics import Array
from ..exceptions import DataError
from ._data import FitData

_MOST_PASSES = 2000  # of Turnbull's iteration, which converges only linearly
_GRID = 2001  # times at which R(t) is found for its integrals; it is taken as straight between them


@dataclass(frozen=True, eq=False)
class Crossings:
    """What each unit's readings show of its life, in the user's time."""

    time: Array
    """When it crossed, or else when it was last seen sound or first seen failed."""
    lower: Array
    """Its last sound reading before any failed one; 0 if it has none."""
    upper: Array
    """Its first failed reading; ``inf`` if it has none."""
    interpolated: Array
    """Whether ``time`` is a crossing rather than a bound on it."""

    @property
    def failed(self) -> Array:
        return np.isfinite(self.upper)

    def pick(self, units: Array) -> Crossings:
        return Crossings(self.time[units], self.lower[units], self.upper[units], self.interpolated[units])


def find_crossings(data: FitData, condition: Condition, clock: Array) -> Crossings:
    """Each unit's first crossing, interpolated on the response scale and reported on ``clock``."""
    panel, size = data.panel, len(data.panel.unit)
    gap, row = panel.value - condition.levels(panel.time), np.arange(size)
    past, sound = (gap >= 0) & (panel.censor >= 0), (gap < 0) & (panel.censor <= 0)
    after = np.minimum.reduceat(np.where(past, row, size), panel.first)
    before = np.maximum.reduceat(np.where(sound & (row < after[panel.unit]), row, -1), panel.first)
    # The rows −1 and `size` both reach what is appended: the start, or a failure that never comes.
    lower, upper = np.append(clock, 0.0)[before], np.append(clock, np.inf)[after]
    short, beyond = np.append(-gap, condition.levels(np.zeros(1)))[before], np.append(gap, 0.0)[after]
    interpolated = (after < size) & ((before >= 0) | (panel.known_start and not panel.destructive))
    time = np.where(after < size, upper, lower)
    time[interpolated] = (
        lower[interpolated]
        + (upper - lower)[interpolated] * short[interpolated] / (short + beyond)[interpolated]
    )
    scale = data.duration
    return Crossings(time * scale, lower * scale, upper * scale, interpolated)


def crossings_at(data: FitData, condition: Condition) -> Crossings:
    """The crossings that bear on life at the condition's stress.

    Where the fitted acceleration can move them to that stress, these are all of them. Otherwise they are
    those of the units tested at it.
    """
    panel = data.panel
    if data.scales_time and not callable(condition.level):
        return find_crossings(data, condition, data.equivalent_time(panel, condition.stress))
    elsewhere = (np.abs(panel.stress - condition.stress) > 1e-9).any(axis=1) & (panel.time > 0)
    return find_crossings(data, condition, panel.time).pick(panel.sum(elsewhere.astype(int)) == 0)


def survival_curve(crossings: Crossings) -> pd.DataFrame:
    """The nonparametric maximum-likelihood estimate of R(t) for the units that are sound at time 0."""
    crossings = crossings.pick(crossings.time > 0)
    times, at = np.unique(crossings.time, return_inverse=True)
    exact, earlier, total = (
        np.bincount(at, weights, len(times))
        for weights in (crossings.interpolated, crossings.failed & ~crossings.interpolated, None)
    )
    if exact.any() or not earlier.any():
        reliability = _self_consistent(exact, earlier, total - exact - earlier)
    else:
        # Current-status data, whose estimate is the isotonic regression of Ayer et al. (1955), by PAVA.
        reliability = 1 - isotonic_regression(earlier / total, weights=total).x
    columns = {
        "reliability": reliability,
        "at_risk": np.cumsum(total[::-1])[::-1].astype(int),
        "failed": (exact + earlier).astype(int),
    }
    return pd.DataFrame(columns, index=pd.Index(times, name="t"))


def _self_consistent(exact: Array, earlier: Array, sound: Array) -> Array:
    """Kaplan–Meier, with Turnbull's (1974) sharing out of the failures known only to precede a time."""
    failures = exact + earlier
    for _ in range(_MOST_PASSES):
        reliability = np.cumprod(1 - failures / np.cumsum((failures + sound)[::-1])[::-1])
        weights = np.divide(earlier, 1 - reliability, out=np.zeros(len(exact)), where=earlier > 0)
        previous = failures
        failures = exact - np.diff(reliability, prepend=1.0) * np.cumsum(weights[::-1])[::-1]
        if np.abs(failures - previous).max(initial=0.0) < 1e-8:
            break
    return reliability


def _observed(data: FitData, condition: Condition) -> pd.DataFrame:
    curve = survival_curve(crossings_at(data, condition))
    if curve.empty:
        raise DataError(
            "No unit shows anything of life at this condition. With a moving threshold, or a covariate_effect "
            'other than "time", give at= a stress that was tested.'
        )
    return curve


def crossing_times(
    model: Any, X: Any = None, y: ArrayLike | None = None, *, threshold: Threshold = None
) -> pd.DataFrame:
    """When each unit was seen to cross the threshold, in the time of the test.

    The model supplies only the columns, direction, scale and threshold. A crossing is interpolated between the
    readings on either side of it, on the response scale.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    threshold : float or callable, default=None
        A failure level in place of the model's own.

    Returns
    -------
    DataFrame
        Indexed by unit. ``failed`` says whether it crossed, and ``time`` when; if it did not, ``time`` is its
        last reading. The crossing lies between ``lower`` and ``upper``. Where a unit's first reading is already
        past the threshold and its start is unknown, ``lower`` is 0 and ``time`` is that reading's.

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> table = diagnostics.crossing_times(model)
    >>> int(table["failed"].sum()), float(table["time"].min().round(3))
    (12, 0.088)
    """
    data = FitData(model, X, y)
    found = find_crossings(data, data.condition(threshold), data.panel.time)
    columns = {"time": found.time, "failed": found.failed, "lower": found.lower, "upper": found.upper}
    return unit_table(data.panel, columns)


def kaplan_meier(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    threshold: Threshold = None,
    at: UseCondition = None,
) -> pd.DataFrame:
    """The Kaplan–Meier estimate of R(t) from the observed crossings.

    Where units are known only to have failed before some time, as in a destructive test, it is Turnbull's
    generalisation.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        The use condition, such as ``{"temp_c": 80}``, to which the fitted acceleration moves every time. A
        model with covariates needs it.

    Returns
    -------
    DataFrame
        Indexed by each time at which a unit failed or was last seen: the ``reliability`` from then on, the
        number ``at_risk`` just before, and the number that ``failed``.

    References
    ----------
    Kaplan and Meier (1958), Nonparametric estimation from incomplete observations.
    Turnbull (1974), Nonparametric estimation of a survivorship function with doubly censored data.

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> diagnostics.kaplan_meier(model)["reliability"].head(3).round(2).tolist()
    [0.95, 0.9, 0.86]
    """
    data = FitData(model, X, y)
    return _observed(data, data.condition_at(threshold, at))


def reliability_error(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    threshold: Threshold = None,
    at: UseCondition = None,
) -> pd.Series:
    """The integrated absolute and squared errors of the fitted R(t) against the Kaplan–Meier curve.

    As in Bhuyan & Sengupta (2016), the integrals run from the first observed failure to the last.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        The use condition, such as ``{"temp_c": 80}``, to which the fitted acceleration moves every time. A
        model with covariates needs it.

    Returns
    -------
    Series
        ``iae`` and ``ise``, in units of time, and the ``start`` and ``end`` of the integrals.

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> diagnostics.reliability_error(model)[["iae", "start", "end"]].round(3).tolist()
    [0.001, 0.088, 0.118]
    """
    data = FitData(model, X, y)
    condition = data.condition_at(threshold, at)
    curve = _observed(data, condition)
    failures = curve.index[curve["failed"] > 0].to_numpy()
    if len(failures) < 2:
        raise DataError(
            f"IAE and ISE need failures at two or more times, and the readings show {len(failures)}. "
            "Give a threshold= that more units reach."
        )
    grid = np.linspace(failures[0], failures[-1], _GRID)
    data.state.warn_if_extrapolated(condition, grid, data.duration)
    edges = np.union1d(grid, failures)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    fitted = np.interp(middles, grid, 1 - condition.cdf(data.state.life(condition), grid / data.duration))
    error = fitted - curve["reliability"].to_numpy()[curve.index.searchsorted(middles, side="right") - 1]
    return pd.Series(
        {"iae": np.abs(error) @ widths, "ise": error**2 @ widths, "start": grid[0], "end": grid[-1]}
    )
