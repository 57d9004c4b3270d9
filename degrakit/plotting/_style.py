"""The look that all figures share. Nothing here changes matplotlib's global settings."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is imported on first use

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7A6A00", "#6B4C9A")
FIT, LIMIT, INK, DATA, SHADE = PALETTE[0], "#C8401E", "#222222", "#5F6B76", "#EFEDE8"
DASHES = ("-", (0, (5, 1.5)), (0, (4, 1.2, 1, 1.2)), (0, (1.2, 1.2)))
HOLLOW = {"markerfacecolor": "none", "markeredgewidth": 0.9, "markersize": 5.5}
MANY = 5000  # marks, past which a vector file gets them as an image
_LONGEST_TEXT = 48
_MOST_KEYS = 5  # of a legend that can lie among the data without hiding them
_LETTERS, _KEY = 15.5, 8  # the letters of a legend to an inch, and those that a key and its gaps take


def plain(text: Any) -> str:
    """A user's text in a form that matplotlib shows as it is, rather than parsing it as mathematics."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(shown) > _LONGEST_TEXT:
        shown = f"{shown[: _LONGEST_TEXT - 17]}…{shown[-16:]}"
    return shown.replace("$", r"\$")


def listed(label: str) -> str:
    """A label that a legend will show: it passes over one that begins with an underscore."""
    return f" {label}" if label.startswith("_") else label


def number(value: float, digits: int = 4) -> str:
    """A number to a few significant digits, with an exponent only when it is very large or small."""
    rounded = float(f"{value:.{digits}g}")
    whole = 1e3 <= abs(rounded) < 1e9 and rounded.is_integer()
    return (f"{rounded:,.0f}" if whole else f"{rounded:.{digits + 2}g}").replace("-", "−")


def percent(fraction: float) -> str:
    return f"{100 * fraction:.6g}%"


def life_name(fraction: float) -> str:
    return "Median" if fraction == 0.5 else f"B{100 * fraction:.6g}"


def time_grid(end: float, size: int) -> Array:
    """Times that are closer near 0, where a concave path is steepest."""
    return end * np.linspace(0, 1, size) ** 1.5


def open_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """The given axes, or those of a new figure, labelled and with a light grid."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    if ax.get_xscale() == ax.get_yscale() == "linear":
        with suppress(AttributeError):  # the caller has set a formatter of their own
            ax.ticklabel_format(scilimits=(-4, 6), useMathText=True)
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color=INK, alpha=0.09, linewidth=0.6)
    return ax


def _columns(labels: list[str], inches: float) -> int:
    """The most columns of a legend, up to three, that fit across a figure."""
    lengths = [len(label) + _KEY for label in labels]
    widths = {n: sum(part.max() for part in np.array_split(lengths, n)) for n in (2, 3)}
    return max((n for n, width in widths.items() if width <= _LETTERS * inches), default=1)


def legend(ax: Axes, title: str | None = None, loc: Any = "best", ncols: int = 1) -> Axes:
    """A legend whose keys stay solid, however faint the marks that they stand for.

    A long one with no set place goes below the axes, if they are alone in a figure whose layout makes room.
    """
    from matplotlib.layout_engine import ConstrainedLayoutEngine
    from matplotlib.lines import Line2D
    from matplotlib.transforms import offset_copy

    place: dict[str, Any] = {"loc": loc, "ncols": ncols}
    figure: Any = ax.figure.figure  # past any subfigure
    labels = ax.get_legend_handles_labels()[1]
    roomy = figure.axes == [ax] and isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine)
    if loc == "best" and roomy and len(labels) > _MOST_KEYS:
        place = {
            "loc": "upper center",
            "ncols": _columns(labels, figure.get_figwidth()),
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": offset_copy(ax.transAxes, figure, y=-32, units="points"),
        }
    box = ax.legend(
        title=title,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        framealpha=0.7,
        edgecolor="none",
        **place,
    )
    for key in box.legend_handles:
        if isinstance(key, Line2D):
            key.set(alpha=1.0, markersize=max(key.get_markersize(), 4), linewidth=max(key.get_linewidth(), 1))
    return ax


def shade(ax: Axes, start: float, end: float = np.inf) -> None:
    """Mark a span of the x axis as extrapolated, if any of it is in view. The limits must be set first."""
    left, right = sorted(ax.get_xlim())
    if (start := max(start, left)) < (end := min(end, right)):
        ax.axvspan(start, end, color=SHADE, linewidth=0, zorder=0, label="Extrapolated")


def line(ax: Axes, x: Array, y: Array, label: str = "", color: Any = FIT, **style: Any) -> None:
    """A fitted curve, with a gap wherever it is infinite."""
    look: dict[str, Any] = {"linewidth": 2, "zorder": 3}
    ax.plot(x, np.where(np.isfinite(y), y, np.nan), color=color, label=label, **(look | style))


def band(ax: Axes, x: Array, limits: Any, label: str = "", color: Any = FIT) -> None:
    """A tint between a pair of limits."""
    lower, upper = limits
    ax.fill_between(x, lower, upper, color=color, alpha=0.17, linewidth=0, label=label, zorder=1)


def dots(ax: Axes, x: Array, y: Array, label: str = "", color: Any = DATA, **style: Any) -> None:
    """Points that get smaller and fainter as they get more numerous."""
    crowd = max(len(x), 1) / 100
    look: dict[str, Any] = {
        "marker": "o",
        "markersize": float(np.clip(4.5 * crowd**-0.2, 1.6, 4.5)),
        "markeredgewidth": 0,
        "alpha": float(np.clip(0.85 * crowd**-0.3, 0.1, 0.85)),
        "rasterized": len(x) > MANY,
    }
    ax.plot(x, y, linestyle="none", color=color, label=label, **(look | style))


def padded(*values: Array | float, share: float = 0.05) -> tuple[float, float]:
    """Axis limits a little wider than the finite values."""
    every = np.concatenate([np.ravel(value) for value in values])
    low, high = float(every[np.isfinite(every)].min()), float(every[np.isfinite(every)].max())
    margin = share * ((high - low) or abs(high) or 1.0)
    return low - margin, high + margin


def log_ticks(axis: Any) -> None:
    """Label a logarithmic axis in plain numbers, with enough of them however short its range."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    bins = 4 if not 1e-3 < high < 1e5 else 9 if decades < 0.6 and high < 1e4 else 6  # long labels need room
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: number(value, 6)))
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades < 0.9:
        axis.set_major_locator(ticker.MaxNLocator(bins, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,), numticks=9))
