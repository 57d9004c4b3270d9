"""The file, and the options that refer to its columns."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandas.api import types

from .._io.reading import read_panel
from .._io.reading.spelling import listing, quote
from .._io.reading.vocabulary import CLIMATE, STRESS, says, squeeze
from .._options import KINDS, SECONDS
from .._panel.columns import Columns
from .._panel.covariates import ABSOLUTE_ZERO, Covariate, Covariates, named_scale
from .._report import Labels
from ..exceptions import DataError
from .arguments import UsageError
from .messages import typed

_COUNTED = {*SECONDS, "cycles", "kilometres", "kilometers", "km", "miles"}
_MOST_LEVELS = 12
_NOT_A_NAME = re.compile(
    r"(?:'.*': )?(?:There is no )?(unit|time|value|sheet)[= ]'(\d{1,3})'(?: is not a column)?\. "
)


@dataclass(frozen=True, eq=False)
class Readings:
    """What the reader gave, with the options matched to its columns."""

    X: pd.DataFrame
    y: pd.Series
    covariates: dict[str, str]
    at: dict[str, Any]
    censored: str | None
    labels: Labels

    @property
    def untested(self) -> tuple[str, ...]:
        """The covariates whose use condition lies outside the levels tested."""
        tested = self.X[self.y.notna()]
        numeric = {
            name: tested[name].astype(float) for name in self.at if self.covariates[name] != "category"
        }
        return tuple(
            name for name, levels in numeric.items() if not levels.min() <= self.at[name] <= levels.max()
        )

    def doubts(self) -> list[str]:
        """A warning for each column that the answer may depend on, and that is unused or may be misread."""
        doubts, X = [], self.X[self.y.notna()]
        n_units = X["unit"].nunique()
        if bounds := self.X.attrs["read_panel"].get("censored"):
            doubts.append(
                f"Readings written as bounds, such as <0.01, were taken as censored: {(X[bounds] != 0).sum()} "
                f"of {len(X)}. Only the models that allow for censoring were used."
            )
        for name in X.columns[2:].drop([*self.covariates, self.censored, bounds], errors="ignore"):
            levels = X[name].nunique()
            if levels < 2:
                continue
            # The reader gives int8 to flags alone.
            if X[name].dtype == "int8" or re.search("[cz]ens[ou]r|zensier", name, re.IGNORECASE):
                doubts.append(
                    f"The column {quote(name)} was not used, so every reading counts as exact. If it marks readings "
                    f"that are only bounds, pass --censored {typed(name)}."
                )
            elif _is_temperature(name) or levels <= min(
                _MOST_LEVELS, n_units / (1 if _is_stress(name) else 2)
            ):
                kind = "=arrhenius_kelvin" if named_scale(name) == "K" else "=arrhenius"
                kind *= _is_temperature(name) and types.is_numeric_dtype(X[name])
                doubts.append(
                    f"The column {quote(name)} has {levels} values but was not used, so the life is that of all the "
                    f"units mixed together. If it affects the rate, pass --covariate {typed(name + kind)} and "
                    f"--at {typed(name + '=VALUE')}."
                )
        return doubts


def read_file(options: Namespace) -> tuple[pd.DataFrame, pd.Series]:
    """``read_panel``. Digits name a column or sheet if one is so named, and otherwise give its position."""
    names = (
        "time",
        "value",
        "layout",
        "sheet",
        "separator",
        "decimal",
        "time_format",
        "na_values",
        "encoding",
    )
    keys = {name: getattr(options, name) for name in names}
    keys["unit"] = False if options.destructive else options.unit
    keys["header_line"] = False if options.no_header else options.header_line
    while True:
        try:
            return read_panel(options.files if options.files[1:] else options.files[0], **keys)
        except DataError as error:
            missing = _NOT_A_NAME.match(str(error))
            if not missing:
                raise
            name, digits = missing.groups()
            keys[name] = (
                [int(key) if key == digits else key for key in keys[name]] if name == "unit" else int(digits)
            )


def match_options(X: pd.DataFrame, y: pd.Series, options: Namespace) -> Readings:
    """Find the columns that the options name, and refuse now what would be refused after the fit."""
    kinds = {_column(X, name, "--covariate"): kind for name, kind in options.covariate}
    if len(kinds) < len(options.covariate):
        raise UsageError("--covariate names one column twice. Give each once.")
    if len(known := dict(options.prior)) < len(options.prior):
        raise UsageError("--prior names one parameter twice. Give each once.")
    covariates = Covariates.learn(kinds, Columns(X), y.notna().to_numpy(), known)
    at = use_condition(covariates, options)
    censored = options.censored and _column(X, options.censored, "--censored")
    if bounds := X.attrs["read_panel"].get("censored"):
        if set(options.model or ()) - {"auto", "NLMEMaximumLikelihood"}:
            raise UsageError(
                "Readings such as <0.01 are censored, which needs --model nlme-ml, or no --model."
            )
        censored = censored or bounds
        X = X.assign(**{censored: X[bounds].where(X[bounds] != 0, X[censored])})
    return Readings(
        X,
        y,
        {str(item.column): item.kind for item in covariates.items},
        at,
        censored,
        read_labels(X, y, options),
    )


def _is_temperature(name: str) -> bool:
    return bool(re.search(r"temp(?!s\b|o\b)|celsius|°\s*c|deg(rees)?[ _]?c|kelvin", name, re.IGNORECASE))


def _is_stress(name: str) -> bool:
    """Whether the name is a stress's, or one that the reader gives to the labels of groups of units."""
    return says(name, STRESS | CLIMATE) or bool(re.fullmatch(r"section( \d+)?|line \d+|file", name))


def find_name(name: str, names: list[str]) -> str | None:
    """The one name that matches, where case and spaces matter only to settle a tie."""
    found = [other for other in names if squeeze(other) == squeeze(name)]
    return name if name in names else found[0] if len(found) == 1 else None


def _column(X: pd.DataFrame, name: str, flag: str) -> str:
    others = list(X.columns[2:])
    if (found := find_name(name, others)) is not None:
        return found
    if flag == "--covariate" and find_name(name.rpartition("=")[0], others):
        raise UsageError(
            f"--covariate {typed(name)}: the kind must be one of {', '.join(KINDS)}. --at takes the value."
        )
    raise UsageError(
        f"{flag} {typed(name)} is not a column. Besides the unit, time and reading, the file has "
        f"{listing(others) or 'none'}."
    )


def use_condition(covariates: Covariates, options: Namespace, remedy: str | None = None) -> dict[str, Any]:
    """That of --at. Units in service need none, since each has its own stress."""
    items, at = {str(item.column): item for item in covariates.items}, {}
    if options.remaining_life is not None and not (
        options.at or options.percentiles or options.reliability_at
    ):
        return {}
    for setting in options.at:
        splits = [(setting[: sign.start()], setting[sign.end() :]) for sign in re.finditer("=", setting)]
        name, text = next(
            ((found, text) for name, text in splits if (found := find_name(name, list(items)))), (None, "")
        )
        if name is None:
            remedy = remedy or f"Add --covariate {typed(splits[-1][0])}"
            raise UsageError(f"--at {typed(setting)} needs a model of that stress. {remedy}.")
        if name in at:
            raise UsageError(f"--at gives {quote(name)} twice. Run the command once for each use condition.")
        at[name] = _level(items[name], text.strip(), setting)
    if missing := [name for name in items if name not in at]:
        flags = " ".join(f"--at {typed(name + '=VALUE')}" for name in missing)
        raise UsageError(f"Life depends on {listing(missing)}. Give the use condition, as in {flags}.")
    covariates.at(at)
    return {name: at[name] for name in items}


def _level(item: Covariate, text: str, setting: str) -> Any:
    number = float(pd.to_numeric(pd.Series([text]), errors="coerce").iloc[0])
    if item.kind == "category":
        names = [str(level) for level in item.levels]
        if (name := find_name(text, names)) is not None:
            return item.levels[names.index(name)]
        if number in item.levels:
            return item.levels[item.levels.index(number)]
        raise UsageError(f"--at {typed(setting)}: the levels in the file are {listing(names)}.")
    least = {**ABSOLUTE_ZERO, "log": 0.0}.get(item.kind, -float("inf"))
    if not least < number < float("inf"):
        raise UsageError(
            f"--at {typed(setting)}: the value must be a number"
            + f" above {least:g}" * (item.kind != "linear")
            + "."
        )
    return number


def read_labels(X: pd.DataFrame, y: pd.Series, options: Namespace) -> Labels:
    column = X.attrs["read_panel"]["time"]
    if types.is_numeric_dtype(X["time"]):
        if options.time_unit:
            raise UsageError(
                "--time-unit converts dates and durations, but these times are numbers. --time-label names their unit."
            )
        unit = options.time_label or (column.lower() if column and column.lower() in _COUNTED else None)
    elif options.time_label:
        raise UsageError(
            "--time-label names the unit of numbers, but these times are dates or durations. Use --time-unit."
        )
    else:
        unit = options.time_unit or "days"
    value = options.value_label or (None if str(y.name).lower() in ("value", "y", "reading") else str(y.name))
    return Labels(
        options.title, value, unit, None if unit or str(column).lower() in ("time", "t") else column
    )
