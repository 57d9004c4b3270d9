"""The analysis in plain words and formatted tables, for the terminal and the page alike."""

import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from .._findings import Finding
from .._selection.names import plain_name, titled
from ..plotting._style import life_name, percent
from .analysis import Analysis, Basis

_FEW_UNITS = 10  # with fewer, not even one is expected to fail before B10
_BEYOND = 1.05  # times the length of the test, past which a life is said to be a forecast
_MOST_MODELS = 10
ENDS = {"two-sided": ("lower", "upper"), "lower": ("lower",), "upper": ("upper",)}


class Table(NamedTuple):
    """Cells as text. The first column names the rows; the others hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]


def significant(value: float, digits: int = 4) -> str:
    """A result to so many significant digits, trailing zeros included."""
    if not math.isfinite(value) or value == 0:
        return {math.inf: "∞", -math.inf: "−∞", 0: "0"}.get(value, "–")
    shown = f"{value:.{digits - 1}e}"
    if -5 < (exponent := int(shown.partition("e")[2])) < 10:
        shown = f"{float(shown):,.{max(digits - 1 - exponent, 0)}f}"
    return shown.replace("-", "−")


def given(value: Any) -> str:
    """Something that the user typed, with all its digits."""
    return f"{value:,.15g}".replace("-", "−") if isinstance(value, float) else str(value)


def life(analysis: Analysis, t: float) -> str:
    """A life to three digits, or to more if the limits are too close for three to tell apart."""
    table = analysis.life
    gap = (table[["lower", "upper"]].div(table["estimate"], axis=0) - 1).abs().min(axis=None)
    return "never" if t == math.inf else significant(t, 5 if gap < 0.002 else 4 if gap < 0.02 else 3)


def chance(p: float) -> str:
    """A probability as a percentage that never rounds to certainty."""
    if math.isnan(p):
        return "–"
    tail = min(p, 1 - p)
    if tail < 1e-6:
        return ">99.9999%" if p > 0.5 else "<0.0001%"
    return f"{100 * p:.{max(1, -math.floor(math.log10(tail)) - 1)}f}%"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def stated(finding: Finding) -> str:
    return "The readings contradict this fit. " * (finding.severity == "contradicted") + finding.message


def model_name(analysis: Basis) -> str:
    form = analysis.form
    if not isinstance(path := getattr(analysis.model, "path", ""), str):
        form["path"] = repr(path)  # which shows the parameters held fixed
    return titled(type(analysis.model).__name__, form)


def basis(analysis: Basis) -> str:
    """The model in a line, for an answer that has no section on its method."""
    others = len(getattr(analysis.estimator, "weights_", [1])) - 1
    blended = f", blended with {count(others, 'other view')} of how the paths go on" * (others > 0)
    return f"{model_name(analysis)}{blended}"


def headline(analysis: Analysis) -> tuple[float, pd.Series]:
    """The fraction failed that the answer is about, with its row: B10, or else the first one asked for."""
    fractions = analysis.question.fractions
    place = fractions.index(0.1) if 0.1 in fractions else 0
    return fractions[place], analysis.life.iloc[place]


def moment(analysis: Analysis, shown: str) -> str:
    """A time with what is known of its unit, to follow "by" or "at"."""
    labels = analysis.labels
    if labels.time_unit:
        return f"{shown} {labels.time_unit}"
    return f"time {shown}" + (f" ({labels.time_column})" if labels.time_column else "")


def time_heading(analysis: Basis, noun: str) -> str:
    unit = analysis.labels.time_unit or analysis.labels.time_column
    return f"{noun} ({unit})" if unit else noun


def condition(analysis: Basis) -> str:
    return ", ".join(f"{column} = {given(value)}" for column, value in analysis.question.at.items())


def failure(analysis: Basis) -> str:
    """What counts as failure."""
    model, name = analysis.model, analysis.labels.value
    what = f"its reading ({name})" if name else "its reading"
    if model.baseline is not None:
        relation = "change from" if model.baseline == "subtract" else "ratio to"
        what = f"the {relation} its first reading" + (f" ({name})" if name else "")
    moves = "rises" if model.direction_ == "increasing" else "falls"
    return f"A unit fails when {what} {moves} to {given(analysis.question.threshold)}."


def answer(analysis: Analysis) -> list[str]:
    """The main result, and how sure it is."""
    fraction, row = headline(analysis)
    share, sure = percent(fraction), f"With {percent(analysis.question.confidence)} confidence,"
    estimate, low, high = (life(analysis, row[column]) for column in ("estimate", "lower", "upper"))
    if math.isinf(row["estimate"]):
        first = f"fewer than {share} of units are expected ever to fail."
        sure = f"Readings cannot prove that, so the limit allows for wear that goes on. {sure}"
    else:
        first = f"{share} of units are expected to fail by {moment(analysis, estimate)}."
    # A one-sided interval has its other end at 0 or infinity.
    if row["lower"] > 0 and row["upper"] < math.inf:
        second = (
            f"{sure} that point lies between {low} and {high} {analysis.labels.time_unit or ''}".strip() + "."
        )
    elif 0 < row["lower"] < math.inf:
        second = f"{sure} no more than {share} fail by {moment(analysis, low)}."
    elif row["upper"] < math.inf:
        second = f"{sure} at least {share} fail by {moment(analysis, high)}."
    elif math.isinf(row["estimate"]):
        second = "Readings cannot prove that, and they put no confidence limit on it."
    else:
        second = "The readings are too few or too scattered to put a confidence limit on that."
    return [
        f"At {condition(analysis)}, {first}" if analysis.question.at else first[0].upper() + first[1:],
        second,
    ]


def evidence(analysis: Analysis) -> list[str]:
    """How much of the answer was seen, and how much is forecast."""
    fraction, row = headline(analysis)
    units, crossed = count(analysis.model.n_units_, "unit"), analysis.n_crossed
    end = given(float(f"{analysis.duration:.4g}"))
    sentences = [
        f"The readings end at {moment(analysis, end)}, and "
        f"{f'{crossed:,}' if crossed else 'none'} of the {units} had reached the threshold."
    ]
    if analysis.model.n_units_ < _FEW_UNITS:
        sentences.append("So few units say little about the earliest failures.")
    if analysis.priors:
        known = "; ".join(f"{name} = {prior}" for name, prior in analysis.priors.items())
        sentences.append(f"The answer also rests on what was given as known: {known}.")
    if analysis.untested:
        sentences.append(
            f"The use condition lies outside the tested range of {' and '.join(analysis.untested)}, so the answer "
            "holds only if units degrade in the same way there."
        )
    if _BEYOND < (reach := row["estimate"] / analysis.duration) < math.inf and not analysis.untested:
        sentences.append(
            f"The {life_name(fraction).replace('M', 'm')} life is {significant(reach, 2)} times as long as the test, "
            "so it holds only if the trend goes on: no readings foretell a knee that comes after them."
        )
    return sentences


def limits_method(analysis: Analysis) -> str:
    question, bootstrap = analysis.question, analysis.bootstrap
    kind = f"{percent(question.confidence)} {'two' if question.side == 'two-sided' else 'one'}-sided"
    if bootstrap is None:
        return f"{kind}, by large-sample formulas"
    return f"{kind}, from {count(bootstrap['n_resamples'], 'bootstrap resample')} (seed {bootstrap['seed']})"


def life_table(analysis: Analysis) -> Table:
    names = [f"{life_name(p)} ({percent(p)} failed)" for p in analysis.question.fractions]
    title = time_heading(analysis, "Life") + _at(analysis)
    return _estimates(analysis, title, "Percentile", names, analysis.life, partial(life, analysis))


def reliability_table(analysis: Analysis) -> Table:
    names, first = map(given, analysis.question.times), time_heading(analysis, "Time")
    return _estimates(
        analysis, "Share still working" + _at(analysis), first, names, analysis.reliability, chance
    )


def parameter_table(analysis: Analysis, title: str, table: pd.DataFrame) -> Table:
    names = [f"{name} (eV)" if name.startswith("activation_energy[") else name for name in table.index]
    return _estimates(analysis, title, "Parameter", names, table, significant)


def model_table(analysis: Analysis) -> Table:
    """Every parameter, after a starting level that was fixed: no path can be drawn without it."""
    table = parameter_table(analysis, "Fitted parameters", analysis.parameters)
    if analysis.start is not None:
        level = given(
            float(f"{analysis.start:.12g}")
        )  # less the rounding of a trip to the log scale and back
        table.rows.insert(0, ["starting level", level, *["fixed"] * len(ENDS[analysis.question.side])])
    return table


def comparison_table(analysis: Analysis, table: pd.DataFrame) -> Table:
    """The chosen model, and the best of the others."""
    models = f"The top {_MOST_MODELS} models" if table["rank"].count() > _MOST_MODELS else "Models"
    title = f"{models}, by how well they predict held-out readings"
    rows = [
        [
            f"{row['rank']:.0f}. {plain_name(str(name))}",
            "best"
            if row["rank"] == 1
            else f"{row['difference']:.3f} ± {row['std_error']:.3f}".replace("-", "−"),
            *(life(analysis, row[column]) for column in ("b10", "median")),
        ]
        for name, row in table[table["rank"].notna()].head(_MOST_MODELS).iterrows()
    ]
    return Table(title, ["Model", "Score gap", "B10", "Median"], rows)


def blend_table(analysis: Analysis, table: pd.DataFrame) -> Table:
    rows = [
        [
            plain_name(str(name)),
            f"{row['weight']:.0%}",
            *(life(analysis, row[column]) for column in ("b10", "median")),
        ]
        for name, row in table.iterrows()
    ]
    return Table("What the answer blends" + _at(analysis), ["View", "Weight", "B10", "Median"], rows)


def choice(analysis: Analysis, table: pd.DataFrame) -> str:
    """Which of the models was chosen, and why."""
    if (rank := table["rank"].iloc[0]) == 1:
        chosen = f"The best of {len(table)} models tried."
    else:
        reason = re.search(r"Passed over(: [^.]+)", table.loc[table["rank"] == 1, "note"].iloc[0])
        why = reason[1] if reason else ""
        chosen = f"Number {rank:.0f} of {len(table)} models tried. Number 1 was passed over{why}."
    if analysis.blend is None or len(analysis.blend) == 1:
        return chosen
    others = count(len(analysis.blend) - 1, "other view")
    return f"{chosen} Lives and their limits blend it with {others} of how the paths go on."


def unranked(table: pd.DataFrame) -> list[str]:
    """For each reason that a model could not be ranked, those models and the reason."""
    notes = table.loc[table["rank"].isna(), "note"]
    dropped = notes.str.startswith("Dropped in a first round")
    groups = notes[~dropped].groupby(notes, sort=False).groups
    reasons = [
        f"{'; '.join(plain_name(str(name)) for name in names)}: {note}" for note, names in groups.items()
    ]
    screened = f"{count(int(dropped.sum()), 'model')} scored worse in a first round on some of the units."
    return [*reasons, screened] if dropped.any() else reasons


def _at(analysis: Analysis) -> str:
    return f" at {condition(analysis)}" if analysis.question.at else ""


def _estimates(
    analysis: Analysis,
    title: str,
    first: str,
    names: Iterable[str],
    table: pd.DataFrame,
    show: Callable[[float], str],
) -> Table:
    ends = ENDS[analysis.question.side]
    cells = table[["estimate", *ends]].to_numpy().tolist()
    rows = [[name, *map(show, row)] for name, row in zip(names, cells, strict=True)]
    return Table(title, [first, "Estimate", *(f"{end.title()} limit" for end in ends)], rows)
