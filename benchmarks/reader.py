"""How the time and memory of read_panel grow with the rows: python benchmarks/reader.py [ROWS]

Each form of file is read at ROWS readings and at ten times as many. Time is processor time, the best of
three; memory is the peak that tracemalloc sees, in a run of its own. The exit status is 1 if ten times
the rows costs more than fifteen times as much.
"""

import sys
import tempfile
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from degrakit._io.reading import read_panel

TIMES_PER_UNIT = 100
MOST_GROWTH = 15


def panel(rows: int) -> pd.DataFrame:
    unit, step = np.divmod(np.arange(rows), TIMES_PER_UNIT)
    value = step + np.random.default_rng(0).normal(size=rows)
    return pd.DataFrame({"unit": [f"U{n}" for n in unit], "time": 250 * step, "value": value.round(6)})


def dated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(table.index, unit="min"))


def wide(table: pd.DataFrame, down: str, across: str) -> pd.DataFrame:
    return table.pivot(index=down, columns=across, values="value")


FORMS = {
    "long.csv": lambda table, path: table.to_csv(path, index=False),
    "decimal_comma.csv": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "dates.csv": lambda table, path: dated(table).to_csv(path, index=False),
    "units_in_columns.csv": lambda table, path: wide(table, "time", "unit").to_csv(path),
    "units_in_rows.csv": lambda table, path: wide(table, "unit", "time").to_csv(path),
    "long.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "long.parquet": lambda table, path: table.to_parquet(path),
    "long.xlsx": lambda table, path: table.to_excel(path, index=False),
}


def cost(path: Path, rows: int) -> np.ndarray:
    """Seconds and megabytes."""
    FORMS[path.name](panel(rows), path)
    seconds = min(timeit.repeat(lambda: read_panel(path), timer=time.process_time, number=1, repeat=3))
    tracemalloc.start()
    _, y = read_panel(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if len(y) != rows:
        raise SystemExit(f"{path.name}: read {len(y)} of {rows} readings")
    return np.array([seconds, peak / 1e6])


def main(rows: int) -> int:
    print(f"{'form':22}{'readings':>10}{'seconds':>9}{'growth':>8}{'MB':>8}{'growth':>8}")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name in FORMS:
            few = rows // 10 if name.endswith(".xlsx") else rows
            small, large = (cost(Path(folder, name), count) for count in (few, 10 * few))
            growth = large / small
            worst = max(worst, *growth)
            print(f"{name:22}{10 * few:10,}{large[0]:9.2f}{growth[0]:8.1f}{large[1]:8.1f}{growth[1]:8.1f}")
    return int(worst > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000))
