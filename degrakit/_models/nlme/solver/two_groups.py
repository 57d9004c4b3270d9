"""The maximum of the likelihood of two groups, from that of one."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ...._core.criterion import Criterion
from ...._numerics import Array
from ...._numerics.optimize import maximize
from ..likelihood.groups import Split, TwoGroups
from ..likelihood.marginal import posterior_moments, unit_errors
from ..likelihood.population import Population, Theta
from .maximum_likelihood import LEAST_SD, OFF_BOUNDARY, Maximum, with_some_spread

_FEWEST_UNITS = 6  # two means, a spread and a share would fit fewer whatever they were
_CUTS = np.array(
    [0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 1.0]
)  # quantiles at which to part the units
_EM_STEPS = 25
_PROMISING = 0.25  # of the gain that two groups need: a start with less is not followed up


class SplitMaximum(NamedTuple):
    theta: Theta
    """Of the main group."""
    split: Split
    converged: bool
    n_iter: int


def fit_two_groups(one: Maximum, name: str, tol: float, max_iter: int) -> SplitMaximum | None:
    """The fit with two groups in the lognormal effect ``name``; None if BIC prefers one."""
    panel, form, n = one.panel, one.form, one.panel.n_units
    free = n - len(one.theta.beta)  # the effects of stress take up some of the differences between units
    if free < _FEWEST_UNITS or name not in form.effects:
        return None
    needed, (start, split, promised) = (
        Criterion(free, small_sample=True).penalty(2) * n / free,
        _first_split(one, name),
    )
    if not promised > _PROMISING * needed:
        return None
    likelihood = TwoGroups(start, split, panel, one.order)
    x = likelihood.coordinates.of(start, OFF_BOUNDARY * unit_errors(start, panel))
    sizes = likelihood.coordinates.sizes(x)

    def objective(points: Array) -> tuple[Array, Array]:
        values, gradients = likelihood(points * sizes)
        return values, gradients * sizes

    lower, upper = form.bounds(len(x) - len(form.distributions))
    lower[-2:], upper[-2] = (
        (-np.log(2 * n), np.log(LEAST_SD)),
        np.log(2 * n),
    )  # a group has half a unit or more
    goal = (needed - one.deviance) / 2
    found = maximize(
        objective,
        x / sizes,
        lower / sizes,
        upper / sizes,
        max_iter=max_iter,
        tol=tol * n,
        goal=goal,
        costly=True,
    )
    if not found.value > goal:
        return None
    population, beta, noise_variance = likelihood.coordinates.theta(found.x * sizes)[0]
    population, split = (
        population.with_covariance(population.covariance),
        Split(split.place, *beta[-2:].tolist()),
    )
    if split.gap * _harm(population, name) < 0:  # the labels are the other way round
        population, split = split.weak(population), Split(split.place, -split.gap, -split.log_odds)
    theta = Theta(population, beta[:-2], noise_variance)
    theta = with_some_spread(theta, unit_errors(theta, panel))
    return SplitMaximum(theta, split, found.converged, one.n_iter + found.n_iter)


def _harm(population: Population, name: str) -> float:
    """Positive if a unit with more of this effect is further along its path."""
    slopes = population.curve.slopes(np.array([1.0, 10.0]), population.medians())[1]
    return float(np.sum(slopes[population.curve.names.index(name)]))


def _first_split(one: Maximum, name: str) -> tuple[Theta, Split, float]:
    """A start, and the fall in deviance that it promises: EM on the units' own values, from several partitions."""
    population, row = one.theta.population, list(one.form.effects).index(name)
    (mean, covariance), root = posterior_moments(one.theta, one.panel), population.root[row]
    prior, variance = root @ root + 1e-300, covariance @ root @ root + 1e-300
    # Take the prior out of each posterior, which leaves the unit's own value and the variance of its error.
    error = 1 / np.maximum(1 / variance - 1 / prior, 1e-6 / prior)
    own = mean @ root * error / variance
    ordered = np.sort(mean @ root)
    cuts = ordered[np.unique(np.clip(_CUTS * len(own), 1, len(own) - 1).astype(int)), None]
    chances = np.stack([mean @ root < cuts, mean @ root >= cuts]) + 1e-9  # (group, partition, unit)
    within = np.full(cuts.shape, prior / 4)
    for _ in range(_EM_STEPS):
        weights = chances / (within + error)
        centres = (weights * own).sum(axis=2, keepdims=True) / weights.sum(axis=2, keepdims=True)
        squares, weights = (own - centres) ** 2, weights / (within + error)
        within = np.maximum(
            (weights * (squares - error)).sum(axis=(0, 2)) / weights.sum(axis=(0, 2)), 1e-4 * prior
        )[:, None]
        shares = chances.mean(axis=2, keepdims=True)
        logs = np.log(shares) - (squares / (within + error) + np.log(within + error)) / 2
        chances = expit(logs - logs[::-1]) + 1e-9
    gains = 2 * np.logaddexp(*logs).sum(axis=1) + np.sum(own**2 / (prior + error) + np.log(prior + error))
    best, place = int(np.argmax(np.nan_to_num(gains, nan=-np.inf))), one.form.random[row]
    (low, high), location, shrink = centres[:, best, 0], population.location.copy(), np.ones(len(root))
    location[place] += low
    shrink[row] = np.sqrt(within[best, 0] / prior)
    main = Population(one.form, location, population.covariance * np.outer(shrink, shrink))
    return (
        one.theta._replace(population=main),
        Split(place, high - low, logit(shares[1, best, 0])),
        gains[best],
    )
