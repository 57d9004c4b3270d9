"""From text to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from degrakit._io.reading import limits
from degrakit._io.reading.grid import Row
from degrakit._io.reading.spelling import DATE, DURATION, NUMBER, classify, clean
from degrakit.exceptions import DataError

_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_SEPARATOR_LINE = re.compile(r'\ufeff?"?sep=([^"\r\n])"?[\r\n]', re.IGNORECASE)
# Code fences, and the rules drawn under a header.
_DECORATION = re.compile(r"```\w*\s*|[\s|+:]*[-=]{3}[-=\s|+:]*")
_LONE_SPACE = re.compile(r"(?<=\S) (?=\S)")
_SAMPLE_CHARACTERS = 200_000


def find_separator(text: str) -> str:
    """The separator that leaves the most characters in cells that are numbers or dates.

    Counting fields, as ``csv.Sniffer`` does, cannot tell a decimal comma from a separator.
    """
    if declared := _SEPARATOR_LINE.match(text):
        return declared[1]
    lines = _sample(text)
    scores = {separator: _score(lines, separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: (scores[separator], sum(separator in line for line in lines)))
    # Ids and dates hold spaces too, so spaces win only where nothing else plainly separates.
    plain = re.compile(r"\D,|,\D" if best == "," else re.escape(best))
    with_digits = [re.sub(r'"[^"]*"', "_", line) for line in lines if re.search(r"\d", line)]
    if scores[best] and 2 * sum(bool(plain.search(line)) for line in with_digits) > len(with_digits):
        return best
    return " " if _score(lines, " ") > scores[best] else best


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """The rows of the text, each with the line it starts on."""
    if max(text.count("\n"), text.count("\r")) > limits.MAX_ROWS:
        raise limits.too_large(limits.MAX_ROWS, "rows")
    if (_count_words(text) if separator == " " else text.count(separator)) > limits.MAX_CELLS:
        raise limits.too_large(limits.MAX_CELLS, "cells")
    lines = (match[0] for match in _LINE.finditer(text))
    if separator == " " and _is_aligned(_sample(text)):
        lines = (_LONE_SPACE.sub("\xa0", line) for line in lines)
    reader = _reader(lines, separator)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _check_line_breaks(cells, separator, line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"Line {line} has a very long cell or a quotation mark that is never closed."
        ) from None


def _count_words(text: str) -> int:
    pieces = (text[at : at + (1 << 20) + 1].encode(errors="replace") for at in range(0, len(text), 1 << 20))
    inked = (np.frombuffer(piece, dtype=np.uint8) > ord(" ") for piece in pieces)
    return sum(int(np.count_nonzero(ink[1:] > ink[:-1])) for ink in inked)


def _sample(text: str) -> list[str]:
    return [line[0] for line in islice(_LINE.finditer(text[:_SAMPLE_CHARACTERS]), limits.SAMPLE_ROWS)]


def _is_aligned(lines: list[str]) -> bool:
    """Whether runs of spaces part the columns, so that a lone space is inside a name, an id or a date."""
    rows = [cells for line in lines if len(cells := re.split(r"\s{2,}", line.strip())) > 1]
    crowded = any(
        re.search(r'"|(^| )[-+\d.,]*\d [-+\d.,]+( |$)', cell[:100]) for cells in rows for cell in cells
    )
    return len(rows) > len(lines) / 2 and len(set(map(len, rows))) == 1 and not crowded


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(
        (_prepare(line, separator) for line in lines), delimiter=separator, skipinitialspace=True
    )


def _prepare(line: str, separator: str) -> str:
    if len(line) > limits.MAX_COLUMNS:
        fields = line.split(None if separator == " " else separator, limits.MAX_COLUMNS)
        limits.check_shape(1, len(fields))
    elif _DECORATION.fullmatch(line):
        return "\n"
    if separator != " ":
        return line
    # "Time (h)" is one name.
    line = line.replace("\t", " ").strip()
    return re.sub(r"(?<=[^\W\d]) (?=[(\[])", "\xa0", line) + "\n"


def _score(lines: list[str], separator: str) -> int:
    score = 0
    for line in lines:
        try:
            cells: list[str] = next(_reader([line[: limits.MAX_COLUMNS - 1]], separator), [])
        except csv.Error:
            continue
        if len(cells) > 1:
            words = map(clean, cells[:50])
            score += sum(len(word) for word in words if classify(word)[0] in (NUMBER, DATE, DURATION))
    return score


def _check_line_breaks(cells: list[str], separator: str, line: int) -> None:
    """A stray quotation mark folds the rows after it into one cell."""
    for cell in cells:
        for inner in cell.splitlines()[1:]:
            parts = inner.split(separator)
            if len(parts) > 1 and any(classify(clean(part))[0] == NUMBER for part in parts[:50]):
                raise DataError(
                    f"A quotation mark opened on line {line} takes in the rows after it. Close or remove it."
                )
