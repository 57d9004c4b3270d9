"""Starting values, knots, and the choice of a time scale and of measurement error by BIC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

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
        process = replace(best.process, **{optional: 0.0})
        if dropping:
            process = process.started(*best.paced(self.steps), free)
        other = self._better(best, best._replace(process=process, free=free))
        return best if other is best else self._reshaped(other)

    def _shaped(self, start: Estimate) -> Estimate:
        if self.warm and self.time_scale != "nonparametric":
            first = self._solve(start)
        elif self.time_scale == "nonparametric":
            knots = grid(self.steps)
            rough = start if self.warm else self._solve(self._as(Power, start))
            first = self._solve(
                self.refine(self.steps, rough._replace(curve=Nonparametric.near(rough.curve, knots)))
            )
        elif self.time_scale == "spline":
            rough = self._solve(self._as(Power, self._solve(start) if len(start.beta) else start))
            first = self._solve(
                self._spline(rough, 0 if isinstance(self.n_knots, str) else self.n_knots, True)
            )
        elif self.time_scale in ("auto", "linear"):
            first = self._solve(start)
        else:
            first = self._solve(self._as(PARAMETRIC[self.time_scale], start))
        return self._reshaped(first)

    def _reshaped(self, best: Estimate) -> Estimate:
        """The best of an estimate and the other shapes that are allowed."""
        if self.time_scale not in ("auto", "spline"):
            return best
        held = best.curve
        if self.time_scale == "auto":
            for shape in PARAMETRIC.values():
                if not isinstance(held, shape) and (shape is Linear or self._times(best) > 1):
                    best = self._better(best, self._as(shape, best))
        counts = (
            [self.n_knots] if not isinstance(self.n_knots, str) else _KNOT_COUNTS[self.time_scale == "auto" :]
        )
        current = len(held.knots) - 2 if isinstance(held, Spline) else -1
        misses = 0
        for count in counts:
            if count == current:
                continue
            if misses == 2 or count + 2 > min(self._times(best), len(self.steps.rows) / 5):
                break
            rival = self._better(best, self._spline(best, count))
            misses, best = (misses + 1) * (rival is best and count > current), rival
        return best

    def _better(self, best: Estimate, start: Estimate) -> Estimate:
        goal = best.value - self._cost(best) + self._cost(start)
        rival = solve(self.steps, start, self.effort, goal - _COLD_SLACK * (not self.warm))
        return rival if rival.value > goal and (rival.converged or not best.converged) else best

    def _cost(self, estimate: Estimate) -> float:
        size = len(estimate.curve.coefficients) + len(estimate.free)
        return self.price * size + _SPLINE_HANDICAP * isinstance(estimate.curve, Spline)

    def _solve(self, start: Estimate) -> Estimate:
        return solve(self.steps, start, self.effort)

    def _as(self, shape: type[TimeScale], estimate: Estimate) -> Estimate:
        return estimate._replace(curve=shape.near(estimate.curve, _span(self.steps, estimate)))

    def _distinct(self, estimate: Estimate) -> Array:
        """The distinct times at which steps end, in accelerated time."""
        if len(estimate.clock) or "_ends" not in vars(self):
            self._ends = np.unique(np.round(clock_times(self.steps, estimate)[1], 12))
        return self._ends

    def _times(self, estimate: Estimate) -> int:
        """How many coefficients the schedule can tell apart, whatever the stress does."""
        if "_count" not in vars(self):
            self._count = len(self._distinct(estimate._replace(beta=estimate.beta[:0])))
        return self._count

    def _spline(self, estimate: Estimate, count: int, asked: bool = False) -> Estimate:
        """A spline near an estimate, with its knots at quantiles of the distinct reading times."""
        span = _span(self.steps, estimate)
        times = np.append(span[0], self._distinct(estimate))
        if asked and count + 2 > len(times) - 1:
            raise DataError(
                f"A spline with {count} knots has {count + 2} coefficients, but the steps end at only "
                f'{len(times) - 1} distinct times. Lower n_knots, or use time_scale="auto".'
            )
        knots = np.interp(np.arange(count + 2) * (len(times) - 1) / (count + 1), np.arange(len(times)), times)
        return estimate._replace(curve=Spline.near(estimate.curve, knots))
