"""Writing to streams that may be closed, may know only ASCII, and may obey control characters."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from .._text import visible

_IN_ASCII = {
    "−": "-",
    "–": "-",
    "—": "-",
    "±": "+/-",
    "∞": "inf",
    "≥": ">=",
    "≤": "<=",
    "×": "x",
    "°": "deg ",
    "…": "...",
}


class Stream:
    """Standard output or error. Once its reader has gone, writing to it does nothing."""

    def __init__(self, file: TextIO | None) -> None:
        self.file, self.broken = file, False

    @property
    def is_terminal(self) -> bool:
        return self.file is not None and self.file.isatty()

    @property
    def width(self) -> int:
        return max(40, min(shutil.get_terminal_size().columns - 1, 100)) if self.is_terminal else 100

    def spell(self, text: str) -> str:
        """One line, in characters that this stream can show."""
        encoding = getattr(self.file, "encoding", None) or "utf-8"
        return "".join(
            letter if letter.encode(encoding, "ignore") else _IN_ASCII.get(letter) or ascii(letter)[1:-1]
            for letter in visible(text)
        )

    def write(self, text: str) -> None:
        """Write text that has been spelled."""
        if self.file is None:
            return
        try:
            self.file.write(text)
            self.file.flush()
        except OSError as error:
            # Python flushes the stream again on exit, and would complain again.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.file.fileno())
            self.broken = True
            if not isinstance(error, BrokenPipeError) and self.file is not sys.stderr:
                raise OSError(error.errno, error.strerror, "standard output") from error

    def say(self, *lines: str) -> None:
        self.write("".join(f"{self.spell(line)}\n" for line in lines))

    @contextmanager
    def status(self, text: str) -> Iterator[None]:
        """Show what is going on, on a terminal only, and then rub it out."""
        if not self.is_terminal:
            yield
            return
        self.write(text + "\r")
        try:
            yield
        finally:
            self.write("\r" + " " * len(text) + "\r")
