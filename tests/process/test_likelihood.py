"""Densities against scipy, gradients against finite differences, and the EM algorithm."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from degrakit import GammaRE, InverseGaussianRE, WienerRE
from degrakit._models.process.fit import ProcessFit
from degrakit._models.process.likelihood.brownian import Brownian
from degrakit._models.process.likelihood.gamma import Gamma
from degrakit._models.process.likelihood.inverse_gaussian import InverseGaussian
from degrakit._models.process.likelihood.mixing import log_mixture
from degrakit._models.process.likelihood.model import Estimate
from degrakit._models.process.likelihood.process import PRESENT
from degrakit._models.process.likelihood.steps import Steps
from degrakit._models.process.likelihood.time_scales import Exponential, Linear, Nonparametric, Power, Spline
from degrakit._models.process.likelihood.wiener import Wiener
from degrakit._models.process.selection import grid
from degrakit._models.process.solver import newton
from degrakit._models.process.solver.em import em_iterates
from degrakit._models.process.solver.newton import Problem, Stopping, solve
from degrakit._panel import Panel
from degrakit.datasets import make_gamma, make_wiener

LAMBDAS, INCREMENTS = np.array([0.5, 1.2, 0.3, 0.9]), np.array([0.7, 1.0, 0.6, 1.1])
KNOTS = np.array([0.0, 0.3, 0.55, 1.0])
CURVES = [
    Linear(np.array([1.8]), KNOTS[::3]),
    Power(np.array([1.8, 1.3]), KNOTS[::3]),
    Exponential(np.array([1.8, 0.0]), KNOTS[::3]),
    Exponential(np.array([1.8, -1.5]), KNOTS[::3]),
    Spline(np.array([1.0, 2.5, 1.5, 2.0]), KNOTS),
    Nonparametric(np.array([1.0, 2.5, 1.5]), KNOTS),
]


def one_unit(known_start=True):
    value = np.append(0, INCREMENTS.cumsum())
    columns = np.zeros(5, dtype=int), np.arange(5.0), value, np.empty((5, 0)), np.zeros(5)
    return Steps.of(Panel(*columns, known_start=known_start))


def log_density(process, steps):
    return process.log_likelihood_at(steps, LAMBDAS).value.item()


@pytest.mark.parametrize("delta", [0.7, 4, 3000])
@pytest.mark.parametrize(("noise", "known_start"), [(0, True), (0.05, True), (0.05, False)])
def test_wiener_steps_are_multivariate_t(delta, noise, known_start):
    differences = np.diff(np.eye(5), axis=0)[:, int(known_start) :]
    shape = 0.2 * np.diag(LAMBDAS) + 0.06 * np.outer(LAMBDAS, LAMBDAS) + noise * differences @ differences.T
    process = Wiener(diffusion=0.2, drift_variance=0.06, inverse_delta=1 / delta, noise_variance=noise)
    expected = stats.multivariate_t(LAMBDAS, shape, df=2 * delta).logpdf(INCREMENTS)
    assert log_density(process, one_unit(known_start)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("known_start", [True, False])
def test_the_score_at_no_noise_is_the_limit_of_that_with_noise(known_start):
    process = Wiener(diffusion=0.2, drift_variance=0.06, inverse_delta=0.3)
    none, slight = (
        replace(process, noise_variance=noise).log_likelihood_at(one_unit(known_start), LAMBDAS)
        for noise in (PRESENT, 1e-14)
    )
    for found, expected in zip(none, slight, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("sd", [0.004, 0.02, 0.1, 0.8])
def test_each_rule_averages_over_the_start(sd):
    process = Wiener(diffusion=0.05, drift_variance=0.02, inverse_delta=0.1)
    fit = ProcessFit(curve=CURVES[0], process=process, estimated=(), start=(0.0, sd**2))
    t = np.array([0.2, 0.4, 0.55, 0.9])

    def passage(start):
        return process.prior().passage(fit.curve(t), np.full(4, 1 - start)) * stats.norm.pdf(start, 0, sd)

    expected = integrate.quad_vec(passage, -8 * sd, min(8 * sd, 1))[0] + stats.norm.sf(1, 0, sd)
    np.testing.assert_allclose(fit.cdf(t, np.ones(4), np.empty(0)), expected, rtol=1e-5)


def test_rising_processes_integrate_out_their_effects():
    def gamma(omega):
        return stats.gamma.pdf(INCREMENTS, LAMBDAS / 0.2, scale=1 / omega).prod() * stats.gamma.pdf(
            omega, 8, scale=1 / 1.6
        )

    def inverse_gaussian(nu):
        shape = LAMBDAS**2 / 0.2
        return stats.invgauss.pdf(INCREMENTS, LAMBDAS / nu / shape, scale=shape).prod() * stats.norm.pdf(
            nu, 1, 0.15
        )

    for process, joint, top in (
        (Gamma(scale=0.2, inverse_delta=1 / 8), gamma, 20),
        (InverseGaussian(diffusion=0.2, drift_variance=0.15**2), inverse_gaussian, 2),
    ):
        expected = np.log(integrate.quad(joint, 0, top)[0])
        assert log_density(process, one_unit()) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kappa", [2e-3, 0.0])
def test_the_series_joins_the_gamma_functions_and_the_limit(kappa):
    power, load = np.array([0.5, 5, 300]), np.array([2.0, 4, 330])
    with np.errstate(all="ignore"):
        below, above = (log_mixture(power, load, np.array([k])) for k in (kappa, kappa + 1e-14))
    np.testing.assert_allclose(below, above, rtol=1e-6, atol=1e-7)


@np.errstate(all="ignore")
def test_each_of_many_groups_is_mixed_as_it_would_be_alone():
    kappa, load = np.array([0.0, 1e-4, 0.3, 2.0]).repeat(600), np.linspace(1, 9, 2400)
    power = np.resize(np.array([2.5, 4.0]).repeat(50), 2400)
    alone = [log_mixture(power[[at]], load[[at]], kappa[[at]]) for at in range(0, 2400, 49)]
    np.testing.assert_allclose(
        np.array(log_mixture(power, load, kappa))[:, ::49], np.hstack(alone), atol=1e-12
    )


def ragged(terms, known_start, seed=0):
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(12), np.tile([1, 3, 6], 4))
    empty = Panel(unit, unit, unit, unit, unit)
    time = empty.accumulate(rng.uniform(0.05, 0.16, len(unit)))
    value = empty.accumulate(rng.gamma(5, 0.04, len(unit)) * (rng.random(len(unit)) > 0.15))
    return Steps.of(
        Panel(unit, time, value, rng.normal(size=(len(unit), terms)), 0 * unit, known_start=known_start)
    )


PROCESSES = [
    Wiener(diffusion=0.1, drift_variance=0.05, inverse_delta=0.2, noise_variance=0.004),
    Wiener(diffusion=0.1, drift_variance=0.05, inverse_delta=1e-3),
    Gamma(scale=0.1, inverse_delta=0.1, resolution=0.02),
    InverseGaussian(diffusion=0.1, drift_variance=0.05, resolution=0.02),
]
CASES = [
    (curve, process, effect)
    for curve in CURVES
    for process in PROCESSES
    for effect in (None, "time", "mean", "scale")[: 4 if isinstance(process, Gamma) else 2]
    if not (effect == "time" and isinstance(curve, Nonparametric))
]


@pytest.mark.parametrize(("curve", "process", "effect"), CASES, ids=lambda part: type(part).__name__)
@np.errstate(all="ignore")
def test_gradients_match_finite_differences(curve, process, effect):
    beta = np.array([0.3, -0.2] if effect else [])
    steps = process.steps(ragged(len(beta), known_start=effect is None))
    estimated = tuple(name for name in process.names if getattr(process, name))
    estimate = Estimate(
        curve=curve, process=process, estimated=estimated, beta=beta, covariate_effect=effect or "time"
    )
    task, alone = Problem(steps, [estimate]), np.arange(1)
    value, gradient = task.objective(task.start[None], alone)
    shifts = 1e-5 * np.eye(task.start.size)[:, None]
    above, below = (task.objective(task.start + sign * shifts, alone)[0] for sign in (1, -1))
    np.testing.assert_allclose(gradient[0], (above - below).T / 2e-5, rtol=1e-5, atol=1e-5)
    fit = ProcessFit(**vars(estimate))
    assert value.item() == pytest.approx(fit.log_density(steps.panel).sum())


@given(st.sampled_from(CURVES), st.lists(st.floats(1e-3, 3), min_size=2, max_size=8, unique=True))
def test_every_time_scale_rises_from_zero_and_inverts(curve, times):
    t = np.sort([0, *times])
    assert curve(t)[0] == 0
    assert (np.diff(curve(t)) >= 0).all()
    np.testing.assert_allclose(curve.inverse(curve(t)), t, atol=1e-9)


@pytest.mark.parametrize("delta", [0.8, 4, 1e4])
@pytest.mark.parametrize("drift", [1.0, 0.1, -0.4])
def test_first_passage_is_the_integral_of_its_density(delta, drift):
    def density(rise):
        return 5 / rise * stats.t.pdf(5, 2 * delta, drift * rise, np.sqrt(rise * (2 + 0.03 * rise)))

    rises = np.array([1.0, 5, 40])
    expected = [integrate.quad(density, 0, rise, epsabs=1e-10)[0] for rise in rises]
    found = Brownian(2.0, 0.03, 1 / delta, drift).passage(rises, np.full(3, 5.0))
    np.testing.assert_allclose(found, expected, atol=2e-6)
    many = Brownian(2.0, 0.03, 1 / delta, drift).passage(np.tile(rises, (700, 1)), np.full(3, 5.0))
    np.testing.assert_allclose(many, np.tile(found, (700, 1)), rtol=1e-12)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
@np.errstate(all="ignore")
def test_em_never_lowers_the_likelihood_and_heads_for_its_maximum(seed, own_times):
    times = np.sort(np.random.default_rng(seed).random((12, 6))) if own_times else None
    X, y, _ = make_wiener(12, times=times, power=1.5, random_state=seed)
    steps = Steps.of(WienerRE(time_scale="power").fit(X, y)._state().panel)
    curve = Nonparametric.near(lambda t: t, grid(steps))
    process = Wiener(diffusion=0.5, drift_variance=0.1, inverse_delta=0.2)
    start = Estimate(curve=curve, process=process, estimated=("diffusion", "drift_variance"))
    values = [estimate.maximum for estimate in islice(em_iterates(steps, start), 40)]
    assert np.diff(values).min() > -1e-9
    best = solve(steps, replace(start, estimated=(*start.estimated, "inverse_delta")), Stopping(200, 1e-8))
    held = replace(
        start, process=Wiener(diffusion=0.5, drift_variance=0.1, inverse_delta=best.process.inverse_delta)
    )
    assert any(abs(one.maximum - best.maximum) < 1e-3 for one in islice(em_iterates(steps, held), 2000))


@pytest.mark.parametrize("model", [GammaRE, InverseGaussianRE])
def test_curvature_from_a_sample_of_units_leads_to_the_same_fit(monkeypatch, model):
    X, y, _ = make_gamma(600, rate=60, gamma=0.2, delta=30, power=1.3, random_state=0)
    whole = model(time_scale="power").fit(X, y.round(2)).params_
    monkeypatch.setattr(newton, "_SAMPLE_UNITS", 100)
    monkeypatch.setattr("degrakit._models.process.likelihood.steps.BLOCK", 200)
    state = (sampled := model(time_scale="power").fit(X, y.round(2)))._state()
    with np.errstate(all="ignore"):
        assert Problem(Steps.of(state.panel), [state.fit]).sample
    np.testing.assert_allclose(sampled.params_, whole, rtol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        WienerRE(time_scale="spline", n_knots=1, noise=True),
        GammaRE(time_scale="power", covariates=["load"], covariate_effect="scale"),
        GammaRE(time_scale="nonparametric", method="pseudo"),
        InverseGaussianRE(time_scale="exponential"),
        WienerRE(time_scale="power", covariates=["load"]),
    ],
)
def test_a_panel_taken_in_blocks_has_the_same_fit_and_errors(monkeypatch, model):
    X, y, _ = make_gamma(40, rate=60, gamma=0.2, delta=30, power=1.3, random_state=0)
    X, y = X.assign(load=X["unit"] % 2), y.round(2)
    whole = model.fit(X, y).summary()
    monkeypatch.setattr(newton, "BLOCK", 50)
    monkeypatch.setattr("degrakit._models.process.likelihood.steps.BLOCK", 50)
    np.testing.assert_allclose(model.fit(X, y).summary().iloc[:, :2], whole.iloc[:, :2], rtol=1e-3, atol=1e-8)
