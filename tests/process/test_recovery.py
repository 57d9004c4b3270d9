"""The models against simulations of the processes."""

import numpy as np
import pytest
from scipy import stats

from degrakit import GammaRE, InverseGaussianRE, WienerRE
from degrakit.datasets import make_gamma, make_inverse_gaussian, make_wiener
from degrakit.exceptions import ModelFitWarning
from tests.plug_in import parameters_as_true

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")

TRUTH = {
    WienerRE: {"coefficient": 10, "power": 1.3, "theta": 0.3, "r": 0.54, "delta": 6},
    GammaRE: {"coefficient": 80, "power": 1.3, "gamma": 3.125, "delta": 25},
    InverseGaussianRE: {"coefficient": 10, "power": 1.3, "theta": 0.3, "sigma": 0.3},
}
MAKERS = {WienerRE: make_wiener, GammaRE: make_gamma, InverseGaussianRE: make_inverse_gaussian}
TIMES = np.arange(1, 11) / 10
FINE = np.arange(1, 1001) / 400


def heights(n_units, times=TIMES):
    return np.broadcast_to(10 * times**1.3, (n_units, times.shape[-1]))


def assert_recovers(model, truth):
    found = model.summary().loc[list(truth)]
    assert ((found["estimate"] - list(truth.values())).abs() < 3.5 * found["std_error"]).all(), found
    assert (found["std_error"] < 0.2 * found["estimate"].abs()).all(), found


def crossings(levels, threshold):
    """When paths read at the times FINE first pass a threshold."""
    past = levels >= threshold
    return np.where(past.any(axis=1), FINE[past.argmax(axis=1)], np.inf)


def test_parameters_and_life_are_recovered_on_own_schedules(family, paths, table):
    rng = np.random.default_rng(0)
    times = TIMES - rng.uniform(0, 0.08, (1000, 10))
    model = family(threshold=12, start=0).fit(*table(times, paths(family, heights(1000, times), rng)))
    assert model.time_scale_ == "power"
    assert_recovers(model, TRUTH[family])
    lives, t = crossings(paths(family, heights(3000, FINE), rng), 12), np.array([0.9, 1.0, 1.15, 1.3, 1.6])
    np.testing.assert_allclose(model.reliability_(t), (lives[:, None] > t).mean(axis=0), atol=0.035)


def test_the_simulators_state_their_true_life(family):
    _, y, life = MAKERS[family](3000, times=FINE, power=1.3, random_state=0)
    lives = crossings(y.to_numpy().reshape(3000, -1)[:, 1:], 1.5 if family is GammaRE else 10)
    p = np.array([0.05, 0.3, 0.6, 0.9])
    np.testing.assert_allclose((lives[:, None] <= life.ppf(p)).mean(axis=0), p, atol=0.03)


def test_standard_errors_match_the_spread_of_estimates(family, paths, table):
    rng = np.random.default_rng(0)
    model = family(threshold=12, time_scale="power")

    def b10():
        """The start is unknown, differs between units, and is never read."""
        value = paths(family, heights(60), rng) + rng.normal(1, 1, (60, 1))
        return model.fit(*table(TIMES, value)).percentile_interval(0.1).iloc[0]

    estimate, error, _, _ = np.array([b10() for _ in range(60)]).T
    lives = crossings(paths(family, heights(4000, FINE), rng) + rng.normal(1, 1, (4000, 1)), 12)
    assert estimate.mean() == pytest.approx(np.quantile(lives, 0.1), rel=0.025)
    assert error.mean() == pytest.approx(estimate.std(), rel=0.3)


def test_late_first_readings_that_agree_do_not_widen_the_life(paths, table):
    """Units are alike until their first reading, and fan out from there, just as under an odometer that starts at 2."""
    rng = np.random.default_rng(0)
    later = 10 * FINE[None, :].repeat(2000, axis=0)
    levels = np.insert(paths(GammaRE, later, rng), 0, 0.0, axis=1) + 20
    with pytest.warns(ModelFitWarning, match="still alike when first read"):
        model = GammaRE(threshold=26).fit(*table(2 + np.append(0, TIMES), levels[:300, :401:40]))
    np.testing.assert_allclose(
        model.percentile_([0.1, 0.9]) - 2, np.quantile(crossings(levels[:, 1:], 26), [0.1, 0.9]), rtol=0.06
    )


@pytest.mark.parametrize("noise", [0, 0.3])
def test_noise_is_found_and_measured_only_where_there_is_some(noise):
    X, y, life = make_wiener(400, delta=np.inf, noise=noise, random_state=0)
    model = WienerRE(threshold=10).fit(X, y)
    assert model.noise_ == (noise > 0)
    assert_recovers(model, {"sigma": 0.3, "theta": 0.3} | ({"noise": noise} if noise else {}))
    assert model.percentile_(0.1) == pytest.approx(life.ppf(0.1), rel=0.03)


def test_noisy_readings_are_smoothed_toward_the_true_path(paths, table):
    rng = np.random.default_rng(0)
    true = paths(WienerRE, heights(200), rng) + rng.normal(size=(200, 1))
    X, y = table(TIMES, true + rng.normal(0, 0.5, true.shape))
    assert np.std(WienerRE().fit(X, y).predict(X) - true.ravel()) < 0.33


@pytest.mark.parametrize("stepped", [False, True], ids=["constant", "step"])
@pytest.mark.parametrize("time_scale", ["auto", "spline"])
def test_activation_energy_is_recovered(family, paths, table, stepped, time_scale):
    rng = np.random.default_rng(0)
    celsius = np.repeat([60.0, 75, 90], 30)[:, None] + stepped * 15 * (TIMES > 0.5)
    speed = np.exp(0.7 * 11604.518 * (1 / 353.15 - 1 / (celsius + 273.15)))
    value = paths(family, 10 * np.cumsum(0.1 * speed * np.ones(10), axis=1) ** 1.3, rng)
    model = family(threshold=12, start=0, time_scale=time_scale, covariates={"celsius": "arrhenius"})
    model.fit(*table(TIMES, value, celsius=celsius))
    assert_recovers(model, {"activation_energy[celsius]": 0.7})
    expected = np.median(crossings(paths(family, heights(1000, FINE), rng), 12))
    assert model.percentile_(0.5, at={"celsius": 80}) == pytest.approx(expected, rel=0.07)


@pytest.mark.parametrize("effect", ["time", "scale", "mean"])
@pytest.mark.parametrize("method", ["mle", "pseudo"])
def test_the_three_covariate_forms_of_the_gamma_process(paths, table, effect, method):
    rng = np.random.default_rng(0)

    def levels(load, times):
        factor = np.exp(0.5 * load)
        gain = {"time": factor**1.3, "mean": factor, "scale": 1}[effect]
        return paths(GammaRE, gain * heights(len(load), times), rng) * (factor if effect == "scale" else 1)

    load = np.repeat([0.0, 1, 2], 60)[:, None]
    X, y = table(TIMES, levels(load, TIMES), load=load)
    model = GammaRE(threshold=12, start=0, covariates=["load"], covariate_effect=effect, method=method).fit(
        X, y
    )
    assert_recovers(model, {model.params_.index[-1]: 0.5, "power": 1.3})
    expected = np.quantile(crossings(levels(np.full((2000, 1), 0.5), FINE), 12), 0.1)
    assert model.percentile_(0.1, at={"load": 0.5}) == pytest.approx(expected, rel=0.06)
    assert model.simulate(X, random_state=0).mean() == pytest.approx(y.mean(), rel=0.07)
    assert model.predict(X.assign(unit=-1 - X["unit"])).mean() == pytest.approx(y.mean(), rel=0.04)


@pytest.mark.parametrize(
    ("model", "noise"), [(WienerRE, 0), (WienerRE, 0.5), (GammaRE, 0), (InverseGaussianRE, 0)]
)
@parameters_as_true()
def test_remaining_life_intervals_cover_and_narrow(model, noise, paths, table):
    rng = np.random.default_rng(0)
    levels = paths(model, heights(2100, FINE), rng)
    readings = levels[:, 39:400:40] + noise * rng.normal(size=(2100, 10))
    fitted = model(threshold=14, start=0).fit(*table(TIMES, readings[:100]))
    lives, widths = crossings(levels[100:], 14), []
    for count in (2, 5, 8):
        X, y = table(TIMES[:count], readings[100:, :count])
        left = fitted.remaining_life(X.assign(unit=X["unit"] + 100), y)
        wait = lives - TIMES[count - 1]
        assert 0.87 < np.mean((left["lower"] <= wait) & (wait <= left["upper"])) < 0.93
        widths.append(np.median(left["upper"] - left["lower"]))
    assert widths[0] > widths[1] > widths[2]


@pytest.mark.parametrize(
    ("model", "noise"), [(WienerRE, 0), (WienerRE, 0.5), (GammaRE, 0), (InverseGaussianRE, 0)]
)
def test_forecast_quantiles_invert_its_cdf_and_residuals_are_normal(model, noise, paths, table):
    rng = np.random.default_rng(0)
    value = paths(model, heights(300), rng) + noise * rng.normal(size=(300, 10))
    state = model(start=0).fit(*table(TIMES, value))._state()
    level = state.panel.value[state.panel.last] + np.geomspace(1e-3, 3, 300)
    with np.errstate(all="ignore"):
        forecast = state.fit.forecast(state.panel, np.empty((300, 0)))
        for p in (0.05, 0.5, 0.95):
            np.testing.assert_allclose(forecast.cdf(forecast.quantile(p, level), level), p, atol=2e-5)
        residuals = state.fit.residuals(state.panel).reshape(300, 10)
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(residuals[:, 1:].ravel(), residuals[:, :-1].ravel())[0, 1]) < 0.06


@pytest.mark.parametrize(
    ("model", "options", "resolution"),
    [(GammaRE, {}, 0.12), (InverseGaussianRE, {"sigma": 1, "theta": 0.03}, 1.0)],
)
def test_rounding_that_ties_a_third_of_the_readings_leaves_the_life_alone(model, options, resolution):
    X, y, _ = MAKERS[model](500, times=TIMES, random_state=0, **options)
    rounded = resolution * (y / resolution).round()
    assert (rounded.diff() == 0).sum() > 0.3 * 5000
    exact, coarse = (model(threshold=10 * resolution).fit(X, values) for values in (y, rounded))
    assert (exact.resolution_, coarse.resolution_) == (0, pytest.approx(resolution))
    np.testing.assert_allclose(coarse.percentile_([0.1, 0.5]), exact.percentile_([0.1, 0.5]), rtol=0.02)


def test_the_sandwich_matches_the_spread_of_the_pseudo_likelihood():
    def fit(seed):
        model = GammaRE(threshold=1.2, method="pseudo").fit(*make_gamma(150, random_state=seed)[:2])
        return model.percentile_interval(0.2).iloc[0]

    estimate, error, _, _ = np.array([fit(seed) for seed in range(60)]).T
    assert error.mean() == pytest.approx(estimate.std(), rel=0.25)


@pytest.mark.filterwarnings("ignore:The Chernoff band takes")
def test_the_chernoff_band_has_the_width_of_the_isotonic_error():
    """Λ is compared as the mean path, which takes out the error of (γ, δ) that the band ignores."""
    errors, widths = [], []
    for seed in range(40):
        times = np.random.default_rng(seed).uniform(0.05, 1, (1500, 1))
        model = GammaRE(method="pseudo", random_effects=False)
        model.fit(*make_gamma(1500, times=times, gamma=1e6, delta=8e6, random_state=seed)[:2])
        band = model.time_scale_interval([0.3, 0.5, 0.7], method="chernoff")
        errors.append((band["estimate"] * model.params_["scale"] * 8 - [3, 5, 7]) / band["std_error"])
        widths.append((band["upper"] - band["lower"]) / band["std_error"])
    assert 0.6 < np.std(errors) < 1.1
    np.testing.assert_allclose(widths, 2 * 0.998181 / 0.5134, rtol=1e-3)
