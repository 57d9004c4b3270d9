"""Resamples that are fitted together get the fits that each gets alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from degrakit import Bootstrap, NLMELeastSquares, NLMEMaximumLikelihood
from degrakit._inference.resampling import Resampler
from degrakit._models.nlme.likelihood.marginal import log_marginal
from degrakit._models.nlme.solver import maximum_likelihood
from degrakit._models.nlme.solver.maximum_likelihood import fit_marginal
from degrakit._models.nlme.solver.tasks import Request, run_together
from degrakit.paths import Custom

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")

HYPERBOLA = Custom(lambda t, top, half: top * t / (half + t), {"top": 10, "half": 5})
MODELS = {
    "choice": NLMELeastSquares(),
    "stress": NLMELeastSquares(covariates=["load"], path="power"),
    "knee": NLMELeastSquares(path="knee"),
    "weibull": NLMELeastSquares(path="power", effects={"rate": "weibull"}),
    "custom": NLMELeastSquares(path=HYPERBOLA),
    "likelihood": NLMEMaximumLikelihood(covariates=["load"], path="power"),
    "baseline": NLMEMaximumLikelihood(path="power", baseline="subtract"),
}


@pytest.fixture(autouse=True)
def _as_in_a_fit():
    with np.errstate(all="ignore"):
        yield


def readings():
    rng, unit, time = np.random.default_rng(0), np.repeat(np.arange(12), 8), np.tile(np.arange(8.0), 12)
    X = pd.DataFrame({"unit": unit, "time": time, "load": unit % 3})
    return X, np.exp(0.2 * X["load"] + rng.normal(0, 0.2, 12)[unit]) * time**0.8 + rng.normal(0, 0.1, 96)


def resamples(model, scheme="model"):
    state = model.fit(*readings())._state()
    resampler = Resampler(model._refit, state.panel, state.fit, scheme, 0)
    return [resampler.sample(index) for index in range(-1, 4)], state.fit


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("scheme", ["model", "units"])
def test_a_batch_gives_each_sample_its_own_fit_and_covariance(name, scheme):
    samples, warm = resamples(model := MODELS[name], scheme)
    for sample, together in zip(samples, model._refit(samples, warm), strict=True):
        alone = model._fit_panel(sample, warm)
        covariance = alone.covariance(sample)
        errors = np.sqrt(covariance.diagonal())
        assert (together.fit.choices, together.fit.converged) == (alone.choices, alone.converged)
        assert np.abs((together.fit.vector - alone.vector) / errors).max() < 2e-3
        assert np.abs((together.covariance - covariance) / np.outer(errors, errors)).max() < 5e-3


@pytest.mark.parametrize("name", ["likelihood", "baseline"])
def test_the_expansion_reaches_the_maximum_of_the_general_integral(name):
    samples, warm = resamples(model := MODELS[name])
    for sample, found in zip(samples, model._refit(samples, warm), strict=True):
        general = fit_marginal(warm.theta, sample, 1e-10, 100, warm.n_nodes)
        reached = log_marginal(found.fit.theta, sample, warm.n_nodes).sum()
        assert warm.n_nodes == 1
        assert reached == pytest.approx(-general.deviance / 2, abs=1e-5)


@pytest.mark.parametrize("path", ["power", "exponential", "root_linear", "knee"])
def test_the_expansion_changes_no_fit_even_of_a_path_that_the_readings_barely_show(path, monkeypatch):
    quick = NLMEMaximumLikelihood(path=path).fit(*readings())
    monkeypatch.setattr(maximum_likelihood, "expansion_serves", lambda *_: False)
    general = NLMEMaximumLikelihood(path=path).fit(*readings())
    assert quick.n_nodes_ == general.n_nodes_
    assert quick.log_likelihood_ == pytest.approx(general.log_likelihood_, abs=1e-3)


@pytest.mark.parametrize("name", ["stress", "likelihood"])
def test_a_sample_that_fails_leaves_the_rest_as_they_were(name):
    samples, warm = resamples(model := MODELS[name])
    broken = replace(samples[1], value=samples[1].value * np.nan)
    failed, *rest = model._refit([broken, *samples], warm)
    assert isinstance(failed, str) or not failed.fit.converged
    for one, other in zip(rest, model._refit(samples, warm), strict=True):
        np.testing.assert_allclose(one.fit.vector, other.fit.vector, rtol=1e-4, atol=1e-7)


def test_an_error_in_a_batch_goes_to_the_task_at_fault():
    sizes = []

    def invert(problems):
        sizes.append(len(problems))
        return [1 / one for one in problems]

    def task(number):
        return (yield Request(invert, number, ()))

    half, quarter, failure, whole = run_together([task(number) for number in (2, 4, 0, 1)])
    assert (half, quarter, whole, sizes[0]) == (0.5, 0.25, 1.0, 4)
    assert isinstance(failure, ZeroDivisionError)


def test_a_custom_path_has_bootstrap_limits():
    boot = Bootstrap(NLMELeastSquares(threshold=4, path=HYPERBOLA), n_resamples=39, random_state=0)
    row = boot.fit(*readings()).percentile_interval(0.5, confidence=0.8).iloc[0]
    assert 0 < row["lower"] < row["estimate"] < row["upper"] < np.inf


def test_a_few_lines_serve_where_one_of_two_effects_rules():
    model = NLMELeastSquares(path="power", start=0, effects={"rate": "lognormal", "power": "normal"})
    fit = model.fit(*readings())._state().fit
    fine, t = fit.ensemble([fit]), np.geomspace(0.3, 3, 9)
    asked = np.zeros(9, dtype=int), t, np.ones(9), np.empty(0)
    rough = fine.rough().cdf(*asked)
    assert (rough != fine.cdf(*asked)).any()
    np.testing.assert_allclose(rough, fine.cdf(*asked), rtol=1e-4)
