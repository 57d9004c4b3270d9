"""Starting values, the maximum of the likelihood by Newton's method, and the observed information there."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import steady_inverse
from ...._numerics.optimize import DIFFERENCE_STEP, forward_points, maximize, negative_hessian
from ..likelihood.model import Estimate, LogLikelihood
from ..likelihood.process import Process
from ..likelihood.steps import BLOCK, Steps
from ..likelihood.time_scales import Linear, Nonparametric

_MAX_BETA = 50.0  # of a scaled term, which keeps exp(x′β) finite
_SAMPLE_UNITS, _SAMPLE_BLOCKS = 500, 3  # enough to show the Hessian, which only steers the search
_NEARLY_PLAIN = 30.0  # an offset of so many times a value leaves its logarithm all but straight
_ROUND = 12  # iterations between changes of coordinates


class Stopping(NamedTuple):
    max_iter: int
    tol: float


def initial_estimate(steps: Steps, process: Process, estimated: tuple[str, ...], effect: str) -> Estimate:
    """A straight time scale through the mean rate, with rough values for the rest."""
    beta = _initial_beta(steps) if steps.stress.shape[1] else np.empty(0)
    curve = Linear(np.ones(1), np.array([0.0, 1.0]))
    guess = Estimate(curve=curve, process=process, estimated=estimated, beta=beta, covariate_effect=effect)
    scaled, dt = guess.standardised(steps)
    rate = max(scaled.increments.sum(), 0.01 * np.abs(scaled.increments).sum(), 1e-9) / dt.sum()
    curve = Linear(np.array([rate]), time_span(steps, guess))
    return replace(guess, curve=curve, process=process.initial(scaled, rate * dt, estimated))


def _initial_beta(steps: Steps) -> Array:
    """A log-linear fit of the rate to the stress, by the Poisson quasi-likelihood, which has one maximum."""
    begin, end = steps.times
    gains = np.maximum(steps.increments, 0.0) + 1e-9
    target = gains @ steps.stress / gains.sum()

    def objective(beta: Array) -> tuple[Array, Array]:
        means = np.exp(beta @ steps.stress.T) * (end - begin)
        total = means.sum(axis=1)
        return beta @ target - np.log(total), target - means @ steps.stress / total[:, None]

    bound = np.full(len(target), 10.0)
    return maximize(objective, 0 * bound, -bound, bound, tol=1e-6).x


def time_span(steps: Steps, estimate: Estimate) -> Array:
    """When the first step begins and the last ends, in accelerated time."""
    begin, end = steps.ends(estimate.clock(steps.panel))
    return np.array([begin.min(), end.max()])


class Coordinates:
    """Those around an estimate in which the log-likelihood is close to quadratic.

    A bounded parameter becomes log(value + offset): a logarithm when it is large, and yet able to reach 0.
    """

    def __init__(self, steps: Steps, estimate: Estimate) -> None:
        total, process = max(float(steps.increments.sum()), 1e-3), estimate.process
        own = process.bounds(total / len(steps.rows), total / len(steps.counts))
        bounds = estimate.curve.bounds() + [(-_MAX_BETA, _MAX_BETA, np.inf)] * len(estimate.beta)
        bounds += [own[process.names.index(name)] for name in estimate.estimated]
        self.least, most, offset = np.array(bounds).T
        if isinstance(estimate.curve, Nonparametric) and "noise_variance" in estimate.estimated:
            # Noisy readings pin the heights, which are sums of slopes: in logarithms that is a curved valley.
            slopes = estimate.curve.coefficients
            offset[: len(slopes)] = _NEARLY_PLAIN * slopes.mean()
        self.plain = offset == np.inf
        self.offset = np.where(self.plain, 0.0, offset)
        points = np.array([self.least, most, np.minimum(np.maximum(estimate.coefficients, self.least), most)])
        self.lower, self.upper, self.start = np.where(self.plain, points, np.log(points + self.offset))

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """The coefficients at some coordinates, and their derivatives in them."""
        exp = np.exp(x)
        points = np.where(x > self.lower, np.where(self.plain, x, exp - self.offset), self.least)
        return points, np.where(self.plain, 1.0, exp)


class Problem(Coordinates):
    """The log-likelihood in those coordinates, taken in passes that fit the processor's cache."""

    def __init__(self, steps: Steps, estimate: Estimate) -> None:
        super().__init__(steps, estimate)
        summed = estimate.has_sufficient_statistics
        self.size = len(steps.counts if summed else steps.rows)
        blocks = [steps] if summed else steps.blocks
        self.blocks = [LogLikelihood(block, estimate) for block in blocks]
        count = max(_SAMPLE_BLOCKS, _SAMPLE_UNITS * len(blocks) // steps.panel.n_units)
        sampled = 3 * count <= len(blocks) and not isinstance(estimate.curve, Nonparametric)
        self.sample = self.blocks[:count] if sampled else []

    def evaluate(self, x: Array, blocks: list[LogLikelihood]) -> tuple[Array, Array]:
        """Each group's log-likelihood at each point, and the gradient of the total."""
        points, slopes = self.coefficients(x)
        size = max(BLOCK // self.size, 1)
        values, gradients = [], []
        for at in range(0, len(x), size):
            found = [block(points[at : at + size]) for block in blocks]
            values.append(np.concatenate([value for value, _ in found], axis=1))
            gradients.append(sum(gradient for _, gradient in found))
        return np.concatenate(values), np.concatenate(gradients) * slopes

    def objective(self, x: Array) -> tuple[Array, Array]:
        """The log-likelihood and its gradient. In a large panel, their changes from ``x[0]`` come from a sample."""
        if len(x) == 1 or not self.sample:
            values, gradients = self.evaluate(x, self.blocks)
            return values.sum(axis=1), gradients
        (value, gradient), (values, gradients) = self.objective(x[:1]), self.evaluate(x, self.sample)
        factor = self.size / sum(len(block.steps.rows) for block in self.sample)
        return value + factor * (values - values[0]).sum(axis=1), gradient + factor * (
            gradients - gradients[0]
        )

    def covariance(self, sandwich: bool = False) -> Array:
        """The inverse of the observed information, or the sandwich of it around the units' scores.

        At a bound the likelihood need not curve downward. A parameter there is taken as independent of the
        rest, with the larger of its curvature and its squared scores as its information.
        """
        values, gradients = self.evaluate(forward_points(self.start), self.blocks)
        information = np.nan_to_num(negative_hessian(gradients))
        scores = np.nan_to_num(values[1:] - values[0]) / DIFFERENCE_STEP
        if sandwich:
            opens = np.concatenate([np.diff(block.steps.units, prepend=-1) for block in self.blocks])
            scores = np.add.reduceat(scores, np.flatnonzero(opens), axis=1)
        held = (self.start < self.lower + 1e-9) | (self.start > self.upper - 1e-9)
        alone = np.maximum(np.abs(information.diagonal()), np.sum(scores**2, axis=1))
        information = information * np.outer(~held, ~held) + np.diag(
            np.where(held, np.maximum(alone, 0.1), 0)
        )
        covariance = steady_inverse(information + 1e-4 * np.eye(len(held)))
        if sandwich:
            influence = covariance @ scores
            covariance = influence @ influence.T
        slopes = self.coefficients(self.start)[1]
        return covariance * slopes * slopes[:, None]


def solve(steps: Steps, estimate: Estimate, stopping: Stopping, goal: float = -np.inf) -> Estimate:
    """Maximise the likelihood from an estimate, giving up early if it will clearly fall short of ``goal``."""
    n_iter = 0
    while True:
        problem = Problem(steps, estimate)
        found = maximize(
            problem.objective,
            problem.start,
            problem.lower,
            problem.upper,
            max_iter=min(_ROUND, stopping.max_iter - n_iter),
            tol=stopping.tol,
            goal=goal,
            costly=problem.size * len(problem.start) > BLOCK,
        )
        n_iter += found.n_iter
        point = problem.coefficients(found.x)[0]
        estimate = estimate.at(point, maximum=found.value, converged=bool(found.converged), n_iter=n_iter)
        stuck = np.array_equal(found.x, problem.start) or estimate.follows_one_unit
        if found.converged or n_iter >= stopping.max_iter or stuck:
            return estimate
