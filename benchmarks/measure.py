"""Timing, memory and tables for the benchmarks."""

import time
import tracemalloc

import numpy as np


def median_seconds(*works, repeats=7):
    """The median time of each piece of work. They take turns, so that a slow spell touches them alike."""
    times = np.empty((repeats, len(works)))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        works[index[1]]()
        times[index] = time.perf_counter() - start
    return np.median(times, axis=0)


def peak_bytes(work):
    """The most memory that the work holds at once, NumPy's arrays included."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def markdown(table):
    """A DataFrame's columns as a Markdown table."""
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy(dtype=object)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)
