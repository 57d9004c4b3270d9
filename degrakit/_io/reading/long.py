"""A table with one row a reading, which is also what the other layouts are turned into."""

from dataclasses import dataclass, replace

import numpy as np

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column, key_of
from degrakit._io.reading.layout import time_columns
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import TEXT, listing, quote
from degrakit._io.reading.table import Table
from degrakit._io.reading.times import read_times
from degrakit.exceptions import DataError

_FEW_LEVELS = 12


@dataclass(frozen=True)
class Readings:
    """Columns of equal length, not yet converted. The ids together name a unit; with none, each row is one."""

    ids: list[Column]
    time: Column
    clock: Column | None
    value: Column
    others: list[Column]
    quantity: Column | None = None
    """What each reading measures, where the header of a wide table says so."""
    series: np.ndarray | None = None
    """In a wide table, the row or column of the unit that each reading is from."""

    @property
    def label(self) -> Column:
        """Of the ids, the one that names the specimen and not its oven or lot."""
        plain = [column for column in self.ids if not words.is_condition(column.name)]
        return ([c for c in self.ids if not c.name] or roles.named_units(self.ids) or plain or self.ids)[-1]

    @property
    def categories(self) -> list[Column]:
        return [column for column in self.others if column.kind == TEXT and 1 < column.levels <= _FEW_LEVELS]

    def take(self, rows: np.ndarray) -> "Readings":
        ids, others = ([column.take(rows) for column in columns] for columns in (self.ids, self.others))
        clock, quantity = (column and column.take(rows) for column in (self.clock, self.quantity))
        series = None if self.series is None else self.series[rows]
        return Readings(ids, self.time.take(rows), clock, self.value.take(rows), others, quantity, series)


def read_long(table: Table, options: Options, name: str | None) -> Readings:
    """The readings in the order of the rows. `name` is the unit's, if they are all of one."""
    ids = [table.find(key, "unit") for key in options.unit_keys] + (
        [table.constant("", name)] if name else []
    )
    time = None if options.time is None else table.find(options.time, "time")
    values = _value_columns(table, options.value)
    given = [column for column in (*ids, time, *values) if column]
    if len(set(given)) < len(given):
        raise ValueError("unit, time and value must be different columns.")
    free = [
        column
        for column in table.columns + table.extras
        if column not in given and not _is_index(table, column)
    ]
    twins = time_columns(table, time or (roles.named_times(free) or table.columns)[0])
    if len({words.stem(column.name) for column in twins}) < len(twins) and not time:
        raise side_by_side(table, twins)
    time = time or roles.find_time(table, free, ids)
    clock = roles.clock_of(time, free)
    free = [column for column in free if column not in (time, clock)]
    if options.unit is None and not name:
        ids = [roles.find_unit(table, free, clock or time)]
    free = [column for column in free if column not in ids]
    values = values or [roles.find_value(table, free, ids, time)]
    if not any(column.present.any() for column in values):
        raise DataError(f"The column {quote(values[0].name)} has no readings. Check value=.")
    others = [column for column in free if column not in values]
    readings = _unmerge(table, Readings(ids, time, clock, values[0], others), options)
    if len(values) == 1:
        return readings
    readings = readings.take(np.repeat(np.arange(len(time.codes)), len(values)))
    codes = np.stack([column.codes for column in values], axis=1).ravel()
    return replace(readings, value=replace(readings.value, name=str(options.value), codes=codes))


def _value_columns(table: Table, value: str | int | None) -> list[Column]:
    """The column so named, or the replicates "Rep 1" and "Rep 2" for "Rep"; none if it names rows."""
    if isinstance(value, str) and not table.matches(value):
        series = [c for c in table.columns if words.squeeze(words.stem(c.name)) == words.squeeze(value)]
        if series or any(c.spells(value).any() for c in table.columns + table.extras if c.kind == TEXT):
            return series
    return [] if value is None else [table.find(value, "value")]


def _is_index(table: Table, column: Column) -> bool:
    """Whether a column is the row names that R and pandas write without a header."""
    first = column is table.columns[0] and table.header_line is not None
    return first and not column.named and column.levels == len(column.codes) and len(table.columns) > 3


def _unmerge(table: Table, readings: Readings, options: Options) -> Readings:
    """Repeat the ids, times and conditions that are written once for several rows, as merged cells are."""
    ids, time = readings.ids, readings.time
    time = time.filled() if np.mean(time.codes != 0) <= 0.5 else time
    starts = np.any([column.codes != 0 for column in ids or [time]], axis=0)
    merged = bool(starts.mean() <= 0.5)
    if merged:
        times = read_times(time, options.time_format, readings.clock)[0]
        merged = bool((starts[1:] | (times[1:] >= times[:-1])).all())
    if merged or starts.all():
        ids = [column.filled() for column in ids]
    if ids:
        starts = np.r_[True, (np.diff(key_of(*ids)) != 0) | (np.diff(time.rough) < 0)]
    others = []
    for column in readings.others:
        groups = labels_groups(table, column, readings.ids)
        if (merged or groups or column.codes[starts].all()) and not column.codes[~starts].any():
            once = column.take(starts)
            column = replace(column, codes=(once.filled() if groups else once).codes[np.cumsum(starts) - 1])
        others.append(column)
    return replace(readings, ids=ids, time=time, others=others)


def labels_groups(table: Table, column: Column, ids: list[Column]) -> bool:
    """Whether a column may label groups of units: it names a condition, stands left of the ids, or is
    written at even steps."""
    steps = np.diff(np.flatnonzero(np.r_[column.codes, 1]))
    left = table.columns[: max((table.columns.index(c) for c in ids if c in table.columns), default=0)]
    return words.is_condition(column.name) or column in left or (len(steps) > 1 and np.ptp(steps) == 0)


def side_by_side(table: Table, times: list[Column], more: str = "") -> DataError:
    return DataError(
        f"Line {table.header_line}: {listing([column.name for column in times])} look like separate columns of "
        f"times. Stack them into three columns, unit, time and value, with the times in one unit.{more}"
    )
