"""AutoModel's blend: one distribution of life, with limits that allow for the choice of model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.stats import lognorm, norm
from sklearn.base import clone

from degrakit import AutoModel, Bootstrap, NLMELeastSquares, WienerRE, compare, load, plotting, save
from degrakit._inference.pooled import ALLOWANCE, pool_limits
from degrakit._meta.pace import LatestPace
from degrakit.exceptions import DataError, ModelFitWarning
from tests.plug_in import parameters_as_true

P = [0.01, 0.05, 0.1, 0.5, 0.9]
LINE = NLMELeastSquares(path="linear")
BENDS = {"power": NLMELeastSquares(path="power"), "exponential": NLMELeastSquares(path="exponential")}


@pytest.fixture(scope="module")
def convex(paths):
    return paths(lambda age: 0.1 * age**2, n_units=20)


@pytest.fixture(scope="module")
def auto(convex):
    return AutoModel(threshold=30).fit(*convex)


@pytest.fixture(scope="module")
def undecided(paths):
    return paths(lambda age: age + 0.012 * age**2, noise=0.3)


@pytest.fixture(scope="module")
def pair(undecided):
    """Two shapes that fit alike and part far ahead: their blend, and each alone."""
    with warnings.catch_warnings(action="ignore"):
        alone = {
            name: clone(model).set_params(threshold=150).fit(*undecided) for name, model in BENDS.items()
        }
    return AutoModel(threshold=150, candidates=BENDS).fit(*undecided), alone


def test_the_default_blends_four_views_and_finds_the_life(auto):
    weights = auto.weights_
    assert weights.sum() == pytest.approx(1)
    assert weights.idxmax() == auto.results_.index[0]
    assert weights[["SemorFrailty", "Latest pace"]].tolist() == [0.25, 0.25]
    truth = lognorm(0.15, scale=np.sqrt(300)).ppf([0.1, 0.5])
    lives = auto.percentile_interval([0.1, 0.5])
    assert lives["estimate"].to_numpy() == pytest.approx(truth, rel=0.06)
    assert ((lives["lower"] > 0.7 * truth) & (lives["lower"] < truth) & (truth < lives["upper"])).all()
    pd.testing.assert_frame_equal(auto.summary(), auto.best_estimator_.summary())


def test_lives_and_remaining_lives_are_the_mixture_of_the_models(pair, undecided):
    auto, alone = pair
    t, new = np.array([40.0, 60.0, 90.0]), (undecided[0][:22], undecided[1][:22])
    with warnings.catch_warnings(action="ignore"):
        mixed = sum(share * alone[name].reliability_(t) for name, share in auto.weights_.items())
        chances = sum(
            share * alone[name].remaining_life(*new, horizon=50)["failure_probability"]
            for name, share in auto.weights_.items()
        )
    assert sorted(auto.weights_) == [0.25, 0.75]
    assert auto.reliability_(t) == pytest.approx(mixed)
    assert auto.reliability_(auto.percentile_(P)) == pytest.approx(1 - np.array(P))
    assert auto.remaining_life(*new, horizon=50)["failure_probability"].tolist() == pytest.approx(
        chances.tolist()
    )


@parameters_as_true()
def test_a_new_unit_has_the_life_of_the_population(auto):
    left = auto.remaining_life(pd.DataFrame({"unit": ["new"], "time": [0.0]}), [0.0], confidence=0.8)
    assert left[["lower", "median", "upper"]].iloc[0].tolist() == pytest.approx(
        auto.percentile_([0.1, 0.5, 0.9]), rel=0.01
    )


def test_the_limits_span_models_that_disagree_and_that_is_only_a_note(pair):
    auto, alone = pair
    with warnings.catch_warnings(action="ignore"):
        lives = sorted(model.percentile_(0.1) for model in alone.values())
    limits = auto.percentile_interval(0.1).iloc[0]
    assert limits["lower"] < lives[0] < lives[1] / 1.25 < lives[1] < limits["upper"]
    assert (
        auto.findings_.set_index("code").loc[["models_disagree", "beyond_test"], "severity"].eq("note").all()
    )


@pytest.mark.parametrize("resampled", [False, True])
def test_limits_rise_with_p_and_agree_with_those_of_reliability(auto, convex, resampled):
    model = Bootstrap(auto, n_resamples=39, random_state=0).fit(*convex) if resampled else auto
    lives = model.percentile_interval(P)
    assert (np.diff(lives[["lower", "estimate", "upper"]], axis=0) > 0).all()
    assert (np.diff(lives[["lower", "estimate", "upper"]], axis=1) > 0).all()
    for end in ("lower", "upper"):
        assert model.reliability_interval(lives[end])[end].to_numpy() == pytest.approx(
            1 - np.array(P), abs=1e-6
        )
    assert lives["estimate"].to_numpy() == pytest.approx(auto.percentile_(P))
    assert lives["lower"].to_numpy() == pytest.approx(auto.percentile_interval(P)["lower"], rel=0.1)


def test_wald_limits_are_standard_errors_from_the_estimate(auto):
    lives = auto.percentile_interval(P, method="wald")
    assert lives["lower"].to_numpy() == pytest.approx(lives["estimate"] - 1.96 * lives["std_error"], rel=1e-3)


def test_pooled_limits_are_where_the_tail_areas_add_up():
    lives, errors, weights = (
        np.array([0.9, 1.2, 1.0]),
        np.array([0.1, 0.15, 0.1]),
        np.array([0.5, 0.25, 0.25]),
    )
    spread = np.hypot(errors, ALLOWANCE * lives)
    for side in (-1, 1):
        limits = np.where([True, True, False], lives + side * norm.isf(0.05) * errors, np.nan)
        expected = brentq(lambda x, side=side: weights @ norm.sf(side * (x - lives) / spread) - 0.05, -5, 5)
        assert pool_limits(lives[:, None], limits[:, None], weights, 0.05, 0.05, side) == pytest.approx(
            [expected]
        )


def test_one_vague_view_does_not_take_the_limit_to_zero():
    lives, limits = np.ones((3, 1)), np.array([[0.8], [0.8], [-np.inf]])
    assert 0.5 < pool_limits(lives, limits, np.array([0.5, 0.25, 0.25]), 0.05, 0.05, -1).item() < 0.8


def test_the_limit_allows_for_a_weak_group_of_which_one_unit_was_tested(paths):
    X, y = paths(pace=np.where(np.arange(15) == 0, 2.5, 1.0)[:, None], noise=0.05)
    weak = 50 / (y[10] / 10)
    with warnings.catch_warnings(action="ignore"):
        plain = clone(LINE).set_params(threshold=50).fit(X, y).percentile_interval(0.1, side="lower")
        blended = AutoModel(threshold=50).fit(X, y).percentile_interval(0.1, side="lower")
    assert 0.7 * weak < blended["lower"].item() < weak < plain["lower"].item()


def test_a_clearly_worse_candidate_has_no_weight(convex):
    auto = AutoModel(threshold=30, candidates={"line": LINE, "power": BENDS["power"]}).fit(*convex)
    assert auto.weights_.to_dict() == {"power": 1.0}
    pd.testing.assert_frame_equal(auto.percentile_interval(P), auto.best_estimator_.percentile_interval(P))


def test_a_contradicted_model_is_never_used(paths):
    X, y = paths(lambda age: 0.1 * age + 12 * (age / 10) ** 12, n_units=60, noise=0.02)
    with pytest.raises(DataError, match="contradict every model"):
        AutoModel(threshold=14, candidates=[WienerRE(time_scale="linear", random_effects=False)]).fit(X, y)


def test_a_life_far_beyond_the_test_is_warned_of_when_it_is_asked(auto):
    with pytest.warns(ModelFitWarning, match="times as long as the test") as caught:
        auto.percentile_interval(0.1, threshold=1e4)
    assert len(caught) == 1


def test_laws_of_stress_that_the_test_cannot_tell_apart_widen_the_limits(heated):
    X, y = (part[heated[0]["temp_c"] > 80] for part in heated)
    laws = {
        law: clone(LINE).set_params(threshold=10, covariates={"temp_c": law})
        for law in ("arrhenius", "linear")
    }
    cold = {"temp_c": 20}
    alone = {name: clone(model).fit(X, y) for name, model in laws.items()}
    boot = Bootstrap(AutoModel(candidates=laws), n_resamples=39, random_state=0).fit(X, y)
    t = alone["linear"].percentile_(0.5, at=cold)
    mixed = sum(
        share * alone[name].reliability_(t, at=cold) for name, share in boot.estimator_.weights_.items()
    )
    assert boot.reliability_(t, at=cold) == pytest.approx(mixed)
    limits = boot.percentile_interval(0.5, at=cold).iloc[0]
    assert limits["lower"] < t < alone["arrhenius"].percentile_(0.5, at=cold) < limits["upper"]


def test_it_ignores_rows_ids_units_and_direction(auto, convex):
    X, y = convex
    rows = np.random.default_rng(0).permutation(len(X))
    other = pd.DataFrame({"unit": (X["unit"] * 7 % 20).astype(str), "time": X["time"] * 1e6}).iloc[rows]
    turned = AutoModel(threshold=-30e-6).fit(other, -1e-6 * y.iloc[rows])
    pd.testing.assert_frame_equal(turned.percentile_interval(P) / 1e6, auto.percentile_interval(P), rtol=1e-3)


def test_a_bootstrap_of_it_keeps_through_a_file(pair, undecided, tmp_path):
    boot = Bootstrap(pair[0], n_resamples=39, random_state=0).fit(*undecided)
    save(boot, tmp_path / "blend.json")
    loaded = load(tmp_path / "blend.json")
    pd.testing.assert_series_equal(loaded.weights_, boot.weights_)
    pd.testing.assert_frame_equal(
        loaded.percentile_interval(P), boot.percentile_interval(P), check_exact=True
    )
    pd.testing.assert_frame_equal(loaded.findings_, boot.findings_)


def test_a_moving_threshold_is_answered_by_the_views_that_can(auto):
    assert auto.percentile_(0.5, threshold=lambda t: 30 + 0 * t) == pytest.approx(
        auto.percentile_(0.5), rel=0.03
    )


def test_compare_and_the_figures_show_the_blend(pair, undecided):
    auto, b10 = pair[0], pair[0].percentile_(0.1)
    assert compare([auto], *undecided, cv=2)["b10"].item() == pytest.approx(b10)
    t, shown = plotting.plot_reliability(auto, ax=Figure().subplots()).lines[0].get_data()
    assert shown == pytest.approx(auto.reliability_(t))
    ax = plotting.plot_paths(auto, until=100, ax=Figure().subplots())
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    for name, share in auto.weights_.items():
        t, path = lines[f"{share:.0%}: {name}"]
        assert (t[0], t[-1]) == (10, 100)
        assert path == pytest.approx(pair[1][name].predict(pd.DataFrame({"unit": "new", "time": t})))
    assert lines[f"B10, {b10 / 10:.2g} times the test"][0] == pytest.approx([b10])


def pace_of(X, y):
    state = WienerRE(time_scale="linear").fit(X, y)._state()
    return LatestPace(state.panel), state.encoding


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_the_latest_pace_continues_a_power_law(paths, power):
    X, y = paths(lambda age: age**power, noise=1e-4)
    pace, encoding = pace_of(X, y)
    lives = 10 * (30**power / y[X["time"] == 10].to_numpy()) ** (1 / power)
    found = pace.continuation(pace.panel).life(30**power) * encoding.scale.time
    assert np.sort(found) == pytest.approx(np.sort(lives), rel=0.04)


@pytest.mark.filterwarnings("ignore")
def test_the_latest_pace_sees_one_unit_turn_but_not_noise(paths):
    X, y = paths(noise=0.1, n_times=30)
    y = y + (X["unit"] == 0) * 0.2 * np.maximum(X["time"] - 5, 0) ** 2
    pace, _ = pace_of(X, y)
    powers = np.sort(pace.continuation(pace.panel).power)
    assert powers[-1] > 1.5
    assert powers[:-1] == pytest.approx(1, abs=0.2)


def test_an_early_recovery_goes_by_the_turn_toward_the_threshold(paths):
    """Capacity climbs by 4 and then fades, so a line through all the readings still rises."""
    X, y = paths(lambda age: -4 * np.expm1(-age / 1.5) - 0.2 * age, noise=0.02, n_times=20, start=100)
    assert np.polyfit(X["time"], y, 1)[0] > 0
    with pytest.warns(ModelFitWarning, match="only in the second half"):
        auto = AutoModel(threshold=98).fit(X, y)
    assert auto.direction_ == "decreasing"
    assert auto.results_.loc["SemorFrailty", "note"].startswith("Passed over: the readings contradict it")
    assert "SemorFrailty" not in auto.weights_
    assert auto.percentile_(0.5) == pytest.approx(30, rel=0.2)
