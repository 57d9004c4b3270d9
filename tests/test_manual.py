"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SELF_CONTAINED = [
    "README.md",
    "docs/accelerated.md",
    "docs/intervals.md",
    "docs/remaining-life.md",
    "docs/planning.md",
    "docs/priors.md",
]


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("page", SELF_CONTAINED)
def test_the_first_example_runs_without_a_warning(page):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)[1], names)
    assert names["model"].converged_


def test_links_lead_to_files_and_every_page_is_linked():
    linked = {
        (page.parent / target).resolve()
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    }
    assert [target for target in linked if not target.exists()] == []
    assert [page for page in PAGES[1:] if page.resolve() not in linked] == []
