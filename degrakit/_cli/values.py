"""The values of options, from the text that was typed."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, NoReturn, get_args

from .._models import FAMILIES
from .._options import KINDS, Distribution


def _refuse(text: str, expected: str) -> NoReturn:
    raise argparse.ArgumentTypeError(f"{text.strip()!r} is not {expected}.")


def number(text: str) -> float:
    """A finite number. A percent sign is dropped, as the reader drops it."""
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        advice = ". Use a point for decimals, a space between numbers, and no commas"
        _refuse(text, "a number" + advice * ("," in text))
    return value if math.isfinite(value) else _refuse(text, "a finite number")


def _hundredth(value: float) -> float:
    """Divide in decimal, so that 99.9 gives 0.999 exactly."""
    return float(Decimal(repr(value)) / 100)


def percent(text: str) -> float:
    fraction = _hundredth(number(text.removeprefix("B")))
    return fraction if 0 < fraction < 1 else _refuse(text, "a percentage above 0 and below 100")


def time(text: str) -> float:
    return value if (value := number(text)) > 0 and "%" not in text else _refuse(text, "a time after 0")


def share(text: str) -> float:
    """As 0.7, 70 or 70%."""
    value = number(text)
    share = _hundredth(value) if value > 1 or "%" in text else value
    return share if 0 < share < 1 else _refuse(text, "a share above 0 and below 100%, such as 0.7 or 70")


def confidence(text: str) -> float:
    value = number(text)
    level = _hundredth(value) if value >= 1 or "%" in text else value
    expected = "a confidence level of at least 50% and below 100%, such as 0.95 or 95"
    return level if 0.5 <= level < 1 else _refuse(text, expected)


def whole(least: int, most: float = math.inf, but: int | None = None) -> Callable[[str], int]:
    expected = (
        f"a whole number from {least}"
        + f" to {most:,}" * (most < math.inf)
        + f", other than {but}" * (but is not None)
    )

    def convert(text: str) -> int:
        valid = re.fullmatch(r" ?-?\d{1,30}", text) and least <= int(text) <= most and int(text) != but
        return int(text) if valid else _refuse(text, expected)

    return convert


def family_options() -> str:
    return ", ".join(family.alias for family in FAMILIES.values())


def family(text: str) -> str:
    """The name of the class, which is accepted too, or "auto"."""
    names = {alias.lower(): name for name, family in FAMILIES.items() for alias in (name, family.alias)}
    return (names | {"auto": "auto"}).get(text.lower()) or _refuse(text, f"one of auto, {family_options()}")


def effect(text: str) -> tuple[str, str]:
    name, _, law = text.strip().lower().replace("-", "_").partition("=")
    if not name or law not in (laws := get_args(Distribution)):
        raise argparse.ArgumentTypeError(
            f"{text.strip()!r} is not PARAMETER=LAW, with a law among {', '.join(laws)}"
        )
    return name, law


def covariate(text: str) -> tuple[str, str | None]:
    column, equals, kind = text.rpartition("=")
    return (column, kind.lower()) if equals and kind.lower() in KINDS else (text, None)


class Law(NamedTuple):
    """A distribution of scipy.stats, which is too slow to import for a command line that may yet be refused."""

    name: str
    location: float
    scale: float


def prior(text: str) -> tuple[str, float | Law]:
    """A name may hold "=", as that of a category's level does."""
    name, _, value = text.rpartition("=")
    first, *rest = re.split(r"(\+/?-|±|\.\.)", value, maxsplit=1)
    if not name.strip():
        _refuse(text, "of the form NAME=0.7, NAME=0.7+-0.1 or NAME=0.6..0.8")
    if not rest:
        return name.strip(), number(first)
    start, other = number(first), number(rest[1])
    law, width = ("uniform", other - start) if rest[0] == ".." else ("norm", other)
    if width <= 0:
        _refuse(value, "a rising range, or a mean with a positive standard deviation")
    return name.strip(), Law(law, start, float(f"{width:.12g}"))
