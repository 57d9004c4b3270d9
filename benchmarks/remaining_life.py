"""How often 90% remaining-life intervals hold the truth: python -m benchmarks.remaining_life

Simulated: each model is fitted to 100 units of its design, ten times over, and each fit forecasts 300 new
units. Alloy-A: each specimen that crossed is forecast by a fit to the other 20. Units that have already
failed are left out. Each cell is the coverage and the median width.
"""

import inspect
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.designs import DESIGNS
from benchmarks.measure import markdown
from degrakit.datasets import load_alloy_a

FITS, NEW_UNITS = 10, 300
STEPS = 150  # of the grid on which true lives are found, between two readings
SPANS = 8  # that grid's length, in lengths of the test


def judge(model, X, y, lives, until):
    """For each unit still sound at ``until``, whether its interval holds its life, and the width."""
    seen = (X["time"] <= until * (1 + 1e-9)) & X["unit"].isin(lives.index[lives > until])
    table = model.remaining_life(X[seen], y[seen])
    left = lives[table.index] - table["time"]
    return pd.DataFrame(
        {"covers": left.between(table["lower"], table["upper"]), "width": table["upper"] - table["lower"]}
    )


def crossings(X, y, threshold):
    """The time at which each path, joined by straight lines, first reaches the threshold; inf if it does not."""
    before = X.assign(y=y).groupby("unit").shift()
    at = X["time"] - (X["time"] - before["time"]) * (y - threshold) / (y - before["y"])
    return at[y >= threshold].groupby(X["unit"]).first().reindex(X["unit"].unique(), fill_value=np.inf)


def cell(tables):
    table = pd.concat(tables)
    return f"{table['covers'].mean():.1%} of {len(table):,}, {table['width'].median():.3g}"


def simulated(design):
    results = {2: [], 4: [], 6: []}
    for seed in range(FITS):
        X, y, _ = design.make(100, random_state=[0, seed])
        model, first, last = clone(design.model).fit(X, y), X["time"].min(), X["time"].max()
        gap = (last - first) / 10
        new = {"times": first + gap * np.arange(10 * SPANS * STEPS) / STEPS, "random_state": [1, seed]}
        X, y, _ = design.make(NEW_UNITS, **new)
        exact = {"noise": 0.0} if "noise" in inspect.signature(design.make).parameters else {}
        lives = crossings(*design.make(NEW_UNITS, **new, **exact)[:2], model.threshold)
        read = X["time"].isin(new["times"][::STEPS])
        for count, found in results.items():
            found.append(judge(model, X[read], y[read], lives, first + count * gap))
    return {f"after {count}0% of the test": cell(found) for count, found in results.items()}


def alloy_a(design):
    X, y = load_alloy_a(return_X_y=True)
    lives, results = crossings(X, y, 1.6), {0.03: [], 0.06: [], 0.08: []}
    for unit in lives.index[np.isfinite(lives)]:
        own = X["unit"] == unit
        model = type(design.model)(threshold=1.6, response="log").fit(X[~own], y[~own])
        for until, found in results.items():
            found.append(judge(model, X[own], y[own], lives, until))
    return {f"at {until} million cycles": cell(found) for until, found in results.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for study in (simulated, alloy_a):
        rows = [{"model": f"`{name}`"} | study(design) for name, design in DESIGNS.items()]
        print(f"{markdown(pd.DataFrame(rows))}\n", flush=True)
