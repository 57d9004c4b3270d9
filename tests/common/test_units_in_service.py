"""Remaining life with the error of the parameters, and the forecast of a unit's path."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import degrakit as dk
from degrakit._core import remaining
from degrakit._core.predictive import Estimated
from degrakit.exceptions import DataError
from tests.plug_in import parameters_as_true

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ENDS = ["lower", "estimate", "upper"]
T = np.arange(1.0, 9)


def table(values, times=T, first=0, **columns):
    n, m = values.shape
    X = pd.DataFrame({"unit": np.repeat(first + np.arange(n), m), "time": np.tile(times[:m], n)})
    return X.assign(**{name: np.repeat(one, m) for name, one in columns.items()}), values.ravel()


def in_service(wear, until=4, n_units=4):
    X, y = wear(seed=1, n_units=n_units)
    return X[X["time"] < until].assign(unit=X["unit"] + 100), y[X["time"] < until]


@dataclass
class NormalSample:
    """Log lives that are normal, with the mean and variance of a sample of n."""

    vector: np.ndarray
    n: int

    def moved(self, vector):
        return replace(self, vector=vector)

    def sample_size(self, panel):
        return self.n

    def forecast(self, panel, stress):
        return self

    def cdf(self, wait, level):
        return stats.norm.cdf(np.log(wait), self.vector[0], np.sqrt(self.vector[1]))

    def guess(self, p, level):
        return 1.0

    def quantile(self, p, level):
        return None

    def wait(self, covariance):
        question = partial(remaining.Wait, np.zeros(1), np.ones(1))
        with np.errstate(all="ignore"):
            return Estimated(self, covariance, None).predict(None, None, question)


@pytest.mark.parametrize("n", [5, 10, 100])
@pytest.mark.parametrize("p", [0.005, 0.05, 0.3, 0.95])
def test_a_normal_sample_gets_students_prediction_limits(n, p):
    wait = NormalSample(np.array([1.0, 0.04]), n).wait(np.diag([0.04 / n, 2 * 0.04**2 / n]))
    exact = stats.t.ppf(p, n - 1) * 0.2 * np.sqrt((n + 1) / (n - 1))
    assert np.log(wait.quantile(p)) - 1 == pytest.approx([exact], rel=2e-3)
    assert wait.cdf(np.exp([1 + exact])) == pytest.approx([p], rel=0.01)


@pytest.mark.parametrize("variance", [1e-4, 1e-7, 1e-30])
def test_an_error_far_beyond_the_units_own_scatter_is_carried_whole(variance):
    wait = NormalSample(np.array([1.0, variance]), 10_000).wait(np.diag([0.25, 0.0]))
    assert np.log(wait.quantile(0.95)) - 1 == pytest.approx([0.5 * stats.norm.ppf(0.95)], rel=0.01)


def test_a_second_mode_is_moved_and_not_thrown_far_out():
    class TwoModes(NormalSample):
        def cdf(self, wait, level):
            return 0.7 * super().cdf(wait, level) + 0.3 * super().cdf(wait / 2, level)

    wait = TwoModes(np.array([0.0, 1e-6]), 10_000).wait(np.diag([1e-4, 0.0]))
    # Each mode has a standard deviation of 1%, once the error is added.
    np.testing.assert_allclose([wait.quantile(0.05), wait.quantile(0.95)], [[0.985], [2.02]], rtol=0.03)


def test_the_limits_widen_about_the_same_median_and_less_with_more_units(family, wear):
    widening = []
    for n_units in (8, 120):
        model = family(threshold=12).fit(*wear(n_units=n_units))
        left = model.remaining_life(*in_service(wear))
        with parameters_as_true():
            plain = model.remaining_life(*in_service(wear))
        pd.testing.assert_series_equal(left["median"], plain["median"])
        assert ((left["lower"] < plain["lower"]) & (left["upper"] > plain["upper"])).all()
        widening.append(((left["upper"] - left["lower"]) / (plain["upper"] - plain["lower"])).mean() - 1)
    assert widening[1] < widening[0] / 3


def test_a_fit_with_no_covariance_has_no_such_error(family, wear):
    model, new = family(threshold=12).fit(*wear()), in_service(wear)
    vars(model._state())["covariance"] = 0 * model._state().covariance
    with parameters_as_true():
        plain = model.remaining_life(*new, horizon=5), model.forecast(*new, [6, 9])
    pd.testing.assert_frame_equal(model.remaining_life(*new, horizon=5), plain[0], check_exact=True)
    pd.testing.assert_frame_equal(model.forecast(*new, [6, 9]), plain[1], check_exact=True)


def test_the_chance_of_failing_agrees_with_the_limits(family, wear):
    model, new = family(threshold=12).fit(*wear(n_units=8)), in_service(wear, n_units=1)
    left = model.remaining_life(*new).iloc[0]
    for end, p in (("lower", 0.05), ("median", 0.5), ("upper", 0.95)):
        chance = model.remaining_life(*new, horizon=left[end])["failure_probability"]
        assert chance.item() == pytest.approx(p, abs=1e-4)


def test_doubt_about_the_effect_of_stress_reaches_the_limits():
    rng, load = np.random.default_rng(0), np.repeat([3.0, 4.0], 8)
    rates = np.exp(0.5 * load + 0.15 * rng.normal(size=16))
    X, y = table(rates[:, None] * T + rng.normal(0, 0.01, (16, 8)), load=load)
    settings = {"path": "linear", "effects": {"rate": "lognormal"}, "covariates": {"load": "linear"}}
    model = dk.NLMEMaximumLikelihood(threshold=100, start=0, **settings).fit(X, y)
    left = model.remaining_life(X[:8], y[:8], at={"load": 0}).iloc[0]
    # The unit's own rate is known, so all of the doubt is that of the acceleration factor.
    factor = model.acceleration_factor({"load": 3}, at={"load": 0}, confidence=0.9).iloc[0]
    assert np.log(left["upper"] / left["lower"]) == pytest.approx(
        np.log(factor["upper"] / factor["lower"]), 0.1
    )


def test_a_wiener_forecast_is_the_normal_law_of_its_level():
    values = np.random.default_rng(0).normal(0.5, 1.0, (30, 8)).cumsum(axis=1)
    model = dk.WienerRE(start=0, time_scale="linear", random_effects=False, noise=False).fit(*table(values))
    steps = np.diff(values, prepend=0)
    found = model.forecast(*table(values[:1, :3], first=99), [3, 4, 13])
    # The drift is a mean of 240 steps.
    wait = np.array([[0], [1], [10]])
    spread = stats.t.ppf([0.05, 0.5, 0.95], 239) * steps.std(ddof=1) * np.sqrt(wait + wait**2 / 240)
    # Far ahead, 3 of the 240 degrees of freedom are charged in place of 1, which widens the band by 0.4%.
    np.testing.assert_allclose(
        found[ENDS] - values[0, 2] - steps.mean() * wait, spread, rtol=0.005, atol=1e-5
    )


def test_a_forecast_of_a_line_is_its_normal_posterior():
    rng = np.random.default_rng(0)
    X, y = table(rng.normal(2, 0.3, (40, 1)) * T + rng.normal(0, 0.5, (40, 8)))
    model = dk.NLMEMaximumLikelihood(start=0, path="linear", effects={"rate": "normal"}).fit(X, y)
    mean, sd, noise = model.params_[["rate_mean", "rate_sd", "noise_sd"]]
    precision = sd**-2 + T @ T / noise**2
    rate = stats.norm((mean / sd**2 + T @ y[:8] / noise**2) / precision, precision**-0.5)
    with parameters_as_true():
        found = model.forecast(X[:8], y[:8], [8, 8.01, 30])
    np.testing.assert_allclose(found[ENDS], np.outer([8, 8.01, 30], rate.ppf([0.05, 0.5, 0.95])), rtol=1e-5)


def assert_meets_the_threshold(model, X, y, threshold):
    left = model.remaining_life(X, y).iloc[0]
    found = model.forecast(X, y, left["time"] + left[["upper", "median", "lower"]].to_numpy(float))
    width = (found["upper"] - found["lower"]).min()
    np.testing.assert_allclose(np.diag(found[ENDS]), threshold, atol=0.03 * width)


def test_the_band_meets_the_threshold_at_the_limits_of_remaining_life(family, wear):
    assert_meets_the_threshold(family(threshold=12).fit(*wear()), *in_service(wear, n_units=1), 12)


def test_so_does_that_of_a_blend_and_a_bootstrap_answers_as_its_model(wear):
    model, new = dk.Bootstrap(dk.AutoModel(threshold=12), n_resamples=2).fit(*wear()), in_service(wear, 6, 1)
    assert "Latest pace" in model.weights_
    assert_meets_the_threshold(model, *new, 12)
    pd.testing.assert_frame_equal(model.forecast(*new, [7, 9]), model.estimator_.forecast(*new, [7, 9]))


def test_so_does_that_of_two_groups():
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 0.1, (41, 1)) * np.resize([1, 1, 1, 2], (41, 1))
    values = rates * T + rng.normal(0, 0.3, (41, 8))
    model = dk.NLMEMaximumLikelihood(threshold=25, start=0, path="linear", effects={"rate": "mixture"})
    new = table(values[40:, :4], first=99)
    assert_meets_the_threshold(model.fit(*table(values[:40])), *new, 25)
    lower, upper = model.forecast(*new, 4).iloc[0][["lower", "upper"]]
    assert 0.85 < lower / (4 * rates[40, 0]) < upper / (4 * rates[40, 0]) < 1.15


def test_the_band_covers_true_paths(family):
    rng = np.random.default_rng(0)

    def draw(n):
        rates = rng.lognormal(0, 0.2, (n, 1))
        if "RE" in family.__name__:
            return 2 * [(rates * rng.gamma(20, 0.05, (n, 8))).cumsum(axis=1)]
        return rates * T + rng.normal(0, 0.15, (n, 8)), rates * T

    covered = []
    for _ in range(12):
        model, (read, true) = family(start=0).fit(*table(draw(15)[0])), draw(60)
        found = model.forecast(*table(read[:, :3], first=100), [4, 8])
        covered.append(pd.Series(true[:, [3, 7]].ravel()).between(found["lower"], found["upper"]).mean())
    assert np.mean(covered) == pytest.approx(0.9, abs=0.04)


def test_a_forecast_follows_the_units_of_the_data_and_their_direction(family, wear):
    (X, y), (new, readings) = wear(), in_service(wear)
    found = family().fit(X, y).forecast(new, readings, [9, 5])
    assert list(found) == ["unit", "time", "estimate", "lower", "upper"]
    assert found[["unit", "time"]].to_numpy().tolist() == [[u, t] for u in range(100, 104) for t in (9, 5)]
    model = family().fit(X.assign(time=24 * X["time"]), 7 - 3 * y)
    turned = model.forecast(new.assign(time=24 * new["time"])[::-1], (7 - 3 * readings)[::-1], [216, 120])
    np.testing.assert_allclose(turned[ENDS[::-1]], 7 - 3 * found[ENDS], rtol=1e-3)


def test_a_forecast_is_on_the_scale_of_the_readings_and_follows_the_stress(wear):
    X, y = wear()
    X = X.assign(load=X["unit"] % 2, time=X["time"] / (1 + X["unit"] % 2))
    y = y * (10 + X["unit"])
    model = dk.GammaRE(baseline="divide", covariates={"load": "linear"}).fit(X, y)
    own = X["unit"] == 0
    now, calm = model.forecast(X[own], y[own], [10, 12])["estimate"]
    assert now == pytest.approx(y[own].iloc[-1])
    speed = model.acceleration_factor({"load": 1}, at={"load": 0})["estimate"].item()
    assert model.forecast(X[own], y[own], 10 + 2 / speed, at={"load": 1})["estimate"].item() == pytest.approx(
        calm
    )


def test_times_before_a_last_reading_have_no_forecast(wear, monkeypatch):
    model, (X, y) = dk.GammaRE().fit(*wear()), in_service(wear)
    kept = (X["unit"] > 100) | (X["time"] < 2)
    found = model.forecast(X[kept], y[kept], [2, 6])
    assert found["estimate"].isna().tolist() == [False, False] + [True, False] * 3
    monkeypatch.setattr(remaining, "_BLOCK", 6)
    pd.testing.assert_frame_equal(model.forecast(X[kept], y[kept], [2, 6]), found)
    with pytest.raises(DataError, match="Count times as in X"):
        model.forecast(X, y, [1, 2])
    for times in ([], [np.inf]):
        with pytest.raises(DataError, match="at least one time"):
            model.forecast(X, y, times)


def test_a_crack_that_may_have_run_away_has_an_infinite_upper_limit():
    X, y = dk.datasets.load_alloy_a(return_X_y=True)
    model = dk.NLMELeastSquares(response="log", path="paris").fit(X, y)
    early = (X["unit"] == 10) & (X["time"] < 0.035)
    found = model.forecast(X[early], y[early], np.linspace(0.04, 0.4, 37))[ENDS]
    assert np.isfinite(found.iloc[0]).all()
    assert (np.isfinite(found["lower"]) & np.isinf(found["estimate"])).any()
    assert (found == found.cummax()).all(axis=None)
