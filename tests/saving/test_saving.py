import datetime
import json
import os
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from degrakit import Bootstrap, WienerRE, load, save
from degrakit._io.saving import files
from degrakit.exceptions import DataError
from degrakit.standards import ShelfLife
from tests.saving.kinds import FUNCTIONS, KINDS, answers, bend, readings

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
HERE = Path(__file__).parent
CURRENT = HERE / f"format-{files.FORMAT_VERSION}"


@pytest.fixture(scope="module")
def model():
    return WienerRE(threshold=12, time_scale="linear", noise=False).fit(*readings())


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("saving") / "model.json"


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_results_are_identical_after_loading(kind, scratch):
    X, y = readings()
    fitted = clone(KINDS[kind]).fit(X, y)
    save(fitted, scratch)
    loaded = load(scratch, **FUNCTIONS)
    np.testing.assert_equal(answers(loaded), answers(fitted))
    np.testing.assert_array_equal(loaded.simulate(X, random_state=0), fitted.simulate(X, random_state=0))
    assert set(vars(loaded)) == set(vars(fitted))
    if hasattr(fitted, "results_"):
        pd.testing.assert_frame_equal(loaded.results_, fitted.results_)
    save(loaded, again := scratch.with_name("again.json"))
    assert again.read_text() == scratch.read_text()


IDS = {
    "large": lambda i: 2**62 + i,
    "text": lambda i: f"<é {i}>\n😀",
    "mixed": lambda i: [i, str(i), i + 0.5, (i, "a")][i % 4],
    "dates": lambda i: datetime.date(2024, 1, 1 + i),
    "instants": lambda i: pd.Timestamp(2024, 1, 1 + i),
    "zoned": lambda i: pd.Timestamp(2024, 1, 1 + i, tz="UTC"),
    "uuid": lambda i: uuid.UUID(int=i),
}


@pytest.mark.parametrize("kind", IDS)
def test_unit_ids_and_dates_survive(kind, model, scratch):
    X, y = readings()
    ids = pd.Series([IDS[kind](i // 6) for i in range(len(X))])
    X = X.assign(unit=ids, time=pd.Timestamp(2025, 1, 1) + pd.to_timedelta(X["time"], unit="D"))
    fitted = clone(model).fit(X[:-1], y[:-1])
    save(fitted, scratch)
    np.testing.assert_array_equal(load(scratch).predict(X[5::6]), fitted.predict(X[5::6]))


def test_a_table_indexed_by_tuple_ids_survives(scratch):
    X, y = readings()
    fitted = ShelfLife(upper=100).fit(X.assign(unit=[("lot", i // 6) for i in range(len(X))]), y)
    save(fitted, scratch)
    pd.testing.assert_frame_equal(load(scratch).batches_, fitted.batches_)


def test_functions_must_be_passed_again_and_be_the_same():
    custom, moving = CURRENT / "least-squares-custom.json", CURRENT / "gamma.json"
    with pytest.raises(DataError, match=r"holds no code.*custom_path=function"):
        load(custom)
    for wrong in (
        lambda t, rate, power: rate * t,
        lambda t, rate, power: power * t**rate,
        lambda t, a: a * t,
    ):
        with pytest.raises(DataError, match="gives other values"):
            load(custom, custom_path=wrong)
    assert load(custom, custom_path=[np.sin, KINDS["least-squares-custom"].path]).path.func is bend
    with pytest.raises(DataError, match="threshold=function"):
        load(moving)
    with pytest.raises(DataError, match="not the one"):
        load(moving, threshold=lambda t: 14 - 0.21 * t)
    with pytest.raises(ValueError, match="set_params"):
        load(moving, threshold=12)


def test_what_cannot_be_saved_is_refused_and_nothing_is_written(model, tmp_path):
    with pytest.raises(NotFittedError):
        save(WienerRE(), tmp_path / "model.json")
    for holder in (make_pipeline(model), Bootstrap(make_pipeline(model), n_resamples=3).fit(*readings())):
        with pytest.raises(TypeError, match=r"Pipeline cannot be saved.*pipeline\[-1\]"):
            save(holder, tmp_path / "model.json")
    with pytest.raises(FileNotFoundError, match="absent"):
        save(model, tmp_path / "absent" / "model.json")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(model, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (file := tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        save(model, file)
    assert (file.read_text(), list(tmp_path.iterdir())) == ("old", [file])


def test_reformatting_is_no_damage(model, scratch):
    save(model, scratch)
    scratch.write_text(
        json.dumps(json.loads(scratch.read_text()), indent=2, sort_keys=True), encoding="utf-16"
    )
    assert load(scratch).percentile_(0.1) == model.percentile_(0.1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "not complete JSON"),
        (lambda text: "[" * 100_000, "not complete JSON"),
        (lambda text: "{}", "not a saved degrakit model"),
        (lambda text: text.replace('"threshold":12', '"threshold":13'), "checksum"),
        (lambda text: text.replace('"format_version":', '"format_version":9'), "Upgrade degrakit"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(model, scratch, spoil, message):
    save(model, scratch)
    scratch.write_text(spoil(scratch.read_text()))
    with pytest.raises(DataError, match=message):
        load(scratch)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (file := tmp_path / "model.json").open("wb") as sparse:
        sparse.truncate(files.MAX_SAVED_BYTES + 1)
    with pytest.raises(DataError, match="larger than the limit"):
        load(file)


def write_with_checksum(file, content):
    header = {
        "format": "degrakit",
        "format_version": files.FORMAT_VERSION,
        "sha256": files._checksum(content),
    }
    file.write_text(json.dumps(header | {"model": content}))


def test_a_file_cannot_name_other_code(scratch):
    marker = scratch.with_name("made")
    write_with_checksum(scratch, {"$instance": {"class": "os.mkdir", "params": {"path": str(marker)}}})
    with pytest.raises(DataError, match="not a valid model"):
        load(scratch)
    assert not marker.exists()


@given(st.binary() | st.text().map(lambda text: text.encode(errors="replace")))
def test_any_text_raises_only_data_error(scratch, content):
    scratch.write_bytes(content)
    with pytest.raises(DataError):
        load(scratch)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["$instance", "$array", "$tuple"]), inner)
    ),
    max_leaves=4,
)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


@settings(max_examples=150)
@given(st.sampled_from(["wiener", "semor", "least-squares", "bootstrap-of-auto"]), st.randoms(), JSON)
def test_rewritten_content_loads_or_raises_only_data_error(scratch, kind, random, replacement):
    content = json.loads((CURRENT / f"{kind}.json").read_text())["model"]
    node, key = random.choice(list(places(content)))
    node[key] = replacement
    write_with_checksum(scratch, content)
    try:
        loaded = load(scratch)
    except DataError as error:
        assert "damaged" in str(error)
    else:
        assert len(loaded.params_) > 0
