"""Draw the manual's figures from its own code: ``python docs/figure.py [PAGE ...]``.

An image that directly follows a ``pycon`` block is what that block draws. The README's is taken from the
report that its command writes.
"""

import contextlib
import doctest
import io
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

from degrakit import _cli

DOCS = Path(__file__).resolve().parent
README = DOCS.parent / "README.md"
EXAMPLE = re.compile(r"^```pycon\n(.*?)^```\n(?:\n!\[[^]]+\]\(([^)]+)\))?", re.S | re.M)


def examples(page: Path) -> Iterator[tuple[doctest.DocTest, str | None]]:
    """Each ``pycon`` block, with the image that follows it. The blocks of a page share their names."""
    text, names = page.read_text(encoding="utf-8"), {}
    for match in EXAMPLE.finditer(text):
        line = text.count("\n", 0, match.start(1))
        block = doctest.DocTestParser().get_doctest(match[1], {}, page.name, str(page), line)
        block.globs = names
        yield block, match[2]


def draw_page(page: Path) -> Iterator[tuple[str, Image.Image]]:
    for block, image in examples(page):
        for example in block.examples:
            exec(example.source, block.globs)
        if image:
            yield image, pixels(plt.gcf())
        plt.close("all")


def run_readme_command(folder: Path) -> tuple[str, list[Figure]]:
    """What the README's command prints, and the figures of its report, which is written in ``folder``."""
    command = re.search(r"^degrakit (.*)", README.read_text(encoding="utf-8"), re.M)[1]
    file, *options = shlex.split(command, comments=True)
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as saved,
    ):
        if status := _cli.main([str(README.parent / file), *options]):
            raise SystemExit(status)
    return printed.getvalue(), [call.args[0] for call in saved.call_args_list]


def side_by_side(figures: list[Figure]) -> Image.Image:
    parts = [pixels(figure) for figure in figures]
    whole = Image.new("RGB", (sum(part.width for part in parts), max(part.height for part in parts)), "white")
    for place, part in enumerate(parts):
        whole.paste(part, (sum(before.width for before in parts[:place]), 0))
    return whole


def pixels(figure: Figure) -> Image.Image:
    figure.savefig(png := io.BytesIO(), format="png", dpi=115)
    return Image.open(png).convert("RGB")


def write(image: Image.Image, path: Path) -> None:
    image.quantize(256).save(path, optimize=True)  # a palette makes the file a third of the size


def main(pages: list[Path]) -> None:
    for page in pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # examples write files
            for name, image in draw_page(page):
                write(image, page.parent / name)
            if page == README:
                readings, _, survival, *_ = run_readme_command(Path(folder))[1]
                write(side_by_side([readings, survival]), DOCS / "alloy-a.png")


if __name__ == "__main__":
    main([Path(name).resolve() for name in sys.argv[1:]] or [README, *sorted(DOCS.rglob("*.md"))])
