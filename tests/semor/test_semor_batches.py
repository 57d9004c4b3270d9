"""Samples that are fitted together get what each would get alone."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from degrakit import SemorFrailty
from degrakit._core.ensemble import Ensemble
from degrakit._estimator.model import DegradationModel
from degrakit._inference.resampling import Resampler
from degrakit._models.semor.likelihood import population
from degrakit._models.semor.likelihood.curve import Curve
from degrakit._models.semor.likelihood.frailty import Frailty
from degrakit._models.semor.likelihood.population import Population
from degrakit._models.semor.likelihood.rough import RoughPopulation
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


def asked_of_replicates(case, size=10):
    """Replicates of one form, and questions for each: within its curve, beyond it, and at the ends of time."""
    model, warm, samples = resampled(*CASES[case], "model")
    same = replace(model, n_knots=warm.n_knots, random_level=warm.random_level)
    fits, covariances = zip(
        *((one.fit, one.covariance) for one in same._refit(samples[:size], warm)), strict=True
    )
    curve = warm.population.curve
    t = np.array([0.5, 0.7, 1.2, 1.6, 2.5, 0.0, 30.0])
    level = curve(np.array([0.7, 0.7, 0.7, 1.8, 1.8, 0.7, 0.7]))[0]
    asked = np.arange(size).repeat(7), np.tile(t, size), np.tile(level, size), np.full(len(warm.beta), 0.3)
    return fits, np.array(covariances), asked


@pytest.mark.parametrize("case", CASES)
def test_an_ensemble_has_the_cdf_of_each_fit_and_its_derivatives(case):
    fits, covariances, asked = asked_of_replicates(case)
    ensemble, (which, t, level, stress) = fits[0].ensemble(fits), asked
    assert_allclose(ensemble.cdf(*asked), Ensemble(fits).cdf(*asked), atol=1e-12)

    def differences(fit, covariance):
        return jacobian(lambda at: fit.moved(at).cdf(t[:7], level[:7], stress), fit.vector, covariance, 1e-6)

    clock = t * np.exp([fits[index].beta @ stress for index in which])
    errors = np.sqrt(covariances.diagonal(0, 1, 2))[which]
    assert_allclose(
        ensemble.gradient(ensemble._stack.take(which), clock, level, stress) * errors,
        np.vstack(list(map(differences, fits, covariances))) * errors,
        rtol=1e-4,
        atol=1e-7,
    )
    sooner, later = (ensemble.cdf(which, t * np.exp(step), level, stress) for step in (-1e-6, 1e-6))
    assert_allclose(ensemble.tangent(covariances, *asked)[1], (later - sooner) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("case", ["levels, paths of unequal length", "noisy baseline"])
def test_the_rough_rule_is_within_a_hundredth_of_a_standard_error(case, monkeypatch):
    fits, covariances, asked = asked_of_replicates(case, 3)
    full = fits[0].ensemble(fits)
    cdf, (variance, density) = full.rough().cdf(*asked), full.rough().tangent(covariances, *asked)
    assert (cdf != full.cdf(*asked)).any()
    edges = np.linspace(-7, 7, 4001)
    monkeypatch.setattr(population, "normal_slices", lambda: (edges, np.diff(ndtr(edges))))
    true_variance, true_density = full.tangent(covariances, *asked)
    assert (np.abs(cdf - full.cdf(*asked)) <= 0.01 * np.sqrt(true_variance) + 1e-6).all()
    assert_allclose([variance**0.5, density], [true_variance**0.5, true_density], rtol=0.02, atol=1e-4)


@pytest.mark.parametrize(
    ("slopes", "level_slope", "level_sd"),
    [
        pytest.param([1, 1, 1, 1], 0.0, 0.5, id="levels that matter more than frailties"),
        pytest.param([2, 2, 1e-3, 1e-3], -0.3, 0.01, id="a path that falls again as the frailty grows"),
    ],
)
def test_the_rough_rule_gives_way_where_it_would_be_wrong(slopes, level_slope, level_sd):
    curve = Curve(np.array([0.0, 0.4, 0.8, 3.0]), np.array(slopes, dtype=float), 0.0)
    (frailty,) = Frailty.of(np.linspace(0.5, 1.5, 9)[None], 0.1)
    units = Population(curve, frailty, 1.0, level_slope, level_sd**2)
    asked = np.ones(1), np.full(1, 1.15)
    assert 0.1 < units.cdf(*asked)[0] < 0.9
    assert_allclose(RoughPopulation.stack([units]).cdf(*asked), units.cdf(*asked), rtol=1e-10)
