"""What one cell can be read as: nothing, a number under either decimal mark, a date, a duration or text."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

EMPTY, MISSING, NUMBER, DATE, DURATION, TEXT = range(6)

_MISSING_WORDS = "na n/a n.a. n.a nan nat <na> null none missing k.a. #n/a #na #nv - -- --- – — ? ."
MISSING_WORDS = frozenset(_MISSING_WORDS.split())
_MONTH_NAMES = (
    "jan january januar ene gen", "feb february februar fev", "mar march mär märz mrz", "apr april abr",
    "may mai mag", "jun june juni giu", "jul july juli lug", "aug august ago", "sep sept september set",
    "oct october okt oktober out ott", "nov november", "dec december dez dezember dic",
)  # fmt: skip
MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}

_MONTH = "|".join(sorted(MONTHS, key=len, reverse=True))
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}-(?:0\d|1[0-2])|\d{4}年\d\d?月\d\d?日"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?(?:{_MONTH})[.,]?[-/ ]?(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[-/ ](?:{_MONTH})[-/ ]\d\d?"
    rf"|(?:{_MONTH})\.?[-/ ](?:\d\d?(?:st|nd|rd|th)?,?[-/ ])?\d{{4}}"
)
DATE_PATTERN = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>{_DAYS})"
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
DURATION_PATTERN = re.compile(
    r"(?=\d)(?:(?P<days>\d{1,5}) days?,? ?)?"
    r"(?:(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap]m))?)?",
    re.IGNORECASE | re.ASCII,
)


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d+|\.)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")
# The commonest spelling, which no decimal comma can explain: worth a short cut.
_SURELY_POINT = re.compile(r"-?(?:0\.\d+|\d+\.(?:\d\d?|\d{4,}))", re.ASCII)
_UNIT_OF_MEASURE = re.compile(
    r"(.*\d) ?(%|°[CF]?|℃|h|hrs?|hours?|d|weeks?|months?|years?|cycles?|min|s|sec|[kcmµμun]m"
    r"|[kmµμ]?[VAWNgΩ]|m?Ah|[kMG]?Pa|[kM]?Hz|dB|ppm|[Oo]hms?)"
)
_BOUNDS = {"<": -1, "≤": -1, ">": 1, "≥": 1}
_LONGEST_NUMBER = 80

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}


def clean(cell: str) -> str:
    """The cell as it looks on a screen: trimmed, with one form for each space, accent and digit."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).translate(_PLAIN_FORMS)
        cell = " ".join(cell.split())
    cell = cell.strip()
    # ="007" is how exports keep a spreadsheet from dropping the zeros.
    return (
        cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2 else cell
    )


def classify(word: str) -> tuple[int, float, float, str, int]:
    """The kind of a clean cell, its number under a decimal point and comma, its unit of measure, and
    its censoring flag: -1 for "<0.01", 1 for ">500"."""
    if len(word) > _LONGEST_NUMBER:
        return TEXT, math.nan, math.nan, "", 0
    if _SURELY_POINT.fullmatch(word):
        return NUMBER, float(word), math.nan, "", 0
    bound = _BOUNDS.get(word[:1], 0)
    rest = word[1:].lstrip("= ") if bound else word
    measured = _UNIT_OF_MEASURE.fullmatch(rest)
    digits, measure = measured.groups() if measured else (rest, "")
    point, comma = _number(digits, _WITH_POINT, "."), _number(digits, _WITH_COMMA, ",")
    if not (math.isnan(point) and math.isnan(comma)):
        return NUMBER, point, comma, measure.removesuffix("s") or measure, bound
    return _other_kind(word), math.nan, math.nan, "", 0


def _number(word: str, pattern: re.Pattern[str], mark: str) -> float:
    match = pattern.fullmatch(word)
    if not match:
        return math.nan
    if match["group"]:
        word = word.replace(match["group"], "")
    number = float(word.replace(mark, "."))
    return number if math.isfinite(number) else math.nan


def _other_kind(word: str) -> int:
    if not word:
        return EMPTY
    if word.casefold() in MISSING_WORDS:
        return MISSING
    if DATE_PATTERN.fullmatch(word):
        return DATE
    return DURATION if DURATION_PATTERN.fullmatch(word) else TEXT


def is_quantity(kinds: np.ndarray) -> np.ndarray:
    return (kinds >= NUMBER) & (kinds <= DURATION)


def quote(text: str) -> str:
    """A user's text for a one-line message."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(map(quote, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
