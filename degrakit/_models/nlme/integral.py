"""Each unit's marginal log-likelihood and its gradient, by adaptive quadrature.

With h(z) the joint log-density of a unit's readings and its standard normal effects, the nodes are
ẑ + C·u, where ẑ is the mode and C·C′ inverts the Gauss–Newton curvature there. One node gives Laplace's
method. The gradient is that of this very sum: it allows for the way ẑ and C move with the parameters.
"""

from __future__ import annotations

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._numerics import Array
from ..._numerics.least_squares import inverses
from ..._numerics.quadrature import normal_rule
from .censoring import CensoredPosterior, probit_slopes
from .laws import GAUSSIAN, effect

Rule = tuple[Array, Array]
"""Nodes, (k, n_nodes), and the logs of their weights over the standard normal density's kernel."""

_BEND = 3.0  # standard deviations of the noise by which a path at a node may miss its linear approximation


class Integral(NamedTuple):
    values: Array
    """(n_units,)"""
    scores: Array
    """(n_units, len(x))"""
    mode: Array
    """(n_units, k)"""
    drift: Array
    """(n_units, k, len(x)) The derivatives of the mode."""


@cache
def hermite_rule(k: int, order: int) -> Rule:
    nodes, weights = normal_rule(k, order)
    return nodes, np.log(weights) + (nodes**2).sum(axis=0) / 2


class Paths:
    """The paths of all units at several values of their effects, z of shape (k, n_nodes, n_units)."""

    def __init__(self, units: CensoredPosterior, cells: Array, z: Array) -> None:
        population, panel = units.population, units.panel
        self.units, self.cells, self.z, self.sd = units, cells, z, np.sqrt(units.noise)
        self.w = np.einsum("ab,bqn->aqn", population.root, z)
        self.params = population.at(self.w)
        self.by_w = population.slopes(self.w, self.params)
        params = [by_row(one, units) for one in self.params]
        value, slopes, pace = population.curve.slopes(units.clock[None], params)
        if len(units.beta):
            slopes.extend(pace * by for by in panel.clock(units.beta)[1].T / np.maximum(units.clock, 1e-300))
        self.slopes = slopes
        self.error = np.where(units.used, panel.value - value, 0.0) / self.sd
        self.push = self.error
        """(n_nodes, n) The derivative of each reading's log-density in its path, times the noise's sd."""
        if len(units.bounds):
            side = panel.censor[units.bounds]
            self.margin = -side * self.error[:, units.bounds]
            self.probit = probit_slopes(self.margin)
            self.push = self.error.copy()
            self.push[:, units.bounds] = side * self.probit[0]

    @cached_property
    def _n_exact(self) -> Array:
        return self._sum(self.units.used & (self.units.panel.censor == 0), float)

    def log_joint(self) -> Array:
        """(n_nodes, n_units) h, without the constant of the effects' density."""
        squares = self.error**2
        if len(self.units.bounds):
            squares[:, self.units.bounds] = -2 * log_ndtr(self.margin)
        constant = self._n_exact * np.log(2 * np.pi * self.units.noise)
        return -0.5 * (self._sum(squares) + (self.z**2).sum(axis=0) + constant)

    def gradient(self) -> Array:
        """(k + len(x), n_nodes, n_units) The derivatives of h in z and x."""
        gradient = self.pull(self.push)
        gradient[: len(self.z)] -= self.z
        gradient[-1] = self._sum(self.push * self.error) - self._n_exact
        return gradient

    def pull(self, weights: Array) -> Array:
        """The weighted sums, within units, of the path's derivatives in z and x, over the noise's sd."""
        population, k, size = self.units.population, len(self.z), len(self.params)
        form, cut = population.form, k + size + len(self.cells)
        sums = [self._sum(slope * weights) for slope in self.slopes]
        pulled = np.zeros((cut + len(sums) - size + 1, *sums[0].shape))
        by_w = np.empty((k, *sums[0].shape))
        for j, total in enumerate(sums):
            pulled[k + j if j < size else cut + j - size] = (
                total * self.params[j] if j in form.logged else total
            )
        for row, j in enumerate(form.random):
            by_w[row] = sums[j] * self.by_w[row]
            if form.laws[j] not in (*GAUSSIAN, "exponential"):  # its shape changes with its sd
                sd = max(population.sd[row], 1e-100)
                up, down = (
                    effect(form.laws[j], population.location[j], sd * step, self.w[row])
                    for step in (1 + 1e-3, 1 - 1e-3)
                )
                by_cells = self.cells[:, row] @ population.root[row] / (2e-3 * sd**2)
                pulled[k + size : cut] += by_cells[:, None, None] * (sums[j] * (up - down))
        pulled[:k] = np.einsum("ab,aqn->bqn", population.root, by_w)
        pulled[k + size : cut] += np.einsum("sab,abqn->sqn", self.cells, by_w[:, None] * self.z)
        return pulled / self.sd

    def design(self) -> Array:
        """(k, n) At the first node, the path's derivatives in the deviations, over the noise's sd."""
        units, design = self.units, np.empty((len(self.z), self.error.shape[1]))
        for row, j in enumerate(units.population.form.random):
            design[row] = np.ravel(self.slopes[j] * by_row(self.by_w[row], units))
        return design * (units.used / self.sd)

    def _sum(self, values: Array, dtype: type | None = None) -> Array:
        return np.add.reduceat(values, self.units.panel.first, axis=-1, dtype=dtype)


def integrate(units: CensoredPosterior, cells: Array, mode: Array, order: int) -> Integral:
    """The integral about ``mode``, whose remaining error is corrected for to first order."""
    n, k = mode.shape
    centre = Paths(units, cells, mode.T[:, None])
    values, at_mode = centre.log_joint()[0], centre.gradient()[:, 0]
    if not k:
        return Integral(values, at_mode.T, mode, np.empty((n, 0, len(at_mode))))
    design = units.population.root.T @ centre.design()
    weights = np.ones(design.shape[1])
    if len(units.bounds):
        weights[units.bounds] = centre.probit[1][0]
    curvature = np.add.reduceat(design[:, None] * (design * weights), units.panel.first, axis=-1)
    whiten = inverses(np.linalg.cholesky(curvature.T + np.eye(k)))
    axes = np.ascontiguousarray(whiten.T)  # C, with the units last
    mean, stretch = at_mode, np.broadcast_to(-0.5 * np.eye(k)[:, :, None], axes.shape)
    if order > 1:
        values, mean, stretch = _sum_nodes(centre, axes, hermite_rule(k, order))
    values = values + np.log(np.einsum("aan->an", axes)).sum(axis=0)

    # A nudge along each axis gives every second derivative that is needed.
    nudge = max(1e-4, 1e-7 / centre.sd)
    beside = Paths(units, cells, centre.z + nudge * axes)
    design = np.einsum("abr,ar->br", by_row(axes, units), design)
    leverage = np.einsum("abr,ar->br", by_row(stretch, units), design)
    turned = 2 * weights * leverage
    total = mean + (beside.pull(turned).sum(axis=1) - centre.pull(turned.sum(axis=0)[None])[:, 0]) / nudge
    leverage = (leverage * design).sum(axis=0)
    by_noise = -2 * weights * leverage
    if len(bounds := units.bounds):
        by_margin = np.zeros(len(weights))
        by_margin[bounds] = centre.probit[2][0] * leverage[bounds]
        total += centre.pull((by_margin * units.panel.censor)[None])[:, 0]
        by_noise[bounds] -= by_margin[bounds] * centre.margin[0]
    total[-1] += units.panel.sum(by_noise)

    second = ((beside.gradient() - at_mode[:, None]) / nudge).T
    follow = -inverses(second[:, :, :k])
    drift = follow @ second[:, :, k:]
    left = np.einsum("nab,bn->an", follow, np.einsum("abn,an->bn", axes, at_mode[:k]))
    correction = ((total[:k] - at_mode[:k] / 2) * left).sum(axis=0)
    scores = total[k:].T + np.einsum("an,nap->np", total[:k], drift)
    return Integral(values + np.where(np.abs(correction) < 1e-2, correction, 0.0), scores, mode, drift)


def hermite_nodes(units: CensoredPosterior, order: int) -> tuple[Array, Array]:
    """Values of the effects about each mode, (k, n_nodes, n_units), and the logs of their relative weights."""
    nodes, log_weights = hermite_rule(units.mode.shape[1], order)
    axes = inverses(np.linalg.cholesky(units.precision)).T
    return units.mode.T[:, None] + np.einsum("abn,bq->aqn", axes, nodes), log_weights[:, None]


def on_curved_ridges(units: CensoredPosterior) -> Array:
    """Whether each unit's posterior is so thin and bent that nodes on straight axes would miss it."""
    z = hermite_nodes(units, 3)[0]
    centre, around = (Paths(units, np.empty(0), at) for at in (units.mode.T[:, None], z))
    straight = np.einsum("ar,aqr->qr", units.population.root.T @ centre.design(), by_row(z - centre.z, units))
    bend = (centre.error - around.error - straight) * (units.panel.censor == 0)
    return ~(units.panel.sum(bend.T**2).max(axis=1) < _BEND**2)


def weigh(units: CensoredPosterior, cells: Array, z: Array, log_weights: Array) -> tuple[Paths, Array, Array]:
    """The paths at the nodes, the log of the sum over them, and each one's share of it."""
    paths = Paths(units, cells, z)
    terms = np.fmax(paths.log_joint() + log_weights, -np.inf)
    top = terms.max(axis=0)
    shares = np.exp(terms - top)
    total = shares.sum(axis=0)
    return paths, top + np.log(total), shares / total


def _sum_nodes(centre: Paths, axes: Array, rule: Rule) -> tuple[Array, Array, Array]:
    """The log of the sum, the mean of h's gradient, and the derivative of the integral in the curvature."""
    nodes, k = rule[0], len(axes)
    z = centre.z + np.einsum("abn,bq->aqn", axes, nodes)
    paths, values, shares = weigh(centre.units, centre.cells, z, rule[1][:, None])
    weighted = np.where(shares > 0, paths.gradient() * shares, 0.0)
    moments = np.einsum("acn,cbn->abn", np.einsum("aq,cqn->acn", nodes, weighted[:k]), axes)
    moments += np.eye(k)[:, :, None]
    stretch = -0.5 * np.where(np.tri(k, dtype=bool)[:, :, None], moments, moments.swapaxes(0, 1))
    return values, weighted.sum(axis=1), stretch


def by_row(values: Array, units: CensoredPosterior) -> Array:
    """From one value a unit, on the last axis, to one a row; a common value stays as it is."""
    return np.repeat(values, units.panel.counts, axis=-1) if np.ndim(values) else values
