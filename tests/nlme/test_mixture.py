"""Two lognormal groups, against the normal mixture of exact rates, quadrature and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

from degrakit import Bootstrap, NLMELeastSquares, NLMEMaximumLikelihood, load, save
from degrakit.exceptions import ModelFitWarning

T = np.arange(1.0, 7.0)
MIXTURE = {"threshold": 30, "start": 0, "path": "linear", "effects": {"rate": "mixture"}}
both = pytest.mark.parametrize("family", [NLMELeastSquares, NLMEMaximumLikelihood])


def readings(n, noise=0.1, share=0.2, seed=0):
    """Lines whose weak units are twice as steep: X, y, the rates, and which units are weak."""
    rng = np.random.default_rng(seed)
    weak = np.arange(n) < share * n
    rates = rng.lognormal(0, 0.1, n) * (1 + weak)
    X = pd.DataFrame({"unit": np.repeat(np.arange(n), len(T)), "time": np.tile(T, n)})
    return X, np.ravel(rates[:, None] * T + rng.normal(0, noise, (n, len(T)))), rates, weak


@both
def test_precise_readings_give_the_normal_mixture_of_the_log_rates(family):
    X, y, rates, weak = readings(60, noise=1e-3)
    model = family(**MIXTURE).fit(X, y)
    peer = GaussianMixture(2, covariance_type="tied", means_init=[[0], [1]], tol=1e-10, reg_covar=0)
    means, sd = peer.fit(np.log(rates)[:, None]).means_[:, 0], np.sqrt(peer.covariances_[0, 0])
    assert model.effects_ == {"rate": "mixture"}
    assert model.params_["weak_share"] == pytest.approx(peer.weights_[1], rel=1e-3)
    assert model.params_["weak_ratio"] == pytest.approx(np.exp(means[1] - means[0]), rel=1e-3)
    assert model.params_["rate_mean"] == pytest.approx(np.exp(means[0] + sd**2 / 2), rel=1e-3)
    for p in (0.01, 0.1, 0.5):
        failed = peer.weights_ @ stats.norm.sf(np.log(30 / model.percentile_(p)), means, sd)
        assert failed == pytest.approx(p, rel=0.01)
    np.testing.assert_allclose(model.unit_effects_["weak"], weak, atol=0.01)
    assert model.summary().loc["weak_share", "std_error"] == pytest.approx(np.sqrt(0.2 * 0.8 / 60), rel=0.02)


def test_the_likelihood_and_remaining_lives_of_noisy_readings_match_quadrature():
    X, y, *_ = readings(80, noise=1.2)
    model = NLMEMaximumLikelihood(**MIXTURE).fit(X, y)
    p, logs = model.params_, np.linspace(-1.5, 2, 7001)
    sd = np.sqrt(np.log1p((p["rate_sd"] / p["rate_mean"]) ** 2))
    centres = np.log(p["rate_mean"] * np.array([[1], [p["weak_ratio"]]])) - sd**2 / 2
    prior = [1 - p["weak_share"], p["weak_share"]] @ stats.norm.pdf(logs, centres, sd) * (logs[1] - logs[0])
    errors = y.reshape(80, -1, 1) - T[:, None] * np.exp(logs)
    joint = prior * stats.norm.pdf(errors, 0, p["noise_sd"]).prod(axis=1)
    assert model.log_likelihood_ == pytest.approx(np.log(joint.sum(axis=1)).sum(), abs=0.05)
    medians = [np.interp(0.5, np.cumsum(row) / row.sum(), logs) for row in joint]
    np.testing.assert_allclose(model.remaining_life(X, y)["median"], 30 / np.exp(medians) - 6, rtol=0.015)


@both
def test_one_group_is_said_and_fitted_as_one(family):
    X, y, *_ = readings(20, share=0)
    with pytest.warns(ModelFitWarning, match="do not show a second group"):
        model = family(**MIXTURE).fit(X, y)
    plain = family(**MIXTURE | {"effects": {"rate": "lognormal"}}).fit(X, y)
    assert list(model.findings_["code"]) == ["one_group"]
    pd.testing.assert_frame_equal(model.percentile_interval(0.1), plain.percentile_interval(0.1))


@both
def test_a_group_of_one_unit_is_named(family):
    with pytest.warns(ModelFitWarning, match="Unit 0 alone makes the weak group"):
        model = family(**MIXTURE).fit(*readings(15, share=0.05)[:2])
    assert model.params_["weak_share"] == pytest.approx(1 / 15, rel=0.01)


def test_a_few_units_of_one_group_are_seldom_parted():
    model = NLMEMaximumLikelihood(**MIXTURE)
    with pytest.warns(ModelFitWarning, match="do not show a second group|alone makes"):
        laws = [model.fit(*readings(8, share=0, seed=seed)[:2]).effects_["rate"] for seed in range(60)]
    assert laws.count("mixture") <= 9


def test_simulated_units_fail_as_the_life_says():
    model = NLMEMaximumLikelihood(**MIXTURE).fit(*readings(40)[:2])
    p = np.array([0.05, 0.15, 0.3, 0.7])
    plan = pd.DataFrame({"unit": np.repeat(np.arange(5000), 4), "time": np.tile(model.percentile_(p), 5000)})
    failed = (np.reshape(model.simulate(plan, random_state=0), (5000, 4)) >= 30).mean(axis=0)
    assert (np.abs(failed - p) < 4 * np.sqrt(p * (1 - p) / 5000)).all()


@both
def test_a_noisy_baseline_gives_the_groups_of_the_true_paths(family):
    X, y, *_ = readings(60, noise=0.3)
    start = np.random.default_rng(1).normal(0, 0.3, 60)
    X, y = pd.concat([X, pd.DataFrame({"unit": range(60), "time": 0.0})]), np.append(y, start)
    model = family(**MIXTURE | {"start": None}, baseline="subtract").fit(X, y + 5 * X["unit"].to_numpy())
    assert model.params_[["weak_share", "weak_ratio", "noise_sd"]].tolist() == pytest.approx(
        [0.2, 2, 0.3], rel=0.1
    )
    assert model.percentile_(0.1) == pytest.approx(15, rel=0.06)


def test_the_weak_group_is_the_one_that_fails_first_even_if_it_is_the_larger():
    model = NLMELeastSquares(**MIXTURE).fit(*readings(40, share=0.75)[:2])
    assert model.params_[["weak_share", "weak_ratio"]].tolist() == pytest.approx([0.75, 2], rel=0.06)


def test_stress_censoring_and_other_units():
    X, y, *_ = readings(60)
    X["load"] = X["unit"] % 2
    y = y * np.exp(0.5 * X["load"].to_numpy())
    X["over"], y = (y > 12).astype(int), np.minimum(y, 12)
    model = NLMEMaximumLikelihood(**MIXTURE, covariates={"load": "linear"}, censored="over").fit(X, y)
    life = model.percentile_interval(0.1, at={"load": 0}).iloc[0]
    assert life["lower"] < 15 < life["upper"] < 20
    assert model.params_["weak_share"] == pytest.approx(0.2, abs=0.01)
    model.set_params(threshold=-0.3).fit(
        X.assign(time=3600 * X["time"], over=-X["over"])[::-1], -y[::-1] / 100
    )
    np.testing.assert_allclose(model.percentile_interval(0.1, at={"load": 0}).iloc[0] / 3600, life, rtol=1e-4)


@both
def test_a_bootstrap_of_it_is_saved_and_loaded(family, tmp_path):
    X, y, *_ = readings(30)
    model = Bootstrap(family(**MIXTURE), n_resamples=40, random_state=0).fit(X, y)
    save(model, tmp_path / "model.json")
    loaded, limits = load(tmp_path / "model.json"), model.percentile_interval(0.5, confidence=0.9)
    pd.testing.assert_frame_equal(loaded.percentile_interval(0.5, confidence=0.9), limits)
    np.testing.assert_allclose(loaded.predict(X), model.predict(X))
    assert limits["lower"].iloc[0] < 30 * np.exp(0.1 * stats.norm.ppf(0.375)) < limits["upper"].iloc[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"effects": {"rate": "mixture", "level": "mixture"}}, "Only one effect"),
        ({"effects": {"rate": "mixture", "level": "normal"}, "covariance": "shared"}, "spread of its own"),
        ({"method": "ols"}, "does not show the groups"),
    ],
)
def test_settings_that_cannot_show_groups_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        NLMELeastSquares(**MIXTURE | settings).fit(*readings(10)[:2])


def test_between_the_groups_the_limits_are_those_of_the_weak_share():
    """Weak units fail near time 15 and the others near 30, so R(21) is a binomial share."""
    X, y, _, weak = readings(60, noise=1e-3)
    model = NLMEMaximumLikelihood(**MIXTURE).fit(X, y)
    wilson = stats.binomtest(int((~weak).sum()), 60).proportion_ci(method="wilson")
    np.testing.assert_allclose(model.reliability_interval(21).iloc[0][["lower", "upper"]], wilson, atol=0.02)
    assert (
        model.percentile_interval(0.25)["lower"].item() < 21 < model.percentile_interval(0.15)["upper"].item()
    )
