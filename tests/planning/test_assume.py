"""A model at stated values."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

from degrakit import (
    AutoModel,
    Bootstrap,
    GammaRE,
    InverseGaussianRE,
    NLMELeastSquares,
    NLMEMaximumLikelihood,
    SemorFrailty,
    WienerRE,
    diagnostics,
    load,
    paths,
    save,
)
from degrakit.datasets import load_alloy_a
from degrakit.exceptions import DataError

P = [0.01, 0.1, 0.5, 0.9]
LINE = {"rate_mean": 0.5, "rate_sd": 0.1, "noise_sd": 0.2}
LEVELS = {"level_mean": 1.0, "level_sd": 0.3}
HEAT = {"temp_c": "arrhenius"}
ML, LS = NLMEMaximumLikelihood, NLMELeastSquares
STATED = {
    "line": (ML(threshold=10, path="linear"), LINE),
    "falling": (LS(threshold=-8, path="linear"), LINE | LEVELS | {"correlation[level, rate]": -0.4}),
    "weibull": (
        ML(threshold=10, path="linear", effects={"level": "gamma", "rate": "weibull"}),
        LINE | LEVELS | {"correlation[level, rate]": 0.5},
    ),
    "exponential": (
        ML(threshold=10, path="linear", effects={"rate": "exponential"}),
        {"rate_mean": 0.5, "noise_sd": 0.2},
    ),
    "power": (LS(threshold=10, path="power"), LINE | {"power": 1.3}),
    "random power": (
        ML(threshold=10, path="power"),
        LINE | {"power_mean": 1.2, "power_sd": 0.1, "correlation[rate, power]": -0.3},
    ),
    "saturating": (
        LS(threshold=5, path=paths.Saturating(power=1)),
        {"span_mean": 12, "span_sd": 1.5, "rate": 0.1, "noise_sd": 0.1},
    ),
    "custom": (
        LS(threshold=10, path=paths.Custom(lambda t, a: a * t**1.5, {"a": 1.0})),
        {"a_mean": 0.3, "a_sd": 0.05, "noise_sd": 0.1},
    ),
    "mixture": (
        ML(threshold=10, path="linear", effects={"rate": "mixture"}),
        LINE | {"rate_sd": 0.05, "weak_share": 0.25, "weak_ratio": 2.0},
    ),
    "ratio": (LS(threshold=0.5, path="linear", baseline="divide"), {k: v / 20 for k, v in LINE.items()}),
    "gamma": (
        GammaRE(threshold=10, time_scale="power"),
        {"coefficient": 4, "power": 1.2, "scale": 0.1, "delta": 20},
    ),
    "wiener": (
        WienerRE(threshold=10, time_scale="exponential", noise=True),
        {"initial_rate": 0.5, "growth": 0.05, "sigma": 0.2, "theta": 0.5, "delta": 8, "noise": 0.2},
    ),
    "inverse gaussian": (
        InverseGaussianRE(threshold=60, time_scale="linear", response="log"),
        {"rate": 0.05, "sigma": 0.1, "theta": 2, "level": 4.6, "level_sd": 0.02},
    ),
}
each = pytest.mark.parametrize("name", STATED)


def schedule(n_units, times=range(11)):
    return pd.DataFrame([(unit, time) for unit in range(n_units) for time in times], columns=["unit", "time"])


def stated(name):
    return STATED[name][0].assume(STATED[name][1])


@each
def test_it_reports_what_was_stated_and_leaves_the_estimator_alone(name):
    model, params = STATED[name]
    assert stated(name).params_[list(params)].to_dict() == pytest.approx(params, rel=1e-6)
    assert not model.__sklearn_is_fitted__()


@each
@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_a_fit_to_its_readings_finds_it_and_can_be_stated_again(name):
    truth, X = stated(name), schedule(150)
    y = truth.simulate(X, random_state=0)
    y *= 1 + X["unit"].to_numpy() / 1000 if truth.baseline else 1  # measured baselines differ
    fitted = clone(truth).set_params(effects=truth.effects_) if hasattr(truth, "effects_") else clone(truth)
    fitted.fit(X, y)
    assert fitted.percentile_(0.5) == pytest.approx(
        truth.percentile_(0.5), rel=0.25 if name == "exponential" else 0.06
    )
    for model in (fitted, clone(fitted)):
        again = model.assume(fitted.params_, reference=fitted.reference_)
        np.testing.assert_allclose(again.percentile_(P), fitted.percentile_(P), rtol=1e-4)


@each
def test_it_predicts_and_forecasts_units(name):
    model, X = stated(name), schedule(4000, [0, 3])
    y = model.simulate(X, random_state=1)[1::2]
    assert model.predict(X[:2])[1] == pytest.approx(y.mean(), abs=4 * y.std() / np.sqrt(len(y)))
    X = schedule(1, range(4))
    left = model.remaining_life(X, model.predict(X)).iloc[0]
    assert left["lower"] < left["median"] < left["upper"]
    assert 0.6 < (3 + left["median"]) / model.percentile_(0.5) < 1.3


def test_lives_are_those_of_the_formulas():
    sigma = np.sqrt(np.log1p(0.2**2))
    rate = stats.lognorm(sigma, scale=0.5 * np.exp(-(sigma**2) / 2))
    np.testing.assert_allclose(stated("line").percentile_(P), 10 / rate.isf(P), rtol=1e-6)
    alike = {"threshold": 10, "time_scale": "linear", "random_effects": False}
    gamma = GammaRE(**alike).assume({"rate": 4, "scale": 0.25})
    assert gamma.reliability_(9) == pytest.approx(stats.gamma(36, scale=0.25).cdf(10))
    wiener = WienerRE(**alike).assume({"rate": 2, "sigma": 0.5})
    np.testing.assert_allclose(
        wiener.percentile_(P), stats.invgauss(10 / 400, scale=400).ppf(P) / 2, rtol=1e-6
    )


@pytest.mark.parametrize("threshold", [True, False])
@pytest.mark.parametrize(("time", "value"), [(1e9, 1e-12), (1e-6, 1e10)])
def test_units_of_time_and_value_do_not_matter(time, value, threshold):
    params = {"rate_mean": 0.5, "rate_sd": 0.1}
    params = {name: one * value / time**1.3 for name, one in params.items()} | {
        "power": 1.3,
        "noise_sd": 0.2 * value,
    }
    model = LS(threshold=10 * value if threshold else None, path="power").assume(params)
    np.testing.assert_allclose(
        model.percentile_(P, threshold=10 * value), stated("power").percentile_(P) * time
    )
    X = schedule(3)
    y = model.simulate(X.assign(time=X["time"] * time), random_state=0)
    np.testing.assert_allclose(y, stated("power").simulate(X, random_state=0) * value)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "model",
    [
        LS(),
        ML(path="power", effects={"rate": "lognormal", "power": "normal"}, covariance="diagonal"),
        WienerRE(),
        GammaRE(method="pseudo"),
        InverseGaussianRE(time_scale="spline"),
        SemorFrailty(),
    ],
    ids=repr,
)
def test_a_fitted_model_supplies_what_its_parameters_leave_unsaid(model):
    X, y = load_alloy_a(return_X_y=True)
    fitted = clone(model).set_params(threshold=1.6, response="log").fit(X, y)
    again = fitted.assume(fitted.params_, reference=fitted.reference_)
    np.testing.assert_allclose(again.percentile_(P), fitted.percentile_(P), rtol=1e-6)
    np.testing.assert_allclose(
        again.simulate(X, random_state=0), fitted.simulate(X, random_state=0), rtol=1e-6
    )


def test_a_free_form_curve_keeps_its_shape_but_takes_another_spread():
    X = schedule(40)
    pilot = SemorFrailty(threshold=3).fit(X, stated("line").simulate(X, random_state=0))
    params = pilot.params_.to_dict()
    assert pilot.assume(params | {"frailty_sd": 0.3}).percentile_(0.1) < 0.95 * pilot.percentile_(0.1)
    with pytest.raises(DataError, match="curve_50"):
        pilot.assume(params | {"curve_50": 9.0})


@pytest.mark.parametrize(
    "model", [LS(path="linear"), WienerRE(time_scale="linear"), SemorFrailty()], ids=repr
)
def test_covariates_act_from_the_reference(model):
    covariates = HEAT | {"lot": "category"}
    effects = {"activation_energy[temp_c]": 0.3, "coefficient[lot=1]": np.log(2)}
    truth = ML(threshold=3, path="linear", covariates=covariates)
    truth = truth.assume(LINE | effects, reference={"temp_c": 60, "lot": 2})
    plain, at = stated("line").percentile_(0.1, threshold=3), {"temp_c": 40, "lot": 1}
    slower = np.exp(0.3 * 11604.518 * (1 / 313.15 - 1 / 333.15))
    assert truth.percentile_(0.1, at=at) == pytest.approx(plain * slower / 2)
    X = schedule(40).assign(temp_c=lambda X: 50 + 20 * (X["unit"] % 2), lot=lambda X: 1 + X["unit"] // 20)
    fitted = (
        clone(model).set_params(threshold=3, covariates=covariates).fit(X, truth.simulate(X, random_state=0))
    )
    again = fitted.assume(fitted.params_, reference=fitted.reference_)
    assert again.percentile_(0.1, at=at) == pytest.approx(fitted.percentile_(0.1, at=at))


@pytest.mark.parametrize("name", [name for name in STATED if name != "custom"])
def test_it_saves_and_loads(name, tmp_path):
    model, X = stated(name), schedule(2, range(4))
    save(model, tmp_path / "model.json")
    y = model.simulate(X, random_state=0)
    for again in (pickle.loads(pickle.dumps(model)), load(tmp_path / "model.json")):
        pd.testing.assert_frame_equal(again.remaining_life(X, y), model.remaining_life(X, y))
        assert again.findings_["code"].tolist() == ["assumed"] and again.n_units_ == 0
        with pytest.raises(DataError, match="assume"):
            again.summary()


def test_a_stored_file_keeps_opening():
    model = load(Path(__file__).with_name("adhesive.json"))
    assert model.percentile_(0.01, at={"temp_c": 25}) == pytest.approx(755.52, rel=1e-3)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.percentile_interval(0.1),
        lambda model: model.reliability_interval(5),
        lambda model: model.curve_interval(5),
        lambda model: model.time_scale_interval(5),
        lambda model: model.summary(),
        lambda model: model.unit_effects_,
        lambda model: model.log_likelihood_,
        diagnostics.residuals,
    ],
)
def test_what_needs_readings_is_refused(ask):
    with pytest.raises(DataError, match="stated with assume"):
        ask(stated("gamma"))


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (ML(), LINE, "path='auto'"),
        (GammaRE(), {"rate": 1, "scale": 1, "delta": 9}, "time_scale='auto'"),
        (GammaRE(time_scale="spline"), {"scale": 1, "delta": 9}, "cannot be stated"),
        (SemorFrailty(), {"noise_sd": 1}, "cannot be stated"),
        (ML(path="power"), LINE, "no 'power'"),
        (ML(path="linear"), LINE | {"powr": 1}, "powr"),
        (ML(path="linear"), LINE | {"rate_sd": -0.1}, "out of range"),
        (ML(path="linear"), LINE | {"rate_mean": -0.5}, "whichever way"),
        (ML(path="linear", effects={"rate": "normal"}), LINE | {"rate_mean": -0.5}, "whichever way"),
        (ML(path="linear"), LINE | {"noise_sd": np.nan}, "finite"),
        (ML(path="linear"), {"rate": 1, "noise_sd": 1}, "No parameter varies"),
        (ML(path="linear"), LINE | LEVELS | {"correlation[level, rate]": 1.2}, "out of range"),
        (ML(path="linear", response="log"), LINE, "start="),
        (ML(path="linear", threshold=5, direction="decreasing"), LINE, "wrong side"),
        (ML(path="linear", covariates=HEAT), LINE | {"activation_energy[temp_c]": 1}, "reference="),
        (GammaRE(time_scale="linear"), {"rate": 1, "scale": 1, "delta": 9, "gamma": 5}, "make it 9"),
        (WienerRE(time_scale="linear"), {"rate": 1, "sigma": 1, "theta": -1, "delta": 9}, "out of range"),
    ],
)
def test_what_cannot_be_stated_is_refused(model, params, message):
    with pytest.raises(ValueError, match=message):
        model.assume(params)


@pytest.mark.parametrize("model", [AutoModel(), Bootstrap(WienerRE())], ids=repr)
def test_meta_estimators_refuse_by_name(model):
    with pytest.raises(TypeError, match=type(model).__name__):
        model.assume(LINE)
