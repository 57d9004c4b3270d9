import os
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

DOCS = Path(__file__).parents[1] / "docs"
NOTEBOOKS = sorted((DOCS / "notebooks").glob("*.ipynb"))


def test_the_manual_links_every_notebook():
    page = (DOCS / "diagnostics.md").read_text(encoding="utf-8")
    assert NOTEBOOKS
    assert [path.name for path in NOTEBOOKS if f"notebooks/{path.name}" not in page] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_clean_and_runs_without_a_warning(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)

    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment |= {"PYTHONPATH": str(DOCS.parent), "IPYTHONDIR": str(tmp_path)}
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path, env=environment)

    outputs = [output for cell in cells for output in cell.outputs]
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
    for cell in cells:
        drawn = any("image/png" in output.get("data", {}) for output in cell.outputs)
        assert drawn == ("plotting.plot_" in cell.source), cell.source


def test_the_readme_figure_can_be_drawn_and_is_small(tmp_path):
    runpy.run_path(str(DOCS / "figure.py"))["main"](tmp_path / "figure.png")
    for path in (tmp_path / "figure.png", DOCS / "alloy-a.png"):
        assert 20_000 < path.stat().st_size < 150_000
