"""From an xlsx workbook to rows of cells."""

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

from degrakit._io.reading import limits
from degrakit._io.reading.grid import Cell, Grid, Row, build_grid
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import NUMBER, classify, clean, listing, quote
from degrakit.exceptions import DataError

_SHEET_ROWS = 1_048_576


def read_workbook(data: bytes, options: Options) -> tuple[Grid, str]:
    """The cells of the sheet that holds the readings, and its name."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than the size a member declares, so these sizes can be trusted.
            if sum(member.file_size for member in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
                raise limits.too_large(limits.MAX_UNPACKED_BYTES, "bytes once unpacked")
        with warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it could not write back.
            warnings.simplefilter("ignore")
            sheet = _choose_sheet(_open(data, results=True).worksheets, options.sheet)
            return build_grid(_rows(sheet, _formulas(data, sheet.title)), options.na_values), sheet.title
    except (DataError, MemoryError):
        raise
    except (
        Exception
    ) as error:  # A damaged archive fails in the zip, zlib, XML or openpyxl layer, each its own way.
        raise DataError(
            f"The file is not a readable xlsx workbook ({quote(str(error))}). Save it again as xlsx or CSV."
        ) from error


def _open(data: bytes, *, results: bool) -> Any:
    try:
        import defusedxml  # noqa: F401  (with it, openpyxl refuses XML entities that expand without end)
        import openpyxl
    except ImportError as error:
        raise DataError("Reading a workbook needs the excel extra: pip install 'degrakit[excel]'.") from error
    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        found = [sheet for sheet in visible if len(visible) == 1 or _holds_numbers(sheet)]
        problem = f"{len(found)} sheets hold a table of numbers"
    else:
        found = [sheet for at, sheet in enumerate(sheets) if wanted in (at, sheet.title)]
        problem = f"There is no sheet {wanted!r}"
    if len(found) != 1:
        names = listing([sheet.title for sheet in found or sheets])
        raise DataError(f"{problem}. Pass sheet= with one of {names}.")
    return found[0]


def _holds_numbers(sheet: Any) -> bool:
    rows = (
        cells
        for _, cells in islice(_rows(sheet, iter(())), limits.SAMPLE_ROWS)
        if sum(c != "" for c in cells) > 1
    )
    return sum(any(classify(clean(str(cell)))[0] == NUMBER for cell in cells) for cells in rows) > 1


def _formulas(data: bytes, title: str) -> Iterator[tuple[int, tuple[object, ...]]]:
    """The sheet again, with formulas in place of their results. It is opened only if a row is asked for."""
    sheet = _open(data, results=False)[title]
    sheet.reset_dimensions()
    yield from enumerate(sheet.iter_rows(values_only=True), 1)


def _rows(sheet: Any, formulas: Iterator[tuple[int, tuple[object, ...]]]) -> Iterator[Row]:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    seen = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        seen += len(row)
        if line > _SHEET_ROWS:
            raise limits.too_large(_SHEET_ROWS, "rows in a sheet")
        if seen > limits.MAX_CELLS:
            raise limits.too_large(limits.MAX_CELLS, "cells")
        cells = ["" if cell.value is None else _as_shown(cell.value, cell.number_format) for cell in row]
        # A formula that no spreadsheet has worked out yet must not pass for an empty cell.
        blanks = [
            at for at, c in enumerate(row) if c.value is None and c.data_type == "n" and c.number_format
        ]
        if blanks and (written := next((values for number, values in formulas if number == line), None)):
            for at in blanks:
                cells[at] = "" if written[at] is None else "formula with no saved result"
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield line, cells


def _as_shown(value: object, number_format: str | None) -> Cell:
    """The cell at full precision, but on the scale shown: 5% is 5, as it is once saved as CSV."""
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {(datetime.datetime.min + value % datetime.timedelta(days=1)).time()}"
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        return str(value)
    style = re.sub(r'"[^"]*"|[\\_].', "", number_format or "")
    if "%" in style:
        value = float(Decimal(repr(value)) * 100)
    if value != int(value) or (isinstance(value, float) and abs(value) >= 1e16):
        return value
    return str(int(value)).zfill(len(style) if set(style) == {"0"} else 0)
