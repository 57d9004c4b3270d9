"""The units' own fits, and the second stage, which takes the estimation error out of their spread.

With Z a unit's derivatives in its own deviations and A = Z′Z, its fit w has the covariance
H·Σ·H′ + σ²·M·A·M, where M = (A + ridge)⁻¹ and H = M·A. The second stage equates Σ w·w′ with the sum of
those. With no ridge H = I, and this is the method of Lu & Meeker (1993). A ridge draws the units towards
their mean, which serves units that cannot be fitted alone, and carries the effect of a stress.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._numerics import Array
from ..._numerics.grouped import Solution, minimize_separable
from ..._numerics.least_squares import (
    cross_products,
    inner,
    inverses,
    log_determinants,
    matvec,
    positive_part,
    steady_inverse,
)
from ..._panel import Panel
from .laws import GAUSSIAN, log_pdf
from .population import Form, Population
from .start import Estimate

LEAST_NOISE = 1e-14
"""The variance given to readings that lie exactly on their paths."""
NO_RIDGE = 1e-13
_UNEVEN = 40.0  # how many times the error of a typical fit the average may be, under equal weights


@dataclass(frozen=True, eq=False)
class OwnFits:
    """The first stage as a problem in groups. Its common parameters are some locations, then beta."""

    form: Form
    panel: Panel
    location: Array
    free: list[int]

    def solve(
        self, common: Array, own: Array, ridge: Array, tol: float, max_iter: int, tilt: Array | float = 0.0
    ) -> Solution:
        bounds = None
        if self.free:
            bounds = np.repeat([[-np.inf], [np.inf]], len(common), axis=1)
            bounds[:, : len(self.free)] = self.form.bounds[:, self.free]
        return minimize_separable(self, common, own, ridge, tol, max_iter, bounds, tilt)

    def take(self, groups: Array) -> OwnFits:
        return replace(self, panel=self.panel.take(groups))

    def cross_products(self, common: Array, own: Array) -> Array:
        return cross_products(self.columns(common, own), self.panel.first)

    def columns(self, common: Array, own: Array) -> list[Array]:
        """For each reading, the derivatives in its unit's deviations and in ``common``, and the residual."""
        form, panel, location = self.form, self.panel, self.location.copy()
        location[self.free] = common[: len(self.free)]
        params = location.tolist()
        for row, j in enumerate(form.random):
            params[j] = own[:, row] + params[j]
        for j in form.logged:
            params[j] = np.exp(params[j])
        for j in form.random:
            params[j] = params[j].repeat(panel.counts)
        clock, by_beta = panel.clock(common[len(self.free) :])
        value, slopes, pace = form.curve.slopes(clock, params)
        for j in form.logged:
            slopes[j] = slopes[j] * params[j]
        columns = [slopes[j] for j in (*form.random, *self.free)]
        if by_beta.shape[1]:
            columns.extend(by_beta.T * (pace / np.maximum(clock, 1e-300)))
        return [*columns, self._target - value]

    @cached_property
    def _target(self) -> Array:
        return self.panel.value if self.form.curve.free_level else self.panel.value * (self.panel.time > 0)


def reading_counts(form: Form, panel: Panel) -> Array:
    """The readings of each unit that say anything of its path: not those at a known start."""
    return panel.counts if form.curve.free_level else panel.counts - (panel.time[panel.first] == 0)


def widest_spread(form: Form, location: Array) -> Array:
    """Standard deviations beyond any that is plausible, which keep an ill-determined effect in bounds."""
    return np.array([2.0 if j in form.working.logged else 2 + abs(location[j]) for j in form.random])


class Stages:
    """The units' fits and the moments that follow, on the scales of ``form.working``."""

    def __init__(self, estimate: Estimate, panel: Panel, grams: Array, converged: bool, n_iter: int) -> None:
        assert estimate.own is not None
        self.estimate, self.panel, self.converged, self.n_iter = estimate, panel, converged, n_iter
        self.form, self.own, self.beta = estimate.form, estimate.own, estimate.beta
        self.grams = grams
        """For each unit, the cross-products of its own columns, the common ones, beta's and the residual."""
        n, k = self.own.shape
        self.ridge = NO_RIDGE * np.eye(k) if estimate.ridge is None else estimate.ridge
        self.inverse = inverses(grams[:, :k, :k] + self.ridge)
        self.kept = np.eye(k) - self.inverse @ self.ridge
        """(n, k, k) H: the share of a unit's true deviation that its fit shows."""
        self.counts = reading_counts(self.form, panel)
        self.n_readings = int(self.counts.sum())
        self._n_common = grams.shape[1] - k - 1
        self.freedom = max(self.n_readings - np.einsum("nkk->", self.kept) - self._n_common, 0.5)
        self.noise = max(float(grams[:, -1, -1].sum() / self.freedom), LEAST_NOISE)
        """The variance of a reading about its unit's path."""
        self.bessel = n / max(n - 1 - len(self.beta) / max(k, 1), 0.5)
        self.scatter = self.own.T @ self.own * self.bessel

    @classmethod
    def of(cls, form: Form, problem: OwnFits, solution: Solution, ridge: Array | None) -> Stages:
        location, own, products = problem.location.copy(), solution.local, solution.products
        location[problem.free] = solution.common[: len(problem.free)]
        k, beta = len(form.random), solution.common[len(problem.free) :]
        if ridge is None:
            centre = own.sum(axis=0) / len(own)
            location[list(form.random)] += centre
            own = own - centre
        else:
            used = [j for j in range(products.shape[1]) if j - k not in form.random]
            products = products[:, used][:, :, used]
        estimate = Estimate(form, location, beta, own, ridge)
        return cls(estimate, problem.panel, products, solution.converged, solution.n_iter)

    @cached_property
    def errors(self) -> Array:
        """(n, k, k) The covariance of each fit about what it would be without noise.

        A unit that is fitted alone has its own noise variance, if it has readings to spare.
        """
        if self.estimate.ridge is not None:
            return self.noise * self.kept @ self.inverse
        spare = self.counts - len(self.ridge)
        own = self.grams[:, -1, -1] / np.maximum(spare, 1) * (spare.sum() / self.freedom)
        return np.where(spare > 0, own + LEAST_NOISE, self.noise)[:, None, None] * self.inverse

    @property
    def stand_alone(self) -> bool:
        """Whether the units are fitted well enough, or alike enough, to be given equal weight."""
        n = len(self.own)
        errors = self.noise * np.einsum("nkk->nk", self.inverse)
        if any(
            j in self.form.working.logged and errors[:, row].max() > 0.25
            for row, j in enumerate(self.form.random)
        ):
            return False
        total = errors.sum(axis=0)
        if (total < 0.5 * self.scatter.diagonal()).all():
            return bool(errors.min() > 0)
        return bool(
            (
                total
                < np.maximum(0.5 * self.scatter.diagonal(), _UNEVEN * n * self._typical_error.diagonal())
            ).all()
        )

    @cached_property
    def _typical_error(self) -> Array:
        k = len(self.ridge)
        return self.noise * steady_inverse(self.grams[:, :k, :k].mean(axis=0))

    def next_ridge(self) -> Array:
        precision = steady_inverse(self.spread + 0.25 * self._typical_error)
        return max(self.noise, 1e-10) * (
            precision + np.diag(widest_spread(self.form, self.estimate.location) ** -2.0)
        )

    @cached_property
    def moment_map(self) -> Array:
        """(n_spreads, k²) What turns the excess scatter of the fits into the coefficients of the spread."""
        form = self.form.working
        if self.estimate.ridge is None:
            return form.flat_dual / len(self.own)
        system = form.flat_dual @ self._shrinkage @ form.flat_basis.T
        return np.linalg.solve(system, form.flat_dual)

    @cached_property
    def _shrinkage(self) -> Array:
        """(k², k²) What turns a flattened Σ into Σ H·Σ·H′."""
        n, k = self.own.shape
        total = _kronecker_sum(self.kept.reshape(n, k * k), k)
        return total + 1e-12 * (1 + np.abs(total).max(initial=0.0)) * np.eye(k * k)

    @cached_property
    def spread(self) -> Array:
        """(k, k) The covariance of the true deviations, made semi-definite as Amemiya (1985) does."""
        form = self.form.working
        spreads = self.moment_map @ (self.scatter - self.errors.sum(axis=0)).ravel()
        if form.structure != "full" or len(spreads) < 2:
            return form.assemble(np.maximum(spreads, 0.0))
        spread = form.assemble(spreads)
        return positive_part(spread, lambda: self.errors.mean(axis=0) + self.scatter / len(self.own))

    @cached_property
    def population(self) -> Population:
        return self._working.matched(self.form)

    @cached_property
    def _working(self) -> Population:
        return Population(self.form.working, self.estimate.location, self.spread)

    @cached_property
    def own_sd(self) -> Array:
        """(k,) The standard deviation of each effect, free of any structure or law."""
        n, k = self.own.shape
        excess = (self.scatter - self.errors.sum(axis=0)).ravel()
        free = excess / n if self.estimate.ridge is None else np.linalg.solve(self._shrinkage, excess)
        return np.sqrt(np.maximum(free[:: k + 1], 0.0))

    @cached_property
    def error_sd(self) -> Array:
        """(k,) The standard error of a typical unit's own fit."""
        plain = self.estimate.ridge is None
        return np.sqrt((self.errors.sum(axis=0) / len(self.own) if plain else self._typical_error).diagonal())

    @property
    def excess(self) -> Array:
        """(k,) Each effect's variance, in the standard errors that it would have if it were 0."""
        return (self.own_sd / self.error_sd) ** 2 * np.sqrt((len(self.own) - 1) / 2)

    @cached_property
    def deviance(self) -> float:
        """−2 times the log-likelihood, less a constant, with each path linearised at its unit's fit."""
        k = len(self.ridge)
        root = self._working.root
        products, score = self.grams[:, :k, :k], self.grams[:, :k, -1]
        pull = score + matvec(products, self.own)
        inner = root.T @ products @ root / self.noise + np.eye(k)
        mode = matvec(inverses(inner), pull @ root) / self.noise
        gap = self.own - mode @ root.T
        squares = self.grams[:, -1, -1].sum() + np.sum(gap * (2 * score + matvec(products, gap)))
        total = self.n_readings * np.log(self.noise) + squares / self.noise + np.sum(mode**2)
        total += log_determinants(inner).sum() - 2 * self._gain_of_laws()
        return float(total) if np.isfinite(total) else np.inf

    def _gain_of_laws(self) -> float:
        """How much likelier the fits are under their gamma, Weibull or exponential laws than under normal ones."""
        gain, working = 0.0, self._working
        for row, j in enumerate(self.form.random):
            if self.form.laws[j] not in GAUSSIAN and working.sd[row] > 0:
                fits, errors = working.location[j] + self.own[:, row], np.sqrt(self.errors[:, row, row])
                law = (self.form.laws[j], self.population.location[j], self.population.sd[row])
                normal = ("normal", working.location[j], working.sd[row])
                inside = np.maximum(fits, errors / 2)
                gain += np.sum(
                    log_pdf(*law, inside) - log_pdf(*normal, inside) - (np.minimum(fits, 0) / errors) ** 2 / 2
                )
        return gain

    @cached_property
    def columns(self) -> list[Array]:
        """The columns behind ``grams``."""
        form, location = self.form, self.estimate.location
        common = np.concatenate([location[form.common], self.beta])
        return OwnFits(form.working, self.panel, location, form.common).columns(common, self.own)

    def covariance(self) -> Array:
        """The covariance of the population's vector, beta and the noise variance, in that order."""
        if self.form.working is not self.form:  # the fourth moments of a skewed law come from the units
            influence = self.influence()
            return influence.T @ influence
        (n, k), q = self.own.shape, self._n_common
        means, moments = slice(q, q + k), slice(q + k, -1)
        shown = self.kept @ self.spread
        varied = (shown @ self.kept.swapaxes(1, 2) + self.errors).reshape(n, k * k)
        meat = np.zeros(self._bread.shape)
        meat[means, means] = varied.sum(axis=0).reshape(k, k)
        meat[moments, moments] = (
            2 * self.bessel * self.moment_map @ _kronecker_sum(varied, k) @ self.moment_map.T
        )
        meat[-1, -1] = 2 * self.noise**2 / self.freedom
        if q:
            follow, within = self._follow
            drawn = self.ridge @ follow
            scores = self.grams[:, k:-1, -1] - np.einsum("nk,nkq->nq", self.own, drawn)
            model = self.noise * (within - inner(drawn, follow))
            # Errors that run on within a unit make the units' scores vary more than the model says.
            beyond = positive_part(scores.T @ scores * self.bessel - model, lambda: within * self.noise)
            meat[:q, :q] = model + beyond + inner(drawn, self.spread @ drawn)
            meat[means, :q] = ((self.noise * self.inverse + shown) @ drawn).sum(axis=0)
            meat[:q, means] = meat[means, :q].T
        return self._bread @ meat @ self._bread.T

    def influence(self) -> Array:
        """(n_units, size) Each unit's pull on the estimates, in the order of ``covariance``."""
        n, k = self.own.shape
        squares = (self.own[:, :, None] * self.own[:, None, :] - self.errors).reshape(n, k * k)
        misfit = self.grams[:, -1, -1] - self.noise * (self.counts - np.einsum("nkk->n", self.kept))
        scores = np.column_stack(
            [self.grams[:, k:-1, -1], self.own, squares @ self.moment_map.T, misfit / self.freedom]
        )
        influence = (scores - scores.mean(axis=0)) @ self._bread.T * np.sqrt(self.bessel)
        if self.form.working is self.form:
            return influence
        # From means and covariances to the parameters of gamma, Weibull and exponential laws.
        vector, size = self._working.vector, len(self._working.vector)
        steps = 1e-5 * np.sqrt((influence[:, :size] ** 2).sum(axis=0)) + 1e-12
        moved = np.array(
            [self._working.moved(vector + step).matched(self.form).vector for step in np.diag(steps)]
        )
        return np.hstack(
            [influence[:, :size] / steps @ (moved - self.population.vector), influence[:, size:]]
        )

    @cached_property
    def _follow(self) -> tuple[Array, Array]:
        """How each unit's fit moves against the common parameters, and what is left to estimate those from."""
        k = len(self.ridge)
        cross, total = self.grams[:, :k, k:-1], self.grams[:, k:-1, k:-1].sum(axis=0)
        follow = self.inverse @ cross
        return follow, total - inner(cross, follow) + np.diag(1e-14 * total.diagonal() + 1e-30)

    @cached_property
    def _bread(self) -> Array:
        """From the estimating equations (Σ X′r = 0, Σ w = 0, the moments, the noise) to the estimates."""
        form, (n, k), q = self.form, self.own.shape, self._n_common
        size, means, moments = q + k + len(self.moment_map) + 1, slice(q, q + k), slice(q + k, -1)
        slope = np.eye(size)
        slope[means, means] = self.kept.sum(axis=0)
        slope[moments, -1] = self.moment_map @ self.errors.sum(axis=0).ravel() / self.noise
        if not q:
            return np.linalg.inv(slope)
        follow, slope[:q, :q] = self._follow
        slope[means, :q] = follow.sum(axis=0)
        slope[:q, means] = slope[means, :q].T @ self.ridge
        turned = (self.own.T @ follow.reshape(n, k * q)).reshape(k * k, q)
        slope[moments, :q] = 2 * self.bessel * self.moment_map @ turned
        last = size - 1 - len(self.beta)
        places = [*form.common, *range(last, size - 1), *form.random, *range(len(form.laws), last), size - 1]
        return np.linalg.inv(slope)[np.argsort(places)]


def _kronecker_sum(flat: Array, k: int) -> Array:
    """Σ Uᵢ ⊗ Uᵢ over a stack of flattened (k, k) matrices."""
    return (flat.T @ flat).reshape(k, k, k, k).swapaxes(1, 2).reshape(k * k, k * k)
