from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg, optimize

from degrakit._numerics.grouped import Samples, minimize_separable
from degrakit._numerics.least_squares import (
    cross_products,
    definite_inverses,
    householder,
    inverses,
    kronecker_sum,
    log_determinants,
    lower_root,
    positive_part,
    steady_inverse,
    sweep,
)


@pytest.mark.parametrize("rows", [30, 3000])
def test_cross_products_are_those_of_each_group(rows):
    columns, first = np.random.default_rng(0).normal(size=(3, rows)), np.array([0, 1, 12])
    expected = [part @ part.T for part in np.split(columns, first[1:], axis=1)]
    np.testing.assert_allclose(cross_products(list(columns), first), expected)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_stacks_of_matrices_match_numpy(size):
    halves = np.random.default_rng(0).normal(size=(5, size, 6))
    stack = halves @ halves.swapaxes(1, 2)
    np.testing.assert_allclose(inverses(stack), np.linalg.inv(stack))
    np.testing.assert_allclose(log_determinants(stack), np.log(np.linalg.det(stack)))
    np.testing.assert_allclose(definite_inverses(stack.repeat(30, axis=0))[::30], np.linalg.inv(stack))
    swept, pivots = sweep(stack.T)
    np.testing.assert_allclose(swept.T, np.linalg.inv(stack))
    np.testing.assert_allclose(pivots.prod(axis=0), np.linalg.det(stack))
    np.testing.assert_allclose(steady_inverse(stack), np.linalg.inv(stack))
    np.testing.assert_allclose(lower_root(stack[0]), np.linalg.cholesky(stack[0]))
    np.testing.assert_allclose(kronecker_sum(stack, [0, 3])[1], sum(np.kron(one, one) for one in stack[3:]))
    directions = halves[:, :, 0] / np.linalg.norm(halves[:, :, 0], axis=1, keepdims=True)
    for direction, frame in zip(directions, householder(directions), strict=True):
        np.testing.assert_allclose(frame.T @ frame, np.eye(size), atol=1e-14)
        assert abs(direction @ frame[:, 0]) == pytest.approx(1)
    stack[0] = 0
    with np.errstate(all="ignore"):
        assert np.isfinite(inverses(stack)).all(axis=(1, 2)).tolist() == [False, True, True, True, True]


def test_a_singular_matrix_has_a_root_and_a_finite_inverse():
    matrix = np.outer([1.0, -2, 0], [1.0, -2, 0])
    np.testing.assert_allclose(lower_root(matrix) @ lower_root(matrix).T, matrix)
    assert 1e10 < steady_inverse(matrix)[0, 0] < np.inf


def test_the_positive_part_drops_negative_generalised_eigenvalues():
    matrix, metric = np.array([[1.0, 2], [2, 1]]), np.array([[3.0, 1], [1, 1]])
    expected = np.maximum(linalg.eigvalsh(matrix, metric), 0)
    clipped, kept = positive_part(np.array([matrix, metric]), np.array([metric, metric]))
    np.testing.assert_allclose(linalg.eigvalsh(clipped, metric), expected, atol=1e-8)
    assert (kept == metric).all()


def test_rounding_does_not_pass_an_indefinite_matrix_as_definite():
    sizes = np.random.default_rng(0).uniform(0.5, 2, (50, 2, 1))
    matrices = np.array([[1.0, 1.5], [1.5, 1]]) * sizes * sizes.swapaxes(1, 2)
    assert np.linalg.eigvalsh(positive_part(matrices, np.tile(np.eye(2), (50, 1, 1)))).min() > -1e-12


@dataclass
class Decays:
    """exp(a − b·t) + c, with a and b for each group; c is common if it is given, and otherwise 0."""

    values: np.ndarray
    t = np.linspace(0, 3, 8)

    def residuals(self, common, own):
        return self.values - np.exp(own[:, :1] - own[:, 1:] * self.t) - common.sum(axis=-1, keepdims=True)

    def cross_products(self, common, own):
        decay = np.exp(own[:, :1] - own[:, 1:] * self.t)
        columns = [
            decay,
            -decay * self.t,
            *[np.ones(decay.shape)] * common.shape[1],
            self.residuals(common, own),
        ]
        return np.einsum("inj,knj->nik", columns, columns)

    def take(self, groups):
        return Decays(self.values[groups])


@pytest.mark.parametrize(("n", "shared", "most"), [(100, 0, np.inf), (12, 1, np.inf), (12, 1, -0.1)])
def test_the_minimum_is_scipys(n, shared, most):
    rng = np.random.default_rng(0)
    problem = Decays(
        np.exp(rng.normal(0, 1, (n, 1)) - rng.uniform(0.3, 2, (n, 1)) * Decays.t)
        + rng.normal(0, 0.02, (n, 8))
    )
    start, sizes = np.full((3, shared), -0.5), np.array([n // 2, n // 3, n - n // 2 - n // 3])
    weights = np.array([0.1, 0.05, 0.2])
    samples = Samples(
        sizes, weights[:, None, None] ** 2 * np.eye(2), start - np.inf, 0 * start + most, 0 * start
    )
    found = minimize_separable(problem, start, np.zeros((n, 2)), samples, 1e-13, 100)
    assert found.converged.all()
    for index, groups in enumerate(np.split(np.arange(n), np.cumsum(sizes)[:-1])):

        def residuals(x, part=problem.take(groups), weight=weights[index]):  # noqa: B008
            return np.append(part.residuals(x[:shared], x[shared:].reshape(-1, 2)), weight * x[shared:])

        x = np.append(start[index], np.zeros(2 * len(groups)))
        upper = np.where(np.arange(len(x)) < shared, most, np.inf)
        theirs = optimize.least_squares(residuals, x, bounds=(-np.inf, upper), ftol=1e-13)
        np.testing.assert_allclose(np.append(found.common[index], found.local[groups]), theirs.x, atol=1e-4)
    assert not minimize_separable(problem, start, np.zeros((n, 2)), samples, 1e-13, 1).converged.any()
