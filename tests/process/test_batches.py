"""Resamples fitted together, and asked about life together, against the same one at a time."""

from dataclasses import replace

import numpy as np
import pytest

from degrakit import GammaRE, InverseGaussianRE, WienerRE
from degrakit._core.ensemble import Ensemble, ensembles
from degrakit._estimator.model import DegradationModel
from degrakit._inference.resampling import Resampler
from degrakit._models.process.likelihood.samples import Samples
from degrakit._models.process.likelihood.steps import Steps
from degrakit._models.process.solver.newton import Stopping, solve, solve_each
from degrakit.datasets import load_alloy_a, make_gamma, make_wiener

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")


def wandering(late=False, noise=0.0, times=None):
    X, y, _ = make_wiener(15, times=times, power=1.2, random_state=0)
    rng = np.random.default_rng(0)
    y = y + rng.normal(0, noise, len(y)) + late * rng.normal(0, 0.5, 16)[X["unit"]]
    kept = X["time"] > (0.15 if late else -1)
    return X[kept], y[kept]


def rising(digits=12):
    X, y, _ = make_gamma(15, rate=60, gamma=0.2, delta=30, power=1.1, random_state=0)
    return X.assign(load=X["unit"] % 3), y.round(digits)


def cracks():
    return load_alloy_a(return_X_y=True)


CASES = {
    "wiener": (WienerRE(), wandering),
    "noise": (WienerRE(first_passage="level"), lambda: wandering(noise=0.4)),
    "late start": (WienerRE(time_scale="power"), lambda: wandering(late=True, noise=0.1)),
    "own times": (WienerRE(), lambda: wandering(times=np.sort(np.random.default_rng(0).random((15, 8))))),
    "spline": (WienerRE(threshold=1.6, response="log"), cracks),
    "nonparametric": (WienerRE(time_scale="nonparametric", noise=False), wandering),
    "gamma": (GammaRE(), rising),
    "ties": (GammaRE(), lambda: rising(2)),
    "coarse gauge": (WienerRE(), lambda: rising(1)),
    "inverse Gaussian": (InverseGaussianRE(threshold=1.6, response="log"), cracks),
}


def resampled(model, data, scheme="model", size=8):
    state = model.fit(*data())._state()
    resampler = Resampler(model._refit, state.panel, state.fit, scheme, 0)
    return [resampler.sample(index) for index in range(-1, size - 1)], state.fit


def assert_ensembles_answer_as_their_fits(replicates, stress):
    for members, ensemble in ensembles([one.fit for one in replicates]):
        which = np.arange(len(members)).repeat(5)
        question = which, np.resize([0, 0.3, 0.8, 1.5, 1e40], len(which)), np.full(len(which), 0.6), stress
        covariances, in_turn = (
            np.array([replicates[at].covariance for at in members]),
            Ensemble(ensemble.fits),
        )
        vectors = 1.05 * np.array([fit.vector for fit in ensemble.fits])
        for quick, slow in (ensemble, in_turn), (ensemble.moved(vectors), in_turn.moved(vectors)):
            np.testing.assert_allclose(quick.cdf(*question), slow.cdf(*question), atol=1e-10)
            found, expected = (each.cdf_variance(covariances, *question) for each in (quick, slow))
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("scheme", ["model", "units"])
@pytest.mark.parametrize("case", CASES)
@np.errstate(all="ignore")
def test_a_batch_has_the_choices_estimates_and_errors_of_single_fits(case, scheme):
    model, data = CASES[case]
    samples, warm = resampled(model, data, scheme)
    together = model._refit_batch(samples, warm)
    assert len(together) == len(samples)
    for found, alone in zip(together.values(), DegradationModel._refit(model, samples, warm), strict=True):
        assert found.fit.choices == alone.fit.choices
        errors = np.sqrt(alone.covariance.diagonal())
        assert (np.abs(found.fit.vector - alone.fit.vector) <= 1e-3 * errors).all()
        assert (np.abs(found.covariance - alone.covariance) <= 1e-2 * np.outer(errors, errors)).all()
    assert_ensembles_answer_as_their_fits(list(together.values()), np.empty(0))


@pytest.mark.parametrize("effect", ["time", "scale", "mean"])
@np.errstate(all="ignore")
def test_an_ensemble_applies_each_fits_own_effect_of_stress(effect):
    model = GammaRE(time_scale="power", covariates=["load"], covariate_effect=effect)
    assert_ensembles_answer_as_their_fits(model._refit(*resampled(model, rising, size=4)), np.array([0.7]))


@np.errstate(all="ignore")
def test_a_sample_that_is_refused_leaves_the_others_as_they_were():
    samples, warm = resampled(model := GammaRE(), rising, size=4)
    first, refused, *rest = model._refit(
        [samples[0], samples[0].with_values(-samples[0].value), *samples[1:]], warm
    )
    assert "against the trend" in refused
    for found, expected in zip([first, *rest], model._refit(samples, warm), strict=True):
        np.testing.assert_array_equal(found.fit.vector, expected.fit.vector)


@np.errstate(all="ignore")
def test_a_likelihood_that_is_not_a_number_leaves_the_other_maxima_as_they_were():
    samples, warm = resampled(WienerRE(noise=True), lambda: wandering(noise=0.4), size=3)
    parts, stopping = [Steps.of(sample) for sample in samples], Stopping(200, 1e-8)
    parts[1] = replace(parts[1], increments=np.nan * parts[1].increments)
    before, failed, after = solve_each(Samples.join(parts), [warm] * 3, stopping, np.full(3, -np.inf))
    assert not failed.converged
    assert [before.maximum, after.maximum] == pytest.approx(
        [solve(part, warm, stopping).maximum for part in parts[::2]]
    )
