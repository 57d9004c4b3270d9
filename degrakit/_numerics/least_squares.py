"""Linear algebra for many small least-squares problems at once."""

from collections.abc import Sequence

import numpy as np

from . import Array

_SMALL = 1024  # rows below which the number of NumPy calls matters more than their size
_LONG = 100  # matrices from which LAPACK's cost for each is the greater
_ADJUGATE_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def cross_products(columns: Sequence[Array], first: Array) -> Array:
    """The cross-products of ``columns`` within each group of rows, with shape (n_groups, p, p).

    ``first`` holds the row at which each group starts.
    """
    if len(columns[0]) < _SMALL:
        stacked = np.array(columns).T
        return np.add.reduceat(stacked[:, :, None] * stacked[:, None, :], first)
    products = np.empty((len(first), len(columns), len(columns)))
    for i, left in enumerate(columns):
        for j in range(i + 1):
            products[:, i, j] = products[:, j, i] = np.add.reduceat(left * columns[j], first)
    return products


def inverses(matrices: Array) -> Array:
    """The inverse of each matrix in a stack (n, k, k); not finite where one is singular."""
    size = matrices.shape[-1]
    if size < 2:
        return 1 / matrices
    if size == 2:
        determinant = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
        return matrices[:, ::-1, ::-1].swapaxes(1, 2) * (_ADJUGATE_SIGNS / determinant[:, None, None])
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.det(matrices)) > 0)[:, None, None]
        return np.where(singular, np.nan, np.linalg.inv(np.where(singular, np.eye(size), matrices)))


def definite_inverses(matrices: Array) -> Array:
    """``inverses`` for positive-definite matrices, which need no pivoting, so that a long stack is done at once."""
    if matrices.shape[-1] < 3 or len(matrices) < _LONG:
        return inverses(matrices)
    return np.ascontiguousarray(sweep(np.ascontiguousarray(matrices.T))[0].T)


def sweep(matrices: Array) -> tuple[Array, Array]:
    """The inverses of symmetric matrices (k, k, ...), and their pivots (k, ...), by the sweep operator.

    A matrix is positive definite if its pivots are positive, and their product is its determinant.
    """
    pivots = np.empty(matrices.shape[1:])
    for j in range(len(matrices)):
        pivots[j] = matrices[j, j]
        row = matrices[j] / pivots[j]
        matrices = matrices - matrices[j][:, None] * row
        row[j] = -1 / pivots[j]
        matrices[j] = matrices[:, j] = row
    return -matrices, pivots


def log_determinants(matrices: Array) -> Array:
    """The log-determinant of each positive-definite matrix in a stack (n, k, k)."""
    return np.log(matrices[:, 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]


def diagonals(matrices: Array) -> Array:
    """The diagonal of a matrix, or of each in a stack."""
    return matrices.diagonal(0, -2, -1)


def outers(vectors: Array) -> Array:
    """The outer product of a vector with itself, or of each in a stack."""
    return vectors[..., None] * vectors[..., None, :]


def solve(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack (n, k, k) into its own vector (n, k)."""
    if vectors.shape[1] == 1:
        return vectors / matrices[:, 0]
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


def positive_part(matrices: Array, metrics: Array) -> Array:
    """A stack of symmetric matrices without their negative eigenvalues, each against a positive-definite metric."""
    if matrices.shape[-1] < 2:
        return np.maximum(matrices, 0.0)
    kept = diagonals(lower_root(matrices)).all(axis=1) | ~np.isfinite(matrices + metrics).all(axis=(1, 2))
    if kept.all():
        return matrices
    metrics, identity, matrices = metrics[~kept], np.eye(matrices.shape[-1]), matrices.copy()
    root = lower_root(metrics + identity * (1e-10 * np.abs(metrics) + 1e-300))
    root += identity * (root == 0) * np.sqrt(np.abs(metrics) + 1e-300)
    whiten = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(_finite(whiten @ matrices[~kept] @ whiten.swapaxes(1, 2)))
    half = root @ vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    matrices[~kept] = half @ half.swapaxes(1, 2)
    return matrices


def matvec(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack (n, j, k) times its own vector (n, k)."""
    return np.einsum("njk,nk->nj", matrices, vectors)


def inner(left: Array, right: Array, first: Array) -> Array:
    """Σ leftᵢ′·rightᵢ over two stacks of matrices, within each of the runs that start at ``first``."""
    if len(first) > 1:
        return np.add.reduceat(left.swapaxes(1, 2) @ right, first)
    rows = left.shape[0] * left.shape[1]
    return (left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2]))[None]


def kronecker_sum(matrices: Array, first: Array) -> Array:
    """Σ Uᵢ ⊗ Uᵢ over a stack (n, k, k), within each of the runs that start at ``first``."""
    n, k, _ = matrices.shape
    flat, runs = matrices.reshape(n, 1, k * k), len(first)
    return inner(flat, flat, first).reshape(runs, k, k, k, k).swapaxes(2, 3).reshape(runs, k * k, k * k)


def steady_inverse(information: Array, floor: float = 1e-12) -> Array:
    """The inverse of a semi-definite matrix, or of each in a stack: huge but finite along directions it lacks."""
    outer = outers(np.sqrt(np.maximum(diagonals(information), 1e-30)))
    if outer.shape[-1] < 2:
        return 1 / outer
    values, vectors = np.linalg.eigh(_finite(information / outer))
    return (vectors / np.maximum(values, floor)[..., None, :]) @ vectors.swapaxes(-1, -2) / outer


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def lower_root(covariance: Array) -> Array:
    """The Cholesky factor of a small matrix that may be singular, or a shade short of semi-definite; or of a stack."""
    if covariance.ndim > 2:
        try:
            if np.isfinite(roots := np.linalg.cholesky(covariance)).all():
                return roots
        except np.linalg.LinAlgError:
            pass
        return np.array([lower_root(one) for one in covariance])
    rows = covariance.tolist()
    root = [[0.0] * len(rows) for _ in rows]
    for i, row in enumerate(rows):
        left = max(row[i], 0.0)
        for j in range(i):
            shared = row[j] - sum(root[i][m] * root[j][m] for m in range(j))
            limit = left**0.5
            root[i][j] = min(max(shared / root[j][j], -limit), limit) if root[j][j] > 0 else 0.0
            left = (
                max(left - root[i][j] ** 2, 0.0) if abs(root[i][j]) < limit else 0.0
            )  # not a rounding error
        root[i][i] = left**0.5
    return np.array(root).reshape(covariance.shape)


def householder(directions: Array) -> Array:
    """For unit vectors (n, k), orthogonal matrices (n, k, k) whose first columns lie along them."""
    identity = np.eye(directions.shape[1])
    mirror = directions + identity[0] * np.copysign(1.0, directions[:, :1])
    return identity - 2 * mirror[:, :, None] * mirror[:, None] / (mirror**2).sum(axis=1)[:, None, None]
