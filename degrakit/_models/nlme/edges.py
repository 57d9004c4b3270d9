"""The likelihood of units that are known mainly by bounds.

Such a unit's posterior is a broad normal law cut off at an edge, which is as sharp as the noise is slight.
It is integrated along lines that cross the edge, with nodes that crowd there and thin out away from it.
"""

from __future__ import annotations

import numpy as np

from ..._numerics import Array
from ..._numerics.least_squares import inverses
from .censoring import CensoredPosterior
from .integral import Integral, Paths, by_row, hermite_rule, weigh

_ALONG = 81  # nodes on a line
_ACROSS = {2: 9, 3: 5}  # lines in each other dimension, by the number of effects
_REACH = 7.0  # standard deviations from the mode that a line covers
_NEAR = 4.0  # and within which an edge is sought
_NUDGE = 1e-4


def count_edge_nodes(k: int) -> int:
    return _ALONG * len(_lines(k)[1])


def integrate_edges(units: CensoredPosterior, cells: Array, mode: Array) -> Integral:
    """The sum is accurate wherever its nodes lie, so its gradient need not follow them."""
    paths, values, shares = weigh(units, cells, *edge_nodes(units, mode))
    scores = np.where(shares > 0, paths.gradient() * shares, 0.0).sum(axis=1)[mode.shape[1] :].T
    return Integral(values, scores, mode, np.zeros((*mode.shape, scores.shape[1])))


def edge_nodes(units: CensoredPosterior, mode: Array) -> tuple[Array, Array]:
    """Values of the effects, (k, n_nodes, n_units), and the logs of their weights, (n_nodes, n_units)."""
    (n, k), panel, bounds = mode.shape, units.panel, units.bounds
    centre = Paths(units, np.empty(0), mode.T[:, None])
    design = units.population.root.T @ centre.design()
    exact = panel.sum((design[:, None] * design * (panel.censor == 0)).T)
    axes = inverses(np.linalg.cholesky(exact + np.eye(k))).T
    normals = (np.einsum("abr,ar->br", by_row(axes, units), design) * panel.censor)[:, bounds]
    owner, sizes = panel.unit[bounds], np.linalg.norm(normals, axis=0)
    first = np.searchsorted(owner, np.arange(n))
    nearest = np.lexsort((centre.margin[0] / (sizes + 1e-100), owner))[first]
    inward = np.where(sizes[nearest] > 1e-100, normals[:, nearest] / sizes[nearest], np.eye(k, 1))
    mirror = inward + np.eye(k, 1) * np.copysign(1.0, inward[0])
    frame = np.eye(k)[:, :, None] - 2 * mirror[:, None] * mirror / (mirror**2).sum(axis=0)
    across, log_weights = _lines(k)
    feet = centre.z + np.einsum("abn,bcn,cq->aqn", axes, frame[:, 1:], across)
    direction = np.einsum("abn,bn->an", axes, inward)[:, None]
    facing = (normals * inward[:, owner]).sum(axis=0) >= 0

    def margin(place: Array) -> Array:
        margins = Paths(units, np.empty(0), feet + place * direction).margin
        return np.minimum.reduceat(np.where(facing, margins, np.inf), first, axis=1)

    # Where the mode itself breaks a bound, the posterior gathers there and not at the edge.
    target, edge = np.minimum(centre.margin[0, nearest], 0.0), np.zeros(feet.shape[1:])
    for _ in range(5):
        here = margin(edge)
        slope = np.fmax((margin(edge + _NUDGE) - here) / _NUDGE, 1e-9)
        edge = np.clip(edge + (target - here) / slope, -_NEAR, _NEAR)
    width = 1 / np.hypot(slope, 0.5)
    low, high = np.arcsinh((-_REACH - edge) / width), np.arcsinh((_REACH - edge) / width)
    grid = np.linspace(low, high, _ALONG)
    z = feet[:, None] + (edge + width * np.sinh(grid)) * direction[:, None]
    spacing = width * np.cosh(grid) * (high - low) / (_ALONG - 1) * np.einsum("aan->an", axes).prod(axis=0)
    return z.reshape(k, -1, n), (np.log(spacing / np.sqrt(2 * np.pi)) + log_weights[:, None]).reshape(-1, n)


def _lines(k: int) -> tuple[Array, Array]:
    return hermite_rule(k - 1, _ACROSS.get(k, 3))
