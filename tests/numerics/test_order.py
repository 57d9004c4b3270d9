import numpy as np
import pandas as pd
import pytest

from degrakit._numerics.order import lower_quantile, sort_within


@pytest.mark.parametrize("size", [1, 2, 11, 31, 200])
def test_lower_quantiles_are_numpys(size):
    values, shares = np.random.default_rng(size).normal(size=size), np.arange(11) / 10
    np.testing.assert_array_equal(lower_quantile(values, shares), np.quantile(values, shares, method="lower"))


def test_sorting_within_groups_matches_pandas():
    rng = np.random.default_rng(0)
    group = np.sort(rng.integers(20, size=300))
    values = np.where(rng.random(300) < 0.2, np.nan, rng.integers(-9, 9, 300))
    expected = pd.DataFrame({"group": group, "value": values}).sort_values(["group", "value"])["value"]
    np.testing.assert_array_equal(sort_within(values, np.bincount(group)), expected)
