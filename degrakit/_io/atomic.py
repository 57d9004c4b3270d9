"""Write a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text beside ``path`` and then move it there, so that a failure leaves what was there.

    A pipe or a device is written into, since to replace it would cut off whatever reads it.
    """
    target = Path(path).expanduser()
    if target.exists() and not (target.is_file() or target.is_dir()):
        target.write_text(text, encoding="utf-8", newline="\n")
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)
