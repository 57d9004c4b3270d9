"""What a unit's readings, exact or censored, say of its z: the mode, and a normal approximation there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from ...._numerics import Array
from ...._numerics.grouped import minimize_local, penalised_squares
from ...._numerics.least_squares import cross_products, inverses, log_determinants, matvec
from ...._panel import Panel
from .distributions import deviation
from .population import Form, Population, by_row

_NO_COMMON = np.empty((1, 0))
_DEEPEST = -300.0  # standard deviations on the wrong side of a bound, past which its curvature is constant
_PLAUSIBLE = 4.0  # times its expectation: a sum of squares that may be near the least
_SAFEST = 25.0  # and on the right side, past which it says nothing


def reading_counts(form: Form, panel: Panel) -> Array:
    """The readings of each unit that say anything of its path: not those at a known start."""
    return panel.counts if form.curve.free_level else panel.counts - (panel.time[panel.first] == 0)


def clocks(panel: Panel, beta: Array) -> tuple[Array, Array]:
    """``Panel.clock``, for a row of β for each unit or one for all."""
    if len(beta) == 1 or not beta.shape[1]:
        return panel.clock(beta[0])
    speed = np.exp(np.einsum("np,np->n", panel.stress, beta[panel.unit]))
    if panel.steady:
        return panel.time * speed, (panel.time * speed)[:, None] * panel.stress
    ticks = panel.steps(panel.time) * speed
    return panel.accumulate(ticks), panel.accumulate(ticks[:, None] * panel.stress)


def log_ndtr_slopes(margin: Array) -> tuple[Array, Array, Array]:
    """The first derivative of log Φ (the inverse Mills ratio), and the second and third with signs reversed."""
    margin, deep = np.minimum(margin, _SAFEST), margin < _DEEPEST
    first = np.sqrt(2 / np.pi) / erfcx(-margin / np.sqrt(2))
    second = np.where(deep, 1.0, first * (first + margin))
    return first, second, np.where(deep, 0.0, first - second * (2 * first + margin))


def through_last_readings(population: Population, panel: Panel, clock: Array) -> Array:
    """(n_units, k) Deviations that put each path near its unit's last reading, by level and rate alone."""
    form, curve, params = population.form, population.curve, population.medians()
    w = np.zeros((len(form.random), panel.n_units))
    if form.effects.get("level") == "normal":  # an early first reading shows the level
        gap = panel.value[panel.first] - curve.value(clock[panel.first], params)
        w[0] = np.where(clock[panel.first] < 0.25 * clock[panel.last], np.clip(gap, -10, 10), 0.0)
        params[0] = params[0] + w[0]
    if name := next((name for name in form.solvable if name != "level"), None):
        row, g = form.solvable[name], np.maximum(panel.value[panel.last] - curve.level(params), 0.01)
        found = deviation(*population.marginals[row], curve.solve(name, clock[panel.last], g, params)[0])
        w[row] = np.where(np.isfinite(found), found, 0.0)
    return w.T


class Solution(NamedTuple):
    """Each unit's mode, and the cross-products of its derivatives and residuals there."""

    local: Array
    products: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """The z of a panel's units given their readings, as a penalised least-squares problem."""

    population: Population
    beta: Array
    noise_variance: float
    panel: Panel
    known: Array | None = None
    """(n_units, k) The modes, if they are known."""
    guess: Array | None = None
    """(n_units, k) Deviations from which to seek them, if those fit every unit's readings."""

    @cached_property
    def clock(self) -> Array:
        return self.panel.clock(self.beta)[0]

    @cached_property
    def used(self) -> Array:
        """(n,) The rows that are readings, other than at a known start."""
        return np.isfinite(self.panel.value) & (self.population.curve.reads_start | (self.panel.time > 0))

    @cached_property
    def censored(self) -> Array:
        """The positions of the used rows that are only bounds."""
        return np.flatnonzero(self.used & (self.panel.censor != 0))

    @cached_property
    def n_exact(self) -> Array:
        """(n_units,) The number of the other used rows."""
        return self.panel.sum((self.used & (self.panel.censor == 0)).astype(int))

    def whiten(self, values: Array) -> Array:
        """Residuals, or their derivatives, as independent ones."""
        return self.panel.whiten(values) if self.population.curve.shares_error else values

    @property
    def log_normaliser(self) -> Array:
        """(n_units,) log |2π·V|, for the covariance V of the errors of the exact readings."""
        shared = np.log1p(self.n_exact * self.population.curve.shares_error)
        return self.n_exact * np.log(2 * np.pi * self.noise_variance) + shared

    def take(self, groups: Array) -> Posterior:
        return Posterior(self.population, self.beta, self.noise_variance, self.panel.take(groups))

    def linearised(self, z: Array) -> tuple[Array, Array]:
        """The derivatives of the paths in z, (k, n), and the residuals, (n,); 0 where not ``used``."""
        root = self.population.root
        value, by_w = self.population.linearised(self.clock, root @ z.T, self.panel.counts)
        residual = np.where(self.used, self.panel.value - value, 0.0)
        return self.whiten(root.T @ by_w * self.used), self.whiten(residual)

    def cross_products(self, common: Array, local: Array) -> Array:
        """As in IRLS, a bound counts as the exact reading, of less weight, whose log-density has its slopes."""
        (design, residual), rows = self.linearised(local), self.censored
        if not len(rows):
            return cross_products([*design, residual], self.panel.first)
        side, squares = self.panel.censor[rows], residual**2
        margin = -side * residual[rows] / np.sqrt(self.noise_variance)
        score, weight, _ = log_ndtr_slopes(margin)
        design[:, rows] *= np.sqrt(weight)
        residual[rows] = side * score * np.sqrt(self.noise_variance / weight)
        squares[rows] = -2 * self.noise_variance * log_ndtr(margin)
        products = cross_products([*design, residual], self.panel.first)
        products[:, -1, -1] = self.panel.sum(squares)
        return products

    def search(self, start: Array, tol: float, max_iter: int, products: Array | None = None) -> Solution:
        """The modes near ``start``, which minimise ‖r‖² + σ²·‖z‖². ``products`` are those there, if at hand."""
        products = self.cross_products(_NO_COMMON, start) if products is None else products
        found = minimize_local(self, _NO_COMMON, start, products, self._penalty, np.array([tol]), max_iter)
        return Solution(*found[:2])

    @property
    def _penalty(self) -> Array:
        return self.noise_variance * np.eye(len(self.population.sd))[None]

    @cached_property
    def _solution(self) -> Solution:
        """Each unit's search starts from z = 0 or from a path through its last reading, whichever fits better."""
        if self.known is not None:
            return Solution(self.known, self.cross_products(_NO_COMMON, self.known))
        if self.guess is not None:
            start = self._standardised(self.guess)
            products = self.cross_products(_NO_COMMON, start)
            expected = self.noise_variance * (self.panel.counts + start.shape[1])
            if (penalised_squares(products, start, self._penalty) < _PLAUSIBLE * expected).all():
                return self.search(start, 1e-13, 200, products)
        read = np.isfinite(self.panel.value)
        readings = self if read.all() else replace(self, panel=self.panel.select(read))
        near = self._standardised(through_last_readings(self.population, readings.panel, readings.clock))
        at_near, at_zero = (readings.cross_products(_NO_COMMON, z) for z in (near, 0 * near))
        better = penalised_squares(at_near, near, self._penalty) < at_zero[:, -1, -1]
        return readings.search(
            near * better[:, None], 1e-13, 200, np.where(better[:, None, None], at_near, at_zero)
        )

    def _standardised(self, w: Array) -> Array:
        """The z nearest to some deviations, (n_units, k)."""
        return np.minimum(np.maximum(w @ self.population.inverse_root.T, -8), 8)

    @property
    def mode(self) -> Array:
        """(n_units, k)"""
        return self._solution.local

    @cached_property
    def precision(self) -> Array:
        """(n_units, k, k) The Gauss–Newton curvature at the mode."""
        return self._solution.products[:, :-1, :-1] / self.noise_variance + np.eye(self.mode.shape[1])

    def params(self) -> list[Array]:
        """The curve's parameters at each unit's mode: the empirical Bayes estimates."""
        return self.population.at(self.population.root @ self.mode.T)

    def path(self) -> Array:
        """Each unit's own path at each row."""
        params = [by_row(one, self.panel.counts) for one in self.params()]
        return self.population.curve.value_or_inf(self.clock, params)

    def laplace(self) -> Array:
        """The log-density of each unit's ``used`` readings, by Laplace's method."""
        squares = self._solution.products[:, -1, -1] / self.noise_variance + (self.mode**2).sum(axis=1)
        return -0.5 * (self.log_normaliser + squares + log_determinants(self.precision))

    def innovations(self) -> Array:
        """Each reading against its forecast from those before it, with the path linearised at the mode.

        These are recursive residuals (Brown, Durbin & Evans 1975), from running sums of the normal equations.
        """
        panel, (design, residual) = self.panel, self.linearised(self.mode)
        design = design.T
        response = residual + np.einsum("nk,nk->n", design, self.mode[panel.unit])
        if len(self.censored):
            return self._filtered_innovations(design, response)
        products = np.roll(design[:, :, None] * np.column_stack([design, response])[:, None, :], 1, axis=0)
        products[panel.first] = 0.0
        before = panel.accumulate(products)
        gain = matvec(inverses(before[:, :, :-1] + self._penalty), design)
        leverage = np.maximum(np.einsum("nk,nk->n", gain, design), 0.0)
        forecast = np.einsum("nk,nk->n", gain, before[:, :, -1])
        return (response - forecast) / np.sqrt(self.noise_variance * (1 + leverage))

    def _filtered_innovations(self, design: Array, response: Array) -> Array:
        """The same by a Kalman filter, which takes z as normal again after each bound (assumed density)."""
        panel, (n, k), innovations = self.panel, self.mode.shape, np.empty(len(response))
        mean, covariance = np.zeros((n, k)), np.tile(np.eye(k), (n, 1, 1))
        for place in range(panel.counts.max()):
            units = np.flatnonzero(panel.counts > place)
            rows = panel.first[units] + place
            slope, side = design[rows], panel.censor[rows]
            gain = matvec(covariance[units], slope)
            sd = np.sqrt(self.noise_variance + np.maximum((gain * slope).sum(axis=1), 0.0))
            innovations[rows] = (response[rows] - (mean[units] * slope).sum(axis=1)) / sd
            score, weight, _ = log_ndtr_slopes(-side * innovations[rows])
            gain /= sd[:, None]
            mean[units] += gain * np.where(side, side * score, innovations[rows])[:, None]
            covariance[units] -= np.einsum("na,nb,n->nab", gain, gain, np.where(side, weight, 1.0))
        return innovations
