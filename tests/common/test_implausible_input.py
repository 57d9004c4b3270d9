"""Valid input that is probably a mistake gets a warning, and its honest look-alikes get none."""

import warnings

import pytest

from degrakit import NLMELeastSquares, NLMEMaximumLikelihood, SemorFrailty, WienerRE, read_panel
from degrakit.exceptions import ModelFitWarning


@pytest.mark.parametrize("model", [WienerRE, NLMELeastSquares, SemorFrailty])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("row", "value", "named"), [(31, 70, "3 at time 5"), (27, 25, "3 at time 0"), (35, -20, "3 at time 10")]
)
def test_an_outlying_reading_is_named(wear, model, sign, row, value, named):
    X, y = wear(n_units=40)
    y[row] = value
    with pytest.warns(ModelFitWarning, match=rf"far from their neighbours \(unit {named}\)") as caught:
        model().fit(X, sign * y)
    assert len(caught) == 1


@pytest.mark.parametrize("rows", [[35], [32, 33, 34, 35]], ids=["last reading", "jump that stays"])
def test_sudden_damage_is_no_outlier(wear, rows):
    X, y = wear()
    y[rows] += 40
    with warnings.catch_warnings(record=True, action="always") as caught:
        WienerRE().fit(X, y)
    assert [warning for warning in caught if "neighbours" in str(warning.message)] == []


def test_calendar_years_are_doubted_and_a_late_start_is_not(wear):
    X, y = wear()
    with pytest.warns(ModelFitWarning, match="from 2010 to 2020, and are taken as ages"):
        WienerRE(time_scale="linear").fit(X.assign(time=X["time"] + 2010), y)
    late = X["time"] > 6
    assert WienerRE(time_scale="linear").fit(X[late], y[late]).findings_.empty


def test_bounds_in_a_file_are_not_quietly_taken_as_exact(wear, tmp_path):
    X, y = wear(from_zero=False)
    X.assign(value=y.astype(str).where(y > 2.7, "<2.7")).to_csv(tmp_path / "wear.csv", index=False)
    X, y = read_panel(tmp_path / "wear.csv")
    for given in (X, X[["unit", "time"]]):
        with pytest.warns(ModelFitWarning, match="taken as exact.*censored='censored'"):
            model = NLMELeastSquares(path="power", start=2).fit(given, y)
        assert "bounds_as_exact" in model.findings_["code"].tolist()
    exact = X["censored"] == 0
    assert NLMELeastSquares(path="power", start=2).fit(X[exact], y[exact]).findings_.empty
    assert NLMEMaximumLikelihood(path="power", start=2, censored="censored").fit(X, y).findings_.empty
