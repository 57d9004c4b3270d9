"""Cut tests short, predict their lives, and compare with what followed.

Run as ``python -m benchmarks.backtest``. It needs the packages in benchmarks/requirements.txt.
"""

import argparse
import contextlib
import itertools
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from surpyval import LogNormal
from surpyval.degradation import DegradationAnalysis

from benchmarks import short_tests
from benchmarks.measure import markdown
from benchmarks.short_tests import CUTS, FRACTIONS, SHAPES
from degrakit import AutoModel, Bootstrap, SemorFrailty
from degrakit._meta import pace
from degrakit.exceptions import DataError

FIRST_SEED = 1000  # the blend was designed on seeds below 120
GOOD = 20  # % error, within which a prediction needs no warning
# The blend's constants that were set on the real tests: the share of a record that gives its latest pace, and
# the votes of that view and of the common curve.
SETTINGS = list(itertools.product((1 / 2, 2 / 3, 3 / 4), (0, 1, 2), (0, 1, 2)))


def error(lives, case):
    """The mean absolute % error of B10 and the median, each capped at 100, which a refusal also counts."""
    return np.fmin(100 * np.abs(np.asarray(lives) / case.lives - 1), 100).mean()


def judge(model, case):
    """The error, the one-sided 95% limit of B10 over the truth, and whether the 95% interval holds it."""
    lives, both = model.percentile_interval(FRACTIONS, side="lower"), model.percentile_interval(0.1).iloc[0]
    return {
        "error": error(lives["estimate"], case),
        "limit": lives["lower"].iloc[0] / case.lives[0],
        "covers": both["lower"] <= case.lives[0] <= both["upper"],
    }


def predict(case, vary=False):
    """A row for each method; with ``vary``, also for the blend under each of ``SETTINGS``."""
    X, y = case.readings[["unit", "time"]], case.readings["value"]
    results = {key: {"error": 100.0} for key in ["AutoModel", 'combine="best"', "SemorFrailty", "SurPyval"]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            auto = AutoModel(threshold=case.threshold).fit(X, y)
        except DataError:
            results |= {key: {"error": 100.0} for key in SETTINGS * vary}
        else:
            results["AutoModel"] = judge(auto, case) | {"warned": bool(caught)}
            results['combine="best"'] = judge(auto.best_estimator_, case)
            results |= {setting: varied(auto, case, *setting) for setting in SETTINGS * vary}
        with contextlib.suppress(DataError):
            results["SemorFrailty"] = judge(SemorFrailty(threshold=case.threshold).fit(X, y), case)
        try:
            columns = (X["time"].to_numpy(), y.to_numpy(), X["unit"].to_numpy())
            peer = DegradationAnalysis.fit(
                *columns, threshold=case.threshold, path="best", distribution=LogNormal
            )
            results["SurPyval"] = {"error": error(peer.qf(FRACTIONS), case)}
        except (ValueError, RuntimeError):
            pass
    return [{"name": case.name, "cut": case.cut, "method": key, **row} for key, row in results.items()]


def resampled(case):
    """The blend's bootstrap limits, which are the command's default, beside its large-sample ones."""
    with warnings.catch_warnings(action="ignore"):
        boot = Bootstrap(AutoModel(threshold=case.threshold), random_state=0)
        try:
            boot.fit(case.readings[["unit", "time"]], case.readings["value"])
        except DataError:
            return []
        return [
            {"method": "Bootstrap", **judge(boot, case)},
            {"method": "Large-sample", **judge(boot.estimator_, case)},
        ]


def varied(auto, case, late, pace_votes, curve_votes):
    blend, weights = auto._fitted, auto._fitted.weights.copy()
    others = weights.index[1:]
    weights[others[others == pace.PACE]] *= pace_votes + 1e-9
    weights[others[others.str.startswith("SemorFrailty")]] *= curve_votes + 1e-9
    with (
        mock.patch.object(pace, "_LATE", late),
        mock.patch.object(auto, "_fitted", replace(blend, weights=weights)),
    ):
        return judge(auto, case)


def left_out(rows):
    """For each data set, the rows of the setting with the least error on all the others."""
    tried = rows[rows["method"].isin(SETTINGS)]
    picks = []
    for name in tried["name"].unique():
        best = tried[tried["name"] != name].groupby("method", sort=False)["error"].mean().idxmin()
        picks.append(tried[(tried["name"] == name) & tried["method"].isin([best])])
    return pd.concat([*picks], ignore_index=True).assign(method="AutoModel, data set left out")


def run(cases, jobs, vary=False):
    found = Parallel(jobs)(delayed(predict)(case, vary) for case in cases)
    return pd.DataFrame(itertools.chain.from_iterable(found))


def show(title, rows):
    print(f"{title}\n\n{markdown(pd.DataFrame(rows))}\n", flush=True)


def show_real(title, rows):
    table = []
    for method, own in rows[~rows["method"].isin(SETTINGS)].groupby("method", sort=False):
        errors, limits = own.groupby("cut")["error"].mean(), own["limit"].dropna()
        row = {"Method": method, **{f"Cut at {cut:g} B10": f"{errors[cut]:.1f}" for cut in CUTS}}
        row["Limit too high"] = f"{(limits > 1).sum()} of {len(limits)}" if len(limits) else ""
        table.append(row | {"Median limit": f"{limits.median():.2f}" if len(limits) else ""})
    show(title, table)
    auto = rows[rows["method"] == "AutoModel"]
    cells = auto.assign(cell=[f"{row.error:.0f} ({row.limit:.2f})" for row in auto.itertuples()])
    by_test = cells.pivot(index="name", columns="cut", values="cell").reindex(columns=CUTS).fillna("")
    show("AutoModel's error, and in brackets its limit over the observed B10", by_test.reset_index())
    good = auto["error"] <= GOOD
    warned = auto["warned"].eq(True)
    print(
        f"Warned: {warned[good].sum()} of {good.sum()} within {GOOD}%, and {warned[~good].sum()} of the rest.\n"
    )


def show_simulated(title, rows):
    table = []
    for name, own in [*rows.groupby("name", sort=False), ("**All**", rows)]:
        by = dict(list(own.groupby("method")))
        auto, best = by["AutoModel"], by['combine="best"']
        table.append(
            {
                "Shape": name,
                "Error": f"{auto['error'].mean():.1f}",
                "Covers": f"{auto['covers'].eq(True).mean():.0%}",
                "Too high": f"{(auto['limit'] > 1).mean():.0%}",
                "Median limit": f"{auto['limit'].median():.2f}",
                "Warned": f"{auto['warned'].eq(True).mean():.0%}",
                '"best": error': f"{best['error'].mean():.1f}",
                '"best": too high': f"{(best['limit'] > 1).mean():.0%}",
                "SurPyval: error": f"{by['SurPyval']['error'].mean():.1f}",
            }
        )
    show(title, table)


def show_resampled(groups, jobs):
    table = []
    for name, cases in groups.items():
        found = Parallel(jobs)(delayed(resampled)(case) for case in cases)
        for method, own in pd.DataFrame(itertools.chain.from_iterable(found)).groupby("method"):
            table.append(
                {
                    "Tests": name,
                    "Limits": method,
                    "Answered": f"{len(own)} of {len(found)}",
                    "Covers": f"{own['covers'].mean():.0%}",
                    "Too high": (own["limit"] > 1).sum(),
                    "Median limit": f"{own['limit'].median():.2f}",
                }
            )
    show("The bootstrap of the blend", table)


def main(parts, samples, jobs):
    if "real" in parts and not short_tests.REFERENCE.is_dir():
        print("The real tests are absent: set DEGRAKIT_REFERENCE_DATA to their folder.\n")
    elif "real" in parts:
        rows = run(short_tests.run_to_failure(), jobs, vary=True)
        show_real("Ten tests run to failure", pd.concat([left_out(rows), rows]))
        show_real("Textbook tests, which set nothing", run(short_tests.classic(), jobs))
    seeds = range(FIRST_SEED, FIRST_SEED + samples)
    if "simulated" in parts:
        cases = (short_tests.simulated(shape, seed) for shape in SHAPES for seed in seeds)
        show_simulated(f"Simulated tests that end at a third of B10, {samples} of each", run(cases, jobs))
    if "far" in parts:
        shapes = ("straight", "concave power", "root plus linear")
        cases = (short_tests.simulated(shape, seed, cut=0.1) for shape in shapes for seed in seeds)
        show_simulated(f"Simulated tests that end at a tenth of B10, {samples} of each", run(cases, jobs))
    if "bootstrap" in parts:
        groups = {
            "Simulated": [short_tests.simulated(shape, seed) for shape in SHAPES for seed in seeds[::3]]
        }
        if short_tests.REFERENCE.is_dir():
            groups |= {"Run to failure": short_tests.run_to_failure(), "Textbook": short_tests.classic()}
        show_resampled(groups, jobs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", default=["real", "simulated", "far", "bootstrap"], help="which tables to print"
    )
    parser.add_argument("--samples", type=int, default=24, help="simulated tests of each shape")
    parser.add_argument("--jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
