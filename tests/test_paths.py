"""The curves against their formulas, and their derivatives and inverses against the curves."""

from dataclasses import dataclass
from typing import ClassVar, get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import expit

from degrakit import NLMELeastSquares
from degrakit._models.nlme.likelihood.curve import Curve
from degrakit._options import PathName
from degrakit._panel import Scale
from degrakit.paths import (
    _BUILT_IN,
    Custom,
    Exponential,
    Gompertz,
    Knee,
    Linear,
    Logarithmic,
    Paris,
    Power,
    RootLinear,
    RunIn,
    Saturating,
    _Path,
)


@dataclass(frozen=True)
class Quadratic(_Path):
    """A path that gives only what it must."""

    rate: float | None = None
    bend: float | None = None

    _name = "quadratic"
    _dimensions: ClassVar = {"rate": (1, -1), "bend": (1, -2)}

    def _value(self, t, *p):
        return p[0] * t + p[1] * t**2


def knee(t, level, rate, late_rate, onset):
    """The integral of its slope."""
    slope = lambda s: rate + (late_rate - rate) * expit(10 * (s / onset - 1))  # noqa: E731
    return np.array([quad(slope, 0, end, epsabs=1e-13, epsrel=1e-13)[0] for end in t])


def gompertz(t, level, span, rate, delay):
    height = np.exp(-np.exp(delay - rate * t))
    return span * (height - height[0]) / (1 - height[0])


FORMULAS = {
    RunIn(): lambda t, level, rate, span, duration: rate * t + span * (1 - np.exp(-t / duration)),
    RunIn(duration=2.0): lambda t, level, rate, span: rate * t + span * (1 - np.exp(-t / 2)),
    RootLinear(): lambda t, level, root, rate: root * np.sqrt(t) + rate * t,
    Knee(): knee,
    Gompertz(): gompertz,
    Quadratic(): lambda t, level, rate, bend: rate * t + bend * t**2,
    Linear(): lambda t, level, rate: rate * t,
    Power(): lambda t, level, rate, power: rate * t**power,
    Power(power=0.5): lambda t, level, rate: rate * t**0.5,
    Power(rate=0.3): lambda t, level, power: 0.3 * t**power,
    Exponential(): lambda t, level, span, rate: span * (np.exp(rate * t) - 1),
    Logarithmic(span=2.0): lambda t, level, rate: 2 * np.log(1 + rate * t),
    Saturating(): lambda t, level, span, rate: span * (1 - np.exp(-rate * t)),
    Saturating(power=None): lambda t, level, span, rate, power: span * (1 - np.exp(-((rate * t) ** power))),
    Paris(): lambda t, level, rate, power: -np.log(1 - np.exp(level * power) * rate * power * t) / power,
}
HYPERBOLA = Custom(lambda t, top, half: top * t / (half + t), {"top": 3.0, "half": 20.0})
CASES = [*FORMULAS.items(), (HYPERBOLA, lambda t, level, top, half: top * t / (half + t))]
every_path = pytest.mark.parametrize(("path", "formula"), CASES, ids=[repr(path)[:32] for path, _ in CASES])
numbers = st.lists(st.floats(0.2, 0.6), min_size=4, max_size=4)
T = np.array([0.0, 0.1, 0.6, 1.0])


def curve_of(path, sign=1, anchored=True):
    return Curve(path, Scale(3.0, 0.7, -0.4 * sign, sign), True, anchored and "rate" not in path._held)


@every_path
@given(values=numbers, sign=st.sampled_from([1, -1]), anchored=st.booleans())
def test_a_curve_is_its_formula_in_the_users_units(path, formula, values, sign, anchored):
    curve = curve_of(path, sign, anchored)
    params = values[: len(curve.names)]
    user = curve.to_user(params)
    expected = user["level"] + sign * formula(3 * T, **user | {"level": sign * user["level"]})
    np.testing.assert_allclose(-0.4 * sign + sign * 0.7 * curve.value(T, params), expected, atol=1e-12)


@every_path
@given(values=numbers, anchored=st.booleans())
def test_derivatives_match_finite_differences(path, formula, values, anchored):
    curve = curve_of(path, anchored=anchored)
    params = np.array(values[: len(curve.names)])
    with np.errstate(invalid="ignore"):
        value, slopes, by_log_time = curve.slopes(T, params)
    np.testing.assert_allclose(value, curve.value(T, params))
    for slope, step in zip(slopes, 1e-6 * np.eye(len(params)), strict=True):
        np.testing.assert_allclose(
            slope, (curve.value(T, params + step) - curve.value(T, params - step)) / 2e-6, atol=1e-7
        )
    stretched = curve.value(T * (1 + 1e-6), params) - curve.value(T * (1 - 1e-6), params)
    np.testing.assert_allclose(by_log_time, stretched / 2e-6, atol=1e-7)


@pytest.mark.parametrize("path", FORMULAS, ids=repr)
@given(values=numbers, anchored=st.booleans())
def test_the_inverses_in_time_and_in_each_solvable_parameter(path, values, anchored):
    curve, t = curve_of(path, anchored=anchored), T[1:]
    params = values[: len(curve.names)]
    level = curve.value(t, params)
    np.testing.assert_allclose(curve.time_to(level, params), t, rtol=1e-8)
    for name in set(path._solvable) & set(curve.names):
        found, rising = curve.solve(name, t, level - params[0], params)
        np.testing.assert_allclose(found, params[curve.names.index(name)], rtol=1e-8)
        assert np.all(rising)


def test_a_path_needs_only_its_formula_and_units():
    rng, t = np.random.default_rng(0), np.arange(100.0, 1100, 100)
    rates = rng.lognormal(-4, 0.2, (40, 1))
    X = np.column_stack([np.repeat(np.arange(40), 10), np.tile(t, 40)])
    y = np.ravel(rates * t + 2e-5 * t**2 + rng.normal(0, 0.05, (40, 10)))
    model = NLMELeastSquares(threshold=80, unit=0, time=1, start=0, path=Quadratic()).fit(X, y)
    assert model.effects_ == {"rate": "lognormal"}
    assert model.params_["bend"] == pytest.approx(2e-5, rel=0.005)
    life = np.roots([2e-5, np.exp(np.log(rates).mean()), -80]).max()
    assert model.percentile_(0.5) == pytest.approx(life, rel=0.002)


def test_an_editor_offers_every_named_path():
    assert set(get_args(PathName)) == set(_BUILT_IN)


@np.errstate(divide="ignore")
def test_limits_of_the_shapes():
    assert Saturating()._time(np.array([2.0]), 1.0, 1.0, 1.0) == np.inf
    assert Linear()._time(np.array([2.0]), -1.0) == np.inf
    np.testing.assert_allclose(Paris()._value(T, 2.0, 0.0), 2 * T, rtol=1e-6)
    assert np.isinf(Curve(Paris(), Scale(), False).value_or_inf(T, [1.0, 2.0])).tolist() == [
        False,
        False,
        True,
        True,
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Power(power=-1), "power must be a positive"),
        (lambda: Linear(rate="2"), "rate must be a finite"),
        (lambda: Saturating(span=np.nan), "span must be a finite"),
        (lambda: Custom("a * t", {"a": 1}), "func must be a function"),
        (lambda: Custom(np.add, [1.0]), "initial must map"),
        (lambda: Custom(np.add, {"level": 1}), "adds 'level'"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
