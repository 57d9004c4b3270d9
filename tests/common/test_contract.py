"""What every model promises, whatever its mathematics."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import integrate

from degrakit import GammaRE, InverseGaussianRE, NLMELeastSquares, WienerRE
from degrakit.datasets import load_alloy_a, make_wiener
from degrakit.exceptions import DataError, ExtrapolationWarning, ModelFitWarning

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
with_fixtures = settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])


@with_fixtures
@given(
    seed=st.integers(0, 10**6),
    own_times=st.booleans(),
    starts=st.sampled_from([0, 0.5]),
    level=st.floats(6, 25),
)
@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_reliability_falls_from_one_and_percentiles_invert_it(family, wear, seed, own_times, starts, level):
    model = family(threshold=level).fit(*wear(seed, own_times=own_times, starts=starts))
    survival = model.reliability_(np.concatenate([[0], np.geomspace(1e-3, 1e4, 150), [1e30, np.inf]]))
    assert survival[0] == 1
    assert survival[-1] >= 0
    assert np.diff(survival).max() <= 1e-12
    p = np.array([0.001, 0.1, 0.5, 0.9])
    np.testing.assert_allclose(model.reliability_(model.percentile_(p)), 1 - p, atol=1e-8)


def ragged_panel(seed):
    """A few units with a few rounded readings each, at their own times, which may repeat."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, rng.integers(2, 10), size=rng.integers(2, 13))
    unit = np.repeat(np.arange(len(counts)), counts)
    time = pd.Series(rng.exponential(size=len(unit)).round(rng.integers(4))).groupby(unit).cumsum()
    noise = rng.choice([0, 0.01, 0.5]) * rng.normal(size=len(unit))
    value = rng.lognormal(0, 0.4, len(counts))[unit] * time ** rng.uniform(0.3, 2.5) + noise
    return pd.DataFrame({"unit": unit, "time": time}), value.round(2)


def fair_refusals(family, X, y):
    """The reasons that these readings give for not fitting them, judged without the package."""
    paths = y.groupby([X["unit"], X["time"]]).mean().groupby("unit")
    thin = (paths.size() >= 3).sum() < 3
    falls = (paths.diff() < 0).any() and family in (GammaRE, InverseGaussianRE)
    return ["no trend", "too few", "repeated readings"] * int(thin) + ["against the trend"] * int(falls)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_ragged_panel_gets_answers_without_nan_or_is_refused_for_a_true_reason(family):
    refused = 0
    for seed in range(12):
        X, y = ragged_panel(seed)
        model = family(threshold=y.abs().max() + 1, start=[None, 0][seed % 2])
        try:
            model.fit(X, y)
        except DataError as error:
            refusal = str(error).lower()
        else:
            results = [
                model.params_,
                model.log_likelihood_,
                model.percentile_interval([0.1, 0.5]),
                model.summary(),
            ]
            assert not any(np.isnan(np.asarray(result)).any() for result in results), seed
            continue
        refused += 1
        assert any(reason in refusal for reason in fair_refusals(family, X, y)), (seed, refusal)
    assert refused <= 6


def test_a_new_threshold_needs_no_refit(family, wear):
    X, y = wear()
    model = pickle.loads(pickle.dumps(family(threshold=12).fit(X, y)))
    refitted = family(threshold=9).fit(X, y).percentile_(0.1)
    assert model.percentile_(0.1, threshold=9) == pytest.approx(refitted)
    assert model.set_params(threshold=9).percentile_(0.1) == pytest.approx(refitted)


def test_a_threshold_may_move_toward_the_paths(family, wear):
    options = {"first_passage": "level"} if family is WienerRE else {}
    model = family(threshold=lambda t: 15 - 0.4 * t, **options).fit(*wear())
    assert model.reliability_(9.0) == pytest.approx(model.reliability_(9.0, threshold=11.4), abs=1e-4)
    assert model.percentile_(0.5) < model.percentile_(0.5, threshold=15)


def test_a_threshold_that_outruns_the_paths_is_refused(wear):
    model = GammaRE().fit(*wear())
    with pytest.raises(DataError, match="moves away"):
        model.reliability_(5.0, threshold=lambda t: 8 + 0.01 * t**3)


def test_predict_follows_fitted_units_and_otherwise_the_population(family, wear):
    X, y = wear()
    early = X["time"] < 8
    model = family().fit(X[early], y[early])
    own = model.predict(X[~early][::-1])[::-1]
    strangers = model.predict(X[~early].assign(unit=X["unit"] + 100))
    assert np.abs(own - y[~early]).mean() < 0.5 * np.abs(strangers - y[~early]).mean()
    assert strangers.mean() == pytest.approx(y[~early].mean(), rel=0.05)
    assert np.ptp(strangers[::2]) < 1e-9


def test_the_score_is_the_likelihood_per_reading_and_obeys_the_chain_rule(family, wear):
    X, y = wear(starts=0.3)
    early = X["time"] < 6
    model = family(response="log").fit(X[early], y[early])
    assert model.score(X[early], y[early]) * 14 * 4 == pytest.approx(model.log_likelihood_)
    whole = model.score(X.assign(unit=X["unit"] + 100), y) * 14 * 8
    assert model.log_likelihood_ + model.score(X[~early], y[~early]) * 14 * 4 == pytest.approx(whole)


@pytest.mark.parametrize("response", ["log", "sqrt"])
def test_the_score_is_a_density_on_the_scale_of_y(family, wear, response):
    X, y = wear()
    model = family(response=response).fit(X[X["time"] < 8], y[X["time"] < 8])
    grid = np.linspace(y[6] + 1e-3, y[7] + 2.5, 61)
    density = np.exp([model.score(X.iloc[[7]], [value]) for value in grid])
    assert integrate.simpson(density, x=grid) == pytest.approx(1, abs=0.02)


def test_a_split_through_units_is_noticed(wear):
    X, y = wear()
    held = X.index % 5 == 2
    with pytest.warns(ModelFitWarning, match="cuts through units"):
        WienerRE().fit(X[~held], y[~held]).score(X[held], y[held])


def test_simulate_draws_new_units_like_the_fitted_ones(family, wear):
    X, y = wear(n_units=40)
    model = family().fit(X, y)
    ends = pd.DataFrame({"unit": np.arange(3000), "time": 10.0})
    drawn = model.simulate(ends, random_state=0)
    np.testing.assert_array_equal(drawn, model.simulate(ends, random_state=0))
    quartiles = [np.quantile(values, [0.25, 0.5, 0.75]) for values in (drawn, y[X["time"] == 10])]
    np.testing.assert_allclose(*quartiles, rtol=0.07)


def test_remaining_life_of_fitted_new_and_failed_units(family, wear):
    X, y = wear()
    early = X["time"] < 6
    model = family(threshold=12).fit(X[early], y[early])
    table = model.remaining_life(X, y, horizon=1.0)
    assert list(table) == ["time", "level", "median", "lower", "upper", "failure_probability"]
    np.testing.assert_allclose(table["level"], y[X["time"] == 10])
    failed = table["level"] >= 12
    assert 0 < failed.sum() < len(table)
    assert (table.loc[failed, ["median", "lower", "upper"]] == 0).all(axis=None)
    assert (table.loc[failed, "failure_probability"] == 1).all()
    assert ((table["failure_probability"] > 0.5) == (table["median"] < 1)).all()
    pd.testing.assert_frame_equal(model.remaining_life(X[~early], y[~early], horizon=1.0), table, rtol=1e-5)


def test_a_life_that_contradicts_the_observed_failures_is_doubted():
    X, y = load_alloy_a(return_X_y=True)
    X, y = pd.concat([X, X.assign(unit=-X["unit"])], ignore_index=True), pd.concat([y, y], ignore_index=True)
    with pytest.warns(ModelFitWarning, match="the readings show 24 of 42") as caught:
        NLMELeastSquares(threshold=1.6, path="linear").fit(X, y)
    assert len(caught) == 1


def test_a_free_form_curve_warns_beyond_the_readings(wear):
    model = WienerRE(threshold=30, time_scale="spline", n_knots=1).fit(*wear())
    with pytest.warns(ExtrapolationWarning):
        model.percentile_(0.1)


def test_readings_past_the_level_by_noise_alone_contradict_nothing():
    X, y, _ = make_wiener(400, theta=0.01, sigma=0.1, noise=2.0, random_state=0)
    model = WienerRE(threshold=11, start=0, time_scale="linear").fit(X[X["time"] > 0], y[X["time"] > 0])
    assert (y[X["time"] == 1] >= 11).mean() > 1 - model.reliability_(1.0) + 0.15


def test_a_promise_of_endless_life_is_doubted(wear):
    X, y = wear()
    with pytest.warns(ModelFitWarning, match="residuals show a pattern"):  # the paths start as an S does
        model = NLMELeastSquares(path="saturating").fit(X, 5 - 3 * np.exp((2 - y) / 6))
    with pytest.warns(ModelFitWarning, match="level off short.*100% of units never fail"):
        assert model.percentile_(0.1, threshold=50) == np.inf
