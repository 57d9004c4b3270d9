import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from degrakit._numerics.ispline import (
    Pieces,
    peak_slopes,
    slope_basis,
)

KNOTS = st.builds(
    lambda start, widths: start + np.cumsum([0.0, *widths]),
    st.floats(-3, 3),
    st.lists(st.floats(0.01, 5), min_size=1, max_size=10),
)


@st.composite
def curves(draw):
    knots = draw(KNOTS)
    return knots, np.array(draw(st.lists(st.floats(1e-2, 1e2), min_size=len(knots), max_size=len(knots))))


def around(knots):
    return np.union1d(np.linspace(knots[0] - 1, knots[-1] + 1, 200), knots)


def printed(t, first, middle, last):
    """The formula in section 2.1 of Bhuyan & Sengupta (2016)."""
    if t < first:
        return 0.0
    if t < middle:
        return (t - first) ** 2 / ((last - first) * (middle - first))
    if t < last:
        return 1 - (last - t) ** 2 / ((last - first) * (last - middle))
    return 1.0


@given(KNOTS)
def test_each_function_rises_from_0_to_1(knots):
    basis = slope_basis(np.clip(around(knots), knots[0], knots[-1]), knots).T * peak_slopes(knots)
    assert_allclose(basis[0], 0, atol=1e-12)
    assert_allclose(basis[-1], 1)
    assert np.diff(basis, axis=0).min() > -1e-12


@given(KNOTS)
def test_functions_equal_the_papers_formula(ispline_basis, knots):
    x, doubled = around(knots), [knots[0], *knots, knots[-1]]
    expected = np.array([[printed(t, *doubled[j : j + 3]) for j in range(len(knots))] for t in x])
    assert_allclose(ispline_basis(x, knots), expected, atol=1e-10)
    inside = (x >= knots[0]) & (x <= knots[-1])
    assert_allclose(slope_basis(x[inside], knots).T * peak_slopes(knots), expected[inside], atol=1e-10)


@given(KNOTS)
def test_peak_slopes_are_those_at_the_knots(ispline_basis, knots):
    assert_allclose(ispline_basis(knots, knots, 1), np.diag(peak_slopes(knots)), atol=1e-9)


@given(curves())
def test_pieces_are_the_spline_and_straight_outside_it(ispline_basis, curve):
    knots, slopes = curve
    x = around(knots)
    value, slope = Pieces(knots, slopes, 2.0)(x)
    outside = slopes[0] * np.minimum(x - knots[0], 0) + slopes[-1] * np.maximum(x - knots[-1], 0)
    assert_allclose(value, 2 + ispline_basis(x, knots) @ (slopes / peak_slopes(knots)) + outside, atol=1e-8)
    assert_allclose(value, 2 + slopes @ slope_basis(x, knots), atol=1e-8)
    assert_allclose(slope, np.interp(x, knots, slopes), rtol=1e-8)


@given(curves())
def test_curves_invert(curve):
    x = around(curve[0])
    assert_allclose(Pieces(*curve).inverse(Pieces(*curve)(x)[0]), x, atol=1e-7)


def test_each_of_many_curves_takes_its_own_row(ispline_basis):
    rng = np.random.default_rng(0)
    knots, slopes = rng.uniform(0.1, 1, (3, 5)).cumsum(axis=1), rng.uniform(0.1, 2, (3, 5))
    x, heights = rng.uniform(knots[:, :1], knots[:, -1:], (3, 40)), rng.normal(size=(3, 1))
    bases = np.array(list(map(ispline_basis, x, knots))) / peak_slopes(knots)[:, None]
    assert_allclose(slope_basis(x, knots).transpose(1, 2, 0), bases, atol=1e-12)
    pieces = Pieces(knots, slopes, heights)
    assert_allclose(pieces(x)[0], heights + np.einsum("snk,sk->sn", bases, slopes))
    assert_allclose(pieces.inverse(pieces(3 * x - 4)[0]), 3 * x - 4)


def test_a_long_row_gets_the_values_of_its_parts():
    knots, slopes, x = np.array([[0.0, 1, 3]]), np.array([[1.0, 3, 2]]), np.linspace(-1, 4, 40_001)[None]
    value, slope = Pieces(knots, slopes)(x)
    assert_allclose(slope[0], np.interp(x[0], knots[0], slopes[0]))
    assert_allclose(value[0], slopes[0] @ slope_basis(x[0], knots[0]), atol=1e-12)
