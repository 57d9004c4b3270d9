"""Tests that end before the life is seen: real ones cut short, and simulated ones whose shapes no model has exactly."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from degrakit.datasets import load_alloy_a

FRACTIONS = np.array([0.1, 0.5])
CUTS = (1.0, 0.75, 0.5)
REFERENCE = Path(os.environ.get("DEGRAKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Case(NamedTuple):
    name: str
    cut: float  # the length of the test, as a share of B10
    readings: pd.DataFrame  # unit, time and value, up to the cut
    threshold: float
    lives: np.ndarray  # the observed or true B10 and median


def cut_short(name, table, threshold, lives) -> Iterator[Case]:
    """The test at each cut where a typical unit has at least three readings."""
    for cut in CUTS:
        readings = table.loc[table["time"] <= cut * lives[0], ["unit", "time", "value"]]
        if readings.groupby("unit").size().median() >= 3:
            yield Case(name, cut, readings, threshold, np.asarray(lives))


def run_to_failure() -> Iterator[Case]:
    """Ten real tests in which most units went on to fail."""
    folder = REFERENCE / "run_to_failure"
    for row in pd.read_csv(folder / "index.csv").itertuples():
        yield from cut_short(
            row.name, pd.read_csv(folder / f"{row.name}.csv"), row.threshold, [row.b10, row.median]
        )


def crossing_times(table, level):
    """When each unit first reaches the level, by interpolation; inf if it is not seen to."""
    sign = np.sign(level - table["value"].iloc[0])

    def crossing(unit):
        time, rise = unit["time"].to_numpy(), sign * (unit["value"].to_numpy() - level)
        k = np.argmax(rise >= 0)
        return np.interp(0, rise[k - 1 : k + 1], time[k - 1 : k + 1]) if k else np.inf

    return np.array([crossing(unit) for _, unit in table.groupby("unit")])


def classic() -> Iterator[Case]:
    """Textbook tests, each to one or two levels that most of its units reached."""
    read = lambda name: pd.read_csv(REFERENCE / f"{name}.csv")  # noqa: E731
    sets = {
        "Alloy-A": (load_alloy_a().frame.rename(columns={"length": "value"}), [1.25, 1.5]),
        "Laser": (read("gaas_laser"), [4, 6]),
        "Device-B, 195 °C": (read("device_b").query("temp_c == 195"), [-0.8]),
        "Device-B, 237 °C": (read("device_b").query("temp_c == 237"), [-1.1]),
        "LED, 105 °C": (read("led_luminosity").query("temp_c == 105"), [0.5]),
        "MOSFET": (read("mosfet_hot_carrier"), [8]),
    }
    for name, (table, levels) in sets.items():
        for level in levels:
            lives = np.quantile(np.minimum(crossing_times(table, level), 1e300), FRACTIONS)
            yield from cut_short(f"{name}, {level:g}", table, level, lives)


def _softplus(x):
    return np.logaddexp(0, x)


# Each takes a unit's age, which is 1 when a typical unit fails, and a number from 0 to 1: how marked the shape is.
SHAPES = {
    "straight": lambda age, k: age,
    "concave power": lambda age, k: age ** (0.45 + 0.4 * k),
    "convex power": lambda age, k: age ** (1.2 + 0.6 * k),
    "exponential decay": lambda age, k: -np.expm1(-(0.2 + 0.6 * k) * age),
    "root plus linear": lambda age, k: age + (0.3 + 1.2 * k) * np.sqrt(age),
    "run-in": lambda age, k: age - (0.05 + 0.15 * k) * np.expm1(-age / (0.05 - 0.03 * k)),
    "hyperbolic run-in": lambda age, k: age + (0.05 + 0.2 * k) * age / (age + 0.03),
    "early recovery": lambda age, k: age + (0.02 + 0.05 * k) * np.expm1(-age / 0.025),
    "incubation": lambda age, k: _softplus((age - 0.03 - 0.06 * k) / 0.015),
    "quadratic": lambda age, k: age + (0.1 + 0.5 * k) * age**2,
    "runaway": lambda age, k: -np.log(np.maximum(1 - (0.2 + 0.4 * k) * age, 1e-3)),
    "S-shaped": lambda age, k: np.tanh(1.5 * (age - 0.4 - 0.3 * k)) + 0.3 * age,
    "run-in, then wear-out": lambda age, k: age - 0.08 * np.expm1(-age / 0.03) + (0.1 + 0.3 * k) * age**2,
    "late bend": lambda age, k: age + (0.1 + 0.3 * k) * 0.08 * _softplus((age - 0.45) / 0.08),
    "weak fifth": lambda age, k: age,
    "Weibull lives": lambda age, k: age,
}
SCATTERS = ("gauge", "heavy-tailed gauge", "wandering", "random walk")


def simulated(shape, seed, cut=1 / 3, n_units=15) -> Case:
    """Units that differ in pace and size, read 7 to 15 times. The true lives are those of 2,000 more."""
    rng = np.random.default_rng([seed, list(SHAPES).index(shape)])
    marked, scatter, n_steps = rng.random(), SCATTERS[seed % len(SCATTERS)], rng.integers(6, 15)
    size, spread = n_units + 2000, rng.uniform(0.1, 0.3)
    pace = rng.lognormal(0, spread, (size, 1))
    if shape == "weak fifth":
        pace = pace**0.6 * np.where(rng.random((size, 1)) < 0.2, 1.5 + marked, 1.0)
    if shape == "Weibull lives":
        pace = 1 / rng.weibull(1.28 / spread, (size, 1))
    span = rng.lognormal(0, rng.uniform(0, 0.06), (size, 1))
    curve = lambda age: SHAPES[shape](age, marked) - SHAPES[shape](0.0, marked)  # noqa: E731
    fine = np.concatenate([np.linspace(0, 0.6, 1201), np.linspace(0.6, 2, 281)[1:]])
    paths = span * curve(pace * fine) / curve(1.0)
    steps, variance = np.diff(paths, prepend=0), rng.uniform(0.01, 0.04) ** 2
    if scatter == "wandering":
        paths = np.cumsum(np.sign(steps) * rng.gamma(np.abs(steps) / variance, variance), axis=1)
    if scatter == "random walk":
        paths += np.cumsum(rng.normal(0, np.sqrt(variance * np.diff(fine, prepend=0)), paths.shape), axis=1)
    failed = paths[n_units:] >= 1
    lives = np.quantile(np.where(failed.any(axis=1), fine[failed.argmax(axis=1)], 9.0), FRACTIONS)
    times = np.linspace(0, cut * lives[0], n_steps + 1)
    rise = np.array([np.interp(times, fine, path) for path in paths[:n_units]])
    if "gauge" in scatter:
        errors = (
            rng.standard_t(4, rise.shape) / 2**0.5 if "heavy" in scatter else rng.standard_normal(rise.shape)
        )
        rise += rng.uniform(0.002, 0.015) * errors * ((times > 0) | (rng.random() < 0.5))
    start, distance = [(0.0, 5.0), (1.0, 0.8), (100.0, -25.0)][rng.integers(3)]
    unit, time = np.broadcast_arrays(np.arange(n_units)[:, None], times)
    table = pd.DataFrame(
        {"unit": unit.ravel(), "time": time.ravel(), "value": start + distance * rise.ravel()}
    )
    return Case(shape, cut, table, start + distance, lives)
