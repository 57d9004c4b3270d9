"""Checks of a reading of the table against its data: that each unit is one series, of one quantity."""

import re

import numpy as np
import pandas as pd

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column, combinations, key_of
from degrakit._io.reading.long import Readings
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import TEXT, listing, quote
from degrakit.exceptions import DataError

# Units of one quantity seldom differ so many times in size, and numbered twins such as C1 and ESR1 never.
_APART, _FAR_APART = 2, 10
_RUNS = frozenset({"run", "trial", "injection", "determination"})
_ROUNDED_ID = re.compile(r"\d[.,]\d{1,5}E\+[1-9]\d")


def check_ids(unit: Column) -> None:
    """Refuse ids that would split one unit in two, or join two in one."""
    keep = f"pass unit={unit.name!r} to take the ids as they are."
    rounded = unit.where(_ROUNDED_ID.fullmatch)
    unit.refuse(rounded, f"is an id that a spreadsheet has rounded. Export it as text, or {keep}")
    spellings: dict[str, str] = {}
    for word in unit.distinct:
        if (first := spellings.setdefault(word.casefold().rstrip("."), word)) != word:
            raise unit.error(unit.text == word, f"may be the unit {quote(first)}. Correct it, or {keep}")


def check_quantities(value: Column, names: Column, keep: str | None) -> None:
    """Refuse units whose names and readings show different quantities: C1, ESR1, C2, ESR2.

    `keep` is the argument that takes them as units all the same, or None if it was passed.
    """
    stems = names.respell(words.stem)
    order = stems.codes[np.unique(key_of(names), return_index=True)[1]]
    if (kinds := len(set(order))) < 2:
        return
    numbers = names.respell(lambda name: " ".join(re.findall(r"\d+", name) or words.INDEX.findall(name)[:1]))
    crossed = numbers.present.all() and len(order) == kinds * numbers.levels
    gap, in_turn = _gap(value, stems), np.count_nonzero(np.diff(order)) >= kinds
    long_words = {tuple(word for word in words.tokens(stem) if len(word) > 3) for stem in stems.distinct}
    worded = not names.name and (len(long_words) > 1 or not all(map(words.is_numbered, names.distinct)))
    plain = crossed and gap > _FAR_APART
    shown = listing(sorted(names.distinct, key=words.is_numbered))
    if plain or (keep and (gap > _APART or worded or (crossed and (in_turn or gap > 1)))):
        raise DataError(
            f"Line {names.lines[0]}: {shown} could be units or different quantities. To read "
            f"one quantity, pass {one_of(stems if crossed else names)}. If each is a unit, "
            + ("name them as one series, such as U1 and U2." if plain else f"pass {keep}.")
            + " Delete any that is neither."
        )


def one_of(column: Column) -> str:
    return " or ".join(f"value={word!r}" for word in column.distinct[:4])


def _gap(value: Column, groups: Column) -> float:
    """The widest ratio in size between the readings of some groups and the rest; under 1 if they overlap."""
    sizes = pd.Series(np.abs(value.rough)).groupby(groups.codes).agg(["min", "max"]).sort_values("min")
    return float((sizes["min"].shift(-1) / sizes["max"].cummax().replace(0, np.nan)).max())


def check_measures(readings: Readings, options: Options) -> None:
    """Refuse times or readings that a column beside them shows to be in weeks and months, or mm and µm."""
    for column in (column for column in readings.others if column.kind == TEXT and 1 < column.levels <= 6):
        timed = column.take(column.present & (readings.time.rough != 0))
        spans = timed.respell(_span)
        # M and W may be the initials of anything, if each unit has only one.
        varies = not readings.ids or combinations(*readings.ids, column) > combinations(*readings.ids)
        if spans.present.all() and spans.levels > 1 and (varies or min(map(len, timed.distinct)) > 1):
            problem = f"is another unit of time than {quote(timed.text[0])}. Write all the times in one."
            timed.refuse(spans.codes != spans.codes[0], problem)
        if roles.holds_measures(column) and not spans.present.all() and options.value is None:
            column.refuse(
                column.present & (column.text != column.distinct[0]),
                f"differs from {quote(column.distinct[0])} before it. Give the readings in one unit of "
                f"measure, or pass value={readings.value.name or 'value'!r} to take them as they are.",
            )


def _span(text: str) -> str:
    """The same letters for "wk" and "Weeks"; none if the text is no unit of time."""
    found = words.tokens(text, brackets=True)
    return re.sub(r"(mi|.).*", r"\1", found[0]) if found and set(found) <= words.SPAN else ""


def check_series(readings: Readings, times: np.ndarray, layout: str, told: bool) -> None:
    """Refuse repeats of a unit and time that another column explains: they are series, not replicates.

    Where the caller has `told` which are the units, the series must also differ in condition or readings.
    """
    unit = key_of(*readings.ids)
    cell = key_of(unit, times)
    repeats = pd.Index(cell).duplicated()
    again = repeats if repeats.any() else pd.Series(times).groupby(unit).diff().to_numpy() < 0
    found = []
    for column in (column for column in readings.others if again.any() and _is_label(column, unit, cell)):
        codes = pd.Series(column.codes).where(column.present)
        split = codes.groupby(cell).transform("nunique").to_numpy() > 1
        changes = codes.groupby(unit).diff().abs().to_numpy() > 0
        explains = split[again].all() if repeats.any() else (changes == again).all()
        excused = told or words.says(column.name, _RUNS)
        if (explains and not excused) or (split.any() and _differ(readings.value, column, cell, split)):
            found.append(column)
    if found:
        at = int(np.argmax(again))
        shown = " and ".join(f"{quote(column.name)} ({listing(column.distinct)})" for column in found[:3])
        raise DataError(
            f"Line {readings.value.lines[at]}: {quote(readings.label.text[at])} has several series of readings, "
            f"which differ in {shown}. {_advice(readings, found, cell, layout)}"
        )


def _is_label(column: Column, unit: np.ndarray, cell: np.ndarray) -> bool:
    """Whether a column's cells recur from time to time, and neither count replicates nor flag bounds."""
    counts = words.says(column.name, words.REPLICATE) and all(
        words.is_numbered(w.upper()) for w in column.distinct
    )
    if counts or column.levels < 2 or column.is_censoring or words.says(column.name, words.CENSORING):
        return False
    named = column.kind == TEXT or (words.is_condition(column.name) and not (column.rough % 1 > 0).any())
    return combinations(unit, column) < combinations(cell, column) * (1 if named else 2 / 3)


def _differ(value: Column, column: Column, cell: np.ndarray, split: np.ndarray) -> bool:
    """Whether a column parts the repeats by a set condition, or by more than both the noise and the trend."""
    if words.says(column.name, words.CLIMATE | words.STRESS) and not (column.rough % 1 > 0).any():
        return True
    values = pd.Series(value.rough)
    means = values.groupby(cell).transform("mean")
    offsets = (values - means)[split].groupby(column.codes[split]).agg(["mean", "sem"])
    return bool(np.ptp(offsets["mean"]) > means.std() and (offsets["mean"].abs() > 3 * offsets["sem"]).any())


def _advice(readings: Readings, found: list[Column], cell: np.ndarray, layout: str) -> str:
    worded = [c for c in found if c.kind == TEXT and not words.is_condition(c.name)]
    if apart := [column for column in worded if _gap(readings.value, column) > _APART]:
        return f"To read one quantity, pass {one_of(apart[0])}."
    keys = found[:1]
    for column in found[1:]:
        keys += [column] if combinations(cell, *keys, column) > combinations(cell, *keys) else []
    names = [column.name for column in keys + readings.ids if column.name]
    unit = f"layout={layout!r} with " * (layout != "long") + f"unit={names if names[1:] else names[0]!r}"
    return (
        f"If those are different units, pass {unit}. "
        + "".join(f"If they are different quantities, pass {one_of(column)}. " for column in worded[:1])
        + f"If they are replicates, delete {quote(found[0].name)}."
    )
