"""Fit times beside SurPyval and pynlme, on the same data in one run: python -m benchmarks.peers

Our times include reading and checking a DataFrame. The exit status is 1 if the estimates disagree.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from pynlme import fit_nlme, with_jacobian
from surpyval import LogNormal
from surpyval.degradation import DegradationAnalysis, PathModel, WienerProcess

from benchmarks.measure import markdown, median_seconds
from degrakit import Bootstrap, NLMELeastSquares, NLMEMaximumLikelihood, WienerRE
from degrakit.datasets import load_alloy_a

START, THRESHOLD = 0.9, 1.6
GUESS = np.array([3.7, 1.5])
PARIS = {"threshold": THRESHOLD, "start": START, "response": "log", "path": "paris"}
PARIS["effects"] = {"rate": "normal", "power": "normal"}


class ParisPath(PathModel):
    """log(crack / start), with the analytic derivatives and the good start that a careful user would give."""

    name = "Paris"
    parameter_names = ["rate", "power"]  # noqa: RUF012

    def path(self, x, rate, power):
        return -np.log(np.maximum(1 - START**power * rate * power * np.asarray(x), 1e-9)) / power

    def inv_path(self, y, rate, power):
        return -np.expm1(-power * np.asarray(y)) / (START**power * rate * power)

    def jacobian(self, x, rate, power):
        used = START**power * rate * power * np.asarray(x)
        by_used = used / (1 - used) / power
        by_power = by_used * (np.log(START) + 1 / power) - self.path(x, rate, power) / power
        return np.column_stack([by_used / rate, by_power])

    def _initial_guess(self, x, y):
        return GUESS


def cracks(n_units):
    """Paths like Alloy-A's, read ten times before any runs away."""
    rng, time = np.random.default_rng(0), np.linspace(0.008, 0.08, 10)
    effects = rng.multivariate_normal([3.7, 1.55], [[0.3, -0.05], [-0.05, 0.06]], n_units)
    growth = ParisPath().path(time, *effects.T[..., None]) + rng.normal(0, 0.003, (n_units, 10))
    X = pd.DataFrame({"unit": np.repeat(np.arange(n_units), 10), "time": np.tile(time, n_units)})
    return X, START * np.exp(growth.ravel())


def arrays(X, y):
    return X["time"].to_numpy(), np.log(np.asarray(y) / START), X["unit"].to_numpy()


def surpyval_paris(time, growth, unit):
    """With lognormal pseudo-lives, since fitting its default Weibull to them would triple its time on 20 units."""
    level = np.log(THRESHOLD / START)
    return DegradationAnalysis.fit(
        time, growth, unit, threshold=level, path=ParisPath(), distribution=LogNormal
    )


def means(model):
    return model.params_[["rate_mean", "power_mean"]].to_numpy()


def two_stage(n_units):
    X, y = cracks(n_units)
    data = arrays(X, y)
    return (
        lambda: NLMELeastSquares(method="two_stage", **PARIS).fit(X, y),
        lambda: surpyval_paris(*data),
        lambda ours, theirs: means(ours) / theirs.path_param_mean,
    )


def likelihood(n_units):
    X, y = cracks(n_units)
    time, growth, unit = arrays(X, y)
    paris = ParisPath()
    # Its fastest settings: all units in one call, R's algorithm, derivatives given and no standard errors.
    model = with_jacobian(lambda p, x: paris.path(x[:, 0], *p.T), lambda p, x: paris.jacobian(x[:, 0], *p.T))
    fastest = {"vectorization": "full", "compat": "r", "compute_std_errors": False}

    def peer():
        return fit_nlme(
            time[:, None], growth, unit, None, model, GUESS, cov_pattern=np.ones((2, 2)), **fastest
        )

    return (
        lambda: NLMEMaximumLikelihood(**PARIS).fit(X, y),
        peer,
        lambda ours, theirs: means(ours) / theirs[0],
    )


def wiener(n_units):
    rng = np.random.default_rng(0)
    steps = rng.normal(rng.normal(1, 0.2, (n_units, 1)), 0.3, (n_units, 10)) * (np.arange(10) > 0)
    unit, time, y = (
        np.repeat(np.arange(n_units), 10),
        np.tile(np.arange(10.0), n_units),
        steps.cumsum(1).ravel(),
    )
    X, new = pd.DataFrame({"unit": unit, "time": time}), pd.DataFrame({"unit": [-1], "time": [1.0]})
    return (
        lambda: WienerRE(threshold=12, time_scale="linear", noise=False).fit(X, y),
        lambda: WienerProcess.fit(time, y, unit, threshold=12),
        lambda ours, theirs: ours.predict(new) / theirs.mu,
    )


def bootstrap(n_resamples):
    X, y = load_alloy_a(return_X_y=True)
    data = arrays(X[X["time"] > 0], y[X["time"] > 0])
    boot = Bootstrap(
        NLMELeastSquares(method="two_stage", **PARIS),
        n_resamples=n_resamples,
        resample="units",
        random_state=0,
    )
    return (
        lambda: boot.fit(X, y).reliability_interval(0.11, method="percentile"),
        lambda: surpyval_paris(*data).cb([0.11], method="bootstrap", n_boot=n_resamples, random_state=0),
        # Its limits are for a lognormal fitted to pseudo-lives, so the two share only the fit behind them.
        lambda ours, theirs: means(boot) / surpyval_paris(*data).path_param_mean,
    )


def two_jobs(n_resamples):
    X, y = load_alloy_a(return_X_y=True)

    def run(n_jobs):
        model = WienerRE(threshold=THRESHOLD, response="log")
        return Bootstrap(model, n_resamples=n_resamples, n_jobs=n_jobs, random_state=0).fit(X, y)

    def limit(boot):
        return boot.percentile_interval(0.1, method="percentile")["lower"].to_numpy()

    return lambda: run(2), lambda: run(1), lambda ours, theirs: limit(ours) / limit(theirs)


RACES = [
    ("Two-stage Paris fit, 20 units", "SurPyval", two_stage, 20, 31),
    ("The same, 2,000 units", "SurPyval", two_stage, 2000, 5),
    ("Paris fit by likelihood, 20 units", "pynlme", likelihood, 20, 31),
    ("The same, 2,000 units", "pynlme", likelihood, 2000, 5),
    ("Linear `WienerRE`, 2,000 units", "SurPyval", wiener, 2000, 15),
    ("Two-stage bootstrap of Alloy-A, 499 replicates, with limits", "SurPyval", bootstrap, 499, 3),
    ("`WienerRE` bootstrap, 999 replicates, `n_jobs=2`", "`n_jobs=1`", two_jobs, 999, 7),
]


def main():
    warnings.simplefilter("ignore")
    rows, worst = [], 0.0
    for work, peer, race, size, repeats in RACES:
        ours, theirs, ratios = race(size)
        gap = np.abs(ratios(ours(), theirs()) - 1).max()
        own, other = median_seconds(ours, theirs, repeats=repeats)
        rows.append(
            [work, f"{1e3 * own:,.1f}", peer, f"{1e3 * other:,.1f}", f"{other / own:.1f}×", f"{gap:.2%}"]
        )
        worst = np.maximum(worst, gap)
    columns = ["Work", "Ours, ms", "Peer", "Peer, ms", "Speed-up", "Estimates differ by"]
    print(markdown(pd.DataFrame(rows, columns=columns)))
    return int(not worst < 0.01)


if __name__ == "__main__":
    sys.exit(main())
