"""The automatic choice of path and effects, and the refusal of bad ones."""

import warnings

import numpy as np
import pytest

from degrakit import Bootstrap, NLMELeastSquares
from degrakit.datasets import load_alloy_a, make_resistor
from degrakit.datasets._table import as_table
from degrakit.exceptions import DataError, ExtrapolationWarning, ModelFitWarning
from degrakit.paths import Custom, Linear, Power

T = np.arange(1.0, 11)
L = "lognormal"
TRUTHS = {
    "linear": (lambda z: np.exp(0.3 * z[0]) * T, "linear", {"rate": L}),
    "own levels": (lambda z: z[1] + np.exp(0.3 * z[0]) * T, "linear", {"level": "normal", "rate": L}),
    "power": (lambda z: 3 * np.exp(0.3 * z[0]) * T**0.5, "power", {"rate": L}),
    "own powers": (
        lambda z: np.exp(0.3 * z[0]) * T ** (1 + 0.15 * z[1]),
        "power",
        {"rate": L, "power": "normal"},
    ),
    "exponential": (lambda z: np.expm1(0.25 * np.exp(0.15 * z[0]) * T), "exponential", {"rate": L}),
    "logarithmic": (lambda z: 5 * np.exp(0.3 * z[0]) * np.log1p(T / 2), "logarithmic", {"span": L}),
    "saturating": (
        lambda z: -10 * np.exp(0.2 * z[0]) * np.expm1(-0.3 * np.exp(0.3 * z[1]) * T),
        "saturating",
        {"span": L, "rate": L},
    ),
}


def sample(case, seed=0, n_units=25, noise=0.05):
    rng = np.random.default_rng(seed)
    return as_table(
        T, 4 + TRUTHS[case][0](rng.standard_normal((2, n_units, 1))) + rng.normal(0, noise, (n_units, 10))
    )


@pytest.mark.parametrize("case", TRUTHS)
def test_the_true_path_and_effects_are_usually_chosen(case):
    models = [NLMELeastSquares().fit(*sample(case, seed)) for seed in range(10)]
    assert sum((model.path_, model.effects_) == TRUTHS[case][1:] for model in models) >= 8


def test_paris_is_a_candidate_on_the_log_scale():
    assert NLMELeastSquares(response="log").fit(*load_alloy_a(return_X_y=True)).path_ == "paris"


def test_rates_that_are_far_from_lognormal_get_another_law():
    X, y, life = make_resistor(1200, random_state=0)
    model = NLMELeastSquares(threshold=0.02).fit(X, y)
    assert (model.path_, model.effects_, model.n_units_) == ("power", {"rate": "weibull"}, 1200)
    assert model.percentile_(0.1) == pytest.approx(life.ppf(0.1), rel=0.2)


def test_named_effects_narrow_the_choice_of_path():
    assert NLMELeastSquares(effects={"span": L}).fit(*sample("power")).path_ == "logarithmic"


def test_rival_paths_that_disagree_on_a_far_threshold_are_named():
    model = NLMELeastSquares(start=4).fit(*sample("logarithmic", n_units=8, noise=0.6))
    model.percentile_(0.1, threshold=10)
    with pytest.warns(ExtrapolationWarning, match="fits the readings about as well"):
        model.percentile_(0.1, threshold=40)


def test_a_ceiling_below_the_threshold_is_doubted():
    with pytest.warns(ModelFitWarning, match="never fail"):
        assert NLMELeastSquares(threshold=20).fit(*sample("saturating")).percentile_(0.1) == np.inf


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_each_replicate_chooses_anew():
    boot = Bootstrap(NLMELeastSquares(start=4), n_resamples=40, random_state=0)
    boot.fit(*sample("logarithmic", n_units=8, noise=0.6))
    assert len({one.fit.choices["path"] for one in boot._replicates.resampled}) > 1


@pytest.mark.parametrize(
    ("name", "query", "options", "b10"),
    [
        ("gaas_laser", None, {"threshold": 10}, (3500, 4200)),
        ("metal_film_resistor", None, {"threshold": 0.02, "start": 0}, (4e4, 1e5)),
        ("device_b", "temp_c == 195", {"threshold": -0.5}, (400, 650)),
        ("carbon_film_resistor", "temp_c == 173", {"threshold": 5}, (2000, 5000)),
        ("led_luminosity", "temp_c == 105", {"threshold": 0.5}, (1200, 3000)),
        ("mosfet_hot_carrier", None, {"threshold": 15}, (1e4, 4e4)),
        ("cylinder_liner", None, {"threshold": 4, "start": 0}, (3.5, 6)),
        ("battery_nasa_4cells", None, {"threshold": 1.4}, (70, 120)),
        ("stability_potency", None, {"threshold": 95}, (15, 40)),
    ],
)
def test_defaults_give_a_sensible_life_on_real_data(reference, name, query, options, b10):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = NLMELeastSquares(**options).fit(*reference(name, query))
        assert model.converged_
        assert b10[0] < model.percentile_(0.1) < b10[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "cubic"}, "path must be one of"),
        ({"path": Power}, "path must be one of"),
        ({"path": Linear(rate=1)}, "holds every parameter"),
        ({"effects": {}}, "at least one parameter"),
        ({"effects": ["rate"]}, "must map"),
        ({"effects": {"rate": "cauchy"}}, r"effects\['rate'\] must be one of"),
        ({"effects": {"slope": "normal"}}, "No built-in path"),
        (
            {"path": Power(power=0.5), "effects": {"power": "normal"}},
            r"free parameters are \['level', 'rate'\]",
        ),
        ({"covariance": "banded"}, "covariance must be"),
        ({"method": "mle"}, "method must be"),
        ({"path": Custom(lambda t, a: a * t if t > 1 else 0, {"a": 1})}, "must take NumPy arrays"),
        ({"path": Custom(lambda t, a: a * t, {"b": 1})}, "unexpected keyword"),
        ({"path": Custom(lambda t, a: np.exp(a * t), {"a": 1})}, "gives 1 at t = 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        NLMELeastSquares(**options).fit(*sample("linear"))


@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_a_fit_that_goes_astray_does_not_take_its_rivals_along():
    # On these readings the fit with random levels runs off towards a power of 0.
    rng, t = np.random.default_rng(117), np.arange(1, 4) / 3
    X, y = as_table(t, rng.lognormal(0, 0.25, (16, 1)) * t**0.3 + rng.normal(0, 0.08, (16, 3)))
    chosen = NLMELeastSquares(path="power").fit(X, y)
    named = NLMELeastSquares(path="power", effects=chosen.effects_).fit(X, y)
    assert chosen.params_["power"] == pytest.approx(named.params_["power"], rel=1e-3)
    assert chosen.params_["power"] == pytest.approx(0.3, abs=0.1)


def test_data_that_cannot_carry_the_model_are_refused():
    X, y = sample("own levels")
    with pytest.raises(DataError, match=r"gamma effect is positive.*'level'"):
        NLMELeastSquares(path="linear", effects={"level": "gamma", "rate": L}).fit(X, y - 20)
    with pytest.raises(DataError, match="too few different times"):
        NLMELeastSquares(path="power").fit(X[X["time"] > 8], y[X["time"] > 8])
