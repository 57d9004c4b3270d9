"""What an editor shows of the public names: their docstrings, examples and types."""

import ast
import doctest
import inspect
import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import degrakit
from degrakit._estimator.model import SharedParameters
from degrakit._models import FAMILIES

MODULES = [degrakit, *(one for name in degrakit.__all__ if inspect.ismodule(one := getattr(degrakit, name)))]
PUBLIC = {
    name: one
    for module in MODULES
    for name in module.__all__
    if callable(one := getattr(module, name)) and module is not degrakit.exceptions
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_literal_and_names_every_parameter(name):
    literal = ast.get_docstring(ast.parse(inspect.getsource(PUBLIC[name])).body[0])
    assert literal == inspect.cleandoc(PUBLIC[name].__doc__)
    parameters = () if name == "Lifetime" else inspect.signature(PUBLIC[name]).parameters
    assert [one for one in parameters if not re.search(rf"\b{one}\b", literal)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert attempted and not failed


@pytest.mark.parametrize("parameter", [field.name for field in fields(SharedParameters)])
def test_every_model_says_the_same_of_a_shared_parameter(parameter):
    models = [family.estimator for family in FAMILIES.values()] + [degrakit.AutoModel] * (
        parameter != "response"
    )
    entries = {
        re.search(rf"^{parameter} : .*(\n    .*)+", inspect.getdoc(model), re.M)[0] for model in models
    }
    assert len(entries) == 1


SCRIPT = """\
from typing import Any, assert_type
from numpy.typing import NDArray
from degrakit import AutoModel, Bootstrap, GammaRE, NLMELeastSquares, WienerRE
WienerRE(treshold=1)  # wrong
AutoModel(treshold=1)  # wrong
WienerRE(time_scale="cubic")  # wrong
GammaRE(response="logit")  # wrong
NLMELeastSquares(method="gls")  # wrong
model = WienerRE(threshold=1, time_scale="power").fit([[0, 0]], [0])
model.percentile_interval(0.1, side="left")  # wrong
assert_type(model.percentile_(0.1), float)
assert_type(Bootstrap(model).percentile_([0.1, 0.5]), NDArray[Any])
assert_type(model.lifetime().sf(3), float)
"""


def test_mypy_flags_just_the_mistakes_in_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "script.py"]
    environment = os.environ | {"MYPYPATH": str(Path(degrakit.__file__).parents[1])}
    found = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"^script.py:(\d+): error", found, re.M))) == wrong, found
