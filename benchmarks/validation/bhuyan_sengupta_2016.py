"""Bhuyan & Sengupta (2016): Tables 1–3, and the models (i)–(iii) and (I)–(III)."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.measure import markdown
from degrakit import Bootstrap, NLMELeastSquares, SemorFrailty
from degrakit.datasets import load_alloy_a, make_semor
from degrakit.exceptions import DataError
from degrakit.paths import Custom

AGES = 0.15 * np.arange(2, 12)
TIMES = np.array([1.120, 1.164, 1.226, 1.284, 1.342, 1.400, 1.460, 1.588, 1.732, 2.097])
# The printed figures, times 100, by (units, readings a unit).
CURVE_MSE = {
    (10, 10): [0.10, 0.07, 0.09, 0.06, 0.08, 0.11, 0.12, 0.17, 0.26, 0.37],
    (20, 10): [0.06, 0.06, 0.06, 0.07, 0.06, 0.09, 0.10, 0.17, 0.23, 0.36],
    (20, 20): [0.06, 0.04, 0.04, 0.04, 0.06, 0.07, 0.10, 0.14, 0.20, 0.31],
}
RELIABILITY_BIAS = {
    (10, 10): [-3.27, -2.80, -2.04, -1.46, -1.05, -0.76, -0.59, -0.57, -0.70, -0.29],
    (20, 10): [-2.58, -2.15, -1.55, -1.14, -0.87, -0.67, -0.53, -0.33, -0.23, 0.21],
    (20, 20): [-2.49, -2.03, -1.38, -0.93, -0.63, -0.42, -0.27, -0.13, -0.10, 0.18],
}
RELIABILITY_MSE = {
    (10, 10): [0.30, 0.40, 0.57, 0.77, 0.98, 1.19, 1.38, 1.71, 1.84, 1.26],
    (20, 10): [0.16, 0.21, 0.32, 0.44, 0.56, 0.66, 0.74, 0.83, 0.83, 0.62],
    (20, 20): [0.14, 0.19, 0.28, 0.38, 0.48, 0.57, 0.65, 0.77, 0.80, 0.61],
}
TABLE_3 = {
    "bias": [-2.13, -2.38, 0.01, 0.49, 0.13, 0.14, 0.67, 1.41, 1.99],
    "std_error": [4.02, 6.62, 8.54, 9.19, 8.91, 8.08, 7.03, 5.93, 4.90],
    "lower": [83.6, 66.3, 47.5, 30.7, 19.0, 12.5, 6.9, 3.1, 1.2],
    "upper": [99.5, 93.4, 80.9, 67.9, 56.1, 44.2, 34.9, 27.6, 21.4],
}
# Each design's path, less its start of 1.
PATHS = {
    "i": Custom(lambda t, rate: np.expm1(rate * t), {"rate": 1.0}),
    "ii": Custom(
        lambda t, rate: np.exp(1.8 * expit(rate * t / 2 - 5)) - np.exp(1.8 * expit(-5)), {"rate": 10.0}
    ),
    "iii": Custom(
        lambda t, rate, power: (1 - rate * power * t) ** (-1 / power) - 1, {"rate": 10.0, "power": -2.0}
    ),
}


def beside(*columns):
    return [" / ".join(f"{value:.2f}" for value in row) for row in zip(*columns, strict=True)]


def errors(n_units, n_readings, seed):
    """One sample's errors in η as fitted, in η on the scale of the true frailties, and in R."""
    design = {"times": np.linspace(0.2, 1.95, n_readings), "random_state": seed}
    X, y, truth = make_semor(n_units, leave_on_failure=True, **design)
    exact = make_semor(n_units, noise=0, **design)[1].to_numpy()
    mean_frailty = np.log(exact[::n_readings]).mean() / 0.2
    model = SemorFrailty(threshold=5, n_knots=n_units * n_readings // 50, random_level=False).fit(X, y)
    state = model._state()
    curves = (state.fit.curve(ages / state.encoding.scale.time) for ages in (AGES, AGES / mean_frailty))
    return [
        *(state.encoding.decode(one) - np.exp(AGES) for one in curves),
        model.reliability_(TIMES) - truth.sf(TIMES),
    ]


def tables_1_and_2(samples):
    first, second = {"Age": [f"{age:.2f}" for age in AGES]}, {"t": [f"{t:.3f}" for t in TIMES]}
    for size in CURVE_MSE:
        found, name = np.array([errors(*size, seed) for seed in range(samples)]), "{} × {}".format(*size)
        fitted, rescaled, reliability = 100 * np.mean(found**2, axis=0)
        first[name] = beside(CURVE_MSE[size], rescaled, fitted)
        second[f"{name}: bias"] = beside(RELIABILITY_BIAS[size], 100 * found[:, 2].mean(axis=0))
        second[f"{name}: MSE"] = beside(RELIABILITY_MSE[size], reliability)
    return pd.DataFrame(first), pd.DataFrame(second)


def table_3():
    model, times = SemorFrailty(threshold=1.6, response="log", n_knots=2), np.arange(9, 18) / 100
    bootstrap = Bootstrap(model, n_resamples=1000, random_state=0).fit(*load_alloy_a(return_X_y=True))
    found = 100 * bootstrap.reliability_interval(times, method="percentile")
    columns = {name: beside(printed, found[name]) for name, printed in TABLE_3.items()}
    return pd.DataFrame({"t": [f"{t:.2f}" for t in times]} | columns)


def mean_squared_error(model, design, samples):
    """100 × the MSE of R at the true deciles, with the number of samples that the model refused."""
    shares, squares = np.arange(1, 10) / 10, []
    times = make_semor(model=design)[2].ppf(shares)
    for seed in range(samples):
        X, y, _ = make_semor(20, model=design, leave_on_failure=True, random_state=seed)
        try:
            squares.append((model.fit(X, y).reliability_(times) - (1 - shares)) ** 2)
        except DataError:
            continue
    refused = f" ({samples - len(squares)} refused)" * (len(squares) < samples)
    return f"{100 * np.mean(squares):.2f}{refused}" if squares else refused.strip()


def designs(samples):
    rows = []
    for design in ("i", "ii", "iii", "I", "II", "III"):
        models = {
            "SEMOR, as in the paper": SemorFrailty(threshold=5, n_knots=4, random_level=False),
            "SEMOR, defaults": SemorFrailty(threshold=5),
        }
        for name, path in PATHS.items():
            if design.islower() or name == design.lower():
                effects = dict.fromkeys(path.initial, "normal")
                models[f"Two-stage, path ({name})"] = NLMELeastSquares(
                    threshold=5, start=1 + design.isupper(), path=path, effects=effects, method="two_stage"
                )
        rows.append(
            {"Data": f"({design})"} | {k: mean_squared_error(m, design, samples) for k, m in models.items()}
        )
    return pd.DataFrame(rows).fillna("")


def main(samples: int | None = None):
    samples = samples or 1000
    fewer = max(samples // 5, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first, second = tables_1_and_2(samples)
        print(
            f"## Table 1: 100 × MSE of η, paper / rescaled / as fitted ({samples} samples)\n\n{markdown(first)}\n"
        )
        print(f"## Table 2: 100 × the errors of R, paper / ours ({samples} samples)\n\n{markdown(second)}\n")
        print(f"## Table 3: Alloy-A, 100 × R, paper / ours\n\n{markdown(table_3())}\n", flush=True)
        print(f"## The six models: 100 × MSE of R ({fewer} samples)\n\n{markdown(designs(fewer))}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
