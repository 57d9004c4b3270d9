"""From the words of a command line to an exit status. Nothing slow is imported until they have been accepted."""

import sys
from collections.abc import Sequence
from contextlib import suppress

from . import interrupt
from .arguments import UsageError, parse
from .console import Stream
from .messages import in_flags, typed

FAILED, MISUSED, PIPE_CLOSED = 1, 2, 141


def execute(arguments: Sequence[str]) -> int:
    out, err = Stream(sys.stdout), Stream(sys.stderr)
    try:
        with suppress(SystemExit):  # which is how argparse ends the help
            options = parse(arguments)
            from .run import run

            with interrupt.unwinding():
                run(options, " ".join(["degrakit", *map(typed, arguments)]), out, err)
        out.write("")
    except KeyboardInterrupt:
        err.say(interrupt.MESSAGE)
        return interrupt.STATUS
    except Exception as error:
        if "--traceback" in arguments:
            raise
        err.say(f"degrakit: error: {_explain(error)}")
        return MISUSED if isinstance(error, UsageError) else FAILED
    return PIPE_CLOSED if out.broken else 0


def _explain(error: Exception) -> str:
    if isinstance(error, UsageError):
        return str(error)
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Try fewer --jobs or --resamples, or one --model."
    if isinstance(error, ValueError | ImportError):
        return in_flags(str(error))
    return f"{type(error).__name__}: {error} (unexpected; --traceback shows where it arose)"
