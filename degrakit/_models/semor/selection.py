"""The choice of the number of knots and of a random level, and the starts of their fits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..._core.criterion import Candidate, Criterion
from ..._numerics import Array
from ..._panel import Panel
from ...exceptions import DataError
from .fit import SemorFit
from .likelihood.curve import Curve
from .solver.gauss_newton import Settings, Solution, first_point, resume, solve
from .solver.problem import Point, Problem, aged

MAX_KNOTS = 50
KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)  # neighbouring counts differ less as they grow
_PATIENCE = 2  # counts tried after the best so far
_CHOOSING_UNITS = 1000  # enough to make the choices
_LEVEL_SIGNIFICANCE = 0.01  # strict, since a level each takes much of what the readings say of the frailty
_ROUGH_END = (
    1e-4  # of a rough fit's shortfall is left when a replicate stops: 3% of a standard error at the most
)


def fit_curves(
    samples: Sequence[Panel],
    n_knots: int | None,
    random_level: bool | None,
    settings: Settings,
    warm: SemorFit | None,
) -> Iterator[tuple[Array, Solution]]:
    """Fit samples of one design, choosing whatever is None: the places of some that chose alike, and their solution.

    ``warm`` is the fit of like data. The choices are made again, starting from its own.
    """
    samples, groups = list(map(aged, samples)), dict[tuple[int, ...], list[int]]()
    for place, sample in enumerate(samples):
        alone = sample.n_units >= 2 * _CHOOSING_UNITS
        key = sample.n_units, bool(sample.stress.size) and sample.steady, place if alone else -1
        groups.setdefault(key, []).append(place)
    for places in groups.values():
        problem = Problem([samples[place] for place in places], bool(random_level))
        _check_design(problem, n_knots)
        for solution in _fit(problem, n_knots, random_level, settings, warm):
            yield np.take(places, solution.point.problem.members), solution


def _fit(
    whole: Problem, n_knots: int | None, random_level: bool | None, settings: Settings, warm: SemorFit | None
) -> Iterator[Solution]:
    """With very many units, some of them make the choices."""
    if (stride := whole.n_units // _CHOOSING_UNITS) >= 2:
        # Sorting by stress keeps every condition in the sample.
        some = np.sort(np.argsort(whole.panel.stratum, kind="stable")[::stride])
        sample = Problem([whole.panel.take(some)], bool(random_level))
        if _shortfall(sample, n_knots or 0)[0] <= 0:
            point = next(_fit(sample, n_knots, random_level, settings, warm)).point
            problem, curve = whole.with_level(point.problem.random_level), point.curve
            known = Curve(curve.knots[0], curve.slopes[0], curve.intercept[0, 0]), point.beta[0]
            yield solve(problem, point.n_knots, settings, first_point(problem, settings, known))
            return
    may_level = np.zeros(len(whole), dtype=bool)
    if random_level is None and not whole.panel.known_start:
        may_level = _shortfall(whole.with_level(True), n_knots or 0) <= 0
    for tested, rows in _parts(may_level):
        problem = (
            whole.take(rows).with_level(warm is None or warm.random_level) if tested else whole.take(rows)
        )
        if n_knots is not None:
            yield from _choose(problem, [n_knots], tested, settings, warm)
            continue
        for n_counts, alike in _parts(_n_knot_counts(problem)):
            yield from _choose(problem.take(alike), KNOT_COUNTS[:n_counts], tested, settings, warm)


def _parts(keys: Array) -> list[tuple[Any, Array]]:
    """Each value that occurs, and the mask of the samples that have it."""
    return [(key, keys == key) for key in sorted(set(keys.tolist()))]


def _choose(
    problem: Problem, counts: Sequence[int], test_level: bool, settings: Settings, warm: SemorFit | None
) -> Iterator[Solution]:
    rough = replace(settings, roughness=1.0)
    start = first_point(problem, settings, None if warm is None else (warm.population.curve, warm.beta))
    first = max(sum(count <= start.n_knots for count in counts) - 1, 0)
    search = _KnotSearch(counts, rough, rough, _PATIENCE)
    if warm is not None:
        # Every rival is then so near that the linear model can judge it without a step.
        search = _KnotSearch(counts, replace(settings, tol=1.0), rough, 1)
        settings = replace(settings, roughness=_ROUGH_END)
    for best in search.downward(solve(problem, counts[first], rough, start), first, may_rise=True):
        if not test_level:
            yield resume(best, settings)
            continue
        other = best.point.problem.with_level(not problem.random_level)
        rival = solve(other, best.point.n_knots, search.probe, best.point)
        common, free = (best, rival) if other.random_level else (rival, best)
        for differ, rows in _parts(_levels_differ(common, free)):
            yield resume((free if differ else common).take(rows), settings)


def _n_knot_counts(problem: Problem) -> Array:
    """How many of ``KNOT_COUNTS`` each sample can try."""
    # With as many knots as reading times, the curve bends to follow the rounding of the gauge.
    most, counts = np.count_nonzero(problem.times[0], axis=1), np.array(KNOT_COUNTS[1:])[:, None]
    return 1 + ((counts < most) & (_shortfall(problem, 2 * counts) <= 0)).sum(axis=0)


class _KnotSearch(NamedTuple):
    """Walk down the counts while that gains, or else up them until ``patience`` in a row have not.

    The samples part wherever they choose differently. ``place`` is that of the latest count tried.
    """

    counts: Sequence[int]
    probe: Settings
    rough: Settings
    patience: int

    def downward(self, best: Solution, place: int, may_rise: bool) -> Iterator[Solution]:
        stays = np.ones(len(best.n_iter), dtype=bool)
        if place:
            plain = solve(best.point.problem, self.counts[place - 1], self.probe, best.point)
            stays = _earns_its_knots(best, plain)
        for stay, rows in _parts(stays):
            if stay:
                kept = best.take(rows)
                yield from self.upward(kept, kept.point, place, self.patience * may_rise)
            else:
                yield from self.downward(resume(plain.take(rows), self.rough), place - 1, may_rise=False)

    def upward(self, best: Solution, latest: Point, place: int, tries: int) -> Iterator[Solution]:
        if not tries or place + 1 == len(self.counts):
            yield best
            return
        rich = solve(latest.problem, self.counts[place + 1], self.probe, latest)
        for earns, rows in _parts(_earns_its_knots(rich, best)):
            if earns:
                better = resume(rich.take(rows), self.rough)
                yield from self.upward(better, better.point, place + 1, self.patience)
            elif tries > 1:
                yield from self.upward(best.take(rows), rich.point.take(rows), place + 1, tries - 1)
            else:
                yield best.take(rows)


def _earns_its_knots(rich: Solution, plain: Solution) -> Array:
    """The criterion, with the noise variance profiled out of the deviance."""
    point = rich.point

    def candidates(one: Solution) -> list[Candidate]:
        fits = zip((point.df * np.log(one.squares)).tolist(), one.converged.tolist(), strict=True)
        return [Candidate(deviance, one.point.n_knots, converged=converged) for deviance, converged in fits]

    criteria = map(Criterion, point.problem.n_readings.tolist(), point.autocorrelation.tolist())
    return np.array(list(map(Criterion.prefers, criteria, candidates(rich), candidates(plain))))


def _levels_differ(common: Solution, free: Solution) -> Array:
    """The F test of one level for all units against a level each."""
    df = free.point.df
    df_levels = np.maximum(common.point.df - df, 1.0)
    ratio = np.maximum(common.squares / free.squares - 1, 0.0) * df / df_levels
    return fdtrc(df_levels, df, ratio) < _LEVEL_SIGNIFICANCE


def _shortfall(problem: Problem, n_knots: int | Array) -> Array:
    """How many more readings it would take to leave two for the noise."""
    levels = (problem.counts > 1).sum(axis=1) - 1 if problem.random_level else 0
    return 2 + levels - problem.spare_readings(n_knots)


def _check_design(problem: Problem, n_knots: int | None) -> None:
    if problem.n_units < 2 + problem.random_level:
        raise DataError(
            f"Too few units: {problem.n_units} have a reading after time 0, and SemorFrailty needs "
            f"{2 + problem.random_level}{' with random_level=True' * problem.random_level}. Add units."
        )
    if problem.counts.max(axis=1).min() < 2:
        raise DataError(
            "SemorFrailty needs repeated readings of a unit to tell its frailty from the curve and the noise. "
            "With one reading a unit, use NLMEMaximumLikelihood."
        )
    if (short := int(_shortfall(problem, n_knots or 0).max())) > 0:
        remedies = ["use fewer knots"] * bool(n_knots) + ["set random_level=False"] * problem.random_level
        raise DataError(
            f"Too few readings: a frailty for each of {problem.n_units} units and a curve with n_knots={n_knots or 0} "
            f"need {short} more. Add readings, or {', or '.join([*remedies, 'use NLMEMaximumLikelihood'])}."
        )
    if problem.n_terms and problem.panel.steady and problem.n_units < problem.n_terms + 2:
        raise DataError(
            f"Too few units: {problem.n_units} cannot show both the covariate effects and the spread of the "
            "frailties. Add units, or leave a column out of covariates=."
        )
