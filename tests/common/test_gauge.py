"""A reading from a coarse gauge is an interval. The right answers are those of the same paths read finely."""

import numpy as np
import pandas as pd
import pytest

from degrakit import (
    AutoModel,
    Bootstrap,
    GammaRE,
    InverseGaussianRE,
    NLMELeastSquares,
    NLMEMaximumLikelihood,
    SemorFrailty,
    WienerRE,
    load,
    save,
)
from degrakit._inference.resampling import Resampler
from degrakit.exceptions import ModelFitWarning
from degrakit.model_selection import ForecastSplit

pytestmark = pytest.mark.filterwarnings(
    "ignore::degrakit.exceptions.ModelFitWarning", "ignore::degrakit.exceptions.ExtrapolationWarning"
)
HABITS = {"rounds.": np.round, "rounds down.": np.floor, "rounds up.": np.ceil}


def lines(steps=6.0, n=15, m=41, seed=0, power=1.0):
    """Paths that move so many steps in a test of length 1, and the B10 of their own rates at 100 steps."""
    logs, t = np.random.default_rng(seed).normal(np.log(steps), 0.25, (n, 1)), np.linspace(0, 1, m)
    X = pd.DataFrame({"unit": np.repeat(np.arange(n), m), "time": np.tile(t, n)})
    b10 = (100 / np.exp(logs.mean() + 1.2816 * logs.std(ddof=1))) ** (1 / power)
    return X, (np.exp(logs) * t**power).ravel(), b10


def message(model):
    return " ".join(model.findings_["message"])


@pytest.mark.parametrize("habit", HABITS)
def test_every_family_finds_the_life_behind_the_steps(family, habit):
    X, wear, b10 = lines()
    model = family(threshold=25).fit(X, 0.25 * HABITS[habit](wear))
    assert model.percentile_(0.1) == pytest.approx(b10, rel=0.1)
    assert f"steps of 0.25, each taken as an interval of a gauge that {habit}" in message(model)
    assert set(model.findings_["severity"]) == {"note"}
    assert np.log(0.5) < model.score(X, 0.25 * HABITS[habit](wear)) + np.log(0.25) <= 0


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize(
    "case", ["falling", "converted", "log", "subtract", "divide", "levels", "late", "noisy"]
)
def test_other_ways_of_recording(case, habit):
    (X, wear, b10), read, rng = lines(seed=1), HABITS[habit], np.random.default_rng(1)
    start, later = rng.normal(300, 5, 15)[X["unit"]], X["time"] > 0
    y, settings = {
        "falling": (read(200 - wear), {"threshold": 100}),
        "converted": (np.round(read(wear) / 3, 2), {"threshold": 100 / 3}),
        "log": (read(10 * np.exp(wear / 10)), {"threshold": 10 * np.exp(10), "response": "log"}),
        "subtract": (read(start - wear), {"threshold": -100, "baseline": "subtract"}),
        "divide": (read(start * (1 - wear / 300)), {"threshold": 2 / 3, "baseline": "divide"}),
        "levels": (read(start / 5 + wear), {"threshold": 160}),
        "late": (np.where(later, read(wear), np.nan), {"threshold": 100, "start": 0}),
        "noisy": (read(wear + rng.normal(0, 0.5, len(X)) * later), {"threshold": 100}),
    }[case]
    model = NLMELeastSquares(**settings).fit(X, y)
    assert model.path_ == "linear"
    assert model.percentile_(0.1) == pytest.approx(b10, rel=0.04)


def test_a_few_readings_between_marks_do_not_hide_the_gauge():
    X, wear, b10 = lines()
    y = np.floor(wear)
    y[[30, 100, 333]] += [0.5, 0.5, 0.37]
    model = NLMELeastSquares(threshold=100).fit(X, y)
    assert "steps of 1," in message(model)
    assert model.percentile_(0.1) == pytest.approx(b10, rel=0.04)


@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_real_bend_is_still_seen(power):
    X, wear, _ = lines(power=power)
    assert NLMEMaximumLikelihood().fit(X, np.floor(wear)).params_["power"] == pytest.approx(power, abs=0.03)


def test_the_inverse_gaussian_process_warns_that_rounding_distorts_the_effect_of_stress():
    X, wear, _ = lines(3.0, n=30)
    X["load"] = X["unit"] % 3
    with pytest.warns(ModelFitWarning, match="scatter of rounding"):
        InverseGaussianRE(threshold=20, covariates=["load"]).fit(X, np.floor(wear * 2.0 ** X["load"]))


@pytest.mark.parametrize("family", [NLMELeastSquares, NLMEMaximumLikelihood, WienerRE, GammaRE, SemorFrailty])
def test_an_accelerated_test(family):
    X, wear, _ = lines(3.0, n=30)
    X["load"] = X["unit"] % 3
    wear = wear * 2.0 ** X["load"]
    fine = NLMELeastSquares(threshold=20, covariates=["load"]).fit(X, wear)
    coarse = family(threshold=20, covariates=["load"]).fit(X, np.floor(wear))
    assert coarse.percentile_(0.5, at={"load": 0}) == pytest.approx(
        fine.percentile_(0.5, at={"load": 0}), rel=0.1
    )


def test_a_process_of_exact_readings_sees_no_bend_in_a_rounded_baseline():
    X, wear, b10 = lines(4.0, n=100)
    y = np.floor(np.random.default_rng(0).normal(300, 5, 100)[X["unit"]] - wear)
    model = GammaRE(threshold=-100, baseline="subtract", time_scale="power").fit(X, y)
    assert model.params_["power"] == pytest.approx(1, abs=0.01)
    assert model.percentile_(0.1) == pytest.approx(b10, rel=0.05)


def test_many_units_with_few_readings_show_no_false_bend():
    X, wear, b10 = lines(n=600, m=9)
    model = NLMELeastSquares(threshold=100).fit(X, np.floor(wear))
    assert model.percentile_(0.1) == pytest.approx(b10, rel=0.02)


@pytest.mark.parametrize("time_scale", ["spline", "nonparametric", "auto"])
@pytest.mark.parametrize(("steps", "m", "read"), [(1.5, 41, np.floor), (8, 9, np.round)])
def test_the_scatter_of_a_wiener_process_does_not_collapse(time_scale, steps, m, read):
    X, wear, _ = lines(steps, m=m)
    model = WienerRE(threshold=100, time_scale=time_scale).fit(X, read(wear))
    assert model.params_["noise"] == pytest.approx(12**-0.5, rel=0.35)
    assert model.reliability_(3.0) > 0.999


def test_units_with_the_same_bent_record_leave_the_scatter_of_the_gauge():
    X = pd.DataFrame({"unit": np.repeat(np.arange(10), 3), "time": np.tile([0.0, 1, 2], 10)})
    y = np.round(np.random.default_rng(0).normal(0, 1, (10, 1)) + np.array([0, 3.1, 20])).ravel()
    model = WienerRE(threshold=30).fit(X, y)
    assert model.reliability_(1.0) > 0.999
    assert model.score(X, y) < 0


def test_no_forecast_is_surer_than_the_gauge(family):
    X, wear, _ = lines(2.0)
    y = np.floor(wear)
    for train, test in ForecastSplit().split(X):
        assert -1 < family().fit(X.iloc[train], y[train]).score(X.iloc[test], y[test]) <= 0


def test_auto_model_on_a_gauge_that_hardly_moves():
    X, wear, b10 = lines(1.5)
    model = AutoModel(threshold=100).fit(X, np.floor(wear))
    assert model.percentile_(0.1) == pytest.approx(b10, rel=0.2)
    assert model.results_["score"].max() <= 0
    assert "coarse_gauge" in set(model.findings_["code"])


def test_one_passage_a_unit_gives_the_shorter_life_and_a_warning():
    X, wear, b10 = lines(1.2, seed=1)
    assert np.floor(wear).max() == 1
    model = NLMELeastSquares(threshold=100).fit(X, np.floor(wear))
    assert model.percentile_(0.1) == pytest.approx(b10, rel=0.1)
    assert "record more digits" in message(model)


@pytest.mark.parametrize("resample", ["units", "model"])
@pytest.mark.parametrize("family", [NLMELeastSquares, WienerRE, GammaRE, SemorFrailty])
def test_bootstrap(family, resample):
    X, wear, b10 = lines(4.0, m=21)
    b10 *= 0.05  # within the test, since a spline's limits are wide far past it
    model = Bootstrap(family(threshold=5), n_resamples=39, resample=resample, random_state=0)
    limits = model.fit(X, np.floor(wear)).percentile_interval(0.1).iloc[0]
    assert model.n_failed_ == 0
    assert 0.5 * b10 < limits["lower"] < b10 < limits["upper"] < 1.5 * b10


def test_simulated_exact_readings_are_truncated_too():
    X, wear, _ = lines(n=200)
    state = GammaRE().fit(X, np.floor(wear))._state()
    drawn = state.encoding.decode(Resampler(None, state.panel, state.fit, "model", 0).sample(0).value)
    np.testing.assert_allclose(drawn, np.round(drawn), atol=1e-9)
    assert np.mean(drawn < 0.5) == pytest.approx(np.mean(wear < 1), rel=0.1)


def test_a_unit_is_followed_between_the_marks(family):
    X, wear, _ = lines()
    model = family(threshold=15).fit(X, np.floor(wear))
    assert np.abs(model.predict(X) - wear).mean() < 0.06
    left = model.remaining_life(X, np.floor(wear))
    np.testing.assert_allclose(left["median"], 15 / wear[40::41] - 1, rtol=0.1)
    np.testing.assert_allclose(left["level"], np.floor(wear[40::41]))


def test_the_gauge_is_saved_and_ignores_order_and_units(family, tmp_path):
    X, wear, _ = lines()
    y, settings = (
        np.floor(np.linspace(290, 310, 15)[X["unit"]] - wear),
        {"threshold": 0.9, "baseline": "divide"},
    )
    model = family(**settings).fit(X, y)
    save(model, tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    assert (loaded.log_likelihood_, loaded.score(X, y)) == (model.log_likelihood_, model.score(X, y))
    other = family(**settings).fit((X * [-1, 24])[::-1], 25.4 * y[::-1])
    assert other.percentile_(0.1) == pytest.approx(24 * model.percentile_(0.1), rel=1e-4)


def test_fine_readings_are_left_alone(wear):
    X, y = wear()
    for values in (y, y.round(2), y.round(1)):
        assert NLMELeastSquares().fit(X, values)._state().panel.scale.gauge is None
