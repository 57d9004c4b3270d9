"""From a table to X and y: lay it out as one row a reading, check it, and convert the cells."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from degrakit._io.reading import checks, roles
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column
from degrakit._io.reading.layout import find_layout
from degrakit._io.reading.long import Readings, read_long
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import TEXT, listing
from degrakit._io.reading.summaries import find_summaries
from degrakit._io.reading.table import Table
from degrakit._io.reading.times import read_times
from degrakit._io.reading.wide import read_wide
from degrakit.exceptions import DataError

Panel = tuple[pd.DataFrame, pd.Series, dict[str, Any]]


@np.errstate(over="ignore", invalid="ignore")  # The checks square whatever numbers the file holds.
def to_panel(table: Table, options: Options, name: str, several: bool) -> Panel:
    """X, y and the choices made. `name` is the file's, and `several` says that others are read with it."""
    layout = options.layout or find_layout(table, options, several)
    across, wide = layout == "units_in_columns", layout.startswith("units_in")
    if wide:
        readings, left_out = read_wide(table, options, across)
    else:
        readings, left_out = read_long(table, options, name if layout == "one_unit" else None), []
    readings = _select(readings, options.value)
    keep = _keep(readings, options, layout)
    summaries = find_summaries(readings, keep, [*map(str, options.na_values or ())])
    left_out += list(pd.unique(readings.label.text[summaries])) if across else []
    skipped = [] if across else readings.value.lines[summaries].tolist()
    readings = readings.take(~summaries) if summaries.any() else readings
    time, clock = readings.time, readings.clock
    if readings.quantity and readings.quantity.levels > 1:
        raise DataError(
            f"Line {table.header_line}: {listing(readings.quantity.distinct)} are different quantities. "
            f"Pass {checks.one_of(readings.quantity)}."
        )
    times, time_format = read_times(time, options.time_format, clock)
    checks.check_time_units(readings)
    if readings.ids:
        _check_units(readings, times, options, layout, keep)
    if options.value is None:
        checks.check_values(readings)
    X, y, flags = _frames(readings, times, options)
    if table.header_repeats and options.unit is None and X.duplicated(["unit", "time"]).any():
        raise DataError(
            f"The header on line {table.header_line} comes again, above the same units and times. "
            "Keep one table in the file, or give the units of each their own ids."
        )
    ids = [column.name for column in readings.ids if column.name]
    choices = {
        "layout": layout,
        "unit": ids[0] if len(ids) == 1 else ids or (None if across or layout == "one_unit" else False),
        "time": [time.name, clock.name] if clock and not wide else time.name or None,
        "value": None if wide and not readings.quantity else y.name,
        "time_format": time_format,
        "skipped_lines": sorted({*table.skipped_lines, *skipped}),
        "skipped_columns": left_out,
    }
    return X, y, choices | flags | ({"measures": _measures(table, readings)} if several else {})


def _measures(table: Table, readings: Readings) -> set[str]:
    """The units of the times and readings that are written in their cells, beside them or under the header."""
    texts = [text for c in (readings.time, readings.value) for text in c.words.measure[pd.unique(c.codes)]]
    texts += [words.stem(text) for text in readings.time.take(readings.time.kinds == TEXT).distinct]
    under = [row for row in table.margin if row.lines[0] > (table.header_line or 0)]
    texts += [text for c in (*under, *filter(roles.holds_measures, readings.others)) for text in c.distinct]
    return set(map(roles.measure, set(texts))) - {""}


def _select(readings: Readings, value: str | int | None) -> Readings:
    """The readings of the quantity that `value` names, where it names some of the columns or rows."""
    if not isinstance(value, str) or words.squeeze(value) == words.squeeze(readings.value.name):
        return readings
    readings = replace(readings, value=replace(readings.value, name=value))
    headings = [column for column in (readings.quantity, *readings.ids) if column]
    stems = [column.respell(words.stem) for column in headings]
    worded = [column for column in readings.others + readings.ids if column.kind == TEXT]
    for column in (column for column in worded if column.spells(value).any()):
        column.refuse(
            ~column.present & readings.value.present, f"may stand for {value!r}. Fill the column in."
        )
    masks = [column.spells(value) for column in stems + headings + worded]
    masks += [
        c.where(lambda stem: {*words.tokens(stem)} >= {*words.tokens(value)} and (value[1:] or value in stem))
        for c in stems
    ]
    return next((readings.take(mask) for mask in masks if mask.any()), readings)


def _keep(readings: Readings, options: Options, layout: str) -> str | None:
    """The argument that takes the units as they are, unless it has been passed."""
    if layout == "units_in_columns":
        return None if options.layout or readings.quantity else f"layout={layout!r}"
    return f"unit={readings.label.name!r}" if options.unit is None and readings.label.name else None


def _check_units(
    readings: Readings, times: pd.Index, options: Options, layout: str, keep: str | None
) -> None:
    label, across = readings.label, layout == "units_in_columns"
    if keep and not across:
        checks.check_ids(label)
    if keep or (across and not readings.quantity):
        checks.check_quantities(readings.value, label, keep, not keep or bool(roles.named_units([label])))
    told = options.unit is not None and bool(label.name)
    checks.check_series(readings, pd.factorize(times, sort=True)[0], layout, told)
    if readings.series is not None and not told:
        pairs = pd.DataFrame({"unit": _join(readings.ids), "series": readings.series})
        twice = (pairs.duplicated("unit") & ~pairs.duplicated()).to_numpy()
        problem = "heads two columns" if across else "has two rows"
        label.refuse(twice, f"{problem}. Give each unit its own name.")


def _join(ids: list[Column]) -> np.ndarray:
    """The ids in one column, or those of several joined by a slash."""
    rows = zip(*(column.ids() for column in ids), strict=True)
    return np.array(["/".join(map(str, row)) for row in rows], dtype=object) if ids[1:] else ids[0].ids()


def _frames(readings: Readings, times: pd.Index, options: Options) -> Panel:
    """X and y, and the column that flags readings such as "<0.01". A second "time" becomes "time_2"."""
    ids, value = readings.ids, readings.value
    y = pd.Series(value.readings(options.na_values), name=value.name or "value")
    columns = {"unit": _join(ids) if ids else np.arange(1, len(y) + 1), "time": times}
    # An oven or a lot that helps to tell the units apart is still a covariate.
    kept = [c for c in ids if c is not readings.label or words.says(c.name, words.CLIMATE | words.STRESS)]
    more = [(column.name, column.covariate()) for column in kept + readings.others]
    uses: Counter[str] = Counter()
    for wanted, cells in more + [("censored", value.bounds)] * bool(value.bounds.any()):
        name = wanted
        while name in columns:
            uses[wanted] += 1
            name = f"{wanted}_{uses[wanted] + 1}"
        columns[name] = cells
    return pd.DataFrame(columns), y, {"censored": name} if value.bounds.any() else {}
