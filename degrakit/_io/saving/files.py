"""The saved file: a header, a checksum and one model. docs/saving.md describes it."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

from sklearn.utils.validation import check_is_fitted

from ..._estimator.unwrap import unwrap
from ..._version import __version__
from ...exceptions import DataError
from ...standards._procedure import Procedure
from ..atomic import write_atomically
from . import format1
from .functions import Functions, WrongFunction
from .objects import Reader, Writer

FORMAT_VERSION = 2
MAX_SAVED_BYTES = 1_000_000_000


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a JSON file that every later release can load.

    The file is written whole or not at all. It holds the training readings and their unit ids.

    Parameters
    ----------
    model : fitted model, Bootstrap, AutoModel or class of ``standards``
        Pipelines and searches hold other people's classes: save the model inside.
    path : str or path
        Where to write. A file already there is replaced.

    Raises
    ------
    TypeError
        If the model is, or holds, an object of a class that is not degrakit's, such as your own subclass.

    Examples
    --------
    >>> from degrakit import GammaRE, load, save
    >>> from degrakit.datasets import load_alloy_a
    >>> save(GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)), "cracks.json")
    >>> load("cracks.json")
    GammaRE(response='log', threshold=1.6)
    """
    if isinstance(model, Procedure):
        check_is_fitted(model)
    content = Writer(1.0 if isinstance(model, Procedure) else unwrap(model).state.encoding.scale.time)(model)
    header = {"format": "degrakit", "format_version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps(header | {"sha256": _checksum(content), "model": content}, separators=(",", ":"))
    if len(text) >= MAX_SAVED_BYTES:
        raise DataError(
            f"The model would take more than the limit of {MAX_SAVED_BYTES:,} bytes. Fit fewer readings or resamples."
        )
    write_atomically(path, text + "\n")


def load(path: str | os.PathLike[str], *, custom_path: Any = None, threshold: Any = None) -> Any:
    """Read a model written by :func:`save`. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    custom_path : Custom, callable or list of them, default=None
        The model's ``paths.Custom`` path or its function, if it has one.
    threshold : callable, default=None
        The model's threshold, if that is a function of time.

    Returns
    -------
    estimator
        The fitted model, with the results that it had.

    Raises
    ------
    DataError
        If the file is damaged or from a newer release, or a function differs from the one saved.

    Examples
    --------
    >>> from degrakit import GammaRE, load, save
    >>> from degrakit.datasets import load_alloy_a
    >>> model = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True))
    >>> save(model, "cracks.json")
    >>> load("cracks.json").percentile_(0.1) == model.percentile_(0.1)
    True
    """
    if threshold is not None and not callable(threshold):
        raise ValueError(
            "threshold= is only for a threshold function. To change a level, use set_params after load."
        )
    document = _read_document(Path(path).expanduser())
    paths = (
        custom_path if isinstance(custom_path, list | tuple) else [] if custom_path is None else [custom_path]
    )
    try:
        content = format1.upgrade(document["model"]) if document["format_version"] == 1 else document["model"]
        model = Reader(Functions(paths, threshold))(content)
        # Fail now, and not later, on parts that do not fit.
        _ = model.summary() if isinstance(model, Procedure) else model.params_
    except WrongFunction as error:
        raise DataError(str(error)) from None
    except Exception as error:  # the checksum is no signature, so the content can still be anything
        if _release(document.get("written_by")) > _release(__version__):
            raise DataError(
                f"{path} was written by degrakit {document['written_by']}, and holds more than {__version__} can "
                "read. Upgrade degrakit."
            ) from error
        raise _damaged(path, f"its content is not a valid model ({type(error).__name__}: {error})") from error
    return model


def _read_document(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_SAVED_BYTES:
        raise DataError(f"{path} is larger than the limit of {MAX_SAVED_BYTES:,} bytes for a saved model.")
    try:
        document = json.loads(path.read_bytes())
        checksum = (
            _checksum(document["model"]) if isinstance(document, dict) and "model" in document else None
        )
    except (ValueError, RecursionError):
        raise _damaged(path, "it is not complete JSON") from None
    if not isinstance(document, dict) or document.get("format") != "degrakit":
        raise DataError(f"{path} is not a saved degrakit model. For a file of readings, use read_panel.")
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise _damaged(path, "it has no format version")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format {version}, and degrakit {__version__} reads up to format {FORMAT_VERSION}. "
            "Upgrade degrakit."
        )
    if checksum is None or document.get("sha256") != checksum:
        raise _damaged(path, "its content does not match its checksum")
    return document


def _release(version: Any) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,9}", str(version))[:3]]


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _damaged(path: Any, reason: str) -> DataError:
    return DataError(f"{path} is damaged: {reason}. Restore it from a copy, or fit and save the model again.")
