"""The precision of a planned test, against its units and its length."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.types import UseCondition
from .._core.validation import check_number
from .._findings import warn
from .._panel.covariates import read_condition
from ..planning._plan import Question
from ..planning._precision import LargeTest, normal_deviate
from ._data import describe
from ._style import DASHES, INK, PALETTE, Axes, legend, life_name, line, log_ticks, number, open_axes, percent


def plot_precision(
    model: Any,
    plan: Any,
    p: float = 0.1,
    *,
    at: UseCondition = None,
    confidence: float = 0.95,
    lengths: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The factor of ``planning.precision`` against the number of units, with a line for each length of test.

    Units keep the plan's proportions, and its reading times are stretched to each length. The shape is taken as known.

    Parameters
    ----------
    model, plan, p, at, confidence
        As in ``planning.precision``.
    lengths : list of float, default=None
        The lengths of test, in the model's unit of time. By default, the plan's own, half of it and twice it.
    ax : Axes, default=None
        Where to draw; by default, in a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from degrakit import GammaRE
    >>> from degrakit.plotting import plot_precision
    >>> model = GammaRE(threshold=10, time_scale="linear").assume({"rate": 4, "scale": 0.25, "delta": 30})
    >>> plan = pd.DataFrame([(unit, time) for unit in range(12) for time in (1, 2, 3)], columns=["unit", "time"])
    >>> plot_precision(model, plan).get_xlabel()
    'Units on test'
    """
    z, question = normal_deviate(confidence), Question(model, p, at)
    planned = question.plan(plan)
    lengths = (
        [planned.length * share for share in (0.5, 1, 2)] if lengths is None else np.ravel(lengths).tolist()
    )
    for length in lengths:
        check_number("Each of lengths", length, above=0)
    own = LargeTest(question, planned)
    tests = {
        one: own if one == planned.length else LargeTest(question, planned.stretched(one)) for one in lengths
    }
    warn(
        {one.code: one for test in (*tests.values(), own) for one in test.findings(planned.n_units)}.values()
    )

    ax = open_axes(ax, "Units on test", f"Factor of the {percent(confidence)} limits on {life_name(p)}")
    units = np.geomspace(max(planned.n_units / 4, 2), 4 * planned.n_units, 25)
    for place, (length, test) in enumerate(sorted(tests.items())):
        factors = np.exp(np.minimum(z * np.array([test.error(size) for size in units]), 700))
        color, dashes = PALETTE[place % len(PALETTE)], DASHES[place % len(DASHES)]
        line(ax, units, factors, f"Test to time {number(length)}", color, linestyle=dashes)
    error = min(z * own.error(planned.n_units), 200)
    label = f"The plan: {planned.n_units} units, factor {number(np.exp(error), 3)}"
    ax.plot(planned.n_units, np.exp(error), "o", color=INK, zorder=4, label=label)
    ax.set(xscale="log", xlim=units[[0, -1]], ylim=(1, min(ax.get_ylim()[1], 1 + 4 * np.expm1(error))))
    log_ticks(ax.xaxis)
    condition = f"At {describe(read_condition(at))}\n" if len(question.truth.beta) else ""
    return legend(ax, f"{condition}Shape taken as known", "upper right")
