"""Ctrl-C, which must end the command with one line whenever it comes.

Python's own KeyboardInterrupt does not: an import may turn it into another error, a finaliser prints it and goes
on, and a second one breaks off the cleaning up after the first. So until the work begins, Ctrl-C ends the process on
the spot. During the work it unwinds the stack, to end the workers and remove a half-written file. After it, Ctrl-C
is ignored, since the process is already ending.
"""

import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

MESSAGE, STATUS = "degrakit: interrupted", 130


def take_over() -> None:
    """Handle Ctrl-C from now on, unless it is ignored, as in a background job."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _end_now)


def _end_now(*_: object) -> None:
    with suppress(OSError):
        os.write(2, f"{MESSAGE}\n".encode())
    os._exit(STATUS)


@contextmanager
def unwinding() -> Iterator[None]:
    """The work. If Ctrl-C comes, this raises KeyboardInterrupt, whatever the code within has made of it."""
    if signal.getsignal(signal.SIGINT) is not _end_now:
        yield
        return
    pressed = False

    def unwind(*_: object) -> None:
        nonlocal pressed
        # What libraries say of being cut short is of no use to anyone.
        pressed, sys.stderr = True, io.StringIO()
        if not _is_unwinding(sys.exception()):
            raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGINT, unwind)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if pressed:
            raise KeyboardInterrupt


@contextmanager
def held_back() -> Iterator[None]:
    """Processes started within never hear Ctrl-C. If it comes meanwhile, this one hears it afterwards.

    Windows has no signal mask for them to inherit, so there it is ignored for the moment.
    """
    from multiprocessing import resource_tracker

    heard, masks = list[int](), hasattr(signal, "pthread_sigmask")
    handler = signal.signal(
        signal.SIGINT, (lambda number, _: heard.append(number)) if masks else signal.SIG_IGN
    )
    try:
        if masks:
            resource_tracker.ensure_running()  # which would clear the mask if it were started later
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        yield
    finally:
        if masks:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, handler)
    if heard:
        signal.raise_signal(signal.SIGINT)


def _is_unwinding(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, KeyboardInterrupt) or _is_unwinding(error.__context__))
