from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import degrakit
from degrakit import (
    AutoModel,
    Bootstrap,
    GammaRE,
    NLMELeastSquares,
    NLMEMaximumLikelihood,
    SemorFrailty,
    WienerRE,
    diagnostics,
)
from degrakit.datasets import load_alloy_a
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.model_selection import UnitKFold

TIMES = np.arange(1.0, 9.0)
units_alike = pytest.mark.filterwarnings("ignore:The spread of .* is not identified")


def table(values, times=TIMES, **columns):
    n, m = values.shape
    X = pd.DataFrame({"unit": np.repeat(np.arange(n), m), "time": np.broadcast_to(times, (n, m)).ravel()})
    return X.assign(**{name: np.repeat(column, m) for name, column in columns.items()}), pd.Series(
        values.ravel()
    )


def lines(n=20, seed=0, spread=0.2, noise=0.1):
    rng = np.random.default_rng(seed)
    return rng.normal(1, spread, (n, 1)) * TIMES + rng.normal(0, noise, (n, len(TIMES)))


def walks(n=20, seed=0, spread=0.2):
    rng = np.random.default_rng(seed)
    return (rng.lognormal(0, spread, (n, 1)) * rng.gamma(16, 1 / 16, (n, len(TIMES)))).cumsum(axis=1)


def straight(**options):
    return NLMELeastSquares(**{"threshold": 7, "start": 0, "path": "linear"} | options)


def wiener(**options):
    return WienerRE(**{"threshold": 7, "start": 0, "time_scale": "linear", "noise": False} | options)


@pytest.fixture(scope="module")
def alloy():
    return SemorFrailty(threshold=1.6, response="log", n_knots=2).fit(*load_alloy_a(return_X_y=True))


# Residuals


@pytest.mark.parametrize(
    "family",
    ["WienerRE", "GammaRE", "InverseGaussianRE", "NLMELeastSquares", "NLMEMaximumLikelihood", "SemorFrailty"],
)
def test_residuals_and_transforms_of_data_from_the_model_have_their_laws(family):
    model = getattr(degrakit, family)(start=0).fit(*table(walks(40) if family.endswith("RE") else lines(40)))
    X, _ = table(np.zeros((400, len(TIMES))))
    X["unit"] += 1000
    y = model.simulate(X, random_state=0)
    z = diagnostics.residuals(model, X, y)["residual"].to_numpy().reshape(400, -1)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(z.T) - np.eye(len(TIMES))).max() < 0.2
    transforms = diagnostics.unit_transforms(model, X, y)
    assert (transforms["n_scored"] == len(TIMES)).all()
    for column in ("drift", "scatter"):
        assert stats.kstest(transforms[column], "uniform").pvalue > 0.001


def test_residuals_of_a_plain_wiener_process_are_its_standardised_steps():
    values = walks()
    steps = np.diff(values, prepend=0).ravel()
    model = wiener(random_effects=False).fit(*table(values))
    np.testing.assert_allclose(diagnostics.residuals(model)["residual"], stats.zscore(steps), atol=1e-3)


def test_residuals_follow_the_rows_of_x_and_the_sign_of_y():
    X, y = table(lines())
    rising = diagnostics.residuals(straight().fit(X, y))
    np.testing.assert_allclose(rising[["unit", "time", "reading"]], X.assign(y=y), atol=1e-12)
    X = X.sample(frac=1, random_state=0)
    falling = diagnostics.residuals(straight(threshold=-7).fit(X, -y[X.index]), X, -y[X.index])
    assert falling.index.equals(X.index)
    np.testing.assert_allclose(falling["residual"].sort_index(), -rising["residual"], atol=1e-6)


def test_later_readings_are_judged_given_the_fitted_ones_and_missing_ones_keep_their_rows():
    X, y = table(lines())
    early = X["time"] <= 5
    model = straight().fit(X[early], y[early])
    whole = diagnostics.residuals(model, X, y)[~early]
    later = y[~early].copy()
    later.iloc[-1] = np.nan
    with pytest.warns(ModelFitWarning, match="1 missing"):
        found = diagnostics.residuals(model, X[~early], later)
    assert np.isnan(found["residual"].iloc[-1])
    np.testing.assert_allclose(found["residual"][:-3], whole["residual"][:-3], atol=1e-6)


def test_bad_calls_are_refused(alloy):
    X, y = load_alloy_a(return_X_y=True)
    with pytest.raises(TypeError, match="both X and y"):
        diagnostics.residuals(alloy, X)
    with pytest.raises(DataError, match="No reading has a residual"):
        diagnostics.residuals(alloy, X[X["time"] == 0], y[X["time"] == 0])
    with pytest.raises(NotFittedError):
        diagnostics.residuals(SemorFrailty())
    with pytest.raises(ValueError, match="n_simulations must be"):
        diagnostics.goodness_of_fit(alloy, n_simulations=5)
    with pytest.raises(ValueError, match="Raise n_simulations"):
        diagnostics.outlying_units(alloy, alpha=0.01, n_simulations=19)
    with pytest.raises(DataError, match="failures at two or more times"):
        diagnostics.reliability_error(alloy, threshold=3)


# Tests calibrated by simulation


def test_goodness_of_fit_has_uniform_p_values_under_the_model():
    p_values = []
    for seed in range(40):
        steps = np.random.default_rng(seed).normal(1, 0.3, (10, len(TIMES)))
        model = wiener(threshold=None, random_effects=False).fit(*table(steps.cumsum(axis=1)))
        p_values.append(
            diagnostics.goodness_of_fit(model, n_simulations=19, random_state=seed).loc["overall", "p_value"]
        )
    assert np.sum(np.array(p_values) <= 0.05) <= stats.binom.ppf(0.995, 40, 0.05)
    assert np.mean(p_values) == pytest.approx(0.525, abs=3 * 0.29 / np.sqrt(40))


@pytest.mark.parametrize(
    ("aspect", "fault"),
    [
        ("shape", lambda rng: 0.02 * (TIMES - 4) ** 2),
        ("spread", lambda rng: rng.normal(0, 0.05 * TIMES, (40, 8))),
        ("normality", lambda rng: rng.exponential(0.3, (40, 8)) ** 2),
        ("correlation", lambda rng: rng.normal(0, 0.25, (40, 8)).cumsum(axis=1)),
    ],
)
def test_goodness_of_fit_names_the_fault(aspect, fault):
    spikes = aspect == "normality"
    with pytest.warns(ModelFitWarning, match="far from their neighbours") if spikes else nullcontext():
        model = straight().fit(*table(lines(40) + fault(np.random.default_rng(1))))
    p_values = diagnostics.goodness_of_fit(model, n_simulations=99, random_state=0)["p_value"]
    assert p_values["overall"] <= 0.05
    assert p_values[aspect] == 0.01


def test_goodness_of_fit_sees_a_wrong_law_of_stress():
    volts = np.repeat([1.0, 2.0, 3.0], 10)
    X, y = table(walks(30, spread=0.05) * np.array([1, 1.1, 3])[volts.astype(int) - 1, None], volts=volts)
    with pytest.warns(ModelFitWarning, match="failed by time .* but the readings show"):
        model = wiener(covariates=["volts"]).fit(X, y)
    assert (
        diagnostics.goodness_of_fit(model, n_simulations=39, random_state=0).loc["stress", "p_value"] == 0.025
    )


def test_simulations_do_not_depend_on_workers_ids_or_row_order():
    from joblib import parallel_config

    X, y = table(lines())
    first = diagnostics.goodness_of_fit(straight().fit(X, y), n_simulations=19, random_state=3)
    X = X.sample(frac=1, random_state=0).assign(unit=lambda X: "u" + (99 - X["unit"]).astype(str))
    with parallel_config("threading"):
        second = diagnostics.goodness_of_fit(
            straight().fit(X, y[X.index]), n_simulations=19, random_state=3, n_jobs=2
        )
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


def test_refits_that_fail_are_counted(monkeypatch):
    model, real, calls = straight().fit(*table(lines())), NLMELeastSquares._fit_panel, []

    def flaky(self, panel, warm=None):
        calls.append(None)
        if len(calls) == 1 or len(calls) > 30:
            raise DataError("No luck.")
        return real(self, panel, warm)

    monkeypatch.setattr(NLMELeastSquares, "_fit_panel", flaky)
    with pytest.warns(ModelFitWarning, match="1 of 20 .* No luck"):
        diagnostics.goodness_of_fit(model, n_simulations=20)
    with pytest.raises(DataError, match="too many to calibrate"):
        diagnostics.goodness_of_fit(model, n_simulations=20)


@pytest.mark.parametrize(
    ("model", "paths", "method"),
    [
        (wiener(), walks, "likelihood ratio"),
        (GammaRE(start=0, time_scale="linear"), walks, "likelihood ratio"),
        (straight(), lines, "permutation"),
    ],
)
@units_alike
def test_random_effects_are_found_where_they_are(model, paths, method):
    result = diagnostics.random_effects_test(model.fit(*table(paths())), n_simulations=39, random_state=0)
    assert (result.p_value, result.method) == (0.025, method)
    alike = diagnostics.random_effects_test(
        model.fit(*table(paths(spread=0))), n_simulations=39, random_state=0
    )
    assert alike.p_value > 0.05


def test_the_likelihood_ratio_is_that_of_the_two_fits():
    X, y = table(walks())
    full, null = (wiener(random_effects=flag).fit(X, y) for flag in (True, False))
    for model in (full, null):
        found = diagnostics.random_effects_test(model, n_simulations=19, random_state=0).statistic
        assert found == pytest.approx(2 * (full.log_likelihood_ - null.log_likelihood_), rel=1e-6)


@units_alike
def test_the_permutation_test_is_uniform_when_units_are_alike_on_their_own_schedules():
    p_values = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        times = np.sort(rng.uniform(0.5, 8, (12, 6)))
        model = straight(threshold=None).fit(*table(times + rng.normal(0, 0.3, times.shape), times))
        p_values.append(diagnostics.random_effects_test(model, n_simulations=99, random_state=seed).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_planted_outlier_is_the_only_one_flagged():
    values = lines()
    assert not diagnostics.outlying_units(straight().fit(*table(values)), n_simulations=39, random_state=0)[
        "outlier"
    ].any()
    values[7, 4] += 1
    found = diagnostics.outlying_units(straight().fit(*table(values)), n_simulations=39, random_state=0)
    assert found.index[found["outlier"]].tolist() == [7]
    assert found["time"].iloc[0] == pytest.approx(5)


@pytest.mark.filterwarnings("ignore:.*'x41':degrakit.exceptions.ModelFitWarning")
@pytest.mark.parametrize("model", [SemorFrailty(start=0), NLMELeastSquares(start=0, path="power")])
def test_the_two_resistors_that_wu_and_shao_left_out_are_the_worst(reference, model):
    spline = isinstance(model, SemorFrailty)  # which cannot start as steeply as a root of time
    with pytest.warns(ModelFitWarning, match="residuals show a pattern") if spline else nullcontext():
        model.fit(*reference("metal_film_resistor"))
    found = diagnostics.outlying_units(model, random_state=0)
    assert found.index[:2].tolist() == ["x41", "x47"]
    assert found["outlier"].iloc[:2].all()
    assert found["outlier"].sum() < 10


# Observed failures


def test_crossings_are_interpolated_on_the_response_scale(alloy):
    X, y = load_alloy_a(return_X_y=True)
    found = diagnostics.crossing_times(alloy)
    assert found["failed"].sum() == 12
    for unit, row in found.iterrows():
        own = X["unit"] == unit
        assert row["time"] == pytest.approx(np.interp(np.log(1.6), np.log(y[own]), X["time"][own]))
        assert row["lower"] <= row["time"] <= row["upper"] * (1 + 1e-12)


def test_the_first_crossing_counts_for_falling_ratios_and_moving_thresholds():
    model = wiener(threshold=0.5, start=None, baseline="divide", first_passage="level")
    model.fit(*table(np.insert(20 - walks(), 0, 20, axis=1), np.arange(9.0)))
    X, y = table(np.array([[10, 8, 4, 6, 3], [50, 45, 40, 35, 30.0]]), np.arange(5.0))
    X["unit"] += 100
    found = diagnostics.crossing_times(model, X, y)
    np.testing.assert_allclose(found.astype(float), [[1.75, 1, 1, 2], [4, 0, 4, np.inf]])
    moving = diagnostics.crossing_times(model, X, y, threshold=lambda t: 0.5 + 0.1 * t)
    np.testing.assert_allclose(moving["time"], [1.4, 2.5])


def test_kaplan_meier_agrees_with_scipy_when_records_end_early():
    X, y = table(walks(40))
    kept = X["time"] <= np.random.default_rng(0).integers(3, 9, 40)[X["unit"]]
    model = wiener(threshold=5).fit(X[kept], y[kept])
    crossings, curve = diagnostics.crossing_times(model), diagnostics.kaplan_meier(model)
    sample = stats.CensoredData.right_censored(crossings["time"], ~crossings["failed"])
    np.testing.assert_allclose(curve["reliability"], stats.ecdf(sample).sf.evaluate(curve.index))
    assert curve["at_risk"].iloc[0] == 40
    assert 5 < curve["failed"].sum() == crossings["failed"].sum() < 35


def test_failures_before_a_first_reading_are_shared_out_by_maximum_likelihood():
    model = wiener(start=None).fit(*table(walks()))
    # Crossings at 2 and 4, one before 3, one before 5, and a survivor at 6.
    X = pd.DataFrame({"unit": list("aabbcde"), "time": [1, 3, 3, 5, 3, 5, 6]})
    curve = diagnostics.kaplan_meier(model, X, [6, 8, 6, 8, 9, 9, 1])

    def loss(mass):
        return -np.log(mass[0] ** 2 * mass[1] * mass.sum() * (1 - mass.sum()))

    mass = optimize.minimize(loss, [0.3, 0.3], method="Nelder-Mead", tol=1e-9).x
    np.testing.assert_allclose(curve["reliability"], np.repeat(1 - mass.cumsum(), [2, 3]), atol=1e-5)


def test_a_destructive_test_gives_the_isotonic_shares_failed():
    times = np.repeat(TIMES, 12)
    y = 20 - times + np.random.default_rng(0).normal(0, 1.5, len(times))
    model = NLMEMaximumLikelihood(threshold=15, unit=None, path="linear").fit(
        pd.DataFrame({"time": times}), y
    )
    shares = (y > 15).reshape(8, 12).mean(axis=1)
    expected = optimize.isotonic_regression(shares, increasing=False).x
    np.testing.assert_allclose(diagnostics.kaplan_meier(model)["reliability"], expected)
    assert "correlation" not in diagnostics.goodness_of_fit(model, n_simulations=19, random_state=0).index
    with pytest.raises(DataError, match="several readings"):
        diagnostics.random_effects_test(model)


def test_crossings_move_to_the_use_condition_by_the_acceleration_factor():
    volts = np.repeat([1.0, 2.0], 10)
    model = wiener(threshold=4, covariates={"volts": "log"}).fit(
        *table(walks() * volts[:, None], volts=volts)
    )
    use = {"volts": 0.5}
    factors = [model.acceleration_factor({"volts": v}, at=use)["estimate"].item() for v in volts]
    expected = np.sort(diagnostics.crossing_times(model)["time"] * factors)
    np.testing.assert_allclose(diagnostics.kaplan_meier(model, at=use).index, expected)
    with pytest.raises(DataError, match="volts"):
        diagnostics.kaplan_meier(model)


def test_crossings_stay_at_their_stress_when_it_does_not_act_on_the_clock():
    volts = np.repeat([1.0, 2.0], 10)
    model = GammaRE(threshold=4, start=0, time_scale="linear", covariates=["volts"], covariate_effect="scale")
    model.fit(*table(walks() * volts[:, None], volts=volts))
    own = np.sort(diagnostics.crossing_times(model)["time"][10:])
    np.testing.assert_allclose(diagnostics.kaplan_meier(model, at={"volts": 2}).index, own)
    with pytest.raises(DataError, match="a stress that was tested"):
        diagnostics.kaplan_meier(model, at={"volts": 0.5})


def test_iae_and_ise_agree_with_quadrature(alloy):
    times = np.sort(diagnostics.crossing_times(alloy).query("failed")["time"])
    found = diagnostics.reliability_error(alloy)
    for name, power in (("iae", 1), ("ise", 2)):
        pieces = [
            integrate.quad(
                lambda t, k=k, power=power: abs(alloy.reliability_(t) - (1 - k / 21)) ** power,
                *times[k - 1 : k + 1],
            )[0]
            for k in range(1, 12)
        ]
        assert found[name] == pytest.approx(sum(pieces), rel=1e-4)


def test_every_wrapper_gives_the_results_of_the_model_inside():
    X, y = table(lines())
    raw, rename = (
        X.rename(columns={"time": "hours"}),
        FunctionTransformer(lambda X: X.rename(columns={"hours": "time"})),
    )
    plain = straight().fit(X, y)
    for wrapper, data in (
        (Bootstrap(straight(), n_resamples=2), X),
        (AutoModel(candidates=[straight()]), X),
        (GridSearchCV(straight(), {"covariance": ["full"]}, cv=UnitKFold(2)), X),
        (make_pipeline(rename, straight()), raw),
    ):
        wrapper.fit(data, y)
        for check in (diagnostics.residuals, diagnostics.unit_transforms, diagnostics.kaplan_meier):
            pd.testing.assert_frame_equal(check(wrapper, data, y), check(plain, X, y))
