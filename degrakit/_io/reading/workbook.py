"""From an xlsx, xls or ods workbook to rows of cells.

Each format has its own library, because a cell must be read on the scale that its number format shows.
"""

import datetime
import importlib
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from degrakit._io.reading import limits
from degrakit._io.reading.grid import Cell, Grid, Row, build_grid
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import NUMBER, classify, clean, listing, quote
from degrakit.exceptions import DataError

_SHEET_ROWS = 1_048_576
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])[^<>]*")
_ODS_SPACES = re.compile(rb"text:c\s*=\s*.(\d+)")


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Callable[[], Iterator[Row]]


def read_workbook(data: bytes, options: Options) -> tuple[Grid, str]:
    """The cells of the sheet that holds the readings, and its name."""
    # openpyxl warns of the styles and extensions that it could not write back.
    with readable("xlsx, xls or ods"), warnings.catch_warnings(action="ignore"):
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            # zipfile never unpacks more than the size a member declares, so these sizes can be trusted.
            limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
            sheets = _ods(archive) if "content.xml" in archive.namelist() else _xlsx(data)
        else:
            sheets = _xls(data)
        sheet = _choose_sheet(sheets, options.sheet)
        return build_grid(sheet.rows(), options.na_values), sheet.name


@contextmanager
def readable(kind: str) -> Iterator[None]:
    """A damaged file fails in the zip, zlib, XML or library layer, each in its own way."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"The file is not a readable {kind} file ({quote(str(error))}). Save it again, with no password, or as CSV."
        ) from error


def library(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DataError(
            f"Reading this file needs the {extra} extra: pip install 'degrakit[{extra}]'."
        ) from error


def _choose_sheet(sheets: list[_Sheet], wanted: str | int | None) -> _Sheet:
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.visible]
        found = [sheet for sheet in visible if len(visible) == 1 or _holds_numbers(sheet)]
        problem = f"{len(found)} sheets hold a table of numbers"
    else:
        found = [sheet for at, sheet in enumerate(sheets) if wanted in (at, sheet.name)]
        problem = f"There is no sheet {wanted!r}"
    if len(found) != 1:
        raise DataError(
            f"{problem}. Pass sheet= with one of {listing([sheet.name for sheet in found or sheets])}."
        )
    return found[0]


def _holds_numbers(sheet: _Sheet) -> bool:
    rows = (cells for _, cells in islice(sheet.rows(), limits.SAMPLE_ROWS) if sum(c != "" for c in cells) > 1)
    return sum(any(classify(clean(str(cell)))[0] == NUMBER for cell in cells) for cells in rows) > 1


def _xlsx(data: bytes) -> list[_Sheet]:
    library("defusedxml", "excel")  # With it, openpyxl refuses XML entities that expand without end.
    load = partial(library("openpyxl", "excel").load_workbook, read_only=True, keep_links=False)

    def formulas(title: str) -> Iterator[tuple[int, tuple[object, ...]]]:
        """The sheet again, with formulas in place of their results. It is opened only if a row is asked for."""
        sheet = load(io.BytesIO(data))[title]
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows(values_only=True), 1)

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
        seen, again = 0, formulas(sheet.title)
        for line, row in enumerate(sheet.iter_rows(), 1):
            seen += len(row)
            if line > _SHEET_ROWS:
                raise limits.too_large(_SHEET_ROWS, "rows in a sheet")
            if seen > limits.MAX_CELLS:
                raise limits.too_large(limits.MAX_CELLS, "cells")
            cells = ["" if cell.value is None else as_shown(cell.value, cell.number_format) for cell in row]
            # A formula that no spreadsheet has worked out yet must not pass for an empty cell.
            blanks = [
                at for at, c in enumerate(row) if c.value is None and c.data_type == "n" and c.number_format
            ]
            if blanks and (written := next((values for number, values in again if number == line), None)):
                for at in blanks:
                    cells[at] = "" if written[at] is None else "formula with no saved result"
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                yield line, cells

    sheets = load(io.BytesIO(data), data_only=True).worksheets
    return [_Sheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet)) for sheet in sheets]


def _xls(data: bytes) -> list[_Sheet]:
    xlrd = library("xlrd", "excel")
    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def shown(cell: Any) -> Cell:
        style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str if cell.value != "" else ""
        if cell.ctype == xlrd.XL_CELL_DATE:
            elapsed = "[h" in style.lower() or cell.value < 1
            span = datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
            return as_shown(span if elapsed else xlrd.xldate_as_datetime(cell.value, book.datemode), "")
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return as_shown(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, style)

    def rows(sheet: Any) -> Iterator[Row]:
        return enumerate(([shown(cell) for cell in row] for row in sheet.get_rows()), 1)

    return [_Sheet(sheet.name, not sheet.visibility, partial(rows, sheet)) for sheet in book.sheets()]


def _ods(archive: zipfile.ZipFile) -> list[_Sheet]:
    calamine = library("python_calamine", "excel")
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        for name in ("mimetype", "META-INF/manifest.xml"):
            new.writestr(name, archive.read(name))
        new.writestr("content.xml", _checked_ods(archive.read("content.xml")))
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(copy.getvalue()))

    def rows(name: str) -> Iterator[Row]:
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return enumerate(([as_shown(cell, "") for cell in row] for row in cells), 1)

    visible = calamine.SheetVisibleEnum.Visible
    return [
        _Sheet(sheet.name, sheet.visible == visible, partial(rows, sheet.name))
        for sheet in book.sheets_metadata
    ]


def _checked_ods(content: bytes) -> bytes:
    """The sheets' XML for calamine, which unpacks repeated cells whatever their number, takes 5% for 0.05
    and takes an error for an empty cell. The rows of all the sheets count towards the limits together."""
    row = column = top = widest = height = size = 0

    def check(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column, top, widest, height, size
        repeat = int(found[1]) if (found := re.search(rb"-repeated\s*=\s*.(\d+)", tag[0])) else 1
        if tag[1].endswith(b"cell"):
            column += repeat
        else:
            row, column, height = (top if tag[1] == b"table" else row + repeat), 0, repeat
        if b"value" in tag[0]:
            top, widest = row, max(widest, column)
            limits.check_shape(top, widest)
            after = _ODS_TAG.search(content, tag.end())
            cell = content[tag.start() : after.start() if after else None]
            size += repeat * height * (len(cell) + sum(map(int, _ODS_SPACES.findall(cell))))
            limits.check_unpacked(size)
        if b'value-type="error"' in tag[0]:
            return re.sub(
                rb'\soffice:(string-)?value="[^"]*"', b"", re.sub(rb'type="\w+"', b'type="string"', tag[0])
            )
        if b'value-type="percentage"' in tag[0]:
            return re.sub(
                rb'(?<=office:value=")[^"]+', lambda n: b"%r" % float(Decimal(n[0].decode()) * 100), tag[0]
            )
        return tag[0]

    return _ODS_TAG.sub(check, content)


def as_shown(value: object, number_format: str | None) -> Cell:
    """The cell at full precision, but on the scale shown: 5% is 5, as it is once saved as CSV."""
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {(datetime.datetime.min + value % datetime.timedelta(days=1)).time()}"
    value = float(value) if isinstance(value, Decimal) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        return str(value)
    style = re.sub(r'"[^"]*"|[\\_].', "", number_format or "")
    if "%" in style:
        value = float(Decimal(repr(value)) * 100)
    if value != int(value) or (isinstance(value, float) and abs(value) >= 1e16):
        return value
    return str(int(value)).zfill(len(style) if set(style) == {"0"} else 0)
