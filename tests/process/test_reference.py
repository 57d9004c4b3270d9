"""Values computed by a separate implementation, on public data."""

import numpy as np
import pytest

from degrakit import GammaRE, InverseGaussianRE, WienerRE
from degrakit._models.process.likelihood.wiener import Wiener
from degrakit.datasets import load_alloy_a
from degrakit.exceptions import DataError, ModelFitWarning

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")


def check(data, expected, **options):
    models = WienerRE(noise=False, **options), GammaRE(resolution=0, **options)
    for model, (log_likelihood, b10) in zip(models, expected, strict=True):
        model.fit(*data)
        assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.002)
        assert model.percentile_(0.1) == pytest.approx(b10, rel=2e-4)


@pytest.mark.parametrize(
    ("time_scale", "expected"),
    [
        ("linear", [(72.906, 3982.6), (93.730, 3851.1)]),
        ("auto", [(72.906, 3982.6), (93.730, 3851.1)]),
        ("power", [(72.949, 3986.0), (93.741, 3851.5)]),
        ("nonparametric", [(84.050, 3997.3), (101.308, 3857.1)]),
    ],
)
def test_laser(reference, time_scale, expected):
    check(reference("gaas_laser"), expected, threshold=10, time_scale=time_scale)


@pytest.mark.parametrize(
    ("time_scale", "expected"),
    [
        ("power", [(682.680, 0.09765), (696.845, 0.09252)]),
        ("nonparametric", [(773.967, 0.09786), (761.526, 0.09453)]),
    ],
)
@pytest.mark.filterwarnings("ignore:The residuals show a pattern")
def test_alloy_a(time_scale, expected):
    check(load_alloy_a(return_X_y=True), expected, threshold=1.6, response="log", time_scale=time_scale)


def test_laser_without_random_effects(reference, family):
    expected = {WienerRE: 45.520, GammaRE: 69.635, InverseGaussianRE: 75.115}[family]
    model = family(time_scale="linear", random_effects=False).fit(*reference("gaas_laser"))
    assert model.log_likelihood_ == pytest.approx(expected, abs=0.002)


def test_laser_by_pseudo_likelihood(reference):
    model = GammaRE(threshold=10, method="pseudo").fit(*reference("gaas_laser"))
    np.testing.assert_allclose(model.params_[["gamma", "delta"]], [0.2591, 24.13], rtol=3e-4)
    assert model.reliability_(4000) == pytest.approx(0.8589, abs=1e-4)


def test_the_pseudo_likelihood_warns_when_units_leave_on_failing():
    X, y = load_alloy_a(return_X_y=True)
    for threshold in (1.6, None):
        with pytest.warns(ModelFitWarning, match="leave the test on failing"):
            model = GammaRE(threshold=threshold, response="log", method="pseudo").fit(X, y)
        assert model.reliability_(0.12, threshold=1.6) == pytest.approx(0.79, abs=0.005)


@pytest.mark.parametrize(
    ("rule", "expected"), [("exact", [0.016356, 0.537837, 0.902969]), ("level", [0.012752, 0.5, 0.883620])]
)
def test_first_passage(rule, expected):
    law = Wiener(
        diffusion=1.5 / 4, drift_variance=0.3 * 1.5 / 4, inverse_delta=1 / 4, first_passage=rule
    ).prior()
    np.testing.assert_allclose(law.passage(np.array([2.0, 5, 10]), np.full(3, 5.0)), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
@pytest.mark.parametrize(
    ("name", "query", "options"),
    [
        ("device_b", "temp_c == 195", {"threshold": -0.5}),
        ("led_luminosity", "temp_c == 105", {"threshold": 0.5}),
        ("carbon_film_resistor", "temp_c == 173", {"threshold": 3}),
        ("mosfet_hot_carrier", None, {"threshold": 10}),
        ("battery_nasa_4cells", None, {"threshold": 1.5}),
        ("metal_film_resistor", None, {"threshold": 0.003, "start": 0}),
    ],
)
def test_defaults_give_a_median_among_the_crossings_or_name_the_reversals(
    reference, family, name, query, options
):
    X, y = reference(name, query)
    sign = np.sign(options["threshold"] - y.iloc[0])
    if family is not WienerRE and ((sign * y).groupby(X["unit"]).diff() < 0).any():
        with pytest.raises(DataError, match=r"against the trend \(unit .* at time .*WienerRE"):
            family(**options).fit(X, y)
        return
    past = sign * (y - options["threshold"]) >= 0
    after = X["time"].astype(float).where(past, np.inf).groupby(X["unit"]).min()
    before = X["time"].where(X["time"] < X["unit"].map(after), 0).groupby(X["unit"]).max()
    median = family(**options).fit(X, y).percentile_(0.5)
    # A unit that has not crossed is given the time at which its mean rate would take it there.
    units = y.groupby(X["unit"])
    change, first = units.last() - units.first(), X["time"].groupby(X["unit"]).min()
    after = after.where(
        np.isfinite(after), first + (before - first) * (options["threshold"] - units.first()) / change
    )
    assert before.quantile(0.25, "lower") < median < after.quantile(0.75, "higher") < np.inf


def test_stress_is_not_mistaken_for_random_effects(reference, family):
    """A local maximum of the gamma likelihood has a negative activation energy."""
    model = family(time_scale="exponential", covariates={"temp_c": "arrhenius"})
    if family is WienerRE:
        assert model.fit(*reference("device_b")).params_.iloc[-1] == pytest.approx(0.667, abs=0.02)
    else:
        with pytest.warns(ModelFitWarning, match="rates still depend on the stress"):
            assert model.fit(*reference("device_b")).params_.iloc[-1] > 0.4
