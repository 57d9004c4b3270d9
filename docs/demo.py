"""Fit the four core models to the Alloy-A cracks, and then run the command on them to write a report."""

import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from degrakit import GammaRE, NLMELeastSquares, SemorFrailty, WienerRE
from degrakit.datasets import load_alloy_a

THRESHOLD = 1.6
TIMES = [0.09, 0.10, 0.11, 0.12]


def compare_families() -> None:
    """Print each model's lives beside the survival observed."""
    X, y = load_alloy_a(return_X_y=True)
    rows = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for family in (WienerRE, GammaRE, NLMELeastSquares, SemorFrailty):
            model = family(threshold=THRESHOLD, response="log").fit(X, y)
            rows[family.__name__] = [*model.percentile_([0.1, 0.5]), *model.reliability_(TIMES)]
    first_past = X["time"].where(y >= THRESHOLD, np.inf).groupby(X["unit"]).min()
    rows["observed"] = [np.nan, np.nan, *[(first_past > t).mean() for t in TIMES]]

    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["B10", "median", *[f"R({t:.2f})" for t in TIMES]]
    )
    print(f"Alloy-A: 21 specimens, failing at a crack of {THRESHOLD} inches; time in millions of cycles\n")
    print(table.to_string(float_format="{:.4f}".format, na_rep=""))
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"\nNote: {message}")


def write_report() -> int:
    Path("build").mkdir(exist_ok=True)
    load_alloy_a().frame.to_csv("build/alloy-a.csv", index=False)
    command = [
        *[
            "degrakit",
            "build/alloy-a.csv",
            "--threshold",
            str(THRESHOLD),
            "--reliability-at",
            *map(str, TIMES),
        ],
        *["--resamples", "199", "--report", "build/alloy-a.html", "--title", "Fatigue life of Alloy-A"],
        *["--time-label", "million cycles", "--value-label", "Crack length in inches"],
    ]
    print(f"\n$ {shlex.join(command)}", flush=True)
    return subprocess.run([sys.executable, "-m", *command], check=False).returncode


if __name__ == "__main__":
    compare_families()
    sys.exit(write_report())
