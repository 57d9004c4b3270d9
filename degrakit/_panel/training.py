"""From the X and y of ``fit`` to the training panel and all that is needed to read more like it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._findings import Finding
from .._numerics import Array
from .._saved import State, keep
from ..exceptions import DataError
from .columns import Columns, read_target
from .covariates import Covariates
from .encoding import Encoding, changes
from .graduation import find_gauge
from .panel import Panel, Scale, to_response
from .plausibility import calendar_times, late_baselines, late_starters, temperature_scales, unequal_origins
from .screen import screen_readings, suspects_first
from .table import Layout, Table, read_table
from .trend import check_start, common_start, find_direction, find_exit_level


@dataclass(frozen=True, eq=False)
class Training:
    """The data of a fit."""

    panel: Panel
    encoding: Encoding
    baselines: Array
    """(n_units,) Each unit's first reading."""
    epochs: Array | None
    """(n_units,) Each unit's time 0: as given if the layout's origin is "first", else a date in microseconds."""
    n_columns: int
    column_names: tuple[Any, ...] | None
    findings: tuple[Finding, ...] = ()
    """What reading the data found. The fit takes these over, so they are not saved here."""
    suspects: tuple[Finding, ...] = ()
    """Those of the findings that any refusal must repeat."""

    def to_state(self) -> State:
        return {
            **keep(self.panel, "unit", "time", "value", "stress", "censor", "ids"),
            **keep(self.panel, "known_start", "destructive", "exit_level"),
            **keep(self, "baselines", "epochs", "n_columns", "column_names"),
            "encoding": self.encoding.to_state(),
        }

    @classmethod
    def from_state(
        cls,
        encoding: State,
        baselines: Array,
        epochs: Any,
        n_columns: int,
        column_names: Any,
        **readings: Any,
    ) -> Self:
        read = Encoding.from_state(**encoding)
        panel = Panel(scale=read.scale, **readings)
        lengths = {
            len(column) for column in (panel.unit, panel.time, panel.value, panel.stress, panel.censor)
        }
        if len(lengths) > 1 or panel.unit[0] != 0 or not np.isin(np.diff(panel.unit), (0, 1)).all():
            raise ValueError("the readings are out of order")
        return cls(read.divided(panel, baselines), read, baselines, epochs, n_columns, column_names)


@dataclass(frozen=True)
class Settings:
    """The parameters of a model that bear on reading its data."""

    layout: Layout
    covariates: Any = None
    direction: str = "auto"
    response: str = "identity"
    start: float | None = None
    baseline: str | None = None
    threshold: float | None = None
    min_units: int = 2
    known: tuple[str, ...] = ()
    """The parameters that have priors."""


def read_training(X: Any, y: Any, settings: Settings) -> Training:
    """Check, sort, orient and rescale the readings."""
    columns = Columns(X)
    target = read_target(y, X, columns.n_rows)
    wanted = ~pd.isna(target.array)
    covariates = (
        Covariates.learn(settings.covariates, columns, wanted, settings.known)
        if wanted.any()
        else Covariates()
    )
    table = read_table(columns, target, settings.layout, covariates)
    if settings.known:  # the stress on a row at time 0 has aged nothing
        aged = (table.rows >= 0) & (table.panel.time[table.rows] > 0)
        if (centred := covariates.centred_on_test(columns, aged, settings.known)) != covariates:
            covariates, table = centred, read_table(columns, target, settings.layout, centred)
    _check_design(table.panel, settings, covariates, table.dated)
    suspects = tuple(screen_readings(table.panel).findings(table.panel))
    with suspects_first(suspects):
        return _encode(table, columns, covariates, settings, suspects)


def _encode(
    table: Table, columns: Columns, covariates: Covariates, settings: Settings, suspects: tuple[Finding, ...]
) -> Training:
    raw = table.panel
    baselines = raw.value[raw.first]
    change = changes(raw, baselines, settings.baseline, settings.response)
    panel = _rescale(raw.with_values(to_response(change, settings.response)), settings)
    findings = [*table.findings, *suspects, *check_start(panel)]
    level = None
    if settings.threshold is not None:
        unoriented = Encoding(settings.layout, covariates, settings.baseline, panel.scale)
        level = float(unoriented.encode(np.asarray(settings.threshold, float)))
    sign, weak = find_direction(panel, settings.direction, level)
    # First readings that are all alike are a nominal start, and not measurements.
    noisy_start = settings.baseline is not None and panel.known_start and bool(np.ptp(baselines) > 0)
    scale = replace(panel.scale, sign=sign, noisy_start=noisy_start)
    panel = panel.with_columns(value=sign * panel.value, censor=sign * panel.censor, scale=scale)
    findings += weak + temperature_scales(covariates, panel)
    findings += unequal_origins(raw, late_starters(raw, sign)) or calendar_times(panel, settings.baseline)
    if settings.baseline is not None:
        findings += late_baselines(raw)
    # Dates count from the first row anyway, and numbers that are given later in their place are ages.
    layout = replace(settings.layout, origin="zero") if table.dated else settings.layout
    encoding = Encoding(layout, covariates, settings.baseline, scale)
    exit_level = find_exit_level(panel, None if level is None else sign * level)

    order = content_order(panel)
    unit, rows = raw.runs(raw.first[order], raw.counts[order])
    panel = replace(panel, exit_level=exit_level).gather(rows, unit, table.ids[order])
    panel = encoding.divided(panel, baselines[order])
    gauge, coarse = find_gauge(panel, raw.value[rows])
    encoding = replace(encoding, scale=replace(scale, gauge=gauge))
    panel, findings = panel.with_columns(scale=encoding.scale), findings + coarse
    epochs = None if table.epochs is None else table.epochs[order]
    names = None if columns.names is None else tuple(columns.names)
    return Training(
        panel, encoding, baselines[order], epochs, columns.n_columns, names, tuple(findings), suspects
    )


def content_order(panel: Panel) -> Array:
    """An order of the units that depends on their readings alone, so that seeded draws ignore ids and rows."""
    middle = (panel.first + panel.last) // 2
    sums = [np.round(panel.sum(column), 8) for column in (panel.value * panel.time, panel.value)]
    picks = [
        column[rows] for column in (panel.time, panel.value) for rows in (panel.first, middle, panel.last)
    ]
    keys = np.vstack([panel.stress[panel.last].T, sums, np.round(picks, 10)])
    # The last key places nearly every unit, and a sort by all of them costs many times as much.
    order = np.argsort(keys[-1])
    same = np.diff(keys[-1, order]) == 0
    tied = np.append(same, False) | np.append(False, same)
    units = np.sort(order[tied])
    order[tied] = units[np.lexsort(keys[:, units])]
    return order


def _check_design(panel: Panel, settings: Settings, covariates: Covariates, dated: bool) -> None:
    if panel.n_units < settings.min_units:
        raise DataError(
            f"Too few units: column {settings.layout.unit!r} names {panel.n_units}, and the spread between units "
            f"needs at least {settings.min_units}. Add units, or fit a process with random_effects=False."
        )
    if not panel.time.max() > 0:
        remedy = "Add later readings."
        if dated:
            remedy = "Dates count from each unit's first reading: give ages instead."
        elif settings.layout.origin == "first":
            remedy = "Times count from each unit's first reading: give ages, and leave out origin=."
        raise DataError(
            f"Every reading in column {settings.layout.time!r} is at time 0, so there is no trend. {remedy}"
        )
    if settings.baseline is not None and panel.counts.max() == 1:
        raise DataError("baseline= needs more than one reading a unit. Leave it out for a destructive test.")
    if settings.baseline is not None and settings.start is not None and panel.time[panel.first].any():
        raise DataError(
            "With baseline=, each unit's first reading sets its start. Leave out start= or baseline=."
        )
    if not covariates.names:
        return
    stress = panel.stress[panel.time > 0]
    free = np.array([name not in settings.known for name in covariates.names], dtype=bool)
    stress = stress[:, free | stress.any(axis=0)]
    if stress.shape[1]:
        rank = np.linalg.matrix_rank(stress - stress.mean(axis=0), tol=1e-8 * np.sqrt(len(stress)))
        if rank < stress.shape[1]:
            raise DataError(
                f"The covariates {covariates.columns} do not vary, or vary together, after time 0, so their "
                "effects cannot be told apart. Leave one out of covariates=."
            )


def _rescale(panel: Panel, settings: Settings) -> Panel:
    """Times in [0, 1], and values of order 1 that start near 0."""
    if settings.start is None:
        start = common_start(panel, from_every_unit=settings.baseline is not None)
    else:
        start = float(to_response(np.asarray(settings.start, dtype=float), settings.response))
        if not np.isfinite(start):
            raise DataError(
                f"start={settings.start!r} is outside the range of response={settings.response!r}."
            )
    destructive = bool(panel.counts.max() == 1)
    opening = panel.value[panel.time == panel.time.min() if destructive else panel.first]
    origin = float(np.median(opening)) if start is None else start
    rise = panel.value - origin
    largest = np.abs(rise).max()
    size = 1.0
    if largest > 0:  # sorting the sums keeps even the last digit free of the order of the units
        size = float(largest * np.sqrt(np.sort(panel.sum((rise / largest) ** 2)).sum() / len(rise)))
    scale = Scale(float(panel.time.max()), size, origin, 1, settings.response)
    return panel.with_columns(
        time=panel.time / scale.time,
        value=rise / size,
        scale=scale,
        known_start=start is not None,
        destructive=destructive,
    )
