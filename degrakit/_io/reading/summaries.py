"""Finding the "units" that are only a statistic of the others, such as a row of means."""

import warnings

import numpy as np
import pandas as pd

from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import key_of
from degrakit._io.reading.long import Readings

# So many units with odd names are compared with the others, at so many times.
_SAMPLE = 40
_LAST = 5
# A match that a unit would make with less than this chance is a proof, or is cause to ask.
_PROOF, _DOUBT = 1e-3, 0.2


def find_summaries(readings: Readings, keep: str | None) -> np.ndarray:
    """Which readings their numbers prove to be summaries.

    Those that only look like summaries are refused, if `keep` gives the argument that would keep them.
    """
    if not readings.ids:
        return np.zeros(len(readings.value.codes), dtype=bool)
    label, time = readings.label, readings.time.codes
    # A name is marked if it has no number as the others have, and odd if it is in no series.
    marked = label.where(lambda name: not words.is_numbered(name) or words.says(name, words.SUMMARY))
    by_stem = pd.Series(label.codes).mask(marked).groupby(label.respell(words.stem).codes)
    odd = marked | (by_stem.transform("nunique").to_numpy() == 1)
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
    with warnings.catch_warnings(action="ignore"):  # of times at which a group has too few readings
        matched, doubtful = _compare(block, tried[first], marked[first], key_of(0 * first, *conditions))
    proved = np.isin(label.codes, label.codes[first[matched & odd[first]]])
    # Beside numbered units, a name such as "Max" is enough to doubt. Beside named ones it is not.
    names = words.CLIMATE | (words.SUMMARY if (~marked[first]).sum() > 1 else words.AVERAGE)
    doubtful = (matched | doubtful)[row] | label.where(lambda name: words.is_only(name, names))
    if keep:
        label.refuse(
            doubtful & ~proved, f"looks like a summary or a heading. Delete it, or pass {keep} to keep it."
        )
    return proved


def _compare(block: np.ndarray, tried: np.ndarray, marked: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Which rows of a block of units by times match a statistic of other rows, and which are doubtful."""
    matched, doubtful = found = np.zeros((2, len(block)), dtype=bool)
    rows, run, numbered = np.arange(len(block)), np.cumsum(marked), block[~marked]
    for row in np.flatnonzero(tried)[-_SAMPLE:]:
        seen, stands_out = ~np.isnan(block[row]), marked[row] and len(numbered) > 1
        own, above, follows = block[row, seen], (rows < row) & ~matched, matched[row - 1]
        # It may sum up all the rows above, those since the last summary, or a group of the numbered ones.
        since = np.flatnonzero(matched[: rows[above].max(initial=0)])
        pools = [above, *(above & (rows > last) for last in since[-1:])]
        if stands_out and len(own):
            below = run == run[~marked & (rows > row)].min(initial=len(block))
            pools += [~marked, ~marked & below, ~marked & (group == group[row])]
            doubtful[row] = follows or own.min() > np.nanmax(numbered) or own.max() < np.nanmin(numbered)
        suspect = follows or doubtful[row]
        for pool in (block[pool][:, seen] for pool in pools if pool.sum() > 1 and len(own) > 1 and own.any()):
            rounding = min(_rounding(own), 100 * _rounding(pool))
            # With no name to go by, only the mean and the SDs of three or more units are tried.
            count = None if stands_out or follows else 3 * (len(pool) > 2)
            error = np.abs(_statistics(pool)[:count] - own).max(axis=1) - rounding
            chance = np.fmin(1, rounding / np.nanstd(pool, axis=0)).prod()  # that a unit would come so close
            matched[row] |= (error <= 0).any() and (suspect or chance < _PROOF)
            doubtful[row] |= stands_out and (error <= _rounding(pool)).any() and chance < _DOUBT
    return found


def _statistics(pool: np.ndarray) -> np.ndarray:
    mean, sd, count = np.nanmean(pool, axis=0), np.nanstd(pool, axis=0, ddof=1), (~np.isnan(pool)).sum(axis=0)
    low, median, high = np.nanmin(pool, axis=0), np.nanmedian(pool, axis=0), np.nanmax(pool, axis=0)
    variation = np.nan_to_num(sd / abs(mean))
    spreads = [np.nanstd(pool, axis=0), sd**2, sd / np.sqrt(count), variation, 100 * variation, high - low]
    bands = [mean + k * sd for k in (-3, -2, -1, 1, 2, 3)]
    return np.array([mean, sd, *spreads, 2 * sd, 3 * sd, *bands, median, low, high, count, count * mean])


def _rounding(numbers: np.ndarray) -> float:
    """Half of the last decimal place that the numbers show, with room for binary error."""
    numbers = numbers[np.isfinite(numbers) & (numbers != 0)]
    finest = 9 - int(np.log10(abs(numbers).max(initial=1e-99)))
    shown = (n for n in range(finest) if np.allclose(numbers, numbers.round(n), rtol=1e-12, atol=0))
    return 0.5001 * 10.0 ** -next(shown, finest)
