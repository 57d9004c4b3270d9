"""X and y, checked as the models check them, but with every replicate kept as its own row."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._findings import Finding, caution
from .._numerics import Array
from .._panel.columns import Columns, read_numbers, read_target, refuse_rows
from .._panel.covariates import Covariates, named_scale
from .._panel.table import Layout, read_table
from ..exceptions import DataError

ZERO_CELSIUS = 273.15
_LIKE_KELVIN = 290.0  # room temperature in kelvin; in °C, hotter than the coolest oven of almost any test


class Readings(NamedTuple):
    """The rows that have a value, sorted by temperature, unit, time and value."""

    unit: Array
    """Each row's place in ``ids``."""
    time: Array
    value: Array
    temperature: Array
    """In °C; NaN where there is none."""
    ids: Array


def read_rows(
    X: Any, y: Any, layout: Layout, temperature: Hashable | None = None
) -> tuple[Readings, list[Finding]]:
    """The readings, and what reading them found. With no unit column, all rows belong to one unit."""
    columns = Columns(X)
    target = read_target(y, X, columns.n_rows)
    table = read_table(columns, target, layout, Covariates())
    findings = [one for one in table.findings if one.code != "repeats_averaged"]
    kept = table.rows >= 0
    unit, time, ids = table.panel.unit[table.rows], table.panel.time[table.rows], table.ids
    if layout.unit is None:
        if table.epochs is not None:
            raise DataError(
                f"Column {layout.time!r} holds dates, and no unit's first reading says when ageing began. "
                f"Give ages in {layout.time_unit}, or durations."
            )
        unit, ids = np.zeros_like(unit), np.array(["all"], dtype=object)

    celsius = np.full(columns.n_rows, np.nan)
    if temperature is not None:
        column, name = columns.get(temperature, "temperature"), f"Column {temperature!r}"
        celsius = read_numbers(column, name)
        needed = kept & ((time > 0) | (layout.unit is not None))  # an unaged specimen has been in no oven
        refuse_rows(
            column, np.isnan(celsius) & needed, f"{name} has no temperature", "Fill it in or drop the row."
        )
        refuse_rows(column, celsius <= -ZERO_CELSIUS, f"{name} is below absolute zero", "Give it in °C.")
        coolest = celsius[needed].min() if needed.any() else np.nan
        if coolest > _LIKE_KELVIN or named_scale(temperature) in ("K", "°F"):
            message = (
                f"The temperatures in column {temperature!r} start at {coolest:g}, and are taken as °C. If they are in "
                "kelvin or °F, the result is wrong: convert them."
            )
            findings.append(caution("temperature_scale", message))

    order = _id_order(ids)
    rows = np.argsort(order)[unit], time, read_numbers(target, "y"), celsius
    unit, time, value, celsius = (column[kept] for column in rows)
    by = np.lexsort((value, time, unit, celsius))
    return Readings(unit[by], time[by], value[by], celsius[by], ids[order]), findings


def _id_order(ids: Array) -> Array:
    try:
        return np.argsort(ids)
    except TypeError:
        return np.argsort([str(one) for one in ids])


def some(names: Any, most: int = 5) -> str:
    """The first few of some ids, for a message."""
    listed = pd.Index(names, tupleize_cols=False).tolist()
    return ", ".join(map(repr, listed[:most])) + (
        f" and {len(listed) - most} more" if len(listed) > most else ""
    )
