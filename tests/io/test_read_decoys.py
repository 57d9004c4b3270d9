"""One known panel in random layouts, among random decoys: the result is that panel or a refusal."""

import numpy as np
import pandas as pd
import pytest

from degrakit import read_panel
from degrakit.exceptions import DataError

UNITS = ["Sample", "Serial No", "Batch", "Pack", "Position"]
TIMES = ["Hours", "Time (h)", "Cycle", "Test time", "EFC", "Exposure"]
VALUES = ["Wear", "Flux (lm)", "Result", "Capacity", "Voltage", "Discharge time (min)", "Rep 1", "d"]
STRESSES = ["Temp", "Oven (°C)", "Load", "Level"]
STATISTICS = {
    "Ave.": np.mean,
    "MW": np.mean,
    "Med.": np.median,
    "s": lambda a, axis: a.std(axis, ddof=1),
    "Hi": np.max,
}


def pick(rng, options):
    return options[rng.integers(len(options))]


def known_panel(rng):
    """Units by times, for two ovens of three or four units each."""
    n, times = (
        2 * rng.integers(3, 5),
        pick(rng, [[0, 250, 500, 1000], [0, 3, 6, 9, 12], [24, 168, 500, 1000]]),
    )
    ovens = np.repeat([85, 105], n // 2)
    wear = np.outer(rng.lognormal(0, 0.3, n) * ovens / 50, times) / times[-1] + rng.normal(
        0, 0.03, (n, len(times))
    )
    values = pick(rng, [0.2 + wear, 100 - 3 * wear]).round(3)
    form, again = pick(rng, ["U{}", "{}", "Cell {}", "10{}"]), rng.random() < 0.2
    return [form.format(1 + unit % (n // 2 if again else n)) for unit in range(n)], times, values, ovens


def long_table(rng, ids, times, values, ovens):
    table = pd.DataFrame(
        {pick(rng, UNITS): np.repeat(ids, len(times)), pick(rng, TIMES): np.tile(times, len(ids))}
    )
    table[pick(rng, VALUES)], table[pick(rng, STRESSES)] = values.ravel(), np.repeat(ovens, len(times))
    n, step = len(table), np.tile(np.arange(len(times)), len(ids))
    decoys = {
        "y": (0.4 + step / 100 + rng.normal(0, 0.002, n)).round(4),
        "SD": rng.uniform(0.01, 0.3, n).round(2),
        "Humidity": rng.normal(45, 2, n).round(1),
        "Rise time": (5 + step / 3 + rng.normal(0, 0.1, n)).round(2),
        "Reading": 1 + step,
        "Operator": rng.choice(["Kim", "Lee"], n),
        "Mass": np.repeat(rng.normal(9, 1, len(ids)).round(2), len(times)),
        "Record": 1 + np.arange(n),
        "Limit": 80,
    }
    for name in rng.choice(list(decoys), rng.integers(3), replace=False):
        table[str(name)] = decoys[name]
    if rng.random() < 0.15:
        other = table.assign(**{table.columns[2]: rng.uniform(900, 990, n).round(1)})
        table = pd.concat([table.assign(Test="first"), other.assign(Test="second")])
    table = (
        table[rng.permutation(table.columns)].sample(frac=1, random_state=rng)
        if rng.random() < 0.4
        else table
    )
    return [list(table.columns), *table.astype(object).to_numpy().tolist()]


def summaries(rng, values):
    names = rng.choice(list(STATISTICS), rng.integers(3), replace=False)
    return [[str(name), *STATISTICS[name](values, axis=0).round(3)] for name in names]


def merged(rng, ovens):
    return np.where(np.diff(ovens, prepend=0) | rng.integers(2), ovens.astype(str), "").tolist()


def units_in_rows(rng, ids, times, values, ovens):
    labels = [pick(rng, ["{}", "{} h", "X{}", "{}M", "Week {}"])] * len(times)
    header = [pick(rng, UNITS), *map(str.format, labels, times)]
    rows = [[name, *unit] for name, unit in zip(ids, values, strict=True)] + summaries(rng, values)
    if rng.random() < 0.5:
        half, title = len(ids) // 2, pick(rng, ["{} °C", "Oven at {}C", "T={}"])
        return [header, [title.format(85)], *rows[:half], [title.format(105)], *rows[half:]]
    side = [pick(rng, STRESSES), *merged(rng, ovens), "", ""]
    return [[cell, *row] for cell, row in zip(side, [header, *rows], strict=False)]


def units_in_columns(rng, ids, times, values, ovens):
    time, above = pick(rng, TIMES), [pick(rng, [*STRESSES, ""]), *merged(rng, ovens)]
    columns = [[name, *unit] for name, unit in zip(ids, values, strict=True)]
    if rng.random() < 0.25:
        columns = [part for column in columns for part in ([time, *times], column)]
        return [[cell for oven in above[1:] for cell in (oven, "")], *zip(*columns, strict=True)]
    decoy = pick(rng, [[], [["Ambient", *rng.normal(23, 1, len(times)).round(1)]], summaries(rng, values)])
    header, *rows = zip([time, *times], *columns, *decoy, strict=True)
    return pick(rng, [[above, header, *rows], [header, above, *rows]])


def outcome(seed, path):
    """Whether the file was read. If it was, the result must be the panel, with its ovens."""
    rng = np.random.default_rng(seed)
    ids, times, values, ovens = known_panel(rng)
    table = pick(rng, [long_table, long_table, units_in_rows, units_in_columns])(
        rng, ids, times, values, ovens
    )
    top = pick(rng, [[], [["Ageing test 7"], []], [["Operator", "Kim"], []]])
    foot = pick(rng, [[], [], [[], ["Slope", 0.002]], [["Checked on Monday"]]])
    text = "".join(",".join(map(str, row)) + "\n" for row in [*top, *table, *foot])
    path.write_text(text, encoding="utf-8")
    try:
        X, y = read_panel(path)
    except DataError:
        return False
    units = [unit for _, unit in X.assign(_y=y).sort_values("time").groupby("unit")]
    expected = {(*times, *unit): str(oven) for unit, oven in zip(values, ovens, strict=True)}
    assert sorted((*unit["time"], *unit["_y"]) for unit in units) == sorted(expected), text
    assert any(
        all(expected[(*unit["time"], *unit["_y"])] in str(cell) for unit in units for cell in unit[name])
        for name in X.columns[2:]
    ), text
    return True


@pytest.mark.parametrize("batch", range(3))
def test_the_result_is_the_panel_or_a_refusal(tmp_path, batch):
    read = [outcome(seed, tmp_path / "sheet.csv") for seed in range(100 * batch, 100 * batch + 100)]
    assert np.mean(read) > 0.25  # A reader that refused everything would pass the rest.
