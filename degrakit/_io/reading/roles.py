"""Which column is the time, the unit and the value: from the header's words, then from the data."""

import re

import numpy as np
import pandas as pd

from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column
from degrakit._io.reading.spelling import DATE, DURATION, NUMBER, TEXT, classify, listing, quote
from degrakit._io.reading.table import Table
from degrakit._io.reading.vocabulary import says
from degrakit.exceptions import DataError

# With no word to go by, a column is the time if the units share this much of one schedule.
_SHARED_SCHEDULE = 0.7
# Pairs of columns are tried only among this many.
_FEW_COLUMNS = 30
_NOT_IDS = words.AVERAGE | {"temp", "temperature"}
_MEASURE_NAMES = frozenset({"unit", "units", "uom", "einheit", "unite", "unidad", "unidade"})
_REMARKS = frozenset({"note", "notes", "comment", "comments", "remark", "remarks"})


def combinations(*columns: Column) -> int:
    """The number of distinct rows in these columns."""
    key = np.zeros(len(columns[0].codes), dtype=np.int64)
    for column in columns:
        key = pd.factorize(key * (int(column.codes.max()) + 1) + column.codes)[0]
    return int(key.max()) + 1


def counts_up(numbers: np.ndarray) -> bool:
    """Whether the numbers are consecutive and above zero, as ids often are and times seldom."""
    distinct = np.unique(numbers)
    return bool(
        len(distinct) > 1 and distinct[0] >= 1 and distinct[-1] < 1e15 and (np.diff(distinct) == 1).all()
    )


def is_row_counter(column: Column) -> bool:
    numbers = column.rough
    return bool(numbers[0] in (0, 1) and (numbers == numbers[0] + np.arange(len(numbers))).all())


def after_counter(table: Table, time: Column) -> list[Column]:
    """The columns, less a first one that only numbers the inspections."""
    first = table.columns[0]
    has_role = first is time or (
        first.named and (says(first.name, words.KNOWN) or re.search(r"\d", first.name))
    )
    return table.columns if has_role or not is_row_counter(first) else table.columns[1:]


def undecided(table: Table, role: str, rivals: list[Column], more: str = "") -> DataError:
    if rivals:
        names = listing([column.name for column in rivals])
        where = f"Line {table.header_line}: any" if table.header_line else "Any"
        return DataError(f"{where} of the columns {names} could be the {role}. Pass {role}= with one{more}.")
    return DataError(f"The {role} column was not found. {table.summary} Pass {role}= with its name{more}.")


def named_times(columns: list[Column]) -> list[Column]:
    """The columns that the header, or their holding dates, marks as the time."""
    usable = [column for column in columns if column.could_be_time]
    found = [c for c in usable if c.kind != NUMBER or _says_time(c.name)]
    found = found or [
        c for c in usable if re.search(r"(?i)[(\[](h|hrs?|hours|days|weeks|cycles)[)\]]", c.name)
    ]
    found = found or [c for c in columns if words.is_only(c.name, words.TIME)]
    found = [column for column in found if column.levels > 1] or found
    if len(found) <= _FEW_COLUMNS:
        clocks = [clock_of(column, found) for column in found]
        found = [column for column in found if column not in clocks]
    if len(found) > 1:
        # Beside "Time", a date is when the reading was taken, but "Cycle" is as good a clock.
        exact = [column for column in found if words.fold(column.name) == "time"]
        standard = any(words.fold(column.name) == "value" for column in columns)
        if len(exact) == 1 and (standard or all(c.kind == DATE for c in found if c is not exact[0])):
            return exact
    return found


def _says_time(name: str) -> bool:
    found = words.tokens(name)
    # "Wear per hour" and "Min thickness" are not times.
    if {"per", "rate"} & set(found) or (len(found) > 1 and found[0] in ("min", "second")):
        return False
    return says(name, words.TIME)


def clock_of(time: Column, columns: list[Column]) -> Column | None:
    """The column that holds the time of day, where the time column holds bare dates."""
    if time.kind != DATE:
        return None
    clocks = [
        column
        for column in columns
        if column.kind == DURATION
        and (says(column.name, words.PLAIN_TIME | {"uhrzeit", "heure", "hora", "clock"}))
        and not says(column.name, frozenset({"elapsed", "test", "run", "step", "total"}))
        and not any(re.match(r"\d+ d|(2[4-9]|[3-9]\d|\d{3,}):", word) for word in set(column.text))
    ]
    bare = not any(re.search(r":(?!00)|[1-9]0?:", word) for word in set(time.text))
    return clocks[0] if len(clocks) == 1 and bare else None


def named_units(columns: list[Column]) -> list[Column]:
    """The columns that the header marks as ids."""
    for names in (words.UNIT, words.GROUP):
        found = [
            c for c in columns if says(c.name, names) and _could_be_id(c) and not _is_measurement(c.name)
        ]
        found = [column for column in found if not holds_measures(column)]
        if found:
            return found
    return []


def holds_measures(column: Column) -> bool:
    """Whether a column such as "Unit" holds mm or µm, and not ids."""
    if column.kind != TEXT or column.levels > 5 or not says(column.name, _MEASURE_NAMES):
        return False
    cells = set(column.text[column.present])
    return all(classify(f"1 {cell}")[3] for cell in cells) and (cells == {"%"} or max(map(len, cells)) > 1)


def _is_measurement(name: str) -> bool:
    """ "Cell voltage" names a reading of a cell, not the cell."""
    return says(name, words.SETTING | words.STRESS | words.VALUE | {"type", "size", "model"})


def _could_be_id(column: Column) -> bool:
    if column.kind != NUMBER:
        return column.kind == TEXT
    numbers = column.rough[column.kinds == NUMBER]
    labelled = words.is_only(column.name, words.UNIT | words.GROUP | {"no", "nr", "number"})
    return labelled or bool((numbers % 1 == 0).all()) or bool((column.kinds == TEXT).any())


def _share_schedule(unit: Column, time: Column) -> bool:
    """Whether each unit is read once at each of much the same times."""
    rows = len(unit.codes)
    return (
        min(unit.levels, time.levels) > 1
        and rows >= _SHARED_SCHEDULE * unit.levels * time.levels
        and combinations(unit, time) == rows
    )


def numbers_blocks(column: Column) -> bool:
    """Whether a column gives consecutive numbers to blocks of rows: 1, 1, 1, 2, 2, 3, 3."""
    return (
        2 < column.levels < len(column.codes)
        and counts_up(column.rough)
        and bool((np.diff(column.rough) >= 0).all())
    )


def _unnamed_ids(columns: list[Column]) -> list[Column]:
    return [
        c
        for c in columns
        if _could_be_id(c) and not words.is_condition(c.name) and not says(c.name, words.VALUE)
    ]


def find_time(table: Table, free: list[Column], units: list[Column]) -> Column:
    """The time column of a long table. `units` are the id columns, if the caller named them."""
    found = named_times(free)
    if not found:
        found = _scheduled(free, units)
    elif len(found) == 1 and found[0].kind == NUMBER and not words.is_only(found[0].name, words.TIME):
        # "Rise time" may be what is measured, if another column is the one that units share.
        scheduled = _scheduled(free, units)
        found += [] if found[0] in scheduled else scheduled
    if len(found) != 1:
        raise undecided(table, "time", found)
    return found[0]


def _scheduled(free: list[Column], units: list[Column]) -> list[Column]:
    """The columns of numbers that behave like a schedule of inspections."""
    if len(free) > _FEW_COLUMNS:
        return []
    ids = units or named_units(free) or _unnamed_ids(free)
    times = [c for c in free if c.kind == NUMBER and (c.rough >= 0).all() and not words.is_condition(c.name)]
    # Coarse readings can repeat across units too, but they seldom are whole or start at zero.
    times = [column for column in times if column.rough.min() == 0 or not (column.rough % 1).any()]
    pairs = [(u, t) for u in ids for t in times if u is not t and _share_schedule(u, t)]
    # Two columns of whole numbers fit either way round, unless one counts 1, 2, 3 and the other starts at 0.
    likely = [(u, t) for u, t in pairs if counts_up(u.rough) and t.rough.min() == 0]
    return list(dict.fromkeys(t for _, t in likely or pairs if not says(t.name, words.VALUE)))


def find_unit(table: Table, free: list[Column], time: Column) -> Column:
    """The id column of a long table."""
    rows = len(time.codes)
    named = named_units(free)
    # An "ID" that is the same in every row, or different in every row, gives way to one that groups them.
    found = [column for column in named if 1 < column.levels < rows]
    if not found:
        others = [
            c
            for c in _unnamed_ids(free)
            if c not in named and c.levels < rows and combinations(c, time) == rows
        ]
        repeated = time.levels < rows
        others = [
            c
            for c in others
            if (c.kind == TEXT and repeated) or _share_schedule(c, time) or numbers_blocks(c)
        ]
        standard = [c for c in named if words.fold(c.name) == "unit" and c.levels == rows]
        found = standard or named + others
    if len(found) > 1:
        exact = [column for column in found if words.fold(column.name) == "unit"]
        if len(exact) == 1 and (combinations(exact[0], time) == rows or words.fold(time.name) == "time"):
            return exact[0]
        if combinations(*found) == min(column.levels for column in found):
            return found[0]  # Two names for the same units.
    if len(found) != 1:
        raise undecided(
            table,
            "unit",
            found,
            ", unit=False if each row is a different specimen, "
            "or layout='units_in_columns' if each column is a unit",
        )
    return found[0]


def find_value(table: Table, free: list[Column], units: list[Column]) -> Column:
    """The column of readings of a long table."""
    found = [column for column in free if words.fold(column.name) == "value"]
    numeric = [c for c in free if (c.kinds == NUMBER).any() or (not c.present.any() and c.named)]
    numeric = [c for c in numeric if c.present.any() or not says(c.name, _REMARKS)]
    found = found or [c for c in numeric if words.is_only(c.name, words.VALUE)]
    if not found and len(free) == 1:
        found = [column for column in numeric if not says(column.name, words.SETTING)]
    if not found:
        found = [column for column in numeric if not _is_setting(table, column, units)]
        found = [c for c in found if c.kind != TEXT or c.levels > len(c.codes) / 2] or found
        if len(found) == 1 and words.is_condition(found[0].name):
            # Of a load and a temperature that both vary, either may be the reading.
            found = [
                c for c in numeric if c.levels > max(len(c.codes) / 4, 2) and not _is_fixed(c, units)
            ] or found
    if len(found) != 1:
        raise undecided(table, "value", found)
    return found[0]


def _is_setting(table: Table, column: Column, units: list[Column]) -> bool:
    """Whether a column of numbers describes the test or the row, and so is not the reading."""
    rows = len(column.codes)
    if says(column.name, words.SETTING | _REMARKS):
        return True
    if is_row_counter(column) and (not column.named or column is table.columns[0]):
        return True
    if units and combinations(*units) < rows:
        return _is_fixed(column, units)
    return words.is_condition(column.name) and column.levels <= rows / 4


def _is_fixed(column: Column, units: list[Column]) -> bool:
    """Whether a column never changes within a unit, although units have several rows."""
    if not units or not column.present.any():
        return False
    return combinations(*units, column) == combinations(*units) < len(column.codes)


def refuse_summaries(unit: Column) -> None:
    """Refuse ids such as "Mean", which would add a unit that is only the others again."""
    codes = [code for code in pd.unique(unit.codes) if unit.words.text[code].casefold() in _NOT_IDS]
    unit.refuse(
        np.isin(unit.codes, codes),
        f"looks like a summary or a heading. Delete its rows, or pass unit={quote(unit.name)} to keep it.",
    )
