"""The time column: numbers, dates or durations."""

import re

import numpy as np
import pandas as pd

from degrakit._io.reading import vocabulary
from degrakit._io.reading.column import Column
from degrakit._io.reading.spelling import (
    DATE,
    DATE_PATTERN,
    DURATION,
    DURATION_PATTERN,
    MONTHS,
    NUMBER,
    TEXT,
    quote,
)

# Serial days from 1990 to 2050, and seconds or milliseconds since 1970 from 2001 to 2039.
_SERIAL_DAYS = (32_874, 54_789)
_EPOCH_SECONDS = (1e9, 2.2e9)
_YEAR, _MONTH, _DAY = r"(19[5-9]|20[0-4])\d", "(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
# Dates that pass for numbers, and whether they can be nothing else.
_DATES_IN_DIGITS = {
    "%Y%m%d": (rf"(19|20)\d\d{_MONTH}{_DAY}", True),
    "%m/%Y": (rf"(\d|{_MONTH})/{_YEAR}", True),
    "%m-%Y": (rf"(\d|{_MONTH})-{_YEAR}", True),
    "%Y/%m": (rf"{_YEAR}/(\d|{_MONTH})", True),
    "%m.%Y": (rf"(\d|{_MONTH})\.{_YEAR}", False),
    "%m,%Y": (rf"(\d|{_MONTH}),{_YEAR}", False),
    "%Y.%m": (rf"{_YEAR}\.({_MONTH}|1)", False),
    "%Y%m": (_YEAR + _MONTH, False),
    "%d%m%Y": (rf"(\d|{_DAY}){_MONTH}{_YEAR}", False),
    "%y%m%d": (rf"\d\d{_MONTH}{_DAY}", False),
    "%m.%y": (rf"{_MONTH}\.[12]\d", False),
    "%d.%m": (rf"{_DAY}\.{_MONTH}", False),
    "%m/%y": (rf"{_MONTH}/\d\d", False),
    "%b-%y": (rf"(?i)({'|'.join(MONTHS)})-\d\d", False),
}
_WEEK_AND_YEAR = re.compile(rf"[0-5]?\d[.,]{_YEAR}|{_YEAR}[.,]?[0-5]\d")
_NOT_READINGS = "Label a line of conditions, as in 'Temp', and delete calculations below the table."
_PATTERN_REMEDY = "Correct it, or pass time_format= with its pattern, such as '%d/%m/%Y %H:%M'."


def read_times(column: Column, time_format: str | None, clock: Column | None = None) -> tuple[pd.Index, str]:
    """The times, and the format they were read in. `clock` is the time of day that goes with a date."""
    column.refuse(~column.present, f"is not a time. Give every reading its time. {_NOT_READINGS}")
    # Each distinct cell is read once, at the first line it is on.
    position, _ = pd.factorize(column.codes)
    distinct = column.take(np.unique(position, return_index=True)[1])
    times, used = _read_distinct(distinct, time_format)
    times = times[position]
    if clock is not None:
        clock.refuse(clock.kinds != DURATION, "is not a time of day.")
        times = times + read_times(clock, "duration")[0]
    return times, used


def _without_words(column: Column) -> Column:
    """The column with "Week 4" as 4 and "Initial" as 0, if every cell is a time in words or a number."""
    cells = column.distinct if (column.kinds == TEXT).any() else []
    worded = {word: found for word in cells if (found := vocabulary.worded_time(word))}
    if len(worded) < column.levels:
        return column
    counted = {
        word: {vocabulary.span(part) or part for part in around}
        for word, (around, number) in worded.items()
        if number != "0"
    }
    for word, around in counted.items():
        if around != counted[first := next(iter(counted))]:
            raise column.error(
                column.text == word,
                f"is not in the same unit of time as {quote(first)}. Write them all in one or, if they are "
                "dates, pass time_format= with their pattern.",
            )
    return column.respell(lambda word: worded[word][1])


def _read_distinct(column: Column, time_format: str | None) -> tuple[pd.Index, str]:
    time_format = time_format or _date_pattern(column)
    if time_format in (None, "number"):
        column = _without_words(column)
    if time_format is None:
        if column.kind == DATE:
            return _dates(column)
        time_format = _duration_format(column) if column.kind == DURATION else _number_format(column)
    if time_format == "number":
        column.refuse(
            (column.kinds != NUMBER) | (column.bounds != 0),
            f"is not a number, as a time must be here. {_PATTERN_REMEDY} {_NOT_READINGS}",
        )
        return pd.Index(column.numbers()), time_format
    if time_format == "duration":
        return _durations(column), time_format
    if time_format in ("excel", "unix"):
        return _counted_dates(column, time_format), time_format
    try:
        zoned = "%z" in time_format.lower()
        dates = pd.to_datetime(column.text, format=time_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f"time_format={time_format!r} is not a valid pattern: {error}") from None
    column.refuse(dates.isna(), f"does not match time_format={time_format!r}.")
    return dates.as_unit("us"), time_format


def _date_pattern(column: Column) -> str | None:
    """The pattern of dates that pass for numbers or for ages in words, or an error if they could be either."""
    # With no full year, it takes a header or a leading zero to doubt a number.
    likely = (
        column.kind == TEXT or vocabulary.says(column.name, vocabulary.DATE) or min(column.text)[0] == "0"
    )
    for pattern, (form, sure) in _DATES_IN_DIGITS.items():
        if (likely or "%Y" in pattern) and all(re.fullmatch(form, word) for word in column.text):
            if sure:
                return pattern
            otherwise = "write it in full" if column.kind == TEXT else "time_format='number'"
            raise column.error(
                column.present, f"may be a date. Pass time_format={pattern!r} if so, or {otherwise} if not."
            )
    if all(map(_WEEK_AND_YEAR.fullmatch, column.text)):
        raise column.error(
            column.present,
            "may be a week and a year. Write dates if so, or pass time_format='number' if not.",
        )
    return None


def _number_format(column: Column) -> str:
    """Whether numbers are ages or coded dates. Taking a date for an age would add a century to each life."""
    numbers = column.rough
    for code, (low, high), scale in (
        ("excel", _SERIAL_DAYS, 1),
        ("unix", _EPOCH_SECONDS, 1),
        ("unix", _EPOCH_SECONDS, 1e3),
    ):
        if low * scale <= numbers.min() and numbers.max() <= high * scale:
            if vocabulary.says(column.name, vocabulary.DATE):
                return code
            if not set(vocabulary.tokens(column.name, brackets=True)) & (
                vocabulary.TIME - vocabulary.PLAIN_TIME
            ):
                raise column.error(
                    column.present,
                    f"may be a coded date. Pass time_format={code!r} if so, or time_format='number' if not.",
                )
    return "number"


def _counted_dates(column: Column, code: str) -> pd.Index:
    numbers = column.numbers()
    column.refuse((numbers < 0) | (numbers > (1e5 if code == "excel" else 9e12)), f"is not a {code} date.")
    if code == "excel":
        milliseconds = (numbers - 25_569) * 86_400_000
    else:
        milliseconds = numbers if numbers.max() > 9e9 else numbers * 1000
    return pd.DatetimeIndex(np.round(milliseconds).astype(np.int64).astype("datetime64[ms]")).as_unit("us")


def _duration_format(column: Column) -> str:
    """Refuse what could as well be a time of day, or minutes and seconds."""
    parts = _duration_parts(column)
    with_days = any(part["days"] for part in parts)
    hours = [int(part["hour"] or 0) for part in parts]
    if not with_days and not all(part["second"] for part in parts):
        raise column.error(
            np.array([not part["second"] for part in parts]),
            "is ambiguous. Pass time_format='duration' for hours and minutes since the start, "
            "or a pattern such as '%H:%M' or '%M:%S' for a clock.",
        )
    starts_at_zero = not re.search("[1-9]", column.text[0])
    if any(part["half"] for part in parts) or not (with_days or starts_at_zero or max(hours) >= 24):
        raise column.error(
            column.present,
            "is ambiguous. Pass time_format='duration' for the time since the start, "
            "or a pattern such as '%H:%M:%S' for the time on one day.",
        )
    return "duration"


def _duration_parts(column: Column) -> list[re.Match[str]]:
    parts = [DURATION_PATTERN.fullmatch("0:00:00" if word == "0" else word) for word in column.text]
    column.refuse(np.array([part is None for part in parts]), "is not a duration such as 36:15:00.")
    return [part for part in parts if part]


def _durations(column: Column) -> pd.Index:
    seconds = [
        int(part["days"] or 0) * 86_400 + _hour(part) * 3600 + int(part["minute"] or 0) * 60 + _second(part)
        for part in _duration_parts(column)
    ]
    return pd.TimedeltaIndex(np.round(np.array(seconds) * 1e6).astype(np.int64).astype("timedelta64[us]"))


def _hour(part: re.Match[str]) -> int:
    hour = int(part["hour"] or 0)
    return hour % 12 + 12 * (part["half"].lower() == "pm") if part["half"] else hour


def _second(part: re.Match[str]) -> float:
    return float((part["second"] or "0").replace(",", "."))


def _dates(column: Column) -> tuple[pd.Index, str]:
    column.refuse(column.kinds != DATE, f"is not a date, as the other times are. {_PATTERN_REMEDY}")
    parts = [match for word in column.text if (match := DATE_PATTERN.fullmatch(word))]
    zoned = np.array([bool(part["zone"]) for part in parts])
    if zoned.any():
        column.refuse(~zoned, "has no time zone, while other times have. Give one for all or for none.")
    readings = {order: _in_order(parts, order, bool(zoned.any())) for order in _possible_orders(parts)}
    valid = {order: dates for order, dates in readings.items() if not dates.hasnans}
    if not valid:
        closest = min(readings.values(), key=lambda dates: dates.isna().sum())
        raise column.error(closest.isna(), f"is not a date in the form of the others. {_PATTERN_REMEDY}")
    # 15/01/24 could have the year first, but not if that spreads the readings over many more years.
    spans = {order: (dates.max() - dates.min()).days for order, dates in valid.items()}
    if len(valid) > 1 and spans.get("ymd", -1) >= 3 * max(span for o, span in spans.items() if o != "ymd"):
        del valid["ymd"]
    (order, dates), *rivals = valid.items()
    for rival, other in rivals:
        if (differ := np.asarray(dates != other)).any():
            at = int(np.argmax(differ))
            choices = (
                f"time_format={_pattern(parts[at], o)!r} for {d[at]:%Y-%m-%d}"
                for o, d in ((order, dates), (rival, other))
            )
            raise column.error(differ, f"is ambiguous. Pass {' or '.join(choices)}.")
    return dates, _pattern(parts[0], order)


def _fields(day: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]{3,}", day.lower())


def _possible_orders(parts: list[re.Match[str]]) -> list[str]:
    days = {part["day"] for part in parts}
    orders = ["dmy"]
    # Nobody who writes dates with dots puts the month first.
    if any(re.match(r"\d\d?[-/]\d", day) for day in days):
        orders.append("mdy")
    if any(re.fullmatch(r"\d\d\D.*\D\d\d", day) for day in days):
        orders.append("ymd")
    return orders


def _roles(fields: list[str], order: str) -> str:
    """Which of year, month and day each field is. `order` decides only where the fields do not."""
    if fields[0] in MONTHS:
        return "mdy" if len(fields) == 3 else "my"
    if len(fields[0]) == 4:
        return "ymd"[: len(fields)]
    named, full_year = fields[1] in MONTHS, len(fields[2]) == 4
    return "dmy" if (order == "mdy" and named) or (order == "ymd" and full_year) else order


def _iso_day(day: str, order: str) -> str:
    fields = _fields(day)
    found = dict(zip(_roles(fields, order), fields, strict=True))
    year = int(found["y"])
    if len(found["y"]) <= 2:
        year += 2000 if year < 69 else 1900
    if not 1700 < year < 2250:
        return "not a date"
    return f"{year}-{MONTHS.get(found['m']) or int(found['m']):02}-{int(found.get('d', 1)):02}"


def _in_order(parts: list[re.Match[str]], order: str, zoned: bool) -> pd.DatetimeIndex:
    days = {day: _iso_day(day, order) for day in {part["day"] for part in parts}}
    stamps = [
        f"{days[part['day']]}T{_hour(part):02}:{part['minute'] or '00'}:{_second(part):09.6f}"
        + ("Z" if (part["zone"] or "").isalpha() else part["zone"] or "")
        for part in parts
    ]
    return pd.to_datetime(stamps, format="ISO8601", errors="coerce", utc=zoned).as_unit("us")


def _pattern(part: re.Match[str], order: str) -> str:
    """The strptime pattern of one date."""
    fields = _fields(part["day"])
    codes = iter(
        ("%b" if len(field) == 3 else "%B") if field in MONTHS else "%Y" if len(field) == 4 else f"%{role}"
        for role, field in zip(_roles(fields, order), fields, strict=True)
    )
    pattern = re.sub(r"\d+|[^\W\d_]{3,}", lambda _: next(codes), part["day"])
    end = part.end("day")
    second = "%S" + "".join(f"{mark}%f" for mark in ".," if mark in (part["second"] or ""))
    clock = {
        "hour": "%I" if part["half"] else "%H",
        "minute": "%M",
        "second": second,
        "half": "%p",
        "zone": "%z",
    }
    for name, code in clock.items():
        if part[name]:
            pattern, end = pattern + part.string[end : part.start(name)] + code, part.end(name)
    return pattern
