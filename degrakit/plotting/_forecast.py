"""One unit's readings, and where it is going."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.life import Condition
from .._core.predictive import Predictor
from .._core.remaining import Wait, remaining_lives
from .._core.types import Threshold, UseCondition
from .._estimator.service import predictor
from .._findings import warn
from .._inference.large_sample import Tails
from .._numerics import Array
from .._panel import Panel
from .._panel.renewal import current_parts
from ..exceptions import DataError
from ._data import PlotData
from ._style import FIT, INK, Axes, legend, line, number, open_axes, padded, percent, plain, shade

_LEVELS = 60
_FURTHEST = 3.0  # times the median wait, so that a long tail does not squeeze the rest


def plot_forecast(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    unit: Any = None,
    confidence: float = 0.9,
    threshold: Threshold = None,
    at: UseCondition = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one unit's readings and its forecast.

    The band holds the time at which the unit first reaches each level, with probability ``confidence``. Where
    it meets the threshold it is the interval of ``remaining_life``.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    unit : id, default=None
        Which unit, of those in ``X`` or else of the fitted ones. It is needed if there are several.
    confidence : float, default=0.9
        The chance that the band holds the time at which the unit reaches a level.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        The stress from the last reading on. By default the unit stays at that of its last reading.
    ax : matplotlib Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares, plotting
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = NLMELeastSquares(threshold=1.6, response="log", path="paris").fit(X, y)
    >>> ax = plotting.plot_forecast(model, unit=15)
    >>> print(ax.get_legend().get_title().get_text())
    Unit 15: 0.0107 left
    (0.00904 to 0.0126)
    """
    data, tail = PlotData(model, X, y), Tails.of(confidence).lower
    joined = current_parts(data.state.training, data.joined)
    warn(one for one in joined.findings if one not in (*data.joined.findings, *data.state.findings))
    panel = _one_unit(joined.panel, unit)
    stress = panel.stress[-1] if at is None else data.unwrapped.stress(at)
    condition, p = data.condition(threshold), [0.5, tail, 1 - tail]
    life = predictor(data.state, condition)
    with np.errstate(all="ignore"):
        waits = remaining_lives(life, panel, condition, stress[None], p, None)[:3, 0] * data.duration
    time, readings = panel.time * data.duration, data.encoding.decode(panel.value)
    now, (median, soonest, latest) = float(time[-1]), waits
    typical = next((wait for wait in (median, 2 * soonest) if wait < np.inf), data.duration)
    until = 1.08 * (now + min(latest, _FURTHEST * typical)) or data.duration

    ax = open_axes(ax, data.time_label, data.value_label)
    marker = "o" if len(time) <= 60 else "none"
    ax.plot(time, readings, color=INK, linewidth=1, marker=marker, markersize=3.5, label="Readings", zorder=4)
    level = data.draw_threshold(ax, condition, 0.0, until)
    ax.set(xlim=(-0.012 * until, until), ylim=padded(readings, level, share=0.1))
    assert panel.ids is not None
    title = f"Unit {plain(panel.ids[0])}: "
    if latest > 0:
        _draw_fan(ax, data, life, panel, stress, p)
        _draw_life(ax, data, condition, now + waits, until)
        title += f"{_wait(median)} left\n({_wait(soonest)} to {_wait(latest)})"
        reached = data.equivalent_time(panel, stress)[-1] * data.duration
        untested = data.tested_until(stress) - (reached if data.scales_time else now)
        shade(ax, now + max(untested, 0.0))
    else:
        title += "already failed"
    return legend(ax, "\n".join(filter(None, [title, data.caption(at)])))


def _wait(wait: float) -> str:
    return number(wait, 3) if wait < np.inf else "∞"


def _one_unit(panel: Panel, unit: Any) -> Panel:
    if unit is None and panel.n_units == 1:
        return panel
    found = pd.Index(panel.ids).get_indexer(pd.Index([unit]))
    if found[0] < 0:
        problem = "Say which unit to draw" if unit is None else f"There is no unit {unit!r}"
        raise DataError(f"{problem}: give unit= one of {panel.name_units(np.arange(panel.n_units))}.")
    return panel.take(found)


@np.errstate(all="ignore")
def _draw_fan(ax: Axes, data: PlotData, life: Predictor, panel: Panel, stress: Array, p: list[float]) -> None:
    """Quantiles of the time to reach each level between the unit's present one and the edge of the axes."""
    present = float(np.fmin(panel.value[-1], data.fit.unit_path(panel)[-1]))
    edge = float(np.minimum(data.encoding.encode(np.array(ax.get_ylim())).max(), present + 1e3))
    levels = present + (edge - present) * np.linspace(0.01, 1, _LEVELS) ** 2
    copies, question = (
        panel.take(np.zeros(_LEVELS, dtype=np.intp)),
        partial(Wait, 0 * levels + panel.time[-1], levels),
    )
    wait = life.predict(copies, np.tile(stress, (_LEVELS, 1)), question)
    waits = [wait.quantile(one) for one in p]
    times = np.minimum((panel.time[-1] + np.array(waits)) * data.duration, 10 * ax.get_xlim()[1])
    values = data.encoding.decode(levels)
    line(ax, times[0], values, "Median forecast")
    label = f"{percent(p[2] - p[1])} band"
    ax.fill_betweenx(values, times[1], times[2], color=FIT, alpha=0.17, linewidth=0, label=label)


def _draw_life(ax: Axes, data: PlotData, condition: Condition, lives: Array, until: float) -> None:
    """The interval for the time of failure, along the threshold."""
    median, soonest, latest = np.minimum(lives, 2 * until)
    t = np.append(np.linspace(soonest, latest, 50), median)
    level = data.encoding.decode(condition.levels(t / data.duration))
    ax.plot(t[:-1], level[:-1], color=FIT, linewidth=3.5, solid_capstyle="butt", zorder=4)
    ax.plot(t[-1], level[-1], "o", color=FIT, markerfacecolor="white", markeredgewidth=1.6, zorder=5)
