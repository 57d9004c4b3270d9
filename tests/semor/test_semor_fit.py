"""The curve, the frailties and the automatic choices."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from degrakit import SemorFrailty
from degrakit.datasets import make_semor
from degrakit.exceptions import DataError, ExtrapolationWarning, ModelFitWarning
from degrakit.model_selection import UnitKFold

TIMES = np.arange(1, 13) / 12


def straight(age):
    return age


def s_shaped(age):
    return expit(14 * (age - 0.5)) + 0.2 * age


def test_fit_is_the_least_squares_that_scipy_finds(ispline_basis):
    X, y, _ = make_semor(8, random_state=0)
    state = SemorFrailty(n_knots=2, random_level=False, min_slope=1e-6, tol=1e-13).fit(X, y)._state()
    panel, fit, knots = state.panel, state.fit, state.fit.population.curve.knots
    ends = knots[[0, -1]]

    def residuals(x):
        age = np.append(x[5:], 8 - x[5:].sum())[panel.unit] * panel.time
        inside = np.clip(age, *ends)
        basis = ispline_basis(inside, knots) + (age - inside)[:, None] * ispline_basis(inside, knots, 1)
        return panel.value - x[0] - basis @ x[1:5]

    found = least_squares(residuals, np.r_[0, np.full(4, 0.5), np.ones(7)], xtol=1e-14, ftol=1e-14)
    assert_allclose(fit.frailties[:7], found.x[5:], atol=1e-6)
    # Without a stated bound the knots may stretch with the ages, which moves the answer very slightly.
    assert_allclose(
        SemorFrailty(n_knots=2, random_level=False).fit(X, y)._state().fit.frailties, fit.frailties, atol=1e-3
    )


@pytest.mark.parametrize("design", ["i", "ii", "I", "II"])
def test_recovers_the_papers_designs(design):
    X, y, truth = make_semor(1500, model=design, leave_on_failure=True, random_state=0)
    model = SemorFrailty(threshold=5).fit(X, y)
    assert model.random_level_ == design.isupper()
    assert model.params_["noise_sd"] == pytest.approx(0.1, rel=0.03)
    assert_allclose(model.percentile_([0.1, 0.3, 0.5]), truth.ppf([0.1, 0.3, 0.5]), rtol=0.03)
    if design.isupper():
        assert model.params_["level_sd"] == pytest.approx(12**-0.5, rel=0.1)


@pytest.mark.parametrize("design", ["i", "ii", "iii", "I", "II", "III"])
def test_a_designs_lifetime_is_that_of_its_paths(design):
    times = np.array([0.7, 1.0, 1.3, 1.6])
    _, y, truth = make_semor(20_000, model=design, times=times, noise=0, random_state=0)
    assert_allclose((y.to_numpy().reshape(-1, 4) >= 5).mean(axis=0), truth.cdf(times), atol=0.012)


@pytest.mark.parametrize("design", ["i", "I"])
def test_reliability_is_that_of_simulated_paths(design, paths):
    X, y, _ = make_semor(12, model=design, noise=0.01, random_state=0)
    model, times = SemorFrailty(threshold=5).fit(X, y), np.array([1.0, 1.4, 1.8, 2.5])
    schedule, _ = paths(straight, np.ones(20_000), times, 0, np.random.default_rng(0))
    readings = model.simulate(schedule, random_state=0).reshape(-1, 4)
    assert_allclose((readings < 5).mean(axis=0), model.reliability_(times), atol=0.012)


@given(
    seed=st.integers(0, 2**32),
    n_units=st.integers(4, 12),
    power=st.floats(0.3, 3),
    noise=st.floats(0, 0.2),
    n_knots=st.sampled_from(["auto", 0, 2, 7]),
    random_level=st.sampled_from(["auto", True, False]),
    start=st.sampled_from([None, 0]),
)
def test_any_fitted_curve_rises_and_inverts(paths, seed, n_units, power, noise, n_knots, random_level, start):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0.02, 1, (n_units, 10)))
    X, y = paths(lambda age: 2 * age**power, rng.lognormal(0, 0.3, n_units), times, noise, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelFitWarning)
        model = SemorFrailty(n_knots=n_knots, random_level=random_level, start=start).fit(X, y)
    curve = model._state().fit.population.curve
    ages = np.union1d(np.linspace(0, 3 * curve.knots[-1], 301), curve.knots[-1] * np.array([1.0001, 1e3]))
    values, slopes = curve(ages)
    assert (np.diff(values) >= 0).all()
    assert (slopes > 0).all()
    assert_allclose(curve.inverse(values), ages, rtol=1e-6, atol=1e-8)
    assert model.unit_effects_["frailty"].mean() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:The residuals show a pattern")
def test_min_slope_bounds_the_curve_in_the_users_units(paths):
    rng = np.random.default_rng(0)
    X, y = paths(
        lambda age: -30 * np.minimum(age / 100, 0.6), rng.uniform(0.8, 1.2, 12), 100 * TIMES, 0.1, rng
    )

    def least_slope(model):
        state = model.fit(X, y)._state()
        scale = state.encoding.scale
        return state.fit.population.curve.slopes.min() * scale.value / scale.time

    assert least_slope(SemorFrailty(n_knots=4, start=0)) < 0.005
    assert least_slope(SemorFrailty(n_knots=4, start=0, min_slope=0.05)) == pytest.approx(0.05)


def test_frailties_are_held_within_their_bounds(paths):
    frailties = np.array([0.3, 0.9, 0.95, 1, 1, 1.05, 1.1, 1.7])
    X, y = paths(np.expm1, frailties, TIMES, 0.01, np.random.default_rng(0))
    with pytest.warns(ModelFitWarning, match=r"units \((0, 7|7, 0)\) are held"):
        found = SemorFrailty(n_knots=2, start=0, frailty_bounds=(0.5, 1.5)).fit(X, y).unit_effects_["frailty"]
    assert_allclose([found.min(), found.mean(), found.max()], [0.5, 1, 1.5])


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_a_power_law_is_continued_with_a_warning(paths, power):
    rng = np.random.default_rng(0)
    frailties = np.linspace(0.7, 1.3, 21)
    X, y = paths(lambda age: age**power, frailties, TIMES, 0.002, rng)
    model = SemorFrailty(start=0).fit(X, y)
    assert model.percentile_(0.5, threshold=0.8**power) == pytest.approx(0.8, rel=0.01)
    with pytest.warns(ExtrapolationWarning, match="beyond the fitted curve"):
        assert model.percentile_(0.5, threshold=4**power) == pytest.approx(4, rel=0.05)


def test_a_falling_threshold_is_met_where_it_is_at_each_time():
    X, y, _ = make_semor(20, random_state=0)
    model = SemorFrailty().fit(X, y)
    moving = model.reliability_([1.0, 1.5], threshold=lambda t: 6 - t)
    assert_allclose(moving, [model.reliability_(1.0, threshold=5), model.reliability_(1.5, threshold=4.5)])


@pytest.mark.parametrize(("curve", "fewest", "most"), [(straight, 0, 1), (s_shaped, 3, 12)])
@pytest.mark.filterwarnings("ignore:The residuals show a pattern")
def test_held_out_density_and_auto_suit_the_knots_to_the_path(paths, curve, fewest, most):
    searched, chosen = [], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, y = paths(curve, rng.uniform(0.7, 1.3, 20), TIMES, 0.02, rng)
        grid = {"n_knots": [0, 1, 2, 4, 8]}
        searched.append(GridSearchCV(SemorFrailty(), grid, cv=UnitKFold(4)).fit(X, y).best_params_["n_knots"])
        chosen.append(SemorFrailty().fit(X, y).n_knots_)
    assert fewest <= np.median(searched) <= most
    assert fewest <= np.median(chosen) <= most


def test_a_replicate_makes_the_choices_anew(paths):
    rng = np.random.default_rng(0)
    frailties, levels = rng.uniform(0.7, 1.3, 20), rng.normal(0, 0.1, 20)
    plain = SemorFrailty().fit(*paths(straight, frailties, TIMES, 0.02, rng))._state()
    bent = SemorFrailty().fit(*paths(lambda age: age**4, frailties, TIMES, 0.02, rng))._state()
    levelled = SemorFrailty().fit(*paths(straight, frailties, TIMES, 0.02, rng, levels))._state()
    assert bent.fit.n_knots > plain.fit.n_knots
    assert levelled.fit.random_level > plain.fit.random_level
    for data, hint in ((plain, bent), (bent, plain), (plain, levelled), (levelled, plain)):
        warm = SemorFrailty()._fit_panel(data.panel, hint.fit)
        assert (warm.n_knots, warm.random_level) == (data.fit.n_knots, data.fit.random_level)
        assert_allclose(warm.frailties, data.fit.frailties, atol=2e-3)


@pytest.mark.parametrize("stepped", [False, True])
def test_recovers_an_activation_energy(paths, stepped):
    rng = np.random.default_rng(0)
    celsius = np.tile(np.repeat([60.0, 75, 90], 4), (90, 1))
    if not stepped:
        celsius = np.repeat([60.0, 75, 90], 30)[:, None] * np.ones(12)
    clock = np.cumsum(np.exp(0.6 * 11604.518 * (1 / 348.15 - 1 / (celsius + 273.15))), axis=1) / 12
    X, y = paths(lambda age: age + age**2, rng.uniform(0.75, 1.25, 90), clock, 0.02, rng)
    X = X.assign(time=np.tile(TIMES, 90), celsius=celsius.ravel())
    model = SemorFrailty(threshold=2, start=0, covariates={"celsius": "arrhenius"}).fit(X, y)
    energy = model.summary().loc["activation_energy[celsius]"]
    assert energy["std_error"] < 0.02
    assert energy["estimate"] == pytest.approx(0.6, abs=3 * energy["std_error"])
    assert model.percentile_(0.5, at={"celsius": 75}) == pytest.approx(1, rel=0.07)


def test_one_stress_history_with_many_knots_is_reported(paths):
    rng, step = np.random.default_rng(0), np.repeat([0.0, 1.0], 6)
    X, y = paths(np.sqrt, rng.uniform(0.75, 1.25, 20), np.cumsum(np.exp(step)) / 12, 0.02, rng)
    with pytest.warns(ModelFitWarning, match="mimic its later steps"):
        SemorFrailty(start=0, n_knots=4, covariates=["load"]).fit(
            X.assign(time=np.tile(TIMES, 20), load=np.tile(step, 20)), y
        )


def test_noise_that_swamps_the_frailties_is_reported(paths):
    X, y = paths(straight, np.ones(20), TIMES, 0.15, np.random.default_rng(0))
    with pytest.warns(ModelFitWarning, match="Noise explains most"):
        SemorFrailty(start=0).fit(X, y)


def test_too_few_iterations_are_reported():
    with pytest.warns(ConvergenceWarning):
        assert not SemorFrailty(max_iter=1).fit(*make_semor(random_state=0)[:2]).converged_


def test_too_many_knots_for_the_readings():
    with pytest.raises(DataError, match="use fewer knots"):
        SemorFrailty(n_knots=40).fit(*make_semor(4, random_state=0)[:2])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_knots", 51),
        ("n_knots", -1),
        ("min_slope", 0),
        ("bandwidth", "scott"),
        ("bandwidth", 0),
        ("frailty_bounds", (2, 3)),
        ("frailty_bounds", 5),
        ("random_level", "yes"),
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        SemorFrailty(**{name: value}).fit(*make_semor(random_state=0)[:2])
