"""Reasons to doubt a fit by maximum likelihood. A singular covariance is not one."""

import numpy as np

from ..._numerics.least_squares import inverses
from ..._panel import Panel
from .censoring import CensoredPosterior
from .checks import review_shape, widening
from .choice import ENOUGH
from .coordinates import Point
from .marginal import information

_CONFOUNDED = 1e-3  # the least eigenvalue of the variances' scaled information at which they are told apart


def is_thin(panel: Panel) -> bool:
    """Whether most units have no more than two readings."""
    counts = panel.counts - (panel.known_start & (panel.time[panel.first] == 0))
    return bool(2 * np.count_nonzero(counts <= 2) > panel.n_units)


def review_maximum(point: Point, panel: Panel, order: int) -> list[str]:
    """A sentence for each doubt."""
    form, doubts = point.population.form, review_shape(point.population)
    if not form.random:
        return doubts + _review_scatter(point, panel)
    if is_thin(panel):
        doubts += _review_variances(point, panel.spaced(ENOUGH), order)
    if form.structure == "shared" or form.pinned.any():
        doubts += _review_constraint(point, panel.spaced(ENOUGH))
    return doubts


def _review_scatter(point: Point, panel: Panel) -> list[str]:
    residual = CensoredPosterior(*point, panel).columns(np.empty((panel.n_units, 0)))[-1]
    # Censoring cuts one tail off the exact readings, unless their path is far from every bound.
    path, clear = panel.value - residual, panel.censor == 0
    for side in (1, -1):
        if (marked := panel.censor == side).any():
            clear &= side * path < np.median(side * panel.value[marked]) - np.sqrt(point.noise)
    if clear.sum() < 10 or not abs(widening(residual[clear], panel.value[clear])) > 3.3:
        return []
    return [
        "The scatter changes as units degrade, but the fit has them differ only in level. "
        "Try another response, or let the path's rate or span vary in effects."
    ]


def _review_variances(point: Point, panel: Panel, order: int) -> list[str]:
    form = point.population.form
    places = [*range(len(form.laws), len(form.laws) + len(form.basis)), -1]
    block = information(point, panel, order)[places][:, places]
    sizes = np.sqrt(np.abs(block.diagonal()) + 1e-300)
    if np.linalg.eigvalsh(block / np.outer(sizes, sizes))[0] > _CONFOUNDED:
        return []
    return [
        f"The readings cannot tell the spread of {' and '.join(map(repr, form.effects))} from their other scatter. "
        "Read units more often or at more different times, or name fewer effects."
    ]


def _review_constraint(point: Point, panel: Panel) -> list[str]:
    """A spread that is not free, against that of the units' effects given their readings."""
    population, units = point.population, CensoredPosterior(*point, panel)
    unseen = (population.root @ inverses(units.precision).mean(axis=0) @ population.root.T).diagonal()
    ratios = np.sqrt((units.mode @ population.root.T).var(axis=0) + unseen) / population.sd
    allowed = max(3.3 / np.sqrt(2 * panel.n_units - 2), 0.25)
    return [
        f"The fitted spread of {name!r} contradicts the units, which show {ratio:.2g} times as much, so the early "
        "percentiles are wrong. Use covariance='full' and a distribution whose spread is free, such as 'lognormal'."
        for name, ratio in zip(population.form.effects, ratios, strict=True)
        if abs(np.log(ratio)) > allowed
    ]
