"""Starting values, the maximum of the likelihood by Newton's method, and the observed information there."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import steady_inverse
from ...._numerics.optimize import DIFFERENCE_STEP, forward_points, maximize, maximize_each, negative_hessian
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
    slack: float = 0.0
    """How far short of its goal a search may look set to fall, and yet be followed up."""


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
    if not estimate.acts_on("time"):
        return steps.span
    begin, end = steps.ends(estimate.clock(steps.panel))
    return np.array([begin.min(), end.max()])


class Coordinates:
    """Those around each sample's estimate in which its log-likelihood is close to quadratic.

    A bounded parameter becomes log(value + offset): a logarithm when it is large, and yet able to reach 0.
    Each array has a row for each sample.
    """

    def __init__(self, steps: Steps, estimates: Sequence[Estimate]) -> None:
        first, table = estimates[0], []
        slots = [first.process.names.index(name) for name in first.estimated]
        of_beta = [(-_MAX_BETA, _MAX_BETA, np.inf)] * len(first.beta)
        for part, estimate in zip(steps.parts, estimates, strict=True):
            own = estimate.process.bounds(*part.means)
            table.append(estimate.curve.bounds() + of_beta + [own[slot] for slot in slots])
        self.least, most, offset = np.array(table).transpose(2, 0, 1)
        start = np.array([estimate.coefficients for estimate in estimates])
        if isinstance(first.curve, Nonparametric) and "noise_variance" in first.estimated:
            # Noisy readings pin the heights, which are sums of slopes: in logarithms that is a curved valley.
            cells = len(first.curve.coefficients)
            offset[:, :cells] = _NEARLY_PLAIN * start[:, :cells].mean(axis=1, keepdims=True)
        self.plain = offset == np.inf
        self.offset = np.where(self.plain, 0.0, offset)
        points = np.array([self.least, most, np.minimum(np.maximum(start, self.least), most)])
        self.lower, self.upper, self.start = np.where(self.plain, points, np.log(points + self.offset))
        self.any_plain = bool(np.count_nonzero(self.plain))

    def coefficients(self, x: Array, which: Array | slice | int = slice(None)) -> tuple[Array, Array]:
        """The coefficients of some samples at some coordinates, and their derivatives in them."""
        slopes = np.exp(x)
        inside = slopes - self.offset[which]
        if self.any_plain:
            inside, slopes = np.where(self.plain[which], x, inside), np.where(self.plain[which], 1.0, slopes)
        return np.where(x > self.lower[which], inside, self.least[which]), slopes


class Problem(Coordinates):
    """The log-likelihood in those coordinates, taken in passes that fit the processor's cache.

    The estimates share a ``likelihood_form``. Points are (n_points, n_samples, p).
    """

    def __init__(self, steps: Steps, estimates: Sequence[Estimate]) -> None:
        super().__init__(steps, estimates)
        self.steps, self.estimate = steps, estimates[0]
        self._attend(steps)
        self.which: Array | slice = slice(None)

    def _attend(self, steps: Steps) -> None:
        """Prepare the likelihood of these steps, which are those of all the samples or of some."""
        summed = self.estimate.has_sufficient_statistics
        self.size = 2 * len(steps.counts) if summed else len(steps.rows)  # a group costs about two steps
        blocks = [steps] if summed or len(steps.parts) > 1 else steps.blocks
        self.blocks = [LogLikelihood(block, self.estimate) for block in blocks]
        count = max(_SAMPLE_BLOCKS, _SAMPLE_UNITS * len(blocks) // steps.panel.n_units)
        sampled = 3 * count <= len(blocks) and not isinstance(self.estimate.curve, Nonparametric)
        self.sample = self.blocks[:count] if sampled else []

    def evaluate(self, x: Array, blocks: list[LogLikelihood]) -> tuple[Array, Array]:
        """Each group's log-likelihood at each point, and the gradient of each sample's total."""
        points, slopes = self.coefficients(x, self.which)
        size = max(BLOCK // self.size, 1)
        if len(blocks) == 1 and size >= len(x):
            value, gradient = blocks[0](points.reshape(-1, x.shape[2]))
            return value, gradient.reshape(x.shape) * slopes
        values, gradients = [], []
        for at in range(0, len(x), size):
            found = [block(points[at : at + size].reshape(-1, x.shape[2])) for block in blocks]
            values.append(np.concatenate([value for value, _ in found], axis=1))
            gradients.append(sum(gradient for _, gradient in found))
        return np.concatenate(values), np.concatenate(gradients).reshape(x.shape) * slopes

    def objective(self, x: Array, which: Array) -> tuple[Array, Array]:
        """The log-likelihoods and gradients. In a large panel, their changes from ``x[0]`` come from a sample."""
        if len(self.start) > 1 and not np.array_equal(which, np.arange(len(self.start))[self.which]):
            self.which = which
            self._attend(self.steps.take(which))
        total = self.blocks[0].steps.per_sample
        if len(x) == 1 or not self.sample:
            values, gradients = self.evaluate(x, self.blocks)
            return total(values), gradients
        (value, gradient), (values, gradients) = self.objective(x[:1], which), self.evaluate(x, self.sample)
        factor = self.size / sum(len(block.steps.rows) for block in self.sample)
        return value + factor * total(values - values[0]), gradient + factor * (gradients - gradients[0])

    def covariances(self, sandwich: bool = False) -> Array:
        """The inverse of each observed information, or for one sample the sandwich of it around the units' scores.

        At a bound the likelihood need not curve downward. A parameter there is taken as independent of the
        rest, with the larger of its curvature and its squared scores as its information.
        """
        values, gradients = self.evaluate(forward_points(self.start), self.blocks)
        information, identity = np.nan_to_num(negative_hessian(gradients)), np.eye(self.start.shape[1])
        scores = np.nan_to_num(values[1:] - values[0]) / DIFFERENCE_STEP
        if sandwich:
            opens = np.concatenate([np.diff(block.steps.units, prepend=-1) for block in self.blocks])
            scores = np.add.reduceat(scores, np.flatnonzero(opens), axis=1)
        held = (self.start < self.lower + 1e-9) | (self.start > self.upper - 1e-9)
        curvature = np.abs(information.diagonal(axis1=1, axis2=2))
        alone = np.maximum(np.maximum(curvature, self.steps.per_sample(scores**2).T), 0.1)
        information = np.where(held[:, None] | held[:, :, None], alone[:, None] * identity, information)
        covariances = steady_inverse(information + 1e-4 * identity)
        if sandwich:
            influence = covariances @ scores
            covariances = influence @ influence.swapaxes(1, 2)
        slopes = self.coefficients(self.start)[1]
        return covariances * slopes[:, None] * slopes[:, :, None]


def by_form(estimates: Iterable[tuple[int, Estimate]]) -> list[list[int]]:
    """The rising numbers of the estimates that can make up each ``Problem``."""
    groups: dict[Hashable, list[int]] = {}
    for number, estimate in estimates:
        groups.setdefault(estimate.likelihood_form, []).append(number)
    return [sorted(group) for group in groups.values()]


def covariances(steps: Steps, estimates: Sequence[Estimate]) -> list[Array]:
    """That of each sample's coefficients, whatever their forms."""
    found: dict[int, Array] = {}
    for group in by_form(enumerate(estimates)):
        problem = Problem(steps.take(np.array(group)), [estimates[at] for at in group])
        found |= zip(group, problem.covariances(), strict=True)
    return [found[at] for at in range(len(estimates))]


def solve(steps: Steps, estimate: Estimate, stopping: Stopping, goal: float = -np.inf) -> Estimate:
    """Maximise the likelihood from an estimate, giving up early if it will clearly fall short of ``goal``."""
    return solve_each(steps, [estimate], stopping, np.array([goal]))[0]


def solve_each(
    steps: Steps, starts: Sequence[Estimate], stopping: Stopping, goals: Array, spent: Array | int = 0
) -> list[Estimate]:
    """``solve`` for each sample of the steps, from estimates of one form that have ``spent`` some iterations."""
    problem = Problem(steps, starts)
    found = maximize_each(
        problem.objective,
        problem.start,
        problem.lower,
        problem.upper,
        max_iter=min(_ROUND, stopping.max_iter - (spent if isinstance(spent, int) else spent.max())),
        tol=stopping.tol,
        goal=goals,
        slack=stopping.slack,
        costly=problem.size * problem.start.shape[1] > BLOCK,
    )
    spent = spent + found.n_iter
    results = problem.coefficients(found.x)[0], found.value.tolist(), found.converged.tolist(), spent.tolist()
    estimates = [
        start.at(point, maximum=value, converged=converged, n_iter=n_iter)
        for start, point, value, converged, n_iter in zip(starts, *results, strict=True)
    ]
    if all(results[2]):
        return estimates
    if len(starts) > 1:  # one that is not a number spoils the others' tridiagonal system
        for at in np.flatnonzero(np.isinf(found.value)).tolist():
            estimates[at] = solve(steps.parts[at], starts[at], stopping, goals[at])
    stuck = (found.x == problem.start).all(axis=1) | [estimate.follows_one_unit for estimate in estimates]
    if len(rest := np.flatnonzero(~found.converged & ~stuck & (spent < stopping.max_iter))):
        later = solve_each(
            steps.take(rest), [estimates[at] for at in rest], stopping, goals[rest], spent[rest]
        )
        for at, estimate in zip(rest.tolist(), later, strict=True):
            estimates[at] = estimate
    return estimates
