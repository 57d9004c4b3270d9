"""The figures of the page, as SVG."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from .. import plotting
from ..exceptions import DataError
from ..plotting._style import LIMIT, Axes, life_name, percent, plain
from . import wording
from .analysis import Analysis, Basis, Service

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Small enough that the lettering can be read at the width of a phone.
_SIZE = (4.7, 3.9)
_LEGEND_WIDTH = 68  # letters
_LEGEND_ROWS, _ROW = 3, 0.2  # the rows that a figure has room for, and the inches that each further one adds
_STYLE = {
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans", "sans-serif"],
    "font.size": 10.5,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",  # the browser has fonts for scripts that matplotlib lacks
    "svg.hashsalt": "degrakit",
}


class Picture(NamedTuple):
    title: str
    caption: str
    svg: bytes | None
    """None if the figure cannot be drawn; the caption then says why."""


def draw_figures(analysis: Analysis) -> list[Picture]:
    return _draw(_plans(analysis))


def draw_forecasts(analysis: Basis, service: Service) -> list[Picture]:
    """Of the two most urgent units."""
    question, labels = analysis.question, analysis.labels
    two_sided = (
        question.confidence if question.side == "two-sided" else max(2 * question.confidence - 1, 0.01)
    )

    def forecast(unit: Any, ax: Axes) -> None:
        options: dict[str, Any] = {"confidence": two_sided, "at": dict(question.at) or None, "ax": ax}
        plotting.plot_forecast(analysis.estimator, *service.readings, unit=unit, **options)
        ax.set_xlabel(plain(wording.time_heading(analysis, "Time")))
        if labels.value and analysis.model.baseline is None:
            ax.set_ylabel(plain(labels.value))

    caption = "Its readings, and when it may reach each level. The bar on the threshold is when it may fail."
    return _draw((f"Unit {unit}", caption, partial(forecast, unit)) for unit in service.sound.index[:2])


def _draw(plans: Iterable[tuple[str, str, Callable[..., object]]]) -> list[Picture]:
    """The figures in matplotlib's default style, whatever the user's own settings."""
    from matplotlib import style
    from matplotlib.figure import Figure

    pictures = []
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The analysis already holds the warnings about this model and this condition.
        warnings.simplefilter("ignore", UserWarning)
        for title, caption, draw in plans:
            figure, svg = Figure(figsize=_SIZE, layout="constrained"), io.BytesIO()
            try:
                draw(ax=(ax := figure.subplots()))
            except DataError as error:
                pictures.append(Picture(title, f"Not drawn. {error}", None))
                continue
            _tidy(ax)
            figure.draw_without_rendering()
            _thin_ticks(ax)
            blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
            figure.savefig(svg, format="svg", dpi=200, metadata=blank)
            pictures.append(Picture(title, caption, svg.getvalue()))
    return pictures


def _tidy(ax: Axes) -> None:
    """Numbers in full, and the legend below the axes, since in a figure this small it would hide the data."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    if ax.get_xscale() == "linear" and 1e4 <= ax.get_xlim()[1] < 1e10:
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda t, _: f"{t:,.0f}"))
    if (box := ax.get_legend()) is not None:
        handles, labels = ax.get_legend_handles_labels()
        keys: list[Any] = [*box.legend_handles, *handles[len(box.legend_handles) :]]
        title = box.get_title().get_text().replace("\n", " ") or None
        box.remove()
        columns = int(min(3, max(1, _LEGEND_WIDTH // (max(map(len, labels)) + 6))))
        look: dict[str, Any] = {
            "fontsize": 9.8,
            "title_fontsize": 9.8,
            "frameon": False,
            "columnspacing": 1.2,
        }
        if (extra := -(-len(labels) // columns) - _LEGEND_ROWS) > 0:
            cast("Figure", ax.figure).set_figheight(_SIZE[1] + extra * _ROW)
        ax.figure.legend(keys, labels, title=title, loc="outside lower center", ncols=columns, **look)


def _thin_ticks(ax: Axes) -> None:
    """Leave out any label of the x axis that would run into the one before."""
    edge, (low, high) = -math.inf, sorted(ax.get_xlim())
    for place, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        if low <= place <= high:
            box = label.get_window_extent()
            label.set_visible(fits := box.x0 > edge)
            edge = box.x1 + box.height / 2 if fits else edge


def _plans(analysis: Analysis) -> Iterator[tuple[str, str, Callable[..., object]]]:
    estimator, question = analysis.estimator, analysis.question
    at, level = dict(question.at) or None, percent(question.confidence)
    time = plain(wording.time_heading(analysis, "Time"))
    fraction, row = wording.headline(analysis)

    def paths(ax: Axes, **options: Any) -> None:
        plotting.plot_paths(estimator, ax=ax, **options)
        ax.set_xlabel(time + ", equivalent" * ax.get_xlabel().endswith("equivalent"))
        if analysis.labels.value and analysis.model.baseline is None:
            ax.set_ylabel(plain(analysis.labels.value))

    def fan(ax: Axes) -> None:
        lives = estimator.percentile_([0.1, 0.5], at=at)
        until = 1.15 * min(lives[1], 3 * lives[0])
        paths(ax, at=at, confidence=None, until=until if analysis.duration < until < math.inf else None)

    def survival(ax: Axes) -> None:
        plotting.plot_reliability(estimator, confidence=question.confidence, at=at, ax=ax)
        ax.set(xlabel=time, ylabel="Share still working")
        ax.yaxis.set_major_formatter(lambda share, _: percent(share))
        if math.isfinite(row["estimate"]):
            mark = {"color": LIMIT, "markeredgecolor": "white", "markersize": 7, "zorder": 5}
            ax.plot(row["estimate"], 1 - fraction, "D", label=life_name(fraction), **mark)  # type: ignore[arg-type]

    def stress(column: str, ax: Axes) -> None:
        fractions = list(dict.fromkeys([fraction, 0.5]))
        plotting.plot_life_stress(
            estimator, at=at, covariate=column, p=fractions, confidence=question.confidence, ax=ax
        )
        ax.set_ylabel(plain(wording.time_heading(analysis, "Life")))

    def timed(plot: Callable[..., Axes], ax: Axes, **options: Any) -> None:
        plot(estimator, ax=ax, **options).set_xlabel(time)

    blended = analysis.blend is not None and len(analysis.blend) > 1
    yield (
        "The readings",
        "What was measured, with the fitted trend. A unit fails where it meets the dashed threshold.",
        partial(paths, until=1.02 * analysis.duration if blended else None),
    )
    if blended:
        yield (
            "Where the readings may lead",
            "Each line is one plausible way for a typical unit to go on, with its weight in the answer. No readings "
            "foretell a knee that comes after them, so none is drawn: only a longer test or the physics rules it out.",
            fan,
        )
    yield (
        "How many keep working",
        f"The forecast, with its two-sided {level} confidence band. The black line is what the test itself showed"
        + (", moved to the use condition." if at else "."),
        survival,
    )
    for column in question.at:
        yield (
            f"Life against {column}",
            "How life changes from the tested levels to the use condition, which the diamond marks.",
            partial(stress, column),
        )
    if not question.at:
        yield (
            "The first failures",
            "The same forecast, on a scale that spreads out the early failures.",
            partial(timed, plotting.plot_probability, confidence=question.confidence, at=at),
        )
    yield (
        "A check of the fit",
        "How far each reading is from what the model expects. If the model suits the data, about 95% lie in the "
        "band and their mean stays near 0.",
        partial(timed, plotting.plot_residuals),
    )
