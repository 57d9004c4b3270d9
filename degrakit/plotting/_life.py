"""The fitted life distribution against the failures that were seen."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from .._core.life import Condition
from .._core.types import Threshold, UseCondition
from .._core.validation import check_number, check_option
from .._inference.quantities import Reliabilities
from .._numerics import Array
from ..diagnostics._crossings import Crossings, crossings_at, survival_curve
from ._data import PlotData, check_confidence
from ._style import (
    DASHES,
    INK,
    PALETTE,
    Axes,
    band,
    dots,
    legend,
    line,
    listed,
    log_ticks,
    open_axes,
    percent,
    plain,
    shade,
)

_POINTS = 300
_FURTHEST = 4.0  # times the median, so that a long tail does not squeeze the rest
_MOST_MARKS = 60
_PAPERS = {
    "lognormal": (ndtri, ndtr),
    "weibull": (lambda p: np.log(-np.log1p(-p)), lambda z: -np.expm1(-np.exp(z))),
}
_FRACTIONS = np.array([1e-6, 1e-5, 1e-4, 0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])


def plot_reliability(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    confidence: float | None = 0.95,
    until: float | None = None,
    threshold: Threshold = None,
    at: UseCondition = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw R(t) with its pointwise confidence band and the Kaplan–Meier curve of the observed crossings.

    The band is that of ``reliability_interval``, so pass a ``Bootstrap`` for limits to rely on.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    confidence : float or None, default=0.95
        The level of the two-sided confidence band. None leaves it out.
    until : float, default=None
        The end of the time axis. By default it runs until nearly all units have failed.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.
    ax : matplotlib Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from degrakit import WienerRE, plotting
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> ax = plotting.plot_reliability(model)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Fitted', '95% confidence', 'Kaplan–Meier', 'Extrapolated']
    """
    check_confidence(confidence)
    data = PlotData(model, X, y)
    condition = data.condition_at(threshold, at)
    until = _horizon(data, condition) if until is None else until
    check_number("until", until, above=0)
    ax = open_axes(ax, data.time_label, "Reliability, R(t)")
    t = _times(data, condition, until, _POINTS)
    line(ax, t, data.reliability(condition, t), "Fitted")
    if confidence is not None:
        _draw_limits(ax, data, condition, _times(data, condition, until, 16), confidence, failed=False)
    _finish_reliability(ax, data, condition, until, data.tested_until(condition.stress))
    return legend(ax, data.caption(at))


def plot_comparison(
    models: Sequence[Any] | Mapping[Any, Any],
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    until: float | None = None,
    threshold: Threshold = None,
    at: UseCondition = None,
    ax: Axes | None = None,
) -> Axes:
    """Overlay the R(t) of several fitted models, with the Kaplan–Meier curve as the first of them sees it.

    Parameters
    ----------
    models : list or dict of fitted estimators
        Models, or anything that wraps one. A dict gives them names.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings behind the Kaplan–Meier curve. By default, those that the first
        model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    until : float, default=None
        The end of the time axis. By default it runs until nearly all units have failed.
    threshold : float or callable, default=None
        A failure level in place of the models' own.
    at : dict, default=None
        The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.
    ax : matplotlib Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from degrakit import GammaRE, WienerRE, plotting
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> wiener, gamma = (kind(threshold=1.6, response="log") for kind in (WienerRE, GammaRE))
    >>> ax = plotting.plot_comparison({"Wiener": wiener.fit(X, y), "Gamma": gamma.fit(X, y)})
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Wiener', 'Gamma', 'Kaplan–Meier', 'Extrapolated']
    """
    if not isinstance(models, Mapping | list | tuple) or not len(models):
        raise TypeError("models must be a list of fitted models, or a dict from names to them.")
    first, *others = models.values() if isinstance(models, Mapping) else models
    fits = [PlotData(first, X, y), *map(PlotData, others)]
    names = list(models) if isinstance(models, Mapping) else _names([data.model for data in fits])
    conditions = [data.condition_at(threshold, at) for data in fits]
    pairs = list(zip(fits, conditions, strict=True))
    if until is None:
        horizons = [_horizon(*pair) for pair in pairs]
        until = min(max(horizons), _FURTHEST * float(np.median(horizons)))
    check_number("until", until, above=0)
    ax = open_axes(ax, fits[0].time_label, "Reliability, R(t)")
    for name, (data, condition), color, dash in zip(names, pairs, cycle(PALETTE), cycle(DASHES[:3])):
        t = _times(data, condition, until, _POINTS)
        label = listed(plain(name))
        line(ax, t, data.reliability(condition, t), label, color, linestyle=dash, linewidth=1.8, zorder=2)
    tested = min(data.tested_until(condition.stress) for data, condition in pairs)
    _finish_reliability(ax, *pairs[0], until, tested)
    return legend(ax, fits[0].caption(at))


def plot_probability(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    paper: Literal["lognormal", "weibull"] = "lognormal",
    confidence: float | None = 0.95,
    threshold: Threshold = None,
    at: UseCondition = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fraction failed on probability paper, which spreads out the early failures.

    Observed crossings stand at the middle of their Kaplan–Meier steps.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    paper : {"lognormal", "weibull"}, default="lognormal"
        The distribution that would be a straight line.
    confidence : float or None, default=0.95
        The level of the two-sided confidence band. None leaves it out.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.
    ax : matplotlib Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from degrakit import WienerRE, plotting
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> ax = plotting.plot_probability(model, paper="weibull")
    >>> ax.get_ylabel()
    'Fraction failed (Weibull scale)'
    """
    check_option("paper", paper, _PAPERS)
    check_confidence(confidence)
    data = PlotData(model, X, y)
    condition = data.condition_at(threshold, at)
    seen = _plotting_positions(crossings_at(data, condition))
    least = min(0.005, seen.min() / 2) if len(seen) else 0.005
    end = max(_horizon(data, condition), seen.index.max() * 1.03 if len(seen) else 0.0)
    start = min(0.85 * data.lives(condition, least)[0], 0.95 * seen.index.min() if len(seen) else end / 1.2)
    start = float(np.clip(start, end * 1e-6, end / 1.2))

    ax = open_axes(ax, data.time_label, f"Fraction failed ({paper.replace('w', 'W')} scale)")
    forward, inverse = _PAPERS[paper]
    ax.set_xscale("log")
    ax.set_yscale("function", functions=(lambda p: forward(np.clip(p, 1e-12, 1 - 1e-12)), inverse))
    ticks = _FRACTIONS[least <= _FRACTIONS]
    ax.set_yticks(ticks, [percent(tick) for tick in ticks])
    ax.set(xlim=(start, end), ylim=(least, max(0.993, (1 + seen.max()) / 2 if len(seen) else 0.0)))
    log_ticks(ax.xaxis)
    t = np.geomspace(start, end, _POINTS)
    line(ax, t, 1 - data.reliability(condition, t), "Fitted")
    if confidence is not None:
        _draw_limits(ax, data, condition, np.geomspace(start, end, 32), confidence, failed=True)
    if len(seen):
        dots(ax, seen.index.to_numpy(), seen.to_numpy(), _observed_label(data, "Observed"), INK, zorder=4)
    shade(ax, data.tested_until(condition.stress))
    return legend(ax, data.caption(at), "upper left")


def _plotting_positions(crossings: Crossings) -> pd.Series:
    """The fraction failed by time: halfway up each step, or as estimated where no crossing itself was seen."""
    failed = 1 - survival_curve(crossings)["reliability"]
    if not crossings.interpolated.any():
        return failed[(failed > 1e-9) & (failed < 1 - 1e-9)]
    step = np.diff(failed, prepend=0.0)
    return (failed - step / 2)[step > 1e-6]


def _horizon(data: PlotData, condition: Condition) -> float:
    """A time by which nearly all the units that will fail have done so."""
    ever = 1 - data.reliability(condition, np.array([1e30 * data.duration]))[0]
    median, last = data.lives(condition, ever * np.array([0.5, 0.99]))
    if ever < 1e-6 or not 0 < median < np.inf:
        return 2 * data.tested_until(condition.stress)
    return float(min(1.1 * last, _FURTHEST * median))


def _times(data: PlotData, condition: Condition, until: float, size: int) -> Array:
    """Evenly spaced times, and more of them where R(t) falls."""
    lives = data.lives(condition, ndtr(np.linspace(-4, 3, 22)))
    return np.union1d(np.linspace(0, until, size), lives[lives < until])


def _draw_limits(
    ax: Axes, data: PlotData, condition: Condition, t: Array, confidence: float, failed: bool
) -> None:
    """A band through the limits at a few times, since each costs a pass over a Bootstrap's replicates."""
    from scipy.interpolate import PchipInterpolator

    limits = data.limits(Reliabilities(t, condition, data.duration), confidence)[["lower", "upper"]].dropna()
    t, fine = limits.index.to_numpy(), np.union1d(t, np.linspace(t[0], t[-1], _POINTS))
    smooth = ndtr(PchipInterpolator(t, ndtri(np.clip(limits.to_numpy(), 1e-9, 1 - 1e-9)))(fine).T)
    band(ax, fine, 1 - smooth if failed else smooth, f"{percent(confidence)} confidence")


def _finish_reliability(ax: Axes, data: PlotData, condition: Condition, until: float, tested: float) -> None:
    crossings = crossings_at(data, condition)
    if len(curve := survival_curve(crossings)):
        name = "Kaplan–Meier" if (crossings.interpolated == crossings.failed).all() else "Turnbull"
        t, reliability = np.append(0.0, curve.index), np.append(1.0, curve["reliability"])
        label = _observed_label(data, name)
        ax.step(t, reliability, where="post", color=INK, linewidth=1.1, label=label, zorder=4)
        _mark_survivors(ax, curve)
    ax.set(xlim=(0, until), ylim=(-0.02, 1.02))
    shade(ax, tested)


def _mark_survivors(ax: Axes, curve: pd.DataFrame) -> None:
    """A tick wherever a unit was last seen sound, unless there are too many to tell apart."""
    left = curve[-np.diff(curve["at_risk"], append=0) > curve["failed"]]
    if len(left) <= _MOST_MARKS:
        ax.plot(left.index, left["reliability"], "|", color=INK, markersize=6, zorder=4)


def _observed_label(data: PlotData, name: str) -> str:
    return f"{name}, moved by the fit" if data.has_covariates and data.scales_time else name


def _names(models: list[Any]) -> list[str]:
    """Class names, with the parameters that tell models of one class apart."""
    names = []
    for model in models:
        peers = [other.get_params() for other in models if type(other) is type(model)]
        settings = ", ".join(
            f"{key}={value}"
            for key, value in model.get_params().items()
            if any(repr(peer[key]) != repr(value) for peer in peers)
        )
        names.append(type(model).__name__ + (f"({settings})" if settings else ""))
    return [
        f"{name} {names[: place + 1].count(name)}" if names.count(name) > 1 else name
        for place, name in enumerate(names)
    ]
