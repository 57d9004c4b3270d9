"""The maximum of the marginal likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import steady_inverse
from ...._numerics.optimize import Optimum, maximize
from ...._panel import Panel
from ..likelihood.marginal import FINE_ORDERS, INSIDE, SAMPLE, Marginal, unit_errors
from ..likelihood.population import Form, Population, Theta
from ..likelihood.posterior import Posterior
from .stages import SecondStage

LEAST_SD = 1e-6  # the σ given to readings that lie exactly on their paths
_SAMPLED_STEPS = 20  # after these, a sample's Hessian is taken not to serve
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
    k, few = len(start.population.sd), panel.spaced(SAMPLE) if panel.n_units > 2 * SAMPLE else panel
    sample = Marginal(start, few, order or 1)
    whole = sample if few is panel else Marginal(start, panel, order or 1)
    x = sample.coordinates.of(start, OFF_BOUNDARY * unit_errors(start, panel))
    sizes = sample.coordinates.sizes(x)
    found = _newton(whole, sample, x, sizes, tol, max_iter)
    x = found.x * sizes
    population, beta, noise_variance = sample.coordinates.theta(x)[0]
    theta = Theta(population.with_covariance(population.covariance), beta, noise_variance)
    if (
        order is None
        and k in FINE_ORDERS
        and np.isfinite(found.value)
        and noise_variance > (10 * LEAST_SD) ** 2
    ):
        # The Newton step that a finer rule would call for, in squared standard errors.
        finer = Marginal(theta, few, FINE_ORDERS[k] if k == 1 else 3)
        gap = (finer(x[None])[1][0] - sample(x[None])[1][0]) * sizes
        shift = gap @ steady_inverse(found.curvature) @ gap * panel.n_units / few.n_units
        if not (found.converged and shift < _HARMLESS**2):
            refined = fit_marginal(theta if found.converged else start, panel, tol, max_iter, FINE_ORDERS[k])
            return replace(refined, n_iter=found.n_iter + refined.n_iter)
    return Maximum(theta, panel, -2 * found.value, order or 1, found.converged, found.n_iter)


def with_some_spread(theta: Theta, panel: Panel) -> Theta:
    """θ, with a slight spread in any direction that has none, since a life needs one to have limits."""
    least = INSIDE * unit_errors(theta, panel)
    if (theta.population.sd < least).all():
        return theta._replace(population=theta.population.with_covariance(np.diag(least**2)))
    return theta._replace(population=theta.population.inside())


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

    lower, upper = coordinates.form.bounds(len(x) - len(coordinates.form.distributions))
    lower[-1], steps = np.log(LEAST_SD), max_iter if sample is whole else min(max_iter, _SAMPLED_STEPS)
    found = maximize(
        objective, x / sizes, lower / sizes, upper / sizes, max_iter=steps, tol=tol * n, costly=True
    )
    if found.converged or sample is whole or found.n_iter >= max_iter:
        return found
    rest = _newton(whole, whole, found.x * sizes, sizes, tol, max_iter - found.n_iter)
    return rest._replace(n_iter=found.n_iter + rest.n_iter)
