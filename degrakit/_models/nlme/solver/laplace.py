"""Laplace's likelihood for a batch of samples, from a Taylor expansion of each unit's fit to its readings.

The readings enter only through S, a unit's sum of squares, and A = Z′Z, as functions of its parameters ψ: its own
φ = μ + L·z, and then the common ones. With Q = I + L′AL/σ², and z at its mode,

    −2·log-likelihood = S/σ² + z′z + log|Q| + n·log(2πσ²).

S is expanded to second order and A to first, which gives the value and the gradient exactly once the mode is the
centre of the expansion. Moving the centre to the expansion's mode is Newton's method, with no line search. So this
needs Gaussian effects, exact readings and a good start. ``likelihood.marginal`` gives the same numbers without them.

The last two axes of an array are the samples and their units, of which all samples have as many.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import sweep
from ...._panel import Panel
from ...._panel.batch import Batch
from ....paths import Custom
from ..likelihood.marginal import Coordinates
from ..likelihood.population import Form, Theta
from ..likelihood.posterior import reading_counts
from .stages import FirstStage

_STEP = 1e-6  # of a forward difference in a unit's parameters, which are of order 1
_CENTRED = (
    1e-5  # the squared distance from the centre to the mode, in posterior standard deviations, that serves
)
_MOST_MOVES = 6  # of the centre; Newton's method takes fewer from a good start
_LEAST_NOISE = 1e-9  # the σ² below which rounding would show


def expansion_serves(theta: Theta, panel: Panel) -> bool:
    """A Custom path's slopes are differences already, and too rough for more."""
    form = theta.population.form
    plain = form.gaussian is form and not isinstance(form.curve.path, Custom) and not panel.censor.any()
    return bool(plain and form.random and theta.noise_variance > _LEAST_NOISE)


class Expansion(NamedTuple):
    """With f the path, r the residuals, and m parameters in ψ."""

    centre: Array
    """(m,) ψ"""
    squares: Array
    """S"""
    score: Array
    """(m,) Σ r·∂f/∂ψ"""
    hessian: Array
    """(m, m) That of S/2, without the second derivatives of f in two common parameters."""
    normal_matrix: Array
    """(k, k) A"""
    bend: Array
    """(k, k, m) Σ ∂f/∂φ·∂²f/∂φ∂ψ"""

    def take(self, samples: Array) -> Expansion:
        return (
            self if len(samples) == len(self.squares) else Expansion(*(one[..., samples, :] for one in self))
        )


class _Mode(NamedTuple):
    """Of an expansion at some values of x, whose axis comes before that of the samples."""

    z: Array
    move: Array
    """(m,) From the centre to ψ at the mode."""
    root: Array
    """(k, k) L"""
    precision: Array
    """1/σ²"""
    inverse: Array
    """(k, k) Of the Hessian in z of (S/σ² + z′z)/2."""
    pivots: Array


class Laplace:
    """The log-likelihood of each sample as a function of its x. ``own`` is a guess at φ: (n_samples, n_units, k)."""

    def __init__(self, form: Form, panels: Sequence[Panel], x: Array, own: Array) -> None:
        self.coordinates, self._form, self._panels = Coordinates(form), form, panels
        self._k, self._identity = len(form.random), np.eye(len(form.random))[:, :, None, None, None]
        self._batches = {(everyone := np.arange(len(panels))).tobytes(): (batch := Batch.of(panels))}
        self._counts = reading_counts(form, batch.panel).reshape(len(panels), -1)
        self._constant = self._counts * np.log(2 * np.pi) + np.log1p(self._counts * form.curve.shares_error)
        cells = self.coordinates.cells
        self._places = [*form.random, *form.fixed, *range(cells.stop, x.shape[1] - 1)]
        """Where μ and the common parameters are in x."""
        centre = x.T[self._places, :, None].repeat(own.shape[1], axis=2)
        centre[: self._k] = own.transpose(2, 0, 1)
        self._best, self._heights = self._expand(centre, everyone), np.full(len(panels), -np.inf)

    def __call__(self, points: Array, which: Array) -> tuple[Array, Array]:
        """Values and gradients of the samples ``which``, at points (n_points, len(which), len(x)).

        The points after the first lie a finite-difference step from it, and share its expansion. That is close enough
        for the Hessian of a search. The value is −inf where the modes were not found.
        """
        values, scores = self._centred(points, which)
        return values, scores.sum(axis=-1).transpose(1, 2, 0)

    def scores(self, points: Array) -> Array:
        """(n_points, n_samples, n_units, len(x)) The gradient of each unit's term, from an expansion at each point."""
        everyone = np.arange(len(self._panels))
        return np.array([self._centred(x[None], everyone)[1][:, 0].transpose(1, 2, 0) for x in points])

    def modes_at(self, x: Array) -> Array:
        """(n_samples, n_units, k) The z at an x close to the best so far."""
        return self._mode(self._best, x[None]).z[:, 0].transpose(1, 2, 0)

    def _centred(self, points: Array, which: Array) -> tuple[Array, Array]:
        at = self._best.take(which)
        mode = self._mode(at, points[:1])
        for _ in range(_MOST_MOVES):
            at = self._expand(at.centre + mode.move[:, 0], which)
            mode = self._mode(at, points)
            own = mode.move[: self._k, 0]
            distance = np.einsum("a...,ab...,b...->...", own, at.normal_matrix, own) * mode.precision[0]
            if not (distance > _CENTRED).any():
                break
        values, scores = self._terms(at, mode, which)
        found = ((distance <= _CENTRED) & (mode.pivots[:, 0] > 0).all(axis=0)).all(axis=1)
        values = np.where(found, values.sum(axis=-1), -np.inf)
        scores[:, :, ~found] = np.nan
        if (better := values[0] > self._heights[which]).any():
            self._heights[which[better]] = values[0, better]
            if len(which) == len(self._panels) and better.all():
                self._best = at
            else:
                for kept, new in zip(self._best, at, strict=True):
                    kept[..., which[better], :] = new[..., better, :]
        return values, scores

    def _expand(self, centre: Array, which: Array) -> Expansion:
        """Forward differences in φ give the second derivatives, which are symmetric."""
        if (key := which.tobytes()) not in self._batches:
            self._batches[key] = Batch.of([self._panels[index] for index in which.tolist()])
        panel, k, m = self._batches[key].panel, self._k, len(centre)
        flat = centre.reshape(m, -1).T
        problem = FirstStage(
            self._form, panel, np.zeros((1, len(self._form.distributions))), self._form.fixed
        )
        columns = np.empty((m + 1, k + 1, len(panel.unit)))
        nodes = flat[:, :k] + _STEP * np.eye(k + 1, k, -1)[:, None]
        for j, column in enumerate(problem.columns(flat[: 1 if len(which) == 1 else None, k:], nodes)):
            columns[j] = column
        here, shape = columns[:, 0], centre.shape[1:]
        changes = (columns[:m, 1:] - here[:m, None]).swapaxes(0, 1)

        def sums(products: Array) -> Array:
            return np.add.reduceat(products, panel.first, axis=-1).reshape(products.shape[:-1] + shape)

        products = sums(here[:, None] * here)
        second = np.array([sums(here[j] * changes) for j in (*range(k), m)]) / _STEP
        hessian = products[:m, :m].copy()
        hessian[:k] -= second[k]
        hessian[k:, :k] = hessian[:k, k:].swapaxes(0, 1)
        return Expansion(centre, products[m, m], products[m, :m], hessian, products[:k, :k], second[:k])

    def _mode(self, at: Expansion, points: Array) -> _Mode:
        k, x = self._k, points.transpose(2, 0, 1)[..., None]
        root = self.coordinates.roots(points)[0].transpose(2, 3, 0, 1)[..., None]
        precision, move = np.exp(-2 * x[-1]), x[self._places] - at.centre[:, None]
        inverse, pivots = sweep(self._identity + _congruent(root, at.hessian[:k, :k]) * precision)
        pull = at.score[:k, None] - _times(at.hessian[:k], move)
        z = _times(inverse, _times(root.swapaxes(0, 1), pull)) * precision
        move[:k] += _times(root, z)
        return _Mode(z, move, root, precision, inverse, pivots)

    def _terms(self, at: Expansion, mode: _Mode, which: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood, and its gradient in x, on the first axis."""
        k, (z, move, root, precision, *_), counts = self._k, mode, self._counts[which]
        score = at.score[:, None] - _times(at.hessian, move)
        misfit = (at.squares - ((at.score[:, None] + score) * move).sum(axis=0)) * precision
        change = np.einsum("abj...,j...->ab...", at.bend, move)
        half = _product((at.normal_matrix[:, :, None] + change + change.swapaxes(0, 1)) * precision, root)
        inverse, pivots = sweep(self._identity + _product(root.swapaxes(0, 1), half))  # of Q
        terms = (
            misfit + (z * z + np.log(pivots)).sum(axis=0) - counts * np.log(precision) + self._constant[which]
        )

        # Half the slope of log|Q| in ψ; then what comes through the mode, by the implicit function theorem.
        by_curvature = (
            np.einsum("ab...,abj...->j...", _congruent(root.swapaxes(0, 1), inverse), at.bend) * precision
        )
        multiplier = _times(mode.inverse, _times(root.swapaxes(0, 1), by_curvature[:k]))
        by_psi = (score + _times(at.hessian[:, :k], _times(root, multiplier))) * precision - by_curvature
        by_root = by_psi[:k, None] * z - score[:k, None] * (precision * multiplier) - _product(half, inverse)
        scores = np.empty((len(self._places) + len(self._form.basis) + 1, *terms.shape))
        scores[self._places] = by_psi
        scores[self.coordinates.cells] = np.einsum("sab,ab...->s...", self.coordinates.basis, by_root)
        scores[-1] = misfit - counts + k - np.einsum("aa...->...", inverse) + 2 * (multiplier * z).sum(axis=0)
        return -terms / 2, scores


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ab...,b...->a...", matrices, vectors)


def _product(left: Array, right: Array) -> Array:
    return np.einsum("ab...,bc...->ac...", left, right)


def _congruent(outer: Array, middle: Array) -> Array:
    """outer′·middle·outer"""
    return _product(outer.swapaxes(0, 1), _product(middle, outer))
