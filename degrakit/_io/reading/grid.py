"""The cells of a file as a matrix of codes, so that each distinct cell is interpreted once."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from degrakit._io.reading import limits
from degrakit._io.reading.spelling import MISSING, NUMBER, classify, clean
from degrakit.exceptions import DataError

# A float is a number that a workbook stores as such, and so has no decimal mark to doubt.
Cell = str | float
Row = tuple[int, Sequence[Cell]]


@dataclass(frozen=True)
class Words:
    """The distinct cells, indexed by code. Code 0 is the empty cell."""

    text: np.ndarray
    kind: np.ndarray
    point: np.ndarray
    comma: np.ndarray
    measure: np.ndarray
    bound: np.ndarray


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, with the line each is on and the number of fields it had."""

    words: Words
    codes: np.ndarray
    lines: np.ndarray
    widths: np.ndarray


class _Codes(dict[Cell, int]):
    """Gives cells that look the same one code."""

    def __init__(self) -> None:
        super().__init__({"": 0})
        self.words: list[Cell] = [""]

    def __missing__(self, cell: Cell) -> int:
        word = clean(cell) if isinstance(cell, str) else cell
        code = self[cell] = self.setdefault(word, len(self.words))
        if code == len(self.words):
            self.words.append(word)
        return code


def build_grid(rows: Iterable[Row], na_values: Sequence[str | float] | None) -> Grid:
    """Gather numbered rows, padding the short ones with empty cells."""
    index = _Codes()
    flat, lines, widths = array("i"), array("i"), array("i")
    widest = 0
    for line, cells in rows:
        widest = max(widest, len(cells))
        limits.check_shape(len(lines) + 1, widest)
        row = [index[cell] for cell in cells]
        if any(row):
            flat.extend(row)
            lines.append(line)
            widths.append(len(row))
    if not lines:
        raise DataError("The file is empty.")
    width = np.asarray(widths)
    codes = np.zeros((len(width), width.max()), dtype=np.int32)
    codes[np.arange(codes.shape[1]) < width[:, None]] = flat
    return Grid(_interpret(index.words, na_values or ()), codes, np.asarray(lines), width)


def encode(cells: Iterable[str]) -> tuple[np.ndarray, Words]:
    """The codes and words of cells that are not in the file as they stand."""
    index = _Codes()
    return np.array([index[cell] for cell in cells], dtype=np.int32), _interpret(index.words, ())


def _interpret(cells: list[Cell], na_values: Sequence[str | float]) -> Words:
    found = np.fromiter(
        (classify(cell) if isinstance(cell, str) else (NUMBER, cell, cell, "", 0) for cell in cells),
        dtype=[("kind", "i1"), ("point", "f8"), ("comma", "f8"), ("measure", "O"), ("bound", "i1")],
        count=len(cells),
    )
    text = np.array([str(cell) for cell in cells], dtype=object)
    for marker in (clean(str(marker)) for marker in na_values):
        _, number, _, _, bound = classify(marker)
        same_number = np.where(np.isnan(found["point"]), found["comma"], found["point"]) == number
        same_number &= found["bound"] == bound
        found[((text == marker) | same_number) & (text != "")] = (MISSING, np.nan, np.nan, "", 0)
    return Words(text, *(found[field].copy() for field in found.dtype.names or ()))
