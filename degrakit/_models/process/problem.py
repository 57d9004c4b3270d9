"""The likelihood of one process on one shape of time scale: its maximum, and its curvature there."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..._numerics import Array
from ..._numerics.least_squares import steady_inverse
from ..._numerics.optimize import DIFFERENCE_STEP, Optimum, forward_points, maximize, negative_hessian
from .process import Likelihood, Process
from .steps import Steps
from .time_scales import Exponential, Linear, Nonparametric, Power, Pullback, Rises, TimeScale

LEAST_RISE = 1e-40
_BATCH = 12_000  # the most steps, over all points, that are worth one pass
_SAMPLE = (500, 30_000)  # the units and steps that are enough to show the curvature
_PRESENT = 1e-100  # tells a parameter that is free and at 0 from one that is absent
_ROUND = 12  # iterations between changes of coordinates


class Estimate(NamedTuple):
    """A time scale, a process, and the effect of stress."""

    curve: TimeScale
    process: Process
    free: tuple[str, ...]
    """The parameters of the process that are estimated."""
    beta: Array
    effect: str
    """What stress multiplies: "time", each step's "mean" through its rise, or its "scale"."""
    value: float = -np.inf
    converged: bool = True
    n_iter: int = 0
    bend_score: float = 0.0
    """Wald's statistic against a straight time scale, for a formula with two coefficients."""

    @property
    def vector(self) -> Array:
        return np.concatenate(
            [self.curve.coefficients, self.beta, [getattr(self.process, n) for n in self.free]]
        )

    @property
    def clock(self) -> Array:
        """The coefficients that act on time."""
        return self.beta if self.effect == "time" else self.beta[:0]

    def moved(self, vector: Array) -> Estimate:
        split = len(self.curve.coefficients)
        end = split + len(self.beta)
        values: dict[str, Any] = dict(zip(self.free, vector[end:].tolist(), strict=False))
        return Estimate(
            self.curve.moved(vector[:split]),
            replace(self.process, **values),
            self.free,
            vector[split:end],
            self.effect,
        )

    def paced(self, steps: Steps) -> tuple[Steps, Array]:
        """The steps as they would be with no stress on their scale, and the rise of Λ over each."""
        begin, end = steps.ends(self.curve(steps.panel.clock(self.clock)[0]))
        rises = np.maximum(end - begin, LEAST_RISE)
        if self.effect == "time" or not len(self.beta):
            return steps, rises
        factor = np.exp(steps.stress @ self.beta)
        return (
            (steps, rises * factor)
            if self.effect == "mean"
            else (replace(steps, change=steps.change / factor), rises)
        )


@dataclass(frozen=True)
class Effort:
    max_iter: int
    tol: float


class Problem:
    """The log-likelihood around an estimate, in coordinates where it is close to quadratic.

    A bounded parameter becomes log(value + offset): a logarithm when it is large, and yet able to reach 0.
    """

    def __init__(self, steps: Steps, estimate: Estimate) -> None:
        self.steps, self.estimate = steps, estimate
        curve, process = estimate.curve, estimate.process
        self.split = len(curve.coefficients)
        self.end = self.split + len(estimate.beta)
        self.slots = [process.names.index(name) for name in estimate.free]
        self.straight = (
            isinstance(curve, Linear) and self.split == self.end and process.has_sums(estimate.free)
        )
        self.size = len(steps.first if self.straight else steps.rows)
        total = max(float(steps.change.sum()), 1e-3)
        own = process.limits(total / len(steps.rows), total / len(steps.first))
        limits = (
            curve.limits() + [(-50.0, 50.0, np.inf)] * len(estimate.beta) + [own[slot] for slot in self.slots]
        )
        self.least, most, offset = np.array(limits).T
        self.plain = offset == np.inf
        self.offset = np.where(self.plain, 0.0, offset)
        vectors = np.array([self.least, most, np.minimum(np.maximum(estimate.vector, self.least), most)])
        self.lower, self.upper, self.start = np.where(self.plain, vectors, np.log(vectors + self.offset))

    def vectors(self, x: Array) -> tuple[Array, Array]:
        """The parameters at some coordinates, and their derivatives in them."""
        grown = np.exp(x)
        vectors = np.where(x > self.lower, np.where(self.plain, x, grown - self.offset), self.least)
        return vectors, np.where(self.plain, 1.0, grown)

    def objective(self, x: Array) -> tuple[Array, Array]:
        """The log-likelihood and its gradient. In a large panel, their changes from ``x[0]`` come from a sample."""
        if len(x) == 1 or self._sample is None:
            return self.evaluate(x)
        (value, gradient), (values, gradients) = self.evaluate(x[:1]), self._sample.evaluate(x)
        factor = len(self.steps.rows) / len(self._sample.steps.rows)
        return value + factor * (values - values[0]), gradient + factor * (gradients - gradients[0])

    @cached_property
    def _sample(self) -> Problem | None:
        stride = min(self.steps.panel.n_units // _SAMPLE[0], len(self.steps.rows) // _SAMPLE[1])
        if stride < 3 or isinstance(self.estimate.curve, Nonparametric):
            return None
        steps = self.steps.every(stride)
        if 2 * stride * len(steps.rows) < len(self.steps.rows):
            return None
        return self._on(steps)

    @cached_property
    def _blocks(self) -> list[Problem]:
        """The parts of a large problem. Stress that acts on time needs the whole panel's clock, so it has none."""
        if self.straight or len(self.estimate.clock) or len(self.steps.blocks) == 1:
            return []
        return [self._on(block) for block in self.steps.blocks]

    @cached_property
    def rises(self) -> Rises | None:
        return None if len(self.estimate.clock) else self.estimate.curve.rises(*self.steps.times)

    def _on(self, steps: Steps) -> Problem:
        """The same coordinates, for some of the steps."""
        part = copy(self)
        part.steps = steps
        for cached in ("rises", "_blocks", "_sample"):
            vars(part).pop(cached, None)
        return part

    def evaluate(self, x: Array, total: bool = True) -> tuple[Array, Array]:
        """The log-likelihood at each point, in all or for each run, and its gradient."""
        size = max(_BATCH // self.size, 1)
        if len(x) > size:
            parts = [self.evaluate(x[at : at + size], total) for at in range(0, len(x), size)]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        if self.size > _BATCH and self._blocks:
            runs, gradients = zip(*(block.evaluate(x, total) for block in self._blocks), strict=True)
            return np.sum(runs, axis=0) if total else np.hstack(runs), np.sum(gradients, axis=0)
        vectors, slopes = self.vectors(x)
        values = [np.zeros((len(x), 1))] * len(self.estimate.process.names)
        for column, slot in enumerate(self.slots, self.end):
            values[slot] = vectors[:, column : column + 1] + _PRESENT
        found, by_shared = self._likelihood(vectors, values)
        by_own = np.array([found.by_value[slot] for slot in self.slots]).sum(axis=2).T
        return found.runs.sum(axis=1) if total else found.runs, np.concatenate(
            [by_shared, by_own], axis=1
        ) * slopes

    def _likelihood(self, vectors: Array, values: list[Array]) -> tuple[Likelihood, Array]:
        """The likelihood, and its gradient in the curve's coefficients and ``beta``."""
        steps, process = self.steps, self.estimate.process
        if self.straight:
            found = process.straight_likelihood(steps, vectors[:, :1], values)
            return found, found.by_rise.sum(axis=1, keepdims=True)
        rises, pull = self._clocked(vectors) if self.rises is None else self.rises(vectors[:, : self.split])
        rises = np.maximum(rises, LEAST_RISE)
        if self.rises is None or self.split == self.end:
            found = process.log_likelihood(steps, rises, values)
            return found, pull(found.by_rise)
        beta = vectors[:, self.split : self.end]
        factor = np.exp(beta @ steps.stress.T)
        if self.estimate.effect == "mean":
            found = process.log_likelihood(steps, rises * factor, values)
            by_rise = found.by_rise * factor
            return found, np.hstack([pull(by_rise), (by_rise * rises) @ steps.stress])
        shrunk = replace(steps, change=steps.change / factor)
        found = process.log_likelihood(shrunk, rises, values)
        by_beta = process.by_stretch(shrunk, rises, values) @ steps.stress
        found = found._replace(runs=found.runs - stretch_jacobian(steps, beta))
        return found, np.hstack([pull(found.by_rise), by_beta])

    def _clocked(self, vectors: Array) -> tuple[Array, Pullback]:
        """The rises when stress acts on time; the pullback covers ``beta`` too."""
        steps, found = self.steps, []
        for vector in vectors:
            curve = self.estimate.curve.moved(vector[: self.split])
            clock, by_beta = steps.panel.clock(vector[self.split : self.end])
            rises, pull = curve.rises(*steps.ends(clock))(vector[None, : self.split])
            begin, end = steps.ends(np.where(clock > 0, curve.slope(clock), 0.0)[:, None] * by_beta)
            found.append((rises[0], pull, end - begin))

        def pull_all(gradients: Array) -> Array:
            return np.array(
                [
                    np.append(pull(row[None]), row @ moves)
                    for row, (_, pull, moves) in zip(gradients, found, strict=True)
                ]
            )

        return np.array([rises for rises, _, _ in found]), pull_all

    def covariance(self, sandwich: bool = False) -> Array:
        """The inverse of the observed information, or the sandwich of it around the units' scores.

        At a bound the likelihood need not curve downward. A parameter there is taken as independent of the
        rest, with the larger of its curvature and its squared scores as its information.
        """
        runs, gradients = self.evaluate(forward_points(self.start), total=False)
        information, scores = (
            np.nan_to_num(negative_hessian(gradients)),
            np.nan_to_num(runs[1:] - runs[0]) / DIFFERENCE_STEP,
        )
        if sandwich:
            scores = np.add.reduceat(scores, np.flatnonzero(np.diff(self.steps.units, prepend=-1)), axis=1)
        held = (self.start < self.lower + 1e-9) | (self.start > self.upper - 1e-9)
        if held.any():
            alone = np.maximum(np.abs(information.diagonal()), np.sum(scores**2, axis=1))
            information = information * np.outer(~held, ~held) + np.diag(np.maximum(alone, 0.1) * held)
        covariance = steady_inverse(information + 1e-4 * np.eye(len(held)))
        if sandwich:
            influence = covariance @ scores
            covariance = influence @ influence.T
        slopes = self.vectors(self.start)[1]
        return covariance * slopes * slopes[:, None]


def stretch_jacobian(steps: Steps, beta: Array) -> Array:
    """What each run's log-likelihood loses when stress multiplies the scale of its steps."""
    logs = beta @ steps.stress.T
    return steps.sum(logs if steps.tied is None else logs * (steps.tied == 0))


def solve(steps: Steps, start: Estimate, effort: Effort, goal: float = -np.inf) -> Estimate:
    """Maximise the likelihood from a start, giving up early if it will clearly fall short of ``goal``."""
    estimate, n_iter = start, 0
    while True:
        problem = Problem(steps, estimate)
        found = maximize(
            problem.objective,
            problem.start,
            problem.lower,
            problem.upper,
            max_iter=min(_ROUND, effort.max_iter - n_iter),
            tol=effort.tol,
            goal=goal,
            costly=problem.size * len(problem.start) > _BATCH,
        )
        estimate, n_iter = estimate.moved(problem.vectors(found.x)[0]), n_iter + found.n_iter
        if found.converged or n_iter >= effort.max_iter or np.array_equal(found.x, problem.start):
            return estimate._replace(
                value=found.value,
                converged=found.converged,
                n_iter=n_iter,
                bend_score=_bend_score(estimate, found),
            )


def _bend_score(estimate: Estimate, found: Optimum) -> float:
    """The second coordinate of a power or exponential curve is 0 when the curve is straight."""
    if not isinstance(estimate.curve, Power | Exponential):
        return 0.0
    _, column, failed = dposv(found.curvature, np.eye(len(found.x))[1])
    return 0.0 if failed else float(found.x[1] ** 2 / column[1])
