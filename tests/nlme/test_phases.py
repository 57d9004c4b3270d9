"""The paths with phases, against the lives of the units that made the readings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from degrakit import Bootstrap, NLMELeastSquares, NLMEMaximumLikelihood, load, save
from degrakit.exceptions import ModelFitWarning
from degrakit.paths import Gompertz, Knee

T = np.linspace(0, 1, 13)
both = pytest.mark.parametrize("family", [NLMELeastSquares, NLMEMaximumLikelihood])


def knee(t, rate, late_rate, onset):
    return rate * t + (late_rate - rate) * onset / 10 * np.logaddexp(0, 10 * t / onset - 10)


def gompertz(t, span, rate, delay):
    floor = np.exp(-np.exp(delay))
    return span * (np.exp(-np.exp(delay - rate * t)) - floor) / (1 - floor)


# The path, the threshold, and a unit's curve given two lognormal factors.
SEEN = {
    "run-in": ("run_in", 3, lambda t, a, b: a * t - 0.5 * b * np.expm1(-t / 0.12)),
    "recovery": ("run_in", 3, lambda t, a, b: 1.5 * a * t + 0.5 * b * np.expm1(-t / 0.12)),
    "root": ("root_linear", 3, lambda t, a, b: 0.6 * a * t + 0.8 * b * np.sqrt(t)),
    "knee": ("knee", 2, lambda t, a, b: a * knee(t, 0.5, 2.5, 0.6)),
    "onsets differ": ("knee", 2, lambda t, a, b: knee(t, 0.5, 2.5 * a, 0.5 * b)),
    "some past the knee": ("knee", 1.5, lambda t, a, b: knee(t, 0.5 * a, 3, 0.9 * b)),
    "incubation": ("knee", 2, lambda t, a, b: knee(t, 0, 2 * a, 0.4 * b)),
    "S-curve": ("gompertz", 0.8, lambda t, a, b: gompertz(t, 1.5 * a, 5 * b, 2.5)),
}
UNSEEN = {
    "no run-in": ("run_in", "no clear change", lambda t, a, b: a * t),
    "run-in unfinished": (
        "run_in",
        "end of a run-in",
        lambda t, a, b: a * (0.3 * t - 3 * np.expm1(-t / 0.8)),
    ),
    "no steady loss": ("root_linear", "not determine its 'rate'", lambda t, a, b: a * np.sqrt(t)),
    "knee not reached": ("knee", "no clear change|far side", lambda t, a, b: knee(t, a, 5, 2 * b)),
    "foot of an S-curve": ("gompertz", "'span' is not in sight", lambda t, a, b: gompertz(t, 15 * a, 1.2, 2)),
}


def readings(curve, n=15):
    """X, y and the units' factors, whose logs are a normal sample with its mean and spread made exact."""
    rng = np.random.default_rng(0)
    normal = stats.zscore(stats.norm.ppf((np.arange(n) + 0.5) / n))
    factors = np.exp(0.2 * np.array([rng.permutation(normal), rng.permutation(normal)]))[..., None]
    X = pd.DataFrame({"unit": np.repeat(np.arange(n), len(T)), "time": np.tile(T, n)})
    return X, curve(T, *factors).ravel() + rng.normal(0, 0.02, len(X)), factors


def median_life(curve, threshold):
    t = np.geomspace(0.1, 10, 2000)
    return t[np.argmax(curve(t, 1, 1) >= threshold)]


@both
@pytest.mark.parametrize("case", SEEN)
def test_a_shape_in_sight_gives_its_life_quietly_in_any_units(family, case):
    path, threshold, curve = SEEN[case]
    X, y, _ = readings(curve)
    model = family(threshold=threshold, path=path).fit(X, y)
    assert model.findings_.empty
    lives = model.percentile_([0.1, 0.5])
    assert lives[1] == pytest.approx(median_life(curve, threshold), rel=0.06)
    model.set_params(threshold=100 - 20 * threshold).fit(
        X.assign(time=3600 * X["time"])[::-1], 100 - 20 * y[::-1]
    )
    np.testing.assert_allclose(model.percentile_([0.1, 0.5]) / 3600, lives, rtol=1e-3)


@both
@pytest.mark.parametrize("case", UNSEEN)
def test_a_shape_out_of_sight_is_said(family, case):
    path, reason, curve = UNSEEN[case]
    with pytest.warns((ModelFitWarning, ConvergenceWarning), match=reason):
        codes = family(path=path).fit(*readings(curve)[:2]).findings_["code"].tolist()
    assert "shape_not_seen" in codes
    assert "shape_at_limit" not in codes


@both
def test_a_parameter_that_is_held_is_not_in_doubt(family):
    X, y, _ = readings(lambda t, a, b: gompertz(t, 15, 1.2 * a, 2))
    assert family(path=Gompertz(span=15)).fit(X, y).findings_.empty
    X, y, _ = readings(lambda t, a, b: a * t)
    model = family(threshold=6, path=Knee(late_rate=4, onset=2)).fit(X, y)
    assert model.findings_.empty
    assert model.percentile_(0.5) == pytest.approx(3, rel=0.02)


@both
@pytest.mark.parametrize("case", ["recovery", "root", "knee", "S-curve"])
def test_stress_speeds_up_every_phase(family, case):
    path, threshold, curve = SEEN[case]
    (X, slow, _), (_, fast, _) = (readings(lambda t, a, b, s=s: curve(t * np.exp(s), a, 1)) for s in (0, 0.7))
    X, y = pd.concat([X.assign(load=0), X.assign(load=1, unit=X["unit"] + 15)]), np.append(slow, fast)
    model = family(threshold=threshold, path=path, covariates={"load": "linear"}).fit(X, y)
    slow, fast = (model.percentile_(0.5, at={"load": load}) for load in (0, 1))
    assert (slow, np.log(slow / fast)) == pytest.approx((median_life(curve, threshold), 0.7), rel=0.08)


@both
def test_effects_that_move_together_have_the_error_of_one(family):
    X, y, _ = readings(lambda t, a, b: 30 * a * (0.6 * t + 0.8 * np.sqrt(t)))
    effects = {"root": "lognormal", "rate": "lognormal"}
    model = family(threshold=90, path="root_linear", effects=effects).fit(X, y)
    p = np.array([0.01, 0.1])
    life = model.percentile_interval(p)
    # The error of a normal percentile of log a, over the slope of log g in log t.
    root, line = 0.8 * np.sqrt(life["estimate"]), 0.6 * life["estimate"]
    expected = 0.2 * np.sqrt((1 + stats.norm.ppf(p) ** 2 / 2) / 15) * (root + line) / (root / 2 + line)
    np.testing.assert_allclose(life["std_error"] / life["estimate"], expected, rtol=0.08)


def test_a_term_that_has_faded_gets_no_wild_spread():
    X, y, (a, _) = readings(lambda t, a, b: a * np.sqrt(t))
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(0, 0.03, len(y))
        with pytest.warns(ModelFitWarning, match="do not identify"):
            model = NLMELeastSquares(threshold=2, path="root_linear").fit(X, y - 0.02 * X["time"] + noise)
        assert model.percentile_(0.1) == pytest.approx((2 / np.quantile(a, 0.9)) ** 2, rel=0.25)


@pytest.mark.parametrize(
    ("family", "case"),
    [
        (NLMELeastSquares, "recovery"),
        (NLMEMaximumLikelihood, "root"),
        (NLMELeastSquares, "incubation"),
        (NLMEMaximumLikelihood, "S-curve"),
    ],
)
def test_a_bootstrap_of_it_is_saved_and_loaded(family, case, tmp_path):
    path, threshold, curve = SEEN[case]
    X, y, _ = readings(curve)
    model = Bootstrap(family(threshold=threshold, path=path), n_resamples=19, random_state=0).fit(X, y)
    save(model, tmp_path / "model.json")
    loaded, limits = load(tmp_path / "model.json"), model.percentile_interval(0.5, confidence=0.9)
    pd.testing.assert_frame_equal(loaded.percentile_interval(0.5, confidence=0.9), limits)
    pd.testing.assert_frame_equal(loaded.remaining_life(X, y), model.remaining_life(X, y))
    lower, upper = limits[["lower", "upper"]].iloc[0] / median_life(curve, threshold)
    assert 0.7 < lower < 1 < upper < 1.4
