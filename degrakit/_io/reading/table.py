"""Finding the table in a grid: its header, and what above and below it is not data."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from degrakit._io.reading import limits, vocabulary
from degrakit._io.reading.column import Column, Notation, marks_shown
from degrakit._io.reading.grid import Grid
from degrakit._io.reading.margins import end_of_data, find_titles, section_columns
from degrakit._io.reading.options import Options
from degrakit._io.reading.spelling import DATE, EMPTY, NUMBER, TEXT, is_quantity, listing, quote
from degrakit.exceptions import DataError

_MARGIN_ROWS = 30
_ONE_TABLE = "Keep one table in a file: several files can be read together."


@dataclass(frozen=True)
class Table:
    """Named columns of equal length."""

    columns: list[Column]
    header: Column
    """The names, one cell a column."""
    margin: list[Column]
    """The rows set aside near the header, one cell a column."""
    extras: list[Column]
    """Columns made from the titles of sections."""
    header_line: int | None
    skipped_lines: list[int]
    header_repeats: bool

    def find(self, key: str | int, argument: str, among: list[Column] | None = None) -> Column:
        """The column with this name, whatever its case and spaces, or at this position."""
        found = self.matches(key, among)
        if len(found) == 1:
            return found[0]
        if found:
            raise DataError(f"{len(found)} columns are named {key!r}. Pass {argument}= as a position from 0.")
        raise DataError(f"{argument}={key!r} is not a column. {self.summary}")

    def matches(self, key: str | int, among: list[Column] | None = None) -> list[Column]:
        if not isinstance(key, str):
            found = self.columns[key : key + 1] if key >= 0 else []
            return found if among is None or not found else self.matches(found[0].name, among)
        columns, squeeze = self.columns + self.extras if among is None else among, vocabulary.squeeze
        return [c for c in columns if c.name == key] or [
            c for c in columns if squeeze(c.name) == squeeze(key)
        ]

    def positions(self, columns: list[Column]) -> np.ndarray:
        at = {column: at for at, column in enumerate(self.columns)}
        return np.array([at[column] for column in columns], dtype=int)

    def constant(self, name: str, text: str) -> Column:
        """A column that says the same in every row."""
        first = self.columns[0]
        return replace(first, name=name, codes=np.zeros_like(first.codes), named=True).respell(lambda _: text)

    @property
    def details(self) -> dict[str, Any]:
        """The conditions and the numbers stated above the header, such as "Temperature, 85"."""
        pairs = (
            row.distinct if row.levels > 1 else re.split("[:=]", "".join(row.distinct)) for row in self.margin
        )
        found = {pair[0].strip("#: "): pair[1] for pair in pairs if 1 < len(pair) < 4}
        cells = (replace(self.header.take(np.arange(1)), name=name).spelt([found[name]]) for name in found)
        return {
            c.name: c.covariate()[0] for c in cells if c.kind == NUMBER or vocabulary.is_condition(c.name)
        }

    @property
    def summary(self) -> str:
        where = f"Line {self.header_line} names" if self.header_line else "The file has"
        return f"{where} the columns {listing([column.name for column in self.columns])}."


def find_table(grid: Grid, options: Options, separator: str | None) -> Table:
    """The table in the grid. `separator` is None for a workbook."""
    top, start = _locate_header(grid, options.header_line)
    header = grid.codes[top] if top is not None else np.zeros(grid.codes.shape[1], dtype=np.int32)
    below = 0 if top is None else top + 1
    rows = np.arange(below, end_of_data(grid, start, header))
    repeats = (grid.codes[rows] == header).all(axis=1)
    titles, rows = find_titles(grid, rows[~repeats], start, bool(repeats.any()))
    if not len(rows):
        raise DataError("The file has no readings below its header.")
    if separator is not None:
        header = _align_header(grid, header, top, rows, separator)
    body = grid.codes[rows]
    used = np.flatnonzero(body.any(axis=0) | (header != 0))
    notation = Notation(options.decimal, _decimal_mark(grid, header, body), separator == ",")
    lines, cells = grid.lines[rows], np.ascontiguousarray(body.T)
    columns = [
        Column(name or f"column {at + 1}", cells[at], lines, grid.words, notation, named=bool(name))
        for at, name in zip(used, grid.words.text[header[used]], strict=True)
    ]
    header_line = None if top is None else int(grid.lines[top])
    names = Column("", header[used], np.full(len(used), header_line or 0), grid.words, notation)
    margin = [
        replace(names, codes=grid.codes[row, used], lines=np.full(len(used), grid.lines[row]))
        for row in range(max(below - _MARGIN_ROWS, 0), start)
        if row != top
    ]
    skipped = np.ones(len(grid.lines), dtype=bool)
    skipped[rows] = False
    skipped_lines = [line for line in grid.lines[skipped].tolist() if line != header_line]
    if options.header_line is None:
        # A row "Unit, 0, 300" below the header starts another table, and is not a unit called "Unit".
        corners = {columns[0].name.casefold(), "unit", "id", "serial", "sample", "specimen"}
        worded = columns[0].take(columns[0].kinds == TEXT)
        worded.refuse(
            worded.where(lambda word: word.casefold() in corners),
            f"looks like the header of another table, below that of line {header_line}. {_ONE_TABLE}",
        )
    sections = section_columns(titles, rows, columns[0])
    return Table(columns, names, margin, sections, header_line, skipped_lines, bool(repeats.any()))


def _locate_header(grid: Grid, header_line: int | None) -> tuple[int | None, int]:
    """The row of the header, if any, and the first row of data."""
    if header_line is None:
        return _Head(grid).locate()
    if not header_line:
        return None, 0
    (found,) = np.nonzero(grid.lines == header_line)
    if not len(found):
        raise DataError(
            f"header_line={header_line} is blank or past the end of the file. Lines count from 1."
        )
    return int(found[0]), _skip_measures(grid, int(found[0]) + 1)


def _skip_measures(grid: Grid, row: int) -> int:
    """Step over the rows of units of measure under a header: dashes, or words where numbers belong."""
    codes = grid.codes[row : row + limits.SAMPLE_ROWS]
    kinds = grid.words.kind[codes]
    quantity, text = is_quantity(kinds), kinds == TEXT
    numeric = quantity.sum(axis=0) >= np.maximum(text.sum(axis=0) - 1, 1)
    measures = ~quantity.any(axis=1) & (text[:, numeric].any(axis=1) | ~text.any(axis=1))
    for cells, is_measures in zip(codes[:2], measures, strict=False):
        first = grid.words.text[cells[np.argmax(cells != 0)]]
        # "Lot, A, A, B" describes the units of a wide table.
        if not is_measures or vocabulary.says(first, vocabulary.GROUP):
            break
        row += 1
    return row


class _Head:
    """The leading rows, judged against what the columns hold in most of them."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.codes = grid.codes[: limits.SAMPLE_ROWS]
        self.kinds = grid.words.kind[self.codes]
        self.filled = self.kinds != EMPTY
        self.quantity = is_quantity(self.kinds)
        (data,) = np.nonzero(self.quantity.any(axis=1) & (self.filled.sum(axis=1) > 1))
        if not len(data):
            raise DataError(
                f"No table of readings was found; line {grid.lines[0]} holds {self._show(0)}. "
                "If the file has one, pass separator= or header_line=."
            )
        # Export details above the table can outnumber its rows, but they come first and are narrower.
        weight = self.filled[data].sum(axis=1) ** 2 * np.arange(1, len(data) + 1)
        self.core = weight @ self.filled[data] > weight.sum() / 2
        self.numeric = weight @ self.quantity[data] > weight @ (self.kinds[data] == TEXT)
        self.words_over_numbers = ((self.kinds == TEXT) & self.numeric).sum(axis=1)
        self.data: list[int] = data.tolist()

    def locate(self) -> tuple[int, int]:
        full = [row for row in self.data if self.filled[row, self.core].all()]
        clean = (row for row in full if not self.words_over_numbers[row] and not self._heads_wide_table(row))
        first = next(clean, self.data[-1])
        above = [row for row in range(first) if self._is_header(row)]
        if not above:
            line = self.grid.lines[first]
            raise DataError(
                f"No header was found above line {line} ({self._show(first)}). Pass header_line= with "
                "the line that names the columns, or header_line=False if there is none."
            )
        # Group names, column names and units of measure can be stacked.
        stack = [row for row in above if row >= above[-1] - 2]
        top = max(stack, key=lambda row: self._merit(row, first))
        self._refuse_table_above(top)
        return top, _skip_measures(self.grid, top + 1)

    def _refuse_table_above(self, top: int) -> None:
        """A narrower table of readings higher up must not be skipped as if it were a title."""
        counts = self.quantity.sum(axis=1) * (self.quantity.sum(axis=1) > 1)
        higher = np.flatnonzero(counts[: max(top - 2, 0)])
        if len(higher) > 3 and 2 * counts[higher].sum() > counts[top:].sum():
            raise DataError(
                f"Line {self.grid.lines[higher[0]]} begins a table of numbers above the header on line "
                f"{self.grid.lines[top]}. Delete the one below if it is calculations, or pass "
                f"header_line={self.grid.lines[top]} if it holds the readings."
            )
        corner = int(np.argmax(self.filled[top]))
        for row in range(top - 2):
            alike = self.codes[row, corner] == self.codes[top, corner] and self.filled[row].sum() > 2
            if alike and self.quantity[row + 1 : row + 3].any(axis=1).all():
                raise DataError(
                    f"Lines {self.grid.lines[row]} and {self.grid.lines[top]} both look like headers. {_ONE_TABLE}"
                )

    def _show(self, row: int) -> str:
        return listing(self._names(row))

    def _names(self, row: int) -> list[str]:
        return list(self.grid.words.text[self.codes[row][self.filled[row]]])

    def _is_header(self, row: int) -> bool:
        # A corner may be blank, and R writes no name over its row names.
        if self.filled[row].sum() < 2 or (self.core & ~self.filled[row]).sum() > 1:
            return False
        words = self.words_over_numbers[row]
        return bool(words > self.quantity[row].sum() or self._heads_wide_table(row))

    def _heads_wide_table(self, row: int) -> bool:
        """Whether a row is a name or a blank corner, followed by distinct times or ids that are numbers."""
        labels = self.codes[row][self.quantity[row]]
        corner = int(np.argmax(self.core))
        name = self.grid.words.text[self.codes[row, corner]]
        named = vocabulary.is_only(name, vocabulary.UNIT | vocabulary.TIME)
        if len(set(labels)) < max(2, len(labels) * (not named)) or self._follows_header(row):
            return False
        if not self.filled[row, corner]:
            return bool(row <= self.data[0] or self.filled[row + 1 :, corner].all())
        code = self.codes[row, corner]
        if self.kinds[row, corner] != TEXT or (self.codes[row + 1 : row + 2, corner] == code).any():
            return False
        if (
            self.numeric[corner]
            or (self.kinds[row] == DATE).sum() > (self.kinds[row + 1 :] == DATE).sum() + 1
        ):
            return True
        if vocabulary.is_numbered(name) and len(name) > 1:
            return False
        times = self.grid.words.point[labels]
        counted = (times % 10 == 0) | np.isin(self.grid.words.measure[labels], list(vocabulary.SPAN))
        schedule = len(times) > 2 and (np.diff(times) > 0).all() and counted.all()
        # "Main lot, 0.1, 0.5" is a row of readings, if it is not the first row with numbers.
        readings = row > self.data[0] and not named and (times % 1 > 0).all()
        words = vocabulary.UNIT | vocabulary.TIME | vocabulary.GROUP
        return bool(schedule) or (vocabulary.says(name, words) and not readings)

    def _follows_header(self, row: int) -> bool:
        """Whether one of the rows above names every column differently."""
        names = (
            self.codes[above][self.core]
            for above in range(max(row - 3, 0), row)
            if not self.quantity[above].any()
        )
        return any(codes.all() and len(set(codes)) == len(codes) for codes in names)

    def _merit(self, row: int, first_data: int) -> tuple[int, ...]:
        """How much a row looks like the column names, the weightiest sign first."""
        names = self._names(row)[:50]
        only_measures = all(re.fullmatch(r"[(\[].*[)\]]|\D{1,3}", name) for name in names)
        roles = (vocabulary.UNIT, vocabulary.TIME, vocabulary.VALUE)
        known = sum(any(vocabulary.says(name, words) for name in names if len(name) > 1) for words in roles)
        return (
            len(set(names)) == len(names),
            self.filled[row, self.core].sum(),
            self.filled[row, self.core][-1:].sum(),
            not only_measures,
            self.grid.widths[row] <= self.grid.widths[first_data] or known > 1,
            known - (known == 1 and bool(self.quantity[row].any())),
            -row if only_measures else row,
        )


def _align_header(
    grid: Grid, header: np.ndarray, top: int | None, rows: np.ndarray, separator: str
) -> np.ndarray:
    """The header above the right columns. A field too many would shift a row, so it is refused."""
    widths = grid.widths[rows]
    expected = int(widths[0] if top is None else grid.widths[top])
    one_short = top is not None and (widths == expected + 1).all() and grid.codes[rows, expected].any()
    if one_short and _are_row_names(grid, grid.codes[rows, 0], separator):
        return np.roll(header, 1)
    if top is not None and separator == ",":
        # A separator at the end of the header must not make room for the digits after a decimal comma.
        named = int(np.flatnonzero(header)[-1]) + 1
        expected = named if (widths > expected).any() else expected
    wrong = widths != expected if separator == " " else grid.codes[rows, expected:].any(axis=1)
    if wrong.any():
        row = rows[np.argmax(wrong)]
        shown = quote(separator.join(grid.words.text[grid.codes[row, : grid.widths[row]]]))
        remedy = "Write NA in empty cells and quote" if separator == " " else "Quote"
        raise DataError(
            f"Line {grid.lines[row]} ({shown}) has {grid.widths[row]} fields where {expected} are expected. "
            f"{remedy} cells that hold {separator!r}, or pass separator= or header_line=."
        )
    return header


def _are_row_names(grid: Grid, codes: np.ndarray, separator: str) -> bool:
    if len(np.unique(codes)) < len(codes):
        return False
    numbers = grid.words.point[codes]
    if separator == ",":  # Here the field too many could be the digits after a decimal comma.
        return bool((numbers == np.arange(1, len(codes) + 1)).all())
    return bool((grid.words.kind[codes] == TEXT).all() or ((numbers >= 1) & (numbers % 1 == 0)).all())


def _decimal_mark(grid: Grid, header: np.ndarray, body: np.ndarray) -> str | None:
    """The decimal mark, if the columns of numbers show one and only one."""
    kinds = grid.words.kind[body]
    numeric = (kinds == NUMBER).sum(axis=0) > (kinds == TEXT).sum(axis=0)
    # The point in an id such as 1.2 proves nothing.
    numeric &= [not vocabulary.is_only(name, vocabulary.UNIT | {"no"}) for name in grid.words.text[header]]
    points, commas = (shown.any() for shown in marks_shown(grid.words, body[:, numeric]))
    return None if points == commas else "." if points else ","
