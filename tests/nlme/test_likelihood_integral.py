"""The marginal likelihood and its derivatives, against direct integration and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from degrakit._models.nlme.likelihood.marginal import Coordinates, Marginal, information, log_marginal
from degrakit._models.nlme.likelihood.population import Form, Population, Theta
from degrakit._models.nlme.likelihood.posterior import Posterior
from degrakit._models.nlme.solver.laplace import Laplace, expansion_serves
from degrakit._models.nlme.solver.maximum_likelihood import fit_marginal
from degrakit._panel import Panel
from degrakit.paths import Custom, Linear, Paris, Power, Saturating

N, L = "normal", "lognormal"
HYPERBOLA = Custom(lambda t, span, half: span * t / (half + t), {"span": 1.0, "half": 1.0})
# The path, its effects, their structure, and the locations.
CASES = {
    "common power": (Power(), {"rate": L}, "full", [0, 0.2]),
    "no effects": (Power(), {}, "full", [1, 0.2]),
    "paris": (Paris(), {"level": N, "rate": N, "power": N}, "full", [0, 0.7, 0.3]),
    "gamma": (Power(), {"rate": "gamma", "power": N}, "full", [0, 1.2]),
    "weibull": (Saturating(), {"span": "weibull", "rate": L}, "diagonal", [0.5, 0]),
    "exponential": (Saturating(), {"span": L, "rate": "exponential"}, "full", [0.5, 0]),
    "shared": (Linear(), {"level": N, "rate": N}, "shared", [0, 1]),
    "custom": (HYPERBOLA, {"span": L}, "full", [0.7, 1]),
}


GAUSSIAN = [
    name
    for name, (path, effects, *_) in CASES.items()
    if effects and set(effects.values()) <= {N, L} and path is not HYPERBOLA
]


@pytest.fixture(autouse=True)
def _as_in_a_fit():
    with np.errstate(all="ignore"):
        yield


def simulated(case, n_units=10, n_readings=4, limits=(-np.inf, np.inf), noise=0.08):
    """A theta, and a panel drawn from it under a stress that changes at every reading."""
    path, effects, structure, location = CASES[case]
    rng, k, size = np.random.default_rng(0), len(effects), n_units * n_readings
    time = np.sort(rng.uniform(0.1, 1, (n_units, n_readings))).ravel()
    unit, stress = np.repeat(np.arange(n_units), n_readings), rng.normal(0, 0.5, (size, 1))
    panel = Panel(unit, time, time, stress, np.zeros(size, dtype=int), known_start="level" not in effects)
    form = Form.build(path, effects, structure, panel)
    covariance = form.project(0.03 * np.eye(k) + 0.01)
    theta = Theta(Population(form, np.array(location, dtype=float), covariance), np.array([0.3]), noise**2)
    params = theta.population.at((theta.population.root @ rng.normal(size=(k, n_units)))[:, unit])
    value = form.curve.value(panel.clock(theta.beta)[0], params) + rng.normal(0, noise, size)
    censor = (value > limits[1]).astype(int) - (value < limits[0])
    return theta, replace(panel, value=np.clip(value, *limits), censor=censor)


def on_a_grid(theta, panel, count):
    """Each unit's log-likelihood by the trapezoid rule, which knows nothing of modes."""
    population, k, sd = theta.population, len(theta.population.sd), np.sqrt(theta.noise_variance)
    axis = np.linspace(-6, 6, count)
    z = np.array(np.meshgrid(*[axis] * k)).reshape(k, -1)
    path = population.curve.value(panel.clock(theta.beta)[0][:, None], population.at(population.root @ z))
    law, value, side = stats.norm(path, sd), panel.value[:, None], panel.censor[:, None]
    terms = np.select([side > 0, side < 0], [law.logsf(value), law.logcdf(value)], law.logpdf(value))
    prior = stats.norm.logpdf(z).sum(axis=0) + k * np.log(axis[1] - axis[0])
    return special.logsumexp(panel.sum(terms) + prior, axis=1)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0.3, 0.8)])
def test_the_gradient_is_that_of_the_value(case, order, limits):
    theta, panel = simulated(case, n_units=5, limits=limits)
    marginal = Marginal(theta, panel, order)
    x = marginal.coordinates.of(theta)
    gradient = marginal(x[None])[1][0]
    steps = 1e-4 * np.eye(len(x))
    slopes = [(marginal((x + step)[None])[0] - marginal((x - step)[None])[0])[0] / 2e-4 for step in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("case", GAUSSIAN)
def test_the_expansion_gives_the_value_and_gradient_of_laplaces_integral(case):
    theta, panel = simulated(case, n_readings=6, noise=0.03)
    assert expansion_serves(theta, panel)
    population, marginal = theta.population, Marginal(theta, panel, 1)
    x = marginal.coordinates.of(theta)[None]
    own = (
        population.location[list(population.form.random)] + Posterior(*theta, panel).mode @ population.root.T
    )
    laplace = Laplace(population.form, [panel], x, own[None])
    for point in (x, x + 0.01):
        laplace(point[None], np.arange(1))
        (value, gradient), (expected, slopes) = laplace(point[None], np.arange(1)), marginal(point)
        assert value.item() == pytest.approx(expected.item(), abs=1e-6)
        np.testing.assert_allclose(gradient[0], slopes, rtol=1e-3, atol=1e-3)


def test_laplace_is_exact_for_a_linear_model():
    theta, panel = simulated("shared")
    design = np.column_stack([np.ones(40), panel.clock(theta.beta)[0]]).reshape(10, 4, 2)
    exact = [
        stats.multivariate_normal.logpdf(
            value,
            Z @ theta.population.location,
            Z @ theta.population.covariance @ Z.T + theta.noise_variance * np.eye(4),
        )
        for Z, value in zip(design, panel.value.reshape(10, 4), strict=True)
    ]
    np.testing.assert_allclose(log_marginal(theta, panel, 1), exact, atol=1e-9)


@pytest.mark.parametrize(
    ("case", "order", "count"), [("common power", 21, 2001), ("gamma", 9, 161), ("weibull", 9, 161)]
)
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0.3, 0.8)])
def test_quadrature_agrees_with_a_fine_grid(case, order, count, limits):
    theta, panel = simulated(case, n_readings=2, limits=limits)
    np.testing.assert_allclose(log_marginal(theta, panel, order), on_a_grid(theta, panel, count), atol=1e-3)


@pytest.mark.parametrize(("case", "count", "error"), [("common power", 4001, 1e-4), ("gamma", 401, 5e-3)])
def test_units_known_only_by_bounds_are_integrated_well_under_little_noise(case, count, error):
    theta, panel = simulated(case, n_units=20, n_readings=1, noise=0.01)
    bounds = replace(panel, censor=np.resize([1, -1], 20))
    np.testing.assert_allclose(log_marginal(theta, bounds, 1), on_a_grid(theta, bounds, count), atol=error)


def test_a_unit_between_two_sharp_bounds_has_the_chance_of_the_rates_between_them():
    theta, panel = simulated("common power", n_readings=2, noise=1e-5)
    ends = np.sort(np.random.default_rng(1).normal(size=(10, 2)))
    params = theta.population.at(theta.population.root @ ends.reshape(1, 20))
    value = theta.population.curve.value(panel.clock(theta.beta)[0], params)
    between = replace(panel, value=value, censor=np.resize([1, -1], 20))
    np.testing.assert_allclose(
        np.exp(log_marginal(theta, between, 1)), np.diff(stats.norm.cdf(ends))[:, 0], rtol=1e-3
    )


@pytest.mark.parametrize("case", ["common power", "gamma", "no effects"])
def test_the_information_is_the_curvature_of_the_likelihood(case):
    start, panel = simulated(case, n_units=40, limits=(-np.inf, 1.0), noise=0.03)
    found = fit_marginal(start, panel, 1e-10, 100, 1)
    population, beta, noise = found.theta
    vector, observed = np.concatenate([population.vector, beta, [noise]]), information(found.theta, panel, 1)

    def value(at):
        return log_marginal(Theta(population.moved(at[:-2]), at[-2:-1], at[-1]), panel, 1).sum()

    assert value(vector) == pytest.approx(-found.deviance / 2)
    # A step of a tenth of a standard error, in any direction, costs 0.005.
    root = np.linalg.cholesky(np.linalg.inv(observed))
    for direction in np.random.default_rng(0).normal(size=(6, len(vector))):
        step = 0.1 * root @ direction / np.linalg.norm(direction)
        assert value(vector) - value(vector + step) / 2 - value(vector - step) / 2 == pytest.approx(
            0.005, rel=0.02
        )
        assert value(vector + step) == pytest.approx(value(vector - step), abs=5e-4)


@pytest.mark.parametrize("case", CASES)
def test_coordinates_return_the_theta(case):
    theta, _ = simulated(case)
    coordinates = Coordinates(theta.population.form)
    back, _ = coordinates.theta(coordinates.of(theta))
    np.testing.assert_allclose(back.population.covariance, theta.population.covariance, atol=1e-14)


def test_a_large_panel_reaches_the_maximum_with_the_curvature_of_a_sample():
    start, panel = simulated("shared", n_units=6000, n_readings=3)
    found = fit_marginal(start, panel, 1e-10, 100)
    marginal = Marginal(found.theta, panel, 1)
    scores = marginal.scores(marginal.coordinates.of(found.theta))
    assert found.converged
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 0.01
