"""The precision of plans, against published and closed-form values."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from degrakit import (
    AutoModel,
    Bootstrap,
    GammaRE,
    InverseGaussianRE,
    NLMELeastSquares,
    NLMEMaximumLikelihood,
    SemorFrailty,
    WienerRE,
    paths,
)
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.planning import best_plan, precision, units_needed
from degrakit.plotting import plot_precision
from tests.saving.kinds import KINDS, readings

USE = {"temp_c": 25}
BOTH = pytest.mark.parametrize("kind", [NLMEMaximumLikelihood, NLMELeastSquares])


def adhesive(kind=NLMEMaximumLikelihood):
    """The planning values of Shi, Escobar and Meeker (2009). Their stress acts on √t, so its energy doubles."""
    model = kind(
        threshold=40, response="log", path=paths.Power(power=0.5), covariates={"temp_c": "arrhenius"}
    )
    params = {"level_mean": 4.471, "level_sd": 0.158, "rate": 0.1025, "activation_energy[temp_c]": 2 * 0.6364}
    return model.assume(params, reference={"temp_c": 50})


def specimens(cells):
    return pd.DataFrame(cells, columns=["temp_c", "time"]).assign(unit=range(len(cells)))


COUNTS = {50: (8, 8, 0, 8, 8, 7), 60: (0, 6, 0, 6, 6, 6), 70: (0, 6, 6, 4, 9, 0)}
WEEKS = (0, 2, 4, 6, 12, 16)
ORIGINAL = specimens([(temp, week) for temp, row in COUNTS.items() for week in np.repeat(WEEKS, row)])
OPTIONS = specimens([(temp, week) for temp in (50, 55, 60, 65, 70) for week in WEEKS])


def lines(kind=NLMEMaximumLikelihood, threshold=10):
    params = {"level_mean": 1, "level_sd": 0.3, "rate_mean": 0.5, "rate_sd": 0.1, "noise_sd": 0.2}
    model = kind(threshold=threshold, path="linear", effects={"level": "normal", "rate": "normal"})
    return model.assume(params | {"correlation[level, rate]": 0.3})


def schedule(n_units, times=range(0, 11, 2)):
    return pd.DataFrame([(unit, time) for unit in range(n_units) for time in times], columns=["unit", "time"])


@BOTH
def test_the_adhesive_plan(kind):
    found = precision(adhesive(kind), ORIGINAL, 0.01, at=USE)
    assert found.tolist() == pytest.approx([755.52, 755.52 * 0.46033, 2.4651], rel=0.005)
    assert units_needed(adhesive(kind), ORIGINAL, 1.5, 0.01, at=USE) == pytest.approx(436, abs=2)


@BOTH
@pytest.mark.parametrize(("n_units", "error"), [(12, 0.96576), (48, 0.48288)])
def test_repeated_measures(kind, n_units, error):
    found = precision(lines(kind), schedule(n_units), confidence=0.9)
    assert found.tolist() == pytest.approx([14.0888, error, np.exp(1.64485 * error / 14.0888)], rel=0.002)


def test_a_wiener_process_has_its_closed_form_error():
    """The drift has the variance σ²/(total time), and σ² the variance 2σ⁴/steps."""

    def life(drift, variance):
        return stats.invgauss(variance / (10 * drift), scale=100 / variance).ppf(0.1)

    slopes = np.array([life(2 + 1e-5, 0.5), life(2, 0.5 + 1e-5)]) / 1e-5 - life(2, 0.5) / 1e-5
    error = np.sqrt(slopes**2 @ [0.5 / (8 * 10), 2 * 0.5**2 / (8 * 5)])
    model = WienerRE(threshold=10, time_scale="linear", random_effects=False).assume(
        {"rate": 2, "sigma": 0.5}
    )
    assert precision(model, schedule(8))["std_error"] == pytest.approx(error, rel=0.002)


@pytest.mark.parametrize(
    "model",
    [
        GammaRE(threshold=8, time_scale="linear").assume({"rate": 4, "scale": 0.1, "delta": 25}),
        InverseGaussianRE(threshold=8, time_scale="linear").assume({"rate": 0.4, "sigma": 0.3, "theta": 0.4}),
    ],
    ids=repr,
)
def test_simulation_agrees_with_information(model):
    found = [precision(model, schedule(30), method=method) for method in ("information", "simulation")]
    assert found[0].tolist() == pytest.approx(found[1].tolist(), rel=0.1)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
def test_a_frailty_model_is_smoothed_as_the_plan_would_smooth_it():
    X = schedule(30)
    pilot = SemorFrailty(threshold=4, n_knots=0).fit(X, lines().simulate(X, random_state=0))
    found = precision(pilot, X)
    assert found.tolist() == pytest.approx(precision(pilot, X, method="simulation").tolist(), rel=0.1)
    assert units_needed(pilot, X, found["factor"] + 1e-4) == 30


def test_units_needed_is_the_least_that_reach_the_factor():
    needed = units_needed(lines(), schedule(1), 1.05)
    assert (
        precision(lines(), schedule(needed))["factor"]
        <= 1.05
        < precision(lines(), schedule(needed - 1))["factor"]
    )


def test_rows_and_ids_do_not_matter_and_the_plan_is_left_alone():
    model = GammaRE(threshold=8, time_scale="linear").assume({"rate": 4, "scale": 0.1, "delta": 25})
    plan = schedule(9).query("unit > 3 or time < 7")
    other = plan.assign(unit=plan["unit"].map("ihgfedcba".__getitem__)).sample(frac=1, random_state=0)
    before = other.copy()
    pd.testing.assert_series_equal(precision(model, plan), precision(model, other))
    best_plan(model, other, 5)
    pd.testing.assert_frame_equal(other, before)


def test_a_pilot_may_be_wrapped():
    X = schedule(15)
    y, plan = lines().simulate(X, random_state=0), schedule(40)
    model = NLMELeastSquares(threshold=10)
    wanted = precision(model.fit(X, y), plan)
    assert wanted["estimate"] == pytest.approx(model.percentile_(0.1))
    assert precision(model.assume(model.params_), plan).tolist() == pytest.approx(wanted.tolist(), rel=1e-5)
    pd.testing.assert_series_equal(precision(Bootstrap(model, n_resamples=2).fit(X, y), plan), wanted)
    pipeline = make_pipeline(FunctionTransformer(lambda X: X.assign(time=X["hours"] / 24)), model)
    X, plan = (one.assign(hours=one["time"] * 24).drop(columns="time") for one in (X, plan))
    pd.testing.assert_series_equal(precision(pipeline.fit(X, y), plan), wanted)
    pd.testing.assert_frame_equal(best_plan(pipeline, plan, 40), plan)


def test_a_blend_plans_with_its_heaviest_model():
    X = schedule(15)
    auto = AutoModel(threshold=5).fit(X, lines().simulate(X, random_state=0))
    pd.testing.assert_series_equal(precision(auto, X), precision(auto.best_estimator_, X))


def test_the_best_adhesive_plan():
    plan = best_plan(adhesive(), OPTIONS, 88, 0.01, at=USE)
    assert plan["unit"].tolist() == list(range(88)) and len(plan.value_counts(["temp_c", "time"])) <= 4
    assert precision(adhesive(), plan, 0.01, at=USE)["factor"] < 1.95
    spread = best_plan(adhesive(), OPTIONS, 88, 0.01, at=USE, min_share=0.02).value_counts(["temp_c", "time"])
    assert (len(spread), spread.min(), spread.sum()) == (30, 2, 88)


def test_no_plan_beats_the_best():
    weeks, options = np.array([0, 3, 7, 12]), pd.DataFrame({"unit": range(4), "time": [0, 3, 7, 12]})
    model = NLMEMaximumLikelihood(threshold=6, path="linear").assume(
        {"level_mean": 10, "level_sd": 0.2, "rate": 0.1}
    )

    def variance(times):
        design, use = np.column_stack([np.ones(9), times]), np.array([1, model.percentile_(0.1)])
        return use @ np.linalg.solve(design.T @ design, use)

    least = min(variance(times) for times in combinations_with_replacement(weeks, 9) if np.ptp(times))
    assert variance(best_plan(model, options, 9)["time"]) == pytest.approx(least)


@pytest.mark.parametrize(
    "model", [WienerRE(time_scale="linear"), NLMELeastSquares(path="linear"), SemorFrailty()], ids=repr
)
@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
def test_every_family_prefers_the_fuller_schedule(model):
    X = schedule(30)
    model.set_params(threshold=4, unit=0, time=1).fit(X.to_numpy(), lines().simulate(X, random_state=0))
    options = np.array([(0, 0), (0, 1), (0, 2), *((1, time) for time in range(11))])
    np.testing.assert_array_equal(best_plan(model, options, 20), schedule(20, range(11)))


def test_the_search_ends_where_few_options_leave_parameters_unseen():
    X, y = readings()
    model = clone(KINDS["gamma-linear"]).fit(X, y)
    plan = best_plan(model, X, 16, at={"temp_c": 45, "lot": "y"})
    assert plan["unit"].nunique() == 16 and (plan[["temp_c", "lot"]].nunique() == 2).all()


def test_a_plan_that_says_little_or_misleads_warns():
    with pytest.warns(ModelFitWarning, match="hardly pins"):
        precision(adhesive(), ORIGINAL.assign(time=ORIGINAL["time"] / 50), 0.01, at=USE)
    model = NLMEMaximumLikelihood(threshold=3, path="linear").assume(
        {"rate_mean": 0.5, "rate_sd": 0.05, "noise_sd": 0.6}
    )
    with pytest.warns(ModelFitWarning, match="times the true life"):  # one reading takes noise for spread
        precision(model, pd.DataFrame({"unit": range(200), "time": [2, 10] * 100}))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: precision(adhesive(), ORIGINAL), "Give the condition"),
        (lambda: precision(adhesive(), ORIGINAL.assign(temp_c=60), at=USE), "do not vary"),
        (lambda: precision(adhesive(), ORIGINAL.assign(time=0), at=USE), "no trend"),
        (
            lambda: precision(adhesive(), ORIGINAL.assign(unit=ORIGINAL["temp_c"]), at=USE),
            "one reading a unit",
        ),
        (lambda: precision(adhesive(), ORIGINAL, 1e-8, at=USE), "start past the threshold"),
        (lambda: precision(lines(), schedule(1)), "at least 2"),
        (lambda: precision(lines(), schedule(5), 1 - 1e-9), "never fails"),
        (lambda: precision(lines(threshold=None), schedule(5)), "failure level"),
    ],
)
def test_a_plan_that_cannot_answer_is_refused(ask, message):
    with pytest.raises(DataError, match=message):
        ask()


@pytest.mark.parametrize(
    ("ask", "name"),
    [
        (lambda: precision(lines(), schedule(5), 10), "p must"),
        (lambda: precision(lines(), schedule(5), method="exact"), "method"),
        (lambda: units_needed(lines(), schedule(5), 0.9), "factor"),
        (lambda: best_plan(lines(), schedule(5), 2.5), "n_units"),
        (lambda: best_plan(adhesive(), OPTIONS, 88, at=USE, min_share=0.1), "min_share"),
    ],
)
def test_a_bad_argument_is_named(ask, name):
    with pytest.raises(ValueError, match=name):
        ask()


def test_the_figure_shows_the_precision_of_each_length():
    ax = plot_precision(lines(), schedule(12), lengths=[20, 10], ax=Figure().subplots())
    short, long, point = ax.get_lines()
    assert point.get_xydata()[0] == pytest.approx([12, 1.1438], rel=1e-4)
    assert short.get_xydata()[-1] == pytest.approx([48, 1.0695], rel=1e-4)
    assert long.get_ydata()[-1] == pytest.approx(precision(lines(), schedule(48, range(0, 21, 4)))["factor"])
