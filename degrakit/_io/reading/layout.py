"""Whether a table is long, has a column for each unit, or has a row for each unit."""

import re

import numpy as np

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import DATE, DURATION, NUMBER, TEXT, listing, quote
from degrakit._io.reading.table import Table
from degrakit._io.reading.times import without_words
from degrakit.exceptions import DataError

_NOT_UNITS = words.SETTING | words.SUMMARY | (words.TIME - words.LETTERS)


def find_layout(table: Table, options: Options) -> str:
    """The layout, or an error where the table fits two."""
    if options.value is not None and table.matches(options.value):
        return "long"
    labels = set(time_labels(table))
    rest = [column for column in table.columns if column not in labels]
    if options.unit is not None:
        return "units_in_rows" if len(labels) > 1 and not roles.named_times(rest) else "long"
    times = roles.named_times(rest) if options.time is None else [table.find(options.time, "time")]
    if len(labels) > 1 and options.time is None and not (times and roles.named_units(rest)):
        return _orientation(table, labels, rest, times)
    return "units_in_columns" if _has_unit_columns(table, times) else "long"


def time_labels(table: Table) -> list[Column]:
    """The columns whose names can be read as times: 250, 2024-01-31, 250 h, Week 4, t=250."""
    named = list(zip(table.columns, table.header.kinds, strict=True))
    bare = {column for column, kind in named if kind in (NUMBER, DATE, DURATION)}
    worded = {c: found[0] for c, kind in named if kind == TEXT and (found := words.worded_time(c.name))}
    # "Day 1" beside "Week 2" would need converting, and "0" beside "Week 2" does not.
    if len(set(worded.values())) > 1 or any(column.name != "0" for column in bare):
        worded = {}
    return [column for column in table.columns if column in bare or column in worded]


def unit_columns(table: Table, time: Column, rest: list[Column]) -> list[Column]:
    """The columns beside the times that hold a unit's readings, not a condition, a summary or a remark."""
    stem = words.tokens(time.name)
    twins = [c.name for c in rest if stem and words.tokens(c.name) == stem and words.says(c.name, words.TIME)]
    if twins:
        raise _separate_times(table, [time.name, *twins])
    found = [column for column in rest if _holds_readings(column)]
    # "Lot 1" and "Lot 2" are units, but "Temp 1" beside "Laser 1" is not.
    return [column for column in found if not words.says(column.name, _NOT_UNITS)] or found


def _holds_readings(column: Column) -> bool:
    if column.kind in (DATE, DURATION) or words.is_only(column.name, words.SUMMARY | {"standard", "dev"}):
        return False
    if column.named and _is_numbered(column.name):
        return bool(column.present.any())
    aside = words.is_condition(column.name) or words.says(column.name, _NOT_UNITS)
    return not aside and bool((column.kinds == NUMBER).any())


def _is_numbered(name: str) -> bool:
    """Whether a name is one of a series: U1, Laser B."""
    return bool(re.search(r"\d|(?<![^\s_-])[A-Z]$", _without_measure(name)))


def _without_measure(name: str) -> str:
    return re.sub(r"[(\[].*", "", name[:200]).strip()


def _orientation(table: Table, labels: set[Column], rest: list[Column], times: list[Column]) -> str:
    """Which way round a table is whose header could be times or ids."""
    header = table.header.take(np.array([column in labels for column in table.columns]))
    if not rest:
        raise _either_way(table, header)
    side = times[0] if times else (roles.named_units(rest) or rest)[0]
    if header.kind in (DATE, DURATION):
        return "units_in_rows"
    if side.kind != NUMBER and side.could_be_time and (times or side.kind == TEXT):
        return "units_in_columns"
    # T1, T2, T3 or 1A, 2A are likelier to be names, or to count inspections, than to be times.
    spelt = [words.tokens(name, brackets=True) for name in header.text]
    across = without_words(header).rough
    numbered = roles.counts_up(across + 1)
    if (
        all(spelt)
        and numbered
        and sum(_is_numbered(c.name) and c.kind == NUMBER for c in rest) == len(labels)
    ):
        raise _separate_times(table, list(header.text))
    if any(set(found) & (words.TIME - words.PLAIN_TIME - words.LETTERS | {"h"}) for found in spelt):
        if times:
            raise _either_way(table, header)
        return "units_in_rows"
    if any(spelt) and (times or numbered):
        if times and _has_unit_columns(table, times):
            return "units_in_columns"
        raise _either_way(table, header)
    if side.kind == TEXT or any(re.fullmatch(r"0\d+", word) for word in side.text[:20]):
        return "units_in_rows"
    down = side.rough[side.kinds == NUMBER]
    by_word = {"units_in_columns"} if times else set()
    by_word |= {"units_in_rows"} if words.says(side.name, words.UNIT | words.GROUP) else set()
    # Times start at zero or step in tens, and ids do neither.
    by_data = {"units_in_columns"} if _like_times(down) and not _like_times(across) else set()
    by_data |= {"units_in_rows"} if _like_times(across) and not _like_times(down) else set()
    # Where only one side counts 1, 2, 3, that side may be the ids whatever the corner says.
    counted = {(True, False): {"units_in_columns"}, (False, True): {"units_in_rows"}}
    doubt = counted.get((roles.counts_up(across), roles.counts_up(down)), set())
    if not by_word | by_data or len(by_word | by_data | doubt) > 1 or len(set(down)) < len(down):
        raise _either_way(table, header)
    return (by_word | by_data).pop()


def _like_times(numbers: np.ndarray) -> bool:
    return bool(len(numbers)) and bool(numbers.min() == 0 or (numbers % 10 == 0).all() or (numbers % 1).any())


def _separate_times(table: Table, names: list[str]) -> DataError:
    return DataError(
        f"Line {table.header_line}: {listing(names)} are separate columns of times. "
        "Stack them into three columns: unit, time and value."
    )


def _either_way(table: Table, header: Column) -> DataError:
    return DataError(
        f"Line {table.header_line}: {listing(list(header.text))} could be times or units. "
        "Pass layout='units_in_rows' if they are times, or layout='units_in_columns' if they are units."
    )


def _has_unit_columns(table: Table, times: list[Column]) -> bool:
    """Whether the table has one row a time and a series of like-named columns of numbers."""
    time = times[0] if times else table.columns[0]
    clock = roles.clock_of(time, table.columns)
    rest = [c for c in roles.after_counter(table, time) if c not in (time, clock, *times) and c.named]
    units = [column for column in rest if _holds_readings(column)]
    if len(units) < 2 or not time.could_be_time or any(column.kind == TEXT for column in units):
        return False
    if not all(_is_numbered(column.name) for column in roles.named_units(rest)):
        return False
    if units[0] is table.columns[0] and roles.numbers_blocks(units[0]):
        return False
    units = unit_columns(table, time, [*rest, *times[1:]])
    if not times and not (np.diff(time.rough) > 0).all():
        return False
    repeated = roles.combinations(time, clock or time) < time.present.sum()
    if (
        _is_series([column.name for column in units])
        and not repeated
        and (times or not _is_code(time.name) or not time.named)
    ):
        return True
    if repeated or not times:
        return False
    raise DataError(
        f"Line {table.header_line}: {listing([column.name for column in units])} could be units or different "
        f"measurements against {quote(time.name)}. Pass layout='units_in_columns' if each is a unit, or "
        "value= with the reading and unit= with the id column (False if each row is a different specimen)."
    )


def _is_series(names: list[str]) -> bool:
    """U1, U2 and "Laser A", "Laser B" are series; "Voltage 1", "Current 1" are not."""
    found = [words.tokens(name) for name in names]
    if all(map(_is_code, names)):
        return len({tuple(word for word in name if len(word) > 3) for name in found}) == 1
    return (
        len({tuple(name[:-1]) for name in found}) == 1 and len(found[0]) > 1 and all(map(_is_numbered, names))
    )


def _is_code(name: str) -> bool:
    name = _without_measure(name)
    return bool(re.search(r"\d", name)) or (len(name) == 1 and name.isupper())
