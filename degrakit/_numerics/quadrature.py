"""Every quadrature rule. Each gives nodes and weights, which must not be changed: most are cached."""

from functools import cache

import numpy as np
from scipy.special import ndtr, roots_hermitenorm

from . import Array

_ORDERS = {1: 32, 2: 16, 3: 9, 4: 6, 5: 4}  # by dimension: a product rule stays near 1,000 nodes or fewer


@cache
def normal_rule(dimensions: int, order: int | None = None) -> tuple[Array, Array]:
    """Nodes, (dimensions, n), and weights, (n,), for a smooth function of independent standard normals.

    This is the Gauss–Hermite product rule of the given ``order``, by default one that falls with the dimension.
    """
    return _product([roots_hermitenorm(order or _ORDERS.get(dimensions, 3))] * dimensions)


@cache
def even_rule(dimensions: int) -> tuple[Array, Array]:
    """Like :func:`normal_rule`, by the trapezoidal rule, whose even nodes suit a function with a steep step."""
    if dimensions > 2:
        return normal_rule(dimensions)
    return _product([trapezoid_rule(13 / (52 if dimensions == 1 else 32), 6.5)] * dimensions)


@cache
def trapezoid_rule(spacing: float, limit: float) -> tuple[Array, Array]:
    """The trapezoidal rule for a function of one standard normal, from −``limit`` to ``limit``."""
    nodes = spacing * np.arange(-round(limit / spacing), round(limit / spacing) + 1)
    return _frozen(nodes, np.exp(-(nodes**2) / 2))


@cache
def normal_slices() -> tuple[Array, Array]:
    """The standard normal as 32 uniform slices: their edges, drawn in to keep the variance at 1, and masses."""
    edges, width = np.linspace(-6.0, 6.0, 33, retstep=True)
    return _frozen(edges / np.sqrt(1 + width**2 / 6), np.diff(ndtr(edges)))


@cache
def exp_sinh_rule() -> tuple[Array, Array]:
    """The double-exponential rule for an integral over (0, ∞) whose integrand falls away near 1."""
    x, spacing = np.linspace(-3.0, 3.0, 41, retstep=True)
    nodes = np.exp(1.6 * np.sinh(x))
    return nodes, nodes * 1.6 * np.cosh(x) * spacing


@cache
def legendre_rule(order: int) -> tuple[Array, Array]:
    """The Gauss–Legendre rule for the mean of a smooth function on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return _frozen((nodes + 1) / 2, weights)


@cache
def unit_rule(order: int) -> tuple[Array, Array]:
    """Gauss–Legendre after Korobov's substitution, which crowds the nodes where a quantile function is steep."""
    x, weights = legendre_rule(order)
    return _frozen(x**3 * (10 - 15 * x + 6 * x**2), weights * (x * (1 - x)) ** 2)


def sinh_rule(
    a: Array, width_a: Array, b: Array, width_b: Array, reach: float, count: int
) -> tuple[Array, Array]:
    """Nodes and weights, (count, ...), for integrals over ±reach of functions with steep steps at a and at b.

    This is the trapezoidal rule in asinh((x − a) / width_a) + asinh((x − b) / width_b).
    """
    low, high = (np.arcsinh((end - a) / width_a) + np.arcsinh((end - b) / width_b) for end in (-reach, reach))
    grown, gap = np.exp(np.linspace(low, high, count)), b - a
    # The exponential of the first term solves a quadratic.
    lead, last = width_a + width_b / grown, width_a + width_b * grown
    root = np.sqrt(gap**2 + lead * last) + np.abs(gap)
    first = np.where(gap >= 0, root / lead, last / root)
    x = a + width_a * (first - 1 / first) / 2
    return x, (high - low) / (count - 1) / (1 / np.hypot(x - a, width_a) + 1 / np.hypot(x - b, width_b))


def _product(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    nodes, weights = np.empty((0, 1)), np.ones(1)
    for points, shares in rules:
        nodes = np.vstack([np.repeat(nodes, len(points), axis=1), np.tile(points, len(weights))])
        weights = np.outer(weights, shares).ravel()
    kept = weights > 1e-11 * weights.max() if len(rules) > 1 else slice(None)
    return _frozen(nodes[:, kept], weights[kept])


def _frozen(nodes: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum()
    nodes.flags.writeable = weights.flags.writeable = False
    return nodes, weights
