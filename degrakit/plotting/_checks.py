"""Figures that judge a fit: its residuals, and its held-out score against the number of knots."""

from itertools import cycle
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri

from .._core.validation import check_option
from .._estimator.unwrap import layers
from .._numerics import Array
from ..diagnostics._residuals import largest_rows, new_residuals
from ..diagnostics._simulation import time_groups
from ..exceptions import DataError
from ._data import PlotData, describe
from ._style import FIT, INK, LIMIT, PALETTE, Axes, band, dots, legend, line, listed, open_axes, padded, plain

_LEGEND_COLUMNS = 2
_MOST_NAMED = 3
_MOST_MEANS = 16  # points of the running mean; each has about 15 residuals or more, or else one time
_MOST_QUANTILES = 2000


def plot_residuals(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    kind: Literal["time", "normal"] = "time",
    ax: Axes | None = None,
) -> Axes:
    """Draw the standardised residuals, which are independent and standard normal if the model is right.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    X : DataFrame or array-like of shape (n_readings, n_columns), default=None
        The units and times of the readings, as for ``fit``. By default, those that the model was fitted to.
    y : array-like of shape (n_readings,), default=None
        The readings. Give both ``X`` and ``y``, or neither.
    kind : {"time", "normal"}, default="time"
        "time" draws them against time, with their running mean; a mean that strays from 0 shows a wrong shape.
        The units of up to three extreme ones are named. "normal" draws them against normal quantiles.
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
    >>> ax = plotting.plot_residuals(model, kind="normal")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['Standard normal', '95% pointwise']
    """
    check_option("kind", kind, ("time", "normal"))
    data = PlotData(model, X, y)
    z = new_residuals(data)
    ax = open_axes(ax, data.time_label if kind == "time" else "Normal quantile", "Standardised residual")
    if kind == "time":
        _against_time(ax, data, z)
    else:
        _against_normal(ax, np.sort(z[np.isfinite(z)]))
    return ax


def _against_time(ax: Axes, data: PlotData, z: Array) -> None:
    panel, scored = data.panel, np.isfinite(z)
    time = panel.time * data.duration
    ax.axhspan(-1.96, 1.96, color=FIT, alpha=0.09, linewidth=0, label="95% expected")
    ax.axhline(0, color=INK, linewidth=0.7)
    # On a shared schedule, many readings would hide each other; set the units slightly apart.
    distinct = np.unique(time[scored])
    crowded = 1 < len(distinct) <= scored.sum() / 40
    width = 0.5 * min(np.diff(distinct).min(), time.max() / 12) if crowded else 0.0
    x = time + width * (np.random.default_rng(0).random(panel.n_units) - 0.5)[panel.unit]
    for group in data.groups():
        rows = scored & group.units[panel.unit]
        dots(ax, x[rows], z[rows], group.label, group.color)
    n_groups = _MOST_MEANS if len(distinct) <= _MOST_MEANS else np.clip(scored.sum() // 15, 1, _MOST_MEANS)
    cell = time_groups(panel.time[scored], int(n_groups))
    means = pd.DataFrame({"t": time[scored], "z": z[scored]}).groupby(cell).mean().to_numpy()
    line(ax, means[:, 0], means[:, 1], "Mean", INK if data.has_covariates else FIT)

    size, worst = np.nan_to_num(np.abs(z)), largest_rows(panel, z)
    worst = worst[np.argsort(-size[worst])[:_MOST_NAMED]]
    assert panel.ids is not None
    # Those beyond the Bonferroni bound at 5%.
    for row in worst[size[worst] > -ndtri(0.025 / scored.sum())]:
        side = -1 if time[row] > 0.7 * time.max() else 1
        ax.plot(x[row], z[row], "o", color=LIMIT, markersize=4.5)
        ax.annotate(
            plain(panel.ids[panel.unit[row]]),
            (x[row], z[row]),
            xytext=(5 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            color=LIMIT,
            fontsize="small",
        )
    reach = 1.1 * max(size.max(), 3.0)
    # The points fill the axes, so the legend gets rows of its own above them.
    lines = -(-len(ax.get_legend_handles_labels()[1]) // _LEGEND_COLUMNS)
    ax.set(xlim=padded(x[scored], 0.0, share=0.03), ylim=(-reach, reach * (1.03 + 0.15 * lines)))
    legend(ax, loc="upper left", ncols=_LEGEND_COLUMNS)


def _against_normal(ax: Axes, z: Array) -> None:
    n = len(z)
    rank = np.arange(1, n + 1)
    if n > _MOST_QUANTILES:  # keep all of both tails, and thin the middle
        rank = rank[(np.minimum(rank, n + 1 - rank) <= 500) | (rank % (n // 1000) == 0)]
    expected = ndtri((rank - 0.375) / (n + 0.25))  # Blom's (1958) plotting positions
    dots(ax, expected, z[rank - 1], alpha=0.8, zorder=3)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=FIT, linewidth=1.3, label="Standard normal")
    # A uniform order statistic has a beta law.
    band(ax, expected, ndtri(betaincinv(rank, n + 1 - rank, [[0.025], [0.975]])), "95% pointwise")
    legend(ax, loc="upper left")


def plot_knots(search: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out score against the number of knots, from a fitted search over ``n_knots``.

    A bar is one standard error of the difference from the best score, fold by fold: a count whose bar reaches
    the best is as good. Other parameters of the search get a line for each setting, the best eight at most.

    Parameters
    ----------
    search : fitted search
        A search over ``n_knots`` with one score, such as ``GridSearchCV``, or an estimator that wraps one.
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
    >>> from degrakit.model_selection import UnitKFold
    >>> from sklearn.model_selection import GridSearchCV
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(response="log", time_scale="spline")
    >>> search = GridSearchCV(model, {"n_knots": [0, 1, 2, 3]}, cv=UnitKFold(2))
    >>> ax = plotting.plot_knots(search.fit(X, y))
    >>> ax.get_xlabel()
    'Interior knots'
    """
    results = next((layer.cv_results_ for layer in layers(search) if hasattr(layer, "cv_results_")), None)
    keys = [name[6:] for name in results or () if name.startswith("param_") and name.endswith("n_knots")]
    if results is None or len(keys) != 1 or "split0_test_score" not in results:
        raise TypeError(
            "plot_knots needs a fitted search over n_knots with one score, such as "
            'GridSearchCV(model, {"n_knots": range(7)}, cv=UnitKFold()).fit(X, y).'
        )
    folds = pd.DataFrame(results).filter(regex=r"^split\d+_test_score$").to_numpy()
    given = pd.Series([row.get(keys[0]) for row in results["params"]])
    counts = pd.to_numeric(given, errors="coerce").to_numpy()
    usable = np.isfinite(folds).all(axis=1) & np.isfinite(counts)
    if not usable.any():
        raise DataError(
            "No number of knots in this search has a score. Run it with error_score='raise' to see why."
        )
    settings = [{key: value for key, value in row.items() if key != keys[0]} for row in results["params"]]
    table = pd.DataFrame({"count": counts, "line": list(map(describe, settings))})[usable]
    folds = folds[usable]
    best = int(np.argmax(folds.mean(axis=1)))
    table["score"] = folds.mean(axis=1)
    table["error"] = (folds - folds[best]).std(axis=1) / np.sqrt(max(folds.shape[1] - 1, 1))

    ax = open_axes(ax, "Interior knots", "Held-out score (higher is better)")
    names = table.groupby("line")["score"].max().nlargest(len(PALETTE)).index
    for name, color in zip(names, cycle(PALETTE)):
        x, y, error = (
            table[table["line"] == name].sort_values("count")[["count", "score", "error"]].to_numpy().T
        )
        label = listed(name) or "Mean ± standard error"
        ax.errorbar(
            x, y, error, label=label, color=color, marker="o", markersize=4.5, elinewidth=1, capsize=2.5
        )
    count, score = table.iloc[best][["count", "score"]]
    ax.axhline(score, color=INK, linewidth=0.7, linestyle=":")
    ax.plot(count, score, "o", color=INK, markerfacecolor="none", markersize=11, label=f"Best: {count:g}")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return legend(ax)
