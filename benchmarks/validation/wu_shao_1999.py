"""Wu & Shao (1999): Tables 1–5, on the metal film resistors and the fatigue cracks."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import markdown
from degrakit import NLMELeastSquares
from degrakit.datasets import load_alloy_a, make_fatigue, make_resistor

REFERENCE = Path(os.environ.get("DEGRAKIT_REFERENCE_DATA", Path(__file__).parents[3] / "shared" / "data"))
RESISTOR = {"threshold": 0.02, "start": 0, "path": "power", "effects": {"rate": "exponential"}}
FATIGUE = {
    "threshold": 1.6,
    "response": "log",
    "path": "paris",
    "effects": {"rate": "normal", "power": "normal"},
    "covariance": "shared",
}
WALD = {"confidence": 0.9, "method": "wald"}
# The printed figures. Table 1: the estimate and its limits.
TABLE_1 = {
    0.05: (12.51, 11.95, 13.07),
    0.10: (22.10, 21.05, 23.15),
    0.30: (89.79, 84.23, 95.34),
    0.50: (296.19, 272.80, 319.57),
    0.70: (1245.39, 1118.24, 1372.54),
    0.90: (17381.29, 14813.75, 19948.83),
    0.95: (82382.92, 67925.09, 96840.75),
}
# Table 2: the mean estimate, the mean length of the interval, and its coverage.
TABLE_2 = {
    "ols": {0.05: (12.43, 6.21, 0.896), 0.5: (294.25, 148.02, 0.901), 0.95: (81892.21, 42284.28, 0.899)},
    "wls": {0.05: (12.43, 6.18, 0.894), 0.5: (294.25, 147.28, 0.899), 0.95: (81892.21, 42071.31, 0.898)},
}
# The mean rate, the shared standard deviation and the mean power; then Tables 3 and 4: p and the limits of t.
ESTIMATES = {"ols": (3.6572, 1.0771, 1.5875), "wls": (3.6712, 0.9818, 1.5680)}
TABLES_3_AND_4 = {
    "ols": {
        0.09: (0.139, 0.0812, 0.0988),
        0.12: (0.456, 0.1041, 0.1359),
        0.15: (0.708, 0.1229, 0.1771),
        0.18: (0.843, 0.1432, 0.2168),
        0.22: (0.920, 0.1755, 0.2645),
    },
    "wls": {
        0.09: (0.120, 0.0812, 0.0988),
        0.12: (0.457, 0.1066, 0.1334),
        0.15: (0.731, 0.1280, 0.1720),
        0.18: (0.870, 0.1497, 0.2103),
        0.22: (0.942, 0.1837, 0.2563),
    },
}
# Table 5: coverage by OLS and by WLS.
TABLE_5 = {
    0.10: (0.878, 0.864),
    0.12: (0.900, 0.894),
    0.14: (0.920, 0.906),
    0.16: (0.910, 0.904),
    0.19: (0.890, 0.878),
}


def joined(values, digits):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def table_1():
    if not (file := REFERENCE / "metal_film_resistor.csv").exists():
        return "The resistor data are absent: set DEGRAKIT_REFERENCE_DATA to their folder."
    data = pd.read_csv(file).query("unit not in ['x41', 'x47']").eval("time = time / 1000")
    ours = (
        NLMELeastSquares(method="ols", **RESISTOR)
        .fit(data, data["value"])
        .percentile_interval(list(TABLE_1), **WALD)
    )
    free = NLMELeastSquares(threshold=0.02, start=0).fit(data, data["value"])
    columns = {
        "p": list(TABLE_1),
        "Paper": [joined(row, 2) for row in TABLE_1.values()],
        "Ours": [joined(row, 2) for row in ours[["estimate", "lower", "upper"]].to_numpy()],
        "Our defaults": free.percentile_(list(TABLE_1)).round(1),
    }
    return markdown(pd.DataFrame(columns))


def simulate(make, options, method, p, samples):
    """For each p: the mean estimate, the mean length of the Wald interval and its coverage; then the failed fits."""
    results, failed = [], 0
    for seed in range(samples):
        X, y, life = make(seed)
        model = NLMELeastSquares(method=method, **options).fit(X, y)
        failed += not model.converged_
        results.append(model.percentile_interval(p, **WALD)[["estimate", "lower", "upper"]].to_numpy().T)
    (estimate, lower, upper), truth = np.moveaxis(results, 1, 0), life.ppf(p)
    covered = (lower <= truth) & (truth <= upper)
    return np.column_stack(
        [estimate.mean(axis=0), (upper - lower).mean(axis=0), covered.mean(axis=0)]
    ), failed


def table_2(samples):
    rows = []
    for method, printed in TABLE_2.items():
        ours, _ = simulate(
            lambda seed: make_resistor(198, random_state=seed), RESISTOR, method, list(printed), samples
        )
        for (p, theirs), found in zip(printed.items(), ours, strict=True):
            cells = [f"{a:.{d}f} / {b:.{d}f}" for a, b, d in zip(theirs, found, (2, 2, 3), strict=True)]
            rows.append([method.upper(), p, *cells])
    return markdown(pd.DataFrame(rows, columns=["Method", "p", "Mean estimate", "Mean length", "Coverage"]))


def tables_3_and_4():
    estimates, rows = [], []
    for method, printed in TABLES_3_AND_4.items():
        model = NLMELeastSquares(method=method, **FATIGUE).fit(*load_alloy_a(return_X_y=True))
        rate, sd, power = ESTIMATES[method]
        ours = model.params_[["rate_mean", "rate_sd", "power_mean"]]
        estimates.append([method.upper(), joined(ESTIMATES[method], 3), joined(ours, 3)])
        theirs = make_fatigue(mean=(rate, power), sd=(sd, sd))[2]
        for t, (p, *limits) in printed.items():
            failed = 1 - model.reliability_(t)
            found = model.percentile_interval(failed, **WALD).iloc[0][["lower", "upper"]]
            cells = [f"{share:.3f}" for share in (p, theirs.cdf(t), failed)]
            rows.append([method.upper(), t, *cells, joined(limits, 4), joined(found, 4)])
    names = [
        "Method",
        "t",
        "p, printed",
        "p, from the printed estimates",
        "p, ours",
        "Limits, paper",
        "Limits, ours",
    ]
    first = pd.DataFrame(estimates, columns=["Method", "Paper", "Ours"])
    return f"{markdown(first)}\n\n{markdown(pd.DataFrame(rows, columns=names))}"


def table_5(samples):
    def make(seed):
        return make_fatigue(noise=1e-4, leave_on_failure=True, random_state=seed)

    p = make(0)[2].cdf(list(TABLE_5))
    columns, failures = {"True t": list(TABLE_5), "p": p.round(3)}, []
    for place, method in enumerate(("ols", "wls", "two_stage")):
        ours, failed = simulate(make, FATIGUE, method, p, samples)
        paper = [f"{row[place]:.3f} / " if place < 2 else "" for row in TABLE_5.values()]
        columns[f"`{method}`"] = [
            f"{theirs}{found:.3f}" for theirs, found in zip(paper, ours[:, 2], strict=True)
        ]
        failures.append(f"{method} {failed}")
    return f"{markdown(pd.DataFrame(columns))}\n\nFits that did not converge: {', '.join(failures)}."


def main(samples: int | None = None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        print(f"## Table 1\n\n{table_1()}\n", flush=True)
        print(
            f"## Table 2, {samples or 1000} samples (paper / ours)\n\n{table_2(samples or 1000)}\n",
            flush=True,
        )
        print(f"## Tables 3 and 4\n\n{tables_3_and_4()}\n", flush=True)
        print(f"## Table 5, {samples or 500} samples (paper / ours)\n\n{table_5(samples or 500)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
