import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from degrakit._numerics.isotonic import chernoff_quantile, pava


@given(st.lists(st.tuples(st.integers(-20, 20), st.integers(1, 9)), min_size=1, max_size=12))
def test_pava_rises_keeps_the_mean_is_idempotent_and_is_the_max_min_formula(pairs):
    means, weights = np.array(pairs, dtype=float).T
    levels, block = pava(means, weights)
    fitted, size = levels[block], len(means)
    assert (np.diff(levels) > 0).all()
    assert fitted @ weights == pytest.approx(means @ weights, abs=1e-9)
    again, same = pava(fitted, weights)
    np.testing.assert_allclose(again[same], fitted, atol=1e-12)
    formula = [
        max(
            min(np.average(means[r : s + 1], weights=weights[r : s + 1]) for s in range(at, size))
            for r in range(at + 1)
        )
        for at in range(size)
    ]
    np.testing.assert_allclose(fitted, formula, atol=1e-12)


def test_chernoff_quantiles_are_those_of_groeneboom_and_wellner():
    found = [chernoff_quantile(p) for p in (0.025, 0.5, 0.9, 0.95, 0.975)]
    np.testing.assert_allclose(found, [-0.998181, 0, 0.664235, 0.845081, 0.998181], atol=2e-5)
