"""The units in service in plain words and a table, for the terminal and the page alike."""

import math

from ..plotting._style import percent
from . import wording
from .analysis import Basis, Service

_MOST_NAMED = 20  # units that have failed
SURE = 0.001  # a forecast for one unit is not good to a finer chance than this


def answer(basis: Basis, service: Service) -> list[str]:
    """How many failures to expect, and which unit is the most urgent."""
    sound, horizon = service.sound, service.horizon
    if sound.empty:
        return ["Every unit has already reached the threshold."]
    name, row = sound.index[0], sound.iloc[0]
    if math.isinf(row["median"]) and horizon is None:
        return ["No unit that is still working is more likely than not ever to fail."]
    left = (
        "may never fail"
        if math.isinf(row["median"])
        else f"has about {_span(basis, _wait(row['median']))} left"
    )
    urgent = f"Unit {name} is the most urgent, and {left}."
    if horizon is None:
        return [urgent]
    expected = service.expected_failures or 0.0
    number = f"{expected:,.1f}" if expected >= 0.1 else "fewer than 0.1"
    units, span = wording.count(len(sound), "working unit"), _span(basis, wording.given(horizon))
    return [f"Of {units}, {number} are expected to fail within {span} of their last readings.", urgent]


def failed(service: Service) -> list[str]:
    """A sentence on the units that have already failed, if any have."""
    names = [str(name) for name in service.units.index[service.units["failed"]]]
    if not names:
        return []
    others = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    listed = ", ".join(names[:_MOST_NAMED]) + others
    return [f"The threshold had already been reached by {wording.count(len(names), 'unit')}: {listed}."]


def table(basis: Basis, service: Service, most: int) -> wording.Table:
    """The ``most`` urgent of the units that are still working."""
    ends, sound = wording.ENDS[basis.question.side], service.sound.head(most)
    header = ["Unit", "Age", "Reading", "Time left", *(f"{end.title()} limit" for end in ends)]
    columns = [
        sound.index.map(str),
        *(sound[name].map(lambda x: wording.given(float(f"{x:.5g}"))) for name in ("time", "level")),
        *(sound[name].map(_wait) for name in ("median", *ends)),
    ]
    if service.horizon is not None:
        header.append(f"Fails within {wording.given(service.horizon)}")
        columns.append(sound["failure_probability"].map(_chance))
    at = f" at {wording.condition(basis)} from now on" if basis.question.at else ""
    title = f"{wording.time_heading(basis, 'Time left')}{at}, the most urgent first"
    return wording.Table(title, header, [list(row) for row in zip(*columns, strict=True)])


def meaning(basis: Basis, service: Service, most: int) -> str:
    """How to read the table."""
    question, hidden = basis.question, len(service.sound) - most
    sides = "two" if question.side == "two-sided" else "one"
    sentences = [
        f"The time left is the median, counted from each unit's last reading. Its {percent(question.confidence)} "
        f"{sides}-sided limits allow for the unit's own scatter and for the error of the fit."
    ]
    if basis.model._state().encoding.covariates.items and not question.at:
        sentences.append("Each unit is taken to stay at the stress of its last reading.")
    if hidden > 0:
        sentences.append(
            f"The table leaves out {wording.count(hidden, 'less urgent unit')}; --json lists all."
        )
    return " ".join(sentences)


def _wait(t: float) -> str:
    return "never" if math.isinf(t) else wording.significant(t, 3)


def _span(basis: Basis, shown: str) -> str:
    labels = basis.labels
    if labels.time_unit:
        return f"{shown} {labels.time_unit}"
    return f"{shown} ({labels.time_column})" if labels.time_column else f"{shown} units of time"


def _chance(p: float) -> str:
    return f"<{SURE:.1%}" if p < SURE else f">{1 - SURE:.1%}" if p > 1 - SURE else f"{p:.1%}"
