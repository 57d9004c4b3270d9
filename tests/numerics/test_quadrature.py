import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from degrakit._numerics.quadrature import (
    even_rule,
    exp_sinh_rule,
    legendre_rule,
    normal_rule,
    normal_slices,
    sinh_rule,
    unit_rule,
)


@pytest.mark.parametrize("dimensions", range(7))
@pytest.mark.parametrize("rule", [normal_rule, even_rule])
def test_rules_give_normal_moments(rule, dimensions):
    nodes, weights = rule(dimensions)
    np.testing.assert_allclose(nodes * weights @ nodes.T, np.eye(dimensions), atol=1e-6)
    assert weights @ np.exp(0.3 * nodes.sum(axis=0)) == pytest.approx(np.exp(0.045 * dimensions), rel=2e-3)


def test_the_even_rule_follows_a_steep_step():
    nodes, weights = even_rule(1)
    assert weights @ ndtr(4 * (nodes[0] - 0.6)) == pytest.approx(ndtr(-2.4 / np.sqrt(17)), abs=1e-7)


def test_the_unit_rule_takes_a_logarithm_at_its_end():
    nodes, weights = unit_rule(24)
    assert weights @ np.log(nodes) == pytest.approx(-1, abs=1e-6)


def test_the_other_rules_give_known_integrals():
    nodes, weights = exp_sinh_rule()
    assert weights @ (1 / (1 + nodes**2) ** 2) == pytest.approx(np.pi / 4, abs=1e-6)
    nodes, weights = legendre_rule(4)
    assert weights @ nodes**7 == pytest.approx(1 / 8)
    edges, masses = normal_slices()
    assert masses @ (np.diff(edges**3) / np.diff(edges) / 3) == pytest.approx(1, abs=1e-6)


def test_the_sinh_rule_integrates_between_two_sharp_steps():
    x, weights = sinh_rule(np.array(-0.5), np.array(1e-4), np.array(1.2), np.array(1e-3), 7.0, 161)
    integrand = stats.norm.pdf(x) * stats.norm.cdf((x + 0.5) / 1e-4) * stats.norm.cdf((1.2 - x) / 1e-3)
    assert weights @ integrand == pytest.approx(stats.norm.cdf(1.2) - stats.norm.cdf(-0.5), rel=1e-4)
