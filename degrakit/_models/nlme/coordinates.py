"""The variables in which the likelihood is maximised."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics import Array
from .population import Form, Population

LEAST_SD = 1e-6
"""The noise given to readings that lie exactly on their paths."""


@dataclass(frozen=True, eq=False)
class Factored(Population):
    """A population with a given root, whose diagonal may pass through 0."""

    factor: Array

    @cached_property
    def root(self) -> Array:
        return self.factor


class Point(NamedTuple):
    """One value of all the parameters."""

    population: Population
    beta: Array
    noise: float
    """The variance of a reading about its path."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """x holds the locations, the free cells of the covariance's root, beta, and the log of the noise's sd.

    No cell is bounded, so a singular covariance is an ordinary maximum. The row of an exponential effect
    is scaled to length 1.
    """

    form: Form

    @cached_property
    def cells(self) -> Array:
        """(n_spreads, k, k) Before that scaling, the root is ``form.pinned`` plus a combination of these."""
        return np.sqrt(np.tril(self.form.basis))

    def of(self, point: Point, least: Array | float = 0.0) -> Array:
        """The x of a point, with the root's diagonal raised to ``least``."""
        root = point.population.root.copy()
        pinned = self.form.pinned.diagonal() > 0
        np.fill_diagonal(root, np.maximum(root.diagonal(), np.where(pinned, 0.02, least)))
        root[pinned] /= root.diagonal()[pinned, None]
        spreads = np.einsum("sab,ab->s", self.cells, root) / np.einsum("sab,sab->s", self.cells, self.cells)
        return np.concatenate([point.population.location, spreads, point.beta, [np.log(point.noise) / 2]])

    def point(self, x: Array) -> tuple[Point, Array]:
        """The point at x, and the derivatives of its root in the cells, (n_spreads, k, k)."""
        size, cells, pinned = len(self.form.laws), self.cells, self.form.pinned
        root = pinned + np.einsum("s,sab->ab", x[size : size + len(cells)], cells)
        if pinned.any():
            scaled = pinned.diagonal()[:, None]
            length = np.where(scaled, np.linalg.norm(root, axis=1, keepdims=True), 1.0)
            root = root / length
            cells = (cells - scaled * root * (cells * root).sum(axis=2, keepdims=True)) / length
        population = Factored(self.form, x[:size], root @ root.T, root)
        return Point(population, x[size + len(cells) : -1], float(np.exp(2 * x[-1]))), cells

    def bounds(self, size: int) -> Array:
        """(2, size) The lowest and highest x."""
        bounds = np.repeat([[-np.inf], [np.inf]], size, axis=1)
        bounds[:, : len(self.form.laws)], bounds[0, -1] = self.form.bounds, np.log(LEAST_SD)
        return bounds

    def sizes(self, x: Array) -> Array:
        """A large change in each variable."""
        (population, _, noise), sizes = self.point(x)[0], np.ones(len(x))
        size = len(population.location)
        sizes[:size] = np.maximum(np.abs(population.location), 1.0)
        sizes[self.form.logged] = 1.0
        sizes[self.form.common] *= min(1e3 * np.sqrt(noise), 1.0)  # these are known as well as a reading is
        rows = self.cells.sum(axis=2)
        sizes[size : size + len(rows)] = rows @ population.sd / (rows**2).sum(axis=1)
        return sizes

    def jacobian(self, x: Array) -> Array:
        """The derivatives of a fit's vector (rows) in x (columns)."""
        (population, _, noise), cells = self.point(x)
        jacobian, size = np.eye(len(x)), len(population.location)
        half = cells @ population.root.T
        change = (half + half.swapaxes(1, 2)).reshape(self.form.flat_dual.shape)
        jacobian[size : size + len(cells), size : size + len(cells)] = self.form.flat_dual @ change.T
        jacobian[-1, -1] = 2 * noise
        return jacobian
