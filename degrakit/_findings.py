"""What a user should know about a result, as records, and the one way in which they become warnings."""

import inspect
import sys
import warnings
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import pandas as pd

from .exceptions import ModelFitWarning

# The packages through which a user's call can reach us.
_GO_BETWEENS = {"degrakit", "sklearn", "joblib", "numpy", "pandas", *sys.stdlib_module_names} - {"__main__"}


class Finding(NamedTuple):
    """One thing to know about a fit. docs/trust.md lists every code, which a test checks."""

    code: str
    """A short, stable name for the kind of thing found."""
    severity: Literal["note", "caution", "contradicted"]
    message: str
    """What was found, where, and what to do about it."""


def note(code: str, message: str) -> Finding:
    """Worth knowing, but the limits allow for it. It raises no warning."""
    return Finding(code, "note", message)


def caution(code: str, message: str) -> Finding:
    """The answer may be off by more than its limits say."""
    return Finding(code, "caution", message)


def contradicted(code: str, message: str) -> Finding:
    """The readings themselves refute the fit."""
    return Finding(code, "contradicted", message)


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """The form in which ``findings_`` shows them."""
    return pd.DataFrame(list(findings), columns=list(Finding._fields), dtype=object)


def write_findings(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """The form in which a saved file and the command's JSON hold them."""
    return [{"code": one.code, "severity": one.severity, "message": one.message} for one in findings]


def read_findings(saved: Iterable[dict[str, Any]]) -> tuple[Finding, ...]:
    return tuple(Finding(**one) for one in saved)


def grave(findings: Iterable[Finding]) -> list[Finding]:
    """Those that are more than notes."""
    return [finding for finding in findings if finding.severity != "note"]


def warn(findings: Iterable[Finding], category: type[Warning] = ModelFitWarning) -> None:
    """Give the grave findings of one call as one warning, a line each, at the user's own line.

    The warning keeps the records as its ``findings``, for callers that collect them.
    """
    if not (shown := grave(findings)):
        return
    warning = category("\n".join(finding.message for finding in shown))
    vars(warning)["findings"] = shown
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
