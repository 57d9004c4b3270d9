"""Which of the ranked models to keep, what weight each gets in a blend, and whether they agree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.fit import Fit, read_fit
from .._core.life import Condition, read_level
from .._estimator.model import DegradationModel
from .._findings import Finding, caution, grave, note
from .._numerics import Array
from .._panel.encoding import Encoding
from .._saved import State
from .._selection.ranking import FRACTIONS, std_error
from ..exceptions import DataError
from .pace import PACE, LatestPace

_CLOSE = 0.25  # in log-density a reading
_TIED = 1e-6  # likewise: scores that differ by rounding alone
_MOST_SHAPES = 2  # that share one vote; a third gained nothing, and each must be resampled
_APART = 1.25  # the ratio of lives that counts as disagreement
_REACH = np.array([2.0, 10.0])  # the B10 and median, in test lengths, that a free-form curve is trusted for


class Contender(NamedTuple):
    """As much of a fitted candidate as its lives need."""

    fit: Fit
    encoding: Encoding

    def lives(self, threshold: Any, at: Any) -> Array:
        """B10 and the median; NaN if this model cannot give them."""
        try:
            level, stress = read_level(threshold, self.encoding, self.fit), self.encoding.covariates.at(at)
        except DataError:
            return np.full(len(FRACTIONS), np.nan)
        return Condition(level, stress).quantile(self.fit, FRACTIONS) * self.encoding.scale.time

    def to_state(self) -> State:
        return {"fit": self.fit.to_state(), "encoding": self.encoding.to_state()}

    @classmethod
    def from_state(cls, fit: State, encoding: State) -> Contender:
        read = Encoding.from_state(**encoding)
        return cls(read_fit(read.scale, **fit), read)


class Choice(NamedTuple):
    rivals: list[str]
    """The chosen model, then all that score about as well or better."""
    passed_over: dict[str, str]
    """Why each model with a better score was not chosen."""


def uncontradicted(scores: Mapping[str, Array], models: Mapping[str, DegradationModel]) -> dict[str, Array]:
    """The scores of the models that the readings do not refute, of which there must be some."""
    refuted = {
        name: one.message
        for name in scores
        for one in models[name]._state().findings
        if one.severity == "contradicted"
    }
    if len(refuted) == len(scores):
        raise DataError(f"The readings contradict every model that was ranked. {refuted[next(iter(scores))]}")
    return {name: score for name, score in scores.items() if name not in refuted}


class Field:
    """The ranked models, each with the flaws that its score cannot show. ``scores`` is in rank order."""

    def __init__(self, scores: Mapping[str, Array], models: Mapping[str, DegradationModel]) -> None:
        self.scores, self.models = scores, models
        self._flaws = {name: _Flaws.of(models[name]) for name in scores}

    def choose(self, among: Iterable[str] | None = None) -> Choice:
        """The best-scoring model that is sound, or a near-equal with fewer flaws."""
        flaws, names = self._flaws, list(among or self.scores)
        near = self._as_good(names, min(names, key=lambda name: flaws[name].overreaches))
        chosen = min(near, key=flaws.__getitem__)
        better = names[: names.index(chosen)]
        rivals = dict.fromkeys([chosen, *better, *near])
        return Choice(list(rivals), {name: flaws[name].beside(flaws[chosen]) for name in better})

    def weigh(self, usual: bool) -> pd.Series:
        """The shares of a blend, that of the chosen model first.

        That model has one vote. A score rewards modelling the noise rather than the life, so among the ``usual``
        candidates the paths, the common curve and the latest pace each have a vote too, whatever the others score.
        Among a user's own candidates, the second vote goes to those that score about as well as the chosen one.
        """
        chosen = self.choose().rivals[0]
        state = self.models[chosen]._state()
        voters: dict[type | None, list[str]] = {}
        for name in self.scores:
            model = self.models[name]
            if _comparable(model._state().encoding, state.encoding) and (not usual or model._own_vote):
                voters.setdefault(type(model) if usual else None, []).append(name)
        votes = Counter({chosen: 1.0})
        for names in voters.values():
            sharing = self._shapes(names)[: _MOST_SHAPES if usual else None]
            votes.update(dict.fromkeys(sharing, 1 / len(sharing)))
        if usual and LatestPace.suits(state.panel):
            votes[PACE] = 1
        weights = pd.Series(dict(votes.most_common()), dtype=float, name="weight").rename_axis("model")
        return weights / weights.sum()

    def _shapes(self, names: list[str]) -> list[str]:
        """The best of these, and its near-equals with no graver flaw; of one shape on two scales, the better."""
        best = self.choose(names).rivals[0]
        shapes: dict[str, str] = {}
        for name in (best, *self._as_good(names, best)):
            if self._flaws[name][:-1] <= self._flaws[best][:-1]:
                settings = self.models[name].get_params() | {"response": None}
                shapes.setdefault(repr((type(self.models[name]), settings)), name)
        return list(shapes.values())

    def _as_good(self, names: list[str], leader: str) -> list[str]:
        """At most two standard errors below the leader, and close to it: one wild unit makes any error large."""
        scores = self.scores
        means = {name: scores[name][0].sum() / scores[name][1].sum() for name in names}
        margins = {name: np.fmin(2 * std_error(scores[name], scores[leader]), _CLOSE) for name in names}
        return [name for name in names if means[leader] - means[name] <= margins[name] + _TIED]


def disagreement(lives: pd.DataFrame, blended: bool) -> list[Finding]:
    """A finding, if any of these models gives a life far from that of the first."""
    for column, label in (("b10", "B10"), ("median", "the median life")):
        known, chosen = lives[column].dropna(), lives[column].iloc[0]
        if ((known > _APART * chosen) | (known < chosen / _APART)).any():
            other = known.idxmin() if known.min() < chosen / _APART else known.idxmax()
            message = (
                f"Models that fit the readings well disagree about {label}: {lives.index[0]} gives "
                f"{chosen:.4g}, but {other} gives {known[other]:.4g}. The intervals "
                f"{'allow for that. To narrow them,' if blended else 'do not allow for that:'} "
                "test for longer, or name the shape that the physics gives."
            )
            return [note("models_disagree", message) if blended else caution("models_disagree", message)]
    return []


def _comparable(one: Encoding, other: Encoding) -> bool:
    """Whether two models read the data alike, so that a question for one can be put to the other."""
    alike = one.layout == other.layout and one.scale.sign == other.scale.sign
    return alike and one.covariates.like(other.covariates)


class _Flaws(NamedTuple):
    """What a score cannot see, the gravest first."""

    overreaches: bool
    unconverged: bool
    endless: bool
    n_doubts: int

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: DegradationModel) -> _Flaws:
        state, overreaches, endless = model._state(), False, False
        if model.threshold is not None:
            fit = state.fit
            condition = Condition(read_level(model.threshold, state.encoding, fit), np.zeros(len(fit.beta)))
            lives, far = condition.quantile(fit, FRACTIONS), _REACH * state.panel.clock(fit.beta)[0].max()
            continued = fit.extrapolation(far, condition.levels(far), condition.stress)
            overreaches, endless = bool(continued and (lives > far).any()), bool(np.isinf(lives[-1]))
        return cls(overreaches, not model.converged_, endless, len(grave(state.findings)))

    def beside(self, chosen: _Flaws) -> str:
        reasons = (
            "its free-form curve would have to be continued far beyond the readings",
            "it did not converge, and a near-equal did",
            "it has most units never failing, and a near-equal does not",
            "a near-equal raised fewer doubts",
        )
        found = (why for why, own, other in zip(reasons, self, chosen, strict=True) if own != other)
        return f"Passed over: {next(found, 'it does not score clearly better')}."
