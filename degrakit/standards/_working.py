"""Each result and the steps to it, in words and tables. ``summary``, the command and the report all show these."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._findings import Finding
from ._readings import some

if TYPE_CHECKING:
    from ._lumen_maintenance import LumenMaintenance
    from ._shelf_life import ShelfLife
    from ._thermal_index import ThermalIndex

_NO_CLAIM = "The text of the standard was not available, and this is no claim of compliance or certification."
_MODELS = {
    "one_line": "one line for all batches",
    "common_slope": "a common slope, and an intercept for each batch",
    "separate_lines": "a separate line for each batch",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


class Working(NamedTuple):
    title: str
    """The figure and its standard."""
    results: list[str]
    """The prescribed figure, or one for each temperature."""
    meaning: str
    steps: list[str | Table]
    checked: str
    """How far the calculation has been checked."""


class Summary(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)

    @classmethod
    def of(cls, working: Working, findings: Iterable[Finding]) -> Summary:
        found = [f"{one.severity.capitalize()}: {one.message} [{one.code}]" for one in findings]
        blocks = [working.title, *working.results, working.meaning, *working.steps, *found, working.checked]
        return cls(
            "\n\n".join(textwrap.fill(one, 100) if isinstance(one, str) else _grid(one) for one in blocks)
        )


def _grid(table: Table) -> str:
    frame = pd.DataFrame([row[1:] for row in table.rows], [row[0] for row in table.rows], table.header[1:])
    return f"{table.title}\n{frame.rename_axis(columns=table.header[0]).to_string()}"


def _figure(value: Any) -> str:
    """Six significant digits, which is enough to follow the working on a calculator."""
    if isinstance(value, str):
        return value
    return (
        "none" if not np.isfinite(value) else f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:,.6g}"
    )


def _table(title: str, first: str, frame: pd.DataFrame, headings: dict[str, str]) -> Table:
    rows = frame[list(headings)].itertuples(name=None)
    return Table(
        title, [first, *headings.values()], [[str(name), *map(_figure, cells)] for name, *cells in rows]
    )


def _degrees(celsius: float) -> str:
    return "All" if np.isnan(celsius) else f"{celsius:g} °C"


def _by_time(title: str, rows: pd.DataFrame, column: str) -> Table:
    """A line for each time and a column for each temperature, blank where there is no reading."""
    grid = rows.pivot(index="time", columns="temperature", values=column)
    grid = grid.astype(object).where(grid.notna(), "").rename(index=_figure, columns=_degrees)
    return _table(title, "Hours", grid, {name: name for name in grid})


def shelf_life_working(study: ShelfLife, limits: dict[str, float]) -> Working:
    given, batches, life = study._given, study.batches_, study.shelf_life_
    worst, covered = batches[batches["shelf_life"] == life], batches["last_time"].max()
    sides = "two-sided" if len(limits) > 1 else "one-sided"
    whose = (
        f"batch {some(worst.index)}"
        if len(worst) < len(batches)
        else "the batches"
        if len(worst) > 1
        else "the batch"
    )
    bound = f"{sides} {100 * given['confidence']:g}% confidence limit for the mean of {whose}"
    if life < np.inf:
        side = worst["limit"].iloc[0]
        result = f"Shelf life: {life:,.2f} months"
        verb = "meets" if life else "is already at or past"
        meaning = f"At that time the {bound} {verb} the {side} specification limit, {limits[side]:g}."
    else:
        result = "Shelf life: not limited by these readings"
        meaning = (
            f"The {bound} never meets the specification limit, so only the cap on extrapolation applies."
        )

    steps: list[str | Table] = ["With one batch there is nothing to pool, and the model is one line."]
    if len(batches) > 1:
        anova = study.anova_
        tests = anova.assign(
            F=anova["F"].astype(object).where(anova["F"] < np.inf, "infinite"),
            df=[f"{df}, {error}" for df, error in zip(anova["df"], anova["error_df"], strict=True)],
        ).rename(index=str.capitalize)
        error = f", with {given['error']} error variances" * (study.model_ == "separate_lines")
        steps = [
            _table("Poolability tests", "Equal", tests, {"F": "F", "df": "df", "p_value": "p"}),
            f"Slopes are tested first, and then intercepts; each is pooled unless p < {given['pool_alpha']:g}. "
            f"The model is {_MODELS[study.model_]}{error}.",
        ]
    lives = {"n_readings": "Readings", "shelf_life": "Life, months", "limit": "Limit met"}
    lines = {"intercept": "Intercept", "slope": "Slope", "sigma": "s", "df": "df", "quantile": "Student's q"}
    caps = study._proposals().set_index(["storage", "significant_change"])["cap"]
    if life > caps.max():
        meaning += f" No more than {caps.max():.4g} months may be proposed from these data."
    cases = {
        "Room temperature, no significant change": caps["room", "none"],
        "Room temperature, change at the accelerated condition only": caps["room", "accelerated"],
        "Refrigerated, no significant change": caps["refrigerated", "none"],
        "Any other case, or frozen": covered,
    }
    steps += [
        _table("Each batch's line", "Batch", batches, lines),
        _table("Each batch's life", "Batch", batches, lives),
        Table(
            f"The most that may be proposed from {covered:.4g} months of data",
            ["Storage", "Cap", "Proposal, whole months"],
            [[case, _figure(cap), _figure(np.floor(min(cap, life)))] for case, cap in cases.items()],
        ),
    ]
    if (least := batches["last_time"].min()) < covered:
        steps.append(
            f"Batch {some(batches.index[batches['last_time'] == least])} covers only {least:.4g} months. If it is a "
            "primary batch, take the caps from that time."
        )
    checked = (
        "The calculation matches published one-sided examples. The caps are taken from other software, and that for "
        f"frozen products is unconfirmed. {_NO_CLAIM}"
    )
    return Working("Shelf life by ICH Q1E", [result], meaning, steps, checked)


def lumen_working(test: LumenMaintenance, p: float, at: float | None) -> Working:
    results, name = test.results_, f"L{100 * p:g}"
    lives = test._lives(p, at)
    asked = lives if at is None else lives.loc[[at]]
    labels = [
        label if np.isnan(celsius) else f"At {_degrees(celsius)}, {label}"
        for celsius, label in asked["label"].items()
    ]
    meaning = (
        f"{name} is the time at which the mean flux of the lamps falls to {100 * p:g}% of its initial value. The "
        "bracket is the length of the test in thousands of hours."
    ) + ' ">" marks a life that is limited by the cap on projection.' * bool(asked["capped"].any())

    table = results.assign(calculated=lives["calculated"], reported=lives["label"]).rename(index=_degrees)
    used = {
        "n_units": "Lamps",
        "duration": "Test, h",
        "first_time": "Fitted from, h",
        "n_times": "Times fitted",
    }
    projected = {"calculated": "Calculated, h", "cap": "Cap, h", "reported": "Reported"}
    means = test._means[test._means["fitted"]]
    steps: list[str | Table] = [
        _table("The readings used", "Test", table, used),
        _by_time("Their mean flux, relative to 0 h", means, "mean"),
        _table("The fit of B exp(-alpha t)", "Test", table, {"alpha": "Alpha, per h", "B": "B"}),
        _table(name, "Test", table, projected),
    ]
    steps += [
        f"The mean{'' if np.isnan(one) else f' at {_degrees(one)}'} fell to {100 * p:g}% during the test, so the life "
        "reported is interpolated between the readings on either side."
        for one in results.index
        if test._means_at(one)["mean"].min() <= p
    ]
    if at is not None and at not in results.index:
        around, life = test._tests_around(at)[1], asked.iloc[0]
        pair = " and ".join(map(_degrees, around.index))
        if len(around) == 1:
            how = f"is below the coolest test, so that at {pair} is used"
        elif (around["alpha"] > 0).all():
            how = (
                f"is interpolated by the Arrhenius law between {pair}, with E = {_figure(test._energy(at))} K"
            )
        else:
            how = f"lies between {pair}, which do not both fade, so the fit with the larger alpha is used"
        steps.append(
            f"{_degrees(at)} {how}: alpha = {_figure(life['alpha'])} per h, B = {_figure(life['B'])}, and the "
            f"calculated {name} in hours is {_figure(life['calculated'])}."
        )
    checked = (
        "This is the 2011 edition, with no floor under alpha. The formulas match one laboratory's report of 10,000 h "
        f"tests; the rules for other lengths of test, and for special cases, are unconfirmed. {_NO_CLAIM}"
    )
    return Working("Lumen maintenance by IES TM-21-11", labels, meaning, steps, checked)


def thermal_working(material: ThermalIndex, halving: float) -> Working:
    given, line, index, error = material._given, material._coefficients, material.index_, material.std_error_
    aged = material._cells[material._cells["time"] > 0]
    ovens = aged.groupby("temperature").agg(
        n=("n", "sum"), initial=("initial", "first"), last=("time", "max"), lowest=("retention", "min")
    )
    ovens = ovens.assign(lowest=[f"{share:.1%}" for share in ovens["lowest"]], end=material.end_times_)
    headings = {
        "n": "Specimens",
        "initial": "Unaged mean",
        "last": "Aged to, h",
        "lowest": "Lowest mean",
        "end": "End time, h",
    }
    steps: list[str | Table] = [
        _by_time("Each mean, as a share of the unaged mean", aged, "retention"),
        _table("End times", "Oven", ovens.rename(index=_degrees), headings),
        f"The Arrhenius line is log10(hours) = {line['beta_0']:.4f} + {line['beta_1']:.4f} / (°C + 273.16). The "
        f"halving interval, from 20,000 h to 10,000 h, is {halving:.3g} °C.",
    ]
    meaning = (
        f"At that temperature the mean takes {_figure(given['hours'])} h to fall to "
        f"{100 * given['retention']:g}% of its initial value."
    )
    if given["method"] == "least_squares":
        title = "Thermal index by least squares (as used with UL 746B)"
        meaning += " This method gives no confidence limit."
    else:
        title = "Thermal index by maximum likelihood"
        meaning += (
            f" The standard error is {error:.2f} °C, and the 95% confidence interval is {index - 1.96 * error:.1f} to "
            f"{index + 1.96 * error:.1f} °C."
        )
        names = ("alpha", "nu_0", "nu_1", "gamma", "sigma", "rho", "log_likelihood")
        curve = "The mean alpha / (1 + (t / eta)^gamma), with ln eta = nu_0 + nu_1 / K"
        steps.insert(
            0, Table(curve, ["Parameter", "Estimate"], [[name, _figure(line[name])] for name in names])
        )
    checked = (
        "The calculation follows the ADDT package, and matches recalled figures for one data set. It is not the "
        f"statistical procedure of IEC 60216-3, and the halving interval is unconfirmed. {_NO_CLAIM}"
    )
    return Working(title, [f"Thermal index: {index:.2f} °C"], meaning, steps, checked)
