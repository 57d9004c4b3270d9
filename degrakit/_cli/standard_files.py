"""The file as a standard needs it: which column is the batch or the lamp, and what the times count."""

import os
from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from typing import Any

import pandas as pd
from pandas.api import types

from .._findings import Finding, caution, note
from .._io.reading.files import load_table
from .._io.reading.options import Options
from .._io.reading.spelling import listing, quote
from .._io.reading.table import Table
from .._io.reading.vocabulary import (
    PLAIN_TIME,
    REPLICATE,
    TIME,
    UNIT,
    is_only,
    says,
    squeeze,
    tokens,
    worded_time,
)
from .._options import SECONDS
from ..exceptions import DataError
from .arguments import UsageError
from .readings import _MOST_LEVELS, _column, _is_temperature, read_file

_TIME_WORDS = {word: unit for unit in SECONDS for word in (unit, unit[:-1])} | {
    **dict.fromkeys(["h", "hr", "hrs"], "hours"),
    **dict.fromkeys(["w", "wk", "wks"], "weeks"),
    **dict.fromkeys(["mo", "mos", "mth", "mths"], "months"),
    **dict.fromkeys(["y", "yr", "yrs"], "years"),
    "d": "days",
}
_BATCH, _NUMBER = frozenset({"batch", "lot"}), frozenset({"id", "no", "nr", "number"})


def read(options: Namespace) -> tuple[pd.DataFrame, pd.Series]:
    """The file. Aged specimens need no ids, and nor does a single batch."""
    if options.standard == "tm-21":
        return _read_lamps(options)
    if options.standard == "ich-q1e" and not (options.unit or options.destructive or options.layout):
        options = changed(options, unit=_batch_among_samples(options))
    if options.unit:
        return read_file(options)
    anonymous = changed(options, destructive=True)
    first, second = (anonymous, options) if options.standard == "thermal-index" else (options, anonymous)
    try:
        return read_file(first)
    except DataError as error:
        try:
            X, y = read_file(second)
        except DataError:
            raise error from None
        others = X.shape[1] > 2 or X.attrs["read_panel"]["skipped_columns"]
        if second is anonymous and others:  # one of those columns may name the batches
            raise
        return X, y


def _batch_among_samples(options: Namespace) -> list[str] | None:
    """The batch's column, where the reader would follow the samples that are drawn from it."""
    names = _names(options)
    batches = [name for name in names if says(name, _BATCH) and is_only(name, _BATCH | _NUMBER)]
    samples = [name for name in names if says(name, UNIT) and name not in batches]
    return batches if len(batches) == 1 and samples else None


def _read_lamps(options: Namespace) -> tuple[pd.DataFrame, pd.Series]:
    """Lamp ids may start again at each temperature, and the two columns together then name a lamp."""
    try:
        return read_file(options)
    except DataError as error:
        names, given = _names(options), squeeze(options.temperature or "")
        temperature = [name for name in names if (squeeze(name) == given if given else _is_temperature(name))]
        others = [name for name in names if name not in temperature and not says(name, TIME)]
        tried = [options.unit] if options.unit else [[name] for name in others if not worded_time(name)]
        found = []
        for unit in tried if len(temperature) == 1 else ():
            with suppress(ValueError):
                X, y = read_file(changed(options, unit=temperature + unit))
                if not X.duplicated(["unit", "time"]).any() and len(X) > 2 * X["unit"].nunique():
                    found.append((X, y))
        if len(found) != 1:
            raise error from None
        return found[0]


def _tables(options: Namespace) -> list[Table]:
    """Each file's cells as they are written; none from a pipe, which can be read only once."""
    form: dict[str, Any] = dict.fromkeys(field.name for field in fields(Options))
    form |= {name: getattr(options, name) for name in ("separator", "decimal", "encoding")}
    form["header_line"] = False if options.no_header else options.header_line
    paths = [os.path.expanduser(file) for file in options.files]
    sheets = [options.sheet, int(options.sheet)] if (options.sheet or "").isdecimal() else [options.sheet]
    for sheet in sheets if all(map(os.path.isfile, paths)) else ():
        with suppress(ValueError):  # which the reader itself then explains
            form["sheet"] = sheet
            return [load_table(path, Options(**form))[0] for path in paths]
    return []


def _names(options: Namespace) -> list[str]:
    return [column.name for table in _tables(options)[:1] for column in table.columns]


def changed(options: Namespace, **changes: Any) -> Namespace:
    return Namespace(**vars(options) | changes)


def time_options(X: pd.DataFrame, unit: str | None) -> dict[str, Any]:
    numeric = types.is_numeric_dtype(X["time"])
    return {"time_label": unit if numeric else None, "time_unit": None if numeric else unit}


def in_prescribed_time(X: pd.DataFrame, options: Namespace) -> tuple[pd.DataFrame, Namespace, list[Finding]]:
    """Times in the standard's own unit, from that which a flag or the file gives."""
    wanted, findings = "months" if options.standard == "ich-q1e" else "hours", []
    if types.is_numeric_dtype(X["time"]):
        flag = options.time_unit or options.time_label
        words = set(tokens(flag, brackets=True)) if flag else _time_words(X, options)
        # In a stability study 3M is three months. Elsewhere it could as well be minutes.
        known = _TIME_WORDS | ({"m": "months"} if wanted == "months" else {})
        units = {known[word] for word in words or () if word in known}
        if len(units) == 1 and units != {wanted}:
            (unit,) = units
            X = X.assign(time=X["time"] * SECONDS[unit] / SECONDS[wanted])
            findings.append(note("times_converted", f"The times were converted from {unit} to {wanted}."))
        elif units != {wanted} and (words is None or words - PLAIN_TIME - {"age", "timepoint"}):
            message = f"The times were taken as {wanted}. If they are not, pass their --time-unit."
            findings.append(caution("reading_assumed", message))
    return X, changed(options, **time_options(X, wanted)), findings


def _time_words(X: pd.DataFrame, options: Namespace) -> set[str] | None:
    """The words that go with the times: in their heading, in cells such as "Week 4", or in a column of their own."""
    name, tables = X.attrs["read_panel"]["time"], _tables(options)
    words = set(tokens(name or "", brackets=True))
    for table in tables:
        # In a table with a row for each unit, the times are the headings.
        for column in (table.matches(name) if name else []) or [table.header] * (not name):
            words.update(word for cell in column.distinct for word in (worded_time(cell) or [()])[0])
    beside = {str(X[other].iloc[0]).lower() for other in X.columns[2:] if X[other].nunique() == 1}
    words |= {word for word in beside if word in _TIME_WORDS and len(word) > 1}
    return words if tables or words & _TIME_WORDS.keys() else None


def find_temperature(X: pd.DataFrame, options: Namespace) -> str | None:
    if options.standard == "ich-q1e" or options.temperature == "none":
        return None
    if options.temperature:
        return _column(X, options.temperature, "--temperature")
    found = [name for name in X.columns[2:] if _is_temperature(name)]
    if len(found) > 1 or (not found and options.standard == "thermal-index"):
        raise UsageError(
            "Name the column of temperatures with --temperature. Besides the unit, time and reading, the file has "
            f"{listing(list(X.columns[2:])) or 'none'}."
        )
    return found[0] if found else None


def doubts(X: pd.DataFrame, temperature: str | None, options: Namespace) -> list[Finding]:
    """A warning for each column that may set rows apart and was not used."""
    bounds, messages = X.attrs["read_panel"].get("censored"), []
    for name in X.columns[2:].drop([temperature, bounds], errors="ignore"):
        levels, numeric = X[name].nunique(), types.is_numeric_dtype(X[name])
        counts = says(name, REPLICATE) or (numeric and is_only(name, UNIT | _NUMBER))
        if 1 < levels <= min(_MOST_LEVELS, len(X) / 2) and not counts:
            messages.append(
                f"The column {quote(name)} has {levels} values but was not used, so all rows were taken "
                "together and as exact. If it marks different conditions or products, give each its own file."
                + " If it is the case temperature, name it with --temperature."
                * (options.standard == "tm-21" and numeric and not temperature)
            )
    return [caution("reading_assumed", message) for message in messages]
