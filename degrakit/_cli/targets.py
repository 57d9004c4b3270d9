"""Checks of the files to be written, made before the long work."""

import os
import tempfile
from pathlib import Path

from .arguments import UsageError


def check_targets(sources: list[str], report: str | None, model: str | None) -> None:
    for flag, path, suffixes in (("--report", report, (".html", ".htm")), ("--save", model, (".json",))):
        if path is not None:
            _check(flag, path, suffixes, sources)
    if report and model and _resolve(report) == _resolve(model):
        raise UsageError("--report and --save lead to the same file. Give each its own.")


def _resolve(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _check(flag: str, path: str, suffixes: tuple[str, ...], sources: list[str]) -> None:
    target, inputs = _resolve(path), map(_resolve, sources)
    try:
        if target.exists() and any(one.exists() and target.samefile(one) for one in inputs):
            raise UsageError(
                f"{flag} {path} is the file of readings, which is never overwritten. Give another name."
            )
        if target.exists() and not target.is_file():
            raise UsageError(f"{flag} {path} is a folder or a device. Give the name of a file.")
        # This also keeps a mistake, such as --report *.csv, from replacing other readings.
        if not path.lower().endswith(suffixes):
            raise UsageError(f"{flag} needs a name that ends in {suffixes[0]}; got {path!r}.")
        if not target.parent.is_dir():
            raise UsageError(f"{flag} {path} cannot be written: there is no folder {target.parent}.")
        if target.exists() and not os.access(target, os.W_OK):
            raise UsageError(f"{flag} {path} cannot be written: it is read-only.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise UsageError(f"{flag} {path} cannot be written: {error.strerror}.") from error
