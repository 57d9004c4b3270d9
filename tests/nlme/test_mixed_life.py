"""The life distribution of a population of paths, against simulated paths and finite differences."""

from typing import get_args

import numpy as np
import pytest
from scipy import stats

from degrakit._core.fit import Fit
from degrakit._models.nlme.fit import LeastSquaresFit
from degrakit._models.nlme.likelihood import distributions
from degrakit._models.nlme.likelihood.curve import Curve
from degrakit._models.nlme.likelihood.population import Form, Population
from degrakit._numerics.roots import invert_cdf
from degrakit._options import Distribution
from degrakit._panel import Scale
from degrakit.paths import (
    Custom,
    Exponential,
    Knee,
    Linear,
    Logarithmic,
    Paris,
    Power,
    RootLinear,
    RunIn,
    Saturating,
)

HYPERBOLA = Custom(lambda t, span, half: span * t / (half + t), {"span": 1.0, "half": 1.0})
N, L = "normal", "lognormal"
# The path, its formula, each parameter's (law, location, sd), the correlation of the effects, and the level.
CASES = {
    "linear": (Linear(), lambda t, a: a * t, [(N, 1, 0.4)], 0, 2),
    "mostly level": (Linear(), lambda t, c, a: c + a * t, [(N, 0, 0.8), (L, 0, 0.1)], 0.3, 2),
    "mostly rate": (Linear(), lambda t, c, a: c + a * t, [(N, 0, 0.1), (L, 0, 0.4)], -0.5, 2),
    "only level": (Power(), lambda t, c, a, b: c + a * t**b, [(N, 0, 0.3), (N, 1, 0), (L, -0.5, 0)], 0, 2),
    "power": (Power(), lambda t, a, b: a * t**b, [(L, 0, 0.3), (N, 0.8, 0.1)], 0.4, 3),
    "far power": (Power(), lambda t, a, b: a * t**b, [(L, 0, 0.03), (N, 0.8, 0.1)], 0.4, 50),
    "tied": (Power(), lambda t, a, b: a * t**b, [(L, 0, 0.3), (N, 0.8, 0.1)], 1, 3),
    "three": (Power(), lambda t, c, a, b: c + a * t**b, [(N, 0, 0.2), (L, 0, 0.3), (N, 1.5, 0.2)], 0.2, 3),
    "exponential": (Exponential(), lambda t, a, b: a * np.expm1(b * t), [(L, 0, 0), ("gamma", 0, 0.3)], 0, 3),
    "logarithmic": (
        Logarithmic(),
        lambda t, a, b: a * np.log1p(b * t),
        [("weibull", 0, 0.2), (L, 1, 0.4)],
        -0.4,
        2,
    ),
    "saturating": (Saturating(), lambda t, a, b: -a * np.expm1(-b * t), [(L, 1, 0.2), (L, 0, 0.3)], -0.5, 2),
    "four": (
        Saturating(power=None),
        lambda t, c, a, b, p: c - a * np.expm1(-((b * t) ** p)),
        [(N, 0, 0.1), (L, 1.3, 0.1), (L, 0, 0.3), (L, 0.3, 0.1)],
        0.2,
        2,
    ),
    "paris": (
        Paris(),
        lambda t, a, b: -np.log(np.maximum(1 - a * b * t, 0)) / b,
        [(N, 1, 0.2), (N, 0.4, 0.3)],
        -0.5,
        2,
    ),
    "run-in": (
        RunIn(),
        lambda t, a, b, c: a * t - b * np.expm1(-t / c),
        [(L, 0, 0.3), (N, -0.3, 0.2), (L, -1, 0)],
        0.3,
        2,
    ),
    "nearly tied": (
        RootLinear(),
        lambda t, c, a, b: c + a * t**0.5 + b * t,
        [(N, 0, 0.1), (N, 1, 0.2), (L, 0, 0.3)],
        0.9999,
        3,
    ),
    "knee": (
        Knee(),
        lambda t, a, b, c: (
            a * t + (b - a) * c / 10 * (np.logaddexp(0, 10 * t / c - 10) - np.log1p(np.exp(-10)))
        ),
        [(N, 0.5, 0.1), (L, 1, 0.2), (L, 0, 0.3)],
        -0.3,
        2,
    ),
    "custom": (HYPERBOLA, lambda t, a, b: a * t / (b + t), [(N, 4, 0.4), ("exponential", 0, 1)], 0.2, 2),
}


def scipy_law(law, location, sd):
    return {
        N: lambda: stats.norm(location, sd),
        L: lambda: stats.lognorm(sd, scale=np.exp(location)),
        "gamma": lambda: stats.gamma(sd**-2, scale=np.exp(location) * sd**2),
        "weibull": lambda: stats.weibull_min(1 / sd, scale=np.exp(location)),
        "exponential": lambda: stats.expon(scale=np.exp(location)),
    }[law]()


def build(case):
    path, _, parameters, correlation, level = CASES[case]
    names, location, sd = zip(*parameters, strict=True)
    curve = Curve(path, Scale(), len(names) > len(path._names) - len(path._held))
    random, sd = tuple(np.flatnonzero(sd).tolist()), np.array([one for one in sd if one])
    joined = correlation + (1 - correlation) * np.eye(len(sd))
    population = Population(Form(curve, names, random), np.array(location, float), joined * np.outer(sd, sd))
    fit = LeastSquaresFit(
        population=population,
        noise_variance=0.01,
        beta=np.array([0.5]),
        method="ols",
        parameter_covariance=np.eye(1),
    )
    return fit, joined, level


@pytest.mark.parametrize("case", CASES)
@np.errstate(all="ignore")
def test_the_cdf_is_the_share_of_simulated_paths_that_have_crossed(case):
    fit, joined, level = build(case)
    _, formula, parameters, _, _ = CASES[case]
    draws = stats.norm.cdf(
        np.random.default_rng(0).multivariate_normal(np.zeros(len(joined)), joined, 40000).T
    )
    shares = iter(draws)
    values = [
        scipy_law(*p).ppf(next(shares)) if p[2] else p[1] if p[0] == N else np.exp(p[1]) for p in parameters
    ]

    def cdf(t):
        return fit.cdf(t, np.full(len(t), float(level)), np.zeros(1))

    p = np.array([0.02, 0.1, 0.5, 0.8])
    crossed = [np.mean(formula(t, *values) >= level) for t in invert_cdf(cdf, p, 1.0)]
    assert (np.abs(crossed - p) < 4 * np.sqrt(p * (1 - p) / 40000)).all()
    assert np.diff(cdf(np.append(0, np.geomspace(1e-6, 1e40, 120)))).min() > -1e-12


@pytest.mark.parametrize("case", CASES)
@np.errstate(all="ignore")
def test_the_variance_of_the_cdf_matches_finite_differences(case):
    fit, _, level = build(case)
    root = np.random.default_rng(0).normal(size=(len(fit.vector),) * 2) / 100
    stress, levels = np.array([0.7]), np.full(3, float(level))
    t = invert_cdf(lambda t: fit.cdf(t, levels, stress), np.array([0.05, 0.3, 0.7]), 1.0)
    expected = Fit.cdf_variance(fit, root @ root.T, t, levels, stress)
    assert (expected > 0).all()
    np.testing.assert_allclose(fit.cdf_variance(root @ root.T, t, levels, stress), expected, rtol=3e-3)


@pytest.mark.parametrize("law", sorted(set(get_args(Distribution)) - {"mixture"}))
def test_each_law_is_scipys(law):
    sd = 1.0 if law == "exponential" else 0.4
    theirs, z = scipy_law(law, 0.3, sd), np.linspace(-4, 4, 9)
    value = distributions.effect(law, 0.3, sd, sd * z)
    np.testing.assert_allclose(value, theirs.ppf(stats.norm.cdf(z)), rtol=1e-8)
    np.testing.assert_allclose(distributions.deviation(law, 0.3, sd, value), sd * z, atol=1e-8)
    np.testing.assert_allclose(distributions.log_pdf(law, 0.3, sd, value), theirs.logpdf(value), atol=1e-7)
    assert distributions.moments(law, 0.3, sd) == pytest.approx((theirs.mean(), theirs.std()))
    if law not in distributions.GAUSSIAN:
        assert distributions.match_moments(law, theirs.mean(), theirs.std()) == pytest.approx((0.3, sd))
