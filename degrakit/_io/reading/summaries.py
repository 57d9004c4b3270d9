"""Finding the "units" that are only a statistic of the others, such as a row of means."""

import re
import warnings

import numpy as np
import pandas as pd

from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import Column, key_of
from degrakit._io.reading.long import Readings
from degrakit._io.reading.spelling import TEXT

# So many units with odd names are compared with the others, at so many times.
_SAMPLE = 40
_LAST = 5
# A match that a unit would make with less than this chance is a proof, or is cause to ask.
_PROOF, _DOUBT = 1e-3, 0.2


def find_summaries(readings: Readings, keep: str | None, listed: list[str]) -> np.ndarray:
    """Which readings their numbers prove to be summaries, or have a name that the caller has `listed`.

    Those that only look like summaries are refused, if `keep` gives the argument that would keep them.
    """
    if not readings.ids:
        return np.zeros(len(readings.value.codes), dtype=bool)
    label, time = readings.label, readings.time.codes
    odd, marked = _odd_names(label)
    # The last rows or columns of a wide table are tried whatever their names.
    tried = odd if readings.series is None else odd | (readings.series > readings.series.max() - _LAST)
    if not tried.any():
        return tried
    unit = key_of(*readings.ids) if readings.series is None else readings.series
    row = key_of(unit, pd.Series(unit).groupby([unit, time]).cumcount().to_numpy())
    column, first = pd.Index(pd.unique(time[tried])[:_SAMPLE]).get_indexer(time), np.unique(row, True)[1]
    block = np.full((len(first), column.max() + 1), np.nan)
    block[row[column >= 0], column[column >= 0]] = readings.value.rough[column >= 0]
    conditions = [c.codes[first] for c in readings.ids + readings.others if words.is_condition(c.name)]
    group = key_of(0 * first, *conditions)
    with warnings.catch_warnings(action="ignore"):  # of times at which a group has too few readings
        matched, doubtful = _compare(block, tried[first], odd[first], marked[first], group)
    proved = np.isin(label.codes, label.codes[first[matched & odd[first]]])
    # Beside numbered units, a name such as "Max" is enough to doubt. Beside named ones it is not.
    names = words.CLIMATE | (words.SUMMARY if (~marked[first]).sum() > 1 else words.AVERAGE)
    doubtful = (matched | doubtful)[row] | label.where(lambda name: words.is_only(name, names))
    doubtful = (doubtful | _below_a_gap(readings.value.lines, marked)) & ~proved & label.present
    if keep and doubtful.any():
        found = label.take(doubtful)
        drop = f"pass na_values={listed + found.distinct}" if (found.kinds == TEXT).all() else "delete it"
        raise label.error(
            doubtful, f"looks like a summary or a heading. If so, {drop}; if it is a unit, pass {keep}."
        )
    return proved | label.where(listed.__contains__)


def _below_a_gap(lines: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The marked rows under the table's one blank line, if all the numbered ones are above it."""
    used = np.unique(lines)
    starts = used[1:][np.diff(used) > 1]
    return marked & (len(starts) == 1 and np.array_equal(marked, lines >= starts[0]))


def _odd_names(label: Column) -> tuple[np.ndarray, np.ndarray]:
    """Which names are in no series, and which of those are marked: unlike most of the numbered ones."""
    plain = label.where(lambda name: not words.is_numbered(name) or words.says(name, words.SUMMARY))
    stems = label.respell(lambda name: words.stem(name) if name[1:] else "")
    form = key_of(stems, label.where(re.compile(r"\d").search))
    odd = plain | (pd.Series(label.codes).mask(plain).groupby(form).transform("nunique").to_numpy() == 1)
    return odd, odd if label.take(~odd).levels > label.take(odd & ~plain).levels else plain


def _compare(
    block: np.ndarray, tried: np.ndarray, odd: np.ndarray, marked: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """Which rows of a block of units by times match a statistic of other rows, and which are doubtful."""
    matched, doubtful = found = np.zeros((2, len(block)), dtype=bool)
    rows, run, numbered = np.arange(len(block)), np.cumsum(marked), block[~marked]
    for row in np.flatnonzero(tried & ~np.isnan(block).all(axis=1))[-_SAMPLE:]:
        seen, stands_out = ~np.isnan(block[row]), marked[row] and len(numbered) > 1
        own, above, follows = block[row, seen], (rows < row) & ~matched, matched[row - 1]
        # It may sum up all the rows above, those since the last summary, or a group of the numbered ones.
        since = np.flatnonzero(matched[: rows[above].max(initial=0)])
        pools = [above, *(above & (rows > last) for last in since[-1:])]
        if stands_out:
            below = run == run[~marked & (rows > row)].min(initial=len(block))
            pools += [~marked, ~marked & below, ~marked & (group == group[row])]
            doubtful[row] = follows or _lies_apart(own, numbered)
        elif odd[row] and above.sum() > 2 and row >= len(block) - _LAST:
            doubtful[row] = _lies_apart(own, block[above])
        suspect = follows or doubtful[row]
        for pool in (block[pool][:, seen] for pool in pools if pool.sum() > 1 and len(own) > 1 and own.any()):
            digit, pool_digit = min(_rounding(own), 100 * _rounding(pool)), _rounding(pool)
            usual, other = (np.abs(some - own).max(axis=1).min() - digit for some in _statistics(pool))
            # The chance that a unit would come so close. Its steps are less alike than its readings are.
            chance = np.fmin(1, digit / np.nanstd(np.diff(pool, prepend=0), axis=0)).prod()
            if suspect or stands_out:
                matched[row] |= min(usual, other) <= 0 and (suspect or chance < _PROOF)
                doubtful[row] |= stands_out and min(usual - pool_digit, other) <= 0 and chance < _DOUBT
            elif len(pool) > 2:
                matched[row] |= usual <= 0 and chance < _PROOF
                doubtful[row] |= odd[row] and (
                    (other <= 0 and chance < _PROOF)
                    or (usual <= 0 and digit > pool_digit and chance < _DOUBT)
                )
    return found


def _lies_apart(own: np.ndarray, units: np.ndarray) -> bool:
    """Whether a row is beyond all the units by their range and by a third, or at all if it is level, as a limit is."""
    low, high = np.nanmin(units, axis=0), np.nanmax(units, axis=0)
    room = np.nanmax([high - low, abs(low) / 3]) * (np.ptp(own) > 0)
    return bool(own.min() > np.nanmax(high) + room or own.max() < np.nanmin(low) - room)


def _statistics(pool: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spreads, and the statistics that a unit equals more easily or that are rarer."""
    mean, sd, count = np.nanmean(pool, axis=0), np.nanstd(pool, axis=0, ddof=1), (~np.isnan(pool)).sum(axis=0)
    order = np.nanpercentile(pool, [0, 5, 10, 25, 50, 75, 90, 95, 100], axis=0)
    variation, extent = np.nan_to_num(sd / abs(mean)), order[-1] - order[0]
    spreads = [sd, np.nanstd(pool, axis=0), sd**2, sd / np.sqrt(count), variation, 100 * variation, extent]
    others = [*order, 2 * sd, 3 * sd, mean - 3 * sd, mean + 3 * sd, count, count * mean]
    return np.array([mean, *spreads]), np.array(others)


def _rounding(numbers: np.ndarray) -> float:
    """Half of the last decimal place that the numbers show, with room for binary error."""
    numbers = numbers[np.isfinite(numbers) & (numbers != 0)]
    finest = 9 - int(np.log10(abs(numbers).max(initial=1e-99)))
    shown = (n for n in range(finest) if np.allclose(numbers, numbers.round(n), rtol=1e-12, atol=0))
    return 0.5001 * 10.0 ** -next(shown, finest)
