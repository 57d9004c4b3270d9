"""The ``degrakit`` command."""

import sys

__all__ = ["main"]


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status. Without arguments it is the whole process, and handles Ctrl-C."""
    if arguments is None:
        try:
            from .interrupt import take_over

            take_over()
        except KeyboardInterrupt:
            return 130
    from .command import execute

    return execute(sys.argv[1:] if arguments is None else arguments)
