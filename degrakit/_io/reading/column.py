"""A run of cells, and its conversion to numbers, ids or a covariate."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.grid import Words, encode
from degrakit._io.reading.spelling import DATE, DURATION, MISSING, NUMBER, TEXT, quote
from degrakit.exceptions import DataError

_WHOLE_ID = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?", re.ASCII)
_EXPONENT_ID = re.compile(r"\d[.,]\d+[eE]\+\d\d?", re.ASCII)
_CODE = re.compile(r"0\d+|\d{16,}")
# What loggers and meters write in place of a reading.
_SENTINELS = (-999.0, -9999.0, -99999.0, 999.0, 9999.0, 99999.0, 9.9e37, -9.9e37, 9.91e37)
_SIDES = {"exact": 0, "not": 0, "observed": 0, "no": 0, "right": 1, "yes": 1, "left": -1}


@dataclass(frozen=True)
class Notation:
    """The decimal mark: as the caller gave it, and as the table shows it."""

    given: str | None
    seen: str | None
    comma_separated: bool


def marks_shown(cells: Words, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are numbers only with a decimal point, and which only with a decimal comma."""
    point, comma = ~np.isnan(cells.point[codes]), ~np.isnan(cells.comma[codes])
    return point & ~comma, comma & ~point


@dataclass(frozen=True, eq=False)
class Column:
    """Cells that hold one quantity, with the line that each is on."""

    name: str
    codes: np.ndarray
    lines: np.ndarray
    words: Words
    notation: Notation
    named: bool = True

    @cached_property
    def kinds(self) -> np.ndarray:
        return self.words.kind[self.codes]

    @cached_property
    def present(self) -> np.ndarray:
        return self.kinds > MISSING

    @cached_property
    def kind(self) -> int:
        """The commonest kind of the cells that hold something."""
        counts = np.bincount(self.kinds[self.present], minlength=TEXT + 1)
        return int(counts.argmax())

    @cached_property
    def levels(self) -> int:
        return len(pd.unique(self.codes[self.present]))

    @cached_property
    def distinct(self) -> list[str]:
        return list(self.words.text[pd.unique(self.codes[self.present])])

    @property
    def is_whole(self) -> bool:
        return not (self.rough % 1 > 0).any()

    @property
    def bounds(self) -> np.ndarray:
        return self.words.bound[self.codes]

    @property
    def text(self) -> np.ndarray:
        return self.words.text[self.codes]

    @property
    def could_be_time(self) -> bool:
        if self.kind != TEXT:
            return self.kind in (NUMBER, DATE, DURATION)
        # "Week 4" is a time, but "T4" is a name.
        worded = [words.worded_time(word) for word in self.distinct[:20]]
        spans = words.SPAN if words.says(self.distinct[0], words.START) else words.TIME - words.LETTERS
        return any(found and found[0] & spans for found in worded) and all(
            found and (found[0] & spans or found[1] == "0") for found in worded
        )

    @property
    def rough(self) -> np.ndarray:
        """The numbers, unchecked: good enough to tell what the column is for."""
        point, comma = self.words.point[self.codes], self.words.comma[self.codes]
        first, second = (
            (comma, point) if (self.notation.given or self.notation.seen) == "," else (point, comma)
        )
        return np.where(np.isnan(first), second, first)

    @property
    def is_censoring(self) -> bool:
        """Whether the cells are censoring flags in words. "Left" and "Right" alone may be places."""
        if self.kind != TEXT or any(_side(word) is None for word in self.distinct):
            return False
        return words.says(self.name, words.CENSORING) or bool(re.search("(?i)exact|cens", str(self.distinct)))

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, codes=self.codes[rows], lines=self.lines[rows])

    def spelt(self, texts: Iterable[str]) -> "Column":
        """The column with these cells in place of its own."""
        codes, cells = encode(texts)
        return replace(self, codes=codes, words=cells)

    def respell(self, spelling: Callable[[str], str]) -> "Column":
        """The column with each distinct cell written anew."""
        position, distinct = pd.factorize(self.codes)
        new = self.spelt(map(spelling, self.words.text[distinct]))
        return replace(new, codes=new.codes[position])

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """Which cells pass a test of their text."""
        position, distinct = pd.factorize(self.codes)
        return np.array([bool(test(word)) for word in self.words.text[distinct]], dtype=bool)[position]

    def spells(self, name: str) -> np.ndarray:
        """Which cells say this, whatever their case and spaces. The case of a single letter matters."""
        return self.where(
            lambda word: word == name or (name[1:] and words.squeeze(word) == words.squeeze(name))
        )

    def filled(self) -> "Column":
        """Each cell repeated into the empty ones after it, if the column looks like merged cells."""
        written = self.codes != 0
        if not written[0] or (np.diff(self.codes[written]) == 0).any():
            return self
        return replace(self, codes=self.codes[written][np.cumsum(written) - 1])

    def error(self, where: np.ndarray, problem: str) -> DataError:
        """An error about the first of the cells that the mask picks."""
        at = int(np.argmax(where))
        column = f", column {quote(self.name)}" if self.name else ""
        cell = quote(self.words.text[self.codes[at]]) if self.codes[at] else "the empty cell"
        return DataError(f"Line {self.lines[at]}{column}: {cell} {problem}")

    def refuse(self, where: np.ndarray, problem: str) -> None:
        if where.any():
            raise self.error(where, problem)

    def numbers(self) -> np.ndarray:
        """The cells as floats, NaN where missing."""
        self.refuse(
            self.present & (self.kinds != NUMBER), "is not a number. Correct it, or list it in na_values=."
        )
        self._check_one_measure()
        mark = self.notation.given or self._find_mark()
        numbers = (self.words.point if mark == "." else self.words.comma)[self.codes]
        self.refuse(
            self.present & np.isnan(numbers),
            f"is not a number with the decimal mark {mark!r}. Correct it, or pass the right decimal=.",
        )
        return numbers

    def readings(self, na_values: Sequence[str | float] | None) -> np.ndarray:
        """The cells as floats, with no word or code for "no reading" taken for a reading."""
        numbers = self.rough
        coded = np.isin(numbers, _SENTINELS) & (self.bounds == 0) & (na_values is None)
        usual = np.abs(numbers[(self.kinds == NUMBER) & ~coded]).max(initial=0)
        coded &= np.abs(numbers) / 5 > (usual or np.inf)
        worded = self.present & (self.kinds != NUMBER)
        listed = f"na_values={[*map(str, na_values or ()), *self.take(worded | coded).distinct[:10]]}"
        self.refuse(
            worded,
            "is not a number. If it means that the reading is past a limit, write the limit, as in '>500' or "
            f"'<0.01'. If it means that there is no reading, pass {listed}.",
        )
        self.refuse(
            coded, f"looks like a code for no reading. Pass {listed}, or pass na_values=[] to keep it."
        )
        return self.numbers()

    def ids(self) -> np.ndarray:
        """Integers if every id is a plain whole number, otherwise the text as written."""
        self.refuse(~self.present, "is not a unit id. Give every reading its unit.")
        position, codes = pd.factorize(self.codes)
        text = self.words.text[codes]
        whole = [_whole_id(word) for word in text]
        return text[position] if None in whole else np.array(whole, dtype=np.int64)[position]

    def covariate(self) -> np.ndarray:
        """Numbers where the cells are numbers or censoring flags, otherwise text. Codes such as 007 are text."""
        spelt = {word.casefold() for word in self.distinct}
        if spelt and spelt <= {"true", "false"}:
            flags = self.where(lambda word: word.casefold() == "true")
            return flags if self.present.all() else np.where(self.present, flags, np.nan)
        if self.is_censoring:
            return self.respell(lambda word: str(_side(word) or 0)).numbers().astype(np.int8)
        # A slip in a column of temperatures must not turn it into categories.
        stress = self.kind == NUMBER and words.says(self.name, words.SETTING | words.STRESS)
        numeric = (self.kinds <= NUMBER).all() and len(set(self.words.measure[self.codes[self.present]])) < 2
        coded = any(map(_CODE.fullmatch, spelt))
        if self.bounds.any() or not (stress or (numeric and not coded)):
            return np.where(self.present, self.text, np.nan)
        numbers = self.numbers()
        whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
        return numbers.astype(np.int64) if whole else numbers

    def _check_one_measure(self) -> None:
        measures = self.words.measure[self.codes]
        counted = self.present & (self.rough != 0)
        if counted.any():
            first = np.argmax(counted)
            self.refuse(
                counted & (measures != measures[first]),
                f"is not in the same unit of measure as {quote(self.text[first])}. Write them all in one.",
            )

    def _find_mark(self) -> str:
        points, commas = marks_shown(self.words, self.codes)
        if points.any() and commas.any():
            rare, usual = (points, commas) if points.sum() < commas.sum() else (commas, points)
            other = quote(self.text[np.argmax(usual)])
            raise self.error(rare, f"has another decimal mark than {other}. Write them all with one.")
        point, comma = self.words.point[self.codes], self.words.comma[self.codes]
        either = self.present & ~points & ~commas & (point != comma)
        mark = "." if points.any() else "," if commas.any() else self.notation.seen
        if not either.any():
            return mark or "."
        if mark is None and self.notation.comma_separated and (abs(point) < abs(comma))[either].all():
            return "."
        if mark is not None:
            # 1,270 among 0.51 and 1.25 is more likely a slip of the finger than a thousandfold jump.
            chosen, other_reading = (point, comma) if mark == "." else (comma, point)
            grouped = either & (abs(chosen) > abs(other_reading))
            usual_size = np.abs(chosen[self.present & ~grouped]).max(initial=0)
            if not grouped.any() or not 0 < usual_size < np.abs(chosen[grouped]).min() / 100:
                return mark
            either = grouped
        at = np.argmax(either)
        raise self.error(
            either,
            f"is ambiguous. Pass decimal='.' to read {point[at]:g} or decimal=',' to read {comma[at]:g}.",
        )


def _whole_id(word: str) -> int | None:
    if match := _WHOLE_ID.fullmatch(word):
        # "1,000" may be a thousand, so it is left as written.
        return None if word.endswith(",000") else int(match[1])
    if _EXPONENT_ID.fullmatch(word):
        number = float(word.replace(",", "."))
        return int(number) if number.is_integer() and number < 1e9 else None
    return None


def _side(word: str) -> int | None:
    return _SIDES.get(re.sub(r"[\W_]*censored$", "", word.casefold()).replace("un", "no") or "yes")


def key_of(*columns: Column | np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct row of these columns, in order of appearance."""
    key = np.zeros(1, dtype=np.int64)
    for codes in (column.codes if isinstance(column, Column) else column for column in columns):
        key = pd.factorize(key * (int(codes.max()) + 1) + codes)[0]
    return key


def combinations(*columns: Column | np.ndarray) -> int:
    """The number of distinct rows in these columns."""
    return int(key_of(*columns).max()) + 1
