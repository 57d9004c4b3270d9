"""The maximum of the marginal likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import diagonals, outers, steady_inverse
from ...._numerics.optimize import Optimum, maximize, maximize_each
from ...._panel import Panel
from ..likelihood.marginal import (
    FINE_ORDERS,
    INSIDE,
    SAMPLE,
    Coordinates,
    Marginal,
    information_of_each,
    unit_errors,
    unit_errors_of_each,
)
from ..likelihood.population import Form, Population, Theta
from ..likelihood.posterior import Posterior
from .laplace import Laplace, expansion_serves
from .stages import SecondStage
from .start import Estimate
from .tasks import Request, Task

LEAST_SD = 1e-6  # the σ given to readings that lie exactly on their paths
_SAMPLED_STEPS = 20  # after these, a sample's Hessian is taken not to serve
# An expansion's Hessian is rough where the readings say little, so its search is believed only if it ends soon, inside
# the bounds, at a clear maximum: one whose curvature, scaled to a unit diagonal, has no eigenvalue below this.
_EXPANDED_STEPS, _CLEAR = 8, 0.02
_HARMLESS = 0.1  # standard errors by which Laplace's method may move the estimates
OFF_BOUNDARY = 0.3  # of one unit's standard error: the least spread from which a search starts


@dataclass(frozen=True, eq=False)
class Maximum:
    """A form fitted to a panel."""

    theta: Theta
    panel: Panel
    deviance: float
    order: int
    converged: bool
    n_iter: int

    @property
    def form(self) -> Form:
        return self.theta.population.form

    @cached_property
    def residuals(self) -> Array:
        """Of the exact readings about their units' own paths."""
        posterior = Posterior(*self.theta, self.panel)
        return posterior.linearised(posterior.mode)[1] * (self.panel.censor == 0)


def pooled_start(pooled: SecondStage, form: Form) -> Theta:
    """A start from one curve through all units, whose scatter is shared equally by the effects and the noise."""
    values = dict(zip(pooled.form.curve.names, pooled.estimate.centre.medians(), strict=True))
    values["level"] = form.curve.level_parameter(values.get("level", 0.0))
    location, k, beta = (
        form.location_of([values[name] for name in form.curve.names]),
        len(form.random),
        pooled.theta.beta,
    )
    centre, share = Population(form, location, np.zeros((k, k))), pooled.noise_variance / (k + 1)
    slopes = centre.linearised(pooled.panel.clock(beta)[0], np.zeros(k))[1]
    return Theta(centre.with_covariance(np.diag(np.fmin(share / (slopes**2).mean(axis=1), 1.0))), beta, share)


def fit_marginal(start: Theta, panel: Panel, tol: float, max_iter: int, order: int | None = None) -> Maximum:
    """Maximise with a rule of this order: by default Laplace's, and then a finer one if that matters."""
    few = _few(panel)
    sample = Marginal(start, few, order or 1)
    whole = sample if few is panel else Marginal(start, panel, order or 1)
    x = sample.coordinates.of(start, OFF_BOUNDARY * unit_errors(start, panel))
    sizes = sample.coordinates.sizes(x)
    climb = _Climb(start, panel, sample.coordinates, sizes, _newton(whole, sample, x, sizes, tol, max_iter))
    return climb.maximum(order) if order else climb.checked(tol, max_iter, sample)


def fit_from_units(
    start: Theta, fits: Estimate, panel: Panel, tol: float, max_iter: int, order: int | None
) -> Task[Maximum]:
    """The same, but far quicker where Laplace's likelihood can be expanded about the units' own ``fits``."""
    if (own := _own_parameters(start, fits, panel, order or 1)) is not None:
        settings = start.population.form, panel.n_units, tol, max_iter
        climb: _Climb = yield Request(_climb_each, (start, panel, own), settings)
        if climb.found.converged:
            return climb.maximum(order) if order else climb.checked(tol, max_iter)
    return fit_marginal(start, panel, tol, max_iter, order)


def covariance_from_units(theta: Theta, fits: Estimate, panel: Panel, order: int) -> Task[Array | None]:
    """The inverse of the information by that expansion; None where it does not serve."""
    if (own := _own_parameters(theta, fits, panel, order)) is None:
        return None
    covariance: Array = yield Request(
        _covariance_of_each, (theta, panel, own), (theta.population.form, panel.n_units)
    )
    return covariance if np.isfinite(covariance).all() else None


def with_some_spread(theta: Theta, errors: Array) -> Theta:
    """θ, with a slight spread in any direction that has none, since a life needs one to have limits.

    ``errors`` are its ``unit_errors``.
    """
    if (theta.population.sd < (least := INSIDE * errors)).all():
        return theta._replace(population=theta.population.with_covariance(np.diag(least**2)))
    return theta._replace(population=theta.population.inside())


def errors_of(theta: Theta, panel: Panel) -> Task[Array]:
    """``unit_errors``, in a batch."""
    if (form := theta.population.form).gaussian is not form:
        return unit_errors(theta, panel)
    errors: Array = yield Request(_errors_of_each, (theta, panel), (form, panel.n_units))
    return errors


def _errors_of_each(problems: Sequence[tuple[Theta, Panel]], *_: object) -> list[Array]:
    return list(unit_errors_of_each(*zip(*problems, strict=True)))


def _few(panel: Panel) -> Panel:
    return panel.spaced(SAMPLE) if panel.n_units > 2 * SAMPLE else panel


@dataclass(frozen=True, eq=False)
class _Climb:
    """A search in x / sizes, and where it ended."""

    start: Theta
    panel: Panel
    coordinates: Coordinates
    sizes: Array
    found: Optimum
    modes: Array | None = None
    """The units' z there, if they are known."""

    def maximum(self, order: int) -> Maximum:
        population, beta, noise_variance = self.coordinates.theta(self.found.x * self.sizes)[0]
        form = self.start.population.form  # with its own window
        theta = Theta(
            Population(form, population.location, form.project(population.covariance)), beta, noise_variance
        )
        return Maximum(
            theta, self.panel, -2 * self.found.value, order, self.found.converged, self.found.n_iter
        )

    def checked(self, tol: float, max_iter: int, laplace: Marginal | None = None) -> Maximum:
        """Laplace's maximum, or that of a finer rule if that matters. ``laplace`` is the search's, on a few units."""
        best, found, panel, few = self.maximum(1), self.found, self.panel, _few(self.panel)
        k, x = len(best.form.random), found.x * self.sizes
        if not (
            k in FINE_ORDERS and np.isfinite(found.value) and best.theta.noise_variance > (10 * LEAST_SD) ** 2
        ):
            return best
        near, modes = best.theta, self.modes
        if modes is not None:
            near, modes = self.coordinates.theta(x)[0], modes if few is panel else modes[few.source]
        # The Newton step that a finer rule would call for, in squared standard errors.
        gap = Marginal(near, few, FINE_ORDERS[k] if k == 1 else 3, modes)(x[None])[1][0]
        if laplace or few is not panel:  # else Laplace's gradient is 0
            gap = gap - (laplace or Marginal(near, few, 1, modes))(x[None])[1][0]
        gap = gap * self.sizes
        shift = gap @ steady_inverse(found.curvature) @ gap * panel.n_units / few.n_units
        if found.converged and shift < _HARMLESS**2:
            return best
        refined = fit_marginal(
            best.theta if found.converged else self.start, panel, tol, max_iter, FINE_ORDERS[k]
        )
        return replace(refined, n_iter=found.n_iter + refined.n_iter)


def _own_parameters(theta: Theta, fits: Estimate, panel: Panel, order: int) -> Array | None:
    """(n_units, k) The units' φ, if an expansion about them serves."""
    if order > 1 or fits.deviations is None or not expansion_serves(theta, panel):
        return None
    return fits.location[list(fits.form.random)] + fits.deviations


def _bounds(form: Form, size: int) -> Array:
    bounds = form.bounds(size - len(form.distributions))
    bounds[0, -1] = np.log(LEAST_SD)
    return bounds


def _climb_each(problems: Sequence[Any], form: Form, n_units: int, tol: float, max_iter: int) -> list[_Climb]:
    (starts, panels, own), coordinates = zip(*problems, strict=True), Coordinates(form)
    least = OFF_BOUNDARY * unit_errors_of_each(starts, panels)
    x = np.array([coordinates.of(start, floor) for start, floor in zip(starts, least, strict=True)])
    x[:, coordinates.cells] *= np.sqrt(1 - 1 / max(n_units, 2))  # the maximum has no Bessel's correction
    sizes, laplace = coordinates.sizes(x), Laplace(form, panels, x, np.array(own))

    def objective(points: Array, which: Array) -> tuple[Array, Array]:
        values, gradients = laplace(points * sizes[which], which)
        return values, gradients * sizes[which]

    lower, upper = (
        np.array([_bounds(one.population.form, x.shape[1]) for one in starts]).swapaxes(0, 1) / sizes
    )
    steps = min(max_iter, _EXPANDED_STEPS)
    found = maximize_each(objective, x / sizes, lower, upper, max_iter=steps, tol=tol * n_units)
    scaled = found.curvature / outers(np.sqrt(diagonals(found.curvature)))
    clear = np.linalg.eigvalsh(np.where(np.isfinite(scaled), scaled, 0.0))[:, 0] > _CLEAR
    found = found._replace(
        converged=found.converged & clear & ((found.x > lower) & (found.x < upper)).all(axis=1)
    )
    ends = zip(found.x, *(one.tolist() for one in found[1:4]), found.curvature, strict=True)
    rows = zip(starts, panels, sizes, ends, laplace.modes_at(found.x * sizes), strict=True)
    return [
        _Climb(start, panel, coordinates, size, Optimum(*end), modes)
        for start, panel, size, end, modes in rows
    ]


def _covariance_of_each(problems: Sequence[Any], form: Form, _: int) -> list[Array]:
    (thetas, panels, own), coordinates = zip(*problems, strict=True), Coordinates(form)
    laplace = Laplace(form, panels, np.array([coordinates.of(theta) for theta in thetas]), np.array(own))
    information = information_of_each(thetas, panels, coordinates, laplace.scores)
    found = np.isfinite(information).all(axis=(1, 2), keepdims=True)
    return list(np.where(found, steady_inverse(information), np.nan))


def _newton(whole: Marginal, sample: Marginal, x: Array, sizes: Array, tol: float, max_iter: int) -> Optimum:
    """Newton's method in x / sizes. The Hessian is subsampled for as long as that serves."""
    n, coordinates = whole.panel.n_units, whole.coordinates

    def objective(points: Array) -> tuple[Array, Array]:
        if sample is whole or len(points) == 1:
            values, gradients = whole(points * sizes)
            return values, gradients * sizes
        (values, gradients), sampled = whole(points[:1] * sizes), sample(points * sizes)[1]
        return values.repeat(len(points)), (
            gradients + (sampled - sampled[0]) * n / sample.panel.n_units
        ) * sizes

    lower, upper = _bounds(coordinates.form, len(x))
    steps = max_iter if sample is whole else min(max_iter, _SAMPLED_STEPS)
    found = maximize(
        objective, x / sizes, lower / sizes, upper / sizes, max_iter=steps, tol=tol * n, costly=True
    )
    if found.converged or sample is whole or found.n_iter >= max_iter:
        return found
    rest = _newton(whole, whole, found.x * sizes, sizes, tol, max_iter - found.n_iter)
    return rest._replace(n_iter=found.n_iter + rest.n_iter)
