"""A table with one column, or one row, for each unit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column
from degrakit._io.reading.layout import time_labels, unit_columns
from degrakit._io.reading.options import Options
from degrakit._io.reading.readings import Readings, join_ids, unit_choice
from degrakit._io.reading.spelling import NUMBER, TEXT, listing
from degrakit._io.reading.table import Table
from degrakit._io.reading.times import read_times
from degrakit.exceptions import DataError


def read_units_in_columns(table: Table, options: Options) -> Readings:
    """The readings of a table with a column of times, unit by unit."""
    time = _time_column(table, options)
    clock = roles.clock_of(time, table.columns)
    rest = [column for column in roles.after_counter(table, time) if column not in (time, clock)]
    units = unit_columns(table, time, rest)
    if not units:
        raise DataError(f"No column holds a unit's readings. {table.summary} Check layout=.")
    chosen = set(units)
    names = table.header.take(np.array([column in chosen for column in table.columns]))
    ids = names.ids() if table.header_line else np.arange(1, len(units) + 1)
    _refuse_repeats(names, ids, "heads two columns. Give each unit its own name.")
    block = np.stack([column.codes for column in units])

    # Rows such as "Temperature, 85, 85, 105" under the header describe the units.
    described = int(np.cumprod([words.is_condition(word) for word in time.text[:20]]).sum())
    per_unit = [
        replace(time, name=time.text[row], codes=block[:, row], lines=np.full(len(units), time.lines[row]))
        for row in range(described)
    ]
    rows = np.flatnonzero(block.any(axis=0))
    rows = rows[rows >= described]
    cells = replace(time, name="", codes=block[:, rows].ravel(), lines=np.tile(time.lines[rows], len(units)))
    values, unit_at, time_at = _unstack(cells, len(rows), options)
    times, time_format = read_times(time.take(rows), options.time_format, clock and clock.take(rows))
    others = [column for column in rest if column not in chosen and column.present.any()]
    summaries = [column for column in others if words.says(column.name, words.SUMMARY)]
    covariates = [column.take(unit_at) for column in per_unit]
    covariates += [column.take(rows[time_at]) for column in others if column not in summaries]
    choices: dict[str, object] = {"unit": None, "time": time.name, "value": None, "time_format": time_format}
    left_out = [column.name for column in summaries]
    return Readings(ids[unit_at], times[time_at], values, _value_name(options), covariates, choices, left_out)


def read_units_in_rows(table: Table, options: Options) -> Readings:
    """The readings of a table whose header holds the times, unit by unit."""
    labels = time_labels(table)
    if not labels:
        raise DataError(f"The header holds no times. {table.summary} Check layout= and header_line=.")
    chosen = set(labels)
    rest = [column for column in table.columns if column not in chosen]
    units = _id_columns(table, rest, options)
    rest = [column for column in rest if column not in units and column.present.any()]
    summaries = [column for column in rest if words.says(column.name, words.SUMMARY)]
    others = [c for c in rest if c not in summaries and (c.named or not roles.is_row_counter(c))]
    if options.layout is None:
        _refuse_unlabelled_readings(table, others)
    lines = table.columns[0].lines
    block = np.stack([column.codes for column in labels], axis=1)
    cells = replace(table.header, codes=block.ravel(), lines=np.repeat(lines, len(labels)))
    values, unit_at, time_at = _unstack(cells, len(labels), options)
    ids = join_ids(units, len(lines))
    if options.unit is None:
        roles.refuse_summaries(units[0])
        _refuse_repeats(units[0], ids, "has two rows. Pass unit= with the columns that tell units apart.")
    header = table.header.take(np.array([column in chosen for column in table.columns]))
    times, time_format = read_times(header, options.time_format)
    choices: dict[str, object] = {
        "unit": unit_choice(units),
        "time": None,
        "value": None,
        "time_format": time_format,
    }
    covariates = [column.take(unit_at) for column in others]
    left_out = [column.name for column in summaries]
    return Readings(ids[unit_at], times[time_at], values, _value_name(options), covariates, choices, left_out)


def _time_column(table: Table, options: Options) -> Column:
    if options.time is not None:
        return table.find(options.time, "time")
    found = roles.named_times(table.columns)
    if len(found) > 1:
        raise roles.undecided(table, "time", found)
    return found[0] if found else table.columns[0]


def _id_columns(table: Table, rest: list[Column], options: Options) -> list[Column]:
    if options.unit is not None:
        return [table.find(key, "unit") for key in options.unit_keys]
    found = roles.named_units(rest)
    found = found or [c for c in rest if not words.is_condition(c.name) and (c.kind == TEXT or c is rest[0])]
    found = [column for column in found if column.levels == len(column.codes)] or found
    if not found:
        raise roles.undecided(table, "unit", [], ", or unit=False to number the rows")
    return [next((column for column in found if column.kind == TEXT), found[0])]


def _refuse_unlabelled_readings(table: Table, others: list[Column]) -> None:
    """A column such as "Initial" may hold readings, which must not be set aside as a covariate unasked."""
    doubtful = [
        column.name
        for column in others
        if column.kind == NUMBER
        and not words.is_condition(column.name)
        and not words.says(column.name, words.UNIT)
    ]
    if doubtful:
        raise DataError(
            f"Line {table.header_line}: {listing(doubtful)} is not a time. If it heads readings, "
            "write their time there; if it describes the units, pass layout='units_in_rows'."
        )


def _unstack(cells: Column, per_unit: int, options: Options) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readings of a block laid out unit by unit, with the position of the unit and time of each."""
    values = cells.readings(check_sentinels=options.na_values is None)
    (kept,) = np.nonzero(cells.present)
    if not len(kept):
        raise DataError("The file has no readings: every cell of the table is empty.")
    return values[kept], *np.divmod(kept, per_unit)


def _refuse_repeats(column: Column, ids: np.ndarray, problem: str) -> None:
    column.refuse(pd.Index(ids).duplicated(), problem)


def _value_name(options: Options) -> str:
    return options.value if isinstance(options.value, str) else "value"
