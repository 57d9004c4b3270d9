"""How often the shared checks warn of sound data, and how often they catch what they look for.

Run: python benchmarks/findings.py [screen|fits|misfits] [number of panels] [seed]
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import degrakit
from degrakit._estimator.model import Settings
from degrakit._panel.table import Layout
from degrakit._panel.training import read_training
from degrakit.exceptions import DataError

MODELS = {
    "wiener": ["WienerRE"],
    "gamma": ["GammaRE"],
    "inverse_gaussian": ["InverseGaussianRE"],
    "path": ["NLMELeastSquares", "NLMEMaximumLikelihood", "SemorFrailty"],
}


def draw(rng, kind, least=3):
    """Times, wear of about 1 at the end, and stresses or None, with a row for each of 2 to 30 units."""
    n, m = rng.choice([2, 3, 4, 6, 10, 15, 30]), rng.choice([k for k in (3, 5, 8, 12, 25, 50) if k >= least])
    gaps = rng.uniform(0.3, 1.7, (n, m - 1)) if rng.random() < 0.3 else np.ones((n, m - 1))
    time = np.c_[np.zeros(n), gaps.cumsum(axis=1)] / (m - 1)
    stress = np.arange(n) % 3 if n >= 6 and rng.random() < 0.3 else None
    clock = time if stress is None else time * 2.0 ** (stress[:, None] - 2)
    mean = np.diff(clock ** rng.choice([0.5, 1, 1, 1.5]))
    rate, scatter = rng.lognormal(0, rng.uniform(0.1, 0.3), (n, 1)), rng.uniform(0.03, 0.2)
    if kind == "wiener":
        steps = rng.normal(rng.normal(1, 0.2, (n, 1)) * mean, scatter * np.sqrt(mean))
    elif kind == "gamma":
        steps = rate * rng.gamma(mean / scatter**2, scatter**2)
    elif kind == "inverse_gaussian":
        steps = rng.wald(mean / rng.normal(1, 0.15, (n, 1)), (mean / scatter) ** 2)
    else:
        steps = rate * mean
    wear = np.c_[np.zeros(n), steps.cumsum(axis=1)]
    if kind == "path":
        wear[:, 1:] += rng.normal(0, scatter / 5, (n, m - 1))
    return time, wear, stress


def table(time, wear, stress, sign):
    X = pd.DataFrame({"unit": np.repeat(np.arange(len(time)), time.shape[1]), "time": 1000 * time.ravel()})
    if stress is not None:
        X["stress"] = np.repeat(stress, time.shape[1])
    return X, 5 + sign * wear.ravel(), None if stress is None else ["stress"]


def spoil(rng, fault, time, wear, sign):
    """Put a fault into one unit, a third of them, or all."""
    n, m = wear.shape
    units = rng.permutation(n)[: rng.choice([1, -(-n // 3), n])]
    if fault == "zeros":
        wear[units, rng.choice([0, m - 1, rng.integers(1, m - 1)])] = -5 * sign
    elif fault == "spike":
        wear[units, rng.integers(1, m - 1, len(units))] += rng.choice([-1, 1]) * rng.uniform(1, 3, len(units))
    elif fault == "unfinished":
        wear[units, -1] += rng.uniform(1, 4, len(units))
    elif fault == "replaced":
        at = rng.integers(m // 2, m - 1)
        wear[units, at:] = wear[units, : m - at]
    elif fault == "odometer":
        units = units[: n - 1]
        time[units] += rng.uniform(0.3, 3, (len(units), 1))


def screen(rng, count):
    for fault in ("none", "zeros", "spike", "unfinished", "replaced", "odometer"):
        codes, sizes = Counter(), Counter()
        for _ in range(count):
            (time, wear, stress), sign = (
                draw(rng, rng.choice(list(MODELS)), 3 if fault == "none" else 5),
                rng.choice([-1, 1]),
            )
            spoil(rng, fault, time, wear, sign)
            X, y, covariates = table(time, wear, stress, sign)
            try:
                found = {
                    one.code
                    for one in read_training(X, y, Settings(Layout(), covariates)).findings
                    if one.severity != "note"
                }
            except DataError as error:
                found = {"named, then refused" if "As they stand" in str(error) else "refused"}
            caught = bool(found - {"weak_trend", "refused"})
            codes.update(found | {"any"} if caught else found)
            sizes[wear.shape[1], caught] += 1
        by_length = {
            m: round(sizes[m, True] / (sizes[m, True] + sizes[m, False]), 2)
            for m in sorted({m for m, _ in sizes})
        }
        print(fault, shares(codes, count), "\n    by readings a unit:", by_length)


def fits(rng, count, bend=None):
    codes, totals = {}, Counter()
    for _ in range(count):
        kind = rng.choice(list(MODELS)) if bend is None else "path"
        (time, wear, stress), sign = draw(rng, kind, 5 if bend is None else 8), rng.choice([-1, 1])
        name = str(rng.choice(MODELS[kind] if bend is None else ["WienerRE", *MODELS["path"][:2]]))
        X, y, covariates = table(time, wear if bend is None else wear + bend(time), stress, sign)
        model = getattr(degrakit, name)(threshold=5 + sign * rng.uniform(0.7, 2), covariates=covariates)
        try:
            found = set(model.fit(X, y).findings_.query("severity != 'note'")["code"])
        except DataError:
            found = {"refused"}
        for key in (name, "all"):
            totals[key] += 1
            codes.setdefault(key, Counter()).update(found | {"any"} if found else ())
    for name in sorted(codes):
        print(name, totals[name], shares(codes[name], totals[name]))


def misfits(rng, count):
    fits(rng, count, lambda time: -0.4 * -np.expm1(-time / 0.05))


def shares(codes, count):
    return ", ".join(f"{code} {number / count:.1%}" for code, number in codes.most_common())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    study, count, seed = [*sys.argv[1:], *["screen", 1000, 0][len(sys.argv) - 1 :]]
    {"screen": screen, "fits": fits, "misfits": misfits}[study](np.random.default_rng(int(seed)), int(count))
