"""Levels that are known only up to a normal error: a unit's start, or its true level behind noise."""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from ..._numerics import Array


def short_of(gap: Array, deviation: Array | float, spacing: float | None) -> tuple[Array, Array, Array]:
    """A rule for averaging over levels that lie on average ``gap`` short of a threshold, given that they do.

    It returns the chance of lying short, (m,), the nodes as standard scores, (k, m), and their weights, (k,).
    The nodes are evenly spaced, or with no ``spacing`` those of the three-point Gauss–Hermite rule.
    """
    shares, weights = _rule(spacing)
    chance = ndtr(np.maximum(gap / deviation, -30.0))
    return chance, ndtri(shares[:, None] * chance), weights


@cache
def _rule(spacing: float | None) -> tuple[Array, Array]:
    if spacing is None:
        return ndtr(np.sqrt(3) * np.arange(-1, 2)), np.array([1, 4, 1]) / 6
    nodes = spacing * np.arange(-int(5.5 / spacing), int(5.5 / spacing) + 1)
    weights = np.exp(-nodes * nodes / 2)
    return ndtr(nodes), weights / weights.sum()
