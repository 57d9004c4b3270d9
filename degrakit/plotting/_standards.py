"""The customary figure of each prescribed calculation."""

from itertools import cycle
from typing import Any, Literal

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.validation import check_option
from ..standards import LumenMaintenance, ShelfLife, ThermalIndex
from ..standards._shelf_life import specification
from ..standards._thermal_index import KELVIN, hours_at, retention_curve
from ._style import (
    DASHES,
    DATA,
    HOLLOW,
    INK,
    LIMIT,
    PALETTE,
    Axes,
    band,
    dots,
    legend,
    line,
    log_ticks,
    number,
    open_axes,
    padded,
    percent,
    plain,
    shade,
)

_REACH = 3  # times the length of the study, past which a shelf life is not drawn


def plot_shelf_life(study: ShelfLife, *, ax: Axes | None = None) -> Axes:
    """Draw each batch's readings and line, and where the confidence limit of the worst meets the specification.

    Parameters
    ----------
    study : fitted ShelfLife
    ax : matplotlib Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from degrakit import plotting, standards
    >>> X, y = [[0], [3], [6], [9], [12]], [100.2, 99.5, 99.1, 98.1, 97.6]  # made up: months and potency
    >>> plotting.plot_shelf_life(standards.ShelfLife(lower=95, unit=None, time=0).fit(X, y)).get_xlabel()
    'Time (months)'
    """
    _check(study, ShelfLife)
    readings, batches, life = study._readings, study.batches_, study.shelf_life_
    limits, last = specification(study._given), readings.time.max()
    t = np.linspace(0, 1.12 * max(last, life if life < _REACH * last else 1.5 * last), 200)
    ax = open_axes(ax, "Time (months)", "Reading")

    few, pooled = len(batches) <= len(PALETTE), study.model_ == "one_line"
    colors = PALETTE if few else [DATA] * len(batches)
    for place, (name, batch) in enumerate(batches.iterrows()):
        own = readings.unit == place
        label = f"Batch {plain(name)}" if few and len(batches) > 1 else "Readings" * (place == 0)
        dots(ax, readings.time[own], readings.value[own], label, colors[place])
        if not pooled:
            line(ax, t, batch["intercept"] + batch["slope"] * t, color=colors[place], linewidth=1.2)

    # Of batches that tie, as at 0 or never, the worst is the nearest to a limit.
    level = batches["intercept"] + batches["slope"] * min(life, last)
    room = np.minimum(level - limits.get("lower", -np.inf), limits.get("upper", np.inf) - level)
    worst = batches.iloc[place := int(np.lexsort((room, batches["shelf_life"]))[0])]
    mean, color = worst["intercept"] + worst["slope"] * t, INK if pooled else colors[place]
    variance = worst["var_intercept"] + 2 * t * worst["covariance"] + t**2 * worst["var_slope"]
    ends = {
        "lower": mean - worst["quantile"] * np.sqrt(variance),
        "upper": mean + worst["quantile"] * np.sqrt(variance),
    }
    line(ax, t, mean, "Fitted line" * pooled, color, linewidth=1.8)
    whose = "" if pooled else f", batch {plain(batches.index[place])}"
    for count, (side, limit) in enumerate(limits.items()):
        label = f"{percent(study._given['confidence'])} limit{whose}" * (count == 0)
        band(ax, t, (mean, ends[side]), color=color)
        line(ax, t, ends[side], label, color, linewidth=1.2, linestyle=DASHES[1])
        _level(ax, limit, "Specification" * (count == 0))
    ax.set(
        xlim=(-0.02 * t[-1], t[-1]),
        ylim=padded(readings.value, mean, *limits.values(), *(ends[side] for side in limits)),
    )
    if life < t[-1]:
        ax.axvline(life, color=LIMIT, linewidth=0.8, linestyle=DASHES[3])
        _mark(ax, life, limits[worst["limit"]], f"Shelf life {life:,.2f}")
    shade(ax, last)
    return legend(ax, ncols=2)


def plot_lumen_maintenance(
    test: LumenMaintenance, *, p: float = 0.7, at: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the mean flux of each test, and its projection as far as the life that is reported.

    Filled points were fitted, and hollow ones were not.

    Parameters
    ----------
    test : fitted LumenMaintenance
    p : float, default=0.7
        The fraction of the initial flux that ends life.
    at : float, default=None
        A further case temperature in °C, whose interpolated curve is drawn too.
    ax : matplotlib Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from degrakit import plotting, standards
    >>> X = [(lamp, 1000 * k) for lamp in range(10) for k in range(7)]  # made up: lamp and hours
    >>> test = standards.LumenMaintenance(unit=0, time=1).fit(X, [1 - 1e-5 * hours for _, hours in X])
    >>> plotting.plot_lumen_maintenance(test).get_xlabel()
    'Time (hours)'
    """
    _check(test, LumenMaintenance)
    results, lives = test.results_, test._lives(p, at)
    ax = open_axes(ax, "Time (hours)", "Mean flux, relative to 0 h")
    for (celsius, life), color in zip(lives.iterrows(), cycle(PALETTE)):
        label = life["label"] if np.isnan(celsius) else f"{celsius:g} °C: {life['label']}"
        start, end = results["first_time"].min(), life["reported"]
        style = DASHES[0] if celsius in results.index else DASHES[1]
        if celsius in results.index:
            means = test._means_at(celsius)
            used, unused = means[means["fitted"]], means[~means["fitted"]]
            start, end = used["time"].min(), max(end, used["time"].max())
            dots(ax, used["time"], used["mean"], color=color)
            dots(ax, unused["time"], unused["mean"], "", color, **(HOLLOW | {"markersize": 4}))
        t = np.linspace(min(start, end), end, 100)
        line(ax, t, life["B"] * np.exp(-life["alpha"] * t), label, color, linewidth=1.5, linestyle=style)
        if not life["capped"]:
            _mark(ax, life["reported"], p, color=color)
    _level(ax, p, f"{percent(p)} of initial flux")
    ax.set_xlim(padded(0, lives["reported"].to_numpy(float), results["duration"].to_numpy(), share=0.03))
    ax.yaxis.set_major_formatter(lambda share, _: percent(share))
    shade(ax, results["duration"].max())
    return legend(ax)


def plot_thermal_index(
    material: ThermalIndex, *, kind: Literal["arrhenius", "retention"] = "arrhenius", ax: Axes | None = None
) -> Axes:
    """Draw the thermal endurance graph, or the curves from which its end times are read.

    Parameters
    ----------
    material : fitted ThermalIndex
    kind : {"arrhenius", "retention"}, default="arrhenius"
        The end times against temperature, with the line that leads to the index; or each oven's means against time.
    ax : matplotlib Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from degrakit import plotting, standards
    >>> X = [(23, 0), (180, 4000), (180, 8000), (210, 800), (210, 1600)]  # made up: °C and hours
    >>> material = standards.ThermalIndex(temperature=0, time=1).fit(X, [100, 65, 42, 60, 38])
    >>> plotting.plot_thermal_index(material).get_ylabel()
    'Hours to 50% of the initial value'
    """
    _check(material, ThermalIndex)
    check_option("kind", kind, ("arrhenius", "retention"))
    return (_arrhenius if kind == "arrhenius" else _retention)(material, ax)


def _arrhenius(material: ThermalIndex, ax: Axes | None) -> Axes:
    given, ends, index = material._given, material.end_times_.dropna(), material.index_
    ax = open_axes(
        ax,
        "Temperature (°C, Arrhenius scale)",
        f"Hours to {percent(given['retention'])} of the initial value",
    )
    interval = index + 1.96 * material.std_error_ * np.array([-1, 1])
    celsius = np.linspace(
        *padded(ends.index.to_numpy(), index, interval.clip(index - 50, index + 50), share=0.07), 50
    )
    # To −1 / kelvin, on which log life is straight, and back.
    scale = (lambda c: -1 / np.maximum(c + KELVIN, 1e-3), lambda u: -1 / np.minimum(u, -1e-9) - KELVIN)
    ax.set_xscale("function", functions=scale)
    ax.set(yscale="log", xlim=(celsius[0], celsius[-1]))
    line(ax, celsius, hours_at(material._coefficients, celsius), "Arrhenius line")
    label = "End times" if given["method"] == "least_squares" else "Fitted end times"
    dots(ax, ends.index.to_numpy(), ends.to_numpy(), label, INK, markersize=6, zorder=4)
    _level(ax, given["hours"], f"{number(given['hours'], 6)} h")
    if np.isfinite(interval).all():
        line(ax, interval, np.full(2, given["hours"]), "95% interval", LIMIT, linewidth=3)
    _mark(ax, index, given["hours"], f"Index {index:.1f} °C")
    log_ticks(ax.yaxis)
    shade(ax, -np.inf, ends.index.min())
    return legend(ax)


def _retention(material: ThermalIndex, ax: Axes | None) -> Axes:
    ax, p = open_axes(ax, "Time (hours)", "Mean, relative to unaged"), material._given["retention"]
    aged = material._cells[material._cells["time"] > 0]
    for (celsius, oven), color in zip(aged.groupby("temperature"), cycle(PALETTE)):
        end, t = material.end_times_[celsius], np.linspace(0, oven["time"].max(), 200)
        label = f"{celsius:g} °C" + ", left out" * bool(np.isnan(end))
        dots(ax, np.append(0, oven["time"]), np.append(1, oven["retention"]), label, color)
        if not np.isnan(end):
            line(ax, t, retention_curve(material, oven, t), color=color, linewidth=1.5)
        if end <= t[-1]:
            _mark(ax, end, p, color=color)
    _level(ax, p, "End point")
    ax.yaxis.set_major_formatter(lambda share, _: percent(share))
    return legend(ax)


def _check(fitted: Any, kind: type) -> None:
    if not isinstance(fitted, kind):
        raise TypeError(f"This figure needs a fitted standards.{kind.__name__}; got {type(fitted).__name__}.")
    check_is_fitted(fitted)


def _level(ax: Axes, value: float, label: str) -> None:
    ax.axhline(value, color=LIMIT, linewidth=1.2, linestyle=DASHES[2], label=label)


def _mark(ax: Axes, x: float, y: float, label: str = "", color: str = LIMIT) -> None:
    ax.plot(x, y, "D", color=color, markeredgecolor="white", markersize=7, zorder=5, label=label)
