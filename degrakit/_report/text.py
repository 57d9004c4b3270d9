"""The analysis for a terminal."""

import textwrap
from collections.abc import Callable

from . import wording
from .analysis import Analysis

_LEAST_NAME = 24  # letters, below which a row's name is not wrapped


def render_text(analysis: Analysis, width: int, spell: Callable[[str], str]) -> str:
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
    method = [f"Model: {wording.model_name(analysis)}", f"Limits: {wording.limits_method(analysis)}"]
    if analysis.comparison is not None:
        blocks.append(grid(wording.comparison_table(analysis, analysis.comparison)))
        blocks += bullets("Not ranked", wording.unranked(analysis.comparison))
        method.insert(1, f"Choice: {wording.choice(analysis.comparison)}")
    blocks.append("\n".join(map(paragraph, method)))
    if len(analysis.effects):
        blocks.append(grid(wording.parameter_table(analysis, "Effect of stress", analysis.effects)))
    blocks.append(grid(wording.life_table(analysis)))
    if analysis.question.times:
        blocks.append(grid(wording.reliability_table(analysis)))
    blocks.append(paragraph(" ".join([wording.failure(analysis), *wording.evidence(analysis)])))
    blocks.append("\n".join(map(paragraph, wording.answer(analysis))))
    for title, findings in (("Notes", analysis.notes), ("Warnings", analysis.warnings)):
        blocks += bullets(title, [f"{wording.stated(one)} [{one.code}]" for one in findings])
    return "\n\n".join(blocks)
