"""Densities, residuals and forecasts of the mixed-effect models, against exact theory and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from degrakit import NLMELeastSquares
from degrakit.datasets import load_alloy_a
from degrakit.datasets._table import as_table
from degrakit.paths import Custom
from tests.plug_in import parameters_as_true

T = np.arange(1.0, 11)


@pytest.fixture(scope="module")
def straight():
    """A linear model with normal effects, in which a unit's readings are jointly normal."""
    rng = np.random.default_rng(0)
    X, y = as_table(
        T, rng.normal(5, 1, (30, 1)) + rng.normal(2, 0.4, (30, 1)) * T + rng.normal(0, 0.5, (30, 10))
    )
    model = NLMELeastSquares(threshold=40, path="linear", effects={"level": "normal", "rate": "normal"}).fit(
        X, y
    )
    p = model.params_
    shared = p["correlation[level, rate]"] * p["level_sd"] * p["rate_sd"]
    spread, design = (
        np.array([[p["level_sd"] ** 2, shared], [shared, p["rate_sd"] ** 2]]),
        np.vander(T, 2, True),
    )
    means = p[["level_mean", "rate_mean"]].to_numpy()
    covariance = design @ spread @ design.T + p["noise_sd"] ** 2 * np.eye(10)
    gain = spread @ design.T @ np.linalg.inv(covariance)
    centred = y.to_numpy().reshape(30, 10) - design @ means
    return model, X, y, centred, covariance, means + centred @ gain.T, spread - gain @ design @ spread


def test_the_likelihood_is_that_of_a_multivariate_normal_given_the_first_reading(straight):
    model, _, _, centred, covariance, _, _ = straight
    whole = stats.multivariate_normal(cov=covariance).logpdf(centred)
    assert model.log_likelihood_ == pytest.approx(
        np.sum(whole - stats.norm(0, covariance[0, 0] ** 0.5).logpdf(centred[:, 0]))
    )


def test_residuals_are_the_cholesky_innovations(straight):
    model, _, _, centred, covariance, _, _ = straight
    state = model._state()
    found = state.fit.residuals(state.panel).reshape(30, 10)[np.argsort(state.panel.ids)]
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_allclose(
        found[:, 1:], np.linalg.solve(np.linalg.cholesky(covariance), centred.T).T[:, 1:], atol=1e-6
    )


def test_unit_effects_and_forecasts_follow_the_normal_posterior(straight):
    model, X, y, _, _, modes, posterior = straight
    np.testing.assert_allclose(model.unit_effects_, modes, rtol=1e-6)
    np.testing.assert_allclose(model.predict(X), (modes @ np.vander(T, 2, True).T).ravel(), rtol=1e-6)
    with parameters_as_true():
        table = model.remaining_life(X, y)
    for column, p in (("lower", 0.05), ("median", 0.5), ("upper", 0.95)):
        rows = np.column_stack([np.ones(30), 10 + table[column]])
        margin = (np.sum(rows * modes, axis=1) - 40) / np.sqrt(np.sum(rows @ posterior * rows, axis=1))
        np.testing.assert_allclose(stats.norm.cdf(margin), p, atol=1e-4)


def test_laplaces_density_is_close_to_the_integral():
    rng = np.random.default_rng(0)
    X, y = as_table(T, rng.gamma(4, 0.5, (8, 1)) * T + rng.normal(0, 0.5, (8, 10)))
    model = NLMELeastSquares(start=0, path="linear", effects={"rate": "gamma"}).fit(X, y)
    mean, sd, noise = model.params_
    rates = np.linspace(1e-3, 8, 4001)
    readings = stats.norm(rates[:, None, None] * T, noise).logpdf(y.to_numpy().reshape(8, 10)).sum(axis=2)
    prior = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).pdf(rates)
    exact = np.log(integrate.simpson(np.exp(readings.T) * prior, x=rates)).sum()
    assert model.log_likelihood_ == pytest.approx(exact, abs=0.05)


DESIGNS = {
    "paris": (
        {"path": "paris"},
        lambda t, z: (
            -np.log1p(-np.minimum((0.05 + 0.008 * z[0]) * (1.5 + 0.2 * z[1]) * t, 1 - 1e-12))
            / (1.5 + 0.2 * z[1])
        ),
        0.9,
    ),
    "power": (
        {"path": "power"},
        lambda t, z: 0.5 * np.exp(0.3 * z[0]) * (t / 10) ** (0.7 + 0.08 * z[1]),
        1.0,
    ),
    "custom": (
        {"path": Custom(lambda t, a, b: a * np.log1p(b * t), {"a": 1, "b": 1})},
        lambda t, z: 0.3 * np.exp(0.15 * z[0]) * np.log1p(0.5 * np.exp(0.3 * z[1]) * t),
        1.0,
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.filterwarnings("ignore:The model has")
def test_remaining_life_covers_new_units_and_narrows(design):
    options, curve, level = DESIGNS[design]
    rng = np.random.default_rng(0)

    def draw(n):
        z = rng.standard_normal((2, n, 1))
        return z, as_table(T, curve(T, z) + rng.normal(0, 0.008, (n, 10)), level)

    # One fit of 100 units moves the coverage by 2 points, so several are averaged. The custom curve is
    # extrapolated fivefold, where the error of such a fit, which the limits leave out, costs 3 points.
    n_fits, n_units = (1, 2000) if design == "custom" else (6, 100)
    covered, widths = np.zeros((2, n_fits, 3))
    for fit in range(n_fits):
        model = NLMELeastSquares(threshold=level, start=0, **options).fit(*draw(n_units)[1])
        z, (X, y) = draw(3000 // n_fits)
        for place, now in enumerate((3, 6, 9)):
            table = model.remaining_life(X[X["time"] <= now], y[X["time"] <= now])
            lower, upper = (curve(now + table[[end]].to_numpy(), z).ravel() for end in ("lower", "upper"))
            covered[fit, place] = np.mean(((lower < level) & (upper > level))[table["median"] > 0])
            widths[fit, place] = (table["upper"] - table["lower"]).median()
    np.testing.assert_allclose(covered.mean(axis=0), 0.9, atol=0.03)
    assert (np.diff(widths) < 0).all()


def test_a_crack_that_has_run_away_is_infinite_and_a_slow_one_is_still_followed():
    X, y = load_alloy_a(return_X_y=True)
    model = NLMELeastSquares(threshold=1.6, response="log", path="paris").fit(X, y)
    late = pd.DataFrame({"unit": -np.arange(1, 501), "time": 0.2})
    assert 0.3 < np.isinf(model.simulate(late, random_state=0)).mean() < 0.7
    assert np.isinf(model.predict(pd.DataFrame({"unit": [1, -1], "time": 0.5}))).all()
    t = np.arange(1, 16) / 50  # long after the typical crack has gone to infinity
    slow = pd.DataFrame({"unit": -1, "time": t}), 0.9 * (1 - 1.7 * t) ** (-1 / 1.7)
    life = (1 - (0.9 / 1.6) ** 1.7) / 1.7
    assert model.remaining_life(*slow)["median"].item() == pytest.approx(life - 0.3, rel=0.1)


@pytest.mark.parametrize("law", ["lognormal", "exponential"])
def test_residuals_of_simulated_units_are_standard_normal(law):
    rng = np.random.default_rng(0)
    X, y = as_table(T, rng.exponential(1, (400, 1)) * T**0.5 + rng.normal(0, 0.01, (400, 10)))
    state = NLMELeastSquares(start=0, path="power", effects={"rate": law}).fit(X, y)._state()
    with np.errstate(all="ignore"):
        sample = state.fit.resample(state.panel, rng)
        residuals = state.fit.residuals(sample).reshape(400, 10)
    assert min(stats.kstest(residuals[:, column], "norm").pvalue for column in (0, 1, 9)) > 0.003
