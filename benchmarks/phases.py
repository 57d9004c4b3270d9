"""Speed, warnings and coverage of the paths with phases and of the mixture law, on 15 units read 12 times.

Usage: python benchmarks/phases.py [TESTS]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

from degrakit import NLMELeastSquares, NLMEMaximumLikelihood

TIMES, N_UNITS, NOISE = np.arange(1, 13) / 12, 15, 0.02


def knee(t, rate, late_rate, onset):
    return rate * t + (late_rate - rate) * onset / 10 * np.logaddexp(0, 10 * t / onset - 10)


MIXTURE = {"path": "linear", "effects": {"rate": "mixture"}}
# The settings, the threshold, and a unit's curve given two lognormal factors and a uniform number.
DESIGNS = {
    "run-in": ({"path": "run_in"}, 3, lambda t, a, b, u: a * t - 0.5 * b * np.expm1(-t / 0.12)),
    "root-linear": ({"path": "root_linear"}, 3, lambda t, a, b, u: a * (0.6 * t + 0.8 * np.sqrt(t))),
    "knee": ({"path": "knee"}, 2, lambda t, a, b, u: a * knee(t, 0.5, 2.5, 0.55 * b)),
    "Gompertz": ({"path": "gompertz"}, 0.8, lambda t, a, b, u: 1.5 * a * np.exp(-np.exp(2.5 - 5 * b * t))),
    "weak fifth": (MIXTURE, 3, lambda t, a, b, u: a**0.75 * t * (1 + (u < 0.2))),
    "weak fifth, lognormal law": ({"path": "linear"}, 3, lambda t, a, b, u: a**0.75 * t * (1 + (u < 0.2))),
    "no weak group": (MIXTURE, 3, lambda t, a, b, u: a * t),
}


def paths(curve, t, n, rng):
    return curve(t, *rng.lognormal(0, 0.2, (2, n, 1)), rng.random((n, 1)))


def true_b10(curve, threshold):
    t = np.geomspace(0.3, 4, 150)
    return np.interp(0.1, (paths(curve, t, 50_000, np.random.default_rng(0)) >= threshold).mean(axis=0), t)


def trial(model, curve, b10, rng):
    X = pd.DataFrame({"unit": np.repeat(np.arange(N_UNITS), len(TIMES)), "time": np.tile(TIMES, N_UNITS)})
    y = paths(curve, TIMES, N_UNITS, rng).ravel() + rng.normal(0, NOISE, len(X))
    start = time.process_time()
    model.fit(X, y)
    fitted = time.process_time()
    life = model.percentile_interval(0.1).iloc[0]
    return {
        "fit, s": fitted - start,
        "limits, s": time.process_time() - fitted,
        "warned": (model.findings_["severity"] != "note").any(),
        "covered": life["lower"] <= b10 <= life["upper"],
        "too high": life["lower"] > b10,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = {}
    for place, (name, (settings, threshold, curve)) in enumerate(DESIGNS.items()):
        b10 = true_b10(curve, threshold)
        for family in (NLMELeastSquares, NLMEMaximumLikelihood):
            model, rng = family(threshold=threshold, start=0, **settings), np.random.default_rng([1, place])
            trials = [trial(model, curve, b10, rng) for _ in range(int(sys.argv[1]) if sys.argv[1:] else 100)]
            rows[name, family.__name__] = pd.DataFrame(trials).mean()
    print(pd.DataFrame(rows).T.round(3).to_string())
