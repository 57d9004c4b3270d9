"""The readings, with the fitted curve and the threshold."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.validation import check_number
from .._inference.large_sample import Tails
from .._numerics import Array
from ._scene import Group, Scene
from ._style import DATA, FIT, INK, band, legend, open_axes, padded, percent, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 120
_SIMULATED_UNITS = 4000
_FURTHEST = 4.0  # times the length of the test, beyond which the readings would be squeezed out of sight


def plot_paths(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    confidence: float | None = 0.9,
    until: float | None = None,
    threshold: Any = None,
    at: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each unit's readings, the fitted mean path, the spread of new units and the threshold.

    With covariates, each stress level gets a colour and a curve. Given ``at``, the fitted acceleration moves
    every reading to that condition instead, where all should fall about one curve.

    Parameters
    ----------
    model : fitted estimator
        A model, or anything that wraps one.
    X, y : default=None
        The readings to show. By default, those that the model was fitted to.
    confidence : float or None, default=0.9
        The share of the readings of new units that the band holds. None leaves it out.
    until : float, default=None
        The end of the time axis. By default it reaches the median life, up to four times the test's length.
    threshold : float or callable, default=None
        A failure level in place of the model's own.
    at : dict, default=None
        A use condition, such as ``{"temp_c": 80}``.
    ax : Axes, default=None
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    Axes
    """
    scene, tail = Scene(model, X, y), None if confidence is None else Tails.of(confidence).lower
    by_stress = scene.has_covariates and at is None
    stress = np.zeros(len(scene.fit.beta)) if by_stress else scene.stress(at)
    condition = None if scene.threshold(threshold) is None else scene.condition(threshold, stress)
    moved = scene.has_covariates and not by_stress and scene.scales_time
    time = (scene.age(stress) if moved else scene.panel.time) * scene.time_scale
    tested = scene.time_scale if by_stress else scene.tested_until(stress)
    if until is None:
        until = 1.02 * (float(time.max()) or tested)
        if condition is not None and not by_stress:
            until = float(np.clip(1.08 * scene.lives(condition, 0.5)[0], until, _FURTHEST * until))
    check_number("until", until, above=0)

    ax = open_axes(ax, scene.time_label + (", equivalent" if moved else ""), scene.value_label)
    groups = scene.groups()
    scene.draw_readings(ax, groups, time)
    if by_stress:
        paired = max([_draw_group_means(ax, scene, group) for group in groups]) > 1
        label = "Fitted mean, mildest and harshest" if paired else "Fitted mean"
        ax.plot([], [], color=DATA if groups[0].label else FIT, linewidth=2, label=label)
        curve = np.empty(0)
    else:
        curve = _draw_population(ax, scene, stress, until, tail, INK if groups[0].label else FIT)
    level = np.empty(0) if condition is None else scene.draw_threshold(ax, condition, 0.0, until)

    # A curve may run far past the threshold, or to infinity, and must not flatten the readings.
    readings = scene.encoding.decode(scene.panel.value[time <= max(until, time.min())])
    curve = np.clip(curve, *padded(readings, level, share=0.08 if len(level) else 1.0))
    ax.set(xlim=(-0.012 * until, until), ylim=padded(readings, level, curve, share=0.04))
    if until > 1.03 * tested:
        shade(ax, tested)
    return legend(ax, scene.caption(at))


@np.errstate(all="ignore")
def _draw_population(
    ax: Axes, scene: Scene, stress: Array, until: float, tail: float | None, color: str
) -> Array:
    """The mean path at one stress, which is returned, and a band of simulated readings."""
    # The times are closer near 0, where a concave path is steepest.
    t = until * np.linspace(0, 1, _POINTS) ** 1.5
    mean = scene.encoding.decode(scene.fit.mean_path(scene.schedule(t / scene.time_scale, stress)))
    ax.plot(
        t, np.where(np.isfinite(mean), mean, np.nan), color=color, linewidth=2, label="Fitted mean", zorder=4
    )
    if tail is not None:
        t = until * np.linspace(0, 1, _POINTS // 3) ** 1.5
        schedule = scene.schedule(t / scene.time_scale, stress, _SIMULATED_UNITS)
        draws = scene.fit.simulate(schedule, np.random.default_rng(0)).reshape(_SIMULATED_UNITS, -1)
        ends = np.quantile(draws, [tail, 1 - tail], axis=0, method="nearest")
        lower, upper = np.clip(scene.encoding.decode(ends), *padded(mean, share=100))
        color = FIT if color == FIT else DATA
        band(ax, t, (lower, upper), f"{percent(1 - 2 * tail)} of new units", color)
        ax.plot(t, lower, t, upper, color=color, linewidth=0.6, alpha=0.7, zorder=2.5)
    return mean[np.isfinite(mean)]


@np.errstate(all="ignore")
def _draw_group_means(ax: Axes, scene: Scene, group: Group) -> int:
    """The mean path under a group's stress history, or two if those differ; their number is returned."""
    panel = scene.panel
    ends = np.where(group.units, panel.time[panel.last], 0.0)
    if not ends.any():
        return 0
    # A record that ends early has only the start of its group's history.
    members = np.flatnonzero(ends > (0.9 * ends.max() if group.label else 0.0))
    speeds = panel.clock(scene.fit.beta)[0][panel.last[members]] / ends[members]
    units = members[[np.argmin(speeds), np.argmax(speeds)]][: 1 + (speeds.max() > 1.1 * speeds.min())]
    for unit in units:
        own = slice(panel.first[unit], panel.last[unit] + 1)
        t = np.union1d(ends.max() * np.linspace(0, 1, _POINTS) ** 1.5, panel.time[own])
        stress = panel.stress[own][np.minimum(np.searchsorted(panel.time[own], t), panel.counts[unit] - 1)]
        mean = scene.encoding.decode(scene.fit.mean_path(scene.schedule(t, stress)))
        color = group.color if group.label else FIT
        ax.plot(
            t * scene.time_scale,
            np.where(np.isfinite(mean), mean, np.nan),
            color=color,
            linewidth=2.2,
            zorder=4,
        )
    return len(units)
