"""Every model on laboratory-like panels, through every public result: python -m benchmarks.robustness [PANELS]

The faults are a raw error (anything but a DataError, or a warning that is not ours), a NaN, limits out of order or
an infinite lower limit, and a B10 that the readings refute with no "contradicted" finding. The exit status is 1 if
there is any, or if over 5% of clean, well-specified fits warn.
"""

import argparse
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import degrakit as dk
from benchmarks.designs import DESIGNS
from benchmarks.laboratory import draw, refutes
from benchmarks.measure import markdown
from degrakit import diagnostics
from degrakit.exceptions import DataError, ExtrapolationWarning, ModelFitWarning

MODELS = [*DESIGNS, "AutoModel", "Bootstrap"]
FAULTS = ["raw error", "NaN", "out of order", "refuted B10"]
FRACTIONS = np.array([0.001, 0.01, 0.03, 0.05, 0.1, 0.3, 0.5, 0.9, 0.99])
RESAMPLED = ["studentized", "percentile", "basic", "bca"]
BOOTSTRAP_EVERY = 5
MOST_WARNING = 0.05


@dataclass
class Outcome:
    """What became of one model on one panel."""

    seed: int
    model: str
    description: str
    well_specified: bool
    refused: bool = False
    codes: list = field(default_factory=list)
    """Of the findings that the fit warned of."""
    faults: list = field(default_factory=list)
    seconds: float = 0.0
    """Of CPU time."""

    @contextmanager
    def watching(self, step):
        """Record a raw error or a foreign warning in this step, and go on. A DataError is a proper refusal."""
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                yield
            except DataError:
                pass
            except Exception as error:
                ours = [
                    one for one in traceback.extract_tb(error.__traceback__) if "degrakit" in one.filename
                ]
                where = f" in {Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else ""
                self.faults.append(("raw error", f"{step}: {error!r}{where}"))
        self.seconds += time.process_time() - start
        for one in caught:
            if not issubclass(one.category, (ModelFitWarning, ExtrapolationWarning, ConvergenceWarning)):
                self.faults.append(
                    ("raw error", f"{step}: {one.message!r} in {Path(one.filename).name}:{one.lineno}")
                )
                break

    def expect(self, holds, fault, detail):
        if not holds:
            self.faults.append((fault, detail))


def build(name, sample, seed):
    """The estimator at its defaults. A Bootstrap takes each model in turn."""
    if name == "Bootstrap":
        inner = list(DESIGNS)[seed // BOOTSTRAP_EVERY % len(DESIGNS)]
        return dk.Bootstrap(build(inner, sample, seed), n_resamples=19, random_state=0)
    return (
        clone(DESIGNS[name].model) if name == sample.model else getattr(dk, name)(threshold=sample.threshold)
    )


def results(model, sample, times):
    """Every public result but the limits of life, by name, as a call that gives numbers."""
    X, y = sample.X, sample.y

    def reloaded():
        with tempfile.TemporaryDirectory() as folder:
            dk.save(model, Path(folder, "model.json"))
            return dk.load(Path(folder, "model.json")).percentile_(0.1)

    def life():
        found = model.lifetime()
        return [*found.pdf(times), *found.hazard(times), *found.rvs(3, random_state=0), found.mean()]

    calls = {
        "params_": lambda: model.params_,
        "unit_effects_": lambda: model.unit_effects_,
        "log_likelihood_": lambda: model.log_likelihood_,
        "reliability_": lambda: model.reliability_(times),
        "percentile_": lambda: model.percentile_(FRACTIONS),
        "lifetime": life,
        "summary": model.summary,
        "curve_interval": lambda: model.curve_interval(times[times <= X["time"].max()]),
        "remaining_life": lambda: model.remaining_life(X, y).select_dtypes("number"),
        "predict": lambda: model.predict(X),
        "simulate": lambda: model.simulate(X, random_state=0),
        "score": lambda: model.score(X, y),
        "save": reloaded,
        "residuals": lambda: diagnostics.residuals(model)["residual"].mean(),  # a first reading has none
        "crossing_times": lambda: diagnostics.crossing_times(model)["failed"],
        "kaplan_meier": lambda: len(diagnostics.kaplan_meier(model)),
    }
    if hasattr(model, "time_scale_interval"):
        calls["time_scale_interval"] = lambda: model.time_scale_interval(X["time"].max())
    if hasattr(model, "forecast"):
        calls["forecast"] = lambda: model.forecast(X, y, [2 * X["time"].max()])[
            ["estimate", "lower", "upper"]
        ]
    return calls


def check_limits(outcome, model, times, method, thorough):
    """Both limits rise with p and fall with t, whatever else is asked, and the two kinds agree."""
    options, ends = {"confidence": 0.9, "method": method}, ["lower", "upper"]
    lives = model.percentile_interval(FRACTIONS, **options)[ends].to_numpy()
    alone = model.percentile_interval(FRACTIONS[2], **options)[ends].to_numpy() if thorough else lives[[2]]
    times = np.sort(np.append(times, limit := max(lives[4, 0], 0.0)))
    shares = model.reliability_interval(times, **options)[ends].to_numpy()
    if np.isnan(lives).any() or np.isnan(shares).any():
        return outcome.expect(False, "NaN", f"limits by {method}")
    for what, holds in {
        "a limit falls with p": (lives[1:] >= lives[:-1] - 1e-9 * np.abs(lives[:-1].clip(max=1e300))).all(),
        "a limit rises with t": (np.diff(shares, axis=0) <= 1e-9).all(),
        "lower above upper": (lives[:, 0] <= lives[:, 1] * (1 + 1e-9)).all(),
        "a limit depends on the other p": np.allclose(alone[0], lives[2], rtol=1e-4, atol=0),
        "an infinite lower limit": (lives[:, 0] < np.inf).all(),
        "R(t) disagrees with B10": shares[np.searchsorted(times, limit), 0] >= 0.9 - 1e-6,
    }.items():
        outcome.expect(holds, "out of order", f"{what}, by {method}")


def try_model(name, seed):
    sample, model = draw(seed), None
    outcome = Outcome(seed, name, sample.description, name == sample.model)
    with outcome.watching("fit"):
        model = build(name, sample, seed).fit(sample.X, sample.y)
    if model is None:
        outcome.refused = not outcome.faults
        return outcome
    findings = model.findings_
    outcome.codes = sorted(set(findings.loc[findings["severity"] != "note", "code"]))
    times = sample.X["time"].max() * np.array([0, 0.01, 0.3, 0.7, 1, 1.5, 3, 10, 1e3])
    for step, call in results(model, sample, times).items():
        with outcome.watching(step):
            outcome.expect(not np.isnan(np.asarray(call(), dtype=float)).any(), "NaN", step)
    # Limits take half the time, so the other methods and the costlier checks take turns.
    turn, others = (
        (seed // BOOTSTRAP_EVERY, RESAMPLED) if name == "Bootstrap" else (seed, ["wald", None, None])
    )
    for method in filter(None, ["auto", others[turn % len(others)]]):
        with outcome.watching(f"limits by {method}"):
            check_limits(outcome, model, times, method, thorough=turn % 3 == 1)
    with outcome.watching("B10"):
        reason = refutes(sample, model.percentile_(0.1))
        outcome.expect(not reason or (findings["severity"] == "contradicted").any(), "refuted B10", reason)
    return outcome


def try_panel(seed, models=MODELS):
    return [try_model(name, seed) for name in models if name != "Bootstrap" or seed % BOOTSTRAP_EVERY == 0]


def summarise(outcomes):
    """Print the counts, and say whether every target is met."""
    rows = [
        {"model": one.model, "panels": 1, "refused": one.refused, "warned": bool(one.codes)}
        | {fault: any(kind == fault for kind, _ in one.faults) for fault in FAULTS}
        | {"CPU seconds": one.seconds}
        for one in outcomes
    ]
    table = pd.DataFrame(rows).groupby("model", sort=False).sum().round()
    table = table.astype(int)
    print(f"\n{markdown(table.reset_index())}\n")
    clean = [one for one in outcomes if one.well_specified]
    warned = [one for one in clean if one.codes or one.refused]
    print(f"{len(warned)} of {len(clean)} clean, well-specified fits warn or are refused.")
    for code, count in Counter(code for one in warned for code in one.codes or ["refused"]).most_common():
        seeds = [one.seed for one in warned if code in (one.codes or ["refused"])]
        print(f"  {code}: {count / len(clean):.1%}, as with seeds {seeds[:10]}")
    return not table[FAULTS].any(axis=None) and len(warned) <= MOST_WARNING * len(clean)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", type=int, nargs="?", default=1000)
    parser.add_argument("--seed", type=int, default=0, help="of the first panel")
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--jobs", type=int, default=1, help="-1 uses every core")
    options, outcomes = parser.parse_args(), []
    seeds = range(options.seed, options.seed + options.panels)
    tasks = (delayed(try_panel)(seed, options.models) for seed in seeds)
    for done, found in enumerate(Parallel(options.jobs, return_as="generator")(tasks), 1):
        outcomes += found
        if done % 50 == 0:
            print(f"# {done} of {len(seeds)} panels", file=sys.stderr, flush=True)
        for one in (one for one in found if one.faults):
            print(
                f"python -m benchmarks.robustness 1 --seed {one.seed} --models {one.model}  # {one.description}"
            )
            print(*(f"    {kind}: {detail}" for kind, detail in one.faults), sep="\n", flush=True)
    if not outcomes:
        parser.error(f"Nothing to run. Bootstrap takes the seeds that are multiples of {BOOTSTRAP_EVERY}.")
    return int(not summarise(outcomes))


if __name__ == "__main__":
    sys.exit(main())
