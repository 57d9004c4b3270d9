"""Checks of a reading of the table against its data: that each unit is one series, of one quantity."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from degrakit._io.reading import roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column, combinations, key_of
from degrakit._io.reading.long import Readings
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


def check_quantities(value: Column, names: Column, keep: str | None, trusted: bool) -> None:
    """Refuse units whose names and readings show different quantities: C1, ESR1, C2, ESR2.

    Names that the caller or the header vouches for are `trusted`, and only plain cases are refused.
    `keep` is the argument that takes them as units all the same, if it has not been passed.
    """
    stems = names.respell(words.stem)
    order = stems.codes[np.unique(key_of(names), return_index=True)[1]]
    if (kinds := len(set(order))) < 2:
        return
    numbers = names.respell(lambda name: " ".join(re.findall(r"\d+", name) or words.INDEX.findall(name)[:1]))
    twins = numbers.present.all() and len(order) > kinds * numbers.levels * 3 / 4
    gap, in_turn = _gap(value, stems), np.count_nonzero(np.diff(order)) >= kinds
    long_words = {tuple(word for word in words.tokens(stem) if len(word) > 3) for stem in stems.distinct}
    worded = not names.name and (len(long_words) > 1 or not all(map(words.is_numbered, names.distinct)))
    plain = twins and gap > _FAR_APART
    if plain or (not trusted and (gap > _APART or worded or (twins and (in_turn or gap > 1)))):
        remedy = f"pass {keep}" if keep and (names.name or not plain) else "name them as one series: U1, U2"
        raise DataError(
            f"Line {names.lines[0]}: {listing(sorted(names.distinct, key=words.is_numbered))} could be units or "
            f"different quantities. To read one quantity, pass {one_of(_shared(names))}. "
            f"If each is a unit, {remedy}. Delete any that is neither."
        )


def _shared(names: Column) -> Column:
    """What picks the columns of one quantity: "ESR" of ESR1 and ESR2, or "cap" of A_cap and B_cap."""
    for parts in (lambda name: [words.stem(name)], re.compile(r"[^\W\d_]+").findall):
        counts = Counter(part for name in names.distinct for part in parts(name) if part)
        if shared := [part for part, count in counts.most_common() if 1 < count < names.levels]:
            return names.spelt(shared)
    return names


def one_of(column: Column) -> str:
    return " or ".join(f"value={word!r}" for word in column.distinct[:4])


def _gap(value: Column, groups: Column) -> float:
    """The widest ratio in size between the readings of some groups and the rest; under 1 if they overlap."""
    sizes = pd.Series(np.abs(value.rough)).groupby(groups.codes).agg(["min", "max"]).sort_values("min")
    return float((sizes["min"].shift(-1) / sizes["max"].cummax().replace(0, np.nan)).max())


def check_time_units(readings: Readings) -> None:
    """Refuse times that a column beside them shows to be in weeks on one row and months on another."""
    for column in readings.categories:
        timed = column.take(column.present & (readings.time.rough != 0))
        spans = timed.respell(words.span)
        # M and W may be the initials of anything, if each unit has only one.
        varies = not readings.ids or combinations(*readings.ids, column) > combinations(*readings.ids)
        if spans.present.all() and spans.levels > 1 and (varies or min(map(len, timed.distinct)) > 1):
            problem = f"is another unit of time than {quote(timed.text[0])}. Write all the times in one."
            timed.refuse(spans.codes != spans.codes[0], problem)


def check_values(readings: Readings) -> None:
    """Refuse readings that a column beside them shows to be in mm and µm, or of different quantities."""
    keep = f"pass value={readings.value.name or 'value'!r} to take them as they are."
    for column in readings.categories:
        differs, first = column.present & (column.text != column.distinct[0]), quote(column.distinct[0])
        if roles.holds_measures(column) and not all(map(words.span, column.distinct)):
            column.refuse(
                differs, f"differs from {first}. Give the readings in one unit of measure, or {keep}"
            )
        if (
            _may_be_quantity(column)
            and _gap(readings.value, column) > _FAR_APART
            and not _is_state(readings, column)
        ):
            column.refuse(
                differs, f"has readings of another size than {first}. Pass {one_of(column)}, or {keep}"
            )


def _is_state(readings: Readings, column: Column) -> bool:
    """Whether a column changes within units and never changes back, as from "ok" to "failed"."""
    if not readings.ids:
        return False
    changes = pd.Series(column.codes).groupby(key_of(*readings.ids)).diff().abs().gt(0).sum()
    return bool(0 < changes == combinations(*readings.ids, column) - combinations(*readings.ids))


def _may_be_quantity(column: Column) -> bool:
    return column.kind == TEXT and not (_is_stress(column) or words.is_condition(column.name))


def _is_stress(column: Column) -> bool:
    degrees = column.kind == TEXT and any(re.search(r"\d\d ?°?C\b", word) for word in column.distinct)
    return degrees or words.says(column.name, words.CLIMATE | words.STRESS)


def check_series(readings: Readings, times: np.ndarray, layout: str, told: bool) -> None:
    """Refuse repeats of a unit and time that another column explains: they are series, not replicates.

    Where the caller has `told` which are the units, the series must also differ in condition or readings.
    """
    unit = key_of(*readings.ids)
    cell = key_of(unit, times)
    repeats = pd.Index(cell).duplicated()
    again = repeats if repeats.any() else pd.Series(times).groupby(unit).diff().to_numpy() < 0
    found = []
    for column in (column for column in readings.others if again.any() and column.levels > 1):
        codes = pd.Series(column.codes).where(column.present)
        split = codes.groupby(cell).transform("nunique").to_numpy() > 1
        changes = codes.groupby(unit).diff().abs().to_numpy() > 0
        explains = split[again].all() if repeats.any() else (changes == again).all()
        explains &= not told and not words.says(column.name, _RUNS)
        apart = split.any() and _sets_apart(column, cell)
        if _is_label(column, unit, cell):
            found += [column] * bool(explains or apart or _differ(readings.value, column, cell, split))
        elif apart and words.says(column.name, words.CLIMATE - {"humidity", "rh"}):
            column.refuse(
                again, "is far from another at the same unit and time. Write each oven's set point."
            )
    if found:
        at = int(np.argmax(again))
        shown = " and ".join(f"{quote(column.name)} ({listing(column.distinct)})" for column in found[:3])
        raise DataError(
            f"Line {readings.value.lines[at]}: {quote(readings.label.text[at])} has several series of readings, "
            f"which differ in {shown}. {_advice(readings, found, cell, layout)}"
        )


def _sets_apart(column: Column, cell: np.ndarray) -> bool:
    """Whether a stress differs between the repeats by more than a thermostat would wander: a fifth."""
    if not _is_stress(column) or column.kind == TEXT:
        return _is_stress(column)
    levels = pd.Series(column.rough).abs().groupby(cell)
    return bool((levels.max() > 1.2 * levels.min()).sum() > 1)


def _is_label(column: Column, unit: np.ndarray, cell: np.ndarray) -> bool:
    """Whether a column's cells recur from time to time, and neither count replicates nor flag bounds."""
    numbered = (words.is_numbered(word.upper()) for word in column.distinct)
    counts = words.says(column.name, words.REPLICATE) and all(numbered)
    if counts or column.is_censoring or words.says(column.name, words.CENSORING):
        return False
    named = column.kind == TEXT or (words.is_condition(column.name) and column.is_whole)
    return combinations(unit, column) < combinations(cell, column) * (1 if named else 2 / 3)


def _differ(value: Column, column: Column, cell: np.ndarray, split: np.ndarray) -> bool:
    """Whether a column parts the repeats by three standard errors, and by half the SD of the trend."""
    values = pd.Series(value.rough)
    means = values.groupby(cell).transform("mean")
    offsets = (values - means)[split].groupby(column.codes[split]).agg(["mean", "sem"])
    gap = offsets["mean"].max() - offsets["mean"].min()
    return bool(gap > means.std() / 2 and (offsets["mean"].abs() > 3 * offsets["sem"]).any())


def _advice(readings: Readings, found: list[Column], cell: np.ndarray, layout: str) -> str:
    worded = list(filter(_may_be_quantity, found))
    if apart := [column for column in worded if _gap(readings.value, column) > _APART]:
        return f"To read one quantity, pass {one_of(apart[0])}."
    keys = found[:1]
    for column in found[1:]:
        keys += [column] if combinations(cell, *keys, column) > combinations(cell, *keys) else []
    names = [column.name for column in keys + readings.ids if column.name]
    unit = f"layout={layout!r} with " * (layout != "long") + f"unit={names if names[1:] else names[0]!r}"
    pick = f"pass {one_of(worded[0])}" if worded else "keep one in the file"
    return (
        f"If those are different units, pass {unit}. If they are different quantities, {pick}. "
        f"If they are replicates, delete {quote(found[0].name)}."
    )
