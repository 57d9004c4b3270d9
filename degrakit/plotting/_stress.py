"""Life against stress: the figure of an accelerated test."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.life import Condition
from .._core.lifetime import read_fractions
from .._core.types import Threshold, UseCondition
from .._inference.quantities import Percentiles
from .._numerics import Array
from .._panel.covariates import ABSOLUTE_ZERO, TEMPERATURE_UNITS, Covariate
from ..diagnostics._crossings import find_crossings
from ..exceptions import DataError
from ._data import PlotData, check_confidence, describe, value_of
from ._style import (
    DASHES,
    FIT,
    HOLLOW,
    INK,
    LIMIT,
    Axes,
    band,
    dots,
    legend,
    life_name,
    line,
    log_ticks,
    number,
    open_axes,
    padded,
    percent,
    plain,
    shade,
)

_POINTS = 25
_LIMIT_STRIDE = 4  # points between limits, since each limit costs a pass over a Bootstrap's replicates


def plot_life_stress(
    model: Any,
    *,
    at: UseCondition = None,
    covariate: Hashable | None = None,
    p: ArrayLike = (0.1, 0.5),
    confidence: float | None = 0.95,
    threshold: Threshold = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw life percentiles against one covariate, from the tested levels to the use condition.

    The axes are those on which the fitted relation is straight. Units that stayed at one stress appear at their
    observed crossing times, or as arrows at their last readings.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    at : dict, default=None
        The use condition, which is marked. Any other covariates are held at it, so with several it is needed.
    covariate : column name, default=None
        Which of the model's covariates to vary; by default its first.
    p : float or array-like, default=(0.1, 0.5)
        The fractions failed. The first gets a confidence band.
    confidence : float or None, default=0.95
        The level of the two-sided confidence band. None leaves it out.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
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
    >>> X["temp_c"] = 80 + 20 * (X["unit"] % 3)  # made up: as if the test had been run in three ovens
    >>> X["time"] *= 2 ** ((80 - X["temp_c"]) / 20)
    >>> model = WienerRE(threshold=1.6, response="log", covariates={"temp_c": "arrhenius"}).fit(X, y)
    >>> plotting.plot_life_stress(model, at={"temp_c": 60}).get_xlabel()
    'temp_c (°C, Arrhenius scale)'
    """
    check_confidence(confidence)
    data, fractions = PlotData(model), read_fractions(p).ravel()
    if not (len(fractions) and ((fractions > 0) & (fractions < 1)).all()):
        raise ValueError(f"p must hold fractions strictly between 0 and 1; got {p!r}.")
    item, terms = _choose(data, covariate)
    free = at is None and len(data.encoding.covariates.items) == 1
    use = data.condition(threshold, None if free else data.unwrapped.stress(at))
    tested = data.panel.stress[data.panel.time > 0, terms]
    if item.kind == "category":
        designs = np.eye(len(item.levels))[:, 1:]
    else:
        designs = np.linspace(*padded(tested, use.stress[terms], share=0.04), _POINTS)[:, None]
    conditions = [_with_terms(use, terms, design) for design in designs]
    lives = np.array([data.lives(condition, fractions) for condition in conditions])
    if not np.isfinite(lives).any():
        raise DataError(f"Less than {percent(fractions.min())} of units ever fail under this model. Lower p.")

    time = data.time_label
    ax = open_axes(
        ax, plain(item.column), f"Life{time[4:]}" if time.split(" (")[0] == "Time" else f"Life ({time})"
    )
    ax.set_yscale("log")
    x = _set_axis(ax, item, designs)
    for fraction, life, dash in zip(fractions, lives.T, cycle(DASHES)):
        style: dict[str, Any] = {"linestyle": dash, "linewidth": 2 if fraction == fractions[0] else 1.3}
        if item.kind == "category":
            style = {"linestyle": "none", "marker": "o" if fraction == fractions[0] else "_", "markersize": 7}
        line(ax, x, life, life_name(fraction), **style)
    if confidence is not None:
        _draw_limits(ax, data, item, x, conditions, fractions[:1], confidence)
    _draw_units(ax, data, item, terms, use)
    if item.kind != "category":
        low, high = _position(item, np.array([[tested.min()], [tested.max()]]))
        if not tested.min() - 1e-9 <= use.stress[terms][0] <= tested.max() + 1e-9:
            shade(ax, *((-np.inf, low) if use.stress[terms][0] < tested.min() else (high, np.inf)))
    if not free and np.isfinite(life := data.lives(use, fractions[0])[0]):
        place = _position(item, use.stress[None, terms])
        label = f"{life_name(fractions[0])} in use: {number(life, 3)}"
        ax.plot(place, life, "D", color=LIMIT, markeredgecolor="white", markersize=7, label=label, zorder=5)
    log_ticks(ax.yaxis)
    others = {key: value for key, value in data.covariate_values(use.stress).items() if key != item.column}
    caveat = data.caveat(_with_terms(use, terms, tested[0]).stress)
    return legend(ax, f"At {describe(others)}{caveat}" if others else None)


def _choose(data: PlotData, covariate: Any) -> tuple[Covariate, slice]:
    """A covariate, and where its terms lie among all."""
    covariates = data.encoding.covariates
    if not covariates.items:
        raise DataError("Life against stress needs a model of the stress. Fit with covariates=.")
    if covariate is not None and covariate not in covariates.columns:
        raise DataError(
            f"covariate= must be one of the model's covariates, {covariates.columns}; got {covariate!r}."
        )
    place = 0 if covariate is None else covariates.columns.index(covariate)
    start, item = sum(len(item.names) for item in covariates.items[:place]), covariates.items[place]
    return item, slice(start, start + len(item.names))


def _with_terms(condition: Condition, terms: slice, design: Array) -> Condition:
    stress = condition.stress.copy()
    stress[terms] = design
    return replace(condition, stress=stress)


def _position(item: Covariate, designs: Array) -> Array:
    """Where rows of a covariate's terms lie on the x axis: at its value, or at the number of its level."""
    if item.kind == "category":
        return designs @ np.arange(1.0, len(item.levels))
    distinct, inverse = np.unique(designs[:, 0], return_inverse=True)
    return np.array([value_of(item, term) for term in distinct.tolist()])[inverse]


def _set_axis(ax: Axes, item: Covariate, designs: Array) -> Array:
    """Scale the x axis to suit the covariate, and give the positions of the designs on it."""
    x = _position(item, designs)
    if item.kind == "category":
        ax.set_xticks(x, [plain(level) for level in item.levels], rotation=0 if len(x) <= 6 else 90)
        ax.set_xlim(-0.5, 1.6 * len(x) - 0.5)  # with room for the legend
        return x
    if item.kind in ABSOLUTE_ZERO:
        zero = ABSOLUTE_ZERO[item.kind]
        # To −1 / kelvin, on which log life is straight, and back.
        scale = (lambda t: -1 / np.maximum(t - zero, 1e-3), lambda u: zero - 1 / np.minimum(u, -1e-9))
        ax.set_xscale("function", functions=scale)
        ax.set_xlabel(f"{ax.get_xlabel()} ({TEMPERATURE_UNITS[item.kind]}, Arrhenius scale)")
    elif item.kind == "log":
        ax.set_xscale("log")
    ax.set_xlim(x[0], x[-1])
    if item.kind == "log":
        log_ticks(ax.xaxis)
    return x


def _draw_limits(
    ax: Axes,
    data: PlotData,
    item: Covariate,
    x: Array,
    conditions: list[Condition],
    p: Array,
    confidence: float,
) -> None:
    from scipy.interpolate import CubicSpline

    picks = np.arange(0, len(x), 1 if item.kind == "category" else _LIMIT_STRIDE)
    limits = np.empty((len(picks), 2))
    for row, pick in enumerate(picks):
        guess = np.clip(data.lives(conditions[pick], p) / data.duration, 1e-12, 1e12)
        quantity = Percentiles(p, conditions[pick], data.duration, guess)
        limits[row] = data.limits(quantity, confidence)[["lower", "upper"]].iloc[0]
    # An open limit runs to the edge of the axes, and does not set their range.
    bounded = (limits > 0) & (limits < np.inf)
    ax.update_datalim(np.column_stack([np.repeat(x[picks], 2), limits.ravel()])[bounded.ravel()])
    known = ax.dataLim.frozen()
    limits = np.clip(np.nan_to_num(limits, nan=0.0), known.y0 * 1e-6, known.y1 * 1e6)
    label = f"{percent(confidence)} confidence for {life_name(p[0])}"
    if item.kind == "category":
        ax.vlines(x, *limits.T, color=FIT, alpha=0.3, linewidth=6, label=label)
    elif bounded.all():
        band(ax, x, np.exp(CubicSpline(picks, np.log(limits))(np.arange(len(x))).T), label)
    else:
        band(ax, x[picks], limits.T, label)
    ax.dataLim.set(known)


def _draw_units(ax: Axes, data: PlotData, item: Covariate, terms: slice, use: Condition) -> None:
    """The units that stayed at one level of the covariate, moved to the use condition in the others."""
    panel = data.panel
    own = panel.stress[panel.last][panel.unit]
    held = np.tile(use.stress, (len(own), 1))
    held[:, terms] = own[:, terms]
    movable = data.scales_time and not callable(use.level)
    differs = np.abs(panel.stress - held)[:, terms if movable else slice(None)] > 1e-9
    steady = panel.sum((differs.any(axis=1) & (panel.time > 0)).astype(int)) == 0
    clock = data.equivalent_time(panel, held) if movable else panel.time
    found = find_crossings(data, use, clock)
    x = _position(item, panel.stress[panel.last, terms]) + (0.15 if item.kind == "category" else 0.0)
    for units, label, style in (
        (found.interpolated, "Crossed", {}),
        (~found.failed, "Not yet crossed", HOLLOW | {"marker": "^"}),
        (found.failed & ~found.interpolated, "Crossed earlier", HOLLOW | {"marker": "v"}),
    ):
        if (shown := units & steady & (found.time > 0)).any():
            dots(ax, x[shown], found.time[shown], label, INK, zorder=4, **style)
