"""Share units among schedules so that a life is known best: a c-optimal design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import UseCondition
from .._core.validation import check_count, check_number
from .._findings import warn
from .._numerics import Array
from .._numerics.delta import jacobian
from .._panel import Panel
from .._panel.columns import Columns
from ..exceptions import DataError
from ._plan import Plan, Question
from ._precision import LargeTest

_UNITS, _LEAST_UNITS, _READINGS = 1000, 100, 100_000  # simulated on each schedule, and their readings in all
_UNSEEN = 1e-9  # the share of the information below which a direction is one that no schedule shows
# The weight of the parameters' mean variance beside the life's. The best plan for the life alone can leave some with
# no information at all, and then it cannot be fitted.
_ESTIMABLE = 1e-3
_AS_GOOD = 2e-3  # the share of the variance that a simpler plan may add
_ROUNDS = 500


def best_plan(
    model: Any, options: Any, n_units: int, p: float = 0.1, *, at: UseCondition = None, min_share: float = 0
) -> Any:
    """The plan that gives a percentile of life the least standard error, from the schedules on offer.

    It takes the shape as known, and so tends to a few extreme conditions, at which a wrong shape would not show.
    Use ``min_share`` to keep some units at the others.

    Parameters
    ----------
    model, p, at
        As in ``precision``.
    options : DataFrame or array-like
        An ``X`` in which each unit is one schedule and stress on offer.
    n_units : int
        The units to share among them.
    min_share : float, default=0
        The least share of the units that every option gets, rounded up to a whole unit.

    Returns
    -------
    DataFrame, or an array if ``options`` is one
        The plan: the rows of each option once for each of its units, which are numbered from 0.

    Examples
    --------
    >>> import pandas as pd
    >>> from degrakit import NLMEMaximumLikelihood, planning
    >>> model = NLMEMaximumLikelihood(threshold=6, path="linear")
    >>> model = model.assume({"level_mean": 10, "level_sd": 0.2, "rate": 0.1})
    >>> options = pd.DataFrame({"unit": range(4), "time": [0, 4, 8, 12]})
    >>> planning.best_plan(model, options, 20)["time"].value_counts().to_dict()
    {12: 12, 0: 8}
    """
    check_count("n_units", n_units, least=1)
    check_number("min_share", min_share)
    question = Question(model, p, at)
    question.check_size(n_units)
    panel, rows = question.schedule(options)
    offered, least = Plan.of(panel), int(np.ceil(min_share * n_units - 1e-9))
    if min_share < 0 or least * len(offered.counts) > n_units:
        raise ValueError(
            f"min_share must be from 0 to {n_units // len(offered.counts) / n_units:.4g}, for {n_units} units to "
            f"cover {len(offered.counts)} options; got {min_share!r}."
        )
    with np.errstate(all="ignore"):
        counts = _allocate(*_information(question, offered.schedules), n_units, least)
    assert offered.schedules.source is not None
    plan = _repeat(options, question, panel.unit[rows], np.repeat(offered.schedules.source, counts))
    try:
        test = LargeTest(question, question.plan(plan))
    except DataError as error:
        raise DataError(f"No plan for {n_units} units was found among these options. {error}") from error
    warn(test.findings(n_units))
    return plan


def _information(question: Question, schedules: Panel) -> tuple[Array, Array]:
    """A unit's information on each schedule, (n, k, k), as the variance of its score; and the life's gradient, (k,).

    They are in coordinates in which an even plan has the information I, without the directions that it lacks.
    """
    truth, size = question.truth, int(np.clip(_READINGS / len(schedules.time), _LEAST_UNITS, _UNITS))
    # Every schedule gets the same draws, so that luck favours none.
    panels = [
        Plan(schedules.take(np.array([one])), np.array([size])).run(truth) for one in range(schedules.n_units)
    ]
    ends = np.cumsum([panel.n_units for panel in panels])
    names = ("time", "value", "stress", "censor")
    columns: dict[str, Any] = {name: np.concatenate([getattr(one, name) for one in panels]) for name in names}
    unit = np.concatenate([panel.unit + end - panel.n_units for panel, end in zip(panels, ends, strict=True)])
    every = replace(panels[0], unit=unit, source=None, **columns)

    def scores(panel: Panel, sizes: Array) -> Array:
        slopes = jacobian(lambda x: truth.moved(x).log_marginal(panel), truth.vector, np.diag(sizes**2), 1e-4)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    # A first pass finds each parameter's standard error from one unit, which sets the step of the second.
    spread = scores(every.take(np.arange(0, ends[-1], size // 20)), 1e-2 * np.abs(truth.vector) + 1e-6).std(
        axis=0
    )
    sizes = np.where(spread > 0, np.minimum(1 / spread, np.abs(truth.vector) + 1), 0.0)
    found = scores(every, sizes) * sizes
    gradient = jacobian(
        lambda x: question.condition.cdf(truth.moved(x), question.time), truth.vector, np.diag(sizes**2)
    )
    values, vectors = np.linalg.eigh(found.T @ found / len(found))
    seen = values > _UNSEEN * values[-1]
    whiten = vectors[:, seen] / np.sqrt(values[seen])
    gradient = (gradient[0] * sizes) @ whiten
    information = np.array([part.T @ part / size for part in np.split(found @ whiten, ends[:-1])])
    return information, gradient / np.linalg.norm(gradient)


def _allocate(information: Array, gradient: Array, n_units: int, least: int) -> Array:
    """The units on each schedule: by the multiplicative algorithm (Torsney 1983), then by Fedorov's exchanges."""
    n, identity = len(information), np.eye(len(gradient))
    loss = np.outer(gradient, gradient) + _ESTIMABLE * identity / len(gradient)
    fixed, free = least * information.sum(axis=0) + _UNSEEN * identity, n_units - least * n
    if not free:
        return np.full(n, least)
    shares = np.full(n, 1 / n)
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv(fixed + free * np.tensordot(shares, information, 1))
        shares *= np.sqrt(np.maximum(np.tensordot(information, inverse @ loss @ inverse), 0.0))
        shares /= shares.sum()
    counts = np.diff(np.round(free * np.cumsum(shares)), prepend=0).astype(int)

    def variance(total: Array) -> Array:
        return np.trace(np.linalg.solve(total, np.broadcast_to(loss, total.shape)), axis1=-2, axis2=-1)

    def exchanged(counts: Array, allowed: Array) -> tuple[Array, float]:
        least_yet = variance(fixed + np.tensordot(counts, information, 1))
        while True:
            total, used = fixed + np.tensordot(counts, information, 1), np.flatnonzero(counts)
            moved = np.array([variance(total - information[one] + information[allowed]) for one in used])
            if not 0 < moved.min() < least_yet * (1 - 1e-9):
                return counts, float(least_yet)
            least_yet, (source, target) = moved.min(), np.unravel_index(moved.argmin(), moved.shape)
            counts[used[source]] -= 1
            counts[allowed[target]] += 1

    counts, best = exchanged(counts, np.arange(n))
    # Many plans can be equally good, and one with fewer conditions is easier to run.
    for one in np.argsort(counts, kind="stable"):
        if counts[one] and len(others := np.setdiff1d(np.flatnonzero(counts), one)):
            fewer, total = counts.copy(), fixed + np.tensordot(counts, information, 1)
            target = others[variance(total + counts[one] * (information[others] - information[one])).argmin()]
            fewer[target], fewer[one] = counts[target] + counts[one], 0
            fewer, found = exchanged(fewer, others)
            counts = fewer if found < best * (1 + _AS_GOOD) else counts
    return counts + least


def _repeat(options: Any, question: Question, owners: Array, chosen: Array) -> Any:
    """The rows of each chosen option under a new id. ``owners`` has the option of each row."""
    sizes = np.bincount(owners)
    unit, places = Panel.runs((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])
    rows, columns = np.argsort(owners, kind="stable")[places], Columns(options)
    if isinstance(options, pd.DataFrame):
        plan = options.iloc[rows].reset_index(drop=True)
    else:
        names: list[Any] = columns.names or list(range(columns.n_columns))
        plan = pd.DataFrame({name: columns.get(name, "options").to_numpy()[rows] for name in names})
    if (key := question.state.encoding.layout.unit) is not None:
        plan[plan.columns[columns._position(key, "unit")]] = unit
    return plan if columns.names else plan.to_numpy()
