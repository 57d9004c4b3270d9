"""Whether a table is long, has a column for each unit, or has a row for each unit."""

from collections import Counter

import numpy as np

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column, combinations
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import DATE, DURATION, MONTHS, NUMBER, TEXT, is_quantity, listing
from degrakit._io.reading.table import Table
from degrakit.exceptions import DataError

Labels = dict[Column, frozenset[str]]
_NOT_UNITS = words.SETTING | words.SUMMARY | (words.TIME - words.LETTERS)


def find_layout(table: Table, options: Options, several: bool) -> str:
    """The layout, or an error where the table fits two. `several` says that it is one of several files."""
    long = "one_unit" if several and options.unit is None and _is_one_unit(table, options) else "long"
    if options.value is not None and len(table.matches(options.value)) == 1:
        return long
    labels = time_labels(table)
    rest = [column for column in table.columns if column not in labels]
    times = find_times(table, rest, options)
    pairs = time_columns(table, table.columns[0])[1:] and _rises(table.columns[0])
    wide = len(labels) > 1 and options.time is None and not pairs
    if options.unit is not None:
        return "units_in_rows" if wide and not times and _like_schedule(table, labels) else long
    layout = wide and not (times and roles.named_units(rest)) and _orientation(table, labels, rest, times)
    return layout or ("units_in_columns" if _has_unit_columns(table, times, several) else long)


def _is_one_unit(table: Table, options: Options) -> bool:
    """Whether a table has no ids, and is not one inspection of many units."""
    ids = [c for c in roles.named_units(table.columns) if c.levels > 1 or words.says(c.name, words.UNIT)]
    times = find_times(table, table.columns, options)
    return all(c.levels == len(c.codes) for c in ids) and all(c.levels > 1 for c in times)


def find_times(table: Table, columns: list[Column], options: Options) -> list[Column]:
    """The columns that the caller, or else the header, names as the time."""
    if options.time is None:
        return roles.named_times(columns)
    return table.matches(options.time) or [table.find(options.time, "time")]


def time_labels(table: Table) -> Labels:
    """The columns whose names may be times, with the words in each: 250, 2024-01-31, 3M, Week 4, R_250."""
    bare = dict(zip(table.columns, is_quantity(table.header.kinds), strict=True))
    worded = {c: found[0] for c in table.columns if c.named and (found := words.worded_time(c.name))}
    # Beside 0, 250 and 500, "Temp1" and "Temp2" are not times, and nor is "Initial".
    series = Counter(worded.values()) if sum(bare.values()) < 2 else Counter()
    timed = words.SPAN | set(MONTHS if series else ())
    kept = {c for c, said in worded.items() if series[said] > 1 or said <= timed or said & words.TIME}
    kept -= {c for c in kept if words.says(c.name, words.START) and (c.kind == TEXT or table.matches("0"))}
    return {c: worded.get(c, frozenset()) for c in table.columns if bare[c] or c in kept}


def _across(table: Table, labels: Labels) -> np.ndarray:
    header = table.header.take(table.positions(list(labels)))
    return header.respell(lambda name: (words.worded_time(name) or ("", name))[1]).rough


def _name_spans(labels: Labels) -> bool:
    """Whether the labels name a unit of time, in more than a letter that could be part of an id."""
    return any(said & (words.SPAN & words.TIME - {"d", "s"}) for said in labels.values())


def _like_schedule(table: Table, labels: Labels) -> bool:
    """Numbers may be times. So may names such as T500 and R_0, unless they only count: U1, U2, U3."""
    across, said = _across(table, labels), frozenset().union(*labels.values())
    names = [column.name for column in labels]
    if _name_spans(labels) or not any(map(words.stem, names)) or words.says(names[0], words.START):
        return True
    dated = not said and np.isnan(across).all()
    return dated or (not roles.counts_up(across + 1) and (said <= words.SPAN | words.TIME or 0 in across))


def _orientation(table: Table, labels: Labels, rest: list[Column], times: list[Column]) -> str | None:
    """Which way round a table is whose header could be times or ids. None if the header is only names."""
    header = table.header.take(table.positions(list(labels)))
    either_way = DataError(
        f"Line {table.header_line}: {listing(header.distinct)} could be times or units. "
        "Pass layout='units_in_rows' if they are times, or layout='units_in_columns' if they are units."
    )
    ids = roles.named_units(rest)
    side = (times or ids or rest or table.columns)[0]
    timed, spans = bool(times) and side.could_be_time, _name_spans(labels)
    down = side.rough[side.kinds == NUMBER]
    named = header.kind == TEXT and not spans and (timed or (not ids and _like_times(down)))
    if named or not _like_schedule(table, labels):
        if not timed and side.levels == len(side.codes) and (ids or not side.could_be_time):
            raise either_way
        return None
    if rest and header.kind in (DATE, DURATION):
        return "units_in_rows"
    if timed and side.kind != NUMBER:
        return "units_in_columns"
    if not rest or (timed and spans):
        raise either_way
    padded = any(word[0] == "0" and word[1:].isdigit() for word in side.distinct[:20])
    if spans or padded or side.kind == TEXT:
        return "units_in_rows"
    across = _across(table, labels)
    votes = {"units_in_columns"} if times else set()
    votes |= {"units_in_rows"} if words.says(side.name, words.UNIT | words.GROUP) else set()
    # Times start at zero or step in tens, and ids do neither.
    ways = {(True, False): {"units_in_columns"}, (False, True): {"units_in_rows"}}
    votes |= ways.get((_like_times(down), _like_times(across)), set())
    # Where only one side counts 1, 2, 3, that side may be the ids whatever the corner says.
    doubt = ways.get((roles.counts_up(across), roles.counts_up(down)), set())
    if not votes or len(votes | doubt) > 1 or (len(set(down)) < len(down) and len(rest + table.extras) < 2):
        raise either_way
    return votes.pop()


def _like_times(numbers: np.ndarray) -> bool:
    return bool(len(numbers)) and bool(numbers.min() == 0 or (numbers % 10 == 0).all() or (numbers % 1).any())


def time_columns(table: Table, time: Column) -> list[Column]:
    """The time column and its namesakes, as where each unit has a time and a value column."""
    names = {c: {*words.tokens(words.stem(c.name))} for c in table.columns if c.kind == time.kind and c.named}
    name = names.get(time)
    twins = [column for column in names if name and names[column] & name & words.TIME]
    if len(twins) < 2 or np.diff(table.positions(twins)).min() < 2:
        # "Ada time" and "Bo time" may each head a pair, but "Test time" beside "Step time" does not.
        twins = [column for column in names if name and names[column] == name]
    return twins if 1 < len(twins) <= (len(table.columns) + 1) / 2 else [time]


def _rises(column: Column) -> bool:
    return bool((np.diff(column.rough[column.kinds == NUMBER]) > 0).all())


def unit_columns(table: Table, times: list[Column]) -> tuple[list[Column], list[Column]]:
    """The columns beside the times: those that hold a unit's readings, and the conditions and remarks."""
    first = table.columns[0]
    has_role = first.named and (words.says(first.name, words.KNOWN) or words.is_numbered(first.name))
    counter = first if roles.is_row_counter(first) and not has_role else None
    aside = {*times, roles.clock_of(times[0], table.columns), counter}
    rest = [column for column in table.columns if column not in aside and column.present.any()]
    found = [column for column in rest if _holds_readings(column)]
    # "Lot 1" and "Lot 2" are units, but "Temp 1" beside "Laser 1" is not.
    units = dict.fromkeys([column for column in found if not words.says(column.name, _NOT_UNITS)] or found)
    return list(units), [column for column in rest if column not in units]


def _holds_readings(column: Column) -> bool:
    if column.kind in (DATE, DURATION) or words.is_only(column.name, words.SUMMARY):
        return False
    if column.named and words.is_numbered(column.name):
        return True
    aside = words.is_condition(column.name) or words.says(column.name, _NOT_UNITS)
    return not aside and bool((column.kinds == NUMBER).any())


def _has_unit_columns(table: Table, times: list[Column], several: bool) -> bool:
    """Whether the table has one row a time, and columns of numbers beside it but no ids."""
    time = (times or table.columns)[0]
    twins = time_columns(table, time)
    units, others = unit_columns(table, twins)
    units = [column for column in units if column.named]
    has_ids = not all(words.is_numbered(column.name) for column in roles.named_units(units + others))
    if len(units) < 2 or has_ids or not time.could_be_time:
        return False
    if units[0] is table.columns[0] and roles.numbers_blocks(units[0]):
        return False
    series = sum(words.is_numbered(column.name) for column in units) > 1
    if not times:
        series &= not (time.named and words.is_numbered(time.name))
        return all(map(_rises, twins)) and (series or len(twins) > 1)
    key = (time, roles.clock_of(time, table.columns) or time, *table.extras)
    once = combinations(*(column.take(time.present) for column in key)) == time.present.sum()
    return len(twins) > 1 or (once and (series or not (several or table.extras)))
