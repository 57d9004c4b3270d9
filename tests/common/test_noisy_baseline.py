"""With baseline=, the first reading has an error like any other, and every change from it holds that error."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from degrakit import Bootstrap, NLMELeastSquares, NLMEMaximumLikelihood, SemorFrailty, WienerRE

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
TIMES, NOISE = np.linspace(0, 6000, 13), 0.5
MODELS = [
    (NLMELeastSquares, {"path": "linear"}),
    (NLMEMaximumLikelihood, {"path": "linear"}),
    (WienerRE, {"time_scale": "linear"}),
    (SemorFrailty, {"n_knots": 0}),
]


def fade(n, seed, times=TIMES):
    """Units that start near 100 and lose 30 in about 36,000 hours; and when each is 30 below its first reading."""
    rng = np.random.default_rng(seed)
    life, errors = 36000 * rng.lognormal(0, 0.1, n), rng.normal(0, NOISE, (n, len(times)))
    y = rng.normal(100, 1, (n, 1)) - 30 * times / life[:, None] + errors
    X = pd.DataFrame({"unit": np.repeat(np.arange(n), len(times)), "time": np.tile(times, n)})
    return X, y.ravel(), life * (30 - errors[:, 0]) / 30


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize(("baseline", "threshold"), [("subtract", -30), ("divide", 0.7)])
@pytest.mark.parametrize(("family", "settings"), MODELS)
def test_the_spread_of_lives_is_not_inflated(family, settings, baseline, threshold):
    X, y, _ = fade(400, 0)
    low, high = family(threshold=threshold, baseline=baseline, **settings).fit(X, y).percentile_([0.1, 0.9])
    # Taking the first reading as exact gives 0.65.
    assert np.log(high / low) == pytest.approx(2 * 1.2816 * np.hypot(0.1, NOISE / 30), rel=0.2)


def test_the_likelihood_is_that_of_changes_which_share_an_error():
    X, y, _ = fade(30, 1)
    model = NLMEMaximumLikelihood(baseline="subtract", path="linear", effects={"rate": "normal"}).fit(X, y)
    p, t, y = model.params_, TIMES[1:], y.reshape(30, -1)
    covariance = p["rate_sd"] ** 2 * np.outer(t, t) + p["noise_sd"] ** 2 * (np.eye(12) + 1)
    expected = multivariate_normal(p["rate_mean"] * t, covariance).logpdf(y[:, :1] - y[:, 1:]).sum()
    assert model.log_likelihood_ == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize(("family", "settings"), MODELS)
def test_simulated_changes_share_an_error_and_remaining_lives_cover(family, settings):
    X, y, _ = fade(300, 2, np.linspace(0, 30000, 7))
    model = family(threshold=-30, baseline="subtract", **settings).fit(X, y)
    early = pd.DataFrame({"unit": np.repeat(np.arange(2000), 3), "time": np.tile([0.0, 1, 2], 2000)})
    draws = model.simulate(early, random_state=0).reshape(-1, 3)
    assert np.corrcoef((draws[:, 1:] - draws[:, :1]).T)[0, 1] == pytest.approx(0.5, abs=0.1)
    X, y, life = fade(400, 3, np.linspace(0, 20000, 5))
    left = model.remaining_life(X.assign(unit=X["unit"] + 1000), y)
    assert np.mean((left["lower"] < life - 20000) & (life - 20000 < left["upper"])) == pytest.approx(
        0.9, abs=0.05
    )


def test_bootstrap_limits_hold_the_truth():
    X, y, _ = fade(200, 4)
    model = NLMELeastSquares(threshold=-30, baseline="subtract", path="linear")
    limits = Bootstrap(model, n_resamples=99, random_state=0).fit(X, y).percentile_interval(0.1).iloc[0]
    assert 30000 < limits["lower"] < 31616 < limits["upper"] < 33500
