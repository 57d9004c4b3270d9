import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from degrakit import AutoModel, Bootstrap, GammaRE, NLMELeastSquares, SemorFrailty, WienerRE
from degrakit._inference.limits import Draws
from degrakit._inference.resampling import Resampler
from degrakit.datasets import load_alloy_a, make_gamma
from degrakit.exceptions import DataError, ModelFitWarning

METHODS = ["auto", "percentile", "basic", "bca", "studentized"]
GAMMA = GammaRE(threshold=12, time_scale="power")


def resampler(model, scheme):
    state = model._state()
    return Resampler(model._refit, state.panel, state.fit, scheme, 0)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_limits_match_scipy(method):
    sample = np.random.default_rng(0).exponential(size=20)
    theirs = stats.bootstrap((sample,), np.mean, n_resamples=20000, method=method, random_state=1)
    jackknife = (sample.sum() - sample) / 19
    draws = Draws(sample.mean(), 0.0, theirs.bootstrap_distribution, np.zeros(20000), jackknife, False)
    np.testing.assert_allclose(
        [draws.limit(method, q) for q in (0.025, 0.975)], theirs.confidence_interval, rtol=2e-3
    )


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_studentized_limits_are_the_exact_ones_for_lognormal_lives():
    rng = np.random.default_rng(0)
    log_life = rng.normal(3, 0.3, 15)
    X = pd.DataFrame({"unit": np.repeat(np.arange(15), 6), "time": np.tile(np.arange(1.0, 7), 15)})
    y = X["time"] / np.exp(log_life)[X["unit"]] + rng.normal(0, 1e-4, len(X))
    model = NLMELeastSquares(threshold=1, start=0, path="linear", effects={"rate": "lognormal"})
    found = (
        Bootstrap(model, random_state=0)
        .fit(X, y)
        .percentile_interval(0.1, confidence=0.9, method="studentized")
        .iloc[0]
    )
    # The share of the exact pivot's law beyond each limit; its Monte Carlo error is 0.007.
    pivots = (log_life.mean() - np.log(found[["lower", "upper"]])) / log_life.std(ddof=1) * np.sqrt(15)
    levels = stats.nct(14, -stats.norm.ppf(0.1) * np.sqrt(15)).cdf(pivots)
    np.testing.assert_allclose(levels, [0.95, 0.05], atol=0.021)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("resample", ["model", "units"])
def test_every_model_gets_every_interval(family, wear, resample):
    X, y = wear()
    boot = Bootstrap(family(threshold=12), n_resamples=29, resample=resample, random_state=0).fit(X, y)
    assert boot.percentile_(0.1) == boot.estimator_.percentile_(0.1)
    large_sample = boot.estimator_.percentile_interval(0.5, threshold=10).iloc[0]
    for method in METHODS:
        life = boot.percentile_interval(0.5, threshold=10, confidence=0.8, method=method).iloc[0]
        assert life["lower"] < large_sample["estimate"] < life["upper"]
    state = boot._state()
    medians = [state.condition(10).quantile(one.fit, np.array([0.5])) for one in boot._replicates.resampled]
    medians = np.ravel(medians) * X["time"].max()
    assert life["std_error"] == pytest.approx(medians.std(ddof=1))
    assert life["bias"] == pytest.approx(medians.mean() - life["estimate"], abs=1e-6)
    survival = boot.reliability_interval([0, 9, 1e15], confidence=0.8)
    assert list(survival) == ["estimate", "std_error", "lower", "upper", "bias"]
    assert survival.loc[0].tolist() == [1, 0, 1, 1, 0]
    assert 0 < survival.loc[9, "lower"] < survival.loc[9, "estimate"] < survival.loc[9, "upper"] < 1
    summary, curve = boot.summary(confidence=0.8), boot.curve_interval([0, 5], confidence=0.8)
    pd.testing.assert_series_equal(summary["estimate"], boot.params_)
    assert not any(table.isna().any(axis=None) for table in (survival, summary, curve))


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("resample", ["model", "units"])
def test_replicates_scatter_as_the_large_sample_error_says(family, wear, resample):
    """The standard deviation of 149 replicates has a Monte Carlo error of 5.8%, and three of those are allowed."""
    shapes = {"time_scale": "power", "path": "power", "n_knots": 0}
    name = next(name for name in shapes if name in family().get_params())
    model = family(threshold=10, **{name: shapes[name]})
    boot = Bootstrap(model, n_resamples=149, resample=resample, random_state=0).fit(*wear(n_units=30))
    found, expected = (one.percentile_interval(0.5)["std_error"].item() for one in (boot, boot.estimator_))
    if family is SemorFrailty and resample == "model":  # a smoothed bootstrap adds its kernel's variance
        expected *= np.hypot(1, boot.estimator_.bandwidth_ / boot.estimator_.unit_effects_["frailty"].std())
    assert found == pytest.approx(expected, rel=0.175)


def test_results_depend_on_the_seed_and_nothing_else(wear):
    X, y = wear()

    def table(X=X, y=y, **options):
        boot = Bootstrap(GAMMA, **{"n_resamples": 39, "random_state": 0} | options).fit(X, y)
        return boot.percentile_interval([0.1, 0.5], method="bca")

    serial = table()
    for backend in ("loky", "threading"):
        with parallel_config(backend=backend):
            pd.testing.assert_frame_equal(table(n_jobs=2), serial, check_exact=True)
    pd.testing.assert_frame_equal(table(X.assign(unit=-X["unit"])[::-1], y[::-1]), serial, rtol=1e-9)
    assert not table(random_state=1).equals(serial)


def test_progress_is_shown_only_on_request(wear, capsys):
    Bootstrap(GAMMA, n_resamples=5, random_state=0).fit(*wear())
    assert capsys.readouterr() == ("", "")
    Bootstrap(GAMMA, n_resamples=5, random_state=0, verbose=1).fit(*wear())
    assert "5/5" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_a_replicate_does_not_grow_with_the_data(family, wear):
    def size(n_units):
        model = family().fit(*wear(n_units=n_units))
        return len(pickle.dumps(resampler(model, "model").replicates(range(1))))

    assert size(3000) < size(750) + 4000


def test_each_replicate_makes_its_own_automatic_choices(wear):
    X, y = wear(n_units=8)
    bend = np.random.default_rng(0).gamma(5, 0.2, len(y)).reshape(8, 9).cumsum(axis=1).ravel()
    boot = Bootstrap(GammaRE(), n_resamples=99, random_state=0).fit(X, bend + 0.02 * X["time"] ** 2)
    assert len({one.fit.choices["time_scale"] for one in boot._replicates.resampled}) > 1
    assert not boot.summary().isna().any(axis=None)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_simulated_units_keep_the_plan_and_leave_on_failure():
    model = GammaRE(threshold=1.6, response="log", time_scale="power").fit(*load_alloy_a(return_X_y=True))
    draw = resampler(model, "model")
    samples = [draw.sample(index) for index in range(20)]
    for sample in samples:
        failed = sample.value[sample.last] >= sample.exit_level
        assert (sample.value >= sample.exit_level).sum() == failed.sum()
        assert (sample.counts[~failed] == 13).all()
    assert 0 < np.mean([(sample.counts < 13).mean() for sample in samples]) < 0.6


def test_resampled_units_keep_every_stress_level(wear):
    X, y = wear()
    X = X.assign(volts=np.select([X["unit"] < 2, X["unit"] < 5], [1, 2], 4))
    model = GammaRE(time_scale="power", covariates={"volts": "log"}).fit(X, y)
    for index in range(10):
        assert np.bincount(resampler(model, "units").sample(index).stratum).tolist() == [2, 3, 9]


@dataclass(kw_only=True, eq=False, repr=False)
class Unsteady(GammaRE):
    share: float = 0.0

    def _refit(self, samples, warm):
        return [
            replace(one, fit=replace(one.fit, converged=sample.value.sum() * 1e3 % 1 > self.share))
            for sample, one in zip(samples, super()._refit(samples, warm), strict=True)
        ]


def test_failed_replicates_are_counted_and_too_many_is_an_error(wear):
    with pytest.warns(ModelFitWarning, match="of 199 replicates failed.*did not converge") as caught:
        boot = Bootstrap(Unsteady(share=0.04, time_scale="power"), n_resamples=199, random_state=0).fit(
            *wear()
        )
    assert len(caught) == 1
    assert str(caught[0].message).startswith(f"{boot.n_failed_} of")
    with pytest.raises(DataError, match="too many"):
        boot.set_params(estimator__share=0.5, n_resamples=39).fit(*wear())
    assert not hasattr(boot, "estimator_")


def test_too_few_replicates_for_the_confidence_are_noticed(wear):
    boot = Bootstrap(GAMMA, n_resamples=19, random_state=0).fit(*wear())
    with pytest.warns(ModelFitWarning, match="fewer than 39 replicates"):
        boot.percentile_interval(0.1)


@pytest.mark.parametrize(
    "options", [{"n_resamples": 10**9}, {"n_resamples": 1}, {"resample": "rows"}], ids=str
)
def test_bad_parameters_are_refused_before_any_work(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Bootstrap(WienerRE(), **options).fit(None, None)


def test_a_pipeline_gives_the_same_limits(wear):
    X, y = wear()
    pipeline = make_pipeline(FunctionTransformer(lambda T: T.rename(columns={"hours": "time"})), GAMMA)
    hours = X.rename(columns={"time": "hours"})
    piped = Bootstrap(pipeline, n_resamples=39, random_state=0).fit(hours, y)
    plain = Bootstrap(GAMMA, n_resamples=39, random_state=0).fit(X, y)
    pd.testing.assert_frame_equal(piped.percentile_interval(0.1), plain.percentile_interval(0.1))
    np.testing.assert_array_equal(piped.predict(hours), plain.predict(X))


def test_one_reading_after_the_start_is_no_sign_that_units_leave_on_failure():
    X, y, _ = make_gamma(50, times=np.random.default_rng(0).uniform(0.3, 1, (50, 1)), random_state=0)
    assert GammaRE(threshold=1.5, time_scale="linear").fit(X, y)._state().panel.exit_level is None


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_a_fit_with_no_spread_gets_no_bolder_a_lower_limit_than_the_large_sample_one():
    """Every unit gets the same steps in another order, so the spread between units is estimated as 0."""
    rng = np.random.default_rng(0)
    steps = rng.permuted(np.tile(rng.gamma(1, 1, 10), (15, 1)), axis=1)
    X = pd.DataFrame({"unit": np.repeat(np.arange(15), 10), "time": np.tile(np.arange(1, 11), 15)})
    model = GammaRE(threshold=15, start=0, time_scale="linear")
    boot = Bootstrap(model, n_resamples=99, random_state=0).fit(X, steps.cumsum(axis=1).ravel())
    auto, plain = (boot.percentile_interval(0.1, method=method).iloc[0] for method in ("auto", "studentized"))
    assert auto["lower"] == pytest.approx(boot.estimator_.percentile_interval(0.1).iloc[0]["lower"])
    assert auto["lower"] < plain["lower"]
    assert auto["upper"] == plain["upper"]


def test_a_process_has_limits_for_its_time_scale_through_any_wrapper():
    X, y, _ = make_gamma(40, random_state=0)
    times, own = [0.3, 0.8], clone(GAMMA).fit(X, y)
    large_sample = own.time_scale_interval(times)
    resampled = Bootstrap(make_pipeline(GAMMA), n_resamples=399, random_state=0).fit(X, y)
    found = resampled.time_scale_interval(times)
    np.testing.assert_allclose(found["estimate"], large_sample["estimate"])
    gaps = (found - large_sample)[["lower", "upper"]].abs().max(axis=1)
    assert (gaps < large_sample["std_error"]).all()
    pd.testing.assert_frame_equal(
        AutoModel(candidates=[GAMMA]).fit(X, y).time_scale_interval(times), large_sample
    )

    curve = Bootstrap(SemorFrailty(n_knots=0), n_resamples=2).fit(X, y)
    assert not hasattr(curve, "time_scale_interval")
    with pytest.raises(AttributeError, match="Use curve_interval"):
        curve.time_scale_interval(times)
