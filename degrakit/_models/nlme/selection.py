"""The choice of a path and of its random effects, by a stepwise search on the modified BIC."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._core.criterion import Candidate, Criterion, lag_one_autocorrelation
from ..._numerics import Array
from ..._panel import Panel
from ...exceptions import DataError
from ...paths import _BUILT_IN, Custom, Exponential, Linear, Logarithmic, Paris, Power, Saturating, _Path
from .checks import ENOUGH, UNFITTABLE, check_destructive, check_signs, is_sparse, koenker_z
from .likelihood.distributions import GAUSSIAN
from .likelihood.marginal import log_marginal
from .likelihood.population import MAX_EFFECTS, Form, Theta
from .likelihood.posterior import reading_counts
from .solver.maximum_likelihood import Maximum, fit_marginal, pooled_start
from .solver.score_tests import bend_tests, heterogeneity_tests
from .solver.stages import SecondStage
from .solver.start import Estimate, time_span
from .solver.tasks import Task
from .solver.two_stage import fit_two_stage

# The path
_PATH_HANDICAPS = {Linear: 0.0, Power: 0.0, Exponential: 2.0, Logarithmic: 4.0, Saturating: 15.0, Paris: 0.0}
"""What "auto" tries. A path that extrapolates more boldly than a power law needs evidence: a ceiling most."""
_BEND_SHARE = 0.7  # of a parameter's cost in BIC: a score test of a bend that is below this rules curves out
_CLOSE = 8.0  # a path whose criterion is this close to the best is tried again in a resample
_ROUGH = 0.01  # of log-likelihood: the precision to which candidates are maximised

# The random effects
_ADD_Z = 3.0  # standard errors of evidence that make it worth trying a further effect
_KEEP_Z = 4.0  # and that keep one without a trial
_UNITS_PER_EFFECT = 3  # for more than two; a covariance matrix needs that many

# The distribution of a rate or span
_DISTRIBUTION_HANDICAPS = {"weibull": 4.0, "normal": 4.0}
"""The lognormal has the most early failures, so another needs evidence."""
_SKEW_Z = 1.5  # standard errors of left skew in the logs that make those worth trying
_MAX_NORMAL_CV = 0.6  # past this, a normal distribution gives too many negative rates

_Fit = TypeVar("_Fit", SecondStage, Maximum)


@dataclass(frozen=True, eq=False)
class Search:
    """The search on one panel. None for the path or the effects leaves that to be chosen."""

    panel: Panel
    path: _Path | None
    effects: Mapping[str, str] | None
    structure: str
    tol: float
    max_iter: int
    forms: dict[Hashable, Form]
    """Those built so far, which the searches on resamples of one panel share."""

    def by_two_stage(self, earlier: Sequence[Estimate] = (), check: bool = True) -> Task[list[SecondStage]]:
        """The best fit, then those of other paths that come close to it.

        ``earlier`` holds their estimates on the data that the panel resamples. Where the readings are too
        few for any unit to have its own fit, the forms have no random effects: one curve serves all units.
        """
        try:
            found = yield from self._stepwise(earlier)
        except np.linalg.LinAlgError as error:
            raise DataError(UNFITTABLE) from error
        if check and self.effects is not None:
            check_signs(found[0].estimate)
        if check and not np.isfinite(found[0].theta.population.vector).all():
            raise DataError(UNFITTABLE)
        return found

    def for_likelihood(self, earlier: Sequence[Estimate] = ()) -> Task[tuple[Theta, list[Estimate]]]:
        """A start of the best form, and estimates of it and of the other paths that come close."""
        if not (is_sparse(self.panel) or self.panel.censor.any()):
            found = yield from self.by_two_stage(earlier)
            if found[0].form.random:
                return found[0].theta, [one.estimate for one in found]
        ranked = yield from replace(self, panel=self.panel.spaced(ENOUGH))._by_laplace(earlier)
        return ranked[0], [_as_estimate(theta) for theta in ranked]

    def _paths(self) -> list[_Path]:
        """Those to try, the simplest first."""
        if self.path:
            return [self.path]
        panel, paths = self.panel, [kind() for kind in _PATH_HANDICAPS]
        if panel.destructive and panel.n_units >= 10 and len(np.unique(panel.time)) > 3:
            # One reading a unit cannot rule out a slight bend, and a straight line's limits would ignore it.
            paths.remove(Linear())
        if panel.destructive or panel.scale.response != "log":
            paths.remove(Paris())
        named = set(self.effects or ()) - {"level"}
        others = [kind() for kind in _BUILT_IN.values() if named <= set(kind()._free)]
        return [path for path in paths if named <= set(path._free)] or others

    def _form(self, path: _Path, effects: Mapping[str, str]) -> Form:
        key = path, frozenset(effects.items())
        form = self.forms.get(key) or self.forms.setdefault(
            key, Form.build(path, effects, self.structure, self.panel)
        )
        return replace(form, window=path._window(*time_span(self.panel))) if path._timing else form

    def _fit(self, form: Form, start: Estimate | None = None) -> Task[SecondStage]:
        return fit_two_stage(form, self.panel, start, self.tol, self.max_iter)

    # On two-stage fits

    def _stepwise(self, earlier: Sequence[Estimate]) -> Task[list[SecondStage]]:
        if self.panel.n_units > (10 if self.path else 2) * ENOUGH and not (self.path and self.effects):
            few = replace(self, panel=replace(self.panel.spaced(ENOUGH), source=None))
            best, *others = yield from few._stepwise(earlier)
            return [(yield from self._fit(best.form, replace(best.estimate, deviations=None))), *others]
        starts = [self._resampled(one) for one in earlier if self._has_readings_for(one.form)]
        found = [] if starts else (yield from self._try(self._paths()[0]))
        for start in starts:
            found.append((yield from self._refined(start.form, start)))
        if len(found) == 1 and not self.path and (not starts or isinstance(found[0].form.curve.path, Linear)):
            for path in self._rivals(found[0]):
                with suppress(np.linalg.LinAlgError):  # a shape that the readings say nothing of
                    found += yield from self._try(path)
        if not found:
            raise DataError(
                "There are too few readings, or too few different times, for this path. "
                "Add readings, give start= if it is known, or use path='linear'."
            )
        return _ranked([one for one in found if one.form.random] or found)

    def _resampled(self, earlier: Estimate) -> Estimate:
        """An earlier estimate, with the fits of the units that the panel copies."""
        source, fits = self.panel.source, earlier.deviations
        copied = None if source is None or fits is None or source.max() >= len(fits) else fits[source]
        return Estimate(earlier.form, earlier.location, earlier.beta, copied, earlier.penalty)

    def _rivals(self, first: SecondStage) -> list[_Path]:
        """The other paths; for a straight line, those that bend the way its residuals do."""
        others = [path for path in self._paths() if path != first.form.curve.path]
        if not isinstance(first.form.curve.path, Linear):
            return others
        bend, heterogeneity = first.stages.once(bend_tests)[first.index]
        straight = bend**2 < _BEND_SHARE * np.log(first.counts.sum())
        if straight and (heterogeneity < _ADD_Z or self.effects is not None):
            return []
        return [path for path in others if path._bend != (-1 if bend > 0 else 1)]

    def _try(self, path: _Path) -> Task[list[SecondStage]]:
        """The best form of one path, if the readings are enough for any."""
        wanted = dict(self.effects or _default_effects(path))
        options = [wanted, {}] if self.effects else [self._level | wanted, wanted, _first_effect(path), {}]
        form = next(filter(self._has_readings_for, (self._form(path, effects) for effects in options)), None)
        return [(yield from self._refined(form))] if form and self._has_times_for(form) else []

    @property
    def _level(self) -> dict[str, str]:
        return {} if self.panel.known_start else {"level": "normal"}

    def _has_readings_for(self, form: Form) -> bool:
        """Whether readings are left to measure σ once each unit has its fit; a form that we choose needs more."""
        panel, k = self.panel, len(form.random)
        needed = len(form.fixed) + panel.stress.shape[1] + (1 if self.effects is not None else min(k + 1, 3))
        if self.effects is None and k > min(max(2, panel.n_units // _UNITS_PER_EFFECT), MAX_EFFECTS):
            return False
        plenty = len(panel.time) - panel.n_units * (k + 1) >= needed  # which saves counting them
        return plenty or np.maximum(reading_counts(form, panel) - k, 0).sum() >= needed

    def _has_times_for(self, form: Form) -> bool:
        """Whether there are as many different times as the curve has parameters, a known start counting as both."""
        time, needed = self.panel.time, len(form.curve.path._free) + 1
        return (
            self.panel.counts.max() >= needed
            or len(np.union1d(time, [] if form.curve.free_level else [0])) >= needed
        )

    def _refined(self, form: Form, start: Estimate | None = None) -> Task[SecondStage]:
        """Fit a form, then add, drop or change one effect at a time while that lowers the criterion."""
        fit = yield from self._fit(form, start)
        tried = [fit.form.effects]
        while self.effects is None and fit.form.random:
            if fit.form.fixed and fit.form.gaussian.at_bounds(fit.estimate.location):
                break  # the path has turned into another, and more effects would only wander
            for effects in _neighbours(fit):
                form = self._form(fit.form.curve.path, effects)
                if effects not in tried and self._has_readings_for(form):
                    tried.append(effects)
                    rival = yield from self._fit(form, _restated(fit, form))
                    if _ranked([fit, rival])[0] is rival:
                        fit = rival
                        break
            else:
                break
        return fit

    # On Laplace's likelihood, for sparse or censored readings

    def _by_laplace(self, earlier: Sequence[Estimate]) -> Task[list[Theta]]:
        """A rough fit of the best form, then of other paths that come close."""
        exact, refusals = _exact_readings(self.panel), []
        starts: list[Theta] = []
        for path in [one.form.curve.path for one in earlier] or self._paths():
            try:
                yield from replace(self, panel=exact, path=path)._add_starts(path, starts)
            except (DataError, np.linalg.LinAlgError) as error:
                refusals.append(error if isinstance(error, DataError) else DataError(UNFITTABLE))
        if not starts:
            raise refusals[0]
        forms = [start.population.form for start in starts]
        distinct = [form for place, form in enumerate(forms) if form not in forms[:place]]
        starts = [
            self._likeliest([one for one in starts if one.population.form == form]) for form in distinct
        ]
        if len(starts) == 1:
            return starts
        best_of_path: dict[type, Theta] = {}
        tol = _ROUGH / self.panel.n_units
        for fit in _ranked([fit_marginal(start, self.panel, tol, self.max_iter, 1) for start in starts]):
            best_of_path.setdefault(type(fit.form.curve.path), fit.theta)
        return list(best_of_path.values())

    def _add_starts(self, path: _Path, starts: list[Theta]) -> Task[None]:
        """Add a start for each set of effects that is worth trying on a path."""
        panel, sparse, first = self.panel, is_sparse(self.panel), _first_effect(path)
        if panel.destructive:
            check_destructive(path, self.effects)
        fit = (yield from self.by_two_stage(check=not sparse))[0]
        if fit.form.random:
            starts.append(fit.theta)
            if not (sparse or panel.censor.any()):
                return
            # Units' own fits can go astray on so few readings, or on bounds: start from a pooled curve too.
            fit = yield from self._fit(self._form(path, {}))
        if self.effects is not None:  # in a destructive test, the noise stands for the level
            options = [
                {name: one for name, one in self.effects.items() if name != "level" or not panel.destructive}
            ]
        elif panel.destructive:
            options = [{}, first] if koenker_z(fit.residuals, panel.value) > 1 else [{}]
        else:
            options = [first] if panel.known_start else [first, self._level | first]
        starts.extend(pooled_start(fit, self._form(path, effects)) for effects in options)

    def _likeliest(self, starts: list[Theta]) -> Theta:
        def log_likelihood(start: Theta) -> float:
            with suppress(np.linalg.LinAlgError):
                return float(np.fmax(log_marginal(start, self.panel, 1).sum(), -np.inf))
            return -np.inf

        return max(starts, key=log_likelihood) if len(starts) > 1 else starts[0]


def _ranked(fits: list[_Fit]) -> list[_Fit]:
    """The best fit by the criterion, then those that come close to it."""
    if len(fits) == 1:
        return fits
    closest = fits[int(np.argmin([fit.deviance for fit in fits]))]
    n_readings = int(reading_counts(closest.form, closest.panel).sum())
    criterion = Criterion(n_readings, lag_one_autocorrelation(closest.residuals, closest.panel.unit))
    return [fits[place] for place in criterion.ranked([_as_candidate(fit) for fit in fits], _CLOSE)]


def _as_candidate(fit: SecondStage | Maximum) -> Candidate:
    form, path = fit.form, fit.form.curve.path
    handicap = _DISTRIBUTION_HANDICAPS.get(form.effects.get(path._amplitude or "", ""), 0.0)
    handicap += _PATH_HANDICAPS.get(type(path), 0.0)
    return Candidate(fit.deviance, len(form.distributions) + len(form.basis), handicap, fit.converged)


def _default_distribution(path: _Path, name: str) -> str:
    """Lognormal for what must be positive; Paris's constants are normal, as in Lu & Meeker (1993)."""
    if isinstance(path, Custom):
        return "lognormal" if path.initial.get(name, 0) > 0 else "normal"
    signed = name in path._terms and name not in path._positive
    return "normal" if name in ("level", "power") or signed or isinstance(path, Paris) else "lognormal"


def _varying(path: _Path) -> list[str]:
    return [name for name in path._varying if name in path._free]


def _first_effect(path: _Path) -> dict[str, str]:
    """The parameter that sets the speed."""
    return {name: _default_distribution(path, name) for name in (_varying(path) or path._free)[:1]}


def _default_effects(path: _Path) -> dict[str, str]:
    """Where the search starts: with that one, and any others that usually vary."""
    return _first_effect(path) | {name: _default_distribution(path, name) for name in _varying(path)}


def _neighbours(fit: SecondStage) -> Iterator[dict[str, str]]:
    """The effects with one added, swapped, dropped, or given another distribution. One always sets the speed."""
    form, path, effects = fit.form, fit.form.curve.path, fit.form.effects
    speeds = form.speeds
    if form.fixed:
        heterogeneity = fit.stages.once(heterogeneity_tests)[fit.index]
        for place in np.argsort(-heterogeneity)[: np.count_nonzero(heterogeneity > _ADD_Z)]:
            name = form.curve.names[form.fixed[place]]
            added = {name: _default_distribution(path, name)}
            yield effects | added
            if name in speeds and len(speeds & set(effects)) == 1:
                yield {other: one for other, one in effects.items() if other not in speeds} | added
    for name, z in zip(effects, fit.variance_z.tolist(), strict=True):
        if z < _KEEP_Z and speeds & set(effects) - {name}:
            yield {other: one for other, one in effects.items() if other != name}
    if (name := path._amplitude or "") in effects:
        yield from (effects | {name: one} for one in _likely_distributions(fit, name))


def _likely_distributions(fit: SecondStage, name: str) -> list[str]:
    """Those worth trying for a rate or span, by the look of the units' fits."""
    effects, row = fit.form.effects, list(fit.form.effects).index(name)
    w, centre = fit.deviations[:, row], fit.estimate.location[fit.form.random[row]]
    if effects[name] == "lognormal":
        if fit.penalised and len(effects.keys() - {"level"}) > 1:
            return []  # the units' own values of it are not known well enough to show a distribution
        shrunk_tail = fit.penalised and not len(fit.estimate.beta) and np.mean(w**2) > 0.25
        return ["weibull", "normal"] if shrunk_tail or _left_skewed(w) else []
    if (values := w + centre).min() <= 0:
        return ["weibull", "normal"]
    normal, lognormal = bool(values.std() < _MAX_NORMAL_CV * centre), not _left_skewed(np.log(values))
    return ["weibull"] + ["normal"] * normal + ["lognormal"] * lognormal


def _left_skewed(logs: Array) -> bool:
    """Whether the logs of an effect trail off downward, as they do when some units barely move."""
    logs, n = logs - logs.mean(), len(logs)
    return bool((logs**3).sum() < -_SKEW_Z * np.sqrt(6 * n) * (logs @ logs / n) ** 1.5)


def _restated(fit: SecondStage, form: Form) -> Estimate | None:
    """A start for another form of the same path; None from a fit that did not converge, which may be far astray."""
    estimate = fit.estimate
    if form.curve != estimate.form.curve or not fit.converged:
        return None
    same = np.array(estimate.form.gaussian.distributions) == np.array(form.gaussian.distributions)
    location = np.where(same, estimate.location, form.gaussian.location_of(estimate.centre.medians()))
    return Estimate(form, location, estimate.beta)


def _as_estimate(theta: Theta) -> Estimate:
    form, location = theta.population.form, theta.population.location
    skewed = [name not in GAUSSIAN for name in form.distributions]
    return Estimate(form, np.where(skewed, np.exp(location), location), theta.beta)


def _exact_readings(panel: Panel) -> Panel:
    """The readings on which starts are found."""
    if not panel.censor.any():
        return panel
    if np.count_nonzero((panel.censor == 0) & ((panel.time > 0) | (not panel.known_start))) < 3:
        raise DataError(
            "Nearly every reading is censored, which leaves too few to fit a path. "
            "The censored column must be 0 for an exact reading."
        )
    # Without a reading, a unit's history of stress would change.
    return panel.select(panel.censor == 0) if panel.steady else panel
