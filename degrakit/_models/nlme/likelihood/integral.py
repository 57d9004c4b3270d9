"""Each unit's marginal log-likelihood, log ∫exp(h(z))dz, and its gradient in the search variables x.

h is the joint log-density of the unit's readings and its z. Adaptive Gauss–Hermite quadrature (Pinheiro &
Bates 1995) has the nodes ẑ + C·u, where ẑ is the mode and C·C′ inverts the Gauss–Newton curvature there. One
node gives Laplace's method. A unit that is known mainly by bounds gets another rule: see ``bounded_nodes``.

Arrays have the units, or the readings, on their last axis.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...._numerics import Array
from ...._numerics.least_squares import householder, inverses
from ...._numerics.quadrature import normal_rule, sinh_rule
from .distributions import GAUSSIAN, effect
from .population import by_row
from .posterior import Posterior, log_ndtr_slopes

_NO_ROOT_SLOPES = np.empty(0)
_STEP = 1e-4  # of a forward difference along an axis, in posterior standard deviations
_MAX_BEND = (
    3.0  # standard deviations of the noise by which a path at a node may miss its linear approximation
)

# The rule for units that are known mainly by bounds
_ALONG = 81  # nodes on a line, enough for two edges of any sharpness
_ACROSS = {2: 7, 3: 5}  # lines in each other dimension, by the number of effects; else 3
_LINE_REACH = 7.0  # standard deviations from the mode that a line covers
_EDGE_REACH = 4.0  # and within which an edge is sought
_FAR = 1e9  # the margin, and the width, of an edge that is not there


class Integral(NamedTuple):
    values: Array
    """(n_units,)"""
    scores: Array
    """(n_units, len(x))"""
    mode: Array
    """(n_units, k)"""
    mode_slopes: Array
    """(n_units, k, len(x)) The derivatives of the mode in x."""


class Integrand:
    """h at z of shape (k, n_nodes, n_units). Its gradient needs ``root_slopes``, the derivatives of L in x."""

    def __init__(self, posterior: Posterior, z: Array, root_slopes: Array = _NO_ROOT_SLOPES) -> None:
        population, panel, rows = posterior.population, posterior.panel, posterior.censored
        self.posterior, self.z, self.root_slopes = posterior, z, root_slopes
        self.sd, self.w = np.sqrt(posterior.noise_variance), np.einsum("ab,bqn->aqn", population.root, z)
        self.params = population.at(self.w)
        self.by_w = population.slopes(self.w, self.params)
        params = [by_row(one, panel.counts) for one in self.params]
        value, self.slopes, by_log_time = population.curve.slopes(posterior.clock[None], params)
        for by_beta in panel.clock(posterior.beta)[1].T:
            self.slopes.append(by_log_time * (by_beta / np.maximum(posterior.clock, 1e-300)))
        self.residual = self.score = (
            posterior.whiten(np.where(posterior.used, panel.value - value, 0.0)) / self.sd
        )
        """(n_nodes, n) In units of σ; and σ times the derivative of each reading's log-density in its path."""
        if len(rows):
            self.margin = -panel.censor[rows] * self.residual[:, rows]
            mills_ratio, self.weight, self.weight_slope = log_ndtr_slopes(self.margin)
            self.score = self.residual.copy()
            self.score[:, rows] = panel.censor[rows] * mills_ratio

    def value(self) -> Array:
        """(n_nodes, n_units) h, without the constant of the density of z."""
        squares = self.residual**2
        if len(self.posterior.censored):
            squares[:, self.posterior.censored] = -2 * log_ndtr(self.margin)
        return -0.5 * (self.sum(squares) + (self.z**2).sum(axis=0) + self.posterior.log_normaliser)

    def gradient(self) -> Array:
        """(k + len(x), n_nodes, n_units) The derivatives of h in z and x, of which the last is log σ."""
        gradient = self.chain(self.score)
        gradient[: len(self.z)] -= self.z
        gradient[-1] = self.sum(self.score * self.residual) - self.posterior.n_exact
        return gradient

    def chain(self, weights: Array) -> Array:
        """The chain rule: Σⱼ weightⱼ·∂fⱼ/∂(z, x) / σ over the readings j of each unit, with f the path."""
        population, size = self.posterior.population, len(self.params)
        weights = self.posterior.whiten(weights)
        sums = np.array([self.sum(slope * weights) for slope in self.slopes])
        by_w, by_root = np.empty(self.z.shape), np.zeros((len(self.root_slopes), *sums.shape[1:]))
        for row, j in enumerate(population.form.random):
            by_w[row] = sums[j] * self.by_w[row]
            name, location, sd = population.marginals[row]
            if name not in (*GAUSSIAN, "exponential"):  # its shape changes with its sd
                sd = max(sd, 1e-100)
                up, down = (effect(name, location, sd * step, self.w[row]) for step in (1 + 1e-3, 1 - 1e-3))
                log_sd_slopes = self.root_slopes[:, row] @ population.root[row] / sd**2
                by_root += log_sd_slopes[:, None, None] * (sums[j] * (up - down) / 2e-3)
        by_root += np.einsum("sab,abqn->sqn", self.root_slopes, by_w[:, None] * self.z)
        for j in population.form.logged:
            sums[j] *= self.params[j]
        by_z, by_noise = np.einsum("ab,aqn->bqn", population.root, by_w), np.zeros((1, *sums.shape[1:]))
        return np.concatenate([by_z, sums[:size], by_root, sums[size:], by_noise]) / self.sd

    def design(self) -> Array:
        """(k, n) At a single node, the paths' derivatives in z, over σ."""
        posterior, design = self.posterior, np.empty((len(self.z), self.residual.shape[1]))
        for row, j in enumerate(posterior.population.form.random):
            design[row] = np.ravel(self.slopes[j] * by_row(self.by_w[row], posterior.panel.counts))
        return posterior.whiten(posterior.population.root.T @ design * (posterior.used / self.sd))

    def sum(self, values: Array) -> Array:
        """Over the readings of each unit."""
        return np.add.reduceat(values, self.posterior.panel.first, axis=-1)

    def axes(self, design: Array, weights: Array) -> Array:
        """(k, k, n_units) C, for readings of these weights."""
        return _axes(self.sum(design[:, None] * (design * weights)).T + np.eye(len(design)))

    def weigh(self, log_weights: Array) -> tuple[Array, Array]:
        """The log of the weighted sum of exp(h) over the nodes, and each node's share of it."""
        terms = np.fmax(self.value() + log_weights, -np.inf)
        top = terms.max(axis=0)
        shares = np.exp(terms - top)
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total

    def weighted_gradient(self, shares: Array) -> Array:
        return np.where(shares > 0, self.gradient() * shares, 0.0)


# Adaptive Gauss–Hermite quadrature


def hermite_nodes(posterior: Posterior, order: int) -> tuple[Array, Array]:
    """Values of z, (k, n_nodes, n_units), and the logs of their weights, (n_nodes, n_units)."""
    (nodes, log_weights), axes = _hermite_rule(posterior.mode.shape[1], order), _axes(posterior.precision)
    z = posterior.mode.T[:, None] + np.einsum("abn,bq->aqn", axes, nodes)
    return z, log_weights + _log_determinant(axes)


def integrate_hermite(posterior: Posterior, root_slopes: Array, mode: Array, order: int) -> Integral:
    """The gradient is that of the sum itself: it allows for the way that ẑ and C move with x."""
    (n, k), panel, rows = mode.shape, posterior.panel, posterior.censored
    centre = Integrand(posterior, mode.T[:, None], root_slopes)
    values, at_mode = centre.value()[0], centre.gradient()[:, 0]
    if not k:
        return Integral(values, at_mode.T, mode, np.empty((n, 0, len(at_mode))))
    design, weights = centre.design(), np.ones(len(panel.time))
    if len(rows):
        weights[rows] = centre.weight[0]
    axes = centre.axes(design, weights)

    # The sum, its gradient with ẑ and C held still, and its derivative in the curvature (along C's axes).
    gradient, by_curvature = at_mode, np.broadcast_to(-0.5 * np.eye(k)[:, :, None], axes.shape)
    if order > 1:
        values, gradient, by_curvature = _sum_over_nodes(centre, axes, order)

    # Add what comes through the curvature Σ weight·d·d′, with d a row of the design. A forward difference along
    # each axis gives the derivatives of d.
    step = max(_STEP, 1e-7 / centre.sd)
    beside = Integrand(posterior, centre.z + step * axes, root_slopes)
    design = np.einsum("abr,ar->br", by_row(axes, panel.counts), design)
    leverage = np.einsum("abr,ar->br", by_row(by_curvature, panel.counts), design)
    by_design = 2 * weights * leverage
    change = beside.chain(by_design).sum(axis=1) - centre.chain(by_design.sum(axis=0)[None])[:, 0]
    gradient, by_weight = gradient + change / step, (leverage * design).sum(axis=0)
    by_noise = -2 * weights * by_weight
    if len(rows):  # the weight of a bound depends on its margin
        by_margin = np.zeros(len(weights))
        by_margin[rows] = centre.weight_slope[0] * by_weight[rows]
        gradient += centre.chain((by_margin * panel.censor)[None])[:, 0]
        by_noise[rows] -= by_margin[rows] * centre.margin[0]
    gradient[-1] += panel.sum(by_noise)

    # Add what comes through the mode, by the implicit function theorem on ∂h/∂z = 0.
    hessian = ((beside.gradient() - at_mode[:, None]) / step).T
    inverse = -inverses(hessian[:, :, :k])
    mode_slopes = inverse @ hessian[:, :, k:]
    scores = gradient[k:].T + np.einsum("an,nap->np", gradient[:k], mode_slopes)

    # Correct the value for the Newton step that still separates ``mode`` from the true one.
    newton_step = np.einsum("nab,bn->an", inverse, np.einsum("abn,an->bn", axes, at_mode[:k]))
    correction = ((gradient[:k] - at_mode[:k] / 2) * newton_step).sum(axis=0)
    values = values + _log_determinant(axes) + np.where(np.abs(correction) < 1e-2, correction, 0.0)
    return Integral(values, scores, mode, mode_slopes)


def is_bent(posterior: Posterior) -> Array:
    """Whether each unit's posterior is so thin and curved that nodes on straight axes would miss it."""
    panel, z = posterior.panel, hermite_nodes(posterior, 3)[0]
    centre, around = Integrand(posterior, posterior.mode.T[:, None]), Integrand(posterior, z)
    straight = np.einsum("ar,aqr->qr", centre.design(), by_row(z - centre.z, panel.counts))
    bend = (centre.residual - around.residual - straight) * (panel.censor == 0)
    return ~(centre.sum(bend**2).max(axis=0) < _MAX_BEND**2)


def _sum_over_nodes(centre: Integrand, axes: Array, order: int) -> tuple[Array, Array, Array]:
    k, (nodes, log_weights) = len(axes), _hermite_rule(len(axes), order)
    around = Integrand(centre.posterior, centre.z + np.einsum("abn,bq->aqn", axes, nodes), centre.root_slopes)
    values, shares = around.weigh(log_weights)
    weighted = around.weighted_gradient(shares)
    by_axes = np.einsum("acn,cbn->abn", np.einsum("aq,cqn->acn", nodes, weighted[:k]), axes)
    by_axes += np.eye(k)[:, :, None]
    # The derivative of a Cholesky factor (Murray 2016) mirrors the lower triangle.
    mirrored = np.where(np.tri(k, dtype=bool)[:, :, None], by_axes, by_axes.swapaxes(0, 1))
    return values, weighted.sum(axis=1), -0.5 * mirrored


def _hermite_rule(k: int, order: int) -> tuple[Array, Array]:
    """Nodes, (k, n_nodes), and the logs of their weights over the normal kernel, (n_nodes, 1)."""
    nodes, weights = normal_rule(k, order)
    return nodes, (np.log(weights) + (nodes**2).sum(axis=0) / 2)[:, None]


def _axes(precision: Array) -> Array:
    return np.ascontiguousarray(inverses(np.linalg.cholesky(precision)).T)


def _log_determinant(axes: Array) -> Array:
    return np.log(np.einsum("aan->an", axes)).sum(axis=0)


# Units that are known mainly by bounds


def count_bounded_nodes(k: int) -> int:
    return _ALONG * _ACROSS.get(k, 3) ** (k - 1)


def bounded_nodes(posterior: Posterior, mode: Array) -> tuple[Array, Array]:
    """Like ``hermite_nodes``, for a broad normal posterior cut off at an edge or two, as sharp as σ is small.

    The nodes lie on lines that cross the edges. They crowd there, and thin out further away.
    """
    (n, k), panel, rows = mode.shape, posterior.panel, posterior.censored
    centre = Integrand(posterior, mode.T[:, None])
    design = centre.design()
    axes = centre.axes(design, panel.censor == 0)

    # The lines run along the inward normal of each unit's nearest bound.
    normals = (np.einsum("abr,ar->br", by_row(axes, panel.counts), design) * panel.censor)[:, rows]
    owner, sizes = panel.unit[rows], np.linalg.norm(normals, axis=0)
    first = np.searchsorted(owner, np.arange(n))
    nearest = np.lexsort((centre.margin[0] / (sizes + 1e-100), owner))[first]
    inward = np.where(sizes[nearest] > 1e-100, normals[:, nearest] / sizes[nearest], np.eye(k, 1))
    across, log_weights = _hermite_rule(k - 1, _ACROSS.get(k, 3))
    origins = centre.z + np.einsum("abn,nbc,cq->aqn", axes, householder(inward.T)[:, :, 1:], across)
    direction = np.einsum("abn,bn->an", axes, inward)[:, None]
    facing = (normals * inward[:, owner]).sum(axis=0) >= 0

    def edge(bounds: Array, heading: float) -> tuple[Array, Array]:
        """Where each line crosses the tightest of some bounds, and how wide the crossing is."""

        def margin(z: Array) -> Array:
            return np.minimum.reduceat(np.where(bounds, Integrand(posterior, z).margin, _FAR), first, axis=1)

        place = np.zeros(origins.shape[1:])
        if not bounds.any():
            return place, place + _FAR
        # Where the mode itself breaks a bound, the posterior gathers there and not at the edge.
        target = np.minimum(margin(centre.z), 0.0)
        for _ in range(5):  # a fixed number of Newton steps keeps the nodes smooth in the parameters
            here, beside = (margin(origins + (place + step) * heading * direction) for step in (0.0, _STEP))
            slope = np.fmax((beside - here) / _STEP, 1 / _FAR)
            place = np.clip(place + (target - here) / slope, -_EDGE_REACH, _EDGE_REACH)
        return heading * place, 1 / slope

    near, width = edge(facing, 1.0)
    places, spacing = sinh_rule(near, np.minimum(width, 2.0), *edge(~facing, -1.0), _LINE_REACH, _ALONG)
    z = origins[:, None] + places * direction[:, None]
    log_weights = log_weights + np.log(spacing / np.sqrt(2 * np.pi)) + _log_determinant(axes)
    return z.reshape(k, -1, n), log_weights.reshape(-1, n)


def integrate_bounded(posterior: Posterior, root_slopes: Array, mode: Array) -> Integral:
    """The sum is accurate wherever its nodes lie, so its gradient need not follow them."""
    z, log_weights = bounded_nodes(posterior, mode)
    integrand = Integrand(posterior, z, root_slopes)
    values, shares = integrand.weigh(log_weights)
    scores = integrand.weighted_gradient(shares).sum(axis=1)[len(z) :].T
    return Integral(values, scores, mode, np.zeros((*mode.shape, scores.shape[1])))
