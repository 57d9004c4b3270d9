"""``read_panel``."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from degrakit._io.reading import limits
from degrakit._io.reading.delimited import find_separator, split_rows
from degrakit._io.reading.encoding import check_agreement, decode
from degrakit._io.reading.grid import build_grid
from degrakit._io.reading.layout import find_layout
from degrakit._io.reading.long import read_long
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import listing, quote
from degrakit._io.reading.table import Table, find_table
from degrakit._io.reading.wide import read_units_in_columns, read_units_in_rows
from degrakit._io.reading.workbook import read_workbook
from degrakit.exceptions import DataError

_READERS = {"long": read_long, "units_in_columns": read_units_in_columns, "units_in_rows": read_units_in_rows}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF",
    b"PAR1\x15": "a Parquet file",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}
# pandas copies attrs at every operation, so the list of skipped lines is kept short.
_LISTED_LINES = 100


def read_panel(
    path: str | os.PathLike[str],
    *,
    unit: str | int | Sequence[str | int] | None = None,
    time: str | int | None = None,
    value: str | int | None = None,
    layout: str | None = None,
    sheet: str | int | None = None,
    header_line: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    time_format: str | None = None,
    na_values: Sequence[str | float] | None = None,
    encoding: str | None = None,
    verbose: bool = False,
) -> tuple[pd.DataFrame, pd.Series]:
    """Read degradation readings from a CSV, TSV, space-separated or xlsx file, long or wide.

    Whatever is left as None is found from the file. Where the file can be read in two ways, the error
    names the argument that settles it.

    Parameters
    ----------
    path : str or path-like
        A local file.
    unit : str, int, list or False, optional
        The column of ids, by name or position from 0. A list joins columns, for ids that start again in
        each group. False makes each row its own unit, as in a destructive test.
    time : str or int, optional
        The column of times.
    value : str or int, optional
        The column of readings. For a wide file, the name to give `y`.
    layout : {"long", "units_in_columns", "units_in_rows"}, optional
        One row a reading, one column a unit, or one row a unit.
    sheet : str or int, optional
        The sheet of a workbook, by name or position from 0.
    header_line : int or False, optional
        The line that names the columns, counted from 1 as an editor does. False if there is none.
    separator : str, optional
        The character between fields. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other one is then taken to separate thousands.
    time_format : str, optional
        A pattern such as ``"%d/%m/%Y"``, or "number", "duration" (hours:minutes[:seconds]), "excel"
        (serial days) or "unix" (seconds or milliseconds since 1970).
    na_values : list of str or float, optional
        Words or numbers that mean "no reading", besides the usual ones.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``.
    verbose : bool, default=False
        Print what was chosen.

    Returns
    -------
    X : DataFrame of shape (n_readings, 2 + n_other_columns)
        The columns ``unit`` and ``time`` (floats, dates or durations), then the file's other columns.
        ``X.attrs["read_panel"]`` records every choice.
    y : Series of shape (n_readings,)
        The readings, as floats. A missing reading is NaN in a long file, and has no row in a wide one.

    Raises
    ------
    DataError
        If the file is ambiguous, damaged or too large.
    OSError
        If it cannot be opened.
    """
    options = Options(
        unit, time, value, layout, sheet, header_line, separator, decimal, time_format, na_values, encoding
    )
    table, source = _load(_read_bytes(path), options)
    layout = layout or find_layout(table, options)
    readings = _READERS[layout](table, options)
    X, y = readings.frames()
    if y.isna().all():
        raise DataError(f"The column {quote(readings.value_name)} has no readings. Check value=.")
    if table.header_repeats and options.unit is None and X.duplicated(["unit", "time"]).any():
        raise DataError(
            f"The header on line {table.header_line} comes again, above the same units and times. "
            "Keep one table in the file, or give the units of each their own ids."
        )
    X.attrs["read_panel"] = {
        **source,
        "decimal": decimal or table.header.notation.seen or ".",
        "header_line": table.header_line or False,
        "layout": layout,
        **readings.choices,
        "skipped_lines": table.skipped_lines[:_LISTED_LINES],
        "skipped_columns": readings.left_out,
        "n_units": int(X["unit"].nunique()),
        "n_readings": int(y.count()),
        "n_missing": int(y.isna().sum()),
    }
    if verbose:
        print(describe_choices(X.attrs["read_panel"]))
    return X, y


def describe_choices(choices: Mapping[str, Any]) -> str:
    """``X.attrs["read_panel"]`` in two lines."""

    def settings(*names: str) -> str:
        return ", ".join(f"{name}={choices[name]!r}" for name in names if choices[name] is not None)

    missing = f" ({choices['n_missing']} more are missing)" if choices["n_missing"] else ""
    first = f"Read {choices['n_readings']} readings of {choices['n_units']} units{missing}: "
    first += settings("layout", "unit", "time", "value")
    second = "File: " + settings("sheet", "encoding", "separator", "decimal", "header_line", "time_format")
    if lines := choices["skipped_lines"]:
        second += f"; skipped lines {', '.join(map(str, lines[:10]))}{', ...' if len(lines) > 10 else ''}"
    if choices["skipped_columns"]:
        second += f"; skipped columns {listing(choices['skipped_columns'])}"
    return f"{first}\n{second}"


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    with open(os.path.expanduser(os.fspath(path)), "rb") as file:
        # A pipe or a device declares no size, so the bytes are counted as they come too.
        size = os.fstat(file.fileno()).st_size
        data = bytearray()
        while max(size, len(data)) <= limits.MAX_FILE_BYTES:
            chunk = file.read(1 << 20)
            if not chunk:
                return bytes(data)
            data += chunk
    raise limits.too_large(limits.MAX_FILE_BYTES, "bytes")


def _load(data: bytes, options: Options) -> tuple[Table, dict[str, str | None]]:
    """The table in the file, and the choices that are about the file's form."""
    if data.startswith(b"PK\x03\x04"):
        grid, sheet = read_workbook(data, options)
        return find_table(grid, options, None), {"sheet": sheet, "encoding": None, "separator": None}
    for signature, name in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise DataError(f"The file is {name}. Save the readings as CSV or xlsx.")
    text, encodings = decode(data, options.encoding)
    text = text.removeprefix("\ufeff")
    separator = options.separator or find_separator(text)
    table = find_table(build_grid(split_rows(text, separator), options.na_values), options, separator)
    if len(encodings) > 1:
        header = [table.header_line] if table.header_line else []
        check_agreement(data, encodings, header + table.columns[0].lines.tolist())
    return table, {"sheet": None, "encoding": encodings[0], "separator": separator}
