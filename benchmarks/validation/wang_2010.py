"""The Wiener process of Wang (2010), studied on the design of Wang (2008), and its first passage."""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.measure import markdown
from benchmarks.validation.wang_2008 import SHAPES, spread
from degrakit import WienerRE
from degrakit.datasets import make_wiener

TRUTH = {"theta": 0.3, "r": 1.5, "delta": 4.0}
DESIGN = {"sigma": np.sqrt(1.5 / 4), "theta": 0.3, "delta": 4.0, "threshold": 5.0}


def recovery(samples):
    rows = []
    for shape, power in SHAPES.items():
        for n_units in (40, 80):
            found = []
            for seed in range(samples):
                X, y, life = make_wiener(n_units, power=power, random_state=seed, **DESIGN)
                model = WienerRE(threshold=5, time_scale="nonparametric", noise=False).fit(X, y)
                b10 = model.percentile_interval(0.1).iloc[0] / life.ppf(0.1)
                held = b10["lower"] < 1 < b10["upper"]
                found.append({**model.params_[list(TRUTH)], "B10 / truth": b10["estimate"], "held": held})
            table = pd.DataFrame(found)
            cells = {
                name: f"{table[name].median():.3f} ({spread(table[name]):.3f})" for name in table.columns[:-1]
            }
            rows.append({"Λ": shape, "Units": n_units, **cells, "Coverage": f"{table['held'].mean():.1%}"})
    return pd.DataFrame(rows)


def first_passage(n_paths):
    """Crossings of simulated paths. Between readings, a Brownian bridge crosses with a known chance."""
    rng, heights = np.random.default_rng(0), np.array([2.0, 5.0, 10.0])
    variance = 1 / rng.gamma(4, 1 / 1.5, (n_paths, 1))
    rises = np.diff(heights, prepend=0)
    gaps = 5 - np.cumsum(
        rng.normal(rng.normal(1, np.sqrt(0.3 * variance)) * rises, np.sqrt(variance * rises)), axis=1
    )
    left = np.maximum(np.insert(gaps, 0, 5, axis=1), 0)
    sound = np.cumprod(-np.expm1(-2 * left[:, :-1] * left[:, 1:] / (variance * rises)), axis=1)
    columns = {
        "Λ": heights,
        "Exact cdf": make_wiener(1, **DESIGN)[2].cdf(heights / 10),
        "Paths that have crossed": 1 - sound.mean(axis=0),
        "Paths that are past, equation (5)": (gaps <= 0).mean(axis=0),
    }
    return pd.DataFrame(columns).round(4)


def main(samples: int | None = None) -> None:
    samples = samples or 300
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        print(f"## Median (IQR/1.35) of the estimates, {samples} samples\n\n{markdown(recovery(samples))}\n")
    print(f"## First passage, 1,000,000 paths\n\n{markdown(first_passage(10**6))}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
