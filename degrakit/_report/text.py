"""The findings for a terminal."""

import textwrap
from collections.abc import Callable

from . import wording
from .findings import Findings

_LEAST_NAME = 24  # letters, below which a row's name is not wrapped


def render_text(findings: Findings, width: int, spell: Callable[[str], str]) -> str:
    """Tables, the answer and then the warnings, which stay on the screen.

    ``spell`` gives text as the terminal can show it. It is applied first, so that the columns line up.
    """

    def paragraph(text: str, bullet: str = "") -> str:
        indents = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
        return textwrap.fill(spell(text), width, break_on_hyphens=False, break_long_words=False, **indents)  # type: ignore[arg-type]

    def bullets(title: str, items: list[str]) -> list[str]:
        return ["\n".join([title, *(paragraph(item, "  - ") for item in items)])] if items else []

    def grid(table: wording.Table) -> str:
        rows = [[spell(cell) for cell in row] for row in (table.header, *table.rows)]
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        first = min(first, max(_LEAST_NAME, width - 2 - sum(size + 3 for size in others)))
        lines = [spell(table.title)]
        for name, *cells in rows:
            opening, *rest = textwrap.wrap(name, first, subsequent_indent="    ")
            lines.append("  " + "   ".join([opening.ljust(first), *map(str.rjust, cells, others)]))
            lines += [f"  {line}" for line in rest]
        return "\n".join(lines)

    blocks = []
    if findings.comparison is not None:
        blocks.append(grid(wording.comparison_table(findings, findings.comparison)))
        blocks += bullets("Not ranked", wording.unranked(findings.comparison))
    method = [f"Model: {wording.model_name(findings)}", f"Limits: {wording.limits_method(findings)}"]
    if findings.comparison is not None:
        method.insert(1, f"Choice: {wording.choice(findings.comparison)}")
    blocks.append("\n".join(map(paragraph, method)))
    if len(findings.effects):
        blocks.append(grid(wording.parameter_table(findings, "Effect of stress", findings.effects)))
    blocks.append(grid(wording.life_table(findings)))
    if findings.question.times:
        blocks.append(grid(wording.reliability_table(findings)))
    blocks.append(paragraph(" ".join([wording.failure(findings), *wording.evidence(findings)])))
    blocks.append("\n".join(map(paragraph, wording.answer(findings))))
    blocks += bullets("Warnings", list(findings.warnings))
    return "\n\n".join(blocks)
