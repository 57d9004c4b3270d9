"""The analysis for a script. docs/command.md describes the keys."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._findings import write_findings
from .analysis import Analysis, Basis, Service, versions

FORMAT_VERSION = 1


def render_json(analysis: Basis) -> str:
    return dump(contents(analysis))


def dump(record: dict[str, Any]) -> str:
    """Strict JSON, all in ASCII."""
    return json.dumps(_strict(record), indent=2, allow_nan=False)


def contents(analysis: Basis) -> dict[str, Any]:
    question, model = analysis.question, analysis.model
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
        "model": {
            "family": type(model).__name__,
            "direction": model.direction_,
            "converged": model.converged_,
            "form": analysis.form,
            "priors": analysis.priors,
        },
        **(_lives(analysis) if isinstance(analysis, Analysis) else {}),
        **({"remaining_life": _in_service(analysis.service)} if analysis.service else {}),
        "findings": write_findings(analysis.findings),
        "warnings": [one.message for one in analysis.warnings],
        "versions": versions(),
    }


def _lives(analysis: Analysis) -> dict[str, Any]:
    comparison = analysis.comparison
    return {
        "duration": analysis.duration,
        "n_crossed": analysis.n_crossed,
        "bootstrap": analysis.bootstrap,
        "life": rows(analysis.life, "p"),
        "reliability": rows(analysis.reliability, "t"),
        "parameters": rows(analysis.parameters, "parameter"),
        # The time of a fit is left out so that a run repeats exactly.
        "comparison": []
        if comparison is None
        else rows(comparison.drop(columns="fit_time").astype({"rank": "Int64"}), "model"),
        "blend": [] if analysis.blend is None else rows(analysis.blend, "model"),
    }


def _in_service(service: Service) -> dict[str, Any]:
    return {
        "file": service.file,
        "sha256": service.sha256,
        "read": service.choices,
        "horizon": service.horizon,
        "n_failed": len(service.units) - len(service.sound),
        "expected_failures": service.expected_failures,
        "units": rows(service.units, "unit"),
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
