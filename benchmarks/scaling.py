"""Fit time and memory from 20 units to a million readings: python -m benchmarks.scaling [MODEL ...]

A pass is the time that scipy.special.gammaln takes over a million numbers. Memory is the peak that
tracemalloc sees, in a run of its own. Growth is measured from 10,000 units of 10 readings.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gammaln

import degrakit as dk
from benchmarks.measure import markdown, median_seconds, peak_bytes

SHARED = {"threshold": 2.0, "start": 0.0}
MODELS = {
    "WienerRE": dk.WienerRE(time_scale="power", **SHARED),
    "GammaRE": dk.GammaRE(time_scale="power", **SHARED),
    "InverseGaussianRE": dk.InverseGaussianRE(time_scale="power", **SHARED),
    "NLMELeastSquares": dk.NLMELeastSquares(path="power", **SHARED),
    "NLMEMaximumLikelihood": dk.NLMEMaximumLikelihood(path="power", **SHARED),
    "SemorFrailty": dk.SemorFrailty(n_knots=2, **SHARED),
}


def readings(name, n_units, n_readings=10, own_times=False):
    """Paths near t^1.3: a process for the process models, and a curve with noise for the others."""
    rng, shape = np.random.default_rng(0), (n_units, n_readings)
    time = (np.arange(1, n_readings + 1) - own_times * rng.uniform(0, 0.8, shape)) / n_readings
    rate = rng.lognormal(0, 0.2, (n_units, 1))
    if name.endswith("RE"):
        value = (
            rate
            * rng.gamma(40 * n_readings * np.diff(time**1.3, prepend=0)).cumsum(axis=1)
            / (40 * n_readings)
        )
    else:
        value = rate * time**1.3 + rng.normal(0, 0.01, shape)
    return pd.DataFrame(
        {"unit": np.repeat(np.arange(n_units), n_readings), "time": time.ravel()}
    ), value.ravel()


def costs(name, *panels, repeats=5):
    """The time and memory of the fit to each panel, as rows."""
    fits = [partial(MODELS[name].fit, *readings(name, *panel)) for panel in panels]
    return np.column_stack([median_seconds(*fits, repeats=repeats), [peak_bytes(fit) for fit in fits]])


def measure(name, one_pass):
    small, medium = costs(name, [20], [2000], repeats=15)
    base, fleet, longer, own_base, own = costs(
        name, [10_000], [100_000], [10_000, 100], [10_000, 10, True], [100_000, 10, True]
    )
    X, y = readings(name, 100_000)
    fit, forecast = median_seconds(
        lambda: MODELS[name].fit(X, y), lambda: MODELS[name].remaining_life(X, y), repeats=5
    )
    growth = [fleet / base, longer / base, own / own_base]
    return [
        f"`{name}`",
        f"{1e3 * small[0]:.1f} ms",
        f"{1e3 * medium[0]:.0f} ms",
        f"{fleet[0]:.2f} s, {fleet[0] / one_pass:.0f} passes, {fleet[1] / 2**20:.0f} MiB",
        f"{own[0]:.2f} s, {own[1] / 2**20:.0f} MiB",
        *[f"{time:.1f}× / {memory:.1f}×" for time, memory in growth],
        f"{forecast / fit:.1f}×",
    ]


def main(*names):
    warnings.simplefilter("ignore", UserWarning)
    numbers = np.random.default_rng(0).uniform(0.1, 10, 10**6)
    (one_pass,) = median_seconds(lambda: gammaln(numbers), repeats=21)
    columns = ["Model", "20 units", "2,000", "100,000", "100,000, own times", "10× units: time / memory"]
    columns += ["10× readings", "10× units, own times", "`remaining_life` / fit"]
    print(markdown(pd.DataFrame([measure(name, one_pass) for name in names or MODELS], columns=columns)))
    print(f"\nOne pass: {1e3 * one_pass:.1f} ms.")


if __name__ == "__main__":
    main(*sys.argv[1:])
