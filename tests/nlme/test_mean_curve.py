"""OLS and WLS on the mean curve, against Wu & Shao (1999) and their formulas written out in full."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

from degrakit import NLMELeastSquares
from degrakit.datasets import load_alloy_a, make_fatigue, make_resistor
from degrakit.datasets._table import as_table
from degrakit.exceptions import ModelFitWarning
from degrakit.paths import Custom

RESISTOR = {"threshold": 0.02, "start": 0, "path": "power", "effects": {"rate": "exponential"}}
FATIGUE = {
    "threshold": 1.6,
    "response": "log",
    "path": "paris",
    "effects": {"rate": "normal", "power": "normal"},
    "covariance": "shared",
}
TABLE_1 = {
    0.05: (12.51, 11.95, 13.07),
    0.10: (22.10, 21.05, 23.15),
    0.20: (47.94, 45.33, 50.55),
    0.30: (89.79, 84.23, 95.34),
    0.40: (162.01, 150.68, 173.35),
    0.50: (296.19, 272.80, 319.57),
    0.60: (572.92, 521.74, 624.10),
    0.70: (1245.39, 1118.24, 1372.54),
    0.80: (3432.42, 3022.83, 3842.01),
    0.90: (17381.29, 14813.75, 19948.83),
    0.95: (82382.92, 67925.09, 96840.75),
}


def user_covariance(model, names):
    """The covariance of some of ``params_``, by the delta method."""
    state = model._state()

    def values(vector):
        found = state.fit.moved(vector).parameters(state.encoding.scale)
        return np.array([found[name].value for name in names])

    slopes = optimize.approx_fprime(state.fit.vector, values, 1e-7)
    return slopes @ state.covariance @ slopes.T


def test_table_1_and_its_covariance_with_a_warning_that_the_spread_is_wrong(reference):
    X, y = reference("metal_film_resistor", "unit not in ['x41', 'x47']")
    with pytest.warns(ModelFitWarning, match="spread of 'rate' contradicts the units: it is 5"):
        model = NLMELeastSquares(method="ols", **RESISTOR).fit(X.assign(time=X["time"] / 1000), y)
    np.testing.assert_allclose(model.params_[["rate_mean", "power"]], [0.002074, 0.46262], rtol=2e-4)
    found = model.percentile_interval(list(TABLE_1), confidence=0.9, method="wald")
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], list(TABLE_1.values()), rtol=0.001)
    covariance = user_covariance(model, ["rate_mean", "power"]) * 1e7
    np.testing.assert_allclose(covariance.ravel()[1:], [-1.233, -1.233, 272.86], rtol=0.002)
    assert covariance[0, 0] == pytest.approx(0.0123, abs=5e-5)


def test_the_default_takes_the_resistors_spread_from_the_units(reference):
    X, y = reference("metal_film_resistor", "unit not in ['x41', 'x47']")
    model = NLMELeastSquares(threshold=0.02, start=0, path="power", effects={"rate": "gamma"}).fit(X, y)
    assert model.params_["rate_sd"] / model.params_["rate_mean"] == pytest.approx(0.2, abs=0.01)
    assert model.percentile_(0.05) == pytest.approx(73000, rel=0.06)


@pytest.mark.parametrize("balanced", [True, False])
def test_wls_is_theorem_3_or_4_written_out_with_dense_matrices(balanced):
    X, y, _ = make_resistor(60, times=[0.5, 1, 2, 4.6], noise=4e-4, random_state=0)
    kept = balanced | (np.random.default_rng(0).random(len(y)) < 0.8)
    X, y = X[kept], y[kept].to_numpy() * 1e3
    t, same = X["time"].to_numpy(), X["unit"].to_numpy()[:, None] == X["unit"].to_numpy()

    def mean(theta):
        return theta[0] * t ** theta[1]

    model = NLMELeastSquares(**RESISTOR | {"method": "wls", "threshold": None}).fit(X, y)

    def covariance(theta):
        r = y - mean(theta)
        if balanced:
            return np.kron(np.eye(60), r.reshape(60, 4).T @ r.reshape(60, 4) / 60)
        noise = max(np.mean(r**2 - mean(theta) ** 2), model.params_["noise_sd"] ** 2)
        return same * np.outer(mean(theta), mean(theta)) + noise * np.eye(len(t))

    ordinary = optimize.least_squares(lambda theta: y - mean(theta), [2, 0.5]).x
    root = np.linalg.cholesky(covariance(ordinary))
    theta = optimize.least_squares(
        lambda theta: linalg.solve_triangular(root, y - mean(theta), lower=True), ordinary
    ).x
    slopes = np.column_stack([mean(theta) / theta[0], mean(theta) * np.log(t)])
    expected = np.linalg.inv(slopes.T @ np.linalg.solve(covariance(theta), slopes))
    assert abs(theta[1] - ordinary[1]) > 1e-4
    np.testing.assert_allclose(model.params_[["rate_mean", "power"]], theta, rtol=2e-5)
    np.testing.assert_allclose(user_covariance(model, ["rate_mean", "power"]), expected, rtol=2e-3)


def test_alloy_a_by_the_mean_of_the_paths_still_on_test():
    with pytest.warns(ModelFitWarning, match="spread of 'power' contradicts"):
        model = NLMELeastSquares(method="ols", **FATIGUE).fit(*load_alloy_a(return_X_y=True))
    np.testing.assert_allclose(
        model.params_[["rate_mean", "rate_sd", "power_mean"]], [3.74, 0.63, 1.39], atol=0.015
    )


@pytest.mark.parametrize("method", ["ols", "wls"])
@pytest.mark.filterwarnings("ignore:The spread between units is barely identified")
def test_units_that_leave_on_failure_do_not_bias_the_fit(method):
    X, y, _ = make_fatigue(4000, sd=(0.7, 0.7), noise=1e-3, leave_on_failure=True, random_state=0)
    table = NLMELeastSquares(method=method, **FATIGUE).fit(X, y).summary().iloc[:3]
    assert ((table["estimate"] - [3.6572, 0.7, 1.5875]).abs() < 3.5 * table["std_error"]).all()
    assert (table["std_error"] < 0.03).all()


def test_a_spread_that_bends_the_mean_is_found_from_it():
    """The curve of the paper's Example 1."""
    rng, t = np.random.default_rng(0), np.arange(1.0, 13)
    X, y = as_table(
        t, -5 * np.expm1(-rng.lognormal(-1.5, 0.6, (3000, 1)) * t) + rng.normal(0, 0.02, (3000, 12))
    )
    built_in, custom = (
        NLMELeastSquares(start=0, path=path, effects={"rate": "lognormal"}, method="ols").fit(X, y)
        for path in (
            "saturating",
            Custom(lambda t, span, rate: -span * np.expm1(-rate * t), {"span": 1, "rate": 1}),
        )
    )
    table = built_in.summary().iloc[:3]
    mean = np.exp(-1.5 + 0.18)
    assert (
        (table["estimate"] - [5, mean, mean * np.sqrt(np.expm1(0.36))]).abs() < 3.5 * table["std_error"]
    ).all()
    assert (table["std_error"] < 0.1 * table["estimate"]).all()
    pd.testing.assert_frame_equal(custom.summary(), built_in.summary(), rtol=0.01)


@pytest.mark.parametrize("method", ["ols", "wls"])
@pytest.mark.parametrize("law", ["normal", "lognormal", "gamma", "weibull"])
def test_the_spread_of_a_slope_is_not_identified_and_comes_from_the_units(reference, method, law):
    model = NLMELeastSquares(threshold=10, path="linear", effects={"rate": law})
    expected = model.fit(*reference("gaas_laser")).percentile_interval(0.1)
    with pytest.warns(ModelFitWarning, match="not identified by the mean curve"):
        model.set_params(method=method).fit(*reference("gaas_laser"))
    assert model.method_ == method
    np.testing.assert_allclose(model.percentile_(0.1), expected["estimate"], rtol=1e-3)
    np.testing.assert_allclose(model.percentile_interval(0.1)["lower"], expected["lower"], rtol=0.04)


def test_sample_weights_from_few_units_are_doubted():
    with pytest.warns(ModelFitWarning, match="few units for so many reading times"):
        NLMELeastSquares(method="wls", **RESISTOR).fit(*make_resistor(10, random_state=0)[:2])
