"""Finding the "units" that are only a statistic of the others, such as a row of means."""

import warnings

import numpy as np
import pandas as pd

from degrakit._io.reading import vocabulary as words
from degrakit._io.reading.column import key_of
from degrakit._io.reading.long import Readings

# So many units with odd names are compared with the others, at so many times.
_SAMPLE = 40


def find_summaries(readings: Readings, refuse: bool) -> np.ndarray:
    """Which readings their numbers prove to be summaries. Those that only look like them may be refused."""
    if not readings.ids:
        return np.zeros(len(readings.value.codes), dtype=bool)
    label, time = readings.label, readings.time.codes
    # A name stands out if it has no number as the others have, and is odd if it is in no series.
    marked = label.where(lambda name: not words.is_numbered(name) or words.says(name, words.SUMMARY))
    series_sizes = (
        pd.Series(label.codes).mask(marked).groupby(label.respell(words.stem).codes).transform("nunique")
    )
    odd = marked | (series_sizes.to_numpy() == 1)
    if not odd.any():
        return odd
    unit = key_of(*readings.ids) if readings.series is None else readings.series
    row = key_of(unit, pd.Series(unit).groupby([unit, time]).cumcount().to_numpy())
    column, first = pd.Index(pd.unique(time[odd])[:_SAMPLE]).get_indexer(time), np.unique(row, True)[1]
    block = np.full((len(first), column.max() + 1), np.nan)
    block[row[column >= 0], column[column >= 0]] = readings.value.rough[column >= 0]
    conditions = [c.codes[first] for c in readings.ids + readings.others if words.is_condition(c.name)]
    with warnings.catch_warnings(action="ignore"):  # of times at which a group has too few readings
        proved, doubtful = _compare(block, odd[first], marked[first], key_of(0 * first, *conditions))
    proved = np.isin(label.codes, label.codes[first[proved]])
    # Beside numbered units, a name such as "Max" is enough to doubt. Beside named ones it is not.
    names = words.CLIMATE | (words.SUMMARY if (~marked[first]).sum() > 1 else words.AVERAGE)
    if refuse and label.name:
        label.refuse(
            ~proved & (doubtful[row] | label.where(lambda name: words.is_only(name, names))),
            f"looks like a summary or a heading. Delete its rows, or pass unit={label.name!r} to keep it.",
        )
    return proved


def _compare(block: np.ndarray, odd: np.ndarray, marked: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Which rows of a block of units by times are a statistic of other rows, and which may be."""
    proved, doubtful = found = np.zeros((2, len(block)), dtype=bool)
    rows, run, numbered = np.arange(len(block)), np.cumsum(marked), block[~marked]
    for row in np.flatnonzero(odd)[-_SAMPLE:]:
        seen, stands_out = ~np.isnan(block[row]), marked[row] and len(numbered) > 1
        own, above = block[row, seen], (rows < row) & ~proved
        since = np.flatnonzero(proved[: rows[above].max(initial=0)]).max(initial=-1)
        below = run == run[~marked & (rows > row)].min(initial=len(block))
        # It may sum up all the rows above, those since the last summary, or a group of the numbered ones.
        pools = [above, above & (rows > since)]
        pools += [~marked, ~marked & below, ~marked & (group == group[row])] if stands_out else []
        for pool in (block[pool][:, seen] for pool in pools if pool.sum() > 1 and len(own) > 1 and own.any()):
            rounding = min(_rounding(own), 100 * _rounding(pool))
            error = np.abs(_statistics(pool) - own).max(axis=1) - rounding
            # With no name to go by, only the mean and SDs of well-spread readings are beyond chance.
            spread = len(pool) > 2 and (np.nanstd(pool, axis=0) > 2 * rounding).sum() > 1
            proved[row] |= (error[: None if stands_out or proved[row - 1] else 3 * spread] <= 0).any()
            doubtful[row] |= stands_out and (error <= _rounding(pool)).any()
        if stands_out and len(own):
            doubtful[row] |= (
                proved[row - 1] or own.min() > np.nanmax(numbered) or own.max() < np.nanmin(numbered)
            )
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
