"""One fitted estimator of each kind that a file can hold. Run this to write the fixtures of a new format."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import degrakit as dk
from degrakit._io.saving.files import FORMAT_VERSION
from degrakit.paths import Custom, Power
from tests.plug_in import parameters_as_true


def bend(t, rate, power):
    return rate * t**power


def falling_level(t):
    return 14 - 0.2 * t


def readings():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"unit": np.repeat(list("abcdefgh"), 6), "time": np.tile(np.arange(0.0, 12, 2), 8)})
    X["temp_c"], X["lot"] = np.repeat([40, 60], 24), np.tile(np.repeat(["x", "y"], 6), 4)
    speed = np.repeat(rng.lognormal(0, 0.15, 8), 6) * (X["temp_c"] / 50)
    steps = (X["time"] > 0) * speed * rng.gamma(40, 0.05, 48) * (0.8 + 0.04 * X["time"])
    return X, 2 + steps.groupby(X["unit"]).cumsum()


STRESS = {"covariates": {"temp_c": "arrhenius", "lot": "category"}}
KINDS = {
    "wiener": dk.WienerRE(threshold=12, time_scale="power", noise=True, **STRESS),
    "wiener-nonparametric": dk.WienerRE(threshold=12, time_scale="nonparametric", noise=False),
    "gamma": dk.GammaRE(threshold=falling_level, time_scale="exponential", response="log"),
    "gamma-pseudo": dk.GammaRE(threshold=12, time_scale="nonparametric", method="pseudo"),
    "gamma-linear": dk.GammaRE(threshold=12, time_scale="linear", covariate_effect="scale", **STRESS),
    "inverse-gaussian": dk.InverseGaussianRE(
        threshold=10, baseline="subtract", time_scale="spline", n_knots=1
    ),
    "least-squares": dk.NLMELeastSquares(threshold=12, path=Power(power=1.1), **STRESS),
    "least-squares-ols": dk.NLMELeastSquares(
        threshold=12, path="power", effects={"rate": "exponential"}, method="ols"
    ),
    "least-squares-custom": dk.NLMELeastSquares(threshold=12, path=Custom(bend, {"rate": 1, "power": 1})),
    "maximum-likelihood": dk.NLMEMaximumLikelihood(threshold=12, path="exponential"),
    "destructive": dk.NLMEMaximumLikelihood(threshold=12, unit=None, path="power"),
    "mixture": dk.NLMELeastSquares(
        threshold=12, start=2, path="root_linear", effects={"rate": "mixture"}, **STRESS
    ),
    "priors": dk.GammaRE(
        threshold=12, time_scale="linear", priors={"activation_energy[temp_c]": norm(0.2, 0.05)}, **STRESS
    ),
    "semor": dk.SemorFrailty(threshold=12, n_knots=1, **STRESS),
    "bootstrap": dk.Bootstrap(dk.SemorFrailty(threshold=12, n_knots=0), n_resamples=9, random_state=0),
    "auto": dk.AutoModel(threshold=12, cv=dk.model_selection.UnitKFold(2)),
    "bootstrap-of-auto": dk.Bootstrap(
        dk.AutoModel(
            threshold=12,
            candidates=[dk.NLMELeastSquares(path="exponential"), dk.NLMELeastSquares(path="power")],
        ),
        n_resamples=9,
        random_state=np.random.default_rng(0),
    ),
}
FUNCTIONS = {"custom_path": bend, "threshold": falling_level}


def answers(model):
    """Results that between them use every part of the fitted state."""
    X, y = readings()
    at = {"temp_c": 45, "lot": "y"} if model.reference_ else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        results = {
            "params": model.params_,
            "effects": model.unit_effects_,
            "lives": model.percentile_interval([0.1, 0.5], confidence=0.8, at=at),
            "reliability": model.reliability_interval(9, confidence=0.8, at=at),
            "predictions": model.predict(X[3::8].assign(time=11.0)),
            "score": model.score(X, y),
        }
        if model.n_units_ < len(X):
            results["remaining"] = model.remaining_life(X[X["time"] < 7], y[X["time"] < 7])
    return {name: np.ravel(result).tolist() for name, result in results.items()}


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    folder.mkdir()
    warnings.simplefilter("ignore", UserWarning)
    for name, estimator in KINDS.items():
        dk.save(estimator.fit(*readings()), folder / f"{name}.json")
    with parameters_as_true():
        expected = {name: answers(estimator) for name, estimator in KINDS.items()}
    folder.with_suffix(".answers.json").write_text(json.dumps(expected) + "\n")
