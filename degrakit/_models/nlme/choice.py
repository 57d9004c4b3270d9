"""The choice of a path and of its effects, by Schwarz's criterion."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._numerics import Array
from ..._numerics.least_squares import cross_products, steady_inverse
from ..._panel import Panel
from ...exceptions import DataError
from ...paths import Custom, Exponential, Linear, Logarithmic, Paris, Power, Saturating, _Path
from .marginal import Maximum
from .population import MAX_EFFECTS, Form
from .stages import LEAST_NOISE, Stages
from .start import Estimate
from .two_stage import fit_stages, spare_readings

ENOUGH = 500  # units on which the choice is made
_CONTENDS = 8.0  # a path this close to the best is tried again in a resample
_HINT = 3.0  # standard errors of evidence that make it worth trying a further effect
_PROOF = 4.0  # and that keep one without a trial
_HANDICAPS = {Saturating: 15.0, Logarithmic: 4.0, Exponential: 2.0}
"""Added to the criterion of paths that extrapolate more boldly than a power law: a ceiling needs proof."""
_LAW_HANDICAPS = {"lognormal": 0.0, "weibull": 4.0, "normal": 4.0}
"""The laws tried for a rate or span. The lognormal has the most early failures, so another needs proof."""
_Candidate = TypeVar("_Candidate", Stages, Maximum)


def default_effects(path: _Path) -> dict[str, str]:
    """The effects from which the search starts: the parameter that sets the pace, and both of Paris's."""
    free = [name for name in path._names if name not in path._held]
    return {name: default_law(path, name) for name in (free if isinstance(path, Paris) else free[:1])}


def default_law(path: _Path, name: str) -> str:
    """Lognormal for what must be positive; Paris's constants are normal, as in Lu & Meeker (1993)."""
    if isinstance(path, Custom):
        return "lognormal" if path.initial.get(name, 0) > 0 else "normal"
    return "normal" if name in ("level", "power") or isinstance(path, Paris) else "lognormal"


def candidate_paths(panel: Panel, effects: Mapping[str, str] | None) -> list[_Path]:
    """The paths that ``"auto"`` tries, the simplest first."""
    paths: list[_Path] = [Linear(), Power(), Exponential(), Logarithmic(), Saturating()]
    if panel.destructive and panel.n_units >= 10 and len(np.unique(panel.time)) > 3:
        # One reading a unit cannot rule out a slight bend, and a straight line's limits would ignore it.
        del paths[0]
    paths += [Paris()] if panel.scale.response == "log" and not panel.destructive else []
    return [path for path in paths if set(effects or ()) <= {"level", *path._names} - set(path._held)]


@dataclass(frozen=True, eq=False)
class Search:
    """The search on one panel. None for the path or the effects leaves that to be chosen."""

    panel: Panel
    path: _Path | None
    effects: Mapping[str, str] | None
    structure: str
    tol: float
    max_iter: int

    def run(self, earlier: Sequence[Estimate] = ()) -> list[Stages]:
        """The best fit, then those of other paths that come close to it.

        ``earlier`` holds their estimates on the data that the panel resamples. Where the readings are too
        few for any unit to have its own fit, the forms have no effects: one curve serves all units.
        """
        if self.panel.n_units > (10 if self.path else 2) * ENOUGH and not (self.path and self.effects):
            few = replace(self, panel=replace(self.panel.spaced(ENOUGH), source=None))
            best, *others = few.run([replace(one, own=None) for one in earlier])
            return [self._fit(best.form, replace(best.estimate, own=None)), *others]
        starts = [self._carried(one) for one in earlier if self._fits(one.form)]
        found = [self._refine(self._fit(one.form, one)) for one in starts]
        if not found:
            found = self._try(self.path or candidate_paths(self.panel, self.effects)[0])
        if len(found) == 1 and not self.path and (not starts or isinstance(found[0].form.curve.path, Linear)):
            found += [one for path in self._rivals(found[0]) for one in self._try_rival(path)]
        if not found:
            raise DataError(
                "There are too few readings, or too few different times, for this path. "
                "Add readings, give start= if it is known, or use path='linear'."
            )
        return contending([one for one in found if one.form.random] or found)

    def _carried(self, earlier: Estimate) -> Estimate:
        """An earlier estimate, with the fits of the units that the panel copies."""
        source, own = self.panel.source, earlier.own
        if source is None or own is None or source.max() >= len(own):
            return replace(earlier, own=None)
        return Estimate(earlier.form, earlier.location, earlier.beta, own[source], earlier.ridge)

    def _rivals(self, first: Stages) -> list[_Path]:
        """The other paths; for a straight line, those that bend the way its residuals do."""
        others = [path for path in candidate_paths(self.panel, self.effects) if path != first.form.curve.path]
        if not isinstance(first.form.curve.path, Linear):
            return others
        clock = np.maximum(self.panel.clock(first.beta)[0], 1e-300)
        rate = first.estimate.location[-1] + (
            first.own[:, -1][self.panel.unit] if "rate" in first.form.effects else 0
        )
        rise = clock * (rate if first.form.working.laws[-1] == "normal" else np.exp(rate))
        *columns, residual = first.columns
        products = cross_products([*columns, rise * np.log(clock), residual], self.panel.first)
        bend, unevenness = (values[-1] for values in _score_tests(first, products))
        if bend**2 < 0.7 * np.log(first.n_readings) and (unevenness < _HINT or self.effects is not None):
            return []
        ruled_out = (Logarithmic, Saturating) if bend > 0 else (Exponential,)
        return [path for path in others if not isinstance(path, ruled_out)]

    def _try(self, path: _Path) -> list[Stages]:
        """The best form of one path, if the readings are enough for any."""
        wanted = dict(self.effects or default_effects(path))
        options = [wanted, {}]
        if self.effects is None:
            level = {} if self.panel.known_start else {"level": "normal"}
            options = [level | wanted, wanted, dict(list(wanted.items())[:1]), {}]
        forms = (Form.build(path, effects, self.structure, self.panel) for effects in options)
        form = next(filter(self._fits, forms), None)
        return [self._refine(self._fit(form, None))] if form and self._enough_times(form) else []

    def _try_rival(self, path: _Path) -> list[Stages]:
        try:
            return self._try(path)
        except np.linalg.LinAlgError:  # a shape that the readings say nothing of
            return []

    def _fits(self, form: Form) -> bool:
        """Whether the readings and units are enough for the form; one that we choose needs more."""
        spare, k = spare_readings(form, self.panel), len(form.random)
        if self.effects is not None:
            return spare >= 1
        return spare >= min(k + 1, 3) and k <= min(max(2, self.panel.n_units // 3), MAX_EFFECTS)

    def _enough_times(self, form: Form) -> bool:
        """Whether there are as many different times, or times and stresses, as the curve has parameters."""
        panel, needed = self.panel, len(form.laws) + (not form.curve.free_level)
        if panel.counts.max() >= needed:
            return True
        return len(np.unique(panel.time if form.curve.free_level else np.append(panel.time, 0.0))) >= needed

    def _fit(self, form: Form, start: Estimate | None) -> Stages:
        return fit_stages(form, self.panel, start, self.tol, self.max_iter)

    def _refine(self, stages: Stages) -> Stages:
        """Add, drop or change one effect at a time while that lowers the criterion."""
        tried = [stages.form.effects]
        while self.effects is None and stages.form.random:
            if stages.form.common and stages.form.working.at_limits(stages.estimate.location):
                break  # the path has turned into another, and more effects would only wander
            for effects in self._neighbours(stages):
                form = Form.build(stages.form.curve.path, effects, self.structure, self.panel)
                if effects not in tried and self._fits(form):
                    tried.append(effects)
                    rival = self._fit(form, _restated(stages, form))
                    if np.argmin(_criteria([stages, rival])):
                        stages = rival
                        break
            else:
                break
        return stages

    def _neighbours(self, stages: Stages) -> Iterator[dict[str, str]]:
        form, path = stages.form, stages.form.curve.path
        effects = form.effects
        pace = set(path._pivots or path._names) & set(effects)
        if form.common:
            unevenness = _score_tests(stages, stages.grams)[1][: len(form.common)]
            for place in np.argsort(-unevenness)[: np.count_nonzero(unevenness > _HINT)]:
                name = form.curve.names[form.common[place]]
                added = {name: default_law(path, name)}
                yield effects | added
                if len(pace) == 1 and name in (path._pivots or path._names):
                    yield {other: law for other, law in effects.items() if other not in pace} | added
        for name, excess in zip(effects, stages.excess.tolist(), strict=True):
            if excess < _PROOF and pace - {name}:
                yield {other: law for other, law in effects.items() if other != name}
        if (name := path._amplitude or "") in effects:
            yield from (effects | {name: law} for law in _likely_laws(stages, name))


def _likely_laws(stages: Stages, name: str) -> list[str]:
    """The laws worth trying for a rate or span, by the look of the units' fits."""
    form, row = stages.form, list(stages.form.effects).index(name)
    fits, centre = stages.own[:, row], stages.estimate.location[form.random[row]]
    if (
        stages.estimate.ridge is not None
        and form.effects[name] == "lognormal"
        and len(form.effects.keys() - {"level"}) > 1
    ):
        return []  # the units' own values of it are not known well enough to show a law
    if form.effects[name] == "lognormal":
        drawn_in = (
            stages.estimate.ridge is not None and not len(stages.beta) and fits @ fits > 0.25 * len(fits)
        )
        return ["weibull", "normal"] if drawn_in or _left_skewed(fits) else []
    fits = fits + centre
    if fits.min() <= 0:
        return ["weibull", "normal"]
    return (
        ["weibull"]
        + ["normal"] * bool(fits.std() < 0.6 * centre)
        + ["lognormal"] * (not _left_skewed(np.log(fits)))
    )


def _left_skewed(logs: Array) -> bool:
    """Whether the logs of an effect trail off downward, as they do when some units barely move."""
    logs = logs - logs.sum() / len(logs)
    return bool((logs**3).sum() < -1.5 * np.sqrt(6 * len(logs)) * (logs @ logs / len(logs)) ** 1.5)


def _restated(stages: Stages, form: Form) -> Estimate | None:
    """A start for another form of the same path."""
    if form.curve.names != stages.form.curve.names or form.curve.anchored != stages.form.curve.anchored:
        return None
    location = stages.estimate.location.copy()
    for j, (old, new) in enumerate(zip(stages.form.working.laws, form.working.laws, strict=True)):
        if old != new:
            location[j] = np.exp(location[j]) if new == "normal" else np.log(max(location[j], 1e-3))
    return Estimate(form, location, stages.beta)


def _score_tests(stages: Stages, products: Array) -> tuple[Array, Array]:
    """For each common column, in standard errors: its pull on all units, and how much that differs by unit."""
    k = len(stages.ridge)
    cross = products[:, :k, k:-1]
    follow = stages.inverse @ cross
    within = products[:, k:-1, k:-1] - cross.swapaxes(1, 2) @ follow
    scores, information = products[:, k:-1, -1], np.einsum("nqq->nq", within)
    pull = scores.sum(axis=0) * np.sqrt(steady_inverse(within.sum(axis=0)).diagonal() / stages.noise)
    # The noise that would be left if each unit had the column to itself.
    informed = information > 1e-9 * np.einsum("nqq->nq", products[:, k:-1, k:-1]) + 1e-20
    gains = np.where(informed, scores**2 / information, 0.0).sum(axis=0)
    spare = stages.freedom - informed.sum(axis=0)
    left = np.where(
        spare > 2, np.maximum(stages.noise * stages.freedom - gains, 0.0) / spare + LEAST_NOISE, stages.noise
    )
    excess = (scores**2).sum(axis=0) / left - information.sum(axis=0)
    return pull, excess / np.sqrt(2 * (information**2).sum(axis=0) + 1e-20)


def contending(fits: list[_Candidate]) -> list[_Candidate]:
    """The best fit by the criterion, then those that come close to it."""
    if len(fits) == 1:
        return fits
    scores = _criteria(fits)
    return [
        fits[place]
        for place in np.argsort(scores, kind="stable")
        if scores[place] <= scores.min() + _CONTENDS
    ]


def _criteria(fits: Sequence[Stages | Maximum]) -> Array:
    """Schwarz's criterion, with the evidence discounted where residuals run on within units."""
    deviances = np.array([one.deviance for one in fits])
    closest = fits[int(np.argmin(deviances))]
    residual, unit = closest.columns[-1], closest.panel.unit
    carried = (residual[1:] * residual[:-1]) @ (unit[1:] == unit[:-1]) / (residual @ residual + 1e-300)
    carried = min(max(carried, 0.0), 0.95)
    penalties = [
        (len(one.form.laws) + len(one.form.basis)) * np.log(closest.n_readings)
        + _HANDICAPS.get(type(one.form.curve.path), 0.0)
        + (0.0 if one.converged else 1e6)
        + _LAW_HANDICAPS.get(one.form.effects.get(one.form.curve.path._amplitude or "", ""), 0.0)
        for one in fits
    ]
    return np.minimum(deviances, 1e30) * (1 - carried) / (1 + carried) + penalties
