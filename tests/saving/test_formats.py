"""Files outlive the classes that wrote them."""

import inspect
import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from degrakit import Bootstrap, WienerRE, load, save
from degrakit._core.fit import _KINDS
from degrakit._io.saving import files, format1, objects
from degrakit.exceptions import DataError
from tests.plug_in import parameters_as_true
from tests.saving.kinds import FUNCTIONS, KINDS, answers, readings

HERE = Path(__file__).parent
STORED = sorted(HERE.glob("format-*/*.json"))
CURRENT = sorted(HERE.glob(f"format-{files.FORMAT_VERSION}/*.json"))
# The limits of R(t) are interpolated between those of percentiles. This is how far the lower and the upper lie from
# those of the release that wrote each file, which measured errors at more percentiles.
MOVED = json.loads((HERE / "moved-limits.json").read_text())


def stored_name(file):
    return f"{file.parent.name}/{file.stem}"


def assert_old_answers(model, file):
    expected = json.loads(file.parent.with_suffix(".answers.json").read_text())[file.stem]
    with parameters_as_true():  # as the stored remaining lives took them
        found = answers(model)
    for name in expected:
        now = np.array(found[name])
        if name == "reliability" and stored_name(file) in MOVED:
            now[2:4] -= MOVED[stored_name(file)]
        np.testing.assert_allclose(now, expected[name], rtol=1e-4, atol=1e-8, err_msg=name)


def keys(node):
    """Those of every state in a file. Parameters and arrays have documentation of their own."""
    if isinstance(node, dict):
        for key, item in node.items():
            yield key
            if key not in ("params", "$generator", "$random_state"):
                yield from keys(item)
    elif isinstance(node, list):
        for item in node:
            yield from keys(item)


@pytest.mark.parametrize("file", STORED, ids=stored_name)
def test_stored_files_give_the_answers_that_they_gave(file, tmp_path):
    save(load(file, **FUNCTIONS), tmp_path / "again.json")
    assert_old_answers(load(tmp_path / "again.json", **FUNCTIONS), file)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("file", [file for file in STORED if file.stem != "destructive"], ids=stored_name)
def test_stored_files_allow_for_their_error_in_units_in_service(file):
    model, (X, y) = load(file, **FUNCTIONS), readings()
    new = X[X["time"] < 7], y[X["time"] < 7]
    with parameters_as_true():
        plain = model.remaining_life(*new)
    left, path = model.remaining_life(*new), model.forecast(*new, 9)
    assert (left["upper"] - left["lower"] > plain["upper"] - plain["lower"]).all()
    assert ((path["lower"] < path["estimate"]) & (path["estimate"] < path["upper"])).all()


def test_every_kind_of_fit_has_a_stored_file():
    text = "".join(file.read_text() for file in CURRENT)
    assert [kind for kind in _KINDS if f'"kind":"{kind}"' not in text] == []
    assert {file.stem for file in CURRENT} == set(KINDS)


def test_every_key_is_documented_and_no_private_class_is_named(tmp_path):
    texts = []
    for file in STORED:
        save(load(file, **FUNCTIONS), tmp_path / "again.json")
        texts.append((tmp_path / "again.json").read_text())
    page = (HERE.parents[1] / "docs" / "saving.md").read_text(encoding="utf-8")
    assert {key for text in texts for key in keys(json.loads(text)) if f"`{key}`" not in page} == set()
    ours = {
        name
        for module in list(sys.modules.values())
        if getattr(module, "__name__", "").startswith("degrakit.")
        for name, cls in inspect.getmembers(module, inspect.isclass)
        if cls.__module__ == module.__name__
    }
    private = ours - {cls.__name__ for cls in objects.CLASSES.values()}
    assert len(private) > 30
    assert private & set(re.findall(r'[".](\w+)"', "".join(texts))) == set()


def test_the_converter_uses_none_of_our_code():
    assert not re.search(r"^(from \.|(from|import) degrakit)", inspect.getsource(format1), re.M)


@pytest.mark.parametrize("file", [file for file in STORED if file.stem == "wiener"], ids=stored_name)
def test_files_open_after_a_model_and_its_fit_gain_fields(file, monkeypatch):
    @dataclass(kw_only=True, eq=False, repr=False)
    class LaterModel(WienerRE):
        damping: float = 0.25

    monkeypatch.setitem(objects.CLASSES, "WienerRE", LaterModel)

    @dataclass(frozen=True, eq=False, kw_only=True)
    class LaterFit(_KINDS["process"]):
        memory: int = 3

    monkeypatch.setitem(_KINDS, "process", LaterFit)
    model = load(file)
    assert (model.get_params()["damping"], model._state().fit.memory) == (0.25, 3)
    assert_old_answers(model, file)


@pytest.mark.parametrize("place", [["params"], ["state"], ["state", "data"], ["state", "fit"]], ids="/".join)
def test_a_key_from_a_later_release_is_not_ignored(place, tmp_path):
    document = json.loads((CURRENT[0].parent / "wiener.json").read_text())
    node = document["model"]["$instance"]
    for key in place:
        node = node[key]
    node["damping"] = 0.5
    document |= {"written_by": "99.0", "sha256": files._checksum(document["model"])}
    (tmp_path / "later.json").write_text(json.dumps(document))
    with pytest.raises(DataError, match=r"written by degrakit 99.0.*Upgrade"):
        load(tmp_path / "later.json")


def test_a_users_subclass_is_refused_by_name(tmp_path):
    class Mine(WienerRE):
        pass

    model = Mine(time_scale="linear", noise=False)
    for estimator in (model, Bootstrap(model, n_resamples=2, random_state=0)):
        with pytest.raises(TypeError, match=r"Mine cannot be saved.*subclass of WienerRE.*pickle"):
            save(estimator.fit(*readings()), tmp_path / "model.json")
    assert not list(tmp_path.iterdir())
