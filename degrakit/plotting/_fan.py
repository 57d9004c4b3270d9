"""The continuations that a blend weighs, fanning out from the end of the readings."""

from itertools import cycle

import numpy as np

from .._core.life import Condition
from .._meta.blend import Blend
from .._numerics import Array
from .._selection.names import plain_name
from ._data import PlotData
from ._style import DASHES, LIMIT, PALETTE, Axes, line, listed, number, plain

_POINTS = 150


@np.errstate(all="ignore")
def draw_fan(
    ax: Axes, data: PlotData, blend: Blend, condition: Condition, start: float, until: float
) -> Array:
    """Each view's typical path between two times, and the blend's B10. The levels drawn are returned."""
    t, mixture = np.linspace(start, until, _POINTS), blend.life(condition)
    schedule, drawn = data.schedule(t / data.duration, condition.stress), []
    for (name, view), weight, color, dash in zip(
        mixture.views.items(), mixture.weights, cycle(PALETTE), cycle(DASHES)
    ):
        drawn.append(data.encoding.decode(view.mean_path(schedule)))
        label = listed(f"{weight:.0%}: {plain(plain_name(str(name)))}")
        line(ax, t, drawn[-1], label, color, linestyle=dash, linewidth=1 + 3 * weight, zorder=4)
    if (b10 := data.lives(condition, 0.1)[0]) <= until:
        level = data.encoding.decode(condition.levels(np.array([b10 / data.duration])))
        label = f"B10, {number(b10 / start, 2)} times the test"
        ax.plot(b10, level, "D", color=LIMIT, markeredgecolor="white", markersize=7, label=label, zorder=6)
    levels = np.concatenate(drawn)
    return levels[np.isfinite(levels)]
