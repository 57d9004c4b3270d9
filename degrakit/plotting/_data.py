"""What several figures say about a model: its axes, its stresses, its readings and its limits."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.life import Condition
from .._inference.large_sample import Tails
from .._inference.quantities import Quantity
from .._numerics import Array
from .._panel import Panel
from .._panel.covariates import Covariate, read_condition
from ..diagnostics._data import FitData
from ._style import DATA, HOLLOW, LIMIT, MANY, PALETTE, Axes, dots, listed, number, plain

_MOST_PATHS = 2000  # more would only darken the figure, and slow it
_MOST_MARKED = 600  # readings, past which their dots would hide the paths
_CENSORING = {1: ("^", "Censored: truly higher"), -1: ("v", "Censored: truly lower")}
_HEAT = ("#0072B2", "#009E73", "#E69F00", "#B5367A")


class Group(NamedTuple):
    """Units that are drawn in one colour."""

    units: Array
    """(n_units,) A mask."""
    label: str
    color: Any


class PlotData(FitData):
    """A model and readings to be drawn."""

    @property
    def time_label(self) -> str:
        layout = self.encoding.layout
        name = plain(layout.time) if isinstance(layout.time, str) and layout.time != "time" else "Time"
        return name if self.state.training.epochs is None else f"Time ({layout.time_unit})"

    @property
    def value_label(self) -> str:
        names = {None: "Reading", "subtract": "Change from first reading", "divide": "Ratio to first reading"}
        return names[self.encoding.baseline]

    def tested_until(self, stress: Array) -> float:
        """The time at ``stress`` that the oldest unit of the fit has reached."""
        panel = self.state.panel
        time = self.equivalent_time(panel, stress) if self.scales_time else panel.time
        return float(time.max() * self.duration)

    def caption(self, at: Any) -> str | None:
        """The use condition in words, and whether it lies outside the stresses that were tested."""
        if at is None or not self.has_covariates:
            return None
        return f"At {describe(read_condition(at))}{self.caveat(self.unwrapped.stress(at))}"

    def caveat(self, stress: Array) -> str:
        """A line for a caption, if any of these terms lies outside the range that was tested."""
        tested = self.state.panel.stress[self.state.panel.time > 0]
        outside = (stress < tested.min(axis=0) - 1e-9) | (stress > tested.max(axis=0) + 1e-9)
        return "\n(outside the tested range)" if outside.any() else ""

    def covariate_values(self, stress: Array) -> dict[Any, Any]:
        """The covariates, as the user would give them, that have these terms."""
        values, start = {}, 0
        for item in self.encoding.covariates.items:
            terms = stress[start : (start := start + len(item.names))]
            if item.kind == "category":
                values[item.column] = item.levels[int(np.argmax(np.append(0.5, terms)))]
            else:
                values[item.column] = value_of(item, float(terms[0]))
        return values

    def groups(self) -> list[Group]:
        """The units by stress, mildest first; all in one group if there are no covariates or too many levels."""
        panel = self.panel
        codes, examples = np.unique(panel.stratum, return_index=True)
        if not self.has_covariates or len(codes) > len(PALETTE):
            return [Group(np.ones(panel.n_units, dtype=bool), "", DATA)]
        opening = np.minimum(panel.first + (panel.time[panel.first] == 0), panel.last)[examples]
        ends = panel.stress[opening], panel.stress[panel.last[examples]]
        colors = _HEAT if len(codes) <= len(_HEAT) else PALETTE
        groups = []
        for color, code in zip(colors, np.argsort((ends[0] + ends[1]) @ self.fit.beta), strict=False):
            first, last = (self.covariate_values(end[code]) for end in ends)
            groups.append(Group(panel.stratum == code, listed(describe(first, last)), color))
        return groups

    def schedule(self, time: Array, stress: Array, n_units: int = 1) -> Panel:
        """Units with no readings yet, all with these times and stresses."""
        stress = np.tile(np.broadcast_to(stress, (len(time), len(self.fit.beta))), (n_units, 1))
        unit, fitted = np.repeat(np.arange(n_units), len(time)), self.state.panel
        panel = Panel.unread(unit, np.tile(time, n_units), stress, fitted.scale, fitted.known_start)
        return replace(panel, destructive=fitted.destructive)

    def mean_path(self, time: Array, stress: Array) -> Array:
        """The expected readings of a new unit, at times in the panel's units."""
        return self.encoding.decode(self.fit.mean_path(self.schedule(time, stress)))

    def reliability(self, condition: Condition, t: Array) -> Array:
        return 1 - np.clip(condition.cdf(self.state.life(condition), t / self.duration), 0.0, 1.0)

    def lives(self, condition: Condition, p: Any) -> Array:
        with np.errstate(all="ignore"):
            return (
                condition.quantile(self.state.life(condition), np.array(p, dtype=float, ndmin=1))
                * self.duration
            )

    def limits(self, quantity: Quantity, confidence: float) -> pd.DataFrame:
        """As the interval methods, without the warning of extrapolation, which a figure shades instead."""
        # The outermost layer, so that a Bootstrap in a Pipeline is not passed over.
        return self.unwrapped.layers[0]._interval(quantity, Tails.of(confidence), "auto")

    def draw_readings(self, ax: Axes, groups: list[Group], time: Array) -> None:
        """The readings against ``time``, in the colours of their groups."""
        for group in groups:
            self._draw_group(ax, group, time, group.label or "Readings")
        for side, (marker, name) in _CENSORING.items():
            if (self.panel.censor * self.panel.scale.sign == side).any():
                dots(ax, time[:0], time[:0], name, marker=marker, **HOLLOW)

    def _draw_group(self, ax: Axes, group: Group, time: Array, label: str) -> None:
        """Points alone in a destructive test, and lines alone in a crowd."""
        from matplotlib.collections import LineCollection

        panel, value = self.panel, self.encoding.decode(self.panel.value)
        units = np.flatnonzero(group.units)
        if panel.counts.max() > 1 and panel.n_units > _MOST_PATHS:
            total, units = len(units), units[:: -(-panel.n_units // _MOST_PATHS)]
            label += f" ({len(units):,} of {total:,} units)"
        owner, rows = Panel.runs(panel.first[units], panel.counts[units])
        if panel.counts.max() > 1:
            alpha = float(np.clip(0.6 * (min(panel.n_units, _MOST_PATHS) / 20) ** -0.5, 0.05, 0.6))
            paths = np.split(np.column_stack([time[rows], value[rows]]), np.cumsum(panel.counts[units])[:-1])
            style: dict[str, Any] = {"color": group.color, "alpha": alpha, "linewidth": 0.7}
            ax.add_collection(LineCollection(paths, rasterized=len(rows) > MANY, zorder=1.5, **style))
            ax.plot([], [], label=label, **style)
            marked = (panel.counts[units][owner] == 1) | (len(panel.unit) <= _MOST_MARKED)
            exact = rows[marked & (panel.censor[rows] == 0)]
            dots(ax, time[exact], value[exact], "", group.color, markersize=2.4, alpha=0.7)
        else:
            exact = rows[panel.censor[rows] == 0]
            dots(ax, time[exact], value[exact], label, group.color)
        for side, (marker, _) in _CENSORING.items():
            if len(censored := rows[panel.censor[rows] * panel.scale.sign == side]):
                dots(ax, time[censored], value[censored], "", group.color, marker=marker, **HOLLOW)

    def draw_threshold(self, ax: Axes, condition: Condition, start: float, end: float) -> Array:
        """The failure level between two times; its values are returned."""
        t = np.linspace(start, end, 200)
        level = self.encoding.decode(condition.levels(t / self.duration))
        label = "Threshold" if callable(condition.level) else f"Threshold, {number(level[0], 6)}"
        ax.plot(t, level, color=LIMIT, linestyle=(0, (5, 2)), linewidth=1.3, label=label, zorder=3)
        return level


def check_confidence(confidence: float | None) -> None:
    if confidence is not None:
        Tails.of(confidence)


def value_of(item: Covariate, term: float) -> float:
    """The value of a numeric covariate at which it has this term."""
    value = float(item.values(np.array(term)))
    # Rounding leaves a value of 0 slightly off.
    rounding = {"arrhenius": 1e-9, "linear": 1e-12 * item.spread}.get(item.kind, 0.0)
    return value if abs(value) > rounding else 0.0


def describe(values: dict[Any, Any], later: dict[Any, Any] | None = None) -> str:
    """Columns and their values in words, with what they changed to."""

    def shown(value: Any) -> str:
        return number(value, 5) if isinstance(value, float) else plain(value)

    steps = {
        key: dict.fromkeys((shown(value), shown((later or values)[key]))) for key, value in values.items()
    }
    return ", ".join(f"{plain(key)} = {' → '.join(step)}" for key, step in steps.items())
