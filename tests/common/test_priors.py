"""Priors: what every model does with one on a coefficient, and the exact answers of conjugate cases."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from sklearn.base import clone

import degrakit
from degrakit import (
    AutoModel,
    Bootstrap,
    GammaRE,
    NLMELeastSquares,
    NLMEMaximumLikelihood,
    SemorFrailty,
    WienerRE,
)
from degrakit._io.saving.objects import Reader
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.model_selection import compare

pytestmark = [
    pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning"),
    pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning"),
]

ENERGY, USE, HOT = "activation_energy[temp_c]", {"temp_c": 55}, {"temp_c": 120}
LEVER = 11604.518 * (1 / 328.15 - 1 / 393.15)  # log life at USE less that at HOT, for each eV
Z, LIMITS, THREE = stats.norm.ppf(0.975), ["lower", "upper"], (80, 100, 120)


@pytest.fixture(scope="module")
def oven(wear):
    def make(temperatures=(120,), **options):
        X, y = wear(n_units=15, **options)
        temp_c = np.resize(temperatures, 15)[X["unit"]].astype(float)
        slower = np.exp(0.7 * 11604.518 * (1 / (temp_c + 273.15) - 1 / 393.15))
        return X.assign(temp_c=temp_c, time=X["time"] * slower), y

    return make


def heated(kind, prior=None, **params):
    priors = None if prior is None else {ENERGY: prior}
    return kind(threshold=11.0, covariates={"temp_c": "arrhenius"}, priors=priors, **params)


def codes(model):
    return list(model.findings_["code"])


def log_reach(table):
    """How far each limit lies from the estimate."""
    return np.abs(np.log(table[LIMITS].to_numpy() / table[["estimate"]].to_numpy()))[0]


# A coefficient, for every model


def test_one_temperature_gives_a_life_at_another_with_the_doubt_about_the_energy(family, oven):
    X, y = oven()
    plain = family(threshold=11.0).fit(X, y)
    model, own = heated(family, stats.norm(0.7, 0.1)).fit(X, y), plain.percentile_interval(0.1)
    assert codes(model) == ["prior_unchecked", *codes(plain)]
    # Least squares counts one more parameter among the readings.
    np.testing.assert_allclose(model.percentile_interval(0.1, at=HOT), own, rtol=5e-3)
    found = model.percentile_interval(0.1, at=USE)
    assert found["estimate"].item() == pytest.approx(own["estimate"].item() * np.exp(0.7 * LEVER), rel=1e-3)
    np.testing.assert_allclose(log_reach(found), np.hypot(log_reach(own), Z * 0.1 * LEVER), rtol=2e-3)
    np.testing.assert_allclose(model.summary().loc[ENERGY], [0.7, 0.1, 0.7 - Z / 10, 0.7 + Z / 10], rtol=1e-4)
    lowest = model.reliability_interval(found["lower"].item(), at=USE)["lower"].item()
    assert lowest == pytest.approx(0.9, abs=1e-6)


def test_a_vague_prior_changes_nothing_and_a_firm_one_is_weighed_by_precision(family, oven):
    X, y = oven(THREE)
    plain = heated(family).fit(X, y)
    vague = heated(family, stats.norm(0, 100)).fit(X, y)
    np.testing.assert_allclose(*(m.percentile_interval(0.1, at=USE) for m in (vague, plain)), rtol=5e-3)
    estimate, error = plain.summary().loc[ENERGY, ["estimate", "std_error"]]
    row = heated(family, stats.norm(estimate + error, error)).fit(X, y).summary().loc[ENERGY]
    assert row["estimate"] == pytest.approx(estimate + error / 2, abs=0.05 * error)
    assert row["std_error"] == pytest.approx(error / np.sqrt(2), rel=0.05)


@pytest.mark.parametrize(
    "kind, params",
    [
        (WienerRE, {"time_scale": "power", "noise": False}),
        (GammaRE, {"time_scale": "power"}),
        (NLMEMaximumLikelihood, {"path": "power", "effects": {"rate": "lognormal"}}),
        (SemorFrailty, {"n_knots": 1}),
    ],
)
def test_a_fixed_energy_is_the_same_as_rescaling_the_times_by_hand(kind, params, oven, wear):
    model = heated(kind, 0.7, **params).fit(*oven(THREE))
    by_hand = kind(threshold=11.0, **params).fit(*wear(n_units=15))
    assert model.summary().loc[ENERGY].tolist() == pytest.approx([0.7, 0, 0.7, 0.7], abs=1e-6)
    assert model.percentile_(0.1, at=HOT) == pytest.approx(by_hand.percentile_(0.1), rel=1e-3)
    np.testing.assert_allclose(
        model.percentile_interval(0.1, at=HOT)[LIMITS], by_hand.percentile_interval(0.1)[LIMITS], rtol=0.02
    )


def test_a_prior_that_the_readings_contradict_is_a_finding(family, oven):
    X, y = oven(THREE)
    with pytest.warns(
        ModelFitWarning, match=r"contradict the prior activation_energy\[temp_c\] = norm\(1.1, 0.03\)"
    ):
        heated(family, stats.norm(1.1, 0.03)).fit(X, y)
    assert "prior_conflict" not in codes(heated(family, stats.norm(0.7, 0.03)).fit(X, y))


@pytest.mark.parametrize(
    "prior, mode", [(stats.lognorm(0.3, scale=0.7), 0.7 * np.exp(-0.09)), (stats.uniform(0.6, 0.3), 0.75)]
)
def test_an_untested_coefficient_has_the_mode_and_quantiles_of_its_prior(prior, mode, oven):
    model = heated(GammaRE, prior).fit(*oven())
    factor = model.acceleration_factor(HOT, at=USE).iloc[0]
    expected = np.array([mode, *prior.interval(0.95)])
    np.testing.assert_allclose(np.log(factor[["estimate", *LIMITS]]) / LEVER, expected, rtol=3e-3)
    # A high energy is a long life at use, so the long tail of the prior is on the upper side.
    own, found = (log_reach(model.percentile_interval(0.1, at=at)) for at in (HOT, USE))
    rng = np.random.default_rng(0)
    lives = rng.normal(0, own.mean() / Z, 400_000) + LEVER * (prior.rvs(400_000, rng) - mode)
    np.testing.assert_allclose(found, np.abs(np.quantile(lives, [0.025, 0.975])), atol=0.03)


def test_limits_keep_within_a_uniform_prior_at_whose_edge_the_mode_lies(oven):
    X, y = oven(THREE)
    model = heated(GammaRE, time_scale="power", random_effects=False)
    estimate, error = model.fit(X, y).summary().loc[ENERGY, ["estimate", "std_error"]]
    model.set_params(priors={ENERGY: stats.uniform(estimate + error, 1.0)}).fit(X, y)
    exact = stats.truncnorm(1, np.inf, estimate, error)
    expected = [estimate + error, estimate + error, exact.ppf(0.975)]
    np.testing.assert_allclose(model.summary().loc[ENERGY, ["estimate", *LIMITS]], expected, atol=0.1 * error)


def test_the_temperature_of_the_first_reading_and_other_covariates_do_not_get_in_the_way(oven):
    X, y = oven()
    X = X.assign(volts=1.0 + X["unit"] % 2)
    cold = X.assign(temp_c=X["temp_c"].where(X["time"] > 0, 23.0))
    model = heated(NLMEMaximumLikelihood, 0.7, path="power", effects={"rate": "lognormal"})
    model.set_params(covariates={"temp_c": "arrhenius", "volts": "log"}).fit(cold, y)
    plain = clone(model).set_params(covariates={"volts": "log"}, priors=None).fit(X, y)
    assert model.reference_["temp_c"] == pytest.approx(120)
    np.testing.assert_allclose(model.summary().drop(ENERGY), plain.summary(), rtol=1e-3)


# Any parameter of a likelihood


def lines(seed=0, n_units=12):
    """Lines through 0 with normal slopes, and each unit's least-squares slope."""
    rng, t = np.random.default_rng(seed), np.arange(1.0, 7.0)
    y = rng.normal(2.0, 0.3, (n_units, 1)) * t + rng.normal(0, 0.5, (n_units, len(t)))
    X = pd.DataFrame({"unit": np.repeat(np.arange(n_units), len(t)), "time": np.tile(t, n_units)})
    return X, y.ravel(), y @ t / (t @ t)


def conjugate():
    """A normal mean with known variances: the model, its data, and the posterior mean and standard deviation."""
    X, y, slopes = lines()
    priors = {"rate_mean": stats.norm(2.2, 0.1), "rate_sd": 0.3, "noise_sd": 0.5}
    model = NLMEMaximumLikelihood(
        path="linear", effects={"rate": "normal"}, start=0, threshold=20, priors=priors
    )
    precision = len(slopes) / (0.3**2 + 0.5**2 / 91)
    return model, X, y, (precision * slopes.mean() + 100 * 2.2) / (precision + 100), (precision + 100) ** -0.5


def test_the_conjugate_normal_posterior():
    model, X, y, mean, sd = conjugate()
    table = model.fit(X, y).summary()
    np.testing.assert_allclose(table.loc["rate_mean"], [mean, sd, mean - Z * sd, mean + Z * sd], rtol=2e-3)
    assert table.loc["rate_mean", "estimate"] == pytest.approx(mean, abs=1e-3 * sd)
    np.testing.assert_allclose(table.loc[["rate_sd", "noise_sd"], LIMITS], [[0.3] * 2, [0.5] * 2], rtol=1e-4)
    exact = 20 / (mean + np.array([Z, -Z]) * sd + 0.3 * stats.norm.ppf(0.9))
    np.testing.assert_allclose(model.percentile_interval(0.1)[LIMITS].iloc[0], exact, rtol=0.01)


@pytest.mark.parametrize("resample", ["model", "units"])
def test_the_bootstrap_gives_the_conjugate_posterior_and_does_not_undo_the_prior(resample):
    model, X, y, mean, sd = conjugate()
    boot = Bootstrap(model, n_resamples=79, resample=resample, random_state=0).fit(X, y)
    row = boot.summary(method="basic", confidence=0.8).loc["rate_mean"]
    assert abs(row["bias"]) < 0.3 * sd
    if resample == "units":  # which shows the scatter that the slopes have, and not the one that was stated
        weight = 1 - 100 * sd**2
        sd = np.hypot(weight * lines()[2].std() / np.sqrt(12), (1 - weight) * 0.1)
    assert row["std_error"] == pytest.approx(sd, rel=0.2)
    np.testing.assert_allclose(row[LIMITS], stats.norm(mean, sd).interval(0.8), atol=0.45 * sd)


@pytest.mark.parametrize(
    "prior", [stats.lognorm(0.05, scale=1.1), stats.uniform(0.9, 0.2), stats.t(3, 1.1, 0.02)]
)
def test_the_fit_is_the_mode_of_a_posterior_written_out_by_hand(prior, wear):
    X, y = wear()
    t, steps = np.linspace(0, 10, 9), np.diff(y.to_numpy().reshape(14, 9))

    def loss(x):
        shapes = np.exp(x[0]) * np.diff(t ** x[1])
        return -stats.gamma.logpdf(steps, shapes, scale=np.exp(x[2])).sum() - prior.logpdf(x[1])

    best = minimize(loss, [2.5, 1.05, -2.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}).x
    model = GammaRE(time_scale="power", random_effects=False, priors={"power": prior}).fit(X, y)
    expected = [np.exp(best[0]), best[1], np.exp(best[2])]
    np.testing.assert_allclose(model.params_[["coefficient", "power", "scale"]], expected, rtol=2e-3)


def test_holding_a_power_is_the_same_as_holding_it_in_the_path_even_with_an_unknown_start(wear):
    X, y = wear(starts=0.3)
    model = NLMEMaximumLikelihood(threshold=11.0, effects={"level": "normal", "rate": "lognormal"})
    held = clone(model).set_params(path=degrakit.paths.Power(power=1.15)).fit(X, y)
    model.set_params(path="power", priors={"power": 1.15}).fit(X, y)
    np.testing.assert_allclose(model.params_.drop("power"), held.params_, rtol=5e-3, atol=1e-3)
    np.testing.assert_allclose(model.percentile_interval(0.1), held.percentile_interval(0.1), rtol=0.01)
    table = compare([model, held], X, y)
    assert table["aic"].max() == pytest.approx(table["aic"].min(), abs=0.02)


def test_a_spread_that_is_estimated_at_0_can_be_fixed_or_given_a_prior():
    X, y, _ = degrakit.datasets.make_gamma(15, random_state=0)
    model = degrakit.InverseGaussianRE(time_scale="power")
    assert model.fit(X, y).params_["theta"] == 0
    row = model.set_params(priors={"theta": 0.5}).fit(X, y).summary().loc["theta"]
    assert row.tolist() == pytest.approx([0.5, 0, 0.5, 0.5], abs=1e-3)
    row = model.set_params(priors={"theta": stats.halfnorm(0, 0.5)}).fit(X, y).summary().loc["theta"]
    assert model.converged_ and row["estimate"] < 0.01 < 0.1 < row["upper"] < stats.halfnorm(0, 0.5).ppf(
        0.975
    )


def test_the_units_of_time_and_value_do_not_matter(wear):
    X, y = wear()
    tables = []
    for time, value in ((1.0, 1.0), (1e6, 1e-6)):
        priors = {"rate": stats.gamma(100, scale=0.009 * value / time)}
        model = WienerRE(threshold=11 * value, time_scale="linear", noise=False, priors=priors)
        tables.append(model.fit(X.assign(time=X["time"] * time), y * value).percentile_interval(0.1) / time)
    np.testing.assert_allclose(*tables, rtol=1e-3)


# Meta-estimators and files


@pytest.fixture(scope="module")
def auto(oven):
    return heated(AutoModel, stats.norm(0.7, 0.1), response="identity").fit(*oven())


def test_a_blend_carries_the_prior(auto):
    assert len(auto.weights_) > 1 and "prior_unchecked" in codes(auto)
    hot, use = (auto.percentile_interval(0.1, at=at) for at in (HOT, USE))
    assert use["estimate"].item() == pytest.approx(hot["estimate"].item() * np.exp(0.7 * LEVER), rel=1e-4)
    np.testing.assert_allclose(log_reach(use), np.hypot(log_reach(hot), Z * 0.1 * LEVER), rtol=0.03)
    assert auto.summary().loc[ENERGY, "upper"] == pytest.approx(0.7 + Z / 10, rel=1e-4)


def test_a_blend_does_not_excuse_a_conflict(oven):
    candidates = [GammaRE(time_scale="power"), GammaRE(time_scale="power", tol=1e-9)]
    with pytest.raises(DataError, match="contradict the prior"):
        heated(AutoModel, 1.2, candidates=candidates).fit(*oven(THREE))
    model = heated(AutoModel, 1.2, candidates=candidates).set_params(threshold=None).fit(*oven(THREE))
    assert len(model.weights_) == 2
    assert model.findings_.set_index("code").loc["prior_conflict", "severity"] == "caution"


@pytest.mark.parametrize("blended", [False, True])
def test_the_bootstrap_carries_the_prior_and_is_saved_with_it(blended, oven, tmp_path):
    two = {"candidates": [GammaRE(time_scale="power"), GammaRE(time_scale="power", tol=1e-9)]}
    model = heated(AutoModel if blended else GammaRE, stats.norm(0.7, 0.1), **(two if blended else {}))
    boot = Bootstrap(model, n_resamples=39, random_state=0).fit(*oven())
    degrakit.save(boot, tmp_path / "boot.json")
    for method in ("auto", "percentile", "bca"):
        hot, use = (boot.percentile_interval(0.1, at=at, method=method) for at in (HOT, USE))
        np.testing.assert_allclose(log_reach(use), np.hypot(log_reach(hot), Z * 0.1 * LEVER), rtol=0.02)
    assert use["std_error"].item() / use["estimate"].item() == pytest.approx(0.1 * LEVER, rel=0.05)
    loaded = degrakit.load(tmp_path / "boot.json")
    pd.testing.assert_frame_equal(loaded.percentile_interval(0.1, at=USE, method="bca"), use)


def test_priors_clone_pickle_and_save(auto, oven, tmp_path):
    model = heated(SemorFrailty, stats.truncnorm(-2, np.inf, loc=0.7, scale=0.05)).fit(*oven(THREE))
    for fitted in (auto, model):
        degrakit.save(fitted, tmp_path / "model.json")
        loaded, expected = degrakit.load(tmp_path / "model.json"), fitted.percentile_interval(0.1, at=USE)
        for copy in (loaded, pickle.loads(pickle.dumps(fitted))):
            pd.testing.assert_frame_equal(copy.percentile_interval(0.1, at=USE), expected)
    pd.testing.assert_frame_equal(clone(loaded).fit(*oven(THREE)).percentile_interval(0.1, at=USE), expected)


def test_a_file_names_only_distributions_of_scipy(oven, tmp_path):
    class Own(type(stats.norm)):
        pass

    with pytest.raises(TypeError, match="prior of your own class"):
        degrakit.save(heated(GammaRE, Own(name="norm")(0.7, 0.1)).fit(*oven()), tmp_path / "own.json")
    with pytest.raises(ValueError, match="describe"):
        Reader(None)({"$distribution": ["describe", [[1, 2]], {}]})


def test_compare_names_models_by_their_priors(oven):
    models = [heated(GammaRE, prior, time_scale="power") for prior in (0.7, stats.norm(0.7, scale=0.1))]
    assert sum("norm(0.7, scale=0.1)" in name for name in compare(models, *oven(THREE)).index) == 1


@pytest.mark.parametrize(
    "model, error, message",
    [
        (heated(GammaRE), DataError, r"one value only.*priors=\{'activation_energy\[temp_c\]'"),
        (GammaRE(priors={"speed": 1.0}), DataError, "'speed', but the parameters of this fit are"),
        (GammaRE(priors={"scale": -1.0}), DataError, "'scale'.*between 0 and inf"),
        (NLMELeastSquares(priors={"noise_sd": 0.1}), DataError, "'noise_sd'.*maximises no likelihood"),
        (SemorFrailty(priors={"frailty_sd": 0.1}), DataError, "'frailty_sd'.*maximises no likelihood"),
        (GammaRE(method="pseudo", priors={"scale": 0.1}), DataError, "'scale'.*maximises no likelihood"),
        (AutoModel(priors={"power": 1.0}), DataError, "'power'.*only for the coefficients"),
        (GammaRE(priors={"scale": 0.1, "delta": 5, "gamma": 9}), DataError, "none follows from the others"),
        (GammaRE(priors=[0.7]), ValueError, "priors must map names"),
        (heated(GammaRE, stats.norm), ValueError, "norm with no parameters"),
        (heated(GammaRE, stats.poisson(3)), ValueError, "continuous"),
        (heated(GammaRE, stats.norm(0.7, -1)), ValueError, "Check its parameters"),
        (heated(GammaRE, stats.norm([0.6, 0.7], 0.1)), ValueError, "not one distribution"),
        (heated(GammaRE, np.nan), ValueError, "finite number"),
        (heated(AutoModel, "0.7"), ValueError, "finite number"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(model, error, message, oven):
    with pytest.raises(error, match=message):
        model.fit(*oven())
