"""The rows among and below the readings that are not readings: section titles, notes and calculations."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from degrakit._io.reading import limits
from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column
from degrakit._io.reading.grid import Grid
from degrakit._io.reading.spelling import NUMBER, TEXT, is_quantity, quote
from degrakit.exceptions import DataError

_SETTINGS = (
    re.compile(r"()\D*?((?:(?<!\w)-)?\d+(?:[.,]\d+)?) ?(?:[°º] ?C|℃)\D*"),
    re.compile(r"[# ]*(\D+?) ?[:=] ?(-?\d+(?:\.\d+)?)"),
)


def end_of_data(grid: Grid, start: int, header: np.ndarray) -> int:
    """Where the totals, notes and calculations below the data begin."""
    end, text, kind = len(grid.codes), grid.words.text, grid.words.kind
    corner = int(np.argmax(grid.codes[start : start + limits.SAMPLE_ROWS].any(axis=0)))
    wide = is_quantity(kind[header]).sum() > 1 and not words.says(text[header[corner]], words.TIME)
    for row in range(end - 1, max(start, end - limits.SAMPLE_ROWS), -1):
        cells, above = grid.codes[row][grid.codes[row] != 0], grid.codes[start:row, corner]
        lead = text[code := grid.codes[row, corner]]
        like_first = any(words.stem(lead) == words.stem(text[first]) for first in above[:2])
        if (like_first or code in above) if code else 0 in above[:2]:
            break  # It goes on with the table's ids or times.
        is_total = words.is_only(text[cells[0]], words.SUMMARY | {"grand", "standard", "dev"})
        could_be_id = lead and (wide or kind[above[0]] == TEXT or words.is_condition(lead))
        could_be_time = lead[:1].isdigit() or words.says(lead, words.TIME)
        if end == row + 1 and (is_total or (kind[cells] == TEXT).all()):
            end = row
        elif (could_be_id or could_be_time) and not is_total and is_quantity(kind[cells]).sum() > 1:
            break
        elif grid.lines[row] > grid.lines[row - 1] + 1:
            end = row  # A blank line sets it apart, and nothing from here down could be a row of readings.
    return end


def find_titles(grid: Grid, rows: np.ndarray, start: int, repeats: bool) -> tuple[dict[int, str], np.ndarray]:
    """The titles of sections by row, and the rows of readings. `repeats` says that the header does."""
    codes = grid.codes[rows]
    filled, numbers = np.count_nonzero(codes, axis=1), is_quantity(grid.words.kind[codes]).sum(axis=1)
    sparse = (filled == 1) | (numbers == 0) | ((numbers == 1) & (filled < filled.max(initial=0)))
    titles = {int(row): title for row in rows[sparse] if (title := _title(grid, row))}
    comments = [row for row, title in titles.items() if re.match(r"#\D", title)]
    # "U3" or "3000 h" alone is a unit or a time with no readings.
    leads = codes[np.arange(len(rows)), np.argmax(codes != 0, axis=1)][~np.isin(rows, list(titles))]
    usual = set(map(words.stem, grid.words.text[pd.unique(leads)])) if titles else set()
    titles = {r: t for r, t in titles.items() if "=" in t or words.stem(t) not in usual}
    titles = {r: t for r, t in titles.items() if not re.fullmatch(r"#\D+", t)}
    rows = rows[(rows >= start) & ~np.isin(rows, comments)]
    readings = rows[~np.isin(rows, list(titles))]
    if not titles or not len(readings) or min(titles) < readings[0]:
        return titles, readings
    # The title of the first section may stand above the header.
    settings = [row for row, title in titles.items() if _is_setting(title) and row not in comments]
    for row in range(start - 2, max(start - 6, -1), -1):
        first = _title(grid, row)
        alike = words.stem(first) == words.stem(titles[min(titles)])
        if first and (repeats or alike or settings or _is_setting(first)):
            return {row: first} | titles, readings
    row = (settings or list(titles))[0]
    again = grid.codes[readings[readings > row][:1], 0] == grid.codes[readings[0], 0]
    set_apart = grid.lines[row] > grid.lines[row - 1] + 1 and readings[-1] > row
    if settings or ((again.any() or set_apart) and row not in comments):
        raise DataError(
            f"Line {grid.lines[row]}: {quote(titles[row].partition(': ')[0])} looks like the title of a section, but "
            "the readings above it have none. Give them a title too, or delete what is not readings below them."
        )
    return {}, rows


def _title(grid: Grid, row: int) -> str:
    """A title stands alone in its row, or is a condition and its level, or is a comment."""
    codes = grid.codes[row][grid.codes[row] != 0]
    lead, kind = grid.words.text[codes[0]], grid.words.kind[codes[0]]
    if len(codes) == 1:
        return lead if kind == TEXT or (kind == NUMBER and (grid.codes[row, 0] or words.stem(lead))) else ""
    named = len(codes) <= 3 and words.is_condition(lead) and not words.is_numbered(lead.removesuffix(" C"))
    named |= len(codes) == 2 and bool(re.search("°|℃", grid.words.text[codes[1]]))
    comment = re.match(r"#\D", lead) and not is_quantity(grid.words.kind[codes]).any()
    return f"{lead.rstrip(':= ')}: {' '.join(grid.words.text[codes[1:]])}" if named or comment else ""


def _is_setting(title: str) -> bool:
    return bool(re.search(r"\d", title) and (words.is_condition(title) or re.match(r"\d+ ?\D", title)))


def section_columns(titles: dict[int, str], rows: np.ndarray, like: Column) -> list[Column]:
    """The title that each row stands under: one column, or one for each rank where titles are nested."""
    nested = any(row + 1 in titles for row in titles)
    ranks: dict[str, dict[int, str]] = {}
    for row, title in titles.items():
        ranks.setdefault(words.stem(title) if nested else "", {})[row] = title
    columns: list[Column] = []
    for rank in ranks.values():
        name = f"section {len(columns) + 1}" if columns else "section"
        column = replace(like, name=name, named=True).spelt(["", *rank.values()])
        column = replace(column, codes=column.codes[np.searchsorted(list(rank), rows)])
        if column.levels > 1:
            columns.append(as_setting(column))
    return columns


def as_setting(column: Column) -> Column:
    """Labels that all read "Load: 5" as a column "Load", and "Aged at 85 °C" as a column "temperature"."""
    for pattern in _SETTINGS:
        found = {word: match for word in column.distinct if (match := pattern.fullmatch(word))}
        names = {match[1] or "temperature" for match in found.values()}
        numbers = {word: match[2].replace(",", ".") for word, match in found.items()}
        if len(names) == 1 and len(set(numbers.values())) == column.levels:
            return replace(column, name=names.pop()).respell(defaultdict(str, numbers).__getitem__)
    return column
