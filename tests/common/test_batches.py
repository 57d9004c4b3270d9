"""What is done for many replicates at once gives what each would give alone."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from degrakit import Bootstrap, NLMELeastSquares
from degrakit._core.memo import Memo
from degrakit._inference import limits
from degrakit._inference.large_sample import Lives
from degrakit._inference.quantities import Percentiles, Reliabilities
from degrakit._models.nlme.likelihood.population import Form, Population
from degrakit.paths import Knee

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")


@pytest.mark.parametrize("kind", [Percentiles, Reliabilities])
def test_an_ensemble_measures_as_its_fits_do(family, wear, kind):
    boot = Bootstrap(family(threshold=12), n_resamples=8, random_state=0).fit(*wear())
    quantity = kind(np.array([0.1, 0.5, 0.9]), boot._state().condition(12), 1.0)
    fits, covariances = zip(*((one.fit, one.covariance) for one in boot._replicates.resampled), strict=True)
    with np.errstate(all="ignore"):
        alone = np.swapaxes(list(map(quantity.measure, fits, covariances)), 0, 1)
        np.testing.assert_allclose(quantity.measure_all(fits, covariances), alone, rtol=1e-4, atol=1e-8)


def test_a_limit_does_not_depend_on_what_was_asked_before(family, wear):
    boot = Bootstrap(family(threshold=12), n_resamples=39, random_state=0).fit(*wear())
    fresh = pickle.loads(pickle.dumps(boot))
    boot.reliability_interval(9.0)
    boot.percentile_interval(0.3, threshold=11)
    assert boot.percentile_interval([0.3, 0.1]).equals(fresh.percentile_interval([0.3, 0.1]))


def test_a_memo_keeps_no_answer_whose_key_is_unsure():
    memo, calls = Memo(), iter(range(9))
    assert [memo.get(key, calls.__next__) for key in [(1,), (1,), (None,), (None,)]] == [0, 0, 1, 2]


@pytest.fixture
def knees(wear):
    """Three correlated effects, so that some lines cross the level twice between the points of their search."""
    state = NLMELeastSquares(threshold=12, path="linear").fit(*wear(starts=0.1))._state()
    effects = {"rate": "normal", "late_rate": "lognormal", "onset": "lognormal"}
    form = Form.build(Knee(), effects, "full", replace(state.panel, known_start=False))
    spread = np.array([[0.0092, -0.016, -0.031], [-0.016, 0.211, 0.178], [-0.031, 0.178, 0.252]])
    fit = replace(state.fit, population=Population(form, np.array([0.0, 0.83, 1.08, -0.54]), spread))
    return fit, 1e-4 * np.eye(len(fit.vector)), replace(state.condition(12), level=1.12)


@np.errstate(all="ignore")
def test_a_percentile_on_a_step_of_the_rule_has_the_error_of_its_neighbours(knees):
    fit, covariance, condition = knees
    cdf = condition.cdf(fit, np.exp(np.linspace(-0.4, 0.1, 501)))
    step = np.diff(cdf).argmax()
    assert np.diff(cdf)[step] > 5 * np.median(np.diff(cdf))
    p = cdf[step : step + 2].mean() + np.array([-0.05, 0.0, 0.05])
    before, on, after = Percentiles(p, condition, 1.0).measure(fit, covariance)[1]
    assert min(before, after) / 2 < on < 2 * max(before, after)


@np.errstate(all="ignore")
def test_the_rough_rule_is_refused_where_its_error_would_show(knees):
    fit, covariance, condition = knees
    assert not limits.rough_serves(Lives(fit, covariance, None, condition))


def test_the_rough_rule_leaves_the_limits_as_they_were(wear, monkeypatch):
    effects = {"level": "normal", "rate": "lognormal", "power": "lognormal"}
    model = NLMELeastSquares(threshold=12, path="power", effects=effects)
    boot = Bootstrap(model, n_resamples=39, random_state=0).fit(*wear(starts=0.3))
    assert limits.rough_serves(boot._state().lives(boot._state().condition(12)))
    rough = boot.percentile_interval([0.1, 0.5])
    monkeypatch.setattr(limits, "rough_serves", lambda lives: False)
    fine = pickle.loads(pickle.dumps(boot)).percentile_interval([0.1, 0.5])
    np.testing.assert_allclose(rough[["lower", "upper"]], fine[["lower", "upper"]], rtol=1e-3)
