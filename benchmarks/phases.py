"""Coverage for paths with phases, weak groups and destructive tests: python -m benchmarks.phases [TESTS]"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.measure import markdown
from degrakit import NLMELeastSquares, NLMEMaximumLikelihood

TIMES, N_UNITS, NOISE = np.arange(1, 13) / 12, 15, 0.02


def knee(t, rate, late_rate, onset):
    return rate * t + (late_rate - rate) * onset / 10 * np.logaddexp(0, 10 * t / onset - 10)


MIXTURE = {"path": "linear", "effects": {"rate": "mixture"}}
# The settings, the threshold, and a unit's curve given two lognormal factors and a uniform number.
DESIGNS = {
    "Run-in": ({"path": "run_in"}, 3, lambda t, a, b, u: a * t - 0.5 * b * np.expm1(-t / 0.12)),
    "Root-linear": ({"path": "root_linear"}, 3, lambda t, a, b, u: a * (0.6 * t + 0.8 * np.sqrt(t))),
    "Knee, with onsets that differ": (
        {"path": "knee"},
        2,
        lambda t, a, b, u: a * knee(t, 0.5, 2.5, 0.55 * b),
    ),
    "Gompertz": ({"path": "gompertz"}, 0.8, lambda t, a, b, u: 1.5 * a * np.exp(-np.exp(2.5 - 5 * b * t))),
    "A fifth twice as fast, fitted as a mixture": (
        MIXTURE,
        3,
        lambda t, a, b, u: a**0.75 * t * (1 + (u < 0.2)),
    ),
    "The same, fitted as one group": (
        {"path": "linear"},
        3,
        lambda t, a, b, u: a**0.75 * t * (1 + (u < 0.2)),
    ),
    "One group, fitted as a mixture": (MIXTURE, 3, lambda t, a, b, u: a * t),
}


def paths(curve, t, n, rng):
    return curve(t, *rng.lognormal(0, 0.2, (2, n, 1)), rng.random((n, 1)))


def true_b10(curve, threshold):
    t = np.geomspace(0.3, 4, 150)
    return np.interp(0.1, (paths(curve, t, 50_000, np.random.default_rng(0)) >= threshold).mean(axis=0), t)


def judge(model, tests, b10):
    """The percentages of the tests that warn, whose 95% interval holds B10, and whose interval lies above it."""
    rows = []
    for X, y in tests:
        life = model.fit(X, y).percentile_interval(0.1).iloc[0]
        warned = (model.findings_["severity"] != "note").any()
        rows.append([warned, life["lower"] <= b10 <= life["upper"], life["lower"] > b10])
    return [f"{100 * share:.0f}" for share in np.mean(rows, axis=0)]


def repeated(n_tests):
    X = pd.DataFrame({"unit": np.repeat(np.arange(N_UNITS), len(TIMES)), "time": np.tile(TIMES, N_UNITS)})
    for place, (name, (settings, threshold, curve)) in enumerate(DESIGNS.items()):
        b10, rng = true_b10(curve, threshold), np.random.default_rng([1, place])
        tests = [
            (X, paths(curve, TIMES, N_UNITS, rng).ravel() + rng.normal(0, NOISE, len(X)))
            for _ in range(n_tests)
        ]
        found = [
            judge(family(threshold=threshold, start=0, **settings), tests, b10)
            for family in (NLMELeastSquares, NLMEMaximumLikelihood)
        ]
        yield [name, *map(", ".join, zip(*found, strict=True))]


def destructive(n_tests):
    """60 units, each read once at one of six times, that scatter by 0.1 about t^1.3 and fail at 1.5."""
    X, rng = pd.DataFrame({"time": np.repeat(np.arange(1, 7) / 6, 10)}), np.random.default_rng(2)
    tests = [(X, X["time"] ** 1.3 + rng.normal(0, 0.1, len(X))) for _ in range(n_tests)]
    b10 = (1.5 + 0.1 * ndtri(0.1)) ** (1 / 1.3)
    for path in ("auto", "linear"):
        model = NLMEMaximumLikelihood(threshold=1.5, unit=None, path=path)
        yield [f'Destructive, with `path="{path}"`', *judge(model, tests, b10)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    n_tests = int(sys.argv[1]) if sys.argv[1:] else 100
    columns = ["Truth", "Warned", "95% interval covers B10", "Interval above B10"]
    print(markdown(pd.DataFrame([*repeated(n_tests), *destructive(n_tests)], columns=columns)))
