"""The NLMEMaximumLikelihood estimator."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...._core.fit import Fit
from ...._panel import Panel
from ....exceptions import DataError
from ....paths import Paris, _Path
from ..checks import UNFITTABLE, widening
from ..choice import ENOUGH, Search, candidate_paths, contending, default_effects
from ..coordinates import Point
from ..laws import GAUSSIAN
from ..likelihood_checks import is_thin
from ..likelihood_fit import DestructiveFit, LikelihoodFit
from ..marginal import fit_marginal, log_evidence, with_some_spread
from ..population import Form, Population
from ..stages import Stages
from ..start import Estimate
from ..two_stage import fit_stages
from .base import MixedEffectModel

_ROUGH = 0.01  # of log-likelihood: the precision to which candidates are compared


@dataclass(kw_only=True, eq=False, repr=False)
class NLMEMaximumLikelihood(MixedEffectModel):
    """Paths of a known form whose parameters vary between units, fitted by maximum likelihood.

    A reading is level ± g(t) plus noise, and a unit fails when its path, without the noise, reaches
    the threshold. Units may have few readings, or censored ones. Where each has only one, as in a
    destructive test, the scatter is a difference in level between units, and is part of the life.

    Parameters
    ----------
    {shared_path_parameters}
    censored : column, default=None
        A column of ``X`` that is 1 where the true value lies above the reading, −1 where it lies below,
        and 0 where the reading is exact.
    {shared_parameters}

    Attributes
    ----------
    {shared_path_attributes}
    n_nodes_ : int
        The nodes of the adaptive quadrature for each effect; 1 is Laplace's method.
    {shared_attributes}

    Examples
    --------
    >>> from degrakit import NLMEMaximumLikelihood
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = NLMEMaximumLikelihood(threshold=1.6, response="log", path="paris").fit(X, y)
    >>> round(model.percentile_(0.5), 3)
    0.12
    """

    censored: Hashable | None = None

    def _censored_column(self) -> Hashable | None:
        return self.censored

    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> Fit:
        earlier = warm if isinstance(warm, LikelihoodFit) else None
        found = [] if is_thin(panel) or panel.censor.any() else self._search(panel, warm)
        if found and found[0].form.random:
            start, contenders = _two_stage_point(found[0]), tuple(one.estimate for one in found)
        else:
            ranked = self._choose(panel.spaced(ENOUGH), earlier)
            start, contenders = ranked[0], tuple(map(_estimate, ranked))
        same = earlier is not None and earlier.population.form == start.population.form
        best = fit_marginal(
            start, panel, self.tol, self.max_iter, earlier.n_nodes if earlier and same else None
        )
        if not np.isfinite(best.deviance):
            raise DataError(UNFITTABLE)
        point = best.point if panel.destructive else with_some_spread(best.point, panel)
        return (DestructiveFit if panel.destructive else LikelihoodFit)(
            population=point.population,
            beta=point.beta,
            noise_variance=point.noise,
            contenders=contenders,
            n_nodes=best.order,
            converged=best.converged,
            n_iter=best.n_iter,
        )

    def _choose(self, panel: Panel, warm: LikelihoodFit | None) -> list[Point]:
        """A rough fit of the best form, then of other paths that come close, by Laplace's likelihood."""
        named = self._named_path()
        paths = [named] if named else candidate_paths(panel, self.effects)
        paths = [one.form.curve.path for one in warm.contenders] if warm and warm.contenders else paths
        exact, refusals = _exact_readings(panel), []
        starts: list[Point] = []
        for path in paths:
            try:
                starts.extend(self._starts(path, exact))
            except DataError as refusal:
                refusals.append(refusal)
            except np.linalg.LinAlgError:
                refusals.append(DataError(UNFITTABLE))
        if not starts:
            raise refusals[0]
        starts = _likeliest_of_each_form(starts, panel)
        if len(starts) == 1:
            return starts
        fits = [fit_marginal(start, panel, _ROUGH / panel.n_units, self.max_iter, 1) for start in starts]
        ranked: dict[type, Point] = {}
        for one in contending(fits):
            ranked.setdefault(type(one.form.curve.path), one.point)
        return list(ranked.values())

    def _starts(self, path: _Path, exact: Panel) -> Iterator[Point]:
        """A start for each set of effects that is worth trying on a path."""
        if exact.destructive:
            _check_destructive(path, self.effects)
        if is_thin(exact):
            stages = Search(exact, path, self.effects, self.covariance, self.tol, self.max_iter).run()[0]
        else:
            stages = replace(self, path=path)._search(exact, None)[0]
        if stages.form.random:
            yield _two_stage_point(stages)
            if not (is_thin(exact) or exact.censor.any()):
                return
            # Units' own fits can go astray on so few readings, or on bounds: start from a pooled curve too.
            form = Form.build(path, {}, self.covariance, exact)
            stages = fit_stages(form, exact, None, self.tol, self.max_iter)
        for effects in self._thin_effects(path, stages):
            yield _pooled_point(stages, Form.build(path, effects, self.covariance, exact))

    def _thin_effects(self, path: _Path, pooled: Stages) -> list[dict[str, str]]:
        """The effects to try where units have too few readings to show their own."""
        panel = pooled.panel
        if self.effects is not None:
            return [
                {name: law for name, law in self.effects.items() if name != "level" or not panel.destructive}
            ]
        pace = dict(list(default_effects(path).items())[:1])
        if panel.destructive:
            return [{}, pace] if widening(pooled.columns[-1], panel.value) > 1 else [{}]
        return [pace] if panel.known_start else [pace, {"level": "normal"} | pace]


def _likeliest_of_each_form(starts: list[Point], panel: Panel) -> list[Point]:
    def likelihood(start: Point) -> float:
        try:
            return float(np.fmax(log_evidence(start, panel, 1).sum(), -np.inf))
        except np.linalg.LinAlgError:
            return -np.inf

    kept: list[Point] = []
    for form in (start.population.form for start in starts):
        same = [start for start in starts if start.population.form == form]
        if all(start.population.form != form for start in kept):
            kept.append(max(same, key=likelihood) if len(same) > 1 else same[0])
    return kept


def _check_destructive(path: _Path, effects: Mapping[str, str] | None) -> None:
    if effects is not None and effects.get("level", "normal") != "normal":
        raise DataError(
            "With one reading a unit, the level's distribution is that of the scatter, which is normal. "
            "Use effects={'level': 'normal'}, with response='log' for a lognormal one."
        )
    if isinstance(path, Paris):
        raise DataError(
            "path='paris' needs several readings a unit, since its level sets its pace. Use path='exponential'."
        )


def _exact_readings(panel: Panel) -> Panel:
    """The readings on which starts are found."""
    if not panel.censor.any():
        return panel
    informative = (panel.time > 0) | (not panel.known_start)
    if np.count_nonzero((panel.censor == 0) & informative) < 3:
        raise DataError(
            "Nearly every reading is censored, which leaves too few to fit a path. "
            "The censored column must be 0 for an exact reading."
        )
    # Without a reading, a unit's history of stress would change.
    return panel.select(panel.censor == 0) if panel.steady else panel


def _two_stage_point(stages: Stages) -> Point:
    return Point(stages.population, stages.beta, stages.noise)


def _pooled_point(pooled: Stages, form: Form) -> Point:
    """A start from one curve through all units, whose scatter is shared between the effects and the noise."""
    old = pooled.form
    values = dict(
        zip(old.curve.names, Population(old, pooled.estimate.location, np.empty((0, 0))).at(()), strict=True)
    )
    values["level"] = form.curve.level_parameter(values.get("level", 0.0))
    location = np.array([values[name] for name in form.curve.names], dtype=float)
    location[form.logged] = np.log(np.maximum(location[form.logged], 1e-3))
    k, clock = len(form.random), pooled.panel.clock(pooled.beta)[0]
    slopes = Population(form, location, np.zeros((k, k))).gradient(clock, np.zeros(k))[1]
    variances = np.fmin(pooled.noise / (k + 1) / (slopes**2).mean(axis=1), 1.0)
    population = Population(form, location, form.assemble(form.spreads(np.diag(variances))))
    return Point(population, pooled.beta, pooled.noise / (k + 1))


def _estimate(point: Point) -> Estimate:
    population = point.population
    skewed = [law not in GAUSSIAN for law in population.form.laws]
    return Estimate(
        population.form, np.where(skewed, np.exp(population.location), population.location), point.beta
    )
