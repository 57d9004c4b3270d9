"""Many fits asked about life in the same array operations, as a bootstrap's replicates are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._numerics import Array
from .._numerics.delta import difference_steps

_MOST = 250  # fits in an ensemble, which bounds the memory and costs no speed


class Ensemble:
    """Fits of one class and ``form``. Element i of each question is put to the fit ``which[i]``.

    ``which`` is sorted, and has the shape of ``t`` and ``level``. This class asks each fit in turn. A family makes
    it quick by overriding ``cdf``, or ``cdf_variance`` too if its fits do.
    """

    def __init__(self, fits: Sequence[Any]) -> None:
        self.fits = fits

    def cdf(self, which: Array, t: Array, level: Array, stress: Array) -> Array:
        """As ``Fit.cdf``."""
        return self.in_turn(lambda index, rows: self.fits[index].cdf(t[rows], level[rows], stress), which)

    def cdf_variance(self, covariances: Array, which: Array, t: Array, level: Array, stress: Array) -> Array:
        """As ``Fit.cdf_variance``, given the covariance of each fit: (n_fits, p, p)."""
        return self.in_turn(
            lambda index, rows: self.fits[index].cdf_variance(
                covariances[index], t[rows], level[rows], stress
            ),
            which,
        )

    def delta_variance(
        self, covariances: Array, which: Array, t: Array, level: Array, stress: Array
    ) -> Array:
        """The delta method of ``Fit.cdf_variance`` for all the fits at once, for a quick ``cdf`` to use."""
        vectors, base = np.array([fit.vector for fit in self.fits]), self.cdf(which, t, level, stress)
        steps = difference_steps(vectors, np.diagonal(covariances, axis1=1, axis2=2))
        slopes = np.zeros((len(t), vectors.shape[1]))
        for index in np.flatnonzero(steps.any(axis=0)):
            shifted = vectors.copy()
            shifted[:, index] += steps[:, index]
            change, step = self.moved(shifted).cdf(which, t, level, stress) - base, steps[which, index]
            np.divide(change, step, out=slopes[:, index], where=step > 0)
        return np.maximum(np.einsum("mi,mij,mj->m", slopes, covariances[which], slopes), 0.0)

    def moved(self, vectors: Array) -> Ensemble:
        """Each fit at its row of ``vectors``."""
        return self._of([fit.moved(vector) for fit, vector in zip(self.fits, vectors, strict=True)])

    def tangent(self, covariances: Array, which: Array, t: Array, level: Array, stress: Array) -> Array:
        """(2, m) ``cdf_variance``, and dF / d log t at a fixed level, where both have a formula; else NaN."""
        return np.full((2, len(t)), np.nan)

    def rough(self) -> Ensemble:
        """The same fits, with any costly integral done by a rule of fewer nodes."""
        return self

    def take(self, members: Array) -> Ensemble:
        """Some of the fits, in order."""
        return self if len(members) == len(self.fits) else self._of([self.fits[index] for index in members])

    def _of(self, fits: Sequence[Any]) -> Ensemble:
        return Ensemble(fits) if type(self) is Ensemble else type(fits[0]).ensemble(fits)

    @staticmethod
    def in_turn(answer: Callable[[int, slice], Array], which: Array) -> Array:
        """Join the answers of each fit to its run of rows."""
        if len(which) and which[0] == which[-1]:
            return answer(which[0], slice(None))
        indexes, starts = np.unique(which, return_index=True)
        runs = map(slice, starts, [*starts[1:], len(which)])
        return np.concatenate([np.empty(0), *map(answer, indexes, runs)])


def ensembles(fits: Sequence[Any]) -> Iterator[tuple[list[int], Ensemble]]:
    """Any fits, sorted into ensembles: the places of each one's members, and the ensemble."""
    groups: dict[Any, list[int]] = {}
    for index, fit in enumerate(fits):
        groups.setdefault((type(fit), fit.form), []).append(index)
    for group in groups.values():
        for members in (group[start : start + _MOST] for start in range(0, len(group), _MOST)):
            yield members, type(fits[members[0]]).ensemble([fits[index] for index in members])
