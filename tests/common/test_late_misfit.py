"""The warning that a shape has stopped following the readings, and is being continued all the same."""

import pickle

import numpy as np
import pandas as pd
import pytest

from degrakit import Bootstrap, GammaRE, NLMELeastSquares, NLMEMaximumLikelihood, SemorFrailty, WienerRE
from degrakit.exceptions import ExtrapolationWarning

TIMES = np.arange(13.0)
STRAIGHT = [WienerRE(time_scale="linear"), GammaRE(time_scale="linear")]
STRAIGHT += [NLMELeastSquares(path="linear"), NLMEMaximumLikelihood(path="linear")]
pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")


def readings(shape, n_units=20, noise=0.02):
    rng = np.random.default_rng(0)
    y = rng.lognormal(0, 0.1, (n_units, 1)) * shape + rng.normal(0, noise, (n_units, 13)) * (TIMES > 0)
    return pd.DataFrame(
        {"unit": np.repeat(np.arange(n_units), 13), "time": np.tile(TIMES, n_units)}
    ), y.ravel()


@pytest.mark.parametrize("model", STRAIGHT, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize(
    ("late_slope", "said"), [(2.0, r"moved [12]\.\d+ times"), (0.5, r"moved 0\.[456]\d* times")]
)
def test_a_line_through_a_knee_warns_only_past_the_readings(model, late_slope, said):
    """The fit expects a slope between the early one and the mean one, so half the slope gives 0.5 to 0.6."""
    X, y = readings(TIMES + (late_slope - 1) * np.maximum(TIMES - 8, 0))
    model.set_params(threshold=30).fit(X, y)
    with pytest.warns(ExtrapolationWarning, match=said):
        model.percentile_(0.1)
    assert model.reliability_(12) > 0.99
    assert model.percentile_(0.999, threshold=8) > 8


def test_every_way_to_a_life_gives_the_warning():
    X, y = readings(TIMES + 3 * -np.expm1(-TIMES))
    boot = Bootstrap(NLMELeastSquares(threshold=-30, path="power"), n_resamples=39, random_state=0).fit(X, -y)
    for ask in (
        lambda: boot.percentile_interval(0.1),
        lambda: boot.reliability_interval(30),
        lambda: boot.remaining_life(X, -y),
        lambda: pickle.loads(pickle.dumps(boot.lifetime())).sf(30),
    ):
        with pytest.warns(ExtrapolationWarning, match="last third of the test") as caught:
            ask()
        assert len(caught) == 1


@pytest.mark.parametrize("model", STRAIGHT[2:], ids=lambda model: type(model).__name__)
def test_a_slight_bend_is_let_pass_however_many_units_show_it(model):
    X, y = readings(TIMES**1.02, n_units=2000)
    assert model.set_params(threshold=20).fit(X, y).percentile_(0.5) == pytest.approx(
        20 ** (1 / 1.02), rel=0.02
    )


def test_a_curve_that_follows_the_run_in_is_not_doubted():
    model = SemorFrailty(threshold=30).fit(*readings(TIMES + 3 * -np.expm1(-TIMES)))
    with pytest.warns(ExtrapolationWarning) as caught:
        model.percentile_(0.1)
    assert "last third" not in str(caught[0].message)
