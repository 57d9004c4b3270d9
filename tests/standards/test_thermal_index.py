import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.standards import ThermalIndex

METHODS = ["least_squares", "likelihood"]


def published(reference, name, p, method):
    with warnings.catch_warnings(action="ignore", category=ModelFitWarning):
        material = ThermalIndex(time="hours", temperature="temp_c", retention=p, method=method)
        return material.fit(*reference(f"standards/ti_{name}"))


@pytest.mark.parametrize(
    ("name", "p", "ends", "line", "index", "codes"),
    [
        ("adhesive_bond_b", 0.7, [2063.092, 797.190, 206.168], "-13.7805 + 5535.0907", 21.566, []),
        (
            "adhesive_bond_b",
            0.5,
            [np.nan, 2240.719, 435.921],
            "-21.0476 + 8128.4253",
            38.901,
            ["oven_left_out", "few_ovens"],
        ),
        ("polymer_y", 0.8, [3662.582, 929.867, 438.487], "-7.3640 + 3519.6798", 11.513, []),
    ],
)
def test_reference_values_by_least_squares(reference, name, p, ends, line, index, codes):
    material = published(reference, name, p, "least_squares")
    np.testing.assert_array_equal(material.end_times_.round(3), ends)
    assert (round(material.index_, 3), material.findings_["code"].tolist()) == (index, codes)
    assert line in material.summary()
    assert np.isnan(material.std_error_)


@pytest.mark.parametrize(
    ("name", "p", "index", "error"),
    [
        ("adhesive_bond_b", 0.7, 25.62, 3.10),
        ("adhesive_bond_b", 0.5, 32.76, 2.98),
        ("polymer_y", 0.8, 13.73, 2.60),
        ("polymer_y", 0.5, 48.27, 1.71),
    ],
)
def test_reference_values_by_likelihood(reference, name, p, index, error):
    material = published(reference, name, p, "likelihood")
    assert (round(material.index_, 2), round(material.std_error_, 2)) == (index, error)
    printed = {
        "adhesive_bond_b": {
            "alpha": "87.212",
            "nu_0": "-37.248",
            "nu_1": "14917",
            "gamma": "0.7270",
            "sigma": "8.2014",
        }
        | {"rho": "0.0000", "log_likelihood": "-288.9057"},
        "polymer_y": {
            "alpha": "103.303",
            "nu_0": "-17.787",
            "nu_1": "9418.1",
            "gamma": "0.3929",
            "sigma": "2.101",
        }
        | {"rho": "0.0145", "log_likelihood": "-164.2464"},
    }[name]
    for key, text in printed.items():
        assert f"{material._coefficients[key]:.{len(text.partition('.')[2])}f}" == text


def test_least_squares_agrees_with_a_search_along_each_polynomial(ovens):
    X, y = ovens()
    X.loc[:1, "temperature"] = 195  # which gives that oven its own unaged mean
    X = X.query("temperature != 210 or time in (400, 1800)")  # and this one a quadratic
    y, ends = y[X.index], []
    for celsius, initial, degree in [(180, y[:4].mean(), 3), (195, y[:2].mean(), 3), (210, y[:4].mean(), 2)]:
        means = y[(X["temperature"] == celsius) & (X["time"] > 0)].groupby(X["time"]).mean() / initial
        curve = np.poly1d(np.polyfit([0, *means.index], [1, *means], degree))
        ends.append(optimize.brentq(curve - 0.5, 0, means.index[-1]))
    line = stats.linregress(1 / (np.array([180, 195, 210]) + 273.16), np.log(ends))
    material = ThermalIndex(hours=20_000).fit(X, y)
    np.testing.assert_allclose(material.end_times_, ends)
    assert material.index_ == pytest.approx(line.slope / (np.log(20_000) - line.intercept) - 273.16)


def test_straight_lines_have_their_exact_end_times():
    X = pd.DataFrame(
        [(c, t) for c in (100, 120) for t in (0, 100, 200, 300, 400)], columns=["temperature", "time"]
    )
    material = ThermalIndex().fit(X, 1 - X["time"] / X["temperature"].map({100: 700, 120: 450}))
    np.testing.assert_allclose(material.end_times_, [350, 225], rtol=1e-10)


def test_the_likelihood_agrees_with_a_general_optimiser_on_the_full_covariance(ovens):
    X, y = ovens(shared=2.0)
    X = X.drop(index=[5, 6, 7, 20, 41])
    y, t, x = y[X.index].to_numpy(), X["time"].to_numpy(), 1 / (X["temperature"].to_numpy() + 273.16)
    same = (t[:, None] == t) & (x[:, None] == x)

    def cost(theta):  # the index is itself a parameter, so that its error needs no delta method
        index, alpha, nu, gamma, sigma, rho = theta
        mean = alpha / (1 + (t / (1e5 * np.exp(1000 * nu * (x - 1 / (index + 273.16))))) ** gamma)
        covariance = sigma**2 * (rho * same + (1 - rho) * np.eye(len(t)))
        return (
            np.linalg.slogdet(2 * np.pi * covariance)[1] + (y - mean) @ np.linalg.solve(covariance, y - mean)
        ) / 2

    bounds = [(50, 170), (50, 100), (3, 20), (0.5, 3), (0.5, 10), (0, 0.95)]
    best = optimize.minimize(cost, [110, 80, 9, 1.3, 3, 0.5], method="SLSQP", bounds=bounds, tol=1e-12)
    steps = 1e-3 * np.eye(6)
    slopes = [[cost(best.x + a + b) - cost(best.x + a - b) for b in steps] for a in (*steps, *-steps)]
    hessian = np.subtract(slopes[:6], slopes[6:]) / 4e-6
    material = ThermalIndex(method="likelihood").fit(X, y)
    assert 0.1 < best.x[5] == pytest.approx(material._coefficients["rho"], abs=1e-3)
    assert material.index_ == pytest.approx(best.x[0], abs=2e-3)
    assert material.std_error_ == pytest.approx(np.sqrt(np.linalg.inv(hessian)[0, 0]), rel=2e-3)


def test_the_likelihood_recovers_exact_data(ovens):
    material = ThermalIndex(method="likelihood").fit(*ovens(noise=0))
    assert material.index_ == pytest.approx(1 / (1 / 453.16 + np.log(1e5 / 3000) / 9000) - 273.16)
    assert material.end_times_[180] == pytest.approx(3000)
    assert material.std_error_ < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_the_units_do_not_matter_and_unaged_specimens_need_no_oven(ovens, method):
    X, y = ovens(shared=1.0)
    one = ThermalIndex(method=method).fit(X, y)
    X = X.assign(time=X["time"] * 3600, temperature=X["temperature"].where(X["time"] > 0))
    other = ThermalIndex(method=method, hours=3.6e8).fit(X, y * 1e9)
    np.testing.assert_allclose([other.index_, other.std_error_], [one.index_, one.std_error_], rtol=1e-5)


def test_ovens_that_fall_short_are_named(ovens):
    X, y = ovens(times=(100, 200, 400))
    with pytest.raises(DataError, match=r"needs two ovens that reach the end point.*180 °C fell only to 9"):
        ThermalIndex().fit(X, y)
    with pytest.warns(ModelFitWarning, match="No oven reached the end point"):
        ThermalIndex(method="likelihood").fit(X, y)
    X, y = ovens()
    X = X.query("temperature != 195 or time == 5000")
    with pytest.warns(ModelFitWarning, match="195 °C has fewer than 3 points"):
        assert ThermalIndex().fit(X, y[X.index]).end_times_.isna().tolist() == [False, True, False]


def test_times_that_look_like_days_are_named(ovens):
    X, y = ovens(times=(400, 900, 1800, 4000))
    with pytest.warns(ModelFitWarning, match="convert them to hours"):
        ThermalIndex().fit(X.assign(time=X["time"] / 24), y)


def test_a_name_that_says_fahrenheit_is_heeded(ovens):
    X, y = ovens()
    with pytest.warns(ModelFitWarning, match="taken as °C"):
        ThermalIndex(temperature="temp_f").fit(X.rename(columns={"temperature": "temp_f"}), y)


def test_a_slip_is_found_with_one_specimen_a_cell(ovens):
    X, y = ovens(noise=0.5)
    X = X.drop_duplicates()
    with pytest.warns(ModelFitWarning, match="far from their neighbours.*180 °C.* 900"):
        ThermalIndex(method="likelihood").fit(X, y[X.index].mask(X.index == 8, y / 10))


def test_the_summary_shows_each_mean(ovens):
    X, y = ovens()
    summary = ThermalIndex().fit(X, y).summary()
    for share in y[4:].groupby([X["temperature"], X["time"]]).mean() / y[:4].mean():
        assert f"{share:.6g}" in summary


def test_ovens_out_of_order_are_named(ovens):
    X, y = ovens()
    with pytest.warns(ModelFitWarning, match="hotter oven lasted longer"):
        ThermalIndex().fit(X.replace({"temperature": {195: 210, 210: 195}}), y)


@pytest.mark.parametrize("method", METHODS)
def test_a_refusal_names_the_rule(ovens, method):
    X, y = ovens()
    cases = {
        "unaged specimens": (X[4:], y[4:]),
        "two temperatures or more": (X[:24], y[:24]),
        "sooner in a hotter oven": (X.assign(temperature=400 - X["temperature"]), y),
        "must be above 0": (X, y - 100),
        "has no temperature.*row 9": (X.assign(temperature=X["temperature"].mask(X.index == 9)), y),
        "holds dates": (X.assign(time=pd.Timestamp("2020") + pd.to_timedelta(X["time"], "h")), y),
        "two ovens|falls with time|no clear maximum": (X, 160 - y),
        "two ovens|no clear maximum|falls with time": (X, 0 * y + 80),
    }
    for message, data in cases.items():
        with pytest.raises(DataError, match=message):
            ThermalIndex(method=method).fit(*data)
