"""Panels such as laboratories produce, and a test of a B10 against them that uses no model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from benchmarks.designs import DESIGNS

CLEAN_EVERY = 4
FALSE_ALARM = 1e-3

# Each goes from 0 to 1 over a test of length 1.
SHAPES = {
    "linear": lambda t: t,
    "root": np.sqrt,
    "convex": lambda t: np.expm1(2.5 * t) / np.expm1(2.5),
    "plateau": lambda t: np.expm1(-5 * t) / np.expm1(-5),
    "early recovery": lambda t: 1.3 * t + 0.3 * np.expm1(-12 * t),
    "run-in": lambda t: 0.5 * t - 0.5 * np.expm1(-15 * t),
    "knee": lambda t: 0.3 * t + 0.7 * np.maximum(t - 0.7, 0) / 0.3,
    "S-curve": lambda t: expit(10 * t - 5) - expit(-5),
}


class Sample(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    start: float
    threshold: float
    description: str
    model: str | None = None
    """The name of the design that drew a clean panel."""


def draw(seed):
    """One panel. Every fourth is clean, and of some model's own kind."""
    rng = np.random.default_rng(seed)
    if seed % CLEAN_EVERY:
        return _untidy(rng)
    name, n = list(DESIGNS)[seed // CLEAN_EVERY % len(DESIGNS)], int(rng.integers(8, 31))
    X, y, _ = DESIGNS[name].make(n, leave_on_failure=bool(rng.integers(2)), random_state=rng)
    y = np.asarray(y)
    start = float(np.median(y[X["time"] == X["time"].min()]))
    return Sample(X, y, start, DESIGNS[name].model.threshold, f"clean {name}, {n} units", name)


def _untidy(rng):
    n, k = (round(np.exp(rng.uniform(np.log(2), np.log(most)))) for most in (30, 50))
    shape, traits = rng.choice(list(SHAPES)), []

    def has(trait, chance):
        traits.extend([trait] * (found := bool(rng.random() < chance)))
        return found

    time = np.tile(np.linspace(0, 1, k) ** (2 if has("early readings close together", 0.2) else 1), (n, 1))
    if has("no reading at time 0", 0.15):
        time = (time + 1 / k) / (1 + 1 / k)
    if has("own times", 0.2):
        time[:, 1:] -= rng.uniform(0, 0.5, (n, k - 1)) * np.diff(time)
    steps = np.diff(SHAPES[shape](time), prepend=0.0)
    if has("wear in jumps", 0.35):
        size = np.abs(steps) * 10 ** rng.uniform(1, 2.5) + 1e-9
        steps = steps * rng.gamma(size) / size
    spread = 0.0 if has("units alike", 0.15) else rng.uniform(0.05, 0.5)
    wear = steps.cumsum(axis=1) * rng.lognormal(0, spread, (n, 1))
    if has("a weak unit", 0.1):
        wear[0] *= 3
    if has("own starts", 0.4):
        wear += rng.normal(0, 0.05, (n, 1))
    if not has("no noise", 0.15):
        wear += rng.normal(0, 10 ** rng.uniform(-2.7, -0.9), wear.shape)
    if has("outliers", 0.2):
        wear.flat[rng.integers(wear.size, size=1 + wear.size // 100)] += rng.choice([-1, 1]) * rng.uniform(
            0.5, 3
        )
    if has("coarse gauge", 0.35):
        gauge = rng.choice([0.01, 0.05, 0.1, 0.25])
        wear = rng.choice([np.round, np.floor, np.ceil])(wear / gauge) * gauge
    level, kept = np.exp(rng.uniform(np.log(0.5), np.log(4))), np.ones(wear.shape, dtype=bool)
    if has("units leave on failure", 0.3):
        kept = np.cumsum(wear >= level, axis=1) - (wear >= level) == 0
    if has("missed readings", 0.2):
        kept[:, 1:] &= rng.random((n, k - 1)) > 0.15
    duration, size = 10 ** rng.uniform(-6, 9, 2) if has("odd scales", 0.3) else (1000.0, 1.0)
    sign, start = (-1, 10 * size) if has("falling", 0.4) else (1, rng.choice([0, 2, 1000]) * size)
    X = pd.DataFrame({"unit": np.nonzero(kept)[0], "time": duration * time[kept]})
    description = ", ".join([f"{shape}, {n} units, {k} readings", *traits])
    return Sample(X, start + sign * size * wear[kept], start, start + sign * size * level, description)


def refutes(sample, b10):
    """Why the readings rule out this B10, or None.

    It is too late if far more than a tenth of the units had been past the threshold twice running by then. It is
    too early if, at that time or later, every unit was well short of the threshold, and so was a tolerance limit
    for the most worn tenth, of a normal and a lognormal sample alike.
    """
    table = sample.X.assign(wear=(sample.y - sample.start) / (sample.threshold - sample.start))
    table = table.sort_values(["unit", "time"])
    n, past = table["unit"].nunique(), table["wear"] >= 1
    twice = past & past.groupby(table["unit"]).shift(fill_value=False)
    left = past & ~table["unit"].duplicated(keep="last")
    failed = table.loc[(twice | left) & (table["time"] < b10), "unit"].nunique()
    if stats.binom.sf(failed - 1, n, 0.1) < FALSE_ALARM:
        return f"{failed} of {n} units had failed before {b10:.4g}"
    later = table[table["time"] >= b10].groupby("unit")["wear"].first()
    if len(later) < max(n, 3) or later.max() > 0.8:
        return None
    factor = stats.nct.isf(FALSE_ALARM, n - 1, stats.norm.ppf(0.9) * np.sqrt(n)) / np.sqrt(n)
    logs = np.log(later.clip(lower=max(later.max(), 1e-3) / 10))
    if later.mean() + factor * later.std() < 1 and logs.mean() + factor * logs.std() < 0:
        return f"no unit was more than {max(later.max(), 0):.0%} of the way to the threshold at {b10:.4g}"
    return None
