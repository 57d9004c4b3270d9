"""The likelihood of units that are known mainly by bounds.

Such a unit's posterior is a broad normal law cut off at an edge or two, as sharp as the noise is slight.
It is integrated along lines that cross the edge, with nodes that crowd there and thin out away from it.
"""

from __future__ import annotations

import numpy as np

from ..._numerics import Array
from ..._numerics.least_squares import inverses
from .censoring import CensoredPosterior
from .integral import Integral, Paths, by_row, hermite_rule, weigh

_ALONG = 81  # nodes on a line
_ACROSS = {2: 7, 3: 5}  # lines in each other dimension, by the number of effects
_REACH = 7.0  # standard deviations from the mode that a line covers
_NEAR = 4.0  # and within which an edge is sought
_NUDGE = 1e-4
_FAR = 1e9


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

    def edge(rows: Array, heading: float) -> tuple[Array, Array]:
        """Where each line crosses the tightest of some bounds, and how wide the crossing is."""

        def margin(at: Array) -> Array:
            return np.minimum.reduceat(
                np.where(rows, Paths(units, np.empty(0), at).margin, _FAR), first, axis=1
            )

        place = np.zeros(feet.shape[1:])
        if not rows.any():
            return place, place + _FAR
        # Where the mode itself breaks a bound, the posterior gathers there and not at the edge.
        target = np.minimum(margin(centre.z), 0.0)
        for _ in range(5):
            here, beside = (margin(feet + (place + step) * heading * direction) for step in (0.0, _NUDGE))
            slope = np.fmax((beside - here) / _NUDGE, 1 / _FAR)
            place = np.clip(place + (target - here) / slope, -_NEAR, _NEAR)
        return heading * place, 1 / slope

    (near, width), far = edge(facing, 1.0), edge(~facing, -1.0)
    places, spacing = _crowd(near, np.minimum(width, 2.0), *far)
    z = feet[:, None] + places * direction[:, None]
    spacing *= np.einsum("aan->an", axes).prod(axis=0) / np.sqrt(2 * np.pi)
    return z.reshape(k, -1, n), (np.log(spacing) + log_weights[:, None]).reshape(-1, n)


def _crowd(a: Array, width_a: Array, b: Array, width_b: Array) -> tuple[Array, Array]:
    """Nodes x, and their spacing, that are even in asinh((x − a) / width_a) + asinh((x − b) / width_b)."""
    low, high = (
        np.arcsinh((end - a) / width_a) + np.arcsinh((end - b) / width_b) for end in (-_REACH, _REACH)
    )
    grown, gap = np.exp(np.linspace(low, high, _ALONG)), b - a
    # The exponential of the first term solves a quadratic.
    lead, last = width_a + width_b / grown, width_a + width_b * grown
    root = np.sqrt(gap**2 + lead * last) + np.abs(gap)
    first = np.where(gap >= 0, root / lead, last / root)
    x = a + width_a * (first - 1 / first) / 2
    return x, (high - low) / (_ALONG - 1) / (1 / np.hypot(x - a, width_a) + 1 / np.hypot(x - b, width_b))


def _lines(k: int) -> tuple[Array, Array]:
    return hermite_rule(k - 1, _ACROSS.get(k, 3))
