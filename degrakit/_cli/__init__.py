"""The ``degrakit`` command."""

import sys
from collections.abc import Sequence

from . import interrupt

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Without arguments it is the whole process, and handles Ctrl-C."""
    if arguments is None:
        interrupt.take_over()
    from .command import execute

    return execute(sys.argv[1:] if arguments is None else arguments)
