"""Linear algebra for many small least-squares problems at once."""

from collections.abc import Sequence

import numpy as np

from . import Array

_SMALL = 1024  # rows below which the number of NumPy calls matters more than their size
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


def log_determinants(matrices: Array) -> Array:
    """The log-determinant of each positive-definite matrix in a stack (n, k, k)."""
    return np.log(matrices[:, 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]


def positive_part(matrix: Array, metric: Array) -> Array:
    """One symmetric matrix without its negative eigenvalues, measured against a positive-definite metric."""
    if len(matrix) < 2:
        return np.maximum(matrix, 0.0)
    if not np.isfinite(matrix).all() or lower_root(matrix).diagonal().all():
        return matrix
    root = lower_root(metric + np.diag(1e-10 * np.abs(metric.diagonal()) + 1e-300))
    root += np.diag((root.diagonal() == 0) * np.sqrt(np.abs(metric.diagonal()) + 1e-300))
    whiten = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(whiten @ matrix @ whiten.T)
    half = root @ vectors * np.sqrt(np.maximum(values, 0.0))
    return half @ half.T


def matvec(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack (n, j, k) times its own vector (n, k)."""
    return np.einsum("njk,nk->nj", matrices, vectors)


def inner(left: Array, right: Array) -> Array:
    """Σ leftᵢ′·rightᵢ over two stacks of matrices."""
    rows, columns = left.shape[0] * left.shape[1], left.shape[2]
    return left.reshape(rows, columns).T @ right.reshape(rows, columns)


def kronecker_sum(matrices: Array) -> Array:
    """Σ Uᵢ ⊗ Uᵢ over a stack (n, k, k)."""
    n, k, _ = matrices.shape
    flat = matrices.reshape(n, k * k)
    return (flat.T @ flat).reshape(k, k, k, k).swapaxes(1, 2).reshape(k * k, k * k)


def steady_inverse(information: Array, floor: float = 1e-12) -> Array:
    """The inverse of one semi-definite matrix, which is huge but finite along directions it lacks."""
    sizes = np.sqrt(np.maximum(information.diagonal(), 1e-30))
    outer = sizes[:, None] * sizes
    if len(sizes) < 2:
        return 1 / outer
    scaled = information / outer
    values, vectors = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0.0))
    return (vectors / np.maximum(values, floor)) @ vectors.T / outer


def lower_root(covariance: Array) -> Array:
    """The Cholesky factor of one small matrix that may be singular, or a shade short of semi-definite."""
    rows = covariance.tolist()
    root = [[0.0] * len(rows) for _ in rows]
    for i, row in enumerate(rows):
        left = max(row[i], 0.0)
        for j in range(i):
            shared = row[j] - sum(root[i][m] * root[j][m] for m in range(j))
            limit = left**0.5
            root[i][j] = min(max(shared / root[j][j], -limit), limit) if root[j][j] > 0 else 0.0
            left = max(left - root[i][j] ** 2, 0.0)
        root[i][i] = left**0.5
    return np.array(root).reshape(covariance.shape)


def householder(directions: Array) -> Array:
    """For unit vectors (n, k), orthogonal matrices (n, k, k) whose first columns lie along them."""
    identity = np.eye(directions.shape[1])
    mirror = directions + identity[0] * np.copysign(1.0, directions[:, :1])
    return identity - 2 * mirror[:, :, None] * mirror[:, None] / (mirror**2).sum(axis=1)[:, None, None]
