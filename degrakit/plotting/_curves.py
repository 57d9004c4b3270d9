"""The two parts of a fit: the shape that all units share, and the effects in which they differ."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Threshold, UseCondition
from .._core.validation import check_option
from .._inference.quantities import Curve, Positive
from .._models.process.fit import ProcessFit
from .._models.semor.fit import SemorFit
from .._numerics import Array
from ..exceptions import DataError
from ._data import PlotData, describe
from ._style import DATA, FIT, INK, Axes, band, dots, legend, line, open_axes, padded, plain, shade, time_grid

_POINTS = 300
_OVERHANG = 1.15  # times the length of the test, to show how the curve is continued
_MOST_RUG = 200
_MOST_KNOTS = 50


def plot_curve(
    model: Any, *, threshold: Threshold = None, at: UseCondition = None, ax: Axes | None = None
) -> Axes:
    """Draw the shape that all units share, and how the model continues it.

    For a stochastic process this is the time scale Λ(t), and for a path model the mean path, each with 95%
    confidence limits. For ``SemorFrailty`` it is the curve η, with the readings collapsed onto it by their
    frailties.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        The condition at which time is counted; by default the fit's ``reference_``.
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
    >>> ax = plotting.plot_curve(model)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Λ(t), exponential', '95% confidence', 'Extrapolated']
    """
    data = PlotData(model)
    fit = data.fit
    stress = np.zeros(len(fit.beta)) if at is None else data.unwrapped.stress(at)
    if not data.scales_time:  # stress then leaves the time scale alone
        at, stress = None, np.zeros_like(stress)
    speed = float(np.exp(stress @ fit.beta)) / data.duration  # the fit's clock per unit of the user's time
    tested = data.tested_until(stress)
    if isinstance(fit, SemorFit):
        ax = open_axes(ax, f"{data.time_label} × frailty", data.value_label)
        tested = _draw_collapsed(ax, data, fit, speed)
    elif isinstance(fit, ProcessFit):
        ax = open_axes(ax, data.time_label, "Time scale, Λ(t)")
        _draw_time_scale(ax, data, fit, speed, tested)
    else:
        ax = open_axes(ax, data.time_label, data.value_label)
        _draw_mean(ax, data, stress, tested)
    if data.unwrapped.threshold(threshold) is not None and not isinstance(fit, ProcessFit):
        condition = data.condition(threshold, stress)
        if not (callable(condition.level) and isinstance(fit, SemorFit)):
            level = data.draw_threshold(ax, condition, 0.0, _OVERHANG * tested)
            ax.set_ylim(padded(np.array(ax.get_ylim()), level, share=0.02))
    ax.set_xlim(0, _OVERHANG * tested)
    shade(ax, tested)
    reference = f"At {describe(data.covariate_values(stress))}" if data.has_covariates else None
    return legend(ax, data.caption(at) or reference)


@np.errstate(all="ignore")
def _draw_collapsed(ax: Axes, data: PlotData, fit: SemorFit, speed: float) -> float:
    """The curve with its knots and the readings; the greatest age among them is returned."""
    decode = data.encoding.decode
    age, value = fit.collapsed(data.panel)
    dots(ax, age / speed, decode(value), "Readings")
    grid, knots = np.linspace(0, _OVERHANG * age.max(), _POINTS), fit.population.curve.knots[1:-1]
    ax.plot(
        grid / speed, decode(fit.curve(grid)), color=FIT, linewidth=1.6, label="Common curve, η", zorder=3
    )
    _draw_knots(ax, knots / speed, decode(fit.curve(knots)))
    return float(age.max() / speed)


def _draw_knots(ax: Axes, x: Array, y: Array) -> None:
    if 0 < len(x) <= _MOST_KNOTS:
        ax.plot(x, y, "D", color=FIT, markerfacecolor="white", markersize=5.5, label="Knots", zorder=4)


def _draw_time_scale(ax: Axes, data: PlotData, fit: ProcessFit, speed: float, tested: float) -> None:
    scale, knots = data.encoding.scale, fit.curve.knots[1:-1] if fit.curve.continuation else np.empty(0)
    t = time_grid(_OVERHANG * tested, _POINTS)
    height = fit.cumulative(t * speed, scale)
    line(ax, t, height, f"Λ(t), {fit.choices['time_scale']}")
    heights = Positive(lambda one: np.log(np.maximum(one.cumulative(t * speed, scale), 1e-300)), pd.Index(t))
    limits = data.limits(heights, 0.95)
    band(ax, t, np.minimum(limits[["lower", "upper"]].to_numpy().T, 10 * height[-1]), "95% confidence")
    _draw_knots(ax, knots / speed, fit.cumulative(knots, scale))
    ax.set_ylim(0, min(1.05 * np.fmax(limits["upper"].iloc[-1], height[-1]), 2 * height[-1]))


def _draw_mean(ax: Axes, data: PlotData, stress: Array, tested: float) -> None:
    t = time_grid(_OVERHANG * tested, 50)
    curve = Curve(t, stress, data.encoding, data.panel.known_start)
    table = data.limits(curve, 0.95).replace([np.inf, -np.inf], np.nan)
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    line(ax, t, estimate, "Fitted mean")
    band(ax, t, (lower, upper), "95% confidence")
    readings = data.encoding.decode(data.panel.value)
    ax.set_ylim(padded(np.clip([estimate, lower, upper], *padded(readings, share=0.5))))


def plot_effects(model: Any, *, effect: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw how the units differ: a histogram of one column of ``unit_effects_``, by default the first.

    For ``SemorFrailty`` the kernel estimate of the density of the frailty is drawn over it.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    effect : str, default=None
        A column of ``unit_effects_``; by default the first.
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
    >>> ax = plotting.plot_effects(model)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['21 units']
    """
    data = PlotData(model)
    effects = data.model.unit_effects_
    if not effects.shape[1]:
        raise DataError("This model has no effects that differ between units. Fit one with random effects.")
    effect = effects.columns[0] if effect is None else effect
    check_option("effect", effect, list(effects.columns))
    values = effects[effect].to_numpy()
    values = values[np.isfinite(values)]
    ax = open_axes(ax, f"Fitted {plain(effect)}", "Density")
    if np.ptp(values) <= 1e-6 * np.abs(values).max():
        ax.axvline(values[0], color=DATA, linewidth=2, label=f"All {len(values):,} units alike")
        ax.set(xlim=padded(values[0], share=0.5), yticks=[])
        return legend(ax)
    # The Rice rule.
    bins = int(np.clip(2 * np.cbrt(len(values)), 5, 40))
    ax.hist(
        values, bins, density=True, color=DATA, alpha=0.3, edgecolor="white", label=f"{len(values):,} units"
    )
    if len(values) <= _MOST_RUG:
        rug = np.full(len(values), 0.018)
        ax.plot(values, rug, "|", color=INK, markersize=8, transform=ax.get_xaxis_transform())
    if isinstance(data.fit, SemorFit) and effect == "frailty":
        reach = 3 * data.fit.population.frailty.bandwidth
        grid = np.linspace(max(values.min() - reach, 0.0), values.max() + reach, _POINTS)
        ax.plot(grid, data.fit.frailty_density(grid), color=FIT, linewidth=2, label="Kernel estimate")
    return legend(ax)
