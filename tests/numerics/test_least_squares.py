from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg, optimize

from degrakit._numerics.grouped import minimize_separable
from degrakit._numerics.least_squares import (
    cross_products,
    householder,
    inverses,
    kronecker_sum,
    log_determinants,
    lower_root,
    positive_part,
    steady_inverse,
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
    np.testing.assert_allclose(steady_inverse(stack[0]), np.linalg.inv(stack[0]))
    np.testing.assert_allclose(lower_root(stack[0]), np.linalg.cholesky(stack[0]))
    np.testing.assert_allclose(kronecker_sum(stack), sum(np.kron(one, one) for one in stack))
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
    np.testing.assert_allclose(linalg.eigvalsh(positive_part(matrix, metric), metric), expected, atol=1e-8)
    assert positive_part(metric, matrix) is metric


@dataclass
class Decays:
    """exp(a − b·t) + c, with a and b for each group; c is common if it is given, and otherwise 0."""

    values: np.ndarray
    t = np.linspace(0, 3, 8)

    def residuals(self, common, own):
        return self.values - np.exp(own[:, :1] - own[:, 1:] * self.t) - common.sum()

    def cross_products(self, common, own):
        decay = np.exp(own[:, :1] - own[:, 1:] * self.t)
        columns = [decay, -decay * self.t, *[np.ones(decay.shape)] * len(common), self.residuals(common, own)]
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
    bounds = np.array([[-np.inf], [most]])[:, :shared]
    found = minimize_separable(
        problem, np.full(shared, -0.5), np.zeros((n, 2)), 0.01 * np.eye(2), 1e-13, 100, bounds
    )
    theirs = optimize.least_squares(
        lambda x: np.append(problem.residuals(x[:shared], x[shared:].reshape(n, 2)), 0.1 * x[shared:]),
        np.append(np.full(shared, -0.5), np.zeros(2 * n)),
        bounds=(-np.inf, np.append(bounds[1], np.full(2 * n, np.inf))),
        ftol=1e-13,
    )
    assert found.converged
    np.testing.assert_allclose(np.append(found.common, found.local), theirs.x, atol=1e-4)
    assert not minimize_separable(
        problem, np.full(shared, -0.5), np.zeros((n, 2)), np.eye(2), 1e-13, 1, bounds
    ).converged
