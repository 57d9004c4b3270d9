"""Steps that neither wear nor noise explains, found with no model and told apart by what follows them.

Wear goes one way, so a step back is judged against the noise, and a step forward against the other steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from .._numerics import Array
from .._numerics.order import lower_quantile, sort_within
from .panel import Panel

_HARMLESS = 0.2  # of the range of a unit's readings, since less would hardly sway a fit
_SUSPECT = 3.0  # robust standard deviations, beyond which a step back is kept out of the measure of noise
_CLEAR = 5.0  # times the noise, or the large ordinary steps: a margin for tails heavier than the normal's
_FALSE_ALARM = 0.02  # for a whole panel; it widens that margin where few steps measure the noise
_UNDONE = 0.6  # the share of a jump that another must undo, for the readings between them to be strays
_LONGEST_RUN = 3  # of different strays in a row; one value repeated counts once
_ABRUPT = 4.0  # times the steps next to it, which a smooth bend does not reach
_WINDOW = 4  # the steps on each side that measure the noise nearby
_LOW = 0.3  # the quantile of the steps that first measures the noise, so that most of them may be false


class Jumps(NamedTuple):
    """Rows of a panel."""

    strays: Array
    """Readings away from their unit's path, which the others keep to."""
    setbacks: Array
    """The first reading after a lasting jump away from failure."""
    leaps: Array
    """The first reading after a lasting jump toward failure."""
    noise: float
    """The standard deviation of an ordinary step about its neighbours' trend, if there is any jump."""


def prevailing_sign(panel: Panel) -> int:
    """The way that readings move, by a vote of near and far pairs, which no few of them can sway."""
    rows, last, votes = np.arange(len(panel.unit)), np.repeat(panel.last, panel.counts), 0
    for share in (0.0, 0.1, 0.25):
        later = rows + np.repeat(np.maximum(1, (share * panel.counts).astype(int)), panel.counts)
        other, paired = panel.value.take(later, mode="clip"), later <= last
        votes += int(np.count_nonzero(paired & (other > panel.value)))
        votes -= int(np.count_nonzero(paired & (other < panel.value)))
    return -1 if votes < 0 else 1


def find_jumps(panel: Panel) -> Jumps:
    """The jumps in a panel whose values rise, in any units."""
    none = np.empty(0, dtype=int)
    rows = np.flatnonzero(panel.censor == 0)
    if len(rows) < 4:
        return Jumps(none, none, none, 0.0)
    exact = panel if len(rows) == len(panel.unit) else panel.select(panel.censor == 0)
    # A value that repeats is taken once, so that a run of placeholders is one stray.
    changed = exact.steps(exact.value) != 0
    changed[exact.first] = True
    distinct, size = exact if changed.all() else exact.select(changed), np.abs(exact.value).max() or 1.0
    steps = _Steps(distinct.with_values(distinct.value / size), coarse=len(distinct.unit) < 0.9 * len(rows))
    if steps.unremarkable():
        return Jumps(none, none, none, 0.0)
    stray, setbacks, leaps, noise = steps.classify()
    kept = rows[changed]
    return Jumps(rows[stray[np.cumsum(changed) - 1]], kept[setbacks], kept[leaps], noise * size)


class _Steps:
    """The step into each row of a panel; NaN in a unit's first."""

    def __init__(self, panel: Panel, coarse: bool) -> None:
        self.panel, self.step, self.span = panel, panel.steps(panel.value), panel.steps(panel.time)
        self.step[panel.first] = self.span[panel.first] = np.nan
        self.sizes = np.abs(self.step[~np.isnan(self.step)])
        # The residual of Gasser, Sroka and Jennen-Steinmetz (1986), scaled to the variance of a step.
        ratio = self.span / _shift(self.span, 1)
        self.bend = (self.step - ratio * _shift(self.step, 1)) / np.sqrt(1 + ratio + ratio**2)
        # Rounding two readings leaves their difference a standard deviation of the resolution over √6.
        self.floor = max(self.sizes.min(initial=1.0) / np.sqrt(6) * coarse, 1e-9)
        self.small = _quantile(self.sizes, _LOW)
        low = min(_quantile(np.abs(self.bend), _LOW), self.small)
        self.back = -self.step > _SUSPECT * max(low / ndtri((1 + _LOW) / 2), self.floor)

    def unremarkable(self) -> bool:
        if len(self.sizes) < 3:
            return True
        return not self.back.any() and self.sizes.max() < _CLEAR * self.small

    def classify(self) -> tuple[Array, Array, Array, float]:
        """A mask of the strays, the rows of the setbacks and of the leaps, and the noise."""
        panel, step, value = self.panel, self.step, self.panel.value
        first = panel.first[panel.unit]
        low, middle, high = self._by_unit(value, 0.1, 0.5, 0.9)
        large = np.abs(step) > _HARMLESS * (high - low)
        back = np.flatnonzero(self.back & large)
        partner = self._partners(back, np.abs(value - middle))
        ordinary = ~np.isnan(step)
        ordinary[back] = ordinary[partner] = False
        leap = large & self._leaps(ordinary)
        noise, margin = self._noise(ordinary & ~leap)
        clear = -step[back] > margin[back]
        back, partner = back[clear], partner[clear]

        stray = np.zeros(len(step), dtype=bool)
        stray[Panel.runs(np.minimum(back, partner), np.abs(back - partner))[1]] = True
        back, leaps = back[back == partner], np.flatnonzero(leap)
        gradual = np.fmin(_shift(step, 1), _shift(step, -1)) < step / _ABRUPT
        # A first step that is steep either way may be settling, unless it stands alone or dwarfs the rest.
        second = np.concatenate([rows[rows == first[rows] + 1] for rows in (back, leaps)])
        jump, start, later = np.abs(step[second]), value[second - 1], np.where(np.isnan(step), np.nan, value)
        rest = (np.fmax.reduceat(later, panel.first) - np.fmin.reduceat(later, panel.first))[
            panel.unit[second]
        ]
        alone = np.abs(start - np.median(value[panel.first])) > _UNDONE * jump
        dwarfs = jump > rest * np.where(start == 0, 1, _ABRUPT / 2)
        stray[second[alone | dwarfs] - 1] = True
        back = back[~gradual[back]]
        return stray, back[back > first[back] + 1], leaps[leaps > first[leaps] + 1], noise

    def _partners(self, back: Array, off_centre: Array) -> Array:
        """For each step back, the nearest step forward that it undoes or is undone by; itself if none."""
        panel, value, drop, partner = self.panel, self.panel.value, -self.step[back], back.copy()
        for length in range(1, _LONGEST_RUN + 1):
            free, best = partner == back, np.zeros(len(back))
            for side in (-length, length):
                other = np.clip(back + side, panel.first[panel.unit[back]], panel.last[panel.unit[back]])
                begin, end = np.minimum(back, other), np.maximum(back, other)
                resumes = value[end] - value[begin - 1] > (_UNDONE - 1) * drop
                score = self.step[other] + off_centre[begin]
                better = free & resumes & (self.step[other] > _UNDONE * drop) & (score > best)
                partner[better], best[better] = other[better], score[better]
        return partner

    def _leaps(self, ordinary: Array) -> Array:
        """The steps forward that dwarf both their neighbours and the large steps of all units."""
        panel, size = self.panel, np.where(ordinary, np.abs(self.step), np.nan)
        if not ordinary.any():
            return ordinary
        usual = np.fmax(self._by_unit(size, 0.5)[0], _quantile(size, _LOW))
        scaled = size / usual / np.fmax(1, self.span / self._by_unit(self.span, 0.5)[0])
        others = scaled[ordinary & (size < np.fmax.reduceat(size, panel.first)[panel.unit])]
        if len(others) < 2:
            return np.zeros_like(ordinary)
        # Where steps are very uneven, as in a gamma process of small shape, large ones are the rule.
        middling, great = np.quantile(others, [0.5, 0.9])
        limit = max(great, 1.0) * max(_CLEAR, (great / middling) ** 2) * (1 + 8 / len(others))
        limit = max(limit, self._largest_lump())
        beside = [_shift(size, by) * np.fmax(1, self.span / _shift(self.span, by)) for by in (1, -1)]
        # The step out of a jump that is spread over two readings does not excuse the step into it.
        smooth = size < _ABRUPT * np.fmin(*beside)
        restressed = (panel.steps(panel.stress) != 0).any(axis=1) & (_shift(panel.time, 1) > 0)
        return (self.step > 0) & (scaled > limit) & ~smooth & ~restressed

    def _largest_lump(self) -> float:
        """How many times its usual step a process that rises by random amounts may take, somewhere in the panel.

        The steps are taken as lognormal, whose tail is as heavy as a gamma or inverse Gaussian process's. Their
        spread is the lesser of two measures: that between neighbours, to which a bend adds nothing, and that of
        the large steps, to which tiny ones add nothing. A pair with a step back shows noise, and counts as even.
        """
        pace = self.step / self.span
        ratio = pace / _shift(pace, 1)
        gaps = np.where((pace > 0) & (ratio > 0), np.abs(np.log(ratio)), 0.0)[~np.isnan(ratio)]
        large = _quantile(np.abs(pace) / self._by_unit(np.abs(pace), 0.5)[0], 0.9)
        spread = min(_quantile(gaps, 0.5) / ndtri(0.75) / np.sqrt(2), np.log(large) / ndtri(0.9))
        return float(np.exp(-ndtri(_FALSE_ALARM / len(self.sizes)) * spread)) if len(gaps) else 0.0

    def _noise(self, ordinary: Array) -> tuple[float, Array]:
        """The noise of a step, and for each row the step back that it cannot explain."""
        panel, margins, noises = self.panel, [], []
        # The steps themselves bound the noise from above, where too few lie side by side to measure it.
        for errors, used in ((self.step, ordinary), (self.bend, ordinary & np.roll(ordinary, 1))):
            if not used.any():
                continue
            terms = np.column_stack([np.where(used, errors**2, 0.0), used])
            near = terms.copy()
            for by in range(1, _WINDOW + 1):
                same = (panel.unit[by:] == panel.unit[:-by])[:, None]
                near[by:] += same * terms[:-by]
                near[:-by] += same * terms[by:]
            # Noise may grow with the level, or differ between units: the largest of three measures counts.
            pooled = terms[used, 0].mean()
            local = [sums[:, 0] / np.maximum(sums[:, 1], 1) for sums in (panel.sum(terms)[panel.unit], near)]
            deviation = np.sqrt(np.maximum(np.maximum(*local), max(pooled, self.floor**2)))
            # Neighbouring residuals overlap, so each is worth half a degree of freedom.
            factor = -stdtrit(max(1.0, used.sum() / 2), _FALSE_ALARM / len(self.sizes))
            margins.append(max(_CLEAR, factor) * deviation)
            noises.append(np.sqrt(pooled))
        if not margins:
            return 0.0, np.full(len(ordinary), np.inf)
        return float(min(noises)), np.min(margins, axis=0)

    def _by_unit(self, values: Array, *shares: float) -> list[Array]:
        """For each row, quantiles of its unit's values that are not NaN: the nearest value, away from the median."""
        panel, ordered = self.panel, sort_within(values, self.panel.counts)
        top = np.maximum(panel.sum((~np.isnan(values)).astype(int)) - 1, 0)
        places = ((np.floor if share <= 0.5 else np.ceil)(top * share).astype(int) for share in shares)
        return [np.repeat(ordered[panel.first + place], panel.counts) for place in places]


def _shift(values: Array, by: int) -> Array:
    """Each row's value from so many rows before it; NaN past the ends."""
    padding = np.full(min(abs(by), len(values)), np.nan)
    return np.concatenate([padding, values[:-by]] if by > 0 else [values[-by:], padding])


def _quantile(values: Array, share: float) -> float:
    """Of those that are not NaN; infinite if there are none."""
    known = values[~np.isnan(values)]
    return float(lower_quantile(known, share)) if len(known) else np.inf
