"""``--standard``: a prescribed calculation, and the question that puts the same readings to the models."""

import re
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._io.reading.spelling import quote
from .._panel.columns import read_numbers
from .._report.standard import Prescribed
from ..exceptions import DataError, ModelFitWarning
from ..standards import LumenMaintenance, ShelfLife, ThermalIndex
from ..standards._shelf_life import specification
from .analysis import _findings, analyse, build_estimator, checksum, describe_files, fit
from .arguments import STANDARDS, UsageError
from .messages import in_flags, typed
from .readings import _column, match_options, read_labels
from .standard_files import changed, doubts, find_temperature, in_prescribed_time, time_options

_OWN = "|".join({name for names in STANDARDS.values() for name in names})
_SETTING = re.compile(rf'\b({_OWN})=(?:"(\w+)")?|^({_OWN})(?= must )')


def prescribe(
    X: pd.DataFrame, y: pd.Series, options: Namespace, command: str
) -> tuple[Prescribed, pd.DataFrame]:
    """The standard's calculation, and ``X`` as it took it."""
    X, options, findings = in_prescribed_time(X, options)
    temperature = find_temperature(X, options)
    procedure, asked = _build(X, options, temperature)
    findings += doubts(X[y.notna()], temperature, options)
    try:
        with warnings.catch_warnings(record=True, action="always", category=ModelFitWarning) as caught:
            working = procedure.fit(X, y)._working(**asked)
            life = _prescribed_life(procedure, asked)
    except ValueError as error:
        raise (DataError if isinstance(error, DataError) else UsageError)(
            _in_own_flags(str(error))
        ) from error
    warned = [one for warning in caught for one in _findings(warning.message)]
    findings += [
        one._replace(message=_in_own_flags(one.message))
        for one in dict.fromkeys([*procedure._findings, *warned])
    ]
    result = Prescribed(
        file=describe_files(options.files),
        sha256=checksum(options.files),
        command=command,
        choices=X.attrs["read_panel"],
        labels=read_labels(X, y, options),
        findings=tuple(findings),
        standard=options.standard,
        procedure=procedure,
        asked=asked,
        working=working,
        life=life,
    )
    return result, X


def add_models(
    result: Prescribed, X: pd.DataFrame, y: pd.Series, options: Namespace, progress: bool
) -> Prescribed:
    """The command's usual analysis of the same readings, or else the reason that there is none."""
    X, question = _question(result, X, y)
    options = changed(options, **question, **time_options(X, result.labels.time_unit))
    try:
        readings = match_options(X, y, options)
        estimator = build_estimator(readings, options, progress)
        models = analyse(estimator, fit(estimator, readings, options), options, result.command)
        # Replicates are usual in these tests, and the report says how the models take them.
        findings = tuple(one for one in models.findings if one.code != "repeats_averaged")
        return replace(result, models=replace(models, findings=findings))
    except (ValueError, ArithmeticError, RuntimeError) as error:
        return replace(result, unmodelled=in_flags(str(error)))


def _build(X: pd.DataFrame, options: Namespace, temperature: str | None) -> tuple[Any, dict[str, Any]]:
    """The unfitted procedure, and what is to be asked of it."""
    given = {
        name: value for name in STANDARDS[options.standard] if (value := getattr(options, name)) is not None
    }
    if options.standard == "ich-q1e":
        unit = "unit" if X["unit"].duplicated().any() or X.attrs["read_panel"]["unit"] else None
        return ShelfLife(unit=unit, confidence=options.confidence, **given), {}
    if options.standard == "thermal-index":
        return ThermalIndex(**given).set_params(temperature=temperature), {}
    return LumenMaintenance(temperature=temperature), {
        "p": options.retention or 0.7,
        "at": _at(X, options, temperature),
    }


def _at(X: pd.DataFrame, options: Namespace, temperature: str | None) -> float | None:
    if not options.at:
        return None
    name, _, text = options.at[0].rpartition("=")
    celsius = float(pd.to_numeric(text.strip(), errors="coerce"))
    if len(options.at) > 1 or np.isnan(celsius) or (name and _column(X, name, "--at") != temperature):
        raise UsageError("With --standard tm-21, --at takes one case temperature in °C, as in --at 70.")
    return celsius


def _in_own_flags(message: str) -> str:
    def flag(match: re.Match[str]) -> str:
        name = "--" + (match[1] or match[3]).replace("_", "-")
        return f"{name} {typed(match[2])}" if match[2] else name

    return in_flags(_SETTING.sub(flag, message))


def _lamp_temperature(test: LumenMaintenance, asked: dict[str, Any]) -> float | None:
    """That asked for, or else the hottest of several tests."""
    return test.results_.index[-1] if asked["at"] is None and len(test.results_) > 1 else asked["at"]


def _prescribed_life(procedure: Any, asked: dict[str, Any]) -> float:
    if isinstance(procedure, LumenMaintenance):
        return procedure.life(asked["p"], _lamp_temperature(procedure, asked))["reported"]
    if isinstance(procedure, ShelfLife):
        procedure.proposal()  # for its warning of a short batch
        return procedure.shelf_life_
    return procedure.hours


def _question(result: Prescribed, X: pd.DataFrame, y: pd.Series) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The readings, and the options by which the models ask of single units what the standard asks of the mean."""
    procedure, choices = result.procedure, X.attrs["read_panel"]
    column, celsius = getattr(procedure, "temperature", None), None
    X = X[[name for name in ("unit", "time", column, choices.get("censored")) if name]].copy()
    question: dict[str, Any] = {"at": [], "direction": "decreasing"}
    if isinstance(procedure, ShelfLife):
        limits, worst = specification(procedure._given), procedure.batches_.nsmallest(1, "shelf_life").iloc[0]
        side = worst["limit"] if worst["limit"] in limits else next(iter(limits))
        question |= {
            "threshold": limits[side],
            "direction": "decreasing" if side == "lower" else "increasing",
        }
        X["unit"] = X["unit"] if procedure.unit else 1
    elif isinstance(procedure, LumenMaintenance):
        question |= {"threshold": result.asked["p"], "baseline": "divide"}
        if len(procedure.results_) > 1:
            celsius = _lamp_temperature(procedure, result.asked)
            if X.groupby("unit")[column].nunique().max() > 1:  # ids that start again
                X["unit"] = X["unit"].astype(str) + " at " + X[column].astype(str)
    else:
        unaged = procedure._readings.value[procedure._readings.time == 0].mean()
        question["threshold"] = float(f"{procedure.retention * unaged:.6g}")
        # Unaged specimens have been in no oven, so any tested temperature serves for them.
        ovens, celsius = procedure.end_times_.index, round(procedure.index_, 2)
        temperatures = pd.Series(read_numbers(X[column], quote(str(column))), X.index)
        X["unit"], X[column] = np.arange(len(X)), temperatures.where(temperatures.isin(ovens), ovens[0])
    if celsius is not None:
        question |= {"covariate": [(column, "arrhenius")], "at": [f"{column}={celsius}"]}
    return X, question
