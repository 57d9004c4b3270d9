"""From bytes to text.

Nothing in a file names its legacy code page, and statistical detectors are unsure of the few words in a table
of numbers. So a code page is taken only if every one that gives believable words gives the same words.
"""

import codecs
import re
from collections.abc import Iterable

import numpy as np

from degrakit._io.reading.spelling import quote
from degrakit._io.reading.vocabulary import KNOWN, fold
from degrakit.exceptions import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For each Latin code page, the letters beyond ASCII of the languages written in it.
_LATIN = {
    "cp1252": ("äöüßé", "àâçéèêëîïôùûüœ", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäöé", "æøåé"),
    "cp1250": ("áčďéěíňóřšťúůýž", "áäčďéíľňóôšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("çğıİöşü",),
}
_OTHER_ALPHABETS = ("cp1251", "cp1253")
_EAST_ASIAN = ("gbk", "cp932", "cp949", "cp950")
_SYMBOLS = set("°µ±²³‰€£§©®™·×–—‘’“”„«»…ºª\xa0")
_LETTER = r"[^\W\d_a-zA-Zµºª²³]"
_SAMPLE_BYTES = 20_000


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and the encodings that could be right, starting with the one used."""
    declared = encoding or _marked_encoding(data)
    try:
        return data.decode(declared or "utf-8"), [declared or "utf-8"]
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if declared or _is_mostly_utf8(data):
            raise _undecodable(data, line, error.start, declared or "utf-8") from None
        pages = _believable_pages(_sample(data))
        for page in pages:
            try:
                return data.decode(page), pages[pages.index(page) :]
            except UnicodeDecodeError:
                continue
        raise _undecodable(data, line, error.start, "utf-8") from None
    except UnicodeError:
        raise DataError(f"The file is not in {declared}. Pass the right encoding=.") from None


def check_agreement(data: bytes, encodings: list[str], lines: Iterable[int]) -> None:
    """Refuse a file if the encodings that could be right read one of these lines differently."""
    if len(encodings) == 1:
        return
    raw = data.splitlines()
    for line in lines:
        if raw[line - 1].isascii():
            continue
        for word in re.split(rb"[,;\t]", raw[line - 1]):
            readings = {word.decode(page, "replace"): page for page in reversed(encodings)}
            if len(readings) > 1:
                choices = " or ".join(
                    f"encoding={page!r} for {quote(text)}" for text, page in reversed(readings.items())
                )
                raise DataError(f"Line {line} reads differently in different code pages. Pass {choices}.")


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Unmarked UTF-16 shows in the zero byte beside each digit.
    head = np.frombuffer(data[:_SAMPLE_BYTES], dtype=np.uint8)
    even, odd = (np.count_nonzero(head[start::2] == 0) for start in (0, 1))
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _sample(data: bytes) -> bytes:
    """The distinct fields that are not ASCII."""
    fields: dict[bytes, None] = {}
    size = end = 0
    beyond_ascii = re.compile(rb"[\x80-\xff][^,;\t\r\n]{0,200}")
    while size < _SAMPLE_BYTES and (match := beyond_ascii.search(data, end)):
        before = re.split(rb"[^a-zA-Z]", data[max(end, match.start() - 20) : match.start()])[-1]
        field, end = before + match[0], match.end()
        size += 1 if field in fields else len(field)
        fields[field] = None
    return b"\n".join(fields)


def _is_mostly_utf8(data: bytes) -> bool:
    text = _sample(data).decode("utf-8", "replace")
    bad = text.count("\ufffd")
    return sum(not c.isascii() for c in text) - bad >= bad


def _believable_pages(sample: bytes) -> list[str]:
    """The code pages that give believable words; of those, the ones that give the most header words."""
    known = {}
    for page in (*_LATIN, *_OTHER_ALPHABETS, *_EAST_ASIAN):
        text = sample.decode(page, "replace")
        if "\ufffd" not in text and _is_believable(text, page):
            known[page] = sum(fold(word) in KNOWN for word in re.findall(r"\w+", text) if not word.isascii())
    return [page for page, count in known.items() if count == max(known.values())]


def _is_believable(text: str, page: str) -> bool:
    if page in _EAST_ASIAN:
        return bool(re.search(f"{_LETTER}{{2}}", text)) and not re.search(
            "[\ue000-\uf8ff\uff61-\uff9f]", text
        )
    letters = set(re.findall(_LETTER, text))
    if any(not c.isascii() for c in set(text) - letters - _SYMBOLS - {"№"}):
        return False
    if page in _OTHER_ALPHABETS:
        return not re.search(f"[a-zA-Z]{_LETTER}|{_LETTER}[a-zA-Z]", text)
    pairs = re.findall(f"(?=([a-z]{_LETTER}|{_LETTER}[A-Z]))", text)
    if re.search(f"{_LETTER}{{4}}", text) or any(a.islower() and a != "ß" and b.isupper() for a, b in pairs):
        return False
    return any(letters <= set(alphabet + alphabet.upper()) for alphabet in _LATIN[page])


def _undecodable(data: bytes, line: int, position: int, tried: str) -> DataError:
    import charset_normalizer

    near = data[max(0, position - 15) : position + 15].decode(tried, "replace")
    pages = [*_LATIN, *_OTHER_ALPHABETS, *_EAST_ASIAN, "cp1257", "cp850", "cp866", "koi8_r", "mac_roman"]
    guess = charset_normalizer.from_bytes(_sample(data), cp_isolation=pages).best()
    hint = f"{guess.encoding!r} may fit; " if guess else ""
    return DataError(
        f"Line {line} is not valid {tried} near {quote(near)}. "
        f"Save the file as UTF-8, or pass encoding= ({hint}'cp1252' is Western European Windows)."
    )
