"""The analysis as one web page that needs no other file, no script and no network."""

import base64
import datetime
import html
from collections.abc import Iterable, Sequence
from importlib import resources
from pathlib import PurePath
from typing import Any

from .._findings import Finding, grave
from .._io.reading import describe_choices
from .._models import FAMILIES
from .._text import visible
from ..plotting._style import percent
from . import service, wording
from .analysis import Analysis, Basis, Service, versions
from .figures import Picture, draw_figures, draw_forecasts

_MOST_UNITS = 500  # in service, that are listed
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    """HTML. Any other string is escaped on its way into an element."""


def tag(name: str, /, *children: str, **attributes: str) -> Markup:
    """An element; ``class_`` and ``http_equiv`` stand for ``class`` and ``http-equiv``."""
    opening = "".join(
        f' {key.strip("_").replace("_", "-")}="{_escape(value)}"' for key, value in attributes.items()
    )
    if name in ("img", "link", "meta"):
        return Markup(f"<{name}{opening}>\n")
    content = "".join(child if isinstance(child, Markup) else _escape(child) for child in children)
    ending = "" if name in ("a", "b", "code", "span", "td", "th") else "\n"
    return Markup(f"<{name}{opening}>{content}</{name}>{ending}")


def _escape(text: str) -> str:
    return html.escape(visible(text))


def render_page(analysis: Basis) -> str:
    """The answer and the warnings first, then the figures, and last what a specialist would check."""
    units, panel = analysis.service, analysis.model._state().panel
    n_readings = analysis.choices["n_readings"] if analysis.choices else len(panel.unit)
    size = f"{n_readings:,} readings of {analysis.model.n_units_:,} units"
    if isinstance(analysis, Analysis):
        answer = _answer(analysis)
        rest = [
            section("Results", *lives(analysis)),
            section("Figures", figures(draw_figures(analysis))),
            section("Method", *method(analysis)),
        ]
        if units is None:
            return assemble(analysis, "Life estimate", size, answer, findings(analysis.findings), *rest)
        rest[0] = section("The life of a new unit", answer, *lives(analysis))
    else:
        rest = [section("Method", _facts({"Model": f"{wording.basis(analysis)}."}))]
    assert units is not None
    first, *others = service.answer(analysis, units)
    return assemble(
        analysis,
        "Remaining life",
        f"{wording.count(len(units.units), 'unit')} in service, from a model of {size}",
        _box(first, " ".join(others), [wording.failure(analysis), *service.failed(units)]),
        findings(analysis.findings),
        *_in_service(analysis, units),
        *rest,
    )


def _in_service(analysis: Basis, units: Service) -> list[Markup]:
    if units.sound.empty:
        return []
    table = grid(service.table(analysis, units, _MOST_UNITS), 0)
    meaning = tag("p", service.meaning(analysis, units, _MOST_UNITS), class_="aside")
    pictures = figures(draw_forecasts(analysis, units))
    return [section("Units in service", pictures, table, meaning, class_="service")]


def assemble(analysis: Any, subject: str, size: str, *sections: Markup) -> str:
    """A page of these sections, between a heading and the record of how it was made."""
    file = PurePath(analysis.file).name
    title = analysis.labels.title or f"{subject} from {file}"
    style = (resources.files(__package__) / "page.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("link", rel="icon", href="data:,"),
        tag("style", Markup(style)),
    )
    body = tag(
        "main",
        tag(
            "header",
            tag("h1", title),
            tag("p", f"{size} · {datetime.date.today().isoformat()}", class_="aside"),
        ),
        *sections,
        _record(analysis, file),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", body), lang="en")


def section(title: str, *children: str, **attributes: str) -> Markup:
    return tag("section", tag("h2", title), *children, **attributes)


def _answer(analysis: Analysis) -> Markup:
    first, second = wording.answer(analysis)
    return _box(first, second, [wording.failure(analysis), *wording.evidence(analysis)])


def _box(first: str, second: str, basis: list[str]) -> Markup:
    return tag(
        "section",
        tag("p", first, class_="lead"),
        tag("p", second, class_="limits") if second else "",
        tag("p", " ".join(basis)),
        class_="answer",
    )


def findings(found: Sequence[Finding], answer: str = "this answer") -> Markup:
    def listed(findings: Iterable[Finding]) -> Markup:
        return _list(
            Markup(tag("span", wording.stated(one), " ") + tag("code", one.code)) for one in findings
        )

    serious, notes = grave(found), [one for one in found if one.severity == "note"]
    title = f"{wording.count(len(serious), 'warning')} to read before using {answer}"
    warnings = (
        section(title, listed(serious), class_="warnings")
        if serious
        else tag("p", "The analysis raised no warnings.", class_="aside")
    )
    return Markup(warnings + (section("Notes", listed(notes)) if notes else ""))


def lives(analysis: Analysis) -> list[Markup]:
    fraction, _ = wording.headline(analysis)
    tables = [grid(wording.life_table(analysis), analysis.question.fractions.index(fraction))]
    if analysis.question.times:
        tables.append(grid(wording.reliability_table(analysis)))
    advice = " For a warranty, plan on the lower limit." * (analysis.question.side != "upper")
    allowed = (
        "They do not allow for a wrong model, or"
        if analysis.blend is None
        else "They also allow for not knowing the shape of the paths, but not for a knee after the readings end, or"
    )
    meaning = (
        f"Each life is the time by which that share of units has failed. The {percent(analysis.question.confidence)} "
        f"confidence limits allow for having tested only a sample of units. {allowed} "
        f"for ways of failing that these readings do not measure.{advice}"
    )
    return [*tables, tag("p", meaning, class_="aside")]


def figures(pictures: Iterable[Picture]) -> Markup:
    return tag("div", *map(figure, pictures), class_="figures")


def figure(picture: Picture) -> Markup:
    caption = tag("figcaption", tag("b", f"{picture.title}. "), picture.caption)
    if picture.svg is None:
        return tag("figure", caption)
    # As an image, an SVG keeps its ids and styles to itself.
    source = Markup("data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode())
    return tag("figure", tag("img", src=source, alt=f"Chart: {picture.title}"), caption)


def method(analysis: Analysis) -> list[Markup]:
    model, comparison, bootstrap = analysis.model, analysis.comparison, analysis.bootstrap
    facts = {"Model": f"{wording.model_name(analysis)}. {FAMILIES[type(model).__name__].description}"}
    if model.origin == "first":
        facts["Age"] = "Each unit's time counts from its own first reading."
    if model.start is not None:
        facts["Start"] = f"Every unit is taken to start from {wording.given(model.start)}, as given."
    if analysis.question.at:
        terms = [
            f"{item.column} ({item.kind.replace('arr', 'Arr').replace('_', ', ')})"
            for item in model._state().encoding.covariates.items
        ]
        facts["Stress"] = f"Degradation speeds up or slows down with {', '.join(terms)}."
    facts["Choice"] = (
        "The model was named by the analyst, and no other was tried."
        if comparison is None
        else f"{wording.choice(analysis, comparison)} For the ranking, each model was fitted to part of "
        "the readings and scored on the rest: later readings, and units that it had not seen."
    )
    facts["Limits"] = f"{wording.limits_method(analysis)}. " + (
        "With few units, those can be too narrow."
        if bootstrap is None
        else f"{'The chosen model' if analysis.blend is None else 'Each model in the blend'} was fitted again to "
        "each, and each was "
        + (
            "a new draw from the tested units."
            if bootstrap["resample"] == "units"
            else "a simulated repeat of the test."
        )
    )
    parts = [_facts(facts)]
    if analysis.blend is not None:
        views = (
            "The readings do not settle how the paths go on, so the life is a mixture of these views. The limits span "
            "them, and widen with the distance beyond the test. The parameters below are those of the first."
        )
        parts += [grid(wording.blend_table(analysis, analysis.blend)), tag("p", views, class_="aside")]
    if comparison is not None:
        gap = (
            "The score is the mean log-density of a held-out reading, and its gap to the best is shown ± one standard "
            "error. A model within two standard errors may be as good, so its life is plausible too."
        )
        parts += [grid(wording.comparison_table(analysis, comparison), 0), tag("p", gap, class_="aside")]
        if others := wording.unranked(comparison):
            parts += [tag("h3", "Not ranked"), _list(others, class_="aside")]
    parts.append(grid(wording.model_table(analysis)))
    return parts


def _record(analysis: Basis, file: str) -> Markup:
    def source(label: str, name: str, sha256: str | None, choices: Any) -> Markup:
        lines = describe_choices(choices).split("\n") if choices else []
        read_as = Markup("".join(tag("div", line) for line in lines))
        facts = {label: name, "SHA-256": sha256 and tag("code", sha256), "Read as": read_as}
        return _facts({key: fact for key, fact in facts.items() if fact})

    sources = [source("File" if analysis.choices else "Model", file, analysis.sha256, analysis.choices)]
    if (units := getattr(analysis, "service", None)) and units.file:
        sources.append(source("In service", PurePath(units.file).name, units.sha256, units.choices))
    facts = {
        "Command": tag("code", analysis.command),
        "Versions": ", ".join(f"{name} {version}" for name, version in versions().items()),
    }
    return section("To repeat this analysis", *sources, _facts(facts), class_="record")


def _facts(facts: dict[str, str]) -> Markup:
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", fact)) for name, fact in facts.items()))


def _list(items: Iterable[str], **attributes: str) -> Markup:
    return tag("ul", *(tag("li", item) for item in items), **attributes)


def grid(table: wording.Table, marked: int | None = None) -> Markup:
    rows = [
        tag(
            "tr",
            tag("th", name, scope="row"),
            *(tag("td", cell) for cell in cells),
            **({"class_": "marked"} if place == marked else {}),
        )
        for place, (name, *cells) in enumerate(table.rows)
    ]
    header = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in table.header)))
    return tag("div", tag("table", tag("caption", table.title), header, tag("tbody", *rows)), class_="table")
