"""The analysis for a script. docs/command.md describes the keys."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._findings import write_findings
from .analysis import Analysis, versions

FORMAT_VERSION = 1


def render_json(analysis: Analysis) -> str:
    return dump(contents(analysis))


def dump(record: dict[str, Any]) -> str:
    """Strict JSON, all in ASCII."""
    return json.dumps(_strict(record), indent=2, allow_nan=False)


def contents(analysis: Analysis) -> dict[str, Any]:
    question, model, comparison = analysis.question, analysis.model, analysis.comparison
    return {
        "format_version": FORMAT_VERSION,
        "file": analysis.file,
        "sha256": analysis.sha256,
        "read": analysis.choices,
        "threshold": question.threshold,
        "at": question.at,
        "confidence": question.confidence,
        "side": question.side,
        "time_unit": analysis.labels.time_unit,
        "duration": analysis.duration,
        "n_crossed": analysis.n_crossed,
        "model": {
            "family": type(model).__name__,
            "direction": model.direction_,
            "converged": model.converged_,
            "form": analysis.form,
        },
        "bootstrap": analysis.bootstrap,
        "life": rows(analysis.life, "p"),
        "reliability": rows(analysis.reliability, "t"),
        "parameters": rows(analysis.parameters, "parameter"),
        # The time of a fit is left out so that a run repeats exactly.
        "comparison": []
        if comparison is None
        else rows(comparison.drop(columns="fit_time").astype({"rank": "Int64"}), "model"),
        "blend": [] if analysis.blend is None else rows(analysis.blend, "model"),
        "findings": write_findings(analysis.findings),
        "warnings": [one.message for one in analysis.warnings],
        "versions": versions(),
    }


def rows(table: pd.DataFrame, key: str) -> list[dict[Any, Any]]:
    return table.drop(columns="bias", errors="ignore").rename_axis(key).reset_index().to_dict("records")


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
