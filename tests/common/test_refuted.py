"""Fits that their own readings refute, by the shape of the residuals or by the units that failed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from degrakit import NLMELeastSquares, NLMEMaximumLikelihood, SemorFrailty, WienerRE
from degrakit._checks.crossings import review_crossings
from degrakit._checks.review import review_fit
from degrakit._core.life import Condition
from degrakit.exceptions import DataError

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
TIME = np.linspace(0, 10, 11)


def table(wear, noise=0.01):
    y = wear + np.random.default_rng(1).normal(0, noise, wear.shape) * (TIME > 0)
    return pd.DataFrame({"unit": np.repeat(np.arange(len(y)), 11), "time": np.tile(TIME, len(y))}), y.ravel()


def rates(n_units, spread=0.15):
    return np.random.default_rng(0).lognormal(0, spread, (n_units, 1))


def found(model):
    return model.findings_.set_index("code")["message"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "model", [NLMELeastSquares(), NLMEMaximumLikelihood(path="power"), WienerRE(), SemorFrailty()]
)
def test_an_early_recovery_is_a_pattern(model, sign):
    X, y = table(rates(12) * TIME + 3 * np.expm1(-2 * TIME), noise=0.1)
    assert "The residuals show a pattern" in found(model.fit(X, sign * y))["residual_pattern"]


@pytest.mark.parametrize(("power", "flagged"), [(1.0, False), (1.03, False), (1.3, True)])
@pytest.mark.parametrize("model", [NLMELeastSquares(path="linear"), WienerRE(time_scale="linear")])
def test_a_pattern_must_matter_in_size(model, power, flagged):
    assert ("residual_pattern" in found(model.fit(*table(rates(300) * TIME**power)))) == flagged


@pytest.mark.parametrize("stressed", [False, True])
def test_early_failures_that_the_fit_rules_out_contradict_it(stressed):
    """Four units of 40 turn a knee and fail, which a line with the common spread of rates cannot give."""
    stress = np.arange(40) % 2 * stressed
    wear = rates(40, 0.05) * TIME * (1 + 0.2 * stress[:, None])
    wear[1:8:2] += 1.6 * np.maximum(TIME - 7, 0) ** 2
    X, y = table(wear)
    X["load"] = stress[X["unit"]]
    model = NLMELeastSquares(path="linear", threshold=22, covariates=["load"] if stressed else None).fit(X, y)
    assert f"show 4 of {20 if stressed else 40} (unit" in found(model)["failures_disagree"]
    assert "contradicted" in model.findings_["severity"].tolist()


class Hasty:
    """A fit whose units fail as if the level were a share of what it is."""

    def __init__(self, fit, share):
        self.fit, self.share, self.beta = fit, share, fit.beta

    def cdf(self, t, level, stress):
        return self.fit.cdf(t, level * self.share, stress)

    def simulate(self, panel, rng):
        return self.fit.simulate(panel, rng) / self.share


@pytest.mark.parametrize(
    ("n_units", "threshold", "share", "said"),
    [
        (30, 15, 0.67, "show 0 of 30"),
        (5, 40, 0.26, "of the way to the threshold"),
        (30, 15, 1, ""),
        (5, 40, 1, ""),
        (30, 10, 1, ""),
    ],
)
def test_survivors_refute_a_b10_inside_the_test(n_units, threshold, share, said):
    state = NLMELeastSquares(path="linear").fit(*table(rates(n_units) * TIME))._state()
    condition = Condition(float(state.encoding.encode(np.array(threshold))), np.zeros(0))
    messages = [one.message for one in review_crossings(Hasty(state.fit, share), state.panel, condition)]
    assert len(messages) == bool(said) and said in "".join(messages)


def test_a_threshold_behind_readings_that_start_just_after_0_is_refused(family):
    X, y = table(2 + 0.01 * rates(8) * TIME, noise=1e-4)
    with pytest.raises(DataError, match=r"wrong side.*rise only at first"):
        family(threshold=1.7).fit(X.assign(time=X["time"] + 0.2), y)


def test_a_life_before_every_reading_is_doubted():
    X, y = table(rates(8) * (TIME + 10))
    model = NLMELeastSquares(path="linear", threshold=5).fit(X.assign(time=X["time"] + 10), y)
    assert "failed_before_reading" in found(model)
    assert model.percentile_(0.5) == pytest.approx(5, rel=0.1)


def test_cells_that_refute_their_fits(reference):
    model = WienerRE(threshold=1.65).fit(*reference("run_to_failure/xjtu_cells", "time <= 72"))
    assert "contradicted" in model.findings_["severity"].tolist()
    model = WienerRE(threshold=0.931, time_scale="power").fit(
        *reference("run_to_failure/severson_cells", "time <= 566")
    )
    assert "4 of 46" in found(model)["failures_disagree"]


@pytest.mark.parametrize(("n_iter", "said"), [(200, "raise max_iter"), (13, "stalled")])
def test_max_iter_is_blamed_only_when_it_was_reached(n_iter, said):
    state = WienerRE().fit(*table(rates(8) * TIME))._state()
    with np.errstate(all="ignore"):
        message = review_fit(state.training, replace(state.fit, converged=False, n_iter=n_iter), None, 200)[
            0
        ].message
    assert said in message
