"""The readings, with the fitted curve and the threshold."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.types import Threshold, UseCondition
from .._core.validation import check_number
from .._inference.large_sample import Tails
from .._meta.blend import Blend
from .._numerics import Array
from ._data import Group, PlotData
from ._fan import draw_fan
from ._style import DATA, FIT, INK, Axes, band, legend, line, open_axes, padded, percent, shade, time_grid

_POINTS = 120
_SIMULATED_UNITS = 4000  # enough for the edges of the band to look smooth
_FURTHEST = 4.0  # times the length of the test, beyond which the readings would be squeezed out of sight


def plot_paths(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    confidence: float | None = 0.9,
    until: float | None = None,
    threshold: Threshold = None,
    at: UseCondition = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each unit's readings, the fitted mean path, the spread of new units and the threshold.

    With covariates, each stress level gets a colour and a curve. Given ``at``, the fitted acceleration moves
    every reading to that condition instead, where all should fall about one curve.

    For ``AutoModel``'s blend, the heaviest model's curve stops with the readings. From there the typical path of
    each view fans out, labelled with its weight.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    confidence : float or None, default=0.9
        The share of the readings of new units that the band holds. None leaves it out.
    until : float, default=None
        The end of the time axis. By default it reaches the median life, up to four times the test's length.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        A use condition, such as ``{"temp_c": 80}``.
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
    >>> ax = plotting.plot_paths(model)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Readings', 'Fitted mean', '90% of new units', 'Threshold, 1.6', 'Extrapolated']
    """
    data, tail = PlotData(model, X, y), None if confidence is None else Tails.of(confidence).lower
    by_stress = data.has_covariates and at is None
    stress = np.zeros(len(data.fit.beta)) if by_stress else data.unwrapped.stress(at)
    condition = None if data.unwrapped.threshold(threshold) is None else data.condition(threshold, stress)
    moved = data.has_covariates and not by_stress and data.scales_time
    time = (data.equivalent_time(data.panel, stress) if moved else data.panel.time) * data.duration
    tested = data.duration if by_stress else data.tested_until(stress)
    if until is None:
        until = 1.02 * (float(time.max()) or tested)
        if condition is not None and not by_stress:
            until = float(np.clip(1.08 * data.lives(condition, 0.5)[0], until, _FURTHEST * until))
    check_number("until", until, above=0)

    ax = open_axes(ax, data.time_label + (", equivalent" if moved else ""), data.value_label)
    groups = data.groups()
    data.draw_readings(ax, groups, time)
    if by_stress:
        paired = max([_draw_group_means(ax, data, group) for group in groups]) > 1
        label = "Fitted mean, mildest and harshest" if paired else "Fitted mean"
        ax.plot([], [], color=DATA if groups[0].label else FIT, linewidth=2, label=label)
        curve = np.empty(0)
    else:
        blend = data.state if isinstance(data.state, Blend) and len(data.state.weights) > 1 else None
        if blend is None or condition is None or until <= 1.03 * tested:
            curve = _draw_population(ax, data, stress, until, tail, INK if groups[0].label else FIT)
        else:
            curve = _draw_population(ax, data, stress, tested, tail, INK)
            curve = np.append(curve, draw_fan(ax, data, blend, condition, tested, until))
    level = np.empty(0) if condition is None else data.draw_threshold(ax, condition, 0.0, until)

    # A curve may run far past the threshold, or to infinity, and must not flatten the readings.
    readings = data.encoding.decode(data.panel.value[time <= max(until, time.min())])
    curve = np.clip(curve, *padded(readings, level, share=0.08 if len(level) else 1.0))
    ax.set(xlim=(-0.012 * until, until), ylim=padded(readings, level, curve, share=0.04))
    if until > 1.03 * tested:
        shade(ax, tested)
    return legend(ax, data.caption(at))


@np.errstate(all="ignore")
def _draw_population(
    ax: Axes, data: PlotData, stress: Array, until: float, tail: float | None, color: str
) -> Array:
    """The mean path at one stress, which is returned, and a band of simulated readings."""
    t = time_grid(until, _POINTS)
    mean = data.mean_path(t / data.duration, stress)
    line(ax, t, mean, "Fitted mean", color, zorder=4)
    if tail is not None:
        t = time_grid(until, _POINTS // 3)
        schedule = data.schedule(t / data.duration, stress, _SIMULATED_UNITS)
        draws = data.fit.simulate(schedule, np.random.default_rng(0)).reshape(_SIMULATED_UNITS, -1)
        ends = np.quantile(draws, [tail, 1 - tail], axis=0, method="nearest")
        lower, upper = np.clip(data.encoding.decode(ends), *padded(mean, share=100))
        color = FIT if color == FIT else DATA
        band(ax, t, (lower, upper), f"{percent(1 - 2 * tail)} of new units", color)
        ax.plot(t, lower, t, upper, color=color, linewidth=0.6, alpha=0.7, zorder=2.5)
    return mean[np.isfinite(mean)]


@np.errstate(all="ignore")
def _draw_group_means(ax: Axes, data: PlotData, group: Group) -> int:
    """The mean path under a group's stress history, or two if those differ; their number is returned."""
    panel = data.panel
    ends = np.where(group.units, panel.time[panel.last], 0.0)
    if not ends.any():
        return 0
    # A record that ends early has only the start of its group's history.
    members = np.flatnonzero(ends > (0.9 * ends.max() if group.label else 0.0))
    speeds = panel.clock(data.fit.beta)[0][panel.last[members]] / ends[members]
    units = members[[np.argmin(speeds), np.argmax(speeds)]][: 1 + (speeds.max() > 1.1 * speeds.min())]
    for unit in units:
        own = slice(panel.first[unit], panel.last[unit] + 1)
        t = np.union1d(time_grid(ends.max(), _POINTS), panel.time[own])
        stress = panel.stress[own][np.minimum(np.searchsorted(panel.time[own], t), panel.counts[unit] - 1)]
        color = group.color if group.label else FIT
        line(ax, t * data.duration, data.mean_path(t, stress), "", color, linewidth=2.2, zorder=4)
    return len(units)
