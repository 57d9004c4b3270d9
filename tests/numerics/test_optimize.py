from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from degrakit._numerics.optimize import maximize, maximize_each, squarem

WIDE = np.full(2, 50.0)


def valley(points):
    return -np.array([optimize.rosen(x) for x in points]), -np.array([optimize.rosen_der(x) for x in points])


@pytest.mark.parametrize("costly", [False, True])
def test_a_curved_valley_is_followed_from_where_it_is_not_concave(costly):
    found = maximize(valley, np.array([-1.2, 3.0]), -WIDE, WIDE, costly=costly)
    assert found.converged
    np.testing.assert_allclose(found.x, 1, atol=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_bounded_least_squares_agree_with_scipy(seed, size, costly):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(size + 3, size)), rng.normal(0, 3, size + 3)

    def objective(points):
        misses = target - points @ design.T
        return -np.sum(misses**2, axis=1) / 2, misses @ design

    found = maximize(objective, rng.random(size), np.zeros(size), np.ones(size), costly=costly)
    expected = optimize.lsq_linear(design, target, (0, 1), method="bvls")
    assert found.value == pytest.approx(-expected.cost, abs=1e-6)
    np.testing.assert_array_equal(found.x == 0, expected.active_mask == -1)


def test_running_out_of_iterations_and_a_bad_start_are_reported():
    assert not maximize(valley, np.array([-1.2, 1.0]), -WIDE, WIDE, max_iter=2).converged
    found = maximize(lambda x: (x[:, 0] * np.nan, x), np.zeros(2), -WIDE, WIDE)
    assert (found.converged, found.value) == (False, -np.inf)


def test_only_a_goal_out_of_reach_cuts_the_search_short():
    start = np.array([0.5, 0.5])
    assert maximize(valley, start, -WIDE, WIDE, goal=100).n_iter < maximize(valley, start, -WIDE, WIDE).n_iter
    assert maximize(valley, start, -WIDE, WIDE, goal=-0.01).value > -1e-7


def test_slack_keeps_a_search_going_only_until_it_is_near_its_top():
    def bowl(points):
        return -np.cosh(points).sum(axis=1), -np.sinh(points)

    strict, lenient, whole = (
        maximize(bowl, np.ones(2), -WIDE, WIDE, **options)
        for options in ({"goal": 5.0}, {"goal": 5.0, "slack": 10.0}, {})
    )
    assert strict.value < -3
    assert -2.01 < lenient.value < whole.value


@pytest.mark.parametrize("costly", [False, True])
def test_problems_solved_together_end_exactly_as_each_does_alone(costly):
    rng = np.random.default_rng(0)
    starts, upper = rng.normal(0, 2, (30, 2)), rng.uniform(0.3, 3, (30, 2))
    starts[7], goals, asked = np.nan, np.where(np.arange(30) % 5, -np.inf, 3.0), []

    def valleys(points, which):
        asked.extend(which)
        values, gradients = valley(points.reshape(-1, 2))
        return values.reshape(points.shape[:2]), gradients.reshape(points.shape)

    found = maximize_each(valleys, starts, -upper, upper, max_iter=15, goal=goals, costly=costly)
    assert 5 < found.converged.sum() < 29
    assert asked.count(7) == 1
    for at, (start, bound, goal) in enumerate(zip(starts, upper, goals, strict=True)):
        alone = maximize(valley, start, -bound, bound, max_iter=15, goal=goal, costly=costly)
        for together, own in zip(found, alone, strict=True):
            np.testing.assert_array_equal(together[at], own)


def test_acceleration_never_falls_and_beats_plain_em():
    counts = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])  # Hasselblad's Poisson mixture
    k = np.arange(10)[:, None]

    def update(x):
        parts = np.array([x[0], 1 - x[0]]) * x[1:] ** k * np.exp(-x[1:])
        shares = counts[:, None] * parts / parts.sum(axis=1, keepdims=True)
        means = (k * shares).sum(axis=0) / shares.sum(axis=0)
        return counts @ np.log(parts.sum(axis=1)), np.append(shares[:, 0].sum() / counts.sum(), means)

    x = np.array([0.3, 1.0, 2.5])
    values = [value for value, _ in islice(squarem(update, x, np.zeros(3)), 30)]
    for _ in range(300):
        plain, x = update(x)
    assert np.diff(values).min() >= -1e-10
    assert values[-1] > plain
