"""Whether a table is long, has a column for each unit, or has a row for each unit."""

import re

import numpy as np

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import DATE, DURATION, NUMBER, TEXT, classify, listing, quote
from degrakit._io.reading.table import Table
from degrakit.exceptions import DataError

_LABEL = re.compile(r"(\D{0,40}?)(\d+(?:[.,]\d+)*)(\D{0,40})")
_LETTERS = frozenset("dhst")
_NOT_UNITS = words.SETTING | words.SUMMARY | (words.TIME - _LETTERS)


def find_layout(table: Table, options: Options) -> str:
    """The layout, or an error where the table fits two."""
    if options.value is not None and table.matches(options.value):
        return "long"
    labels = time_labels(table)
    rest = [column for column in table.columns if column not in labels]
    if options.unit is not None:
        return "units_in_rows" if len(labels) > 1 and not roles.named_times(rest) else "long"
    times = roles.named_times(rest) if options.time is None else [table.find(options.time, "time")]
    if len(labels) > 1 and options.time is None and not (times and roles.named_units(rest)):
        return _orientation(table, labels, rest, times)
    return "units_in_columns" if _has_unit_columns(table, times) else "long"


def time_labels(table: Table) -> dict[Column, str]:
    """The times that column names stand for: 250, 2024-01-31, 250 h, Week 4, t=250."""
    bare, worded = {}, {}
    for column, kind in zip(table.columns, table.header.kinds, strict=True):
        if kind in (NUMBER, DATE, DURATION):
            bare[column] = column.name
        elif kind == TEXT and (match := _LABEL.fullmatch(column.name)):
            around = words.tokens(f"{match[1]} {match[3]}", brackets=True)
            if set(around) & words.TIME and not re.search(r"(^|[\s=])-$", match[1]):
                worded[column] = (tuple(word.removesuffix("s") for word in around), match[2])
    # "Day 1" beside "Week 2" would need converting, and "0" beside "Week 2" does not.
    if len({around for around, _ in worded.values()}) > 1 or (worded and set(bare.values()) - {"0"}):
        return bare
    labels = bare | {column: number for column, (_, number) in worded.items()}
    return {column: labels[column] for column in table.columns if column in labels}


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


def _orientation(table: Table, labels: dict[Column, str], rest: list[Column], times: list[Column]) -> str:
    """Which way round a table is whose header could be times or ids."""
    header = table.header.take(np.array([column in labels for column in table.columns]))
    if not rest:
        raise _either_way(table, header)
    side = times[0] if times else (roles.named_units(rest) or rest)[0]
    if header.kind in (DATE, DURATION):
        return "units_in_rows"
    if side.kind in (DATE, DURATION) and times:
        return "units_in_columns"
    # T1, T2, T3 or 1A, 2A are likelier to be names, or to count inspections, than to be times.
    spelt = [words.tokens(name, brackets=True) for name in header.text]
    across = np.array([np.fmax(*classify(label)[1:3]) for label in labels.values()])
    numbered = roles.counts_up(across + 1)
    if (
        all(spelt)
        and numbered
        and sum(_is_numbered(c.name) and c.kind == NUMBER for c in rest) == len(labels)
    ):
        raise _separate_times(table, list(header.text))
    if any(set(found) & (words.TIME - words.PLAIN_TIME - _LETTERS | {"h"}) for found in spelt):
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
    if len(by_word | by_data) != 1 or len(set(down)) < len(down):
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
    rest = [c for c in table.columns if c not in (time, clock, *times) and c.named]
    units = [column for column in rest if _holds_readings(column)]
    if len(units) < 2 or not time.could_be_time or any(column.kind == TEXT for column in units):
        return False
    if not all(_is_numbered(column.name) for column in roles.named_units(rest)):
        return False
    units = unit_columns(table, time, [*rest, *times[1:]])
    if not times and not (np.diff(time.rough) > 0).all():
        return False
    repeated = roles.combinations(time, clock or time) < time.present.sum()
    stems = {tuple(words.tokens(column.name)[:-1]) for column in units}
    series = (len(stems) == 1 and stems != {()}) or all(_is_code(column.name) for column in units)
    if series and not repeated and (times or not _is_code(time.name) or not time.named):
        return True
    if repeated or not times:
        return False
    raise DataError(
        f"Line {table.header_line}: {listing([column.name for column in units])} could be units or different "
        f"measurements against {quote(time.name)}. Pass layout='units_in_columns' if each is a unit, or "
        "value= with the reading and unit= with the id column (False if each row is a different specimen)."
    )


def _is_code(name: str) -> bool:
    name = _without_measure(name)
    return bool(re.search(r"\d", name)) or (len(name) == 1 and name.isupper())
