"""Findings are documented records, and their warnings point at the user's line."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import degrakit
from degrakit import AutoModel, Bootstrap, SemorFrailty, WienerRE, load, percentile, save
from degrakit._findings import caution, note, warn
from degrakit.datasets import make_wiener
from degrakit.diagnostics import residuals
from degrakit.exceptions import ExtrapolationWarning, ModelFitWarning
from degrakit.model_selection import UnitKFold

ROOT = Path(degrakit.__file__).parent
X, CLEAN, _ = make_wiener(12, random_state=0)
GAPPY = CLEAN.mask(np.arange(len(CLEAN)) == 5)


def model():
    return WienerRE(threshold=10, time_scale="linear", noise=False)


def test_the_manual_lists_every_code_with_its_severity_and_remedy_and_no_other():
    raised = {
        (node.args[0].value, node.func.id)
        for file in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("note", "caution", "contradicted")
    }
    page = (ROOT.parent / "docs" / "trust.md").read_text(encoding="utf-8")
    rows = re.findall(r"^- `(\w+)` \(([a-z, ]+)\)\. .+ \*\*Remedy:\*\* \w", page, re.M)
    listed = {(code, severity) for code, severities in rows for severity in re.split(", | or ", severities)}
    assert listed == raised | {("saved_warning", "caution")}


def test_a_clean_fit_has_an_empty_table():
    table = model().fit(X, CLEAN).findings_
    assert (list(table), len(table)) == (["code", "severity", "message"], 0)


ROUTES = {
    "model": lambda: model().fit(X, GAPPY),
    "pipeline": lambda: make_pipeline(model()).fit(X, GAPPY),
    "bootstrap": lambda: Bootstrap(make_pipeline(model()), n_resamples=2).fit(X, GAPPY),
    "auto": lambda: AutoModel(candidates=[model()]).fit(X, GAPPY),
    "search": lambda: GridSearchCV(model(), {"noise": [False]}, cv=UnitKFold(2)).fit(X, GAPPY),
    "folds": lambda: cross_val_score(model(), X, GAPPY, cv=UnitKFold(2)),
    "diagnostic": lambda: residuals(model().fit(X, CLEAN), X, GAPPY),
    "life": lambda: percentile(make_pipeline(SemorFrailty(threshold=1000)).fit(X, CLEAN), 0.1),
    "lifetime": lambda: SemorFrailty(threshold=1000).fit(X, CLEAN).lifetime().mean(),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_warning_points_at_the_users_line(route):
    with pytest.warns((ModelFitWarning, ExtrapolationWarning)) as caught:
        ROUTES[route]()
    line = inspect.getsourcelines(ROUTES[route])[1]
    assert {(warning.filename, warning.lineno) for warning in caught} == {(__file__, line)}


@pytest.mark.parametrize("route", ["model", "auto"])
def test_findings_show_through_wrappers_and_survive_saving(route, tmp_path):
    with pytest.warns(ModelFitWarning) as caught:
        fitted = ROUTES[route]()
        boot = Bootstrap(fitted, n_resamples=2).fit(X, GAPPY)
    save(boot, tmp_path / "model.json")
    expected = [["missing_readings", "caution", str(caught[0].message)]]
    for estimator in (fitted, boot, load(tmp_path / "model.json")):
        assert estimator.findings_.to_numpy().tolist() == expected


def test_one_warning_has_a_line_for_each_finding_but_the_notes():
    with pytest.warns(ModelFitWarning) as caught:
        warn([note("a", "Aside.")])
        warn([caution("b", "First."), note("c", "Aside."), caution("d", "Second.")])
    assert [str(warning.message) for warning in caught] == ["First.\nSecond."]
