"""Units in service: their file, matched to the model's columns, and the time left to each."""

from argparse import Namespace
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._estimator.fitted import Fitted
from .._estimator.service import Fleet
from .._estimator.unwrap import unwrap
from .._findings import Finding, caution
from .._inference.large_sample import Tails
from .._io.reading.spelling import listing, quote
from .._io.reading.vocabulary import squeeze
from .._report import Basis, Service
from .._report.service import SURE
from ..exceptions import DataError
from .analysis import checksum, describe_files, recorded, restated
from .messages import typed
from .readings import find_name, read_file

_Report = TypeVar("_Report", bound=Basis)


class Units(NamedTuple):
    """A file of units in service."""

    files: list[str]
    X: pd.DataFrame
    y: pd.Series
    findings: tuple[Finding, ...] = ()

    @property
    def choices(self) -> Mapping[str, Any]:
        return self.X.attrs["read_panel"]


def read_units(options: Namespace) -> Units | None:
    """None if there is no such file. The options of the reader apply to it too."""
    if not (files := options.remaining_life):
        return None
    try:
        return Units(files, *read_file(Namespace(**vars(options) | {"files": files})))
    except DataError as error:
        raise DataError(f"In the units in service, {describe_files(files)}: {error}") from error


def match_units(units: Units, covariates: Iterable[Any], censored: Any, at: Mapping[str, Any]) -> Units:
    """Give the file the columns that the model needs, under the model's names."""
    X, file, findings = units.X.copy(), describe_files(units.files), list(units.findings)
    others = list(X.columns[2:])
    for name in covariates:
        if (found := find_name(str(name), others)) is not None:
            X[name] = units.X[found]
        elif name in at:
            X[name] = at[name]
            message = f"{file} has no column {quote(name)}, so it was taken to be {at[name]} all along."
            findings.append(caution("reading_assumed", message))
        else:
            raise DataError(
                f"The model needs the column {quote(str(name))}, and besides the unit, time and reading {file} has "
                f"{listing(others) or 'none'}. Add it, or give one value for all with --at {typed(f'{name}=VALUE')}."
            )
    bounds = units.choices.get("censored")
    if censored is not None:
        flags = units.X[found] if (found := find_name(str(censored), others)) else 0
        X[censored] = units.X[bounds].where(units.X[bounds] != 0, flags) if bounds else flags
    elif bounds:
        raise DataError(
            f"{file} has readings such as <0.01, which this model cannot take. Leave those rows out, or use a "
            "model that was fitted with --censored."
        )
    return units._replace(X=X, findings=tuple(findings))


def compare_headings(units: Units, tested: Mapping[str, Any]) -> Units:
    """Add a warning for a column that is named otherwise than in the test, and so may be in other units."""
    findings = [
        caution(
            "reading_assumed",
            f"The column {quote(own)} of {describe_files(units.files)} was taken to be in the same units as "
            f"{quote(other)} of the test. Nothing was converted.",
        )
        for own, other in ((units.choices[role], tested[role]) for role in ("time", "value"))
        if own and other and squeeze(own) != squeeze(other)
    ]
    return units._replace(findings=(*units.findings, *findings))


def add_service(report: _Report, units: Units | None, horizon: float | None) -> _Report:
    """The report with the time left to these units, or else to the fitted ones, and any warnings about it."""
    inner, question = unwrap(report.estimator), report.question
    tails, at = Tails.of(question.confidence, question.side), question.at or None
    readings = (None, None) if units is None else (_as_fitted(units.X, inner.state), units.y)
    with recorded() as caught:
        fleet = Fleet.tested(inner, at) if units is None else Fleet.read(inner, readings[0], readings[1], at)
        condition = inner.state.condition(question.threshold)
        table = fleet.remaining_life(condition, max(tails.lower, tails.upper), horizon)
    table["failed"] = fleet.failed(condition)
    if not tails.lower:
        table["lower"] = 0.0
    if not tails.upper:
        table["upper"] = np.where(table["failed"], 0.0, np.inf)
    # Among units that are all but sure to fail, or not to, the time left decides.
    chance = np.zeros(len(table)) if horizon is None else table["failure_probability"].clip(SURE, 1 - SURE)
    keys = table["lower"], table["median"], -chance, ~table["failed"]
    service = Service(
        file=units and describe_files(units.files),
        sha256=units and checksum(units.files),
        choices=units and units.choices,
        readings=readings,
        horizon=horizon,
        units=table.iloc[np.lexsort(keys)],
    )
    findings = dict.fromkeys([*report.findings, *(units.findings if units else ()), *restated(caught)])
    return replace(report, service=service, findings=tuple(findings))


def _as_fitted(X: pd.DataFrame, state: Fitted) -> pd.DataFrame:
    """The reader's table with the columns of the one that was fitted, which Python may have named otherwise."""
    training, layout = state.training, state.encoding.layout
    names = list(training.column_names or range(training.n_columns))
    columns = {name: X.get(name, np.nan) for name in names}
    for key, own in ((layout.unit, "unit"), (layout.time, "time")):
        if key is not None:
            # A table with no names has its units first and its times second.
            place = key if isinstance(key, int) else int(own == "time")
            columns[key if key in names else names[place]] = X[own]
    return pd.DataFrame(columns)
