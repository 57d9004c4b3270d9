"""The marginal likelihood when each unit belongs to one of two groups, which differ in the location of one effect."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from ...._numerics import Array
from ...._panel import Panel
from .marginal import Coordinates, Marginal
from .population import Population, Theta


class Split(NamedTuple):
    """How the weak group differs from the main one."""

    place: int
    """Of the effect, among the curve's names."""
    gap: float
    """The log of the ratio of its values."""
    log_odds: float
    """That a unit is weak."""

    @property
    def log_shares(self) -> Array:
        """Of the main group and the weak one."""
        return log_expit(np.array([-self.log_odds, self.log_odds]))

    def weak(self, main: Population) -> Population:
        return replace(main, location=main.location + self.gap * np.eye(len(main.location))[self.place])


@dataclass(frozen=True, eq=False)
class _SplitCoordinates(Coordinates):
    """The gap and the log-odds follow β in x."""

    split: Split

    def of(self, theta: Theta, least: Array | float = 0.0) -> Array:
        return np.insert(super().of(theta, least), -1, self.split[1:])


class TwoGroups(Marginal):
    """Each unit's likelihood is the average of those that it has in the two groups, weighted by their shares."""

    def __init__(self, near: Theta, split: Split, panel: Panel, order: int) -> None:
        self.coordinates, self.panel = _SplitCoordinates(near.population.form, split), panel
        weak = near._replace(population=split.weak(near.population))
        self._place, self._groups = split.place, [Marginal(one, panel, order) for one in (near, weak)]

    def terms(self, points: Array) -> tuple[Array, Array]:
        main, gap, log_odds = np.delete(points, [-3, -2], axis=1), points[:, -3], points[:, -2:-1]
        weak = main.copy()
        weak[:, self._place] += gap
        (in_main, main_scores), (in_weak, weak_scores) = map(Marginal.terms, self._groups, (main, weak))
        in_main, in_weak = in_main + log_expit(-log_odds), in_weak + log_expit(log_odds)
        chance = expit(in_weak - in_main)[..., None]  # that each unit is weak, given its readings
        # Fisher's identity: the score is the posterior mean of the scores that the groups would give.
        weak_scores = np.where(chance > 0, chance * weak_scores, 0.0)
        scores = np.where(chance < 1, (1 - chance) * main_scores, 0.0) + weak_scores
        by_split = [weak_scores[..., self._place, None], chance - expit(log_odds)[..., None]]
        return np.logaddexp(in_main, in_weak), np.concatenate(
            [scores[..., :-1], *by_split, scores[..., -1:]], axis=-1
        )
