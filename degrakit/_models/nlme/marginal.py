"""The marginal likelihood of a panel: its maximum, and its curvature there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics import Array
from ..._numerics.grouped import minimize_separable
from ..._numerics.least_squares import inverses, steady_inverse
from ..._numerics.optimize import Optimum, maximize
from ..._panel import Panel
from .censoring import CensoredPosterior
from .coordinates import LEAST_SD, Coordinates, Point
from .edges import count_edge_nodes, edge_nodes, integrate_edges
from .integral import Integral, Paths, hermite_nodes, integrate, on_curved_ridges, weigh
from .population import Form
from .stages import reading_counts

FINE_ORDERS = {1: 21, 2: 9, 3: 5, 4: 3}
"""Nodes in each dimension, by the number of effects, where Laplace's method is not enough."""
_CELLS = 2**16  # readings times nodes in one block of work
_SAMPLE = 150  # units that stand for a larger panel in judging its curvature and its quadrature
_SAMPLED_STEPS = 20
_HARMLESS = 0.1  # standard errors by which Laplace's method may move the estimates
_OFF_BOUNDARY = 0.3  # of one unit's standard error: the least spread from which a search starts
_INSIDE = 0.1  # of one unit's standard error: how far from a singular covariance the information is taken


class Block(NamedTuple):
    """Units that share a rule, few enough to stay in the processor's cache."""

    members: Array
    panel: Panel
    order: int | None
    """None for units that are known mainly by bounds."""

    def integrate(self, units: CensoredPosterior, cells: Array, mode: Array) -> Integral:
        return (
            integrate(units, cells, mode, self.order) if self.order else integrate_edges(units, cells, mode)
        )


class Marginal:
    """The log-likelihood of a form as a function of x. Each search for modes starts from the best x so far."""

    def __init__(self, near: Point, panel: Panel, order: int) -> None:
        self.coordinates, self.panel, self.order = Coordinates(near.population.form), panel, order
        self._blocks = list(_blocks(near, panel, order))
        self._best: tuple[Array, list[Integral], float] | None = None

    def with_order(self, near: Point, order: int) -> Marginal:
        """The same likelihood by another rule, which starts from the modes found here."""
        other = Marginal(near, self.panel, order)
        if self._best is not None:
            whole = self._joined(self._best[1])
            parts = [Integral(*(part[units] for part in whole)) for units, *_ in other._blocks]
            other._best = self._best[0], parts, -np.inf
        return other

    def units(self, x: Array) -> Integral:
        """The result for each unit."""
        return self._joined(self._settled(x))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Values and gradients at a point, and at any more that lie a nudge away from it."""
        try:
            found = [self._settled(points[0])]
            found += [self._integrate(x, points[0], found[0], settle=False) for x in points[1:]]
        except np.linalg.LinAlgError:
            return np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        values = [sum(block.values.sum() for block in one) for one in found]
        return np.array(values), np.array([sum(block.scores.sum(axis=0) for block in one) for one in found])

    def _settled(self, x: Array) -> list[Integral]:
        origin, near, best = self._best or (x, None, -np.inf)
        if near is not None and best > -np.inf and np.array_equal(x, origin):
            return near
        found = self._integrate(x, origin, near, settle=True)
        value = sum(block.values.sum() + 0 * block.scores.sum() for block in found)
        if value > best:
            self._best = x, found, value
        return found

    def _integrate(
        self, x: Array, origin: Array, near: list[Integral] | None, settle: bool
    ) -> list[Integral]:
        (point, cells), found = self.coordinates.point(x), []
        k = len(point.population.sd)
        for place, block in enumerate(self._blocks):
            units = CensoredPosterior(*point, block.panel)
            if not k:
                mode = np.empty((block.panel.n_units, 0))
            elif near is None:
                mode = units.mode
            else:
                mode = near[place].mode + np.clip(near[place].drift @ (x - origin), -2.0, 2.0)
                if settle:
                    mode = minimize_separable(
                        units, np.empty(0), mode, point.noise * np.eye(k), 1e-10, 100
                    ).local
            found.append(block.integrate(units, cells, mode))
        return found

    def _joined(self, found: list[Integral]) -> Integral:
        order = np.argsort(np.concatenate([units for units, *_ in self._blocks]), kind="stable")
        return Integral(*(np.concatenate(parts)[order] for parts in zip(*found, strict=True)))


def _blocks(point: Point, panel: Panel, order: int) -> Iterator[Block]:
    """Give each unit the rule that suits it near this point."""
    k, orders = len(point.population.sd), np.full(panel.n_units, order)
    if k and panel.censor.any():
        censored = panel.sum(((panel.censor != 0) & CensoredPosterior(*point, panel).used).astype(int))
        orders[(censored > 0) & (reading_counts(point.population.form, panel) - censored < k)] = 0
    if k > 1:
        for members, part in _parts(panel, orders != 1, 3**k):
            orders[members[on_curved_ridges(CensoredPosterior(*point, part))]] = 1
    for one in sorted({0, 1, order}):
        for members, part in _parts(
            panel, orders == one, max(one**k, 2 * k) if one else count_edge_nodes(k or 1)
        ):
            yield Block(members, part, one or None)


def _parts(panel: Panel, chosen: Array, n_nodes: int) -> Iterator[tuple[Array, Panel]]:
    if len(units := np.flatnonzero(chosen)):
        block = np.cumsum(panel.counts[units]) * n_nodes // _CELLS
        for members in np.split(units, np.flatnonzero(np.diff(block)) + 1):
            yield members, panel if len(members) == panel.n_units else panel.take(members)


def log_evidence(point: Point, panel: Panel, order: int) -> Array:
    """The log-density of each unit's readings, other than at a known start."""
    values, k = np.empty(panel.n_units), len(point.population.sd)
    for block in _blocks(point, panel, order):
        units = CensoredPosterior(*point, block.panel)
        mode = units.mode if k else np.empty((block.panel.n_units, 0))
        values[block.members] = block.integrate(units, np.empty((0, k, k)), mode).values
    return values


def effect_moments(point: Point, panel: Panel) -> tuple[Array, Array]:
    """The mean and precision of each unit's effects, which bounds make far from those at the mode."""
    k = len(point.population.sd)
    mean, precision = np.empty((panel.n_units, k)), np.empty((panel.n_units, k, k))
    for members, part, order in _blocks(point, panel, FINE_ORDERS.get(k, 1)):
        units = CensoredPosterior(*point, part)
        if order == 1:
            mean[members], precision[members] = units.mode, units.precision
            continue
        z, log_weights = hermite_nodes(units, order) if order else edge_nodes(units, units.mode)
        shares = weigh(units, np.empty(0), z, log_weights)[2]
        centre = (z * shares).sum(axis=1, keepdims=True)
        covariance = np.einsum("aqn,bqn->nab", (z - centre) * shares, z - centre)
        mean[members], precision[members] = centre[:, 0].T, inverses(covariance + 1e-14 * np.eye(k))
    return mean, precision


def unit_errors(point: Point, panel: Panel) -> Array:
    """(k,) The standard error of a typical unit's deviation, were its other effects known; at most 1."""
    few, k = panel.spaced(_SAMPLE), len(point.population.sd)
    design = Paths(CensoredPosterior(*point, few), np.empty(0), np.zeros((k, 1, few.n_units))).design()
    return np.fmin(np.median(few.sum(design.T**2), axis=0) ** -0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Maximum:
    """A form fitted to a panel."""

    point: Point
    panel: Panel
    deviance: float
    order: int
    converged: bool
    n_iter: int

    @property
    def form(self) -> Form:
        return self.point.population.form

    @property
    def n_readings(self) -> int:
        return int(reading_counts(self.form, self.panel).sum())

    @cached_property
    def columns(self) -> list[Array]:
        """The derivatives of each unit's own path, and the residuals of the exact readings about it."""
        units = CensoredPosterior(*self.point, self.panel)
        mode = units.mode if self.form.random else np.empty((self.panel.n_units, 0))
        return [column * (self.panel.censor == 0) for column in units.columns(mode)]


def fit_marginal(start: Point, panel: Panel, tol: float, max_iter: int, order: int | None = None) -> Maximum:
    """Maximise with a rule of this order: by default Laplace's, and then a finer one if that matters."""
    k = len(start.population.sd)
    few = panel.spaced(_SAMPLE) if panel.n_units > 2 * _SAMPLE else panel
    sample = Marginal(start, few, order or 1)
    whole = sample if few is panel else Marginal(start, panel, sample.order)
    x = sample.coordinates.of(start, _OFF_BOUNDARY * unit_errors(start, panel))
    sizes = sample.coordinates.sizes(x)
    found = _climb(whole, sample, x, sizes, tol, max_iter)
    x = found.x * sizes
    population, beta, noise = sample.coordinates.point(x)[0]
    point = Point(population.moved(population.vector), beta, noise)
    if order is None and k in FINE_ORDERS and np.isfinite(found.value) and noise > (10 * LEAST_SD) ** 2:
        rough = sample(x[None])[1][0]
        gap = (sample.with_order(point, FINE_ORDERS[k] if k == 1 else 3)(x[None])[1][0] - rough) * sizes
        shift = gap @ steady_inverse(found.curvature) @ gap * panel.n_units / few.n_units
        if not (found.converged and shift < _HARMLESS**2):
            refined = fit_marginal(point if found.converged else start, panel, tol, max_iter, FINE_ORDERS[k])
            return replace(refined, n_iter=found.n_iter + refined.n_iter)
    return Maximum(point, panel, -2 * found.value, sample.order, found.converged, found.n_iter)


def with_some_spread(point: Point, panel: Panel) -> Point:
    """The point, with a slight spread if it has none at all, since a life needs one to have limits."""
    population = point.population
    least = _INSIDE * unit_errors(point, panel)
    if not (population.sd < least).all():
        return point
    spreads = population.form.spreads(np.diag(least**2))
    return point._replace(population=population.moved(np.concatenate([population.location, spreads])))


def _climb(whole: Marginal, sample: Marginal, x: Array, sizes: Array, tol: float, max_iter: int) -> Optimum:
    """Newton's method in x / sizes. The curvature comes from the sample for as long as that serves."""
    n = whole.panel.n_units

    def objective(points: Array) -> tuple[Array, Array]:
        if sample is whole or len(points) == 1:
            values, gradients = whole(points * sizes)
            return values, gradients * sizes
        values, gradients = whole(points[:1] * sizes)
        nudged = sample(points * sizes)[1]
        return values.repeat(len(points)), (
            gradients + (nudged - nudged[0]) * n / sample.panel.n_units
        ) * sizes

    lower, upper = whole.coordinates.bounds(len(x)) / sizes
    steps = max_iter if sample is whole else min(max_iter, _SAMPLED_STEPS)
    found = maximize(objective, x / sizes, lower, upper, max_iter=steps, tol=tol * n, costly=True)
    if found.converged or sample is whole or found.n_iter >= max_iter:
        return found
    rest = _climb(whole, whole, found.x * sizes, sizes, tol, max_iter - found.n_iter)
    return rest._replace(n_iter=found.n_iter + rest.n_iter)


def information(point: Point, panel: Panel, order: int) -> Array:
    """The observed information about a fit's vector.

    At a singular covariance the likelihood need not be level or concave. The information is then taken
    just inside, and raised in any direction where the scatter of the units' scores shows more.
    """
    marginal = Marginal(point, panel, order)
    coordinates, least = marginal.coordinates, _INSIDE * unit_errors(point, panel)
    x = coordinates.of(point, least)
    # The noise's variance may be on its boundary too, where the score of its log fades in proportion.
    if (felt := float(np.linalg.norm(marginal.units(x).scores[:, -1]))) < _INSIDE:
        x[-1] += np.log(_INSIDE / max(felt, 1e-12)) / 2
    scores = marginal.units(x).scores
    steps = np.fmin(1e-4 * coordinates.sizes(x), 1e-3 / np.sqrt((scores**2).mean(axis=0)))
    points = np.vstack([x, x + np.diag(steps)])
    jacobians = np.array([coordinates.jacobian(one) for one in points])
    gradients = np.linalg.solve(jacobians.swapaxes(1, 2), marginal(points)[1][:, :, None])[:, :, 0]
    back = np.linalg.inv(jacobians[0])
    observed = ((gradients[0] - gradients[1:]).T / steps) @ back
    scatter = back.T @ (scores.T @ scores) @ back
    sizes = np.sqrt(np.abs(observed.diagonal()) + scatter.diagonal() + 1e-300)
    outer = sizes[:, None] * sizes
    values, vectors = np.linalg.eigh(np.nan_to_num((observed + observed.T) / (2 * outer)))
    if values[0] <= 0 or (point.population.root.diagonal() < 1.1 * least).any():
        values = np.maximum(
            values, np.einsum("pa,pq,qa->a", vectors, np.nan_to_num(scatter / outer), vectors)
        )
    return (vectors * values) @ vectors.T * outer
