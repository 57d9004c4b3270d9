"""How often each interval holds the true B10 and the true R(t): python -m benchmarks.interval_coverage

Each sample is one simulated test. Its results are appended to a file as they come, so a study that is
stopped goes on where it was; delete the file after changing the code. R(t) is taken where it is 0.8.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.designs import DESIGNS
from benchmarks.measure import markdown
from degrakit import Bootstrap
from degrakit._inference.large_sample import Tails
from degrakit.exceptions import DataError

RELIABILITY = 0.8
CASE = ["model", "units", "leave"]
METHODS = ["auto", "studentized", "percentile", "basic", "bca", "large-sample", "wald"]


class EveryMethod(Bootstrap):
    """Gives the two-sided 95% limits and the one-sided lower one of every method, from one pass."""

    def _interval(self, quantity, tails, method):
        resampled, ends = (
            self._resampled(quantity, METHODS),
            [(0.025, -1), (0.025, 1), (0.05, -1)],
        )
        with np.errstate(all="ignore"):
            limits = {name: [resampled.limit(name, *end)[0] for end in ends] for name in METHODS[:5]}
        for name, option in (("large-sample", "auto"), ("wald", "wald")):
            both, one = (
                self.estimator_._interval(quantity, Tails.of(0.95, side), option).to_numpy()[0]
                for side in ("two-sided", "lower")
            )
            limits[name] = [both[2], both[3], one[2]]
        return limits


def run_sample(case, sample, n_resamples, resample):
    name, units, leave = case
    rng = np.random.default_rng([units, leave, sample])
    X, y, life = DESIGNS[name].make(units, leave_on_failure=leave, random_state=rng)
    b10, t = life.ppf([0.1, 1 - RELIABILITY])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            boot = EveryMethod(
                DESIGNS[name].model, n_resamples=n_resamples, resample=resample, random_state=rng
            )
            boot.fit(X, y)
            found = {
                "B10": (b10, boot.percentile_interval(0.1)),
                "R(t)": (RELIABILITY, boot.reliability_interval(t)),
            }
        except DataError:  # no interval: counted as a miss
            none = dict.fromkeys(METHODS, (np.nan,) * 3)
            found = {"B10": (b10, none), "R(t)": (RELIABILITY, none)}
    return [
        (*case, sample, quantity, method, truth, *limits)
        for quantity, (truth, methods) in found.items()
        for method, limits in methods.items()
    ]


def summarise(rows):
    rows = rows.assign(
        covers=(rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"]),
        unsafe=rows["one_sided"] > rows["truth"],
        width=(rows["upper"] - rows["lower"]) / rows["truth"].where(rows["quantity"] == "B10", 1.0),
    )
    groups = rows.groupby(["quantity", *CASE, "method"])
    cells = groups.agg(covers=("covers", "mean"), unsafe=("unsafe", "mean"), width=("width", "median"))
    cells["error"] = np.sqrt(cells["covers"] * (1 - cells["covers"]) / groups.size())
    text = cells.apply(
        lambda c: f"{100 * c.covers:.1f} ± {100 * c.error:.1f} / {100 * c.unsafe:.1f} / {c.width:.2f}", axis=1
    )
    for quantity, table in text.unstack()[METHODS].groupby("quantity"):
        print(
            f"\n{quantity}: coverage % ± its standard error / one-sided limit above the truth % / median width\n"
        )
        print(markdown(table.droplevel("quantity").reset_index()))
    first = rows[(rows["quantity"] == "B10") & (rows["method"] == "auto")].groupby(CASE)["lower"]
    print()
    print(
        markdown(
            pd.DataFrame({"samples": first.size(), "no interval": first.size() - first.count()}).reset_index()
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--resamples", type=int, default=39)
    parser.add_argument("--resample", default="auto", choices=["auto", "units", "model"])
    parser.add_argument("--models", nargs="+", default=list(DESIGNS)[:4], choices=list(DESIGNS))
    parser.add_argument("--units", nargs="+", type=int, default=[15, 50])
    parser.add_argument("--leave", nargs="+", type=int, default=[0, 1], choices=[0, 1])
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=Path("build/coverage"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    columns = [*CASE, "sample", "quantity", "method", "truth", "lower", "upper", "one_sided"]
    files = {
        case: options.folder
        / f"{case[0]}-{case[1]}-{int(case[2])}-{options.resample}-{options.resamples}.csv"
        for case in itertools.product(options.models, options.units, map(bool, options.leave))
    }
    done = {
        case: set(pd.read_csv(file)["sample"]) if file.exists() else set() for case, file in files.items()
    }
    tasks = (
        delayed(run_sample)(case, sample, options.resamples, options.resample)
        for sample, case in itertools.product(range(options.samples), files)
        if sample not in done[case]
    )
    for rows in Parallel(options.jobs, return_as="generator")(tasks):
        file = files[rows[0][:3]]
        pd.DataFrame(rows, columns=columns).to_csv(file, mode="a", header=not file.exists(), index=False)
    summarise(pd.concat(pd.read_csv(file) for file in files.values() if file.exists()))


if __name__ == "__main__":
    main()
