"""Levels that are known only up to a normal error: a unit's start, or its true level behind noise."""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from ..._numerics import Array


def short_of(gap: Array, deviation: Array | float, spacing: float) -> tuple[Array, Array, Array]:
    """A rule for averaging over levels that lie on average ``gap`` short of a threshold, given that they do.

    It returns the chance of lying short, (m,), the nodes as standard scores, (k, m), and their weights, (k,).
    """
    shares, weights = _rule(spacing)
    chance = ndtr(np.maximum(gap / deviation, -30.0))
    return chance, ndtri(shares[:, None] * chance), weights


@cache
def _rule(spacing: float) -> tuple[Array, Array]:
    nodes = np.arange(-5.5, 5.5 + spacing / 2, spacing)
    weights = np.exp(-nodes * nodes / 2)
    return ndtr(nodes), weights / weights.sum()
