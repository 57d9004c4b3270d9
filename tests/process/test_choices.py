"""Automatic choices, limits, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

from degrakit import GammaRE, InverseGaussianRE, WienerRE
from degrakit._inference.resampling import Resampler
from degrakit.datasets import make_gamma, make_wiener
from degrakit.datasets._table import as_table
from degrakit.exceptions import DataError, ExtrapolationWarning, ModelFitWarning
from degrakit.model_selection import UnitKFold

TIMES = np.arange(1, 17) / 16
SHAPES = {
    "linear": 20 * TIMES,
    "power": 20 * TIMES**0.5,
    "exponential": 20 * np.expm1(2.5 * TIMES) / np.expm1(2.5),
    "spline": 20 * (TIMES - 0.13 * np.sin(2 * np.pi * TIMES)),
}


@pytest.fixture
def shaped(paths, table):
    def draw(family, shape, n_units=30):
        return table(TIMES, paths(family, np.tile(SHAPES[shape], (n_units, 1)), np.random.default_rng(0)))

    return draw


@pytest.mark.parametrize("shape", SHAPES)
def test_auto_finds_the_shape(family, shaped, shape):
    assert family(start=0).fit(*shaped(family, shape)).time_scale_ == shape


@pytest.mark.filterwarnings("ignore:The residuals show a pattern")
def test_searching_knots_picks_more_for_an_s_shape(shaped):
    def knots(shape):
        search = GridSearchCV(
            WienerRE(start=0, time_scale="spline", noise=False), {"n_knots": [0, 3]}, cv=UnitKFold(3)
        )
        return search.fit(*shaped(WienerRE, shape)).best_params_["n_knots"]

    assert (knots("linear"), knots("spline")) == (0, 3)


def test_a_warm_fit_chooses_as_a_cold_one_does(family, paths, table):
    rng = np.random.default_rng(0)
    model = family(start=0).fit(*table(TIMES, paths(family, np.tile(10 * TIMES**1.07, (12, 1)), rng)))
    state, chosen = model._state(), set()
    for index in range(25):
        sample = Resampler(model, state.panel, state.fit, "units", 0).sample(index)
        with np.errstate(all="ignore"):
            warm, cold = model._fit_panel(sample, state.fit), model._fit_panel(sample)
            assert warm.choices == cold.choices
            assert warm.log_density(sample).sum() == pytest.approx(cold.log_density(sample).sum(), abs=1e-5)
        chosen.add(warm.curve.name)
    assert len(chosen) > 1


def test_units_that_are_alike_reach_the_model_without_random_effects(family, table):
    rng = np.random.default_rng(0)
    X, y = table(TIMES, rng.permuted(np.tile(rng.gamma(9, 1, 16), (12, 1)), axis=1).cumsum(axis=1))
    full, plain = (
        family(start=0, time_scale="linear", random_effects=flag).fit(X, y) for flag in (True, False)
    )
    assert full.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-7)
    assert full.params_.get("theta", 0) == 0
    assert full.params_.get("delta", np.inf) > 1e11
    assert full.percentile_(0.1, threshold=150) == pytest.approx(
        plain.percentile_(0.1, threshold=150), rel=1e-5
    )
    assert full.summary().notna().all(axis=None)


def test_one_unit_is_enough_without_random_effects(family, shaped):
    X, y = shaped(family, "linear", n_units=1)
    life = family(threshold=30, start=0, random_effects=False).fit(X, y).percentile_interval(0.5).iloc[0]
    assert life["lower"] < 30 / y.iloc[-1] < life["upper"] < 2 * life["lower"]


@pytest.mark.parametrize("time_scale", ["spline", "nonparametric"])
def test_a_free_form_scale_goes_on_straight_with_a_warning(shaped, time_scale):
    model = GammaRE(start=0, time_scale=time_scale).fit(*shaped(GammaRE, "exponential"))
    inside = model.time_scale_interval([0, 0.75, 0.9999, 1])
    assert inside.loc[0].tolist() == [0, 0, 0, 0]
    assert abs(inside.loc[1, "estimate"] - 160) < 3.5 * inside.loc[1, "std_error"] < 80
    with pytest.warns(ExtrapolationWarning, match="3 times as far.*straight line"):
        beyond = model.time_scale_interval([2, 3])["estimate"]
    since = 0.9999 if time_scale == "spline" else 0.75
    slope = (inside.loc[1, "estimate"] - inside.loc[since, "estimate"]) / (1 - since)
    np.testing.assert_allclose(beyond, inside.loc[1, "estimate"] + slope * np.array([1, 2]), rtol=1e-3)


def test_a_scale_that_levels_off_short_of_the_threshold_warns(paths, table):
    value = paths(WienerRE, np.tile(-20 * np.expm1(-3 * TIMES), (30, 1)), np.random.default_rng(0))
    with pytest.warns(ModelFitWarning, match="level off short"):
        model = WienerRE(threshold=40, start=0).fit(*table(TIMES, value))
    with pytest.warns(ExtrapolationWarning, match="levels off"):
        assert model.reliability_(100) > 0.99


@pytest.mark.filterwarnings("ignore:The residuals show a pattern")
def test_scattered_times_and_flat_cells_do_not_collapse_a_nonparametric_scale(table):
    X, y, life = make_wiener(30, times=np.sort(np.random.default_rng(0).random((30, 8))), random_state=0)
    model = WienerRE(threshold=10, time_scale="nonparametric").fit(X, y)
    assert model.n_knots_ < 15
    assert model.params_["sigma"] == pytest.approx(0.3, rel=0.2)
    assert model.percentile_(0.1) == pytest.approx(life.ppf(0.1), rel=0.1)
    value = make_wiener(30, random_state=0)[1].to_numpy().reshape(30, 11)[:, [0, 1, 2, 3, 3, 4, 5, 6]]
    model.set_params(noise=False).fit(*table(np.arange(8), value))
    assert model.n_knots_ == 5
    assert model.params_.filter(like="slope").min() > 0.4


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_a_nonparametric_scale_does_not_follow_one_of_a_few_units():
    models = [
        WienerRE(time_scale="nonparametric").fit(*make_wiener(5, random_state=seed)[:2]) for seed in range(20)
    ]
    assert all(model.converged_ for model in models)
    assert any("delta" not in model.params_ for model in models)
    assert min(np.hypot(model.params_["sigma"], model.params_.get("noise", 0)) for model in models) > 0.1


def test_a_nonparametric_scale_under_noise_takes_few_iterations(table):
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 200)
    value = 8 * rng.lognormal(0, 0.2, (10, 1)) * time + rng.normal(0, 0.05, (10, 200))
    model = WienerRE(time_scale="nonparametric").fit(*table(time, value))
    assert model.n_iter_ <= 20
    assert model.params_["noise"] == pytest.approx(0.05, rel=0.1)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_simulated_gamma_paths_never_fall_however_small_their_steps(table):
    time = np.linspace(0, 1, 300)
    X, y = table(time, np.random.default_rng(0).gamma(0.05 * (time > 0), size=(20, 300)).cumsum(axis=1))
    draws = GammaRE(time_scale="linear").fit(X, y).simulate(X, random_state=0)
    assert np.diff(draws.reshape(20, 300)).min() == 0


@pytest.mark.filterwarnings(
    "ignore::degrakit.exceptions.ModelFitWarning", "ignore:The exponential time scale levels"
)
def test_a_threshold_that_is_never_reached_has_limits(table):
    rises = np.diff(1 - np.exp(-np.arange(11) / 4), prepend=0.0)
    X, y = table(
        np.arange(11.0), np.random.default_rng(0).gamma(500 * rises, 1 / 500, (15, 11)).cumsum(axis=1)
    )
    limits = GammaRE(threshold=2).fit(X, y).reliability_interval([10.0]).iloc[0]
    assert 0.9 < limits["lower"] <= limits["estimate"] == limits["upper"] == 1


def test_a_held_out_tie_has_a_finite_score_and_a_reversal_is_named(shaped):
    for family in (GammaRE, InverseGaussianRE):
        model = family(start=0).fit(*shaped(family, "linear"))
        X = pd.DataFrame({"unit": "new", "time": [0.1, 0.2, 0.3, 1.5]})
        assert np.isfinite([model.score(X, [2, 2, 5, 30]), model.score(X, [0, 0, 0, 0])]).all()
        with pytest.raises(DataError, match=r"unit 'new' at time 0\.3"):
            model.score(X, [2, 4, 3.9, 30])


def test_bootstrap_samples_are_rounded_as_the_readings_were():
    X, y, _ = make_gamma(20, random_state=0)
    state = GammaRE(response="log").fit(X, (y + 1).round(1))._state()
    readings = state.encoding.decode(state.fit.resample(state.panel, np.random.default_rng(0)).value)
    np.testing.assert_allclose(readings, readings.round(1), atol=1e-9)


def test_doubtful_fits_warn(table):
    X, y, _ = make_gamma(20, times=TIMES, random_state=0)
    with pytest.warns(ModelFitWarning, match="record more digits"):
        GammaRE().fit(X, (2 * y).round())
    with pytest.warns(ModelFitWarning, match="no scatter"):
        WienerRE(start=0).fit(*table(TIMES, np.arange(5, 12)[:, None] * TIMES))
    fanned = np.geomspace(1, 2, 12)[:, None] * (TIMES + 1e-3 * np.sin(np.arange(192).reshape(12, 16)))
    with pytest.warns(ModelFitWarning, match="all the scatter down to differences"):
        model = GammaRE(threshold=2, start=0, method="pseudo", time_scale="power").fit(*table(TIMES, fanned))
    assert model.summary().loc["power", "std_error"] < 0.01
    with pytest.warns(ModelFitWarning, match="band is too narrow"):
        GammaRE(method="pseudo").fit(X, y).time_scale_interval([0, 0.5], method="chernoff")
    few = WienerRE(time_scale="spline", n_knots=1).fit(
        *make_wiener(4, times=[1, 2, 3, 4, 5], random_state=0)[:2]
    )
    assert "Only 20 steps" in few.findings_.query("severity == 'note'")["message"].sum()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GammaRE(resolution=0), r"resolution=0.*unit \d+ at time"),
        (GammaRE(resolution=-1), "resolution must be"),
        (GammaRE(resolution="fine"), "resolution must be"),
        (GammaRE(method="em"), "method must be"),
        (WienerRE(n_knots=21), "n_knots must be .* from 0 to 20"),
        (WienerRE(time_scale="spline", n_knots=12), "only 10 distinct times"),
        (WienerRE(time_scale="cubic"), "time_scale must be"),
        (WienerRE(noise=0.1), "noise must be"),
        (WienerRE(time_scale="nonparametric", covariates=["unit"]), 'time_scale="spline"'),
        (WienerRE(threshold=lambda t: 2 - t), 'first_passage="level"'),
    ],
)
def test_refusals_name_the_remedy(model, message):
    X, y, _ = make_gamma(20, random_state=0)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y.round(1))


def test_data_that_a_method_cannot_take_are_refused():
    X, y, _ = make_gamma(4, times=np.arange(1, 601), random_state=0)
    for model in (WienerRE(time_scale="nonparametric"), GammaRE(method="pseudo")):
        with pytest.raises(DataError, match=r"600 times.*at most 500"):
            model.fit(X, y)
    late = X["time"].between(1, 20)
    with pytest.raises(DataError, match="Give start="):
        GammaRE(method="pseudo").fit(X[late], y[late])
    with pytest.raises(DataError, match="NLMEMaximumLikelihood"):
        GammaRE(unit=None).fit(X[late], y[late])
    with pytest.raises(DataError, match="Chernoff"):
        GammaRE().fit(X[late], y[late]).time_scale_interval(5, method="chernoff")


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
@pytest.mark.parametrize(
    ("model", "make", "wide"),
    [
        (WienerRE, make_wiener, {"delta": 0.5, "theta": 0.0, "sigma": 0.01}),
        (GammaRE, make_gamma, {"delta": 0.8, "rate": 100}),
        (InverseGaussianRE, make_gamma, {"delta": 1.5, "rate": 100}),
    ],
)
def test_only_very_wide_random_effects_are_found_heavy_tailed(model, make, wide):
    def codes(**options):
        return set(
            model(time_scale="linear").fit(*make(100, random_state=0, **options)[:2]).findings_["code"]
        )

    assert "heavy_tails" in codes(**wide)
    assert not codes(**wide | {"delta": 30})


@pytest.mark.parametrize(("noise", "expected"), [(0, [WienerRE, GammaRE]), (1, [WienerRE])])
def test_the_processes_offered_to_auto_model_suit_the_readings(noise, expected):
    X, y, _ = make_gamma(20, random_state=0)
    y = y + 0.1 * noise * np.sin(np.arange(len(y)))
    panel = WienerRE(time_scale="linear").fit(X, y)._state().panel
    offered = [model for model in (WienerRE, GammaRE) if list(model._candidates(panel, "identity", False))]
    assert offered == expected


@pytest.mark.parametrize("family", [WienerRE, GammaRE, InverseGaussianRE])
def test_rounding_does_not_choose_between_shapes_that_fit_alike(family):
    # Any convex curve of two coefficients can pass through the means of two steps.
    rng = np.random.default_rng(0)
    for _ in range(10):
        X, y = as_table(np.arange(3.0), rng.gamma([1e-9, 30, 90], 0.1, (15, 3)).cumsum(axis=1))
        assert {family().fit(X, y * unit).time_scale_ for unit in (1, 3.7, 0.013)} == {"power"}
