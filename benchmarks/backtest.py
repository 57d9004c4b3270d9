"""Cut a test short when 10% of its units have crossed a level, and predict the crossings that followed.

Run as ``python -m benchmarks.backtest``. It needs the packages in benchmarks/requirements.txt.
"""

import argparse
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from surpyval.degradation import DegradationAnalysis

from benchmarks.measure import markdown
from degrakit import AutoModel
from degrakit.datasets import load_alloy_a

FRACTIONS = np.array([0.1, 0.5])
REFERENCE = Path(os.environ.get("DEGRAKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Case(NamedTuple):
    name: str
    readings: pd.DataFrame  # unit, time and value, up to the cut
    level: float
    observed: np.ndarray  # the B10 and median of the crossings, those after the cut included


def crossing_times(table, level):
    """When each unit first reaches the level, by interpolation; inf if it is not seen to."""
    sign = np.sign(level - table["value"].iloc[0])

    def crossing(unit):
        time, rise = unit["time"].to_numpy(), sign * (unit["value"].to_numpy() - level)
        k = np.argmax(rise >= 0)
        return np.interp(0, rise[k - 1 : k + 1], time[k - 1 : k + 1]) if k else np.inf

    return np.array([crossing(unit) for _, unit in table.groupby("unit")])


def cut_short(name, table, level, crossings):
    observed = np.quantile(np.minimum(crossings, 1e300), FRACTIONS)
    if observed[1] > 1e200:
        raise ValueError(f"{name}: fewer than half of the units are seen to cross {level:g}.")
    return Case(name, table[table["time"] <= observed[0]], level, observed)


def real_cases():
    """The two headline cases, then other levels and other data."""
    sets = {"Alloy-A": load_alloy_a().frame.rename(columns={"length": "value"})}
    if REFERENCE.is_dir():
        read = lambda name: pd.read_csv(REFERENCE / f"{name}.csv")  # noqa: E731
        sets |= {
            "Laser": read("gaas_laser"),
            "Device-B, 195 °C": read("device_b").query("temp_c == 195"),
            "Device-B, 237 °C": read("device_b").query("temp_c == 237"),
            "LED, 105 °C": read("led_luminosity").query("temp_c == 105"),
            "MOSFET": read("mosfet_hot_carrier"),
        }
    else:
        print(
            "The public data sets are absent (set DEGRAKIT_REFERENCE_DATA), so Alloy-A is the only real one.\n"
        )
    headline = {"Alloy-A": [1.25], "Laser": [6]}
    others = {
        "Alloy-A": [1.1, 1.15, 1.4, 1.5],
        "Laser": [3, 4, 5, 7],
        "Device-B, 195 °C": [-0.6, -0.8],
        "Device-B, 237 °C": [-1.1],
        "LED, 105 °C": [0.6, 0.5],
        "MOSFET": [5, 8],
    }
    return [
        [
            cut_short(f"{name}, {level:g}", sets[name], level, crossing_times(sets[name], level))
            for name in levels
            if name in sets
            for level in levels[name]
        ]
        for levels in (headline, others)
    ]


def _softplus(x):
    return np.logaddexp(0, x)


# Each takes a unit's age, which is 1 when it fails, and a number from 0 to 1 that sets how marked the shape is.
CURVES = {
    "straight": lambda age, k: age,
    "concave, power": lambda age, k: age ** (0.35 + 0.4 * k),
    "concave, saturating": lambda age, k: -np.expm1(-(0.6 + k) * age),
    "run-in, then straight": lambda age, k: age - (0.2 + 0.4 * k) * np.expm1(-8 * age),
    "convex, power": lambda age, k: age ** (1.4 + k),
    "convex, runaway": lambda age, k: -np.log(np.maximum(1 - (0.4 + 0.4 * k) * age, 1e-3)),
    "knee": lambda age, k: (
        age + 0.25 * (_softplus((age - 0.6 - 0.25 * k) / 0.06) - _softplus(-10 - k / 0.24))
    ),
    "S-shaped": lambda age, k: (
        np.tanh(2.5 * (age - 0.6 - 0.3 * k)) + np.tanh(2.5 * (0.6 + 0.3 * k)) + 0.2 * age
    ),
}
SCATTERS = ("gauge", "noisy gauge", "wandering")


def simulated_case(shape, scatter, seed):
    """Units that differ in pace and in size, with 6 to 14 readings each before the cut."""
    rng = np.random.default_rng([seed, list(CURVES).index(shape), SCATTERS.index(scatter)])
    n_units, n_readings, marked = rng.integers(12, 31), rng.integers(6, 15), rng.random()
    fine = np.linspace(0, 8, 4001)
    pace = rng.lognormal(0, rng.uniform(0.12, 0.3), (n_units, 1))
    size = rng.lognormal(0, rng.uniform(0, 0.08), (n_units, 1))
    paths = size * CURVES[shape](pace * fine, marked) / CURVES[shape](1.0, marked)
    if scatter == "wandering":  # a gamma process about the curve
        jump = rng.uniform(0.002, 0.01)
        paths = np.cumsum(rng.gamma(np.diff(paths, prepend=0).clip(0) / jump, jump), axis=1)
    crossings = np.where((paths >= 1).any(axis=1), fine[np.argmax(paths >= 1, axis=1)], np.inf)
    step = int(np.quantile(np.minimum(crossings, 8), 0.1) / (n_readings + rng.random()) / fine[1])
    noise = {"gauge": 0.01, "noisy gauge": 0.05, "wandering": 0.0}[scatter]
    rise = paths[:, ::step] + noise * rng.standard_normal(paths[:, ::step].shape) * (fine[::step] > 0)
    start, span = [(0.0, 5.0), (1.0, 0.8), (100.0, -25.0)][rng.integers(3)]
    unit, time = np.broadcast_arrays(np.arange(n_units)[:, None], fine[::step])
    table = pd.DataFrame({"unit": unit.ravel(), "time": time.ravel(), "value": start + span * rise.ravel()})
    return cut_short(shape, table, start + span, crossings)


def predict(case):
    """Each method's B10 and median, the model that AutoModel chose, and whether it warned."""
    X, y = case.readings[["unit", "time"]], case.readings["value"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        auto = AutoModel(threshold=case.level).fit(X, y)
    with warnings.catch_warnings(action="ignore"):
        lives = {"AutoModel": auto.percentile_(FRACTIONS)}
        for name, path in (("SurPyval", "linear"), ('SurPyval, "best"', "best")):
            try:
                columns = (X["time"].to_numpy(), y.to_numpy(), X["unit"].to_numpy())
                lives[name] = DegradationAnalysis.fit(*columns, threshold=case.level, path=path).qf(FRACTIONS)
            except (ValueError, RuntimeError):
                lives[name] = np.full(2, np.nan)
    errors = {name: 100 * (life / case.observed - 1) for name, life in lives.items()}
    return errors, auto.results_.index[0], bool(caught)


def show(header, rows):
    print(markdown(pd.DataFrame(rows, columns=header)), end="\n\n", flush=True)


def mean_errors(results):
    """Mean absolute errors, each capped at 100%, which is also what a failure to fit counts as."""
    return [
        f"{np.fmin(np.abs([errors[name] for errors, *_ in results]), 100).mean():.1f}"
        for name in results[0][0]
    ]


def main(samples):
    for cases in real_cases():
        results = [predict(case) for case in cases]
        rows = [
            [case.name, *(f"{b10:+.1f}, {median:+.1f}" for b10, median in errors.values()), f"`{chosen}`"]
            for case, (errors, chosen, _) in zip(cases, results, strict=True)
        ]
        total = ["**Mean absolute error**", *mean_errors(results), ""]
        show(["Error in B10, median (%)", *results[0][0], "AutoModel chose"], [*rows, total])
    cases = {
        (shape, scatter, seed): predict(simulated_case(shape, scatter, seed))
        for shape in CURVES
        for scatter in SCATTERS
        for seed in range(samples)
    }
    rows = []
    for group in (*CURVES, *SCATTERS, "**All**"):
        results = [result for key, result in cases.items() if group in (*key, "**All**")]
        rows.append(
            [group, str(len(results)), *mean_errors(results), str(sum(warned for *_, warned in results))]
        )
    show(["Mean absolute error (%)", "Cases", *results[0][0], "AutoModel warned"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4, help="simulated tests of each shape and scatter")
    main(parser.parse_args().samples)
