"""Imports run one way, and importing the package loads nothing heavy or unlisted."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import degrakit

ROOT = Path(degrakit.__file__).parent
ORDER = [
    *[
        "_version",
        "_options",
        "_text",
        "exceptions",
        "_findings",
        "_saved",
        "_parallel",
        "_numerics",
        "_panel",
        "_core",
        "_inference",
    ],
    *["_checks", "_estimator", "paths", "_models", "_selection", "_meta", "model_selection", "diagnostics"],
    *["standards", "planning", "datasets", "_io", "plotting", "_public", "_report", "_cli", "__main__"],
]
FAMILIES = {folder.parent.name for folder in ROOT.glob("_models/*/__init__.py")}
MODULES = [
    file.relative_to(ROOT).with_suffix("").parts
    for file in sorted(ROOT.rglob("*.py"))
    if file != ROOT / "__init__.py"
]


def imports(parts):
    package = ".".join(["degrakit", *parts[:-1]])
    for node in ast.walk(ast.parse(ROOT.joinpath(*parts).with_suffix(".py").read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*source.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("parts", MODULES, ids="/".join)
def test_imports_point_upward(parts):
    for package, *names in imports(parts):
        if package != "degrakit":
            private = {name for name in names if name.startswith("_") and not name.endswith("__")}
            assert not private, package
            continue
        assert names[0] in ORDER[: ORDER.index(parts[0]) + 1], names
        if parts[0] == names[0] == "_models" and parts[1] in FAMILIES and names[1] in FAMILIES:
            assert parts[1] == names[1], "One family may not import another."


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, pandas, sklearn.pipeline, sklearn.model_selection; before = set(sys.modules);"
        "from degrakit import *; print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert set(loaded) - set(sys.stdlib_module_names) - {"scipy", "sklearn", "numpy"} == {"degrakit"}


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_the_command_reads_its_options_with_the_standard_library_alone():
    code = """
import sys
before = set(sys.modules)
from degrakit._cli import main
wrong = "a.csv --prior rate=1+-2 --model wiener --effect rate=gamma --covariate t=log --thresold 1"
statuses = [main(words.split()) for words in ("--help", "--version", wrong, "a.csv --standard tm-21 --lower 1")]
print(statuses, {name.split(".")[0] for name in set(sys.modules) - before} - set(sys.stdlib_module_names))
"""
    assert python(code).splitlines()[-1] == "[0, 0, 2, 2] {'degrakit'}"


def test_any_name_can_be_the_first_to_be_used():
    """Each use is of a package imported afresh, as in a worker that is sent a pickle."""
    code = """
import importlib, pickle, sys
def afresh():
    for name in [name for name in sys.modules if name.split(".")[0] == "degrakit"]:
        del sys.modules[name]
    return importlib.import_module("degrakit")
assert not hasattr(afresh(), "__wrapped__") and "numpy" not in sys.modules
assert not hasattr(afresh(), "WienerER")
assert afresh().paths.Power and afresh().datasets.load_alloy_a and afresh().exceptions.DataError
saved = pickle.dumps(afresh().SemorFrailty(n_knots=3))
afresh()
assert pickle.loads(saved).n_knots == 3
print(*(name for name in dir(afresh()) if not name.startswith("_")))
"""
    assert python(code).split() == [name for name in degrakit.__all__ if name != "__version__"]


def test_the_public_names_are_those_of_the_reference():
    reference = (ROOT.parent / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [
        degrakit,
        *(
            getattr(degrakit, name)
            for name in degrakit.__all__
            if (ROOT / name).is_dir() or (ROOT / f"{name}.py").exists()
        ),
    ]
    assert [name for module in modules for name in module.__all__ if f"`{name}" not in reference] == []
