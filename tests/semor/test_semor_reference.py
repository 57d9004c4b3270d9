"""SemorFrailty on real data, against Bhuyan & Sengupta (2016) and a separate implementation."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import iqr, norm

from degrakit import Bootstrap, SemorFrailty
from degrakit.datasets import load_alloy_a
from degrakit.exceptions import DataError, ExtrapolationWarning, ModelFitWarning

TIMES = np.arange(9, 18) / 100
ALLOY = load_alloy_a(return_X_y=True)


def alloy_model(**settings):
    return SemorFrailty(**{"threshold": 1.6, "response": "log", "n_knots": 2} | settings)


@pytest.mark.parametrize("n_knots", [2, "auto"])
def test_alloy_a_reliability(n_knots):
    model = alloy_model(n_knots=n_knots).fit(*ALLOY)
    expected = [0.954, 0.831, 0.645, 0.488, 0.369, 0.273, 0.194, 0.131, 0.083]
    assert_allclose(model.reliability_(TIMES), expected, atol=0.003)
    assert model.bandwidth_ == pytest.approx(0.0918, abs=3e-4)
    assert not model.random_level_


def test_alloy_a_is_equation_8_with_silvermans_bandwidth():
    model = alloy_model().fit(*ALLOY)
    frailties = model.unit_effects_["frailty"].to_numpy()
    bandwidth = 0.9 * min(frailties.std(ddof=1), iqr(frailties) / 1.34) * 21**-0.2
    assert frailties.mean() == pytest.approx(1)
    assert model.bandwidth_ == pytest.approx(bandwidth)
    age_at_failure = 0.1202
    expected = norm.cdf(age_at_failure / TIMES[:, None], frailties, bandwidth).mean(axis=1)
    assert_allclose(model.reliability_(TIMES), expected, atol=0.003)


def test_bootstrap_matches_table_3():
    table = Bootstrap(alloy_model(), n_resamples=499, random_state=0).fit(*ALLOY).reliability_interval(TIMES)
    assert_allclose(
        100 * table["std_error"], [4.02, 6.62, 8.54, 9.19, 8.91, 8.08, 7.03, 5.93, 4.90], rtol=0.2
    )
    assert_allclose(100 * table["bias"], [-2.13, -2.38, 0.01, 0.49, 0.13, 0.14, 0.67, 1.41, 1.99], atol=1.5)


def test_device_b_activation_energy(reference):
    model = SemorFrailty(threshold=-0.5, covariates={"temp_c": "arrhenius"}).fit(*reference("device_b"))
    assert model.params_["activation_energy[temp_c]"] == pytest.approx(0.667, abs=0.02)
    assert 1 - model.reliability_(130_000, at={"temp_c": 80}) == pytest.approx(0.141, abs=0.04)


@pytest.mark.parametrize(
    ("name", "query", "settings"),
    [
        ("gaas_laser", None, {"threshold": 10}),
        ("mosfet_hot_carrier", None, {"threshold": 15}),
        ("battery_nasa_4cells", None, {"threshold": 1.4}),
        ("cylinder_liner", None, {"threshold": 4, "start": 0}),
        ("device_b", "temp_c == 237", {"threshold": -0.5}),
        ("led_luminosity", "temp_c == 105", {"threshold": 0.5}),
        ("carbon_film_resistor", "temp_c == 173", {"threshold": 5, "start": 0}),
    ],
)
def test_reliability_agrees_with_the_share_that_had_not_crossed(reference, name, query, settings):
    X, y = reference(name, query)
    rested = name == "battery_nasa_4cells"  # the cells regain capacity at each pause
    with pytest.warns(ModelFitWarning, match="jump away from failure") if rested else nullcontext():
        model = SemorFrailty(**settings).fit(X, y)
    last = X.groupby("unit")["time"].transform("max")
    past = y >= model.threshold if model.direction_ == "increasing" else y <= model.threshold
    crossed = past.groupby(X["unit"]).any()
    expected = 1 - model.reliability_(last.groupby(X["unit"]).first().to_numpy())
    assert crossed.mean() == pytest.approx(expected.mean(), abs=0.5 / np.sqrt(len(crossed)))


def test_resistors_far_from_the_threshold_warn_and_stay_near_their_own_paths(reference):
    # A quadratic spline cannot start as steeply as a root of time.
    with pytest.warns(ModelFitWarning, match="residuals show a pattern"):
        model = SemorFrailty(threshold=0.02, start=0).fit(*reference("metal_film_resistor"))
    with pytest.warns(ExtrapolationWarning, match="to the power"):
        # Each resistor's own power law puts B5 near 73,000 hours, 16 times the length of the test.
        assert 73_000 / 2.5 < model.percentile_(0.05) < 73_000 * 1.5


def test_destructive_data_are_sent_elsewhere(reference):
    with pytest.raises(DataError, match="NLMEMaximumLikelihood"):
        SemorFrailty(threshold=40).fit(*reference("adhesive_bond_b"))
