"""How often 90% limits for units in service hold the truth: python -m benchmarks.remaining_life [STUDY ...]

few, many: each model is fitted to 10 or 100 units of its design, and forecasts new ones.
onsets: AutoModel, on units that are flat and then wear from different onsets.
real: AutoModel and SurPyval forecast held-out units of ten real tests. It needs benchmarks/requirements.txt.
Units that have already failed are left out.
"""

import argparse
import inspect
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.designs import DESIGNS
from benchmarks.measure import markdown
from benchmarks.short_tests import REFERENCE, crossing_times
from degrakit import AutoModel

STEPS = 50  # of the grid on which true lives are found, between two readings
SPANS = 8  # that grid's length, in lengths of the test
TIMES = np.linspace(0, 1, 13)
# The law of the onset, the power of time at which units then wear, their median rate, the noise and the threshold.
ONSETS = {
    "Uniform onset, straight wear": (lambda rng, n: rng.uniform(0.15, 0.65, n), 1.0, 2.0, 0.02, 1.2),
    "Lognormal onset, far threshold": (lambda rng, n: rng.lognormal(-1, 0.4, n), 1.0, 2.0, 0.05, 3.0),
    "Uniform onset, quickening wear": (lambda rng, n: rng.uniform(0.1, 0.7, n), 1.5, 3.0, 0.02, 1.0),
    "Lognormal onset, slowing wear": (lambda rng, n: rng.lognormal(-1, 0.3, n), 0.7, 1.5, 0.03, 1.5),
}


def judge(model, X, y, lives, until):
    """For each unit still sound at its ``until``: whether its interval holds its life, the width and the error."""
    seen = (X["time"] <= X["unit"].map(until) * (1 + 1e-9)) & X["unit"].map(lives > until)
    table = model.remaining_life(X[seen], y[seen])
    return scored(table, lives[table.index] - table["time"])


def scored(table, left):
    return pd.DataFrame(
        {
            "covers": left.between(table["lower"], table["upper"]),
            "early": left < table["lower"],
            "width": ((table["upper"] - table["lower"]) / left).fillna(np.inf),
            "error": np.fmin(np.abs(table["median"] / left - 1), 1.0),
        }
    )


def crossings(X, y, threshold):
    """The time at which each path, joined by straight lines, first reaches the threshold; inf if it does not."""
    before = X.assign(y=y).groupby("unit").shift()
    at = X["time"] - (X["time"] - before["time"]) * (y - threshold) / (y - before["y"])
    return at[y >= threshold].groupby(X["unit"]).first().reindex(X["unit"].unique(), fill_value=np.inf)


def simulated(n_units, fits, new_units, _):
    """A third of the new units are read to each of 20%, 40% and 60% of the test. Paths go from 40% to its end."""
    for name, design in DESIGNS.items():
        tables, paths = [], []
        for seed in range(fits):
            X, y, _ = design.make(n_units, random_state=[2, n_units, seed])
            model, first, last = clone(design.model).fit(X, y), X["time"].min(), X["time"].max()
            times = first + (last - first) / 10 * np.arange(10 * SPANS * STEPS) / STEPS
            make = partial(design.make, new_units, times=times, random_state=[3, n_units, seed])
            X, y, _ = make()
            true = make(noise=0.0)[1] if "noise" in inspect.signature(design.make).parameters else y
            X["unit"] += n_units
            lives = crossings(X, true, model.threshold)
            end = true.set_axis(X["unit"])[X["time"].to_numpy() == times[10 * STEPS]]
            tenths = pd.Series(np.resize([2, 4, 6], len(lives)), lives.index)
            X, y = X[read := X["time"].isin(times[::STEPS])], y[read]
            tables.append(
                judge(model, X, y, lives, first + tenths * (last - first) / 10).join(tenths.rename("age"))
            )
            seen = X["time"] <= times[4 * STEPS]
            band = model.forecast(X[seen], y[seen], last).set_index("unit")
            end = end.reindex(band.index, fill_value=np.inf)  # a crack that has run away gives no reading
            paths.append(((band["lower"] <= end) & (end <= band["upper"])).mean())
        table = pd.concat(tables)
        by_age = {f"After {age}0%": f"{one.mean():.1%}" for age, one in table.groupby("age")["covers"]}
        error = np.std([one["covers"].mean() for one in tables]) / np.sqrt(fits)
        overall = f"{table['covers'].mean():.1%} ± {100 * error:.1f}"
        yield {"Model": f"`{name}`", **by_age, "All": overall, "`forecast`": f"{np.mean(paths):.1%}"}


def onsets(_):
    """Tests of 10 and of 20 units in turn. New units are read to a quarter, a half or three quarters of the test."""
    for place, (name, (law, power, rate, noise, threshold)) in enumerate(ONSETS.items()):
        tables = []
        for seed in range(8):
            rng, n_units = np.random.default_rng([4, place, seed]), 10 + 10 * (seed % 2)
            onset, rates = law(rng, n := n_units + 150), rate * rng.lognormal(0, 0.2, n)
            X = pd.DataFrame({"unit": np.repeat(np.arange(n), len(TIMES)), "time": np.tile(TIMES, n)})
            y = (rates[:, None] * np.maximum(TIMES - onset[:, None], 0) ** power).ravel()
            y, new = y + rng.normal(0, noise, len(X)), X["unit"] >= n_units
            model = AutoModel(threshold=threshold).fit(X[~new], y[~new])
            lives, until = onset + (threshold / rates) ** (1 / power), np.resize([0.25, 0.5, 0.75], n)
            tables.append(judge(model, X[new], y[new], pd.Series(lives), pd.Series(until)))
        yield {"Units": name} | summary(pd.concat(tables))


def real(options):
    """Each unit that failed is forecast at 30%, 50% and 70% of its life, by a fit to the units of the other folds."""
    from surpyval import LogNormal
    from surpyval.degradation import DegradationAnalysis

    folder, found = REFERENCE / "run_to_failure", {}
    for row in pd.read_csv(folder / "index.csv").itertuples():
        table = pd.read_csv(folder / f"{row.name}.csv").dropna(subset="value")
        table["unit"] = pd.factorize(table["unit"], sort=True)[0]
        lives = pd.Series(crossing_times(table, row.threshold))
        folds = min(options.folds or len(lives), len(lives))
        for fold in range(folds):
            out = table["unit"] % folds == fold
            test, held = table[~out], table[out & table["unit"].map(np.isfinite(lives))]
            model = AutoModel(threshold=row.threshold).fit(test[["unit", "time"]], test["value"])
            try:
                columns = (test[name].to_numpy() for name in ("time", "value", "unit"))
                peer = DegradationAnalysis.fit(
                    *columns, threshold=row.threshold, path="best", distribution=LogNormal
                )
            except (ValueError, RuntimeError):
                peer = None
            for share in (0.3, 0.5, 0.7):
                if len(seen := held[held["time"] <= share * held["unit"].map(lives)]):
                    ours = model.remaining_life(seen[["unit", "time"]], seen["value"])
                    theirs = pd.DataFrame(
                        [peer_life(peer, one) for _, one in seen.groupby("unit")], ours.index
                    )
                    for method, answer in (("`AutoModel`", ours), ("SurPyval", theirs)):
                        result = scored(answer, lives[ours.index] - ours["time"])
                        found.setdefault((f"{share:.0%}", method), []).append(
                            result.assign(refused=answer["median"].isna(), test=row.name)
                        )
    for (share, method), tables in found.items():
        table = pd.concat(tables)
        worst = table.groupby("test")["covers"].mean().min()
        extra = {"Worst test": f"{worst:.0%}", "No answer": f"{table['refused'].sum()} of {len(table)}"}
        yield {"Age": share, "Method": method} | summary(table[~table["refused"]]) | extra


def peer_life(peer, unit):
    median = lower = upper = np.nan
    try:
        if peer is not None:
            found = peer.predict_rul(
                unit["time"].to_numpy(), unit["value"].to_numpy(), alpha_ci=0.1, random_state=0
            )
            median, (lower, upper) = found.rul, found.rul_interval
    except (ValueError, RuntimeError):
        pass
    return {"median": median, "lower": lower, "upper": upper}


def summary(table):
    return {
        "Coverage": f"{table['covers'].mean():.1%}",
        "Failed before the limit": f"{table['early'].mean():.1%}",
        "Width": f"{table['width'].median():.2f}",
        "Error": f"{table['error'].mean():.0%}",
    }


STUDIES = {
    "few": partial(simulated, 10, 200, 30),
    "many": partial(simulated, 100, 10, 300),
    "onsets": onsets,
    "real": real,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", default=list(STUDIES))
    parser.add_argument(
        "--folds", type=int, default=5, help="of each real test; 0 leaves out one unit at a time"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for study in options.studies:
        print(f"{markdown(pd.DataFrame(STUDIES[study](options)))}\n", flush=True)
