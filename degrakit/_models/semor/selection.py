"""The choice of the number of knots and of a random level, and the starts of their fits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ..._core.criterion import Candidate, Criterion
from ..._panel import Panel
from ...exceptions import DataError
from .fit import SemorFit
from .solver.gauss_newton import Settings, Solution, first_point, resume, solve
from .solver.problem import Problem

MAX_KNOTS = 50
KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)  # neighbouring counts differ less as they grow
_PATIENCE = 2  # counts tried after the best so far
_CHOOSING_UNITS = 1000  # enough to make the choices
_LEVEL_SIGNIFICANCE = 0.01  # strict, since a level each takes much of what the readings say of the frailty
_ROUGH = 8.0  # noise variances: a candidate this near its least squares is judged by the linear model
_ROUGH_END = 1e-4  # of that is left when a replicate stops: 3% of a standard error at the most


def fit_curve(
    panel: Panel, n_knots: int | None, random_level: bool | None, settings: Settings, warm: SemorFit | None
) -> Solution:
    """Fit a panel, choosing whatever is None. With very many units, some of them make the choices.

    ``warm`` is the fit of like data. The choices are made again, starting from its own.
    """
    whole = Problem.of(panel, bool(random_level))
    _check_design(whole, n_knots)
    panel = whole.panel
    if (stride := panel.n_units // _CHOOSING_UNITS) >= 2:
        # Sorting by stress keeps every condition in the sample.
        some = np.sort(np.argsort(panel.stratum, kind="stable")[::stride])
        sample = Problem(panel.take(some), bool(random_level))
        if _shortfall(sample, n_knots or 0) <= 0:
            point = _choose(sample, n_knots, random_level, settings, warm).point
            problem = Problem(panel, point.problem.random_level)
            return solve(
                problem, point.n_knots, settings, first_point(problem, settings, (point.curve, point.beta))
            )
    return _choose(whole, n_knots, random_level, settings, warm)


def _choose(
    problem: Problem,
    n_knots: int | None,
    random_level: bool | None,
    settings: Settings,
    warm: SemorFit | None,
) -> Solution:
    rough = replace(settings, tol=max(settings.tol, min(_ROUGH / problem.n_readings, 0.1)))
    other = None
    if random_level is None and not problem.panel.known_start:
        levelled = Problem(problem.panel, True)
        if _shortfall(levelled, n_knots or 0) <= 0:
            problem, other = (levelled, problem) if warm is None or warm.random_level else (problem, levelled)
    start = first_point(problem, settings, None if warm is None else (warm.population.curve, warm.beta))
    counts = _knot_counts(problem) if n_knots is None else [n_knots]
    first = max(sum(count <= start.n_knots for count in counts) - 1, 0)
    best = solve(problem, counts[first], rough, start)
    probe, patience = rough, _PATIENCE
    if warm is not None:
        # Every rival is then so near that the linear model can judge it without a step.
        probe, patience = replace(settings, tol=1.0), 1
        settings = replace(settings, tol=max(settings.tol, _ROUGH_END * rough.tol))
    best = _best_knots(best, counts, probe, rough, patience)
    if other is not None:
        rival = solve(other, best.point.n_knots, probe, best.point)
        common, free = (best, rival) if other.random_level else (rival, best)
        best = free if _levels_differ(common, free) else common
    return resume(best, settings)


def _knot_counts(problem: Problem) -> list[int]:
    # With as many knots as reading times, the curve bends to follow the rounding of the gauge.
    most = np.count_nonzero(problem.times)
    return [0, *(count for count in KNOT_COUNTS[1:] if count < most and _shortfall(problem, 2 * count) <= 0)]


def _best_knots(
    start: Solution, counts: list[int], probe: Settings, rough: Settings, patience: int
) -> Solution:
    """Walk down the counts while that gains, or else up them until ``patience`` in a row have not."""
    problem, first = start.point.problem, counts.index(start.point.n_knots)
    best = latest = start
    for count in reversed(counts[:first]):
        plain = solve(problem, count, probe, best.point)
        if _earns_its_knots(best, plain):
            break
        best = resume(plain, rough)
    if best is not latest:
        return best
    misses = 0
    for count in counts[first + 1 :]:
        latest, misses = solve(problem, count, probe, latest.point), misses + 1
        if _earns_its_knots(latest, best):
            best = latest = resume(latest, rough)
            misses = 0
        if misses == patience:
            break
    return best


def _earns_its_knots(rich: Solution, plain: Solution) -> bool:
    """The criterion, with the noise variance profiled out of the deviance."""
    point = rich.point
    rival, held = (
        Candidate(point.df * np.log(one.squares), one.point.n_knots, converged=one.converged)
        for one in (rich, plain)
    )
    return Criterion(point.problem.n_readings, point.autocorrelation).prefers(rival, held)


def _levels_differ(common: Solution, free: Solution) -> bool:
    """The F test of one level for all units against a level each."""
    df = free.point.df
    df_levels = max(common.point.df - df, 1.0)
    ratio = max(common.squares / free.squares - 1, 0.0) * df / df_levels
    return bool(fdtrc(df_levels, df, ratio) < _LEVEL_SIGNIFICANCE)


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
