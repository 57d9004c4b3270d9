import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from degrakit._numerics.delta import delta_variance
from degrakit._numerics.roots import invert_cdf, invert_cdf_near, refine_roots


@given(st.floats(0.3, 40), st.floats(-15, 15))
def test_quantiles_match_scipy(shape, log_scale):
    law = stats.weibull_min(shape, scale=np.exp(log_scale))
    p = np.array([1e-9, 0.01, 0.1, 0.5, 0.99, 1 - 1e-6])
    with np.errstate(over="ignore"):
        found = invert_cdf(law.cdf, p, np.exp(log_scale / 2))
    np.testing.assert_allclose(law.cdf(found[1:]), p[1:], rtol=1e-7)


def test_a_level_that_is_never_reached_or_reached_at_once():
    found = invert_cdf(lambda t: 0.2 + 0.5 * stats.expon.cdf(t), np.array([0.1, 0.45, 0.8]), 1.0)
    assert found == pytest.approx([0.0, np.log(2), np.inf])


def test_a_jump_is_located():
    assert invert_cdf(lambda t: (t > 3.7).astype(float), np.array([0.1, 0.9]), 1.0) == pytest.approx(3.7)


def test_delta_variance_matches_the_analytic_gradient():
    vector, covariance = np.array([2e9, 3e-9, 1.0]), np.array([[4e16, 0.01, 0], [0.01, 1e-20, 0], [0, 0, 0]])
    gradient = np.array([vector[1], vector[0], 0.0])
    found = delta_variance(lambda v: np.array([v[0] * v[1]]), vector, covariance)
    assert found == pytest.approx(gradient @ covariance @ gradient, rel=1e-6)


def test_bracketed_roots_are_refined_and_inactive_ones_left_alone():
    cubes, a, b = np.array([1e-6, 2.0, 7.9, 5.0]), np.zeros(4), np.full(4, 2.0)
    active = np.array([True, True, True, False])
    found = refine_roots(lambda x: x**3 - cubes, a, -cubes, b, 8 - cubes, active, 1e-15)
    np.testing.assert_allclose(found, np.where(active, np.cbrt(cubes), 2.0), rtol=1e-9)


@pytest.mark.parametrize("median", [1.0, 1e6])
def test_quantiles_near_a_good_or_a_bad_guess(median):
    shapes = np.array([0.7, 1.0, 3.0])
    found = invert_cdf_near(lambda t, at: -np.expm1(-(t ** shapes[at])), 0.1, np.full(3, median), 1 / shapes)
    np.testing.assert_allclose(found, (-np.log(0.9)) ** (1 / shapes), rtol=1e-4)
