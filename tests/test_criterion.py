import numpy as np
import pytest
from scipy.signal import lfilter

from degrakit._core.criterion import Candidate, Criterion, lag_one_autocorrelation


def test_the_score_is_schwarzs_with_each_modification():
    fit = Candidate(120.0, 3)
    assert Criterion(50).score(fit) == pytest.approx(120 + 3 * np.log(50))
    assert Criterion(50, autocorrelation=0.5).score(fit) == pytest.approx(40 + 3 * np.log(50))
    assert Criterion(50, autocorrelation=-0.5).score(fit) == Criterion(50).score(fit)
    assert Criterion(10, small_sample=True).score(fit) == pytest.approx(120 + 5 * np.log(10))
    assert Criterion(3).score(fit._replace(handicap=4.0)) == pytest.approx(124 + 3 * np.log(8))


def test_a_fit_that_did_not_converge_displaces_none_that_did():
    held, better, stalled = Candidate(100.0, 2), Candidate(90.0, 3), Candidate(0.0, 3, converged=False)
    criterion = Criterion(50)
    assert criterion.prefers(better, held)
    assert not criterion.prefers(held, held)
    assert not criterion.prefers(stalled, held)
    assert criterion.ranked([stalled, held, better, better]) == [2, 3, 1, 0]
    assert criterion.ranked([stalled, held, better], within=5) == [2]


def test_autocorrelation_is_that_within_units():
    errors = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=20_000))
    assert lag_one_autocorrelation(errors, np.arange(20_000) // 1000) == pytest.approx(0.6, abs=0.02)
    assert lag_one_autocorrelation(errors, np.arange(20_000)) == 0
