import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit
from scipy.stats import sem
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from degrakit import (
    GammaRE,
    NLMELeastSquares,
    NLMEMaximumLikelihood,
    SemorFrailty,
    WienerRE,
    compare,
    datasets,
)
from degrakit.exceptions import ModelFitWarning
from degrakit.model_selection import ForecastSplit, UnitKFold
from degrakit.paths import Power

LINE = WienerRE(threshold=12, time_scale="linear", noise=False)
PATH = NLMELeastSquares(threshold=12, path="linear")


def timeless(table):
    return table.drop(columns="fit_time")


def s_shaped(age):
    return 10 * (expit(age - 5) - expit(-5)) + 0.2 * age


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("family", ["WienerRE", "GammaRE", "NLMELeastSquares", "SemorFrailty"])
def test_the_generating_family_comes_first(family, seed, paths):
    X, y, *_ = {
        "WienerRE": lambda: datasets.make_wiener(40, random_state=seed),
        "GammaRE": lambda: datasets.make_gamma(40, random_state=seed),
        "NLMELeastSquares": lambda: power_paths(seed),
        "SemorFrailty": lambda: paths(s_shaped, 40, seed=seed),
    }[family]()
    table = compare([WienerRE(), GammaRE(), NLMELeastSquares(), SemorFrailty()], X, y, cv=3)
    assert table.index[0] == family
    assert table["rank"].count() >= 3


def power_paths(seed):
    """Each unit has its own rate and its own power, so no one curve serves them all."""
    rng, time = np.random.default_rng(seed), np.arange(11.0)
    value = rng.lognormal(0, 0.2, (40, 1)) * time ** rng.normal(1, 0.1, (40, 1))
    value += rng.normal(0, 0.05, value.shape) * (time > 0)
    return pd.DataFrame({"unit": np.repeat(np.arange(40), 11), "time": np.tile(time, 40)}), value.ravel()


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")  # too few knots fit an S badly
@pytest.mark.parametrize(
    "model", [SemorFrailty(), WienerRE(time_scale="spline", noise=True)], ids=["semor", "wiener"]
)
def test_a_search_finds_few_knots_in_a_straight_path_and_more_in_an_s(model, paths):
    def knots(curve, seed):
        search = GridSearchCV(model, {"n_knots": [0, 1, 3, 5]}, cv=UnitKFold(3), error_score="raise")
        return search.fit(*paths(curve, 18, 14, seed=seed)).best_params_["n_knots"]

    straight, bent = ([knots(curve, seed) for seed in range(3)] for curve in (lambda age: age, s_shaped))
    assert np.median(straight) <= 1
    assert min(bent) >= 1
    assert np.median(bent) >= 3


def test_the_table_agrees_with_fits_made_by_hand(paths):
    X, y = paths()
    table = compare({"line": LINE, "path": PATH}, X, y)
    assert table.index.tolist() == ["path", "line"]
    assert table["rank"].tolist() == [1, 2]
    by_unit = {}
    for name, model in (("path", PATH), ("line", LINE)):
        scores = []
        for train, test in UnitKFold().split(X, y):
            fitted = type(model)(**model.get_params()).fit(X.iloc[train], y.iloc[train])
            scores += [fitted.score(rows, y[rows.index]) for _, rows in X.iloc[test].groupby("unit")]
        by_unit[name] = np.array(scores)
        assert table.loc[name, "score"] == pytest.approx(np.mean(scores))
    gaps = by_unit["line"] - by_unit["path"]
    assert table["difference"].tolist() == pytest.approx([0, gaps.mean()])
    assert table["std_error"].tolist() == pytest.approx([0, sem(gaps)])

    fitted = WienerRE(**LINE.get_params()).fit(X, y)
    deviance, count = -2 * fitted.log_likelihood_, 4  # the rate, the diffusion and the spread of each
    expected = [deviance + 2 * count, deviance + count * np.log(150), *fitted.percentile_([0.1, 0.5])]
    assert table.loc["line", ["aic", "bic", "b10", "median"]].tolist() == pytest.approx(expected)
    assert table.loc["path", ["aic", "bic"]].isna().all()  # two stages maximise no likelihood
    assert (table["fit_time"] > 0).all()
    assert not hasattr(LINE, "params_")


def test_a_forecast_score_is_that_of_scikit_learn(paths):
    X, y = paths()
    cv = ForecastSplit(1)
    assert compare([LINE], X, y, cv=cv)["score"].item() == pytest.approx(
        cross_val_score(LINE, X, y, cv=cv)[0]
    )


def test_a_model_that_cannot_fit_gets_a_row_with_the_reason(paths):
    X, y = paths(noise=0.7)
    table = compare([GammaRE(), WienerRE(response="log"), PATH], X, y)
    assert table.index.tolist() == ["NLMELeastSquares(path='linear')", "GammaRE", "WienerRE(response='log')"]
    assert table.iloc[1:].drop(columns="note").isna().all(axis=None)
    assert "WienerRE" in table.loc["GammaRE", "note"]
    assert "needs positive readings" in table["note"].iloc[2]
    with pytest.warns(ModelFitWarning, match="No model could be ranked"):
        compare([GammaRE()], X, y)


def test_a_split_that_only_some_models_survive_leaves_the_others_unranked(paths):
    X, y = paths(n_units=2)
    table = compare({"spread": LINE, "alike": WienerRE(time_scale="linear", random_effects=False)}, X, y)
    assert table["rank"].dropna().index.tolist() == ["alike"]
    assert "could not be cross-validated: Too few units" in table.loc["spread", "note"]
    assert table.loc["spread", "b10"] > 0


def test_a_split_that_no_model_survives_is_left_out_with_a_warning(paths):
    X, y = paths()
    splits = list(UnitKFold(3).split(X, y))
    with pytest.warns(ModelFitWarning, match="1 of the 4 splits: Too few units"):
        table = compare([LINE, PATH], X, y, cv=[*splits, (np.arange(11), np.arange(11, 22))])
    pd.testing.assert_frame_equal(timeless(table), timeless(compare([LINE, PATH], X, y, cv=3)))


def test_a_known_start_earns_no_credit_for_readings_that_others_cannot_score(paths):
    X, y = paths()
    X, y = X[X["time"] > 0], y[X["time"] > 0]
    alike = {"time_scale": "linear", "noise": False, "random_effects": False}
    known = WienerRE(start=0, **alike)
    table = compare({"known": known, "unknown": WienerRE(**alike)}, X, y, cv=3)
    # Its steps are independent, so the later ones can be scored by subtraction.
    later = []
    for train, test in UnitKFold(3).split(X, y):
        known.fit(X.iloc[train], y.iloc[train])
        first = test[X["time"].iloc[test] == 1]
        later.append(
            (10 * known.score(X.iloc[test], y.iloc[test]) - known.score(X.iloc[first], y.iloc[first])) / 9
        )
    assert table.loc["known", "score"] == pytest.approx(np.mean(later))
    assert table["aic"].notna().tolist() == [True, False]


def test_splits_that_cut_units_get_one_warning(paths):
    with pytest.warns(ModelFitWarning, match="cut through units") as caught:
        compare([LINE, PATH], *paths(), cv=KFold(3, shuffle=True, random_state=0))
    assert len(caught) == 1


def test_ignoring_censoring_is_not_compared_quietly(paths):
    X, y = paths(n_times=5)
    X["capped"] = (y > 10).astype(int)
    models = [NLMEMaximumLikelihood(path="linear", censored="capped"), LINE]
    with pytest.warns(ModelFitWarning, match="censored"):
        compare(models, X, y.clip(upper=10), cv=2)


def test_lives_are_at_the_use_condition_through_a_pipeline_too(heated):
    X, y = heated
    model = NLMELeastSquares(threshold=10, path="linear", covariates={"temp_c": "arrhenius"})
    table = compare({"heated": model, "blind": PATH}, X, y, at={"temp_c": 100})
    assert table.index[0] == "heated"
    assert table.loc["heated", "median"] == pytest.approx(10, rel=0.1)
    assert table.loc["blind", "median"] > 0

    to_celsius = FunctionTransformer(lambda X: X.assign(temp_c=X["kelvin"] - 273.15))
    kelvin = X.assign(kelvin=X["temp_c"] + 273.15).drop(columns="temp_c")
    piped = compare([make_pipeline(to_celsius, model)], kelvin, y, at={"kelvin": 373.15})
    columns = ["score", "b10", "median"]
    assert piped[columns].iloc[0].tolist() == pytest.approx(table.loc["heated", columns].tolist(), rel=1e-5)

    unasked = compare([model], X, y).iloc[0]
    assert np.isnan(unasked["b10"])
    assert "at={'temp_c': ...}" in unasked["note"]


def test_doubts_and_extrapolation_go_in_the_note(paths):
    X, y = paths()
    note = compare([SemorFrailty(threshold=100)], X, y.where(y.index != 5), cv=2)["note"].item()
    assert "missing reading" in note
    assert "continued" in note


def test_models_are_named_by_their_form(paths):
    models = [LINE, LINE, NLMELeastSquares(path=Power(power=0.5))]
    name = "WienerRE(noise=False, time_scale='linear')"
    assert compare(models, *paths(), cv=2).index.tolist() == [
        name,
        f"{name} #2",
        "NLMELeastSquares(path=Power(power=0.5))",
    ]


def test_the_table_is_the_same_for_any_form_of_input_and_any_workers(paths):
    X, y = paths()
    expected = timeless(compare({"a": LINE, "b": PATH}, X, y, cv=3))
    with joblib.parallel_config(backend="threading"):
        table = compare({"a": LINE, "b": PATH}, X, y, cv=3, n_jobs=2)
    pd.testing.assert_frame_equal(timeless(table), expected, check_exact=True)
    rows = np.random.default_rng(0).permutation(len(X))
    frame = pl.DataFrame(
        {"unit": [f"u{7 * k % 15}" for k in X["unit"][rows]], "time": X["time"][rows].to_numpy()}
    )
    pd.testing.assert_frame_equal(
        timeless(compare({"a": LINE, "b": PATH}, frame.lazy(), y[rows].tolist(), cv=3)), expected
    )
    by_position = {
        name: type(m)(**m.get_params() | {"unit": 0, "time": 1}) for name, m in (("a", LINE), ("b", PATH))
    }
    pd.testing.assert_frame_equal(timeless(compare(by_position, X.to_numpy(), y, cv=3)), expected)


@pytest.mark.parametrize(
    ("models", "options", "error", "message"),
    [
        ([], {}, ValueError, "at least one"),
        (LINE, {}, TypeError, "list or dict"),
        ([WienerRE], {}, TypeError, "Expected a degrakit model"),
        ({"a": FunctionTransformer()}, {}, TypeError, "Expected a degrakit model"),
        ([LINE], {"cv": 1}, ValueError, "cv must be"),
        ([LINE], {"cv": []}, ValueError, "no splits"),
        ([WienerRE(unit="id")], {}, ValueError, "no column 'id'"),
    ],
)
def test_bad_arguments_are_refused(models, options, error, message, paths):
    with pytest.raises(error, match=message):
        compare(models, *paths(), **options)
