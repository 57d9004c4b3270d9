"""The choice of the number of knots and of a random level, and the starts of their fits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from ..._numerics import Array
from ..._panel import Panel
from ...exceptions import DataError
from .curve import Curve
from .problem import LEAST_VARIANCE, Point, Problem
from .solver import Limits, Solution, frailties_on, solve, straight_start

KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)
_PATIENCE = 2  # counts tried after the best so far
_CHOOSING_UNITS = 1000
_LEVEL_SIGNIFICANCE = 0.01


def fit_curve(
    panel: Panel,
    n_knots: int | None,
    random_level: bool | None,
    limits: Limits,
    warm: tuple[Curve, Array] | None,
) -> Solution:
    """Fit a panel, choosing whatever is None. With very many units, some of them make the choices."""
    whole = Problem.of(panel, bool(random_level))
    _check_design(whole, n_knots)
    panel = whole.panel
    if (stride := panel.n_units // _CHOOSING_UNITS) >= 2:
        # Sorting by stress keeps every condition in the sample.
        some = np.sort(np.argsort(panel.stratum, kind="stable")[::stride])
        sample = Problem(panel.take(some), bool(random_level))
        if _shortfall(sample, n_knots or 0) <= 0:
            point = _choose(sample, n_knots, random_level, limits, warm).point
            problem = Problem(panel, point.problem.random_level)
            start = (point.curve, point.beta, frailties_on(problem, point.curve, point.beta))
            return solve(problem, len(point.curve.knots) - 2, limits, *start)
    return _choose(whole, n_knots, random_level, limits, warm)


def _choose(
    problem: Problem,
    n_knots: int | None,
    random_level: bool | None,
    limits: Limits,
    warm: tuple[Curve, Array] | None,
) -> Solution:
    panel = problem.panel
    counts = KNOT_COUNTS if n_knots is None else (n_knots,)
    levelled = Problem(panel, True)
    if random_level is not None or panel.known_start or _shortfall(levelled, counts[0]) > 0:
        return _best_knots(problem, counts, limits, warm)
    free = _best_knots(levelled, counts, limits, warm)
    common = _best_knots(
        problem, (len(free.point.curve.knots) - 2,), limits, (free.point.curve, free.point.beta)
    )
    return free if _levels_differ(common.point, free.point) else common


def _best_knots(
    problem: Problem, counts: Sequence[int], limits: Limits, warm: tuple[Curve, Array] | None
) -> Solution:
    start = straight_start(problem) if warm is None else (*warm, frailties_on(problem, *warm))
    best = latest = solve(problem, counts[0], limits, *start)
    misses = 0
    for count in counts[1:]:
        if misses == _PATIENCE or _shortfall(problem, 2 * count) > 0:
            break
        point = latest.point
        latest = solve(problem, count, limits, point.curve, point.beta, point.frailties)
        wins = latest.converged >= best.converged and _earns_its_knots(latest.point, best.point)
        best, misses = (latest, 0) if wins else (best, misses + 1)
    return best


def _earns_its_knots(rich: Point, plain: Point) -> bool:
    """Schwarz's criterion, with the evidence discounted for errors that persist from reading to reading."""
    floor = LEAST_VARIANCE * len(rich.age)
    evidence = rich.freedom * np.log((plain.squares + floor) / (rich.squares + floor))
    extra = len(rich.curve.knots) - len(plain.curve.knots)
    return bool(evidence * _independence(rich) > extra * np.log(rich.problem.counts.sum()))


def _levels_differ(common: Point, free: Point) -> bool:
    """The F test of one level for all units against a level each."""
    spent = max(common.freedom - free.freedom, 1.0)
    ratio = max(common.squares - free.squares, 0.0) / spent / free.noise_variance
    return bool(fdtrc(spent, free.freedom, ratio) < _LEVEL_SIGNIFICANCE)


def _independence(point: Point) -> float:
    return (1 - point.persistence) / (1 + point.persistence)


def _shortfall(problem: Problem, n_knots: int) -> int:
    """How many more readings it would take to leave two for the noise."""
    levels = int(np.sum(problem.counts > 1)) - 1 if problem.random_level else 0
    return 2 + levels - problem.spare_readings(n_knots)


def _check_design(problem: Problem, n_knots: int | None) -> None:
    panel = problem.panel
    if panel.n_units < 2 + problem.random_level:
        raise DataError(
            f"Too few units: {panel.n_units} have a reading after time 0, and SemorFrailty needs "
            f"{2 + problem.random_level}{' with random_level=True' * problem.random_level}. Add units."
        )
    if problem.counts.max() < 2:
        raise DataError(
            "SemorFrailty needs repeated readings of a unit to tell its frailty from the curve and the noise. "
            "With one reading a unit, use NLMEMaximumLikelihood."
        )
    if (short := _shortfall(problem, n_knots or 0)) > 0:
        remedies = ["use fewer knots"] * bool(n_knots) + ["set random_level=False"] * problem.random_level
        raise DataError(
            f"Too few readings: a frailty for each of {panel.n_units} units and a curve with n_knots={n_knots or 0} "
            f"need {short} more. Add readings, or {', or '.join([*remedies, 'use NLMEMaximumLikelihood'])}."
        )
    if panel.stress.shape[1] and panel.steady and panel.n_units < panel.stress.shape[1] + 2:
        raise DataError(
            f"Too few units: {panel.n_units} cannot show both the covariate effects and the spread of the "
            "frailties. Add units, or leave a column out of covariates=."
        )
