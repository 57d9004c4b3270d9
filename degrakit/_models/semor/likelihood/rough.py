"""A quicker rule for the lives of units that have levels, for a bootstrap's replicates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...._numerics import Array
from ...._numerics.quadrature import normal_rule
from .population import Population

_ORDER = 7  # of the Gauss–Hermite rule over the level
_WIDEST = 1.1  # bandwidths for each standard deviation of the level, up to which that rule follows a kernel
_NEWTON_STEPS = 3
_SETTLED = 1e-2  # bandwidths in the last of them, which leave about its square
_REACH = 6.0  # standard deviations, of a level or of a kernel


class RoughPopulation(Population):
    """A stack with levels that integrates over the level, and not over the frailty.

    Given its level, a unit has failed if its frailty is above some least one, as in equation (8). That needs a path
    that rises with the frailty, and levels that matter less than the kernel's width. Other questions get the full rule.
    """

    @property
    def n_nodes(self) -> int:
        return _ORDER

    @np.errstate(all="ignore")
    def kernel_cdfs(self, clock: Array, level: Array) -> Array:
        least, sound = self._least_frailties(clock[:, None], level[:, None])
        weights = normal_rule(1, _ORDER)[1]
        chances = np.tensordot(weights, self.frailty.exceeds(least.T[..., None]), 1)
        return self._mended(chances, sound, Population.kernel_cdfs, clock, level)

    @np.errstate(all="ignore")
    def gradient(self, clock: Array, level: Array) -> Array:
        least, sound = self._least_frailties(clock[:, None], level[:, None])
        (nodes,), weights = normal_rule(1, _ORDER)
        gradient = self._gradient_at_crossings(least, clock[:, None], nodes, weights)
        return self._mended(gradient, sound, Population.gradient, clock, level)

    def _mended(
        self, answers: Array, sound: Array, ask: Callable[..., Array], clock: Array, level: Array
    ) -> Array:
        """The answers, with the full rule's in place of those that are not sound."""
        if len(rest := np.flatnonzero(~sound)):
            full = Population(
                self.curve, self.frailty, self.noise_variance, self.level_slope, self.level_variance
            )
            for at in full.batches(len(rest)):
                answers[rest[at]] = ask(full.take(rest[at]), clock[rest[at]], level[rest[at]])
        return answers

    def _least_frailties(self, clock: Array, level: Array) -> tuple[Array, Array]:
        """At each node, the frailty whose path is at the level, by Newton's method; and where the rule is sound."""
        (nodes,), width = normal_rule(1, _ORDER)[0], self.frailty.bandwidth
        target = level - self.level_variance**0.5 * nodes
        least = self.curve.inverse(target) / clock
        for _ in range(_NEWTON_STEPS):
            value, slope = self.curve(least * clock)
            step = (target - value - self.level_slope * (least - 1)) / (slope * clock + self.level_slope)
            least += step
        sound = (np.abs(step) < _SETTLED * width) & (least > 0)
        sound[:, 1:] &= np.abs(np.diff(least) / np.diff(nodes)) < _WIDEST * width
        return least, sound.all(axis=1) & self._rises(clock, level)

    def _rises(self, clock: Array, level: Array) -> Array:
        """Whether the path rises with the frailty wherever it is in reach of the level."""
        curve, frailty = self.curve, self.frailty
        youngest = curve.inverse(level + self.level_slope - _REACH * self.level_variance**0.5)
        oldest = clock * (frailty.centres.max(axis=1, keepdims=True) + _REACH * frailty.bandwidth)
        # The slope is least at a knot, on either side of the last, or at an end of the range.
        ages = np.hstack([youngest, curve.knots, np.nextafter(curve.end, np.inf), oldest])
        slopes = curve(np.clip(ages, youngest, np.maximum(oldest, youngest)))[1]
        return (slopes * clock + self.level_slope > 0).all(axis=1)
