"""The marginal likelihood of a panel, with the random effects integrated out, and its curvature."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import inverses
from ...._panel import Panel
from . import integral
from .integral import Integral, Integrand
from .population import Form, Population, Theta
from .posterior import Posterior

FINE_ORDERS = {1: 21, 2: 9, 3: 5, 4: 3}
"""Nodes in each dimension, by the number of effects, where Laplace's method is not enough."""
SAMPLE = 150  # units that stand for a larger panel in judging its curvature and its quadrature
INSIDE = 0.1  # of one unit's standard error: how far from a singular covariance the information is taken
_LAPLACE, _BOUNDED = 1, 0  # the orders that stand for these rules
_BLOCK = 2**16  # readings times nodes in one block of work, few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The Cholesky parametrisation (Pinheiro & Bates 1996): x is the locations, the free cells of L, β and log σ.

    No cell is bounded, so a singular covariance is an ordinary maximum. The row of an exponential effect
    is scaled to length 1.
    """

    form: Form

    @cached_property
    def _basis(self) -> Array:
        """(n_components, k, k) Before that scaling, L is ``form.pinned`` plus a combination of these."""
        return np.sqrt(np.tril(self.form.basis))

    @cached_property
    def _cells(self) -> slice:
        return slice(len(self.form.distributions), len(self.form.distributions) + len(self._basis))

    def of(self, theta: Theta, least: Array | float = 0.0) -> Array:
        """The x of θ, with the diagonal of L raised to ``least``."""
        root, pinned = theta.population.root.copy(), self.form.pinned.diagonal() > 0
        np.fill_diagonal(root, np.maximum(root.diagonal(), np.where(pinned, 0.02, least)))
        root[pinned] /= root.diagonal()[pinned, None]
        cells = np.einsum("sab,ab->s", self._basis, root) / (self._basis**2).sum(axis=(1, 2))
        return np.concatenate(
            [theta.population.location, cells, theta.beta, [np.log(theta.noise_variance) / 2]]
        )

    def theta(self, x: Array) -> tuple[Theta, Array]:
        """θ at x, and the derivatives of L in its cells, (n_components, k, k)."""
        root_slopes, pinned = self._basis, self.form.pinned.diagonal()[:, None]
        root = self.form.pinned + np.einsum("s,sab->ab", x[self._cells], root_slopes)
        if pinned.any():
            length = np.where(pinned, np.linalg.norm(root, axis=1, keepdims=True), 1.0)
            root = root / length
            root_slopes = (
                root_slopes - pinned * root * (root_slopes * root).sum(axis=2, keepdims=True)
            ) / length
        population = Population(self.form, x[: self._cells.start], root @ root.T, root)
        return Theta(population, x[self._cells.stop : -1], float(np.exp(2 * x[-1]))), root_slopes

    def sizes(self, x: Array) -> Array:
        """A large change in each variable."""
        (population, _, noise_variance), sizes = self.theta(x)[0], np.ones(len(x))
        sizes[: self._cells.start] = np.maximum(np.abs(population.location), 1.0)
        sizes[self.form.logged] = 1.0
        sizes[self.form.fixed] *= min(1e3 * np.sqrt(noise_variance), 1.0)  # these are as precise as a reading
        rows = self._basis.sum(axis=2)
        sizes[self._cells] = rows @ population.sd / (rows**2).sum(axis=1)
        return sizes

    def jacobian(self, x: Array) -> Array:
        """The derivatives of a fit's vector (rows) in x (columns)."""
        (theta, root_slopes), jacobian, dual = self.theta(x), np.eye(len(x)), self.form.flat_dual
        half = root_slopes @ theta.population.root.T
        jacobian[self._cells, self._cells] = dual @ (half + half.swapaxes(1, 2)).reshape(dual.shape).T
        jacobian[-1, -1] = 2 * theta.noise_variance
        return jacobian


class Marginal:
    """The log-likelihood as a function of x, by the rules that suit each unit near one θ."""

    def __init__(self, near: Theta, panel: Panel, order: int) -> None:
        self.coordinates, self.panel = Coordinates(near.population.form), panel
        self._blocks = list(_blocks(near, panel, order))
        self._best: tuple[Array, list[Integral], float] | None = None

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Values and gradients at a point, and at any more that lie a finite-difference step from it."""
        try:
            values, scores = self.terms(points)
        except np.linalg.LinAlgError:
            return np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        return values.sum(axis=1), scores.sum(axis=1)

    def terms(self, points: Array) -> tuple[Array, Array]:
        """The same for each unit: (n_points, n_units) and (n_points, n_units, len(x))."""
        found = [self._at(points[0])]
        found += [self._integrate(x, points[0], found[0], search=False) for x in points[1:]]
        values = np.empty((len(points), self.panel.n_units))
        scores = np.empty((*values.shape, points.shape[1]))
        for point, blocks in enumerate(found):
            for (units, _, _), block in zip(self._blocks, blocks, strict=True):
                values[point, units], scores[point, units] = block.values, block.scores
        return values, scores

    def scores(self, x: Array) -> Array:
        """(n_units, len(x)) The gradient of each unit's term."""
        return self.terms(x[None])[1][0]

    def _at(self, x: Array) -> list[Integral]:
        """The search for the modes starts from the best x so far."""
        origin, near, best = self._best or (x, [], -np.inf)
        if near and np.array_equal(x, origin):
            return near
        found = self._integrate(x, origin, near, search=True)
        value = sum(block.values.sum() for block in found)
        if value > best and all(np.isfinite(block.scores).all() for block in found):
            self._best = x, found, value
        return found

    def _integrate(self, x: Array, origin: Array, near: list[Integral], search: bool) -> list[Integral]:
        (theta, root_slopes), found = self.coordinates.theta(x), []
        for place, (_, panel, order) in enumerate(self._blocks):
            posterior = Posterior(*theta, panel)
            if near:  # follow the modes to first order
                mode = near[place].mode + np.clip(near[place].mode_slopes @ (x - origin), -2.0, 2.0)
                mode = posterior.search(mode, 1e-10, 100).local if search and mode.size else mode
            else:
                mode = posterior.mode
            if order == _BOUNDED:
                found.append(integral.integrate_bounded(posterior, root_slopes, mode))
            else:
                found.append(integral.integrate_hermite(posterior, root_slopes, mode, order))
        return found


def log_marginal(theta: Theta, panel: Panel, order: int) -> Array:
    """The log-density of each unit's readings, other than at a known start."""
    values = np.empty(panel.n_units)
    for units, part, rule in _blocks(theta, panel, order):
        posterior = Posterior(*theta, part)
        values[units] = posterior.laplace() if rule == _LAPLACE else _weighed_nodes(posterior, rule)[1]
    return values


def posterior_moments(theta: Theta, panel: Panel) -> tuple[Array, Array]:
    """The mean and covariance of each unit's z, which bounds make far from those at the mode."""
    k = len(theta.population.sd)
    mean, covariance = np.empty((panel.n_units, k)), np.empty((panel.n_units, k, k))
    for units, part, rule in _blocks(theta, panel, FINE_ORDERS.get(k, _LAPLACE)):
        posterior = Posterior(*theta, part)
        if rule == _LAPLACE:
            mean[units], covariance[units] = posterior.mode, inverses(posterior.precision)
        else:
            z, _, shares = _weighed_nodes(posterior, rule)
            centre = (z * shares).sum(axis=1, keepdims=True)
            mean[units] = centre[:, 0].T
            covariance[units] = np.einsum("aqn,bqn->nab", (z - centre) * shares, z - centre) + 1e-14 * np.eye(
                k
            )
    return mean, covariance


def unit_errors(theta: Theta, panel: Panel) -> Array:
    """(k,) The standard error of a typical unit's deviation, were its other effects known; at most 1."""
    few = Posterior(*theta, panel.spaced(SAMPLE))
    design = theta.population.linearised(few.clock, 0 * theta.population.sd)[1] * few.used
    return np.fmin(np.sqrt(theta.noise_variance / np.median(few.panel.sum(design.T**2), axis=0)), 1.0)


def information(theta: Theta, panel: Panel, order: int, marginal: Marginal | None = None) -> Array:
    """The observed information about a fit's vector, by forward differences of the gradient.

    At a singular covariance the likelihood need not be level or concave. The information is then taken
    just inside, and raised in any direction where the outer product of the units' scores shows more.
    """
    marginal = marginal or Marginal(theta, panel, order)
    coordinates, least = marginal.coordinates, INSIDE * unit_errors(theta, panel)
    x = coordinates.of(theta, least)
    # σ² may be on its boundary too, where the score of its log fades in proportion.
    if (size := float(np.linalg.norm(marginal.scores(x)[:, -1]))) < INSIDE:
        x[-1] += np.log(INSIDE / max(size, 1e-12)) / 2
    scores = marginal.scores(x)
    steps = np.fmin(1e-4 * coordinates.sizes(x), 1e-3 / np.sqrt((scores**2).mean(axis=0)))
    points = np.vstack([x, x + np.diag(steps)])
    jacobians = np.array([coordinates.jacobian(one) for one in points])
    gradients = np.linalg.solve(jacobians.swapaxes(1, 2), marginal(points)[1][:, :, None])[:, :, 0]
    to_vector = np.linalg.inv(jacobians[0])
    observed = ((gradients[0] - gradients[1:]).T / steps) @ to_vector
    outer_product = to_vector.T @ (scores.T @ scores) @ to_vector
    sizes = np.sqrt(np.abs(observed.diagonal()) + outer_product.diagonal() + 1e-300)
    scales = sizes[:, None] * sizes
    values, vectors = np.linalg.eigh(np.nan_to_num((observed + observed.T) / (2 * scales)))
    if values[0] <= 0 or (theta.population.root.diagonal() < 1.1 * least).any():
        values = np.maximum(values, (vectors.T @ np.nan_to_num(outer_product / scales) @ vectors).diagonal())
    return (vectors * values) @ vectors.T * scales


def _weighed_nodes(posterior: Posterior, order: int) -> tuple[Array, Array, Array]:
    """The nodes of a rule, the log of its sum, and each node's share of that."""
    if order == _BOUNDED:
        z, log_weights = integral.bounded_nodes(posterior, posterior.mode)
    else:
        z, log_weights = integral.hermite_nodes(posterior, order)
    return z, *Integrand(posterior, z).weigh(log_weights)


def _blocks(theta: Theta, panel: Panel, order: int) -> Iterator[tuple[Array, Panel, int]]:
    """Groups of units, their panel, and the rule that suits them near θ."""
    k, rules = len(theta.population.sd), np.full(panel.n_units, order)
    if panel.censor.any():
        posterior = Posterior(*theta, panel)
        bounded = panel.unit[posterior.censored]
        rules[bounded[posterior.n_exact[bounded] < k]] = _BOUNDED
    for units, part in _split(panel, rules != _LAPLACE, 3**k) if k > 1 else ():
        rules[units[integral.is_bent(Posterior(*theta, part))]] = _LAPLACE
    for rule in np.unique(rules).tolist():
        n_nodes = integral.count_bounded_nodes(k) if rule == _BOUNDED else max(rule**k, 2 * k)
        yield from ((units, part, rule) for units, part in _split(panel, rules == rule, n_nodes))


def _split(panel: Panel, chosen: Array, n_nodes: int) -> Iterator[tuple[Array, Panel]]:
    if len(units := np.flatnonzero(chosen)):
        block = np.cumsum(panel.counts[units]) * n_nodes // _BLOCK
        for members in np.split(units, np.flatnonzero(np.diff(block)) + 1):
            yield members, panel if len(members) == panel.n_units else panel.take(members)
