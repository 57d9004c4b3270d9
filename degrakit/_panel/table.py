"""X and y as sorted arrays in the user's units."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._findings import Finding, caution
from .._numerics import Array
from .._options import SECONDS
from ..exceptions import DataError
from .columns import Columns, read_numbers, read_target, read_times, refuse_rows
from .covariates import Covariates
from .panel import Panel, renumber


@dataclass(frozen=True)
class Layout:
    """Which column of ``X`` is which, and how its times count."""

    unit: Hashable | None = "unit"
    time: Hashable = "time"
    time_unit: str = "days"
    censored: Hashable | None = None
    origin: str = "zero"

    def ages(self, stamps: Array, epochs: Array, dated: bool) -> Array:
        """The time from each epoch to each stamp, which are dates as ``read_times`` gives them, or numbers."""
        if dated:
            return (stamps - epochs) / (1e6 * SECONDS[self.time_unit])
        return elapsed(stamps, epochs)


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of ``X`` and ``y`` as a panel in the user's units, with one row for each unit and time."""

    panel: Panel
    epochs: Array | None
    """(n_units,) The stamp of each unit's first row, where times count from that."""
    stamps: Array
    """(n,) The times as given; dates are in microseconds since 1970."""
    dated: bool
    rows: Array
    """For each row of ``X``, its row in the panel; −1 if it was left out."""
    findings: tuple[Finding, ...]

    @property
    def ids(self) -> Array:
        assert self.panel.ids is not None
        return self.panel.ids


def read_table(columns: Columns, y: pd.Series | None, layout: Layout, covariates: Covariates) -> Table:
    """Read, check and sort the rows. Without ``y`` they are a schedule, and every value is NaN."""
    value, wanted = read_values(y, columns.n_rows, np.nan)
    unit, ids = read_units(columns, layout.unit, wanted)
    time, dated = read_time(columns, layout.time, layout.time_unit, wanted)
    from_first = dated or layout.origin == "first"
    if not from_first and (time < 0).any():
        problem = f"Column {layout.time!r} has a negative time"
        refuse_rows(
            columns.get(layout.time, "time"), time < 0, problem, "Count time from the start of the test."
        )
    stress = covariates.design(columns, wanted)
    censor = _read_censoring(columns, None if y is None else layout.censored, wanted)

    order = np.flatnonzero((unit >= 0) & ~np.isnan(time))
    order = order[_sort_order(unit[order], time[order])]
    present, unit = renumber(unit[order], len(ids))
    panel = Panel(
        unit, time[order], value[order], stress.take(order, axis=0), censor[order], ids=ids[present]
    )
    epochs = panel.time[panel.first] if from_first else None
    if epochs is not None:
        panel = replace(panel, time=layout.ages(panel.time, epochs[panel.unit], dated))

    findings = [] if y is None else _unused_bounds(columns, layout, wanted & (censor == 0))
    if not wanted.all():
        assert y is not None
        kept = wanted[order]
        _check_stress_history(panel, kept)
        epochs = None if epochs is None else epochs[panel.sum(kept.astype(int)) > 0]
        panel, order = panel.select(kept), order[kept]
        count, row = int((~wanted).sum()), y.index[~wanted].tolist()[0]
        message = f"{count} missing reading{'s were' if count > 1 else ' was'} left out (first: row {row!r})."
        findings.append(caution("missing_readings", message))
    panel, merged, repeats = _merge_repeats(panel)
    if repeats and y is not None:
        findings.append(caution("repeats_averaged", repeats))
    rows = np.full(columns.n_rows, -1)
    rows[order] = merged
    stamps = np.empty(len(panel.time))
    stamps[merged] = time[order]
    return Table(panel, epochs, stamps, dated, rows, tuple(findings))


def elapsed(stamps: Array, epochs: Array) -> Array:
    """Differences cut to the digits that floats can vouch for, so that units on one schedule share their ages."""
    size = np.maximum(np.maximum(np.abs(stamps), np.abs(epochs)), 1e-200)
    shift = 10.0 ** (14 - np.ceil(np.log10(size)))
    return np.round((stamps - epochs) * shift) / shift


def read_readings(X: Any, y: Any, layout: Layout, covariates: Covariates) -> Table:
    """:func:`read_table` for ``X`` and ``y`` as the user passed them."""
    columns = Columns(X)
    return read_table(columns, read_target(y, X, columns.n_rows), layout, covariates)


def read_values(y: pd.Series | None, n_rows: int, fill: float) -> tuple[Array, Array]:
    """The readings, and a mask of the rows that have one. Without ``y``, every row counts and holds ``fill``."""
    value = np.full(n_rows, fill) if y is None else read_numbers(y, "y")
    wanted = ~np.isnan(value) | (y is None)
    if not wanted.any():
        raise DataError("Every reading in y is missing. Pass the column that holds the readings.")
    return value, wanted


def read_units(columns: Columns, key: Hashable | None, wanted: Array) -> tuple[Array, Array]:
    """A code for each row, which is −1 where there is no id, and the id of each code."""
    if key is None:
        return np.arange(columns.n_rows), np.arange(columns.n_rows)
    column = columns.get(key, "unit")
    try:
        codes, ids = pd.factorize(column.to_numpy() if isinstance(column.dtype, np.dtype) else column)
    except TypeError:
        raise DataError(f"Column {key!r} must hold a number or a name for each unit.") from None
    refuse_rows(column, (codes < 0) & wanted, f"Column {key!r} has no unit id", "Fill it in or drop the row.")
    return codes, np.asarray(ids)


def read_time(columns: Columns, key: Hashable, time_unit: str, wanted: Array) -> tuple[Array, bool]:
    """The time of each row as :func:`read_times` gives it, and whether the times are dates."""
    column = columns.get(key, "time")
    time, dated = read_times(column, f"Column {key!r}", time_unit)
    refuse_rows(column, np.isnan(time) & wanted, f"Column {key!r} has no time", "Fill it in or drop the row.")
    return time, dated


def _read_censoring(columns: Columns, key: Hashable | None, wanted: Array) -> Array:
    if key is None:
        return np.zeros(columns.n_rows, dtype=np.int8)
    column = columns.get(key, "censored")
    flags = np.where(wanted, read_numbers(column, f"Column {key!r}"), 0.0)
    remedy = "Use 1 for right-censored, -1 for left-censored and 0 for exact."
    refuse_rows(column, ~np.isin(flags, (-1, 0, 1)), f"Column {key!r} has an unknown flag", remedy)
    return flags.astype(np.int8)


def _unused_bounds(columns: Columns, layout: Layout, exact: Array) -> list[Finding]:
    """A finding, if the file gave as bounds some of the readings that are taken as ``exact``."""
    if (key := columns.bounds) is None:
        return []
    if key in (columns.names or ()):
        unused = (exact & columns.get(key, "censored").isin((-1, 1)).to_numpy()).any()
    else:
        unused = layout.censored is None
    message = (
        "Readings that the file gave as bounds, such as <0.01, were taken as exact, which can bias the life. "
        f"Only NLMEMaximumLikelihood takes them as bounds, given the column of flags as censored={key!r}."
    )
    return [caution("bounds_as_exact", message)] if unused else []


def _sort_order(unit: Array, time: Array) -> Array | slice:
    gaps = unit[1:] - unit[:-1]
    if ((gaps > 0) | ((gaps == 0) & (time[1:] >= time[:-1]))).all():
        return slice(None)
    return np.lexsort((time, unit))


def _check_stress_history(panel: Panel, kept: Array) -> None:
    """Refuse to drop a row that records a spell at a stress which the next row does not."""
    stress = panel.stress
    differs = (np.abs(stress[:-1] - stress[1:]) > 0).any(axis=1) & (panel.unit[:-1] == panel.unit[1:])
    lost = np.flatnonzero(differs & ~kept[:-1] & (panel.time[:-1] > 0))
    if len(lost):
        raise DataError(
            f"The reading is missing just where the stress changes ({panel.name_rows(lost)}), and leaving it "
            "out would misstate the stress history. Supply it, or drop that unit's later readings."
        )


def _merge_repeats(panel: Panel) -> tuple[Panel, Array, str]:
    """Average the readings of one unit at one time. Also gives each old row's new place, and a note."""
    repeat = panel.steps(panel.time) == 0
    repeat[panel.first] = False
    merged = np.cumsum(~repeat) - 1
    if not repeat.any():
        return panel, merged, ""
    rows = np.flatnonzero(repeat)
    clash = rows[(panel.stress[rows] != panel.stress[rows - 1]).any(axis=1)]
    if len(clash):
        raise DataError(
            f"One unit has two stresses at one time ({panel.name_rows(clash)}). If ids are reused between "
            "stress groups, make them unique; if the stress changed then, keep the row with the old stress."
        )
    censored = rows[(panel.censor[rows] != 0) | (panel.censor[rows - 1] != 0)]
    if len(censored):
        raise DataError(
            f"A censored reading is repeated at one time ({panel.name_rows(censored)}), and cannot be averaged. "
            "Keep one, or set unit=None if each row is its own specimen."
        )
    note = (
        f"{len(rows)} reading{'s repeat' if len(rows) > 1 else ' repeats'} a unit and time, and each such set "
        f"was averaged ({panel.name_rows(rows)}); if they are different units, give them different ids."
    )
    means = np.bincount(merged, panel.value) / np.bincount(merged)
    return panel.select(~repeat).with_values(means), merged, note
