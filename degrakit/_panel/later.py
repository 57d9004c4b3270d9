"""Rows given after ``fit``, joined to what the training data hold of the same units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._findings import Finding
from .._numerics import Array
from ..exceptions import DataError
from .columns import Columns, read_target
from .encoding import changes
from .panel import SAME_TIME, Panel
from .table import Table, read_table
from .training import Training


@dataclass(frozen=True, eq=False)
class Joined:
    """New rows in a panel with the training readings that bear on them."""

    panel: Panel
    new: Array
    """(n,) The rows that were passed in, as against those from the training data."""
    rows: Array
    """For each row of ``X``, its row in the panel; −1 if it was left out."""
    baselines: Array
    """(n_units,)"""
    findings: tuple[Finding, ...] = ()
    cut: Array | None = None
    """(n_units,) Units whose new readings lie among or before different ones that were fitted."""
    epochs: Array | float = 0.0
    """(n_units,) What has been taken off the times of a unit whose part was replaced."""


def later_readings(training: Training, X: Any, y: Any) -> Joined:
    """Readings, each unit's preceded by its earlier training readings.

    A unit continues one in the training data if it has the same id, and its first reading comes after
    all of that unit's or is one of them. Any other stands alone.
    """
    encoding, fitted = training.encoding, training.panel
    columns = _columns(training, X)
    table = read_table(columns, read_target(y, X, columns.n_rows), encoding.layout, encoding.covariates)
    raw, (seen, known) = table.panel, _match(training, table)
    ages = _ages(training, table, seen, known)
    opening = ages[raw.first] / encoding.scale.time
    at = fitted.locate(known, opening)
    after = seen & (at > fitted.last[known])
    at = np.minimum(at, fitted.last[known])
    same_time = np.abs(fitted.time[at] - opening) <= SAME_TIME
    recorded = encoding.readings(fitted.value[at], training.baselines[known])
    tolerance = 1e-9 * np.abs(raw.value - raw.value[raw.first][raw.unit]).max() + 1e-12 * np.abs(recorded)
    continues = after | (seen & same_time & (np.abs(recorded - raw.value[raw.first]) <= tolerance))

    baselines = np.where(continues, training.baselines[known], raw.value[raw.first])
    value = encoding.encode(changes(raw, baselines, encoding.baseline, encoding.scale.response))
    panel = _like(fitted, raw, np.where(continues[raw.unit], ages, raw.time), value)
    earlier = np.where(continues, at + after - fitted.first[known], 0)
    panel, new = _join(panel, fitted, known, earlier)
    cut = seen & ~continues & ~same_time
    rows = np.where(table.rows < 0, -1, np.flatnonzero(new)[table.rows])
    return Joined(encoding.divided(panel, baselines), new, rows, baselines, table.findings, cut)


def later_queries(training: Training, X: Any) -> Joined:
    """Rows to predict, whose values are NaN, among all the training readings of their units."""
    encoding, fitted = training.encoding, training.panel
    table = read_table(_columns(training, X), None, encoding.layout, encoding.covariates)
    raw, (seen, known) = table.panel, _match(training, table)
    panel = _like(fitted, raw, _ages(training, table, seen, known), raw.value)
    if len(early := np.flatnonzero(panel.time < 0)):
        raise DataError(
            f"Unit {panel.name_units(panel.unit[early[:1]])} has a {'date' if table.dated else 'time'} before its "
            f"first reading. Give column {encoding.layout.time!r} as it was in fit."
        )
    # Within a unit's record the stress is known, and a query must not rewrite it.
    source = known[panel.unit]
    at = fitted.locate(source, panel.time)
    within = seen[panel.unit] & (at <= fitted.last[source])
    at = np.minimum(at, fitted.last[source])
    asked = ~(within & (np.abs(fitted.time[at] - panel.time) <= SAME_TIME))
    panel = replace(panel, stress=np.where(within[:, None], fitted.stress[at], panel.stress))
    joined, new = _join(panel, fitted, known, np.where(seen, fitted.counts[known], 0), asked)
    rows = joined.locate(panel.unit, panel.time)[table.rows]
    baselines = np.where(seen, training.baselines[known], training.baselines.mean())
    return Joined(encoding.divided(joined, baselines), new, rows, baselines)


def later_schedule(training: Training, X: Any) -> tuple[Panel, Array]:
    """The rows of ``X`` as the schedule of new units, and the place of each row in it."""
    table = read_table(_columns(training, X), None, training.encoding.layout, training.encoding.covariates)
    return _like(training.panel, table.panel, table.panel.time, table.panel.value), table.rows


def _columns(training: Training, X: Any) -> Columns:
    """The columns of ``X``. Where the model picks some by position, they must lie as they did in ``fit``."""
    columns, encoding, names = Columns(X), training.encoding, training.column_names
    keys = [encoding.layout.unit, encoding.layout.time, *encoding.covariates.columns]
    by_position = any(isinstance(key, int | np.integer) and key not in (names or ()) for key in keys)
    moved = names is not None and columns.names is not None and tuple(columns.names) != names
    if by_position and (moved or columns.n_columns != training.n_columns):
        raise DataError(
            f"The model picks columns by position, so X must have the {training.n_columns} columns that it had "
            "in fit, in the same order. Pass those, or fit with column names."
        )
    return columns


def _like(fitted: Panel, raw: Panel, time: Array, value: Array) -> Panel:
    scale = fitted.scale
    columns = (raw.unit, time / scale.time, value, raw.stress, scale.sign * raw.censor)
    return Panel(*columns, scale, fitted.known_start, fitted.destructive, fitted.exit_level, raw.ids)


def _match(training: Training, table: Table) -> tuple[Array, Array]:
    """For each unit of a table: whether it was fitted, and as which unit (0 if it was not)."""
    found = np.full(len(table.ids), -1)
    if training.encoding.layout.unit is not None:
        found = pd.Index(training.panel.ids).get_indexer(pd.Index(table.ids))
    return found >= 0, np.maximum(found, 0)


def _ages(training: Training, table: Table, seen: Array, known: Array) -> Array:
    """The table's times, with those of a fitted unit counted from its time 0 in the training data."""
    if table.epochs is None:
        return table.panel.time
    layout = training.encoding.layout
    if training.epochs is None or (table.dated and layout.origin == "first"):
        raise DataError(f"Column {layout.time!r} holds dates, but the fit had elapsed times. Give those.")
    epochs = np.where(seen, training.epochs[known], table.epochs)
    return layout.ages(table.stamps, epochs[table.panel.unit], table.dated)


def _join(
    panel: Panel, fitted: Panel, known: Array, counts: Array, keep: Array | slice = slice(None)
) -> tuple[Panel, Array]:
    """Merge the first ``counts`` training readings of each unit with the rows ``keep`` of ``panel``."""
    if not counts.any():
        return panel, np.ones(len(panel.unit), dtype=bool)
    owner, rows = Panel.runs(fitted.first[known], counts)
    columns = {
        name: np.concatenate([getattr(fitted, name)[rows], getattr(panel, name)[keep]])
        for name in ("time", "value", "stress", "censor")
    }
    columns["unit"] = np.concatenate([owner, panel.unit[keep]])
    order = np.lexsort((columns["time"], columns["unit"]))
    ordered: dict[str, Any] = {name: column[order] for name, column in columns.items()}
    return replace(panel, **ordered), order >= len(owner)
