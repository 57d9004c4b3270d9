"""A table with one row a reading."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from degrakit._io.reading import roles, vocabulary
from degrakit._io.reading.column import Column
from degrakit._io.reading.options import Options
from degrakit._io.reading.readings import Readings, join_ids, unit_choice
from degrakit._io.reading.spelling import TEXT, quote
from degrakit._io.reading.table import Table
from degrakit._io.reading.times import read_times

_ROUNDED_ID = re.compile(r"\d[.,]\d{1,5}E\+[1-9]\d")


def read_long(table: Table, options: Options) -> Readings:
    """The readings of a long table, in the order of its rows."""
    units, time, clock, value = _assign(table, options)
    others = [c for c in table.columns if c not in (*units, time, clock, value) and not _is_index(table, c)]
    times, time_format = read_times(time, options.time_format, clock)
    if len(units) == 1 and not units[0].codes.all():
        units, others = _fill_down(units[0], others, times)
    ids = join_ids(units, len(times))
    if options.unit is None:
        _check_ids(units[0], replace(time, codes=pd.factorize(times)[0]), others)
    if options.value is None:
        _check_measures(value, others)
    values = value.readings(check_sentinels=options.na_values is None)
    choices: dict[str, object] = {
        "unit": unit_choice(units),
        "time": [time.name, clock.name] if clock else time.name,
        "value": value.name,
        "time_format": time_format,
    }
    return Readings(ids, times, values, value.name, others, choices)


def _assign(table: Table, options: Options) -> tuple[list[Column], Column, Column | None, Column]:
    units = [table.find(key, "unit") for key in options.unit_keys]
    time = None if options.time is None else table.find(options.time, "time")
    value = None if options.value is None else table.find(options.value, "value")
    given = [column for column in (*units, time, value) if column]
    if len(set(given)) < len(given):
        raise ValueError("unit, time and value must be different columns.")
    free = [column for column in table.columns if column not in given and not _is_index(table, column)]
    time = time or roles.find_time(table, free, units)
    clock = roles.clock_of(time, free)
    free = [column for column in free if column not in (time, clock)]
    if options.unit is None:
        units = [roles.find_unit(table, free, clock or time)]
    value = value or roles.find_value(table, [column for column in free if column not in units], units)
    return units, time, clock, value


def _is_index(table: Table, column: Column) -> bool:
    """Whether a column is the row names that R and pandas write without a header."""
    first = column is table.columns[0] and table.header_line is not None
    return first and not column.named and column.levels == len(column.codes) and len(table.columns) > 3


def _fill_down(unit: Column, others: list[Column], times: pd.Index) -> tuple[list[Column], list[Column]]:
    """Repeat ids written once above each unit's readings, as merged cells are saved."""
    written = unit.codes != 0
    source = np.maximum.accumulate(np.where(written, np.arange(len(written)), 0))
    goes_on = np.r_[False, times[1:] > times[:-1]]
    if unit.levels < written.sum() or not (written | goes_on).all() or written.mean() > 0.5:
        return [unit], others

    def filled(column: Column) -> Column:
        return column if column.codes[~written].any() else replace(column, codes=column.codes[source])

    return [filled(unit)], [filled(column) for column in others]


def _check_ids(unit: Column, time: Column, others: list[Column]) -> None:
    """Refuse ids that would split one unit in two, join two in one, or count an average as a unit."""
    keep = f"pass unit={quote(unit.name)} to take the ids as they are."
    roles.refuse_summaries(unit)
    rounded = [code for code in pd.unique(unit.codes) if _ROUNDED_ID.fullmatch(unit.words.text[code])]
    unit.refuse(
        np.isin(unit.codes, rounded), f"is an id that a spreadsheet has rounded. Export it as text, or {keep}"
    )
    spellings: dict[str, int] = {}
    for code in pd.unique(unit.codes[unit.kinds == TEXT]):
        word = unit.words.text[code]

        first = spellings.setdefault(word.casefold().rstrip("."), code)
        if first != code:
            raise unit.error(
                unit.codes == code, f"may be the unit {quote(unit.words.text[first])}. Correct it, or {keep}"
            )
    rows, distinct = len(unit.codes), roles.combinations(unit, time)
    if distinct == rows:
        return
    for other in others:
        grouping = (
            vocabulary.is_condition(other.name)
            or vocabulary.says(other.name, vocabulary.UNIT)
            or other.kind == TEXT
        )
        repeats = vocabulary.says(other.name, frozenset({"rep", "replicate"}))
        if (
            grouping
            and not repeats
            and other.levels <= rows / 2
            and roles.combinations(unit, time, other) == rows
        ):
            again = pd.DataFrame({"unit": unit.codes, "time": time.codes}).duplicated().to_numpy()
            raise unit.error(
                again,
                f"is read twice at one time, with a different {quote(other.name)}. "
                f"If those are different units, pass unit=[{quote(other.name)}, {quote(unit.name)}]; "
                f"otherwise {keep}",
            )


def _check_measures(value: Column, others: list[Column]) -> None:
    """Refuse readings that a column beside them shows to be in mm on one row and µm on another."""
    for column in filter(roles.holds_measures, others):
        usual = column.codes[np.argmax(column.present)]
        column.refuse(
            column.present & (column.codes != usual),
            f"differs from {quote(column.words.text[usual])} above it. Give the readings in one unit of "
            f"measure, or pass value={quote(value.name)} to take them as they are.",
        )
