"""A table with one column, or one row, for each unit, turned into one row a reading."""

import re
from dataclasses import replace

import numpy as np

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column
from degrakit._io.reading.layout import find_times, time_columns, time_labels, unit_columns
from degrakit._io.reading.long import Readings, labels_groups, side_by_side
from degrakit._io.reading.margins import as_setting
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import MISSING, MONTHS, NUMBER, TEXT, listing
from degrakit._io.reading.table import Table
from degrakit.exceptions import DataError


def read_wide(table: Table, options: Options, across: bool) -> tuple[Readings, list[str]]:
    """The readings unit by unit, and the names of the columns of summaries that are left out."""
    readings = (_units_in_columns if across else _units_in_rows)(table, options)
    if not len(readings.value.codes):
        raise DataError("The file has no readings: every cell of the table is empty.")
    # The ids may be in rows above the header, which are columns only once the table is laid out.
    # Where the columns are the units, a key that names no such row is ignored.
    found = [key for key in options.unit_keys if not across or table.matches(key, readings.others)]
    keys = [table.find(key, "unit", readings.others) for key in found]
    left_out = [c.name for c in readings.others if c not in keys and words.says(c.name, words.SUMMARY)]
    others = [column for column in readings.others if column not in keys and column.name not in left_out]
    return replace(readings, ids=keys + readings.ids, others=others), left_out


def _units_in_columns(table: Table, options: Options) -> Readings:
    times = _time_columns(table, options)
    units, others = unit_columns(table, times)
    keys = [column for key in options.unit_keys for column in table.matches(key) if column in units]
    units, others = [column for column in units if column not in keys], keys + others
    if not units:
        raise DataError(f"No column holds a unit's readings. {table.summary} Check layout=.")
    block, time = np.stack([column.codes for column in table.columns]), times[0]
    at, time_at = table.positions(units), table.positions(times)
    # Each unit goes with its own times if there is a column each, or else with the nearest on its left.
    own = np.arange(len(at)) if len(at) == len(times) else np.maximum(np.searchsorted(time_at, at) - 1, 0)

    # Rows such as "Temperature, 85, 85, 105" describe the units, wherever they stand.
    labelled = time.kinds == TEXT
    labelled[labelled] = time.take(labelled).where(words.is_condition)
    labelled[0] |= not block[time_at, 0].any() and bool(words.stem(units[0].text[0]))
    inside = [
        replace(table.header, codes=block[:, row], lines=np.full(len(block), time.lines[row]))
        for row in np.flatnonzero(labelled)
    ]
    per_unit = [c for row in table.margin + inside if (c := _describes(row, at, times[1:], row in inside))]
    names, quantity = table.header.take(at), None
    if names.levels < len(at) and not re.search(r"\d", "".join(names.distinct)):
        # The header names what was measured, so the units are named above it, or else counted.
        above = [column for column in per_unit if column.name.startswith("line ")]
        if above and any(len(name) > 1 for name in names.distinct):
            names, quantity = replace(per_unit.pop(per_unit.index(above[-1])), name=""), names
        elif times[1:] or not table.header_line:
            names, quantity = names.spelt(map(str, 1 + (own if times[1:] else np.arange(len(at))))), names
    unit_at, rows = np.nonzero((time.words.kind[block[at]] > MISSING) & ~labelled)
    others = [column.filled() if words.is_condition(column.name) else column for column in others]
    clock = roles.clock_of(time, table.columns)
    return Readings(
        [names.take(unit_at)],
        replace(time, codes=block[time_at[own[unit_at]], rows], lines=time.lines[rows]),
        clock and clock.take(rows),
        replace(table.header, codes=block[at[unit_at], rows], lines=time.lines[rows]),
        [c.take(unit_at) for c in per_unit] + [c.take(rows) for c in others + table.extras],
        quantity.take(unit_at) if quantity and quantity.levels else None,
        unit_at,
    )


def _time_columns(table: Table, options: Options) -> list[Column]:
    found = find_times(table, table.columns, options)
    times = time_columns(table, (found or table.columns)[0])
    if not set(found) <= set(times):
        roles.only(table, "time", found)
    spans = {words.SPAN & {*words.tokens(words.stem(column.name), brackets=True)} for column in times}
    if times[1:] and (len(spans) > 1 or any(words.is_only(c.name, words.UNIT) for c in table.columns)):
        raise side_by_side(table, times)
    if times[1:] and not found:
        raise side_by_side(table, times, f" Or, if these are the times, pass time={times[0].name!r}.")
    return times


def _units_in_rows(table: Table, options: Options) -> Readings:
    labels = time_labels(table)
    if not labels:
        raise DataError(f"The header holds no times. {table.summary} Check layout= and header_line=.")
    timed = [column for column, said in labels.items() if said & words.TIME]
    if len(timed) > 1 and 2 * len(timed) == sum(map(bool, labels.values())):
        raise side_by_side(table, timed)  # t1, y1, t2, y2
    rest = [column for column in table.columns if column not in labels and column.present.any()]
    ids = [_id_column(table, rest)] if options.unit is None else []
    keys = [column for key in options.unit_keys for column in table.matches(key)]
    others = [c for c in rest if c not in ids and (c.named or c in keys or not roles.is_row_counter(c))]
    numbers = [
        c.name for c in others if c.kind == NUMBER and c not in keys and not words.is_condition(c.name)
    ]
    doubtful = [name for name in numbers if not words.says(name, words.UNIT | words.SUMMARY)]
    if doubtful and options.layout is None:
        raise DataError(
            f"Line {table.header_line}: {listing(doubtful)} is not a time. If it heads readings, "
            "write their time there; if it describes the units, pass layout='units_in_rows'."
        )
    others = [c.filled() if labels_groups(table, c, ids + keys) else c for c in others] + table.extras
    ids = [column.filled() if np.mean(column.codes != 0) <= 0.5 else column for column in ids]
    at, block = table.positions(list(labels)), np.stack([column.codes for column in labels], axis=1)
    if options.unit is False:
        ids = [table.constant("", "").spelt(map(str, range(1, len(block) + 1)))]
    per_time = [column for row in table.margin if (column := _describes(row, at, [], False))]
    # What a label says besides its time, as "C_500" beside "ESR_500" does.
    stems = (
        words.stem(c.name) if said - words.SPAN - words.TIME - set(MONTHS) else ""
        for c, said in labels.items()
    )
    quantity = table.header.take(at).spelt(stems)
    rows, time_at = np.nonzero(table.header.words.kind[block] > MISSING)
    return Readings(
        [column.take(rows) for column in ids],
        table.header.take(at[time_at]),
        None,
        replace(table.header, codes=block[rows, time_at], lines=table.columns[0].lines[rows]),
        [column.take(rows) for column in others] + [column.take(time_at) for column in per_time],
        quantity.take(time_at) if quantity.levels > 1 else None,
        rows,
    )


def _id_column(table: Table, rest: list[Column]) -> Column:
    found = roles.named_units(rest)
    found = found or [c for c in rest if not words.is_condition(c.name) and (c.kind == TEXT or c is rest[0])]
    found = [column for column in found if column.levels == len(column.codes)] or found
    found = [column for column in found if column.kind == TEXT] or found
    # Columns that each give every row its own name agree on the units.
    same = found and found[0].levels == len(found[0].codes)
    return roles.only(table, "unit", found[:1] if same else found, ", or unit=False to number the rows")


def _describes(row: Column, at: np.ndarray, blocks: list[Column], inside: bool) -> Column | None:
    """What a row says of each of the columns at these positions, if it labels them singly or in groups."""
    name = next((word for word in row.text[: at[0]][::-1] if word), "").rstrip(":")
    # The label of a block of columns may stand above its times, where the name of the row would be.
    start = 0 if blocks and row.text[at[0]] in ("", name) else at[0]
    name, places = name * bool(start), np.arange(len(row.codes))
    source = np.maximum.accumulate(places * ((row.codes != 0) | (places <= start)))[at]
    cells = replace(row.take(source), name=name or f"line {row.lines[0]}")
    if not cells.present[0] and cells.levels > 1 and cells.respell(words.stem).levels == 1:
        raise cells.error(cells.present, "labels some of the columns. Write it over the first of its group.")
    fits = bool((cells.kinds == cells.kind).all()) and cells.kind > MISSING
    # Details such as "Temp, 85, °C" and "Operator, Kim, Lab" are about the whole test.
    if words.is_condition(name):
        fits |= cells.kinds[-1] == NUMBER and not any(map(words.is_condition, cells.distinct))
    elif name:
        short = source[-1] - at[0] < cells.levels <= len(at) / 2
        fits &= not short and (cells.kind == NUMBER or cells.levels < len(at))
    return (cells if name else as_setting(cells)) if inside or (fits and cells.levels > 1) else None
