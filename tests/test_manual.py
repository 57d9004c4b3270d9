"""The manual's examples print what they show, and its links lead somewhere."""

import doctest
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from degrakit._models import FAMILIES

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
WORKED = [page for page, text in PAGES.items() if "```pycon" in text]
figure = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "figure.py")))
DECIMAL = re.compile(r"(-?\d+\.\d+)")


class Checker(doctest.OutputChecker):
    """A number shown to two places or more may differ by one in the last, as rounding does between machines."""

    def check_output(self, want, got, optionflags):
        shown, printed = DECIMAL.split(want), DECIMAL.split(got)
        if len(shown) == len(printed):
            for at in range(1, len(shown), 2):
                places = max(len(one[at].partition(".")[2]) for one in (shown, printed))
                if abs(float(shown[at]) - float(printed[at])) < 1.5 * 10 ** -max(places, 2):
                    printed[at] = shown[at]
        return super().check_output(want, "".join(printed), optionflags)


@pytest.mark.parametrize(
    ("printed", "passes"),
    [
        ("B10 0.098 of 0.1", True),
        ("B10 0.099 of 0.1", False),
        ("B10 0.097 of 0.2", False),
        ("B5 0.097 of 0.1", False),
    ],
)
def test_only_the_rounding_of_a_last_digit_is_excused(printed, passes):
    assert Checker().check_output("B10 0.097 of 0.1", printed, 0) == passes


def prose(page):
    return re.sub(r"^```.*?^```", "", PAGES[page], flags=re.S | re.M)


def links():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
            yield page, (page.parent / file).resolve() if file else page, anchor


@pytest.mark.parametrize("page", WORKED, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_print_and_draw_what_they_show_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    runner = doctest.DocTestRunner(Checker(), verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    blocks = list(figure.examples(page))
    assert len(blocks) == PAGES[page].count("```pycon")
    with pd.option_context("display.width", 120, "display.max_columns", 20):
        for block, image in blocks:
            report = []
            failed = runner.run(block, out=report.append, clear_globs=False).failed
            drawn = len(plt.get_fignums())
            plt.close("all")
            assert not failed, "".join(report)
            assert drawn == (image is not None), f"line {block.lineno}"


def test_the_readmes_command_prints_what_it_shows(tmp_path):
    printed, figures = figure.run_readme_command(tmp_path)
    shown = re.search(r"```text\n(.*?)```", PAGES[ROOT / "README.md"], re.S)[1]
    assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed
    assert (tmp_path / "life.html").exists()
    assert figures[2].axes[0].get_ylabel() == "Share still working"


def test_each_models_page_has_the_same_parts_in_order():
    parts = ["When to use it", "The model", "Example", "Checking the fit", "Where we depart"]
    for family in FAMILIES.values():
        title = f"`{family.estimator.__name__}`"
        (page,) = [page for page, text in PAGES.items() if text.partition("\n")[0].endswith(title)]
        assert re.findall(f"^## ({'|'.join(parts)})", prose(page), re.M) == parts, page


def test_a_pages_figure_is_drawn_from_its_code():
    ((name, image),) = figure.draw_page(ROOT / "docs" / "remaining-life.md")
    assert name == "figures/remaining-life.png"
    assert len(image.getcolors(image.width * image.height)) > 100


def test_every_figure_is_small_and_comes_from_an_example():
    drawn = {(page.parent / name).resolve() for page in WORKED for _, name in figure.examples(page) if name}
    assert drawn == set((ROOT / "docs" / "figures").iterdir())
    assert [path for path in [*drawn, ROOT / "docs" / "alloy-a.png"] if path.stat().st_size > 80_000] == []


def test_links_lead_to_files_and_every_page_is_linked():
    linked = {target for page, target, _ in links() if target != page}
    assert [target for target in linked if not target.exists()] == []
    assert [page for page in PAGES if page not in {*linked, ROOT / "README.md"}] == []


def test_links_lead_to_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", prose(page), re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    assert [(page, name) for page, target, name in links() if name and name not in anchors(target)] == []
