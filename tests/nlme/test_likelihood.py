"""NLMEMaximumLikelihood as it is used: published values, recovery, and what it refuses or doubts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from degrakit import Bootstrap, NLMELeastSquares, NLMEMaximumLikelihood, load, save
from degrakit.datasets import load_alloy_a
from degrakit.diagnostics import residuals
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.paths import Power

ARRHENIUS = {"temp_c": "arrhenius"}
POWER = {"threshold": 1.5, "start": 0.0, "path": "power", "effects": {"rate": "lognormal"}}
P = np.array([0.1, 0.5, 0.9])
LIVES = (1.5 / np.exp(0.3 * stats.norm.isf(P))) ** (1 / 1.3)


def paths(n_units, n_readings=8, noise=0.03, spread=0.3, level=0.0, seed=0):
    """Readings of rate·t^1.3 at each unit's own times, and the time at which each path reaches 1.5."""
    rng, shape = np.random.default_rng(seed), (n_units, n_readings)
    time = (np.arange(1, n_readings + 1) - rng.uniform(0, 0.9, shape)) / n_readings
    rate, start = rng.lognormal(0, spread, (n_units, 1)), rng.normal(0, level, (n_units, 1))
    X = pd.DataFrame({"unit": np.repeat(np.arange(n_units), n_readings), "time": time.ravel()})
    value = start + rate * time**1.3 + rng.normal(0, noise, shape)
    return X, value.ravel(), (((1.5 - start) / rate) ** (1 / 1.3)).ravel()


def gauged(X, y, low=-np.inf, high=np.inf):
    return X.assign(flag=(y > high).astype(int) - (y < low)), np.clip(y, low, high)


def assert_recovers(model, lives=LIVES, precision=0.05):
    table = model.percentile_interval(P, confidence=0.999)
    assert (table["lower"] < lives).all()
    assert (table["upper"] > lives).all()
    assert (table["std_error"] < precision * lives).all()


# Published values


def test_alloy_a_matches_r_nlme():
    model = NLMEMaximumLikelihood(response="log", path="paris").fit(*load_alloy_a(return_X_y=True))
    params = model.params_
    np.testing.assert_allclose(params[["rate_mean", "power_mean"]], [3.7295, 1.5840], rtol=0.01)
    np.testing.assert_allclose(params[["rate_sd", "power_sd"]] ** 2, [0.519, 0.0616], rtol=0.1)
    assert params["correlation[rate, power]"] == pytest.approx(-0.54, abs=0.03)


@pytest.mark.parametrize(
    "options",
    [{}, {"start": 0.0, "path": "saturating", "effects": {"rate": "lognormal", "span": "lognormal"}}],
)
def test_device_b_matches_r_nlme(reference, options):
    model = NLMEMaximumLikelihood(threshold=-0.5, covariates=ARRHENIUS, **options).fit(*reference("device_b"))
    assert model.params_["activation_energy[temp_c]"] == pytest.approx(0.667, abs=0.01)
    assert 1 - model.reliability_(130_000, at={"temp_c": 80}) == pytest.approx(0.141, abs=0.015)


def test_adhesive_bond_b_matches_censored_regression(reference):
    X, y = reference("adhesive_bond_b")
    model = NLMEMaximumLikelihood(
        threshold=40,
        unit=None,
        response="log",
        path=Power(power=0.5),
        covariates=ARRHENIUS,
        censored="right_censored",
    ).fit(X, y)
    found = model.params_[["level_mean", "level_sd", "activation_energy[temp_c]"]]
    np.testing.assert_allclose(found, [4.4713, 0.15795, 1.2729], rtol=1e-3)
    assert model.percentile_(0.1, at={"temp_c": 25}) == pytest.approx(1480, rel=1e-3)
    centre, sd = np.log(model.predict(X)), model.params_["level_sd"]
    law = stats.lognorm(sd, scale=np.exp(centre))
    terms = np.where(X["right_censored"], law.logsf(y), law.logpdf(y))
    assert model.log_likelihood_ == pytest.approx(terms[X["time"] > 0].sum())


@pytest.mark.parametrize(
    ("name", "threshold", "start", "temp_c", "low", "high"),
    [
        ("gaas_laser", 10, None, None, 3000, 4500),
        ("metal_film_resistor", 0.02, 0, None, 4e4, 2e5),
        ("carbon_film_resistor", 5, 0, 50, 1e5, 1e7),
        ("led_luminosity", 0.5, None, 25, 1e4, 1e5),
        ("adhesive_bond_b", 40, None, 25, 300, 5000),
        ("mosfet_hot_carrier", 15, None, None, 5e3, 5e4),
        ("cylinder_liner", 4, 0, None, 3, 8),
        ("battery_nasa_4cells", 1.4, None, None, 60, 130),
        ("stability_potency", 95, None, None, 12, 48),
    ],
)
@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
def test_the_defaults_give_a_life_with_limits(reference, name, threshold, start, temp_c, low, high):
    model = NLMEMaximumLikelihood(threshold=threshold, start=start, covariates=temp_c and ARRHENIUS)
    data = reference(name, "unit != 'x41'" if name == "metal_film_resistor" else None)  # a known outlier
    life = model.fit(*data).percentile_interval(0.1, at=temp_c and {"temp_c": temp_c}).iloc[0]
    assert low < life["estimate"] < high
    assert 0 < life["lower"] < life["estimate"] < life["upper"] < np.inf
    if name != "adhesive_bond_b":  # with several readings a unit, least squares is a second opinion
        other = NLMELeastSquares(threshold=threshold, start=start, covariates=temp_c and ARRHENIUS)
        expected = other.fit(*data).percentile_(0.1, at=temp_c and {"temp_c": temp_c})
        assert abs(life["estimate"] - expected) < life["std_error"]


# Recovery


@pytest.mark.parametrize(("n_readings", "noise"), [(8, 0.03), (8, 0.3), (2, 0.05), (8, 1e-6), (8, 0.0)])
def test_the_path_and_life_are_recovered(n_readings, noise):
    model = NLMEMaximumLikelihood(threshold=1.5, start=0.0).fit(*paths(300, n_readings, noise)[:2])
    assert (model.path_, model.effects_) == ("power", {"rate": "lognormal"})
    assert model.params_["noise_sd"] == pytest.approx(noise, rel=0.15, abs=1e-5)
    assert_recovers(model)


def test_quadrature_is_used_only_where_laplace_falls_short():
    nodes = [
        NLMEMaximumLikelihood(**POWER).fit(*paths(50, noise=noise)[:2]).n_nodes_ for noise in (0.01, 0.3)
    ]
    assert nodes == [1, 21]


def test_two_readings_a_unit_show_a_level_as_well_as_a_rate():
    X, y, _ = paths(400, 2, level=0.15)
    model = NLMEMaximumLikelihood(threshold=1.5, path="power").fit(X, y)
    assert model.effects_ == {"level": "normal", "rate": "lognormal"}
    assert_recovers(model, np.quantile(paths(200_000, 1, level=0.15)[2], P))


def test_precise_single_readings_do_not_bias_two_effects():
    X, y, _ = paths(600, 4, noise=0.003, spread=0.5, level=0.15)
    kept = (X["unit"] % 4 == 0) | (X.index % 4 == X["unit"] // 4 % 4)
    model = NLMEMaximumLikelihood(path="power", effects={"level": "normal", "rate": "lognormal"})
    table, rate = model.fit(X[kept], y[kept]).summary(), stats.lognorm(0.5)
    truth = [0, 0.15, rate.mean(), rate.std(), 1.3, 0, 0.003]
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()


def test_units_may_leave_on_failing():
    X, y, _ = paths(300)
    kept = pd.Series(y >= 0.6).groupby(X["unit"]).shift(fill_value=False).groupby(X["unit"]).cumsum() == 0
    assert kept.mean() < 0.85
    assert_recovers(NLMEMaximumLikelihood(**POWER).fit(X[kept], y[kept]))


@pytest.mark.parametrize("stepped", [False, True])
def test_the_activation_energy_is_recovered(stepped):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(60), 6)
    temp_c = np.array([60.0, 80.0, 100.0])[np.arange(360) % 6 // 2 if stepped else unit % 3]
    clock = np.exp(0.7 * 11604.518 * (1 / 353.15 - 1 / (temp_c + 273.15))).reshape(60, 6).cumsum(axis=1) / 6
    y = rng.lognormal(0, 0.3, 60)[unit] * clock.ravel() ** 1.3 + rng.normal(0, 0.01, 360)
    X = pd.DataFrame({"unit": unit, "time": (np.arange(360) % 6 + 1) / 6, "temp_c": temp_c})
    X, y = gauged(X, y, low=0.05)
    model = NLMEMaximumLikelihood(covariates=ARRHENIUS, censored="flag", **POWER).fit(X, y)
    energy = model.summary().loc["activation_energy[temp_c]"]
    assert abs(energy["estimate"] - 0.7) < 3 * energy["std_error"] < 0.1


@pytest.mark.parametrize("law", ["gamma", "weibull", "exponential"])
def test_a_skewed_law_has_the_fit_of_the_true_rates_when_noise_is_slight(law):
    rng, time = np.random.default_rng(0), np.arange(1.0, 6)
    rate = rng.gamma(1 if law == "exponential" else 5, 1, 60)
    X = pd.DataFrame({"unit": np.repeat(np.arange(60), 5), "time": np.tile(time, 60)})
    model = NLMEMaximumLikelihood(threshold=30, start=0.0, path="linear", effects={"rate": law})
    model.fit(X, np.outer(rate, time).ravel() + rng.normal(0, 0.002, 300))
    family = {"gamma": stats.gamma, "weibull": stats.weibull_min, "exponential": stats.expon}[law]
    np.testing.assert_allclose(model.percentile_(P), 30 / family(*family.fit(rate, floc=0)).isf(P), rtol=1e-3)


def test_standard_errors_match_the_scatter_of_the_estimates():
    tables = [
        NLMEMaximumLikelihood(**POWER).fit(*paths(60, 3, seed=seed)[:2]).summary()[["estimate", "std_error"]]
        for seed in range(100)
    ]
    estimates, errors = np.array(tables).transpose(2, 0, 1)
    np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.2)


# A singular covariance


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_singular_covariance_is_an_ordinary_outcome(covariance):
    options, singular = POWER | {"effects": {"rate": "lognormal", "power": "normal"}}, 0
    for seed in range(6):
        X, y, _ = paths(20, seed=seed)
        model = NLMEMaximumLikelihood(covariance=covariance, **options).fit(X, y)
        simpler = NLMEMaximumLikelihood(**POWER).fit(X, y)
        spread = model._state().fit.population.covariance
        singular += np.linalg.det(spread) < 1e-9 + (1 - 0.9999**2) * spread.diagonal().prod()
        assert model.log_likelihood_ > simpler.log_likelihood_ - 0.02
        assert np.isfinite(model.summary()).all(axis=None)
        errors = [one.percentile_interval(0.1)["std_error"].item() for one in (model, simpler)]
        assert errors[0] == pytest.approx(errors[1], rel=0.3)
    assert singular >= 2


def test_identical_units_get_limits_that_allow_for_some_spread():
    for seed in range(5):
        life = (
            NLMEMaximumLikelihood(**POWER).fit(*paths(20, spread=0, seed=seed)[:2]).percentile_interval(0.1)
        )
        assert 0.7 * LIVES[1] < life["lower"].item() < LIVES[1]
        assert life["estimate"].item() == pytest.approx(LIVES[1], rel=0.04)


# Censored readings


@pytest.mark.parametrize("limits", [{"high": 0.6}, {"low": 0.6}])
def test_a_gauge_limit_does_not_bend_the_path(limits):
    X, y = gauged(*paths(100)[:2], **limits)
    model = NLMEMaximumLikelihood(threshold=1.5, start=0.0, censored="flag").fit(X, y)
    assert model.path_ == "power"
    assert_recovers(model)


def test_a_precise_gauge_with_a_floor_gives_the_censored_fit_of_the_rates():
    rng, time = np.random.default_rng(0), np.tile([0.9, 0.95, 1.0], 100)
    rate = rng.lognormal(0, 0.3, 100)
    X = pd.DataFrame({"unit": np.repeat(np.arange(100), 3), "time": time})
    X, y = gauged(X, rate.repeat(3) * time + rng.normal(0, 2e-4, 300), low=1.1)
    model = NLMEMaximumLikelihood(threshold=1.5, start=0.0, path="linear", censored="flag").fit(X, y)
    sample = stats.CensoredData.left_censored(np.log(np.maximum(rate, 1.1)), rate < 1.1)
    np.testing.assert_allclose(
        model.percentile_(P), 1.5 / np.exp(stats.norm.isf(P, *stats.norm.fit(sample))), 1e-3
    )


def test_mirrored_readings_swap_the_sides():
    X, y = gauged(*paths(20)[:2], 0.1, 0.8)
    model = NLMEMaximumLikelihood(censored="flag", **POWER)
    life = model.fit(X, y).percentile_(0.1)
    assert model.set_params(threshold=-1.5).fit(X.assign(flag=-X["flag"]), -y).percentile_(
        0.1
    ) == pytest.approx(life)


def test_the_two_sides_of_a_bound_are_scored_as_chances_that_add_to_one():
    X, y = gauged(*paths(20)[:2], high=0.8)
    model = NLMEMaximumLikelihood(censored="flag", **POWER).fit(X, y)
    for unit in (0, 99):
        row = pd.DataFrame({"unit": [unit], "time": [1.1]})
        bound = model.predict(row) + 0.01
        above, below = (np.exp(model.score(row.assign(flag=side), bound)) for side in (1, -1))
        assert 0.2 < above < 0.6
        assert above + below == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("limits", [{"high": 0.5}, {"low": 0.3}])
def test_residuals_forecast_which_readings_are_censored(limits):
    X, y = gauged(*paths(400)[:2], **limits)
    state = NLMEMaximumLikelihood(censored="flag", **POWER).fit(X, y)._state()
    inner, side = state.fit.residuals(state.panel), state.panel.censor
    share = np.random.default_rng(0).uniform(size=len(y))
    drawn = np.where(side, side * stats.norm.isf(share * stats.norm.sf(side * inner)), inner)
    assert stats.kstest(drawn, "norm").statistic < 0.03


@pytest.mark.parametrize("limits", [{}, {"high": 0.12}, {"low": 0.35}])
def test_remaining_life_covers_new_units_and_narrows(limits):
    covered, widths = np.empty((2, 10, 2))
    for seed in range(10):  # each fit's own error moves its coverage by some points
        model = NLMEMaximumLikelihood(censored="flag", **POWER).fit(*gauged(*paths(100, seed=seed)[:2]))
        X, y, life = paths(200, seed=100 + seed)
        X, y = gauged(X, y, **limits)
        for place, count in enumerate((2, 4)):
            table = model.remaining_life(X[X.index % 8 < count], y[X.index % 8 < count])
            covered[seed, place] = (life - table["time"]).between(table["lower"], table["upper"]).mean()
            widths[seed, place] = (table["upper"] - table["lower"]).median()
    np.testing.assert_allclose(covered.mean(axis=0), 0.9, atol=0.03)
    assert (widths[:, 1] < widths[:, 0]).all()


def test_a_model_based_resample_keeps_the_gauge_limit():
    X, y = gauged(*paths(30)[:2], high=0.7)
    state = NLMEMaximumLikelihood(censored="flag", **POWER).fit(X, y)._state()
    sample = state.fit.resample(state.panel, np.random.default_rng(0))
    np.testing.assert_array_equal(sample.censor == 1, sample.value == state.panel.value.max())
    assert sample.value.max() == state.panel.value.max()
    assert (sample.censor > state.panel.censor).any()


def test_readings_that_are_all_censored_are_refused():
    X, y, _ = paths(10)
    with pytest.raises(DataError, match="0 for an exact"):
        NLMEMaximumLikelihood(censored="flag", **POWER).fit(X.assign(flag=1), y)


# Destructive tests


def test_a_destructive_line_is_a_regression_whose_scatter_is_in_the_life():
    X, y, _ = paths(80, 1, noise=0.1, spread=0)
    model = NLMEMaximumLikelihood(threshold=1.5, unit=None, path="linear").fit(X, y)
    line = stats.linregress(X["time"], y)
    sd = np.std(y - line.intercept - line.slope * X["time"])
    assert model.effects_ == {"level": "normal"}
    np.testing.assert_allclose(model.params_, [line.intercept, sd, line.slope], rtol=1e-4)
    np.testing.assert_allclose(
        model.percentile_(P), (1.5 - line.intercept - sd * stats.norm.isf(P)) / line.slope, 1e-4
    )
    assert model.summary().loc["rate", "std_error"] == pytest.approx(line.stderr * np.sqrt(78 / 80), rel=1e-3)
    assert np.std(residuals(model)["residual"]) == pytest.approx(1, abs=1e-3)
    with pytest.raises(DataError, match="no remaining life"):
        model.remaining_life(X, y)


@pytest.mark.parametrize(("start", "level"), [(None, 0.08), (0.0, 0.08), (0.0, 0.0)])
def test_a_destructive_scatter_that_widens_gets_a_random_rate(start, level):
    X, y, _ = paths(600, 1, noise=0, level=level)
    model = NLMEMaximumLikelihood(threshold=1.5, unit=None, start=start, path="power").fit(X, y)
    assert model.effects_ == {"level": "normal", "rate": "lognormal"}
    assert_recovers(model, np.quantile(paths(200_000, 1, level=level)[2], P), precision=0.08)
    drawn = model.simulate(pd.DataFrame({"unit": 0, "time": np.full(20_000, 1.2)}), random_state=0)
    assert (drawn < 1.5).mean() == pytest.approx(model.reliability_(1.2), abs=0.01)


def test_a_censored_destructive_test_is_bootstrapped_and_saved(tmp_path):
    X, y = gauged(*paths(80, 1, noise=0.1, spread=0)[:2], high=0.8)
    model = NLMEMaximumLikelihood(threshold=1.5, unit=None, path="linear", censored="flag").fit(X, y)
    boot = Bootstrap(model, n_resamples=99, random_state=0).fit(X, y)
    errors = [one.percentile_interval(0.1)["std_error"].item() for one in (boot, model)]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)
    save(model, tmp_path / "model.json")
    pd.testing.assert_frame_equal(load(tmp_path / "model.json").summary(), model.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"path": "paris"}, "several readings"), ({"effects": {"level": "gamma"}}, "response='log'")],
)
def test_a_destructive_test_refuses_what_it_cannot_mean(options, message):
    X, y, _ = paths(40, 1)
    with pytest.raises(DataError, match=message):
        NLMEMaximumLikelihood(unit=None, **options).fit(X, y + 1)


# Doubts


def test_a_widening_scatter_is_doubted_if_only_the_level_may_vary():
    with pytest.warns(ModelFitWarning, match="scatter changes"):
        NLMEMaximumLikelihood(unit=None, path="power", effects={"level": "normal"}).fit(*paths(400, 1)[:2])


def test_spreads_that_the_design_confounds_are_doubted():
    y = np.random.default_rng(0).normal([0, 1], [0.1, 0.3], (40, 2)).ravel()
    X = pd.DataFrame({"unit": np.repeat(np.arange(40), 2), "time": np.tile([0.0, 1.0], 40)})
    with pytest.warns(ModelFitWarning, match="cannot tell the spread"):
        NLMEMaximumLikelihood(path="linear", effects={"level": "normal", "rate": "normal"}).fit(X, y)


def test_an_exponential_law_is_doubted_where_units_are_alike():
    with pytest.warns(ModelFitWarning, match="contradicts the units"):
        NLMEMaximumLikelihood(start=0.0, path="power", effects={"rate": "exponential"}).fit(*paths(30)[:2])


def test_a_path_that_bends_the_wrong_way_is_doubted():
    with pytest.warns(ModelFitWarning, match="do not bend"):
        NLMEMaximumLikelihood(start=0.0, path="saturating").fit(*paths(20)[:2])


@pytest.mark.parametrize("start", [None, 0.0])
def test_a_floor_that_hides_every_first_reading_is_not_the_start(start):
    rng, time = np.random.default_rng(0), np.tile(np.linspace(0, 1, 9), 30)
    X = pd.DataFrame({"unit": np.repeat(np.arange(30), 9), "time": time})
    y = rng.lognormal(0, 0.2, 30).repeat(9) * time + rng.normal(0, 0.01, 270) * (time > 0)
    whole = NLMEMaximumLikelihood(threshold=2, path="linear").fit(X, y)
    model = NLMEMaximumLikelihood(threshold=2, path="linear", start=start, censored="flag")
    model.fit(*gauged(X, y, low=0.2))
    np.testing.assert_allclose(model.percentile_([0.1, 0.5]), whole.percentile_([0.1, 0.5]), rtol=0.01)


def test_a_wrong_shape_is_still_seen_above_a_floor():
    rng, time = np.random.default_rng(0), np.tile(np.linspace(0.1, 1, 10), 30)
    X = pd.DataFrame({"unit": np.repeat(np.arange(30), 10), "time": time})
    y = rng.lognormal(0, 0.2, 30).repeat(10) * time**2 + rng.normal(0, 0.01, 300)
    with pytest.warns(ModelFitWarning, match="residuals show a pattern"):
        NLMEMaximumLikelihood(path="linear", start=0.0, censored="flag").fit(*gauged(X, y, low=0.05))
