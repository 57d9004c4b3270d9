"""Densities, standard errors, resampling and forecasts."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from degrakit import SemorFrailty
from degrakit.datasets import make_semor
from degrakit.datasets._table import as_table
from tests.plug_in import parameters_as_true


def fitted(design, n_units=15, seed=0, **settings):
    X, y, _ = make_semor(n_units, model=design, random_state=seed)
    return SemorFrailty(threshold=5, **settings).fit(X, y)


@pytest.mark.parametrize("design", ["i", "I"])
def test_log_density_is_the_integral_over_the_frailty(design):
    state = fitted(design, 6)._state()
    fit, panel, population = state.fit, state.panel, state.fit.population
    grid, step = np.linspace(0, 3, 12_001, retstep=True)
    kernels = sum(
        norm.pdf(sign * grid[:, None], fit.frailties, population.frailty.bandwidth) for sign in (1, -1)
    )

    def density(rows):
        covariance = population.noise_variance * np.eye(len(rows)) + population.level_variance
        residuals = panel.value[rows] - population.path(grid[:, None], panel.time[rows])
        return logsumexp(multivariate_normal(cov=covariance).logpdf(residuals), b=kernels.mean(axis=1) * step)

    units = [np.flatnonzero(panel.unit == unit) for unit in range(6)]
    assert_allclose(fit.log_density(panel), [density(rows) - density(rows[:1]) for rows in units], atol=2e-3)


@pytest.mark.parametrize("design", ["i", "II"])
def test_standard_errors_match_the_spread_of_the_estimates(design):
    found = []
    for seed in range(120):
        model = fitted(design, 30, seed, n_knots=3, random_level=design.isupper())
        tables = (
            model.percentile_interval([0.1, 0.5]),
            model.summary().loc[["curve_50", "frailty_sd", "noise_sd"]],
        )
        found.append(np.vstack([table[["estimate", "std_error"]] for table in tables]))
    estimates, errors = np.moveaxis(found, -1, 0)
    ratios = np.median(errors, axis=0) / estimates.std(axis=0)
    assert ratios.min() > 0.85
    assert ratios.max() < 1.35


def test_residuals_are_independent_standard_normals():
    state = fitted("I", 400)._state()
    residuals = state.fit.residuals(state.panel).reshape(400, 10)
    assert np.isnan(residuals[:, 0]).all()
    assert_allclose(np.cov(residuals[:, 1:].T), np.eye(9), atol=0.22)
    assert residuals[:, 1:].std() == pytest.approx(1, abs=0.04)


def test_first_residuals_are_normal_though_the_frailty_is_skewed(paths):
    rng = np.random.default_rng(0)
    X, y = paths(np.expm1, rng.lognormal(-1, 0.6, 1000), np.linspace(0.2, 1, 5), 0.002, rng)
    state = SemorFrailty(start=0).fit(X, y)._state()
    first = state.fit.residuals(state.panel)[state.panel.first]
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
    assert_allclose(np.quantile(first, shares), norm.ppf(shares), atol=0.2)


def test_resampling_smooths_the_frailties_and_reuses_the_residuals():
    state = fitted("i", n_knots=2)._state()
    fit, rng = state.fit, np.random.default_rng(0)
    many = state.panel.take(np.zeros(4000, dtype=int))
    exact = replace(fit, residual_pool=np.zeros(1)).resample(many, np.random.default_rng(1)).value
    frailties = fit.population.curve.inverse(exact[many.last])
    assert frailties.var() == pytest.approx(
        fit.frailties.var() + fit.population.frailty.bandwidth**2, rel=0.06
    )
    errors = fit.resample(many, np.random.default_rng(1)).value - exact
    assert np.abs(rng.choice(errors, 500)[:, None] - fit.residual_pool).min(axis=1).max() < 1e-9
    assert errors.var() == pytest.approx(fit.population.noise_variance, rel=0.05)


@pytest.mark.parametrize("spread", [0.0, 0.3])
@parameters_as_true()
def test_remaining_life_covers_and_narrows(paths, spread):
    rng, times = np.random.default_rng(0), np.linspace(0.1, 1.9, 19)

    def draw(size):
        frailties, levels = rng.uniform(0.6, 1.4, size), rng.normal(0, spread, size)
        return *paths(np.exp, frailties, times, 0.1, rng, levels), np.log(5 - levels) / frailties

    covered = []
    for _ in range(4):
        model = SemorFrailty(threshold=5).fit(*draw(100)[:2])
        X, y, lives = draw(500)
        X, widths = X.assign(unit=X["unit"] + 100), []
        for now in (0.3, 0.6, 0.9):
            seen = X["time"] < now + 0.01
            table = model.remaining_life(X[seen], y[seen]).sort_index()
            covered.append((table["lower"] <= lives - now) & (lives - now <= table["upper"]))
            widths.append((table["upper"] - table["lower"]).mean())
        assert widths[0] > widths[1] > widths[2]
    assert 0.87 < np.mean(covered) < 0.93


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_errors_hold_with_one_reading_before_and_one_after():
    # Such readings say nothing of a bend, so the information is singular.
    rng, lives = np.random.default_rng(0), []
    for _ in range(40):
        rates, levels = rng.normal(1, 0.15, (12, 1)), rng.normal(0, 0.1, (12, 1))
        X, y = as_table(np.array([0.0, 1.0]), levels + rates * [0, 1] + rng.normal(0, 0.02, (12, 2)))
        life = SemorFrailty(threshold=0.7).fit(X, y).percentile_interval(0.5).iloc[0]
        rescaled = SemorFrailty(threshold=0.7 * 3.7).fit(X.assign(time=7.3 * X["time"]), 3.7 * y)
        assert_allclose(rescaled.percentile_interval(0.5).iloc[0] / 7.3, life, rtol=1e-3)
        lives.append(life)
    estimates, errors = np.transpose(lives)[:2]
    assert np.median(errors) == pytest.approx(estimates.std(), rel=0.3)
