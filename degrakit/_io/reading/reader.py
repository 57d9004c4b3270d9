"""``read_panel``."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from degrakit._io.reading.options import Options
from degrakit._io.reading.several import read_one, read_several
from degrakit._io.reading.spelling import listing

# pandas copies attrs at every operation, so the list of skipped lines is kept short.
_LISTED_LINES = 100


def read_panel(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    unit: str | int | Sequence[str | int] | None = None,
    time: str | int | None = None,
    value: str | int | None = None,
    layout: Literal["long", "units_in_columns", "units_in_rows", "one_unit"] | None = None,
    sheet: str | int | None = None,
    header_line: int | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    time_format: str | None = None,
    na_values: Sequence[str | float] | None = None,
    encoding: str | None = None,
    verbose: bool = False,
) -> tuple[pd.DataFrame, pd.Series]:
    """Read degradation readings from text files, workbooks or Parquet, long or wide.

    Whatever is left as None is found from the file. Where the file can be read in two ways, the error
    names the argument that settles it.

    Parameters
    ----------
    path : str, path-like or list of them
        A local file: CSV, TSV, space-separated, xlsx, xls, ods or Parquet, gzipped or not. Of several
        files, each that has no ids is one unit.
    unit : str, int, list or False, optional
        The column of ids, by name or position from 0. A list joins columns, for ids that start again in
        each group; "file" stands for the file's name. False makes each row its own unit, as in a
        destructive test.
    time : str or int, optional
        The column of times.
    value : str or int, optional
        The column of readings, or the quantity to pick where rows or columns hold several. For a wide
        file of one quantity, the name to give `y`.
    layout : {"long", "units_in_columns", "units_in_rows", "one_unit"}, optional
        One row a reading, one column a unit, one row a unit, or one unit that is named after the file.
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
        Words or numbers that mean "no reading", besides the usual ones. A row or column with such a
        word for its id is left out.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``.
    verbose : bool, default=False
        Print what was chosen.

    Returns
    -------
    X : DataFrame of shape (n_readings, 2 + n_other_columns)
        The columns ``unit`` and ``time`` (floats, dates or durations), then the file's other columns.
        Readings such as ``<0.01`` add a column ``censored``, to pass to the model as ``censored=``.
        ``X.attrs["read_panel"]`` records every choice.
    y : Series of shape (n_readings,)
        The readings, as floats. A missing reading is NaN in a long file, and has no row in a wide one.

    Raises
    ------
    DataError
        If the file is ambiguous, damaged or too large.
    OSError
        If it cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from degrakit import read_panel
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "assay.csv")
    ...     _ = path.write_text("Batch,Initial,3M,6M\\nL1,100.1,99.5,98.9\\nL2,100.3,99.4,98.6\\n")
    ...     X, y = read_panel(path)
    >>> X.assign(assay=y).head(4)
      unit  time  assay
    0   L1   0.0  100.1
    1   L1   3.0   99.5
    2   L1   6.0   98.9
    3   L2   0.0  100.3
    """
    options = Options(
        unit, time, value, layout, sheet, header_line, separator, decimal, time_format, na_values, encoding
    )
    if isinstance(path, str | bytes | os.PathLike):
        X, y, choices = read_one(os.fsdecode(path), options)
    else:
        X, y, choices = read_several([os.fsdecode(one) for one in path], options)
    X.attrs["read_panel"] = choices | {
        "skipped_lines": choices["skipped_lines"][:_LISTED_LINES],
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
    if "censored" in choices:
        first += f"; readings written as bounds are flagged in the column {choices['censored']!r}"
    second = f"{len(choices['files'])} files: " if "files" in choices else "File: "
    second += settings("sheet", "encoding", "separator", "decimal", "header_line", "time_format")
    if lines := choices["skipped_lines"]:
        second += f"; skipped lines {', '.join(map(str, lines[:10]))}{', ...' if len(lines) > 10 else ''}"
    if choices["skipped_columns"]:
        second += f"; skipped columns {listing(choices['skipped_columns'])}"
    return f"{first}\n{second}"
