"""Samples that are fitted together get what each would get alone."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from degrakit import SemorFrailty
from degrakit._estimator.model import DegradationModel
from degrakit._inference.resampling import Resampler
from degrakit._models.semor.solver import problem
from degrakit._numerics.delta import jacobian
from degrakit.datasets import make_semor

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")


def readings(design, n_units=12, loads=None, **options):
    X, y, _ = make_semor(n_units, model=design, random_state=0, **options)
    return X if loads is None else X.assign(load=np.resize(loads, len(X))), y


CASES = {
    "defaults": (readings("i"), {}),
    "levels, paths of unequal length": (readings("II", leave_on_failure=True), {}),
    "frailties at their bounds": (readings("i", leave_on_failure=True), {"frailty_bounds": (0.7, 1.25)}),
    "slopes at their bound": (readings("ii"), {"min_slope": 1.0, "n_knots": 4}),
    "constant stress": (readings("i", loads=np.repeat([0, 1], 10)), {"covariates": ["load"]}),
    "step stress": (readings("i", loads=np.repeat([0, 1], 5)), {"covariates": ["load"], "start": 1}),
    "noisy baseline": (readings("I", times=np.linspace(0, 1.9, 10)), {"baseline": "subtract"}),
}


def resampled(data, settings, scheme):
    """The model, its fit, and samples of which the first two lack a unit."""
    model = SemorFrailty(**settings).fit(*data)
    state = model._state()
    resampler = Resampler(model._refit, state.panel, state.fit, scheme, 0)
    return model, state.fit, list(map(resampler.sample, range(-2, 8)))


def assert_same(together, alone):
    assert (together.fit.form, together.fit.n_iter) == (alone.fit.form, alone.fit.n_iter)
    assert_allclose(together.fit.vector, alone.fit.vector, rtol=1e-8, atol=1e-12)
    assert_allclose(together.covariance, alone.covariance, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("scheme", ["model", "units"])
@pytest.mark.parametrize("case", CASES)
def test_a_batch_gives_each_sample_its_own_fit(case, scheme, monkeypatch):
    model, warm, samples = resampled(*CASES[case], scheme)
    alone = DegradationModel._refit(model, samples, warm)
    monkeypatch.delattr(DegradationModel, "_refit")  # so that no fallback hides a fault of the batch
    for pair in zip(model._refit(samples, warm), alone, strict=True):
        assert_same(*pair)


def test_samples_that_choose_differently_part():
    model, warm, _ = resampled(*CASES["defaults"], "model")
    designs = [readings(design, noise=noise) for design in ("i", "I", "ii") for noise in (0.02, 0.3)]
    samples = [SemorFrailty().fit(*data)._state().panel for data in designs]
    together = model._refit(samples, warm)
    assert len({one.fit.n_knots for one in together}) > 2
    assert {one.fit.random_level for one in together} == {True, False}
    for pair in zip(together, DegradationModel._refit(model, samples, warm), strict=True):
        assert_same(*pair)


def test_a_sample_that_fails_does_not_spoil_the_rest():
    model, warm, samples = resampled(*CASES["defaults"], "model")
    sound = model._refit(samples, warm)
    samples[4] = samples[4].gather(samples[4].last, np.arange(12))
    samples[7] = samples[7].with_values(np.full(120, np.inf))
    with np.errstate(all="ignore"):
        found = model._refit(samples, warm)
    assert "needs repeated readings" in found[4]
    assert isinstance(found[7], str) or not found[7].fit.converged
    for place in {*range(10)} - {4, 7}:
        assert_same(found[place], sound[place])


@pytest.mark.parametrize("case", CASES)
def test_a_long_panel_taken_in_blocks_gives_the_same_fit(case, monkeypatch):
    model, warm, samples = resampled(*CASES[case], "model")
    (whole,) = model._refit(samples[-1:], warm)
    monkeypatch.setattr(problem, "_BLOCK_ROWS", 25)
    assert_same(*model._refit(samples[-1:], warm), whole)


@pytest.mark.parametrize("case", CASES)
def test_an_ensemble_has_the_cdf_and_the_gradient_of_each_fit(case):
    model, warm, samples = resampled(*CASES[case], "model")
    same = replace(model, n_knots=warm.n_knots, random_level=warm.random_level)
    fits, covariances = zip(*((one.fit, one.covariance) for one in same._refit(samples, warm)), strict=True)
    # The second level is beyond the curve.
    t, level = np.array([0.7, 2.0]), warm.population.curve.top * np.array([0.5, 1.5])
    stress = np.full(len(warm.beta), 0.3)
    ensemble, asked = (
        warm.ensemble(fits),
        (np.arange(10).repeat(2), np.tile(t, 10), np.tile(level, 10), stress),
    )

    def gradient(fit, covariance):
        return jacobian(lambda vector: fit.moved(vector).cdf(t, level, stress), fit.vector, covariance, 2e-7)

    assert_allclose(ensemble.cdf(*asked), np.ravel([fit.cdf(t, level, stress) for fit in fits]), atol=1e-12)
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).repeat(2, axis=0)
    assert_allclose(
        ensemble._gradient(np.array(covariances), *asked) * errors,
        np.vstack(list(map(gradient, fits, covariances))) * errors,
        atol=1e-6,
    )
