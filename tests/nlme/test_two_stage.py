"""The two-stage method, against unit-by-unit fits by SciPy, published values and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from degrakit import NLMELeastSquares
from degrakit.datasets import load_alloy_a, make_fatigue
from degrakit.datasets._table import as_table
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.paths import Custom, Power, Saturating

T = np.arange(1.0, 11)
ALLOY = {"mean": (3.73, 1.57), "sd": (0.74, 0.26), "correlation": -0.5, "leave_on_failure": True}
PARIS = {"threshold": 1.6, "response": "log", "path": "paris"}
BOTH_NORMAL = {"rate": "normal", "power": "normal"}


def noisy(paths, noise, rng):
    return as_table(T, paths + noise * rng.standard_normal(paths.shape))


def assert_recovered(model, truth):
    table = model.summary().loc[list(truth)]
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3.5 * table["std_error"]).all(), table
    assert (table["std_error"] < 0.15 * pd.Series(truth).abs()).all(), table


@pytest.mark.parametrize("effects", [None, BOTH_NORMAL])
def test_alloy_a_gives_lu_and_meekers_estimates(effects):
    model = NLMELeastSquares(effects=effects, **PARIS).fit(*load_alloy_a(return_X_y=True))
    found = model.params_
    assert (model.method_, model.effects_) == ("two_stage", BOTH_NORMAL)
    np.testing.assert_allclose(found[["rate_mean", "power_mean"]], [3.7319, 1.5710], rtol=1e-4)
    assert found["noise_sd"] == pytest.approx(0.00614, abs=5e-6)
    # The normal law is on rate·0.9^power, which moves the second moments by about 1%.
    covariance = found["correlation[rate, power]"] * found["rate_sd"] * found["power_sd"]
    np.testing.assert_allclose(
        [found["rate_sd"] ** 2, found["power_sd"] ** 2, covariance], [0.546, 0.067, -0.095], rtol=0.015
    )
    np.testing.assert_allclose(model.percentile_([0.1, 0.5]), [0.0975, 0.1199], rtol=0.005)


def test_the_moments_are_those_of_scipys_fits_less_their_errors():
    X, y = load_alloy_a(return_X_y=True)
    fits, errors = zip(
        *(
            optimize.curve_fit(
                lambda t, a, b: -np.log(np.maximum(1 - a * b * t, 1e-9)) / b,
                rows["time"],
                np.log(y[rows.index] / 0.9),
                (3, 1),
            )
            for _, rows in X[X["time"] > 0].groupby("unit")
        ),
        strict=True,
    )
    spread = np.cov(np.transpose(fits)) - np.mean(errors, axis=0)
    found = NLMELeastSquares(response="log", path="paris").fit(X, y / 0.9).params_
    expected = [
        *np.mean(fits, axis=0),
        *np.sqrt(spread.diagonal()),
        spread[0, 1] / np.sqrt(spread.diagonal().prod()),
    ]
    names = ["rate_mean", "power_mean", "rate_sd", "power_sd", "correlation[rate, power]"]
    np.testing.assert_allclose(found[names], expected, rtol=2e-4)


RECOVERIES = {
    "linear": ("linear", "rate", lambda a: 5 + a * T, {"level": 5}),
    "power": ("power", "rate", lambda a: 5 + a * T**0.6, {"level": 5, "power": 0.6}),
    "held power": (Power(power=0.5), "rate", lambda a: 5 - a * T**0.5, {"level": 5}),
    "exponential": ("exponential", "span", lambda a: 5 + a * np.expm1(0.2 * T), {"rate": 0.2}),
    "exponential pace": ("exponential", "rate", lambda a: 5 + 1e-3 * np.expm1(a * T / 3), {"span": 1e-3}),
    "logarithmic": ("logarithmic", "span", lambda a: 5 + a * np.log1p(0.8 * T), {"rate": 0.8}),
    "saturating": ("saturating", "span", lambda a: 5 + a * np.expm1(-0.3 * T), {"rate": 0.3}),
    "s-shaped": (
        Saturating(power=None),
        "span",
        lambda a: 5 - a * np.expm1(-((T / 5) ** 2.5)),
        {"power": 2.5},
    ),
    "custom": (
        Custom(lambda t, top, half: top * t / (half + t), {"top": 100, "half": 0.1}),
        "top",
        lambda a: 5 + a * T / (4 + T),
        {"half": 4},
    ),
}


@pytest.mark.parametrize("case", RECOVERIES)
def test_every_path_recovers_its_parameters(case):
    path, name, curve, truth = RECOVERIES[case]
    rng, factor = np.random.default_rng(0), 1 / 3 if case == "exponential pace" else 1
    X, y = noisy(curve(rng.normal(2, 0.3, (300, 1))), 0.02, rng)
    model = NLMELeastSquares(path=path, effects={name: "normal"}).fit(X, y)
    assert_recovered(
        model, {f"{name}_mean": 2 * factor, f"{name}_sd": 0.3 * factor, "noise_sd": 0.02, **truth}
    )


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("normal", stats.norm(2, 0.4)),
        ("lognormal", stats.lognorm(0.5, scale=2)),
        ("exponential", stats.expon(scale=2)),
        ("gamma", stats.gamma(3, scale=0.7)),
        ("weibull", stats.weibull_min(2.5, scale=2)),
    ],
)
def test_every_law_gives_the_true_life(name, law):
    rng = np.random.default_rng(0)
    X, y = noisy(law.rvs((1500, 1), rng) * T**0.7, 0.1, rng)
    model = NLMELeastSquares(threshold=20, start=0, path="power", effects={"rate": name}).fit(X, y)
    table = model.percentile_interval([0.05, 0.5, 0.9])
    truth = (20 / law.isf(table.index)) ** (1 / 0.7)
    assert ((table["estimate"] - truth).abs() < 3.5 * table["std_error"]).all()
    assert (table["std_error"] < 0.07 * truth).all()


def test_skewed_laws_are_joined_by_their_correlation():
    rng = np.random.default_rng(0)
    shares = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 1500))
    level, rate = stats.gamma(9).ppf(shares[:, :1]), stats.weibull_min(1.5).ppf(shares[:, 1:])
    model = NLMELeastSquares(path="linear", effects={"level": "gamma", "rate": "weibull"})
    found = model.fit(*noisy(level - rate * T, 0.1, rng)).params_
    expected = [level.mean(), level.std(), rate.mean(), rate.std(), np.corrcoef(level.T, rate.T)[0, 1]]
    np.testing.assert_allclose(found.iloc[:5], expected, rtol=0.015)


def test_covariance_structures():
    X, y, _ = make_fatigue(
        400, mean=(3.7, 1.5), sd=(0.4, 0.4), noise=0.001, leave_on_failure=True, random_state=0
    )
    fits = {
        structure: NLMELeastSquares(effects=BOTH_NORMAL, covariance=structure, **PARIS).fit(X, y)
        for structure in ("full", "diagonal", "shared")
    }
    for model in fits.values():
        assert_recovered(model, {"rate_mean": 3.7, "power_mean": 1.5, "power_sd": 0.4})
    assert [any("correlation" in name for name in model.params_.index) for model in fits.values()] == [
        True,
        False,
        False,
    ]
    assert fits["shared"].params_["rate_sd"] == pytest.approx(fits["shared"].params_["power_sd"])


def test_units_too_short_to_fit_alone_still_count():
    rng = np.random.default_rng(0)
    X, y = noisy(rng.normal(5, 1, (1500, 1)) + rng.normal(2, 0.4, (1500, 1)) * T, 0.5, rng)
    kept = rng.random(len(y)) < 0.25
    model = NLMELeastSquares(path="linear", effects={"level": "normal", "rate": "normal"}).fit(
        X[kept], y[kept]
    )
    assert (X[kept].groupby("unit").size() == 1).mean() > 0.15
    assert_recovered(model, {"level_mean": 5, "level_sd": 1, "rate_mean": 2, "rate_sd": 0.4, "noise_sd": 0.5})


def test_precise_single_readings_of_two_effects_give_a_rough_fit_and_a_warning():
    rng = np.random.default_rng(0)
    paths = rng.normal(2, 0.3, (800, 1)) + rng.lognormal(0, 0.5, (800, 1)) * (T / 5) ** 1.3
    X, y = noisy(paths, 0.003, rng)
    kept = (X["unit"] % 4 == 0) | (X["time"] == X["unit"] // 4 % 10 + 1)
    model = NLMELeastSquares(path="power", effects={"level": "normal", "rate": "lognormal"})
    with pytest.warns(ModelFitWarning, match=r"75% of units have fewer readings.*NLMEMaximumLikelihood"):
        model.fit(X[kept], y[kept])
    rate = stats.lognorm(0.5, scale=5**-1.3)
    np.testing.assert_allclose(model.params_.iloc[:4], [2, 0.3, rate.mean(), rate.std()], rtol=0.25)


@pytest.mark.parametrize("plan", ["constant", "step"])
@pytest.mark.parametrize("method", ["two_stage", "wls"])
@pytest.mark.filterwarnings("ignore:The spread of")
def test_a_known_activation_energy_is_recovered(plan, method):
    rng = np.random.default_rng(0)
    levels = (
        np.repeat([60, 90, 120], 60)[:, None] if plan == "constant" else np.repeat([60, 90, 120], [4, 3, 3])
    )
    temp = levels + np.zeros((180, 10))
    clock = np.cumsum(np.exp(0.5 * 11604.518 * (1 / 353.15 - 1 / (temp + 273.15))), axis=1)
    X, y = noisy(rng.lognormal(0, 0.2, (180, 1)) * clock**0.6, 0.1, rng)
    model = NLMELeastSquares(
        threshold=10, start=0, path="power", method=method, covariates={"temp": "arrhenius"}
    )
    assert_recovered(
        model.fit(X.assign(temp=temp.ravel()), y), {"activation_energy[temp]": 0.5, "power": 0.6}
    )
    life = model.percentile_interval(0.1, at={"temp": 80}, confidence=0.999).iloc[0]
    assert (
        life["lower"]
        < (10 / np.exp(0.2 * stats.norm.isf(0.1))) ** (1 / 0.6)
        < life["upper"]
        < 1.5 * life["lower"]
    )


def test_device_b_agrees_with_the_likelihood_fit_of_nlme(reference):
    model = NLMELeastSquares(threshold=-0.5, covariates={"temp_c": "arrhenius"}).fit(*reference("device_b"))
    assert (model.path_, model.effects_) == ("saturating", {"span": "lognormal", "rate": "lognormal"})
    assert model.params_["activation_energy[temp_c]"] == pytest.approx(0.667, abs=0.01)
    assert 1 - model.reliability_(130000, at={"temp_c": 80}) == pytest.approx(0.141, abs=0.015)


@pytest.mark.parametrize("design", ["alone", "drawn together", "skewed"])
def test_standard_errors_match_the_scatter_of_the_estimates(design):
    law = "gamma" if design == "skewed" else "normal"
    model = NLMELeastSquares(start=0, path="exponential", effects={"span": law})
    model.set_params(covariates=["x"] if design == "drawn together" else None)
    vectors, variances = [], []
    for rng in map(np.random.default_rng, range(150)):
        X, y = noisy(rng.gamma(16, 1 / 8, (60, 1)) * np.expm1(0.1 * T), 0.2, rng)
        table = model.fit(X.assign(x=X["unit"] % 2), y).summary()
        vectors.append(table["estimate"]), variances.append(table["std_error"] ** 2)
    truth = [2, 0.5, 0.1, 0.2]  # a fit that draws units together must not favour a smaller span
    np.testing.assert_allclose(np.median(vectors, axis=0)[:4], truth, rtol=0.06)
    # The Monte Carlo error of each ratio is 6%.
    np.testing.assert_allclose(np.sqrt(np.mean(variances, axis=0)) / np.std(vectors, axis=0), 1, atol=0.2)


def test_a_resample_started_from_the_units_own_fits_is_the_cold_fit():
    model = NLMELeastSquares(**PARIS).fit(*load_alloy_a(return_X_y=True))
    state = model._state()
    sample = state.panel.take(np.random.default_rng(0).integers(21, size=21))
    with np.errstate(all="ignore"):
        warm, cold = model._fit_panel(sample, state.fit), model._fit_panel(sample)
    assert warm.n_iter == 0 < cold.n_iter
    np.testing.assert_allclose(warm.vector, cold.vector, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Some records jump toward failure")  # as a crack does that runs away
def test_no_simulated_crack_test_defeats_the_fit():
    errors = []
    for seed in range(40):
        X, y, life = make_fatigue(20, random_state=seed, **(ALLOY if seed % 2 else {}))
        model = NLMELeastSquares(**PARIS).fit(X, y)
        assert model.converged_
        errors.append(np.log(model.percentile_(0.5) / life.ppf(0.5)))
    # The mean of 20 rates has a standard error of 4% in one design and 7% in the other.
    assert np.abs(errors).max() < 0.25
    assert abs(np.mean(errors)) < 0.03


def test_a_spread_that_the_readings_do_not_show_is_doubted():
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.3, (20, 10))
    noise -= 0.9 * np.outer(noise @ T / (T @ T), T)
    with pytest.warns(ModelFitWarning, match="spread of 'rate' is not identified"):
        model = NLMELeastSquares(start=0, path="linear").fit(*as_table(T, T + noise))
    assert model.findings_["code"].tolist() == ["no_spread"]


@pytest.mark.filterwarnings("ignore:In the last third:degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.filterwarnings("ignore:The residuals show a pattern")
def test_a_unit_that_alone_widens_the_spread_is_named(reference):
    model = NLMELeastSquares(threshold=0.02, start=0, path="power")
    with pytest.warns(ModelFitWarning, match="Unit 'x41' lies far from the others in 'power'"):
        with_it = model.fit(*reference("metal_film_resistor")).percentile_(0.1)
    assert model.fit(*reference("metal_film_resistor", "unit != 'x41'")).percentile_(0.1) > 1.3 * with_it


def test_a_path_that_bends_the_wrong_way_is_doubted_and_still_gives_limits():
    rng = np.random.default_rng(0)
    X, y = noisy(rng.lognormal(0, 0.2, (20, 1)) * T**1.05, 0.1, rng)
    with pytest.warns(ModelFitWarning, match="do not bend as the saturating path does"):
        bent = NLMELeastSquares(threshold=12, start=0, path="saturating", effects={"span": "lognormal"}).fit(
            X, y
        )
    straight = NLMELeastSquares(threshold=12, start=0, path="linear").fit(X, y)
    np.testing.assert_allclose(bent.percentile_interval(0.1), straight.percentile_interval(0.1), rtol=0.03)


def test_a_destructive_test_is_a_regression_whose_scatter_is_in_the_life():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"time": np.tile(T, 6)})
    y = 50 - 2 * np.sqrt(X["time"]) + rng.normal(0, 0.5, 60)
    model = NLMELeastSquares(threshold=40, unit=None, path=Power(power=0.5)).fit(X, y)
    line = stats.linregress(np.sqrt(X["time"]), y)
    scatter = np.std(y - line.intercept - line.slope * np.sqrt(X["time"]), ddof=2)
    assert model.method_ == "ols"
    with pytest.raises(DataError, match="no remaining life"):
        model.remaining_life(X, y)
    assert model.percentile_(0.1) == pytest.approx(
        ((line.intercept - scatter * stats.norm.isf(0.1) - 40) / line.slope) ** 2
    )
    assert model.summary().loc["rate", "std_error"] == pytest.approx(line.stderr, rel=0.2)


def test_a_destructive_test_of_units_that_differ_in_rate_names_the_model_for_it():
    X = pd.DataFrame({"time": np.tile(T, 30)})
    y = np.random.default_rng(0).normal(2, 0.5, 300) * X["time"]
    with pytest.warns(ModelFitWarning, match=r"scatter changes.*NLMEMaximumLikelihood"):
        NLMELeastSquares(unit=None, path="linear").fit(X, y)
    with pytest.raises(DataError, match=r"too few readings.*NLMEMaximumLikelihood"):
        NLMELeastSquares(unit=None, path="linear", effects={"rate": "normal"}).fit(X, y)
