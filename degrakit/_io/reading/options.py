"""The arguments of ``read_panel``, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from ..._options import LAYOUTS

TIME_FORMATS = ("number", "duration", "excel", "unix")


@dataclass(frozen=True)
class Options:
    """What the caller settled. None leaves a choice to the reader."""

    unit: str | int | Sequence[str | int] | None
    time: str | int | None
    value: str | int | None
    layout: str | None
    sheet: str | int | None
    header_line: int | None
    separator: str | None
    decimal: str | None
    time_format: str | None
    na_values: Sequence[str | float] | None
    encoding: str | None

    def __post_init__(self) -> None:
        column = "a name or a position from 0"
        several = isinstance(self.unit, list | tuple) and self.unit and all(map(_is_key, self.unit))
        self._require(
            "unit", self.unit is False or _is_key(self.unit) or several, f"{column}, a list or False"
        )
        for name in ("time", "value", "sheet"):
            self._require(name, _is_key(getattr(self, name)), column)
        self._require("layout", self.layout in LAYOUTS, f"one of {LAYOUTS}")
        line = self.header_line
        self._require("header_line", isinstance(line, Integral) and line >= 0, "a line from 1, or False")
        sep = self.separator
        self._require(
            "separator", isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n', "one character"
        )
        self._require("decimal", self.decimal in (".", ","), "'.' or ','")
        self._require(
            "time_format",
            isinstance(self.time_format, str)
            and (self.time_format in TIME_FORMATS or "%" in self.time_format),
            f"one of {TIME_FORMATS} or a pattern such as '%d/%m/%Y'",
        )
        self._require(
            "na_values", isinstance(self.na_values, list | tuple | set), "a list of words or numbers"
        )
        self._require("encoding", _is_encoding(self.encoding), "the name of an encoding, such as 'cp1252'")

    @property
    def unit_keys(self) -> list[str | int]:
        """The columns named by ``unit``."""
        if self.unit is None or self.unit is False:
            return []
        return list(self.unit) if isinstance(self.unit, list | tuple) else [self.unit]  # type: ignore[list-item]

    def _require(self, name: str, valid: object, expected: str) -> None:
        given = getattr(self, name)
        if given is not None and not valid:
            raise ValueError(f"{name} must be {expected}; got {given!r}.")


def _is_key(key: object) -> bool:
    return isinstance(key, str | Integral) and not isinstance(key, bool)


def _is_encoding(name: str | None) -> bool:
    try:
        "a".encode(str(name))
    except (LookupError, ValueError):
        return False
    return True
