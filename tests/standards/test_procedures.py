"""What all three calculations promise alike."""

import contextlib
import doctest
import io
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from degrakit import load, save, standards
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.standards import LumenMaintenance, ShelfLife, ThermalIndex


@pytest.fixture(params=["shelf", "lumen", "one-test", "least_squares", "likelihood"])
def case(request, batches, lamps, ovens):
    if request.param == "shelf":
        return ShelfLife(lower=95, upper=105), *batches()
    if request.param == "lumen":
        return LumenMaintenance(temperature="temperature"), *lamps(
            {55: (8e-6, 1), 85: (2e-5, 1)}, noise=0.003
        )
    if request.param == "one-test":
        return LumenMaintenance(), *lamps(noise=0.003)
    return ThermalIndex(method=request.param), *ovens()


def answer(fitted):
    if isinstance(fitted, LumenMaintenance):
        return fitted.results_["calculated"].tolist()
    return [fitted.shelf_life_ if isinstance(fitted, ShelfLife) else fitted.index_]


def test_the_form_of_the_input_does_not_matter(case):
    procedure, X, y = case
    before = X.copy(), y.copy()
    expected = answer(procedure.fit(X, y))
    assert procedure.findings_.empty
    assert X.equals(before[0])
    assert y.equals(before[1])
    hours = X["time"] * (730.5 if isinstance(procedure, ShelfLife) else 1)
    mixed = X.sample(frac=1, random_state=0)
    forms = [
        (mixed, y[mixed.index]),
        (pl.DataFrame(X.to_dict("list")), pl.Series(y.tolist())),
        (pa.table(X.to_dict("list")), pa.array(y)),
        (X.convert_dtypes(), y.tolist()),
        (X.assign(time=pd.to_timedelta(hours, "h")), y),
    ]
    if "unit" in X:
        codes = pd.factorize(X["unit"])[0]
        forms += [
            (X.assign(unit=pd.Categorical(-codes)), y),
            (X.assign(unit=[code if code % 2 else f"u{code}" for code in codes]), y),
            (X.assign(time=pd.Timestamp("2020") + pd.to_timedelta(hours + 24 * codes, "h")), y),
        ]
    for form in forms:
        assert answer(clone(procedure).fit(*form)) == pytest.approx(expected, rel=1e-9)
    positions = {name: X.columns.get_loc(name) for name in X if procedure.get_params().get(name)}
    assert answer(clone(procedure).set_params(**positions).fit(X.to_numpy(), y)) == expected


def test_a_missing_reading_and_a_slip_are_said(case):
    procedure, X, y = case
    with pytest.warns(ModelFitWarning, match=r"1 missing reading was left out \(first: row 13\)"):
        found = answer(procedure.fit(X, y.mask(y.index == 13)))
    assert found == answer(procedure.fit(X.drop(index=13), y.drop(index=13)))
    with pytest.warns(ModelFitWarning, match="far from their neighbours"):
        procedure.fit(X, y.mask(y.index == 13, y * 2.5))


def test_a_failed_fit_leaves_nothing_behind(case, tmp_path):
    procedure, X, y = case
    procedure.fit(X, y)
    with pytest.raises(DataError, match="row 2"):
        procedure.fit(X, y.mask(y.index == 2, np.inf))
    assert vars(procedure) == procedure.get_params()
    for use in (procedure.summary, lambda: save(procedure, tmp_path / "none.json")):
        with pytest.raises(NotFittedError):
            use()


def test_saving_keeps_every_result_and_its_settings(case, tmp_path):
    procedure, X, y = case
    with pytest.warns(ModelFitWarning):
        summary = procedure.fit(X, y.mask(y.index == 13)).summary()
    procedure.set_params(**{name: 0.1 for name in ("lower", "retention") if name in procedure.get_params()})
    save(procedure, tmp_path / "saved.json")
    for copy in (load(tmp_path / "saved.json"), pickle.loads(pickle.dumps(procedure))):
        assert (copy.summary(), copy.get_params(), answer(copy)) == (
            summary,
            procedure.get_params(),
            answer(procedure),
        )
        for name, table in vars(procedure).items():
            if isinstance(table, pd.DataFrame):
                pd.testing.assert_frame_equal(getattr(copy, name), table, check_exact=True)
    assert "no claim of compliance" in " ".join(summary.split())


@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("shelf-life", "Shelf life: 20.85 months"),
        ("lumen-maintenance", "At 85 °C, L70(6k) = 17,834 h"),
        ("thermal-index", "Thermal index: 162.3"),
    ],
)
def test_stored_files_keep_opening(name, result):
    assert result in load(Path(__file__).parent / "stored" / f"{name}.json").summary()


@pytest.mark.parametrize(
    ("name", "page"),
    list(zip(standards.__all__, ["lumen-maintenance", "shelf-life", "thermal-index"], strict=True)),
)
def test_the_examples_give_what_they_show(name, page):
    (example,) = [
        one
        for one in doctest.DocTestFinder(recurse=False).find(getattr(standards, name), globs={})
        if one.examples
    ]
    assert doctest.DocTestRunner().run(example).failed == 0
    page = Path(__file__).parents[2] / "docs" / "standards" / f"{page}.md"
    code, shown = re.findall(r"```\w+\n(.*?)```", page.read_text(encoding="utf-8"), re.S)[:2]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, {})
    assert printed.getvalue() == shown
