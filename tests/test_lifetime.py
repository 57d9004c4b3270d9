import numpy as np
import pandas as pd
import pytest
from scipy import stats

from degrakit import Lifetime
from degrakit.exceptions import DataError

LAWS = [stats.weibull_min(2.5, scale=300), stats.lognorm(1.0, scale=1e-4), stats.fisk(3, scale=5)]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_everything_follows_from_the_cdf(law):
    life = Lifetime(law.cdf, law.median() * 7)
    p = np.array([[0.001, 0.1], [0.5, 0.99]])
    t = law.ppf(p)
    np.testing.assert_allclose(life.ppf(p), t, rtol=1e-8)
    np.testing.assert_allclose(life.sf(t), 1 - p, rtol=1e-12)
    np.testing.assert_allclose(life.pdf(t), law.pdf(t), rtol=1e-6)
    np.testing.assert_allclose(life.hazard(t), law.pdf(t) / law.sf(t), rtol=1e-6)
    assert life.mean() == pytest.approx(law.mean(), rel=1e-4)
    assert stats.kstest(life.rvs(2000, random_state=0), law.cdf).pvalue > 0.001


def test_scalars_give_floats_and_the_ends_are_exact():
    life = Lifetime(stats.expon.cdf, 1.0)
    assert isinstance(life.sf(1), float)
    assert isinstance(life.rvs(random_state=np.random.RandomState(0)), float)
    assert (life.sf(0), life.sf(np.inf), life.ppf(0), life.ppf(1)) == (1, 0, 0, np.inf)
    assert life.sf([]).shape == life.ppf([]).shape == (0,)


def test_units_that_never_fail_and_heavy_tails_have_no_mean():
    some_never = Lifetime(lambda t: 0.9 * stats.expon.cdf(t), 1.0)
    assert some_never.ppf(0.95) == some_never.mean() == np.inf
    assert np.isinf(some_never.rvs(4000, random_state=0)).mean() == pytest.approx(0.1, abs=0.02)
    assert Lifetime(stats.invweibull(1.0).cdf, 1.0).mean() == np.inf


def test_durations_become_the_time_unit():
    life = Lifetime(stats.expon(scale=48).cdf, 1.0, time_unit="hours")
    expected = np.exp(-1)
    assert life.sf(pd.Timedelta(days=2)) == pytest.approx(expected)
    assert life.sf(np.timedelta64(2, "D")) == pytest.approx(expected)
    assert life.sf(pd.to_timedelta([0, 2], unit="D")) == pytest.approx([1, expected])


@pytest.mark.parametrize("t", [-1, np.nan, "soon", pd.Timestamp("2020-01-01")])
def test_a_bad_time_is_refused(t):
    with pytest.raises(DataError, match=r"^t "):
        Lifetime(stats.expon.cdf, 1.0).sf(t)


@pytest.mark.parametrize("p", [10, -0.1, np.nan, "B10"])
def test_a_bad_fraction_is_refused(p):
    with pytest.raises(ValueError, match="fraction failed"):
        Lifetime(stats.expon.cdf, 1.0).ppf(p)
