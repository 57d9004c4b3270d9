"""The analysis for a terminal."""

import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._findings import Finding
from . import service, wording
from .analysis import Analysis, Basis, Service

_MOST_UNITS = 50  # in service, that are listed
_LEAST_NAME = 24  # letters, below which a row's name is not wrapped


class Typesetter(NamedTuple):
    """Sets text to a width. ``spell`` gives it as it can be shown, and is applied first so that columns line up."""

    width: int
    spell: Callable[[str], str]

    def paragraph(self, text: str, bullet: str = "") -> str:
        return textwrap.fill(
            self.spell(text),
            self.width,
            initial_indent=bullet,
            subsequent_indent=" " * len(bullet),
            break_on_hyphens=False,
            break_long_words=False,
        )

    def bullets(self, title: str, items: list[str]) -> list[str]:
        return ["\n".join([title, *(self.paragraph(item, "  - ") for item in items)])] if items else []

    def grid(self, table: wording.Table) -> str:
        rows = [[self.spell(cell) for cell in row] for row in (table.header, *table.rows)]
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        first = min(first, max(_LEAST_NAME, self.width - 2 - sum(size + 3 for size in others)))
        lines = [self.spell(table.title)]
        for name, *cells in rows:
            opening, *rest = textwrap.wrap(name, first, subsequent_indent="    ") or [""]
            lines.append("  " + "   ".join([opening.ljust(first), *map(str.rjust, cells, others)]))
            lines += [f"  {line}" for line in rest]
        return "\n".join(lines)

    def findings(self, findings: Sequence[Finding], whose: str = "") -> list[str]:
        """The notes, and then the warnings."""
        blocks = []
        for title, serious in (("Notes", False), ("Warnings", True)):
            listed = [one for one in findings if (one.severity != "note") == serious]
            blocks += self.bullets(title + whose, [f"{wording.stated(one)} [{one.code}]" for one in listed])
        return blocks


def render_text(analysis: Basis, width: int, spell: Callable[[str], str]) -> str:
    """Tables, the answer and then the warnings, which stay on the screen."""
    setter = Typesetter(width, spell)
    if isinstance(analysis, Analysis):
        blocks = _lives(analysis, setter)
    else:
        blocks = [
            "\n".join(map(setter.paragraph, [f"Model: {wording.basis(analysis)}", wording.failure(analysis)]))
        ]
    if analysis.service is not None:
        blocks += _in_service(analysis, analysis.service, setter)
    return "\n\n".join(blocks + setter.findings(analysis.findings))


def _in_service(analysis: Basis, units: Service, setter: Typesetter) -> list[str]:
    blocks = list(map(setter.paragraph, service.failed(units)))
    if len(units.sound):
        blocks.append(setter.grid(service.table(analysis, units, _MOST_UNITS)))
        blocks.append(setter.paragraph(service.meaning(analysis, units, _MOST_UNITS)))
    return [*blocks, "\n".join(map(setter.paragraph, service.answer(analysis, units)))]


def _lives(analysis: Analysis, setter: Typesetter) -> list[str]:
    paragraph, bullets, grid = setter.paragraph, setter.bullets, setter.grid
    blocks = []
    method = [f"Model: {wording.model_name(analysis)}", f"Limits: {wording.limits_method(analysis)}"]
    if analysis.comparison is not None:
        blocks.append(grid(wording.comparison_table(analysis, analysis.comparison)))
        blocks += bullets("Not ranked", wording.unranked(analysis.comparison))
        method.insert(1, f"Choice: {wording.choice(analysis, analysis.comparison)}")
    if analysis.blend is not None:
        blocks.append(grid(wording.blend_table(analysis, analysis.blend)))
    blocks.append("\n".join(map(paragraph, method)))
    if analysis.model._state().encoding.covariates.names:
        blocks.append(grid(wording.parameter_table(analysis, "Effect of stress", analysis.effects)))
    blocks.append(grid(wording.life_table(analysis)))
    if analysis.question.times:
        blocks.append(grid(wording.reliability_table(analysis)))
    blocks.append(paragraph(" ".join([wording.failure(analysis), *wording.evidence(analysis)])))
    blocks.append("\n".join(map(paragraph, wording.answer(analysis))))
    return blocks
