"""Which column is the time, the unit and the value.

The header proposes and the data confirm. A role that two columns could play is refused.
"""

import re

import numpy as np
import pandas as pd

from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column, combinations, key_of
from degrakit._io.reading.spelling import DATE, DURATION, NUMBER, TEXT, classify, listing
from degrakit._io.reading.table import Table
from degrakit._io.reading.vocabulary import says
from degrakit.exceptions import DataError

# Units share a schedule if they fill this much of the grid of units by times.
_SHARED_SCHEDULE = 0.7
# Pairs of columns are tried only among this many.
_FEW_COLUMNS = 30
_REMARKS = frozenset({"note", "notes", "comment", "comments", "remark", "remarks"})
# Words that settle a tie for "... time": it counts the test, and is not a response that was measured.
_AGEING = frozenset({"test", "aging", "ageing", "exposure", "elapsed", "operating", "h", "hours", "days"})
_NO_UNIT = (
    ", unit=False if each row is a different specimen, layout='one_unit' if the file is of one unit, "
    "or layout='units_in_columns' if each column is a unit"
)


def only(table: Table, role: str, found: list[Column], more: str = "") -> Column:
    """The one column that can play a role."""
    if len(found) == 1:
        return found[0]
    if found:
        names = listing([column.name for column in found])
        where = f"Line {table.header_line}: any" if table.header_line else "Any"
        raise DataError(f"{where} of the columns {names} could be the {role}. Pass {role}= with one{more}.")
    raise DataError(f"The {role} column was not found. {table.summary} Pass {role}= with its name{more}.")


def counts_up(numbers: np.ndarray) -> bool:
    """Whether the numbers are consecutive and above zero, as ids often are and times seldom."""
    distinct = np.unique(numbers)
    return (
        len(distinct) > 1 and 1 <= distinct[0] < distinct[-1] < 1e15 and bool((np.diff(distinct) == 1).all())
    )


def is_row_counter(column: Column) -> bool:
    numbers = column.rough
    return bool(numbers[0] in (0, 1) and (numbers == numbers[0] + np.arange(len(numbers))).all())


def named_times(columns: list[Column]) -> list[Column]:
    """The columns that the header, or their holding dates, marks as the time."""
    usable = [column for column in columns if column.could_be_time]
    found = [c for c in usable if c.kind != NUMBER or _says_time(c.name)]
    found = found or [
        c for c in usable if re.search(r"(?i)[(\[](h|hrs?|hours|days|weeks|cycles)[)\]]", c.name)
    ]
    found = found or [c for c in columns if words.is_only(c.name, words.TIME)]
    found = [column for column in found if column.levels > 1] or found
    found = [
        column for column in found if not re.fullmatch("[A-Z]", column.name)
    ] or found  # Days, A, B, C, D
    clocks = [clock_of(column, found) for column in found[:_FEW_COLUMNS]]
    found = [column for column in found if column not in clocks]
    # Beside "Time", a date is when the reading was taken, but "Cycle" is as good a clock.
    exact = [column for column in found if words.fold(column.name) == "time"]
    standard = any(words.fold(column.name) == "value" for column in columns)
    return (
        exact
        if len(exact) == 1 and (standard or all(c.kind == DATE for c in found if c not in exact))
        else found
    )


def _says_time(name: str) -> bool:
    found = words.tokens(name)
    # "Wear per hour" and "Min thickness" are not times.
    return says(name, words.TIME) and not ({"per", "rate"} & {*found} or {"min", "second"} & {*found[:-1]})


def clock_of(time: Column, columns: list[Column]) -> Column | None:
    """The column that holds the time of day, where the time column holds bare dates."""
    if time.kind != DATE or time.where(re.compile(r":(?!00)|[1-9]0?:").search).any():
        return None
    clocks = [
        column
        for column in columns
        if column.kind == DURATION
        and says(column.name, words.PLAIN_TIME | {"uhrzeit", "heure", "hora", "clock"})
        and not says(column.name, frozenset({"elapsed", "test", "run", "step", "total"}))
        and not column.where(re.compile(r"\d+ d|(2[4-9]|[3-9]\d|\d{3,}):").match).any()
    ]
    return clocks[0] if len(clocks) == 1 else None


def named_units(columns: list[Column]) -> list[Column]:
    """The columns that the header marks as ids. "Cell voltage" names a reading of a cell, not the cell."""
    measured = words.SETTING | words.STRESS | words.VALUE | {"type", "size", "model"}
    named = [c for c in columns if says(c.name, words.UNIT | words.GROUP) and not says(c.name, measured)]
    found = [column for column in named if _could_be_id(column) and not holds_measures(column)]
    return [column for column in found if says(column.name, words.UNIT)] or found


def holds_measures(column: Column) -> bool:
    """Whether a column holds units of measure or of time, such as mm and µm. A and V alone may be names."""
    if column.kind != TEXT or column.levels > 5 or all(re.fullmatch("[A-Z]", c) for c in column.distinct):
        return False
    return all(map(measure, column.distinct))


def measure(text: str) -> str:
    """One spelling of the unit of measure or of time that the text is, or else nothing."""
    return (not words.is_numbered(text) and words.span(text)) or classify(f"1 {text.strip('[]()')}")[3]


def _could_be_id(column: Column) -> bool:
    if column.kind != NUMBER:
        return column.kind == TEXT and not column.is_censoring
    labelled = words.is_only(column.name, words.UNIT | words.GROUP | {"no", "nr", "number"})
    return labelled or column.is_whole or bool((column.kinds == TEXT).any())


def _unnamed_ids(columns: list[Column]) -> list[Column]:
    return [
        c
        for c in columns
        if _could_be_id(c) and not words.is_condition(c.name) and not says(c.name, words.VALUE)
    ]


def _share_schedule(unit: Column, time: Column) -> bool:
    """Whether each unit is read once at each of much the same times."""
    rows = len(unit.codes)
    dense = min(unit.levels, time.levels) > 1 and rows >= _SHARED_SCHEDULE * unit.levels * time.levels
    return dense and combinations(unit, time) == rows


def numbers_blocks(column: Column) -> bool:
    """Whether a column gives consecutive numbers to blocks of rows: 1, 1, 1, 2, 2, 3, 3."""
    return (
        2 < column.levels < len(column.codes)
        and counts_up(column.rough)
        and bool((np.diff(column.rough) >= 0).all())
    )


def find_time(table: Table, free: list[Column], units: list[Column]) -> Column:
    """The time column of a long table. `units` are the id columns, if they are known."""
    found = named_times(free)
    if len(found) > 1 or len(free) > _FEW_COLUMNS or any(c.kind != NUMBER or c.levels == 1 for c in found):
        return only(table, "time", found)
    ids = units or named_units(free) or _unnamed_ids([column for column in free if column not in found])
    numeric = [c for c in free if c.kind == NUMBER and c not in found and not says(c.name, words.VALUE)]
    if found:
        # "Discharge time" may be what is measured, if another column runs more like a clock.
        groups = [unit.filled() for unit in ids if unit.levels < len(unit.codes)][:3]
        others = [column for column in numeric if not is_row_counter(column)]
        signs = {c: _clock_signs(c, groups or [table.constant("", "")]) for c in others + found if others}
        name, own = found[0].name, signs.get(found[0], 0)
        if words.is_only(name, words.TIME - {"d", "h", "s"}) or says(name, words.SPAN - words.LETTERS):
            # But measured times would not be the same from unit to unit.
            if any(_share_schedule(unit, found[0]) for unit in groups):
                return found[0]
            own += 1
        elif own < 3 and not _AGEING & {*words.tokens(name, brackets=True)}:
            own -= 1
        return only(table, "time", found + [column for column in others if signs[column] > max(own, 0)])
    times = [column for column in numeric if not words.is_condition(column.name)]
    pairs = [(u, t) for u in ids for t in times if u is not t and _is_schedule(t, u)]
    # Two columns of whole numbers fit either way round, unless one counts 1, 2, 3 and the other starts at 0.
    likely = [(u, t) for u, t in pairs if counts_up(u.rough) and t.rough.min() == 0]
    return only(table, "time", list(dict.fromkeys(t for _, t in likely or pairs)))


def _is_schedule(time: Column, unit: Column) -> bool:
    """Coarse readings can repeat across units too, but they seldom are whole or start at zero."""
    least = time.rough.min()
    return least >= 0 and (least == 0 or time.is_whole) and _share_schedule(unit, time)


def _clock_signs(column: Column, ids: list[Column]) -> int:
    """A clock is shared by the units, starts at zero, grows manyfold, and never runs back."""
    counts = [0]
    for unit in ids:
        by_unit = pd.Series(column.rough).groupby(unit.codes)
        first, last = by_unit.min(), by_unit.max()
        shared = (
            unit.levels > 1 and combinations(unit, column) >= _SHARED_SCHEDULE * unit.levels * column.levels
        )
        signs = [shared, (first == 0).all(), (2 * first <= last).any(), by_unit.diff().min() >= 0]
        counts.append(sum(map(bool, signs)) * bool((first >= 0).all() and (last > first).any()))
    return max(counts)


def find_unit(table: Table, free: list[Column], time: Column) -> Column:
    """The id column of a long table."""
    rows, named = len(time.codes), named_units(free)
    # An "ID" that is the same in every row, or different in every row, gives way to one that groups them.
    found = [column for column in named if 1 < column.levels < rows]
    found = found or named + [
        c
        for c in _unnamed_ids(free)
        if c not in named
        and c.levels < rows == combinations(c, time)
        and ((c.kind == TEXT and time.levels < rows) or _share_schedule(c, time) or numbers_blocks(c))
    ]
    exact = [column for column in found if words.fold(column.name) == "unit"]
    if len(exact) == 1 and (combinations(exact[0], time) == rows or words.fold(time.name) == "time"):
        return exact[0]
    synonyms = found and combinations(*found) == min(column.levels for column in found)
    return only(table, "unit", found[:1] if synonyms else found, _NO_UNIT)


def find_value(table: Table, free: list[Column], units: list[Column], time: Column) -> Column:
    """The column of readings of a long table."""
    standard = [column for column in free if words.fold(column.name) == "value"]
    if len(standard) == 1 and (standard[0].levels != 1 or len(free) == 1):
        return standard[0]
    numeric = [c for c in free if (c.kinds == NUMBER).any() or (c.named and not c.present.any())]
    numeric = [column for column in numeric if not says(column.name, _REMARKS)]
    if len(free) == 1 and numeric and not says(free[0].name, words.SETTING):
        return free[0]
    unit = key_of(*(column.filled() for column in units or [table.constant("", "")]))
    varying = [c for c in numeric if not _is_label(table, c, unit if units else None)]
    found = [column for column in varying if not says(column.name, words.CLIMATE)]
    named = [column for column in found if words.is_only(column.name, words.VALUE)]
    # A "Reading" may count the inspections, and a "Result" may be 1 for a pass.
    if len(named) == 1 and not (named[0].is_whole and (named[0].levels < 3 or _counts(named[0]))):
        found = named
    if len(found) == 1:
        # The reading drifts with time. Of a load and a temperature that both vary, either may be it.
        aside = [c for c in varying if c not in found and c.levels > max(len(unit) / 4, 2)]
        if aside and words.is_condition(found[0].name):
            found = [column for column in varying if column in found + aside]
        elif aside:
            # A plain "Temp" may creep up beside a reading that drifts, but "Colour temp" is measured.
            plain = (
                words.CLIMATE | {"c", "k", "ambient", "room"}
                if _drifts(found[0], unit, time)
                else frozenset()
            )
            found += [c for c in aside if _drifts(c, unit, time) and not words.is_only(c.name, plain)]
    series = [words.stem(column.name) for column in found if words.is_numbered(column.name)]
    more = ", or layout='units_in_columns' if each column is a unit" if len(series) > 1 else ""
    if more and series[0] and series[0] == series[1]:
        more = f", or value={series[0]!r} to read them as replicates" + more * (len(set(unit)) == 1)
    return only(table, "value", found, more)


def _counts(column: Column) -> bool:
    return counts_up(column.rough[column.present] + 1) and (
        column.rough[column.present].min() < 2 or column.levels == len(column.codes)
    )


def _is_label(table: Table, column: Column, unit: np.ndarray | None) -> bool:
    """Whether a column of numbers counts or labels the rows, or never changes within a unit."""
    rows = len(column.codes)
    if column.is_whole and says(column.name, words.SETTING - words.CLIMATE):
        # "Rep" counts replicates, but "Rep 1" holds them.
        return not words.is_numbered(column.name) and (
            column.levels == 1 or _counts(column) or not says(column.name, words.REPLICATE)
        )
    if is_row_counter(column) and (not column.named or column is table.columns[0]):
        return True
    if unit is None or unit.max() + 1 == rows:
        return words.is_condition(column.name) and column.levels <= rows / 4
    seen = column.present
    return bool(seen.any()) and combinations(unit[seen], column.codes[seen]) == combinations(unit[seen])


def _drifts(column: Column, unit: np.ndarray, time: Column) -> bool:
    """Whether time accounts for over half of a column's variance within the units."""
    frame = pd.DataFrame({"value": column.rough, "time": time.rough if time.kind == NUMBER else time.lines})
    ranks = frame.groupby(unit).rank(pct=True)
    return bool(ranks.corr().to_numpy()[0, 1] ** 2 > 0.5)
