"""The standard error that ``precision`` predicts, against the scatter of simulated tests with 30 units.

Run ``python benchmarks/planning.py [TESTS [CASE ...]]``. Each test is simulated and fitted through the public methods,
with the shape named.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from measure import markdown
from sklearn.base import clone

import degrakit as dk
from degrakit.planning import precision

PLAN = pd.DataFrame([(unit, time) for unit in range(30) for time in range(11)], columns=["unit", "time"])
PLAN["temp_c"] = 60 + 20 * (PLAN["unit"] % 3)
SPECIMENS = PLAN[PLAN["time"] == 10].assign(time=lambda X: np.minimum(X["unit"] % 10 // 2 * 3, 10))
HEAT, ENERGY = {"covariates": {"temp_c": "arrhenius"}}, {"activation_energy[temp_c]": 0.5}
CURVE = {"rate_mean": 0.5, "rate_sd": 0.12, "power": 1.2, "noise_sd": 0.2}
LEVEL = {"level_mean": 1, "level_sd": 0.3}
PATH = {"threshold": 10, "path": "power", "effects": {"rate": "lognormal"}}
PROCESS = {"threshold": 10, "time_scale": "power"}
GAMMA = {"coefficient": 4, "power": 1.2, "scale": 0.1, "delta": 20}
DRIFT = {"coefficient": 0.5, "power": 1.2, "sigma": 0.3, "theta": 0.4}


def assumed(model, params):
    return model.assume(params, reference={"temp_c": 80} if model.covariates else None)


def semor(threshold, seed):
    y = assumed(dk.NLMELeastSquares(**PATH), CURVE).simulate(PLAN, random_state=seed)
    return dk.SemorFrailty(threshold=threshold, n_knots=1, random_level=False).fit(PLAN, y)


CASES = {
    "Least squares": lambda: assumed(dk.NLMELeastSquares(**PATH), CURVE),
    "Least squares, Weibull rate": lambda: assumed(
        dk.NLMELeastSquares(**PATH | {"effects": {"rate": "weibull"}}), CURVE
    ),
    "Likelihood, accelerated": lambda: assumed(dk.NLMEMaximumLikelihood(**PATH, **HEAT), CURVE | ENERGY),
    "Likelihood, destructive": lambda: assumed(
        dk.NLMEMaximumLikelihood(threshold=10, path="linear", effects={"level": "normal"}, **HEAT),
        LEVEL | ENERGY | {"rate": 0.5},
    ),
    "Likelihood, weak group": lambda: assumed(
        dk.NLMEMaximumLikelihood(**PATH | {"effects": {"rate": "mixture"}}),
        CURVE | {"rate_sd": 0.06, "weak_share": 0.3, "weak_ratio": 2},
    ),
    "Wiener": lambda: assumed(dk.WienerRE(**PROCESS, noise=False), DRIFT | {"delta": 10}),
    "Wiener, noisy, unknown start": lambda: assumed(
        dk.WienerRE(**PROCESS, noise=True), DRIFT | {"delta": 10, "noise": 0.2, "level": 1, "level_sd": 0.3}
    ),
    "Gamma": lambda: assumed(dk.GammaRE(**PROCESS), GAMMA),
    "Gamma, accelerated": lambda: assumed(dk.GammaRE(**PROCESS, **HEAT), GAMMA | ENERGY),
    "Inverse Gaussian": lambda: assumed(dk.InverseGaussianRE(**PROCESS), DRIFT),
    "Frailty, pilot 1": lambda: semor(6, 1),
    "Frailty, pilot 2": lambda: semor(6, 2),
    "Frailty, pilot 3": lambda: semor(6, 3),
}


def measure(name, n_tests):
    model, plan = CASES[name](), SPECIMENS if "destructive" in name else PLAN
    at = {"temp_c": 40} if model.covariates else None
    start = time.process_time()
    found = precision(model, plan, at=at)
    seconds, fitting, lives = time.process_time() - start, 0.0, []
    for seed in range(1000, 1000 + n_tests):
        y, start = model.simulate(plan, random_state=seed), time.process_time()
        try:
            fitted = clone(model).fit(plan, y)
        except dk.exceptions.DataError:
            continue
        fitting += time.process_time() - start
        lives.append(fitted.percentile_(0.1, at=at))
    predicted, scatter = found["std_error"] / found["estimate"], np.log(lives).std(ddof=1)
    return {
        "Model": name,
        "Predicted": f"{predicted:.4f}",
        "Scatter": f"{scatter:.4f}",
        "Ratio": f"{predicted / scatter:.2f}",
        "Tests fitted": len(lives),
        "Time, in fits": f"{seconds * len(lives) / fitting:.1f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    n_tests = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(markdown(pd.DataFrame([measure(name, n_tests) for name in sys.argv[2:] or CASES])))
