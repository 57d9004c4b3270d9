"""A prescribed calculation, and then what the models say of the same readings: as text, JSON and a page."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from .. import plotting
from .._findings import Finding, grave, write_findings
from ..plotting._style import Axes, percent, plain
from ..standards import LumenMaintenance, ShelfLife
from ..standards._working import Table, Working
from . import page, record, wording
from .analysis import Analysis, Labels, versions
from .figures import _SIZE, _STYLE, Picture, _thin_ticks, _tidy, draw_figures
from .page import tag
from .text import Typesetter

_MODELS = "What degrakit's models say of single units"


@dataclass(frozen=True, eq=False)
class Prescribed:
    """One standard's calculation on one file."""

    file: str
    sha256: str | None
    command: str
    choices: Mapping[str, Any]
    labels: Labels
    findings: tuple[Finding, ...]
    standard: str
    procedure: Any
    """The fitted class of ``standards``."""
    asked: dict[str, Any]
    """For lumen maintenance, ``p`` and ``at``."""
    working: Working
    life: float
    """The prescribed time, at the condition at which the models are asked."""
    models: Analysis | None = None
    unmodelled: str | None = None
    """Why the models could not be fitted."""


def render_text(result: Prescribed, width: int, spell: Callable[[str], str]) -> str:
    """The prescribed figure, its working and its findings."""
    setter, working = Typesetter(width, spell), result.working
    parts = [working.title, *working.results, working.meaning, *working.steps, working.checked]
    blocks = [
        setter.paragraph(part) if isinstance(part, str) else setter.grid(wording.Table(*part))
        for part in parts
    ]
    return "\n\n".join(blocks + setter.findings(result.findings))


def render_models_text(result: Prescribed, width: int, spell: Callable[[str], str]) -> str:
    setter, models = Typesetter(width, spell), result.models
    if models is None:
        return f"{_MODELS}\n\n{setter.paragraph(_unmodelled(result))}"
    blocks = [
        _MODELS,
        setter.paragraph(
            " ".join([*wording.answer(models), wording.failure(models), *wording.evidence(models)])
        ),
        setter.grid(wording.life_table(models)),
        *([setter.grid(wording.reliability_table(models))] if models.question.times else []),
        setter.paragraph(f"Model: {wording.model_name(models)}. Limits: {wording.limits_method(models)}."),
        *map(setter.paragraph, _difference(result, models)),
    ]
    return "\n\n".join([*blocks, *setter.findings(models.findings, " on the models")])


def render_json(result: Prescribed) -> str:
    """docs/command.md describes the keys."""
    return record.dump(
        {
            "format_version": record.FORMAT_VERSION,
            "file": result.file,
            "sha256": result.sha256,
            "read": result.choices,
            "standard": result.standard,
            "settings": result.procedure.get_params() | result.asked,
            "time_unit": result.labels.time_unit,
            "statement": "; ".join(result.working.results),
            "result": _numbers(result.procedure, result.asked),
            "checked": result.working.checked,
            "findings": write_findings(result.findings),
            "warnings": [one.message for one in grave(result.findings)],
            "models": result.models and record.contents(result.models),
            "models_error": result.unmodelled,
            "versions": versions(),
        }
    )


def _numbers(procedure: Any, asked: dict[str, Any]) -> dict[str, Any]:
    if isinstance(procedure, ShelfLife):
        return {
            "shelf_life": procedure.shelf_life_,
            "model": procedure.model_,
            "anova": record.rows(procedure.anova_, "test"),
            "batches": record.rows(procedure.batches_, "batch"),
            "proposals": procedure._proposals().to_dict("records"),
        }
    if isinstance(procedure, LumenMaintenance):
        return {
            "life": record.rows(procedure._lives(**asked), "temperature"),
            "results": record.rows(procedure.results_, "temperature"),
        }
    return {
        "index": procedure.index_,
        "std_error": procedure.std_error_,
        "end_times": record.rows(procedure.end_times_.to_frame(), "temperature"),
        "coefficients": procedure._coefficients,
    }


def render_page(result: Prescribed) -> str:
    """The prescribed figure and its warnings first, then its working, and then the models."""
    working, models = result.working, result.models
    answer = tag(
        "section",
        *(tag("p", line, class_="lead") for line in working.results),
        tag("p", working.meaning),
        tag("p", working.checked, class_="aside"),
        class_="answer",
    )
    steps = [tag("p", step) if isinstance(step, str) else _grid(step) for step in working.steps]
    pictures = [page.figure(_draw(*plan)) for plan in _plans(result)]
    if len(pictures) == 1:  # which leaves room beside it for the first table, and any words on that
        beside = 1 + isinstance(working.steps[1], str)
        pictures, steps = [*pictures, tag("div", *steps[:beside])], steps[beside:]
    shown = page.section("The working", tag("div", *pictures, class_="figures"), *steps)
    sections = [answer, page.findings(result.findings), shown]
    if models is not None:
        first, second = wording.answer(models)
        sections.append(
            page.section(
                _MODELS,
                tag("p", tag("b", first), " ", second),
                tag("p", " ".join([wording.failure(models), *wording.evidence(models)])),
                tag("h3", "Why the two differ"),
                *(tag("p", text) for text in _difference(result, models)),
            )
        )
        sections.append(page.findings(models.findings, "the models' answer"))
        sections.append(
            page.section("The models' results", *page.lives(models), page.figures(draw_figures(models)))
        )
        sections.append(page.section("The models' method", *page.method(models)))
    elif result.unmodelled:
        sections.append(page.section(_MODELS, tag("p", _unmodelled(result))))
    return page.assemble(result, working.title, f"{result.choices['n_readings']:,} readings", *sections)


def _grid(table: Table) -> page.Markup:
    """A true minus sign keeps a number on one line."""
    rows = [[name, *(cell.replace("-", "−") for cell in cells)] for name, *cells in table.rows]
    return page.grid(wording.Table(table.title, table.header, rows))


def _draw(title: str, caption: str, plot: Callable[..., object]) -> Picture:
    from matplotlib import style
    from matplotlib.figure import Figure

    # The findings already hold any warning about this result.
    with style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure, svg = Figure(figsize=_SIZE, layout="constrained"), io.BytesIO()
        plot(ax=(ax := figure.subplots()))
        _tidy(ax)
        figure.draw_without_rendering()
        _thin_ticks(ax)
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(
            svg, format="svg", metadata=blank, bbox_inches="tight"
        )  # which keeps a wide legend whole
    return Picture(title, caption, svg.getvalue())


def _plans(result: Prescribed) -> Iterator[tuple[str, str, Callable[..., object]]]:
    procedure = result.procedure

    def batches(ax: Axes) -> None:
        plotting.plot_shelf_life(procedure, ax=ax).set_ylabel(plain(result.labels.value or "Reading"))

    if isinstance(procedure, ShelfLife):
        caption = "Shelf life ends where the confidence limit of the worst batch meets the specification."
        yield "The batches", caption, batches
    elif isinstance(procedure, LumenMaintenance):
        caption = "The filled points were fitted. A curve ends at its life, or at the cap on projection."
        yield "The mean flux", caption, partial(plotting.plot_lumen_maintenance, procedure, **result.asked)
    else:
        draw = partial(plotting.plot_thermal_index, procedure)
        yield (
            "Thermal endurance",
            "The index is where the line through the end times reaches the stated life.",
            draw,
        )
        yield (
            "Each oven",
            "An end time is where a curve meets the end point.",
            partial(draw, kind="retention"),
        )


def _unmodelled(result: Prescribed) -> str:
    return f"The models could not be fitted, which does not affect the figure above. {result.unmodelled}"


def _difference(result: Prescribed, models: Analysis) -> list[str]:
    """What each answer is about, and what the models make of the prescribed one."""
    if isinstance(result.procedure, ShelfLife):
        units = "batches"
        why = (
            "The standard speaks of a mean: it puts a confidence limit on a straight line for each batch that was "
            "tested, and neither answer is about single tablets or vials. The models take each batch, with its "
            "replicates averaged, as one unit from all that could be made, and say when a share of those will have "
            "failed."
        )
    elif isinstance(result.procedure, LumenMaintenance):
        units = "lamps"
        why = (
            "The standard speaks of a mean: when the mean flux reaches the level, about half of the lamps are already "
            "below it. It also fits only the late readings, and caps its projection. The models follow each lamp "
            "through the whole test, and say when a share of them will have failed."
        )
    else:
        units = "specimens"
        why = (
            "The standard speaks of a mean: when the mean reaches the end point, about half of the specimens are "
            "already past it. The models allow for the scatter between specimens, and say when a share of them will "
            "have failed at the temperature of the index."
        )
    why += " They also choose the shape of the trend, where the standard prescribes one."
    if not 0 < result.life < math.inf:
        return [why]
    at = f" at {wording.condition(models)}" if models.question.at else ""
    prescribed = f"The prescribed time{at} is {wording.moment(models, wording.significant(result.life))}."
    lives = dict(zip(models.question.fractions, models.life["estimate"], strict=True))
    ratios = [
        f"{percent(fraction)} of {units} have failed at {wording.significant(life / result.life, 2)} times that"
        for fraction in dict.fromkeys([wording.headline(models)[0], 0.5])
        if math.isfinite(life := lives.get(fraction, math.inf))
    ]
    prescribed += f" By the models, {', and '.join(ratios)}." * bool(ratios)
    if lives[wording.headline(models)[0]] > result.life:
        prescribed += " A longer life by the models is no ground for claiming more than the standard allows."
    return [why, prescribed]
