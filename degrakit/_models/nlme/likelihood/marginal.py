"""The marginal likelihood of a panel, with the random effects integrated out, and its curvature."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._numerics import Array
from ...._numerics.grouped import by_group
from ...._numerics.least_squares import diagonals, inverses, outers
from ...._panel import Panel
from ...._panel.batch import Batch
from . import integral
from .integral import Integral, Integrand
from .population import Form, Population, Theta
from .posterior import Posterior, clocks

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
    def basis(self) -> Array:
        """(n_components, k, k) Before that scaling, L is ``form.pinned`` plus a combination of these."""
        return np.sqrt(np.tril(self.form.basis))

    @cached_property
    def cells(self) -> slice:
        """Where those of L are in x."""
        return slice(len(self.form.distributions), len(self.form.distributions) + len(self.basis))

    def of(self, theta: Theta, least: Array | float = 0.0) -> Array:
        """The x of θ, with the diagonal of L raised to ``least``."""
        root, pinned = theta.population.root.copy(), self.form.pinned.diagonal() > 0
        np.fill_diagonal(root, np.maximum(root.diagonal(), np.where(pinned, 0.02, least)))
        root[pinned] /= root.diagonal()[pinned, None]
        cells = np.einsum("sab,ab->s", self.basis, root) / (self.basis**2).sum(axis=(1, 2))
        return np.concatenate(
            [theta.population.location, cells, theta.beta, [np.log(theta.noise_variance) / 2]]
        )

    def roots(self, x: Array) -> tuple[Array, Array]:
        """L, and its derivatives in its cells, (n_components, k, k). Here and below, x may be a stack."""
        slopes, pinned = self.basis, self.form.pinned.diagonal()[:, None]
        root = self.form.pinned + np.einsum("...s,sab->...ab", x[..., self.cells], slopes)
        if pinned.any():
            length = np.where(pinned, np.linalg.norm(root, axis=-1, keepdims=True), 1.0)
            root = root / length
            rows = root[..., None, :, :]
            slopes = (slopes - pinned * rows * (slopes * rows).sum(axis=-1, keepdims=True)) / length[
                ..., None, :, :
            ]
        return root, slopes

    def sizes(self, x: Array) -> Array:
        """A large change in each variable."""
        sizes, rows = np.ones(x.shape), self.basis.sum(axis=2)
        sizes[..., : self.cells.start] = np.maximum(np.abs(x[..., : self.cells.start]), 1.0)
        sizes[..., self.form.logged] = 1.0
        sizes[..., self.form.fixed] *= np.minimum(1e3 * np.exp(x[..., -1:]), 1.0)  # as precise as a reading
        sizes[..., self.cells] = (
            np.sqrt((self.roots(x)[0] ** 2).sum(axis=-1)) @ rows.T / (rows**2).sum(axis=1)
        )
        return sizes

    def jacobian(self, x: Array) -> Array:
        """The derivatives of a fit's vector (rows) in x (columns)."""
        (root, slopes), dual = self.roots(x), self.form.flat_dual
        jacobian, half = (
            np.eye(x.shape[-1]) + 0 * x[..., None],
            slopes @ root.swapaxes(-1, -2)[..., None, :, :],
        )
        by_cell = (half + half.swapaxes(-1, -2)).reshape(x.shape[:-1] + dual.shape)
        jacobian[..., self.cells, self.cells] = dual @ by_cell.swapaxes(-1, -2)
        jacobian[..., -1, -1] = 2 * np.exp(2 * x[..., -1])
        return jacobian

    def theta(self, x: Array) -> tuple[Theta, Array]:
        """θ at one x, and the derivatives of L in its cells."""
        root, slopes = self.roots(x)
        population = Population(self.form, x[: self.cells.start], root @ root.T, root)
        return Theta(population, x[self.cells.stop : -1], float(np.exp(2 * x[-1]))), slopes


class Marginal:
    """The log-likelihood as a function of x, by the rules that suit each unit near one θ.

    ``modes`` are the units' z there, if they are known.
    """

    def __init__(self, near: Theta, panel: Panel, order: int, modes: Array | None = None) -> None:
        self.coordinates, self.panel, self._modes = Coordinates(near.population.form), panel, modes
        self._blocks = list(_blocks(near, panel, order, modes))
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
        for place, (units, panel, order) in enumerate(self._blocks):
            posterior = Posterior(*theta, panel)
            if near:  # follow the modes to first order
                mode = near[place].mode + np.clip(near[place].mode_slopes @ (x - origin), -2.0, 2.0)
                mode = posterior.search(mode, 1e-10, 100).local if search and mode.size else mode
            else:
                mode = posterior.mode if self._modes is None else self._modes[units]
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
    return unit_errors_of_each([theta], [panel])[0]


def unit_errors_of_each(thetas: Sequence[Theta], panels: Sequence[Panel]) -> Array:
    """The same for samples of one size and form. One with a skewed effect must be alone."""
    batch, centres = Batch.of([panel.spaced(SAMPLE) for panel in panels]), thetas[0].population
    panel, beta = batch.panel, by_group(np.array([theta.beta for theta in thetas]), batch.sizes)
    if len(batch) > 1:
        centres = replace(
            centres, location=np.array([one.population.location for one in thetas])[batch.owner].T
        )
    design = centres.linearised(clocks(panel, beta)[0], 0 * centres.sd, panel.counts)[1]
    design *= Posterior(*thetas[0], panel).used
    ordered = np.sort(panel.sum(design.T**2).reshape(len(batch), batch.sizes[0], len(design)), axis=1)
    medians = (ordered[:, batch.sizes[0] // 2] + ordered[:, (batch.sizes[0] - 1) // 2]) / 2
    return np.fmin(np.sqrt(np.array([[theta.noise_variance] for theta in thetas]) / medians), 1.0)


def information(theta: Theta, panel: Panel, order: int, marginal: Marginal | None = None) -> Array:
    """The observed information about a fit's vector."""
    likelihood = marginal or Marginal(theta, panel, order)
    return information_of_each(
        [theta], [panel], likelihood.coordinates, lambda points: likelihood.terms(points[:, 0])[1][:, None]
    )[0]


def information_of_each(
    thetas: Sequence[Theta],
    panels: Sequence[Panel],
    coordinates: Coordinates,
    unit_scores: Callable[[Array], Array],
) -> Array:
    """By forward differences of ``unit_scores``, from (n_points, n_samples, len(x)) to the same with the units third.

    At a singular covariance the likelihood need not be level or concave. The information is then taken
    just inside, and raised in any direction where the outer product of the units' scores shows more.
    """
    least = INSIDE * unit_errors_of_each(thetas, panels)
    x = np.array([coordinates.of(theta, floor) for theta, floor in zip(thetas, least, strict=True)])
    scores = unit_scores(x[None])[0]
    # σ² may be on its boundary too, where the score of its log fades in proportion.
    if ((size := np.linalg.norm(scores[..., -1], axis=1)) < INSIDE).any():
        x = x.copy()
        x[:, -1] += np.log(INSIDE / np.clip(size, 1e-12, INSIDE)) / 2
        scores = unit_scores(x[None])[0]
    steps = np.fmin(1e-4 * coordinates.sizes(x), 1e-3 / np.sqrt((scores**2).mean(axis=1)))
    points = x + np.eye(x.shape[1] + 1, x.shape[1], -1)[:, None] * steps
    to_vector = np.linalg.inv(coordinates.jacobian(points))
    gradients, to_vector = (
        np.einsum("psx,psxv->svp", unit_scores(points).sum(axis=2), to_vector),
        to_vector[0],
    )
    observed, scores = (
        (gradients[..., :1] - gradients[..., 1:]) / steps[:, None] @ to_vector,
        scores @ to_vector,
    )
    outer_product = scores.swapaxes(1, 2) @ scores
    scales = outers(np.sqrt(np.abs(diagonals(observed)) + diagonals(outer_product) + 1e-300))
    values, vectors = np.linalg.eigh(np.nan_to_num((observed + observed.swapaxes(1, 2)) / (2 * scales)))
    roots = np.array([theta.population.root.diagonal() for theta in thetas])
    singular = (values[:, :1] <= 0) | (roots < 1.1 * least).any(axis=1, keepdims=True)
    shown = diagonals(vectors.swapaxes(1, 2) @ np.nan_to_num(outer_product / scales) @ vectors)
    values = np.where(singular, np.maximum(values, shown), values)
    return (vectors * values[:, None]) @ vectors.swapaxes(1, 2) * scales


def _weighed_nodes(posterior: Posterior, order: int) -> tuple[Array, Array, Array]:
    """The nodes of a rule, the log of its sum, and each node's share of that."""
    if order == _BOUNDED:
        z, log_weights = integral.bounded_nodes(posterior, posterior.mode)
    else:
        z, log_weights = integral.hermite_nodes(posterior, order)
    return z, *Integrand(posterior, z).weigh(log_weights)


def _blocks(
    theta: Theta, panel: Panel, order: int, modes: Array | None = None
) -> Iterator[tuple[Array, Panel, int]]:
    """Groups of units, their panel, and the rule that suits them near θ."""
    k, rules = len(theta.population.sd), np.full(panel.n_units, order)
    if panel.censor.any():
        posterior = Posterior(*theta, panel)
        bounded = panel.unit[posterior.censored]
        rules[bounded[posterior.n_exact[bounded] < k]] = _BOUNDED
    for units, part in _split(panel, rules != _LAPLACE, 3**k) if k > 1 else ():
        rules[units[integral.is_bent(Posterior(*theta, part, None if modes is None else modes[units]))]] = (
            _LAPLACE
        )
    for rule in np.unique(rules).tolist():
        n_nodes = integral.count_bounded_nodes(k) if rule == _BOUNDED else max(rule**k, 2 * k)
        yield from ((units, part, rule) for units, part in _split(panel, rules == rule, n_nodes))


def _split(panel: Panel, chosen: Array, n_nodes: int) -> Iterator[tuple[Array, Panel]]:
    if len(units := np.flatnonzero(chosen)):
        block = np.cumsum(panel.counts[units]) * n_nodes // _BLOCK
        for members in np.split(units, np.flatnonzero(np.diff(block)) + 1):
            yield members, panel if len(members) == panel.n_units else panel.take(members)
