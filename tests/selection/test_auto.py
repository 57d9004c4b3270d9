import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import lognorm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from degrakit import (
    AutoModel,
    Bootstrap,
    GammaRE,
    NLMELeastSquares,
    SemorFrailty,
    WienerRE,
    compare,
    load,
    save,
)
from degrakit._meta.choice import Field
from degrakit.exceptions import DataError, ExtrapolationWarning, ModelFitWarning
from degrakit.model_selection import ForecastSplit

ARRHENIUS = {"temp_c": "arrhenius"}
LINE, CEILING = NLMELeastSquares(path="linear"), NLMELeastSquares(path="saturating")
BENDS = {"power": NLMELeastSquares(path="power"), "exponential": NLMELeastSquares(path="exponential")}


@pytest.fixture(scope="module")
def convex(paths):
    return paths(lambda age: 0.1 * age**2, n_units=20)


@pytest.fixture(scope="module")
def auto(convex):
    return AutoModel(threshold=20, combine="best").fit(*convex)


@pytest.fixture(scope="module")
def undecided(paths):
    """A bend so slight that a power law and an exponential follow it alike, and part far ahead."""
    return paths(lambda age: age + 0.012 * age**2, noise=0.3)


def test_it_extrapolates_a_bent_path(auto):
    truth = lognorm(0.15, scale=np.sqrt(200)).ppf([0.1, 0.5])
    assert auto.percentile_([0.1, 0.5]) == pytest.approx(truth, rel=0.06)
    assert auto.path_ == "power"
    assert auto.weights_.to_dict() == {auto.results_.index[0]: 1.0}


def test_the_first_row_is_a_plain_fitted_model(auto, convex):
    best, row = auto.best_estimator_, auto.results_.iloc[0]
    again = type(best)(**best.get_params()).fit(*convex)
    assert row[["b10", "median"]].tolist() == pytest.approx(again.percentile_([0.1, 0.5]))
    pd.testing.assert_frame_equal(auto.percentile_interval(0.1), again.percentile_interval(0.1))
    assert auto.results_["score"].dropna().is_monotonic_decreasing
    assert {"WienerRE", "NLMELeastSquares", "SemorFrailty"} <= {
        name.split("(")[0] for name in auto.results_.index
    }
    limits = Bootstrap(best, n_resamples=39, random_state=0).fit(*convex).percentile_interval(0.1).iloc[0]
    assert limits["lower"] < row["b10"] < limits["upper"]


def test_it_keeps_through_a_file(auto, tmp_path):
    save(auto, tmp_path / "auto.json")
    loaded = load(tmp_path / "auto.json")
    pd.testing.assert_frame_equal(loaded.results_, auto.results_)
    assert loaded.percentile_(0.1, threshold=15) == auto.percentile_(0.1, threshold=15)


def test_it_finds_the_log_scale_of_errors_that_grow_with_the_reading(paths):
    X, y = paths(lambda age: -0.3 * age, noise=0.05, n_units=12, n_times=8)
    auto = AutoModel(threshold=0.1).fit(X, np.exp(y))
    assert auto.best_estimator_.response == "log"
    assert auto.percentile_(0.5) == pytest.approx(np.log(10) / 0.3, rel=0.1)


def test_a_given_response_is_the_only_one_tried(paths):
    auto = AutoModel(response="sqrt").fit(*paths(start=5, n_units=8, n_times=5))
    assert auto.results_.index.str.contains("response='sqrt'").all()
    assert auto.results_["b10"].isna().all()
    assert auto.percentile_(0.5, threshold=13) == pytest.approx(8, rel=0.15)


def test_near_equal_models_that_disagree_get_one_warning(undecided):
    with pytest.warns(
        ModelFitWarning, match="disagree about B10.*(power.*exponential|exponential.*power)"
    ) as caught:
        auto = AutoModel(threshold=300, candidates=BENDS, combine="best").fit(*undecided)
    assert len(caught) == 1
    auto.percentile_interval(0.1)  # not again


def test_disagreement_at_another_threshold_is_told_when_that_is_asked(undecided):
    auto = AutoModel(threshold=10, candidates=BENDS, combine="best").fit(*undecided)
    near = auto.percentile_(0.1, threshold=11)
    assert auto.set_params(threshold=11).percentile_(0.1) == near
    for ask in (auto.percentile_, auto.percentile_interval):
        with pytest.warns(ModelFitWarning, match="disagree") as caught:
            ask(0.1, threshold=300)
        assert len(caught) == 1


def test_a_clearly_worse_model_raises_no_doubt(convex):
    lives = AutoModel(threshold=100, candidates=[LINE, BENDS["power"]]).fit(*convex).results_["b10"]
    assert lives.iloc[1] > 2 * lives.iloc[0]


def test_disagreement_at_the_use_condition_is_told_when_that_is_asked(heated):
    X, y = heated
    X, y = X[X["temp_c"] > 80], y[X["temp_c"] > 80]  # two levels cannot tell one law from another
    laws = {
        law: NLMELeastSquares(path="linear", covariates={"temp_c": law}) for law in ("arrhenius", "linear")
    }
    auto = AutoModel(threshold=10, candidates=laws, combine="best").fit(X, y)
    assert auto.results_["b10"].isna().all()
    assert auto.percentile_(0.5, at={"temp_c": 100}) == pytest.approx(10, rel=0.15)
    with pytest.warns(ModelFitWarning, match="disagree"):
        auto.percentile_(0.1, at={"temp_c": 20})
    with pytest.raises(DataError, match="temp_c"):
        auto.percentile_(0.1)


def test_a_ceiling_needs_proof(paths):
    X, y = paths(lambda age: -30 * np.expm1(-age / 30), noise=0.3)
    with pytest.warns(ModelFitWarning, match="ceiling gives inf"):
        auto = AutoModel(
            threshold=60, candidates={"ceiling": CEILING, "log": NLMELeastSquares(path="logarithmic")}
        )
        auto.fit(X, y)
    assert auto.results_.index[0] == "log"
    proven = paths(lambda age: -10 * np.expm1(-age / 2))
    with pytest.warns(ModelFitWarning, match="level off"):
        assert auto.fit(*proven).percentile_(0.5) == np.inf


def test_a_free_form_curve_is_not_trusted_far_past_the_readings(paths):
    X, y = paths(lambda age: age + np.sin(age) / 2)
    candidates = {"free": SemorFrailty(), "line": LINE}
    assert AutoModel(threshold=9, candidates=candidates).fit(X, y).results_.index[0] == "free"
    with warnings.catch_warnings(action="ignore", category=ModelFitWarning):
        table = AutoModel(threshold=90, candidates=candidates).fit(X, y).results_
    assert table["rank"].to_dict() == {"line": 2, "free": 1}
    assert table.index[0] == "line"
    assert table.loc["free", "note"].startswith("Passed over: its free-form curve")


def test_its_own_splits_give_the_table_of_compare(convex):
    models = [WienerRE(threshold=20, time_scale="power"), NLMELeastSquares(threshold=20, path="power")]
    for cv in (ForecastSplit(2), 4):
        tables = AutoModel(candidates=models, cv=cv).fit(*convex).results_, compare(models, *convex, cv=cv)
        pd.testing.assert_frame_equal(*(table.drop(columns="fit_time") for table in tables), rtol=1e-6)


def test_the_choice_ignores_rows_ids_units_direction_and_workers(convex):
    X, y = convex
    candidates = [WienerRE(time_scale="power"), *BENDS.values()]
    expected = AutoModel(threshold=12, candidates=candidates).fit(X, y).results_
    rows = np.random.default_rng(0).permutation(len(X))
    other = pd.DataFrame({"id": (X["unit"] * 7 % 20).astype(str), "hours": X["time"] * 1e6}).iloc[rows]
    auto = AutoModel(threshold=-12e-6, unit="id", time="hours", candidates=candidates, n_jobs=2)
    with joblib.parallel_config(backend="threading"):
        table = auto.fit(other, -1e-6 * y.iloc[rows]).results_
    pd.testing.assert_series_equal(table["difference"], expected["difference"], atol=1e-4)
    pd.testing.assert_series_equal(table["b10"], expected["b10"] * 1e6, rtol=1e-4)


@pytest.mark.parametrize(("n_units", "n_times"), [(500, 8), (10, 450)])
def test_on_much_data_a_first_round_leaves_a_few_to_fit_all_of_it(n_units, n_times, paths):
    X, y = paths(lambda age: 0.1 * age**2, n_units, n_times)
    auto = AutoModel(threshold=10).fit(X, y)
    dropped = auto.results_["note"].str.startswith("Dropped in a first round")
    assert dropped.sum() >= 3
    assert auto.results_["rank"].notna().tolist() == (~dropped).tolist()
    assert auto.n_units_ == n_units
    crossings = 10 * np.sqrt(4 / y[X["time"] == 10])
    assert auto.percentile_(0.5, threshold=4) == pytest.approx(crossings.median(), rel=0.05)


def test_three_readings_a_unit_are_enough_to_find_a_bend(paths):
    auto = AutoModel(threshold=40, candidates=[LINE, WienerRE(time_scale="power")])
    assert auto.fit(*paths(lambda age: 0.1 * age**2, n_times=2)).percentile_(0.5) == pytest.approx(
        20, rel=0.1
    )


def test_the_smallest_data_get_an_answer():
    X = pd.DataFrame({"unit": np.repeat([0, 1], 3), "time": np.tile([0.0, 1, 2], 2)})
    with warnings.catch_warnings(action="ignore"):
        median = AutoModel(threshold=5).fit(X, [0, 0.91, 1.79, 0, 1.10, 2.21]).percentile_(0.5)
    assert median == pytest.approx(5, rel=0.15)


def test_scores_that_differ_by_rounding_alone_are_a_tie(paths):
    models = dict.fromkeys("abc", clone(LINE).set_params(threshold=10).fit(*paths()))
    scores = {
        name: np.array([[-1.0 + gap] * 4, [5] * 4]) for name, gap in zip("abc", (0, -1e-9, 1e-9), strict=True)
    }
    assert Field(scores, models).choose() == (["a", "b", "c"], {})


def test_ids_may_be_tuples(paths):
    X, y = paths()
    found = AutoModel(threshold=10, candidates=[LINE]).fit(
        X.assign(unit=[("a", one) for one in X["unit"]]), y
    )
    assert found.percentile_(0.5) == pytest.approx(10, rel=0.1)


def test_two_units_are_judged_by_forecasts_alone(paths):
    auto = AutoModel(threshold=10, candidates=[LINE]).fit(*paths(n_units=2))
    assert auto.findings_["code"].tolist() == ["few_units"]
    assert auto.percentile_(0.5) == pytest.approx(10, rel=0.25)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"threshold": -3}, DataError, "^The threshold -3 is on the wrong side"),
        ({"unit": "id"}, DataError, "^X has no column 'id'"),
        ({"response": "log"}, DataError, "^response='log' needs positive"),
        ({"response": "cube"}, ValueError, "response must be one of 'auto'"),
        ({"combine": "mean"}, ValueError, "combine must be one of 'blend'"),
        ({"candidates": []}, ValueError, "at least one"),
        ({"candidates": [GammaRE()]}, DataError, "None of the 1 models.*WienerRE"),
        ({"candidates": [make_pipeline(LINE)]}, TypeError, "plain models"),
        ({"candidates": [LINE], "censored": "flag"}, ValueError, "cannot take censored"),
        ({"candidates": [WienerRE(threshold=5)], "threshold": 6}, ValueError, "share one threshold"),
        ({"candidates": [LINE, WienerRE(baseline="subtract")]}, ValueError, "share one baseline"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing_fitted(options, error, message, paths):
    auto = AutoModel(threshold=10, candidates=[LINE]).fit(*paths())
    with pytest.raises(error, match=message):
        auto.set_params(**{"candidates": None} | options).fit(*paths(noise=0.7))
    with pytest.raises(NotFittedError):
        auto.percentile_(0.1)


# The parameters, the use temperature, and a wide range for the median life that only nonsense would leave.
FILES = {
    "gaas_laser": ({"threshold": 10}, None, (4500, 5700)),
    "metal_film_resistor": ({"threshold": 0.02, "start": 0}, None, (2e4, 1e6)),
    "device_b": ({"threshold": -0.5, "covariates": ARRHENIUS}, 80, (1.3e5, 5e5)),
    "carbon_film_resistor": ({"threshold": 5, "covariates": ARRHENIUS}, 50, (5e4, 1e8)),
    "led_luminosity": ({"threshold": 0.5, "covariates": ARRHENIUS}, 25, (2e4, 2e5)),
    "adhesive_bond_b": (
        {"threshold": 40, "covariates": ARRHENIUS, "censored": "right_censored"},
        25,
        (1500, 5000),
    ),
    "mosfet_hot_carrier": ({"threshold": 15}, None, (2.5e4, 8e4)),
    "cylinder_liner": ({"threshold": 4, "start": 0}, None, (4, 10)),
    "battery_nasa_4cells": ({"threshold": 1.4}, None, (95, 170)),
    "stability_potency": ({"threshold": 95}, None, (20, 60)),
}


@pytest.mark.parametrize("name", FILES)
def test_every_public_data_set_gets_a_life_with_an_interval(name, reference):
    options, celsius, (least, most) = FILES[name]
    with warnings.catch_warnings():
        for category in (ModelFitWarning, ExtrapolationWarning):
            warnings.simplefilter("ignore", category)
        auto = AutoModel(**options).fit(*reference(name))
        lives = auto.percentile_interval([0.1, 0.5], at=celsius and {"temp_c": celsius})
    assert (np.diff(lives[["lower", "estimate", "upper"]], prepend=0) > 0).all()
    assert np.isfinite(lives).all(axis=None)
    assert least < lives.loc[0.5, "estimate"] < most
