"""Starting values, knots, and the choice of a time scale and of measurement error by BIC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics import Array
from ..._numerics.optimize import maximize
from ...exceptions import DataError
from .problem import Effort, Estimate, solve
from .process import Process
from .steps import Steps
from .time_scales import Exponential, Linear, Nonparametric, Power, Spline, TimeScale

PARAMETRIC: dict[str, type[TimeScale]] = {shape.name: shape for shape in (Linear, Power, Exponential)}
MAX_KNOTS = 20
MAX_CELLS = 500
_KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 11)
_SPLINE_HANDICAP = (
    5.0  # in log-likelihood: a formula extrapolates better, so it takes strong evidence to drop it
)
_CEILING_HANDICAP = 3.0  # a curve that levels off promises endless lives, which takes evidence too
_COLD_SLACK = 10.0  # a first fit follows up rivals this much further than a bootstrap replicate does
_LEAST_IN_CELL = 3


def first_guess(steps: Steps, process: Process, free: tuple[str, ...], effect: str) -> Estimate:
    """A straight time scale through the mean rate, with rough values for the rest."""
    beta = _rough_effects(steps) if steps.stress.shape[1] else np.empty(0)
    guess = Estimate(Linear(np.ones(1), np.array([0.0, 1.0])), process, free, beta, effect)
    paced, lengths = guess.paced(steps)
    rate = max(paced.change.sum(), 0.01 * np.abs(paced.change).sum(), 1e-9) / lengths.sum()
    curve = Linear(np.array([rate]), _span(steps, guess))
    return guess._replace(curve=curve, process=process.started(paced, rate * lengths, free))


def _rough_effects(steps: Steps) -> Array:
    """A log-linear fit of the rate to the stress, by the Poisson quasi-likelihood, which has one maximum."""
    begin, end = steps.times
    gains = np.maximum(steps.change, 0.0) + 1e-9
    target = gains @ steps.stress / gains.sum()

    def objective(beta: Array) -> tuple[Array, Array]:
        means = np.exp(beta @ steps.stress.T) * (end - begin)
        total = means.sum(axis=1)
        return beta @ target - np.log(total), target - means @ steps.stress / total[:, None]

    reach = np.full(len(target), 10.0)
    return maximize(objective, 0 * reach, -reach, reach, tol=1e-6).x


def clock_times(steps: Steps, estimate: Estimate) -> tuple[Array, Array]:
    """When each step begins and ends, in accelerated time."""
    return steps.ends(steps.panel.clock(estimate.clock)[0]) if len(estimate.clock) else steps.times


def _span(steps: Steps, estimate: Estimate) -> Array:
    begin, end = clock_times(steps, estimate)
    return np.array([begin.min(), end.max()])


def _distinct(times: Array) -> Array:
    return np.unique(times.round(12))


def grid(steps: Steps) -> Array:
    """The knots of a nonparametric curve: the reading times, thinned so that no cell can fit its steps exactly.

    On a shared schedule a cell must hold the ends of three steps that moved. Scattered times get about
    2·n^⅓ cells, each with an equal share of the n steps.
    """
    begin, end = steps.times
    moved = np.abs(steps.change) > 1e-12 if steps.tied is None else steps.tied == 0
    times, counts = np.unique(np.round(end[moved], 12), return_counts=True)
    least = _LEAST_IN_CELL
    if counts.sum() < _LEAST_IN_CELL * len(times):
        least = max(int(counts.sum() ** (2 / 3) / 2), 3 * _LEAST_IN_CELL)
    passed = np.cumsum(counts)
    knots, taken = [begin.min()], 0
    while (at := np.searchsorted(passed, taken + least)) < len(times) and passed[-1] - passed[at] >= least:
        knots.append(times[at])
        taken = passed[at]
        if len(knots) > MAX_CELLS:
            raise too_many_times(len(times))
    return np.append(knots, end.max())


def too_many_times(count: int) -> DataError:
    return DataError(
        f"The readings share {count:,} times, and a nonparametric time scale takes at most {MAX_CELLS}. "
        'Use time_scale="spline", or keep fewer times.'
    )


@dataclass(eq=False)
class Search:
    """Finds the best estimate among those that an estimator's parameters allow."""

    steps: Steps
    effort: Effort
    time_scale: str
    n_knots: int | str
    refine: Callable[[Steps, Estimate], Estimate]
    """Improves the start of a nonparametric fit."""
    warm: bool

    def __post_init__(self) -> None:
        self.price = np.log(max(len(self.steps.rows), 8)) / 2

    def run(self, start: Estimate, optional: str | None) -> Estimate:
        """The best estimate; the process's parameter ``optional`` is free only if that lowers the BIC."""
        best = self._shaped(start)
        if optional is None:
            return best
        dropping = optional in best.free
        free = tuple(name for name in best.process.names if (name in best.free) != (name == optional))
        other = best._replace(free=free)
        other = self._better(best, self._restarted(other) if dropping else other)
        return best if other is best else self._reshaped(other)

    def _shaped(self, start: Estimate) -> Estimate:
        if not self.warm:
            start = self._opening(start)
        if self.time_scale == "nonparametric":
            curve = Nonparametric.near(start.curve, grid(self.steps))
            return self._solve(self.refine(self.steps, start._replace(curve=curve)))
        if self.time_scale == "spline" and not self.warm:
            start = self._spline(start, 0 if isinstance(self.n_knots, str) else self.n_knots, asked=True)
        elif not self.warm:
            return self._reshaped(start)
        return self._reshaped(self._solve(start))

    def _opening(self, guess: Estimate) -> Estimate:
        """A first fit: of the formula that was asked for, or of one that leads to the other shapes."""
        shape = PARAMETRIC.get(self.time_scale, Linear if self.time_scale == "auto" else Power)
        if not len(guess.beta):
            return self._solve(self._as(shape, guess))
        # Random effects can pass for the effect of stress, at a poor local maximum. So stress goes first.
        found = []
        for each in [shape] if self.time_scale in PARAMETRIC or len(self._ends) < 2 else PARAMETRIC.values():
            alike = guess._replace(free=guess.free[:1])
            alike = self._solve(self._as(each, self._restarted(alike)))
            found.append(self._solve(self._restarted(alike._replace(free=guess.free))))
        return max(found, key=lambda estimate: estimate.value - self._cost(estimate))

    def _restarted(self, estimate: Estimate) -> Estimate:
        return estimate._replace(process=estimate.process.started(*estimate.paced(self.steps), estimate.free))

    def _reshaped(self, best: Estimate) -> Estimate:
        """The best of an estimate and the other shapes that are allowed."""
        if self.time_scale not in ("auto", "spline"):
            return best
        held = best.curve
        if self.time_scale == "auto":
            for shape in (Power, Exponential, Linear):
                hopeless = best.bend_score > 12 * self.price if shape is Linear else len(self._ends) < 2
                if not (hopeless or isinstance(held, shape)):
                    best = self._better(best, self._as(shape, best))
            if self.warm and self.steps.panel.source is None and not isinstance(held, Spline):
                return best  # readings simulated from a formula all but never pay the spline's handicap
        counts = (
            [self.n_knots] if not isinstance(self.n_knots, str) else _KNOT_COUNTS[self.time_scale == "auto" :]
        )
        current = len(held.knots) - 2 if isinstance(held, Spline) else -1
        misses = 0
        for count in counts:
            if count == current:
                continue
            if misses == 2 or count + 2 > min(len(self._ends), len(self.steps.rows) / 5):
                break
            rival = self._better(best, self._spline(best, count))
            misses, best = (misses + 1) * (rival is best and count > current), rival
        return best

    def _better(self, best: Estimate, start: Estimate) -> Estimate:
        score = best.value - self._cost(best)
        goal = score + self._price(start) - _COLD_SLACK * (not self.warm)
        rival = solve(self.steps, start, self.effort, goal)
        better = rival.value - self._cost(rival) > score
        return rival if better and (rival.converged or not best.converged) else best

    def _price(self, estimate: Estimate) -> float:
        """What the log-likelihood pays for an estimate's shape and number of parameters."""
        size = len(estimate.curve.coefficients) + len(estimate.free)
        # With few steps, each parameter costs more, by the factor that corrects AIC for a small sample.
        count = len(self.steps.rows)
        factor = count / max(count - size - 1, 0.5)
        return self.price * size * factor + _SPLINE_HANDICAP * isinstance(estimate.curve, Spline)

    def _cost(self, estimate: Estimate) -> float:
        return self._price(estimate) + _CEILING_HANDICAP * estimate.curve.levels_off

    def _solve(self, start: Estimate) -> Estimate:
        return solve(self.steps, start, self.effort)

    def _as(self, shape: type[TimeScale], estimate: Estimate) -> Estimate:
        return estimate._replace(curve=shape.near(estimate.curve, _span(self.steps, estimate)))

    @cached_property
    def _ends(self) -> Array:
        """The distinct times at which steps end; their number is that of the coefficients they can tell apart."""
        return _distinct(self.steps.times[1])

    def _spline(self, estimate: Estimate, count: int, asked: bool = False) -> Estimate:
        """A spline near an estimate, with its knots at quantiles of the distinct reading times."""
        span = _span(self.steps, estimate)
        times = np.append(
            span[0], _distinct(clock_times(self.steps, estimate)[1]) if len(estimate.clock) else self._ends
        )
        if asked and count + 2 > len(times) - 1:
            raise DataError(
                f"A spline with {count} knots has {count + 2} coefficients, but the steps end at only "
                f'{len(times) - 1} distinct times. Lower n_knots, or use time_scale="auto".'
            )
        knots = np.interp(np.arange(count + 2) * (len(times) - 1) / (count + 1), np.arange(len(times)), times)
        return estimate._replace(curve=Spline.near(estimate.curve, knots))
