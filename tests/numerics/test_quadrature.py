import numpy as np
import pytest
from scipy.special import ndtr

from degrakit._numerics.quadrature import even_rule, normal_rule, unit_rule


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
