"""Large-sample intervals, against exact normal theory where there is one."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from degrakit import (
    Bootstrap,
    GammaRE,
    InverseGaussianRE,
    NLMELeastSquares,
    NLMEMaximumLikelihood,
    WienerRE,
    read_panel,
)
from degrakit._core.life import Condition
from degrakit._inference.quantities import Percentiles

N = 15


@pytest.fixture(scope="module")
def lognormal_lives():
    """Straight paths with next to no noise, so that the lives are a lognormal sample."""
    rng = np.random.default_rng(0)
    log_life = rng.normal(3, 0.3, N)
    X = pd.DataFrame({"unit": np.repeat(np.arange(N), 6), "time": np.tile(np.arange(1.0, 7), N)})
    y = X["time"] / np.exp(log_life)[X["unit"]] + rng.normal(0, 1e-5, len(X))
    model = NLMEMaximumLikelihood(threshold=1, start=0, path="linear", effects={"rate": "lognormal"})
    return model.fit(X, y), log_life.mean(), log_life.std(ddof=1)


@pytest.mark.parametrize("p", [0.01, 0.1, 0.5, 0.9])
def test_percentile_limits_are_the_exact_tolerance_limits(lognormal_lives, p):
    model, mean, sd = lognormal_lives
    factors = stats.nct(N - 1, -stats.norm.ppf(p) * np.sqrt(N)).ppf([0.975, 0.025]) / np.sqrt(N)
    found = model.percentile_interval(p).loc[p, ["lower", "upper"]]
    np.testing.assert_allclose(found, np.exp(mean - factors * sd), rtol=1e-3)


@pytest.mark.parametrize("t", [12.0, 15.0, 20.0, 28.0])
def test_reliability_limits_are_close_to_the_exact_ones(lognormal_lives, t):
    model, mean, sd = lognormal_lives
    statistic = (mean - np.log(t)) / sd * np.sqrt(N)
    exact = [
        optimize.brentq(
            lambda z, q=q: stats.nct.cdf(statistic, N - 1, z * np.sqrt(N)) - q,
            statistic / np.sqrt(N) - 1.5,
            statistic / np.sqrt(N) + 1.5,
        )
        for q in (0.975, 0.025)
    ]
    found = model.reliability_interval(t).loc[t, ["lower", "upper"]]
    np.testing.assert_allclose(found, stats.norm.cdf(exact), atol=0.005)


def test_wald_is_the_plain_interval(lognormal_lives):
    model, mean, sd = lognormal_lives
    z, sigma = stats.norm.ppf(0.1), sd * np.sqrt((N - 1) / N)
    life = np.exp(mean + z * sigma)
    error = life * sigma * np.sqrt((1 + z * z / 2) / N)
    reach = stats.norm.ppf(0.95) * error
    found = model.percentile_interval(0.1, confidence=0.9, method="wald").iloc[0]
    np.testing.assert_allclose(found, [life, error, life - reach, life + reach], rtol=1e-3)


def test_one_side_is_an_end_of_the_two_sided_interval(lognormal_lives):
    model = lognormal_lives[0]
    for ask, value, bounds in (
        (model.percentile_interval, 0.1, (0, np.inf)),
        (model.reliability_interval, 15, (0, 1)),
    ):
        both = ask(value, confidence=0.9).iloc[0]
        assert ask(value, side="lower").iloc[0][["lower", "upper"]].tolist() == pytest.approx(
            [both["lower"], bounds[1]]
        )
        assert ask(value, side="upper").iloc[0][["lower", "upper"]].tolist() == pytest.approx(
            [bounds[0], both["upper"]]
        )


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
def test_limits_stay_in_range_at_any_time(family, wear):
    model = family(threshold=12).fit(*wear())
    table = model.reliability_interval([0, 1e-9, 1, 5, 10, 20, 1e3, 1e12, np.inf])
    assert table.loc[0].tolist() == [1, 0, 1, 1]
    assert ((table["lower"] >= 0) & (table["lower"] <= table["estimate"])).all()
    assert ((table["estimate"] <= table["upper"]) & (table["upper"] <= 1)).all()
    assert table.loc[1, "lower"] > 0.95
    assert table.loc[1e12, "upper"] < 0.2
    lives = model.percentile_interval([0, 1e-4, 0.1, 0.9, 1])
    assert lives.loc[0].tolist() == [0, 0, 0, 0]
    assert (lives.iloc[1:4]["lower"] > 0).all()
    assert not lives.isna().any(axis=None)
    curve = model.curve_interval([0, 5, 10])
    np.testing.assert_allclose(
        curve["estimate"], model.predict(pd.DataFrame({"unit": -1, "time": [0, 5, 10]}))
    )
    assert curve.loc[10, "lower"] < 12.2 < curve.loc[10, "upper"]


def test_a_parameter_on_its_boundary_has_an_interval():
    """Every unit gets the same steps in another order, so the spread between units is estimated as 0."""
    rng = np.random.default_rng(0)
    steps = rng.permuted(np.tile(rng.normal(1, 0.3, 10), (12, 1)), axis=1)
    X = pd.DataFrame({"unit": np.repeat(np.arange(12), 10), "time": np.tile(np.arange(1, 11), 12)})
    model = WienerRE(threshold=15, start=0, time_scale="linear", noise=False).fit(
        X, steps.cumsum(axis=1).ravel()
    )
    table = model.summary()
    assert table.loc["theta", "estimate"] == pytest.approx(0, abs=1e-6)
    assert table.loc["theta", "lower"] == 0
    assert 1e-4 < table.loc["theta", "upper"] < np.inf
    assert not table.isna().any(axis=None)
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    assert np.isfinite(model.percentile_interval(0.1)).all(axis=None)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_a_percentile_that_is_never_reached_still_has_a_lower_limit():
    rng = np.random.default_rng(0)
    slopes = stats.norm(1, 0.6).ppf(np.arange(0.5, 20) / 20)
    X = pd.DataFrame({"unit": np.repeat(np.arange(20), 5), "time": np.tile(np.arange(1, 6), 20)})
    y = slopes[X["unit"]] * X["time"] + rng.normal(0, 0.01, 100)
    model = NLMELeastSquares(threshold=10, start=0, path="linear", effects={"rate": "normal"})
    row = model.fit(X, y).percentile_interval(0.97).iloc[0]
    assert row["estimate"] == row["upper"] == np.inf
    assert model.reliability_interval(row["lower"]).iloc[0]["lower"] == pytest.approx(0.03, abs=1e-3)


@pytest.mark.parametrize("options", [{"confidence": 95}, {"side": "both"}, {"method": "bca"}], ids=str)
def test_bad_options_are_named(lognormal_lives, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lognormal_lives[0].percentile_interval(0.1, **options)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("resampled", [False, True], ids=["large-sample", "bootstrap"])
def test_the_band_never_rises_and_agrees_with_the_percentile_limits(family, wear, resampled):
    model = family(threshold=20)
    model = (Bootstrap(model, n_resamples=19, random_state=0) if resampled else model).fit(*wear())
    band = model.reliability_interval(np.geomspace(1, 1e3, 200), confidence=0.8)
    assert band[["lower", "upper"]].diff().max(axis=None) <= 1e-6
    b10 = model.percentile_interval(0.1, confidence=0.8).iloc[0]
    ends = model.reliability_interval([b10["lower"], b10["upper"]], confidence=0.8)
    np.testing.assert_allclose(np.diag(ends[["lower", "upper"]]), 0.9, atol=0.01)


def test_a_destructive_test_allows_for_a_bend_that_it_cannot_see():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"time": rng.uniform(0, 1, 60)})
    y = X["time"] + rng.normal(0, 0.1, 60)
    auto, line = (
        NLMEMaximumLikelihood(threshold=1.5, unit=None, path=path).fit(X, y) for path in ("auto", "linear")
    )
    assert auto.path_ == "power"
    assert (
        auto.percentile_interval(0.1)["std_error"].item()
        > 1.5 * line.percentile_interval(0.1)["std_error"].item()
    )


FRACTIONS = np.array([1e-5, 0.01, 0.03, 0.05, 0.1, 0.37, 0.5, 0.9, 0.995])
ENDS = ["lower", "upper"]


def noisy_paths(seed, n_units, spread, shape=lambda t: t, noise=0.02):
    """Paths read eight times up to time 1."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 8)
    values = rng.lognormal(0, spread, (n_units, 1)) * shape(t) + rng.normal(0, noise, (n_units, 8)) * (t > 0)
    return pd.DataFrame(
        {"unit": np.repeat(np.arange(n_units), 8), "time": np.tile(t, n_units)}
    ), values.ravel()


def levelling(t):
    return -np.expm1(-4 * t)


def assert_in_order(model, method):
    options = {"confidence": 0.8, "method": method}
    lives = model.percentile_interval(FRACTIONS, **options)[ENDS].to_numpy()
    assert (lives[1:] >= lives[:-1] - 1e-9).all()
    assert (lives[:, 0] <= lives[:, 1]).all()
    assert (lives[:, 0] < np.inf).all()
    np.testing.assert_allclose(model.percentile_interval(0.03, **options)[ENDS], lives[[2]], rtol=1e-6)
    times = np.geomspace(0.01, 1e3, 100)
    shares = model.reliability_interval(times, **options)[ENDS].to_numpy()
    assert (np.diff(shares, axis=0) <= 1e-9).all()
    for end in (0, 1):
        outlasts = shares[:, [end]] >= 1 - FRACTIONS
        np.testing.assert_array_equal(outlasts, times[:, None] <= lives[:, end])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(4))
def test_limits_are_in_order_on_awkward_panels(family, seed):
    n_units, spread, shape = [(3, 0, np.sqrt), (4, 0.5, np.sqrt), (6, 0, levelling), (12, 0.3, levelling)][
        seed
    ]
    X, y = noisy_paths(seed, n_units, spread, shape)
    if family in (GammaRE, InverseGaussianRE):
        y = np.maximum.accumulate(y.reshape(-1, 8), axis=1).ravel() + 0.01 * X["time"]
    model = family(threshold=1.4).fit(X, y)
    for method in ("auto", "wald"):
        assert_in_order(model, method)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("path", "shape", "resample"), [("power", np.sqrt, "units"), ("saturating", levelling, "model")]
)
def test_bootstrap_limits_are_in_order_when_units_are_alike(path, shape, resample):
    model = NLMELeastSquares(threshold=1.4, path=path)
    boot = Bootstrap(model, n_resamples=19, resample=resample, random_state=0).fit(
        *noisy_paths(0, 4, 0, shape)
    )
    for method in ("auto", "studentized", "percentile", "basic", "bca"):
        assert_in_order(boot, method)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_vanishing_spread_leaves_the_error_of_the_regression(seed):
    """Every unit's own line has the slope 1, so the life is 2 with the error of a line through the origin."""
    X, y = noisy_paths(seed, 10, 0)
    t = X["time"].to_numpy()
    y += t * (1 - y.reshape(10, 8) @ t[:8] / (t[:8] @ t[:8])).repeat(8)
    model = NLMEMaximumLikelihood(threshold=2, start=0, path="linear", effects={"rate": "lognormal"})
    table = model.fit(X, y).percentile_interval([0.01, 0.1, 0.5])
    error = np.std((y - t)[t > 0]) / np.sqrt(t @ t)
    assert table.loc[0.5, "std_error"] == pytest.approx(2 * error, rel=0.2)
    assert (np.abs(np.log(table[ENDS] / 2)) < 20 * error).all(axis=None)


def test_the_error_of_a_step_is_that_of_its_time():
    class Step(NamedTuple):
        vector: np.ndarray

        def moved(self, vector):
            return Step(vector)

        def cdf(self, t, level, stress):
            return (self.vector[0] * t >= level) * 1.0

    lives = Percentiles(np.array([0.1, 0.5]), Condition(6.0, np.empty(0)), 1.0)
    work, error = lives.measure(Step(np.array([2.0])), np.array([[0.1**2]]))
    np.testing.assert_allclose([np.exp(work), error], [[3, 3], [0.05, 0.05]], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("path", ["saturating", "logarithmic"])
@pytest.mark.parametrize("resampled", [False, True], ids=["large-sample", "bootstrap"])
def test_no_lower_limit_rests_on_a_plateau(path, resampled):
    """Wear has all but stopped at 0.98. At half its average pace, it would reach 3 at time 5.1."""
    model = NLMELeastSquares(threshold=3, path=path)
    model = Bootstrap(model, n_resamples=19, random_state=0) if resampled else model
    row = model.fit(*noisy_paths(0, 12, 0.02, levelling)).percentile_interval(0.5, side="lower").iloc[0]
    assert row["estimate"] > 100
    assert 4 < row["lower"] < 5.2
    assert model.reliability_interval(6, side="lower")["lower"].item() < 0.5


def test_a_power_law_is_no_plateau():
    model = NLMELeastSquares(threshold=3, path="power", effects={"rate": "lognormal"})
    model.fit(*noisy_paths(0, 12, 0.05, np.cbrt, noise=0.002))
    assert 22 < model.percentile_interval(0.5)["lower"].item() < 27


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_drug_that_passed_every_assay_keeps_its_shelf_life(reference_folder):
    X, y = read_panel(reference_folder.parent / "cases" / "files" / "limits_out_of_order.csv")
    model = NLMELeastSquares(threshold=90, path="paris", response="log")
    boot = Bootstrap(model, n_resamples=39, random_state=0).fit(X, y)
    for source in (boot, boot.estimator_):
        assert source.percentile_interval([0.1, 0.5], side="lower")["lower"].between(35.9, 72).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_shape_that_is_barely_identified_keeps_its_variances_positive(reference):
    model = NLMELeastSquares(threshold=0.8, path="gompertz").fit(
        *reference("run_to_failure/harris_cells", "time <= 247")
    )
    row = model.percentile_interval(0.1).iloc[0]
    assert row["lower"] < 0.9 * row["estimate"] < 0.8 * row["upper"]


@pytest.mark.parametrize("p", [0.003, 0.17, 0.62, 0.83])
def test_wald_limits_are_exact_at_any_percentile(family, wear, p):
    found = family(threshold=10).fit(*wear()).percentile_interval(p, confidence=0.9, method="wald").iloc[0]
    reach = stats.norm.ppf(0.95) * found["std_error"]
    np.testing.assert_allclose(found[ENDS], found["estimate"] + np.array([-reach, reach]), rtol=1e-6)
