"""Wang (2008): Table 4.1, the efficiency of the full likelihood, and the coverage of Theorem 3's band."""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.measure import markdown
from degrakit import GammaRE
from degrakit.datasets import make_gamma

TRUTH = {"gamma": 1.0, "delta": 8.0}
SHAPES = {"10t": 1.0, "10t²": 2.0, "10t^¾": 0.75}
# The printed (bias, standard deviation) of γ and of δ.
TABLE = {
    ("10t", 40): [(0.2577, 1.1810), (0.6338, 2.1028)],
    ("10t", 80): [(0.1474, 0.9598), (0.4146, 1.7719)],
    ("10t²", 40): [(0.1359, 0.9482), (0.4262, 1.8975)],
    ("10t²", 80): [(0.0651, 0.6500), (0.3288, 1.5028)],
    ("10t^¾", 40): [(0.3441, 1.3066), (0.7580, 2.0591)],
    ("10t^¾", 80): [(0.1318, 0.9116), (0.4078, 1.6135)],
}


def estimates(model, n_units, power, samples):
    """(γ, δ) from each sample of the paper's design."""
    fits = (model.fit(*make_gamma(n_units, power=power, random_state=seed)[:2]) for seed in range(samples))
    return pd.DataFrame([fit.params_[list(TRUTH)] for fit in fits])


def spread(values):
    """The interquartile range over 1.35, which is the standard deviation of a normal sample."""
    return (values.quantile(0.75) - values.quantile(0.25)) / 1.35


def table_4_1(samples):
    rows = []
    for (shape, n_units), printed in TABLE.items():
        found = estimates(GammaRE(method="pseudo"), n_units, SHAPES[shape], samples)
        for (name, truth), (bias, deviation) in zip(TRUTH.items(), printed, strict=True):
            values = found[name]
            rows.append(
                {
                    "Λ": shape,
                    "Units": n_units,
                    "Parameter": name,
                    "Paper: bias": f"{bias:.2f}",
                    "Paper: SD": f"{deviation:.2f}",
                    "Median − truth": f"{values.median() - truth:.2f}",
                    "Quartiles": f"{values.quantile(0.25):.2f}, {values.quantile(0.75):.2f}",
                    "IQR/1.35": f"{spread(values):.2f}",
                    "Infinite": f"{(values > 1e6).mean():.1%}",
                }
            )
    return pd.DataFrame(rows)


def efficiency(samples):
    rows = []
    for time_scale in ("nonparametric", "linear"):
        pseudo, full = (
            estimates(GammaRE(method=method, time_scale=time_scale), 80, 1.0, samples)
            for method in ("pseudo", "mle")
        )
        rows += [
            {
                "Time scale": time_scale,
                "Parameter": name,
                "Pseudo-likelihood": f"{spread(pseudo[name]):.2f}",
                "Full likelihood": f"{spread(full[name]):.2f}",
                "Ratio": f"{spread(full[name]) / spread(pseudo[name]):.0%}",
            }
            for name in TRUTH
        ]
    return pd.DataFrame(rows)


def bands(samples):
    """The paper's design without the rounding of times, so that they are scattered."""
    rows = []
    for n_units in (40, 400):
        held = {"chernoff": [], "auto": []}
        for seed in range(samples):
            rng = np.random.default_rng(seed)
            X, y, _ = make_gamma(n_units, times=np.sort(rng.random((n_units, 10))), random_state=rng)
            model = GammaRE(method="pseudo").fit(X, y)
            for method, results in held.items():
                band = model.time_scale_interval(0.5, method=method).iloc[0]
                results.append(band["lower"] < 5 < band["upper"])
        rows.append({"Units": n_units} | {f'`"{method}"`': f"{np.mean(held[method]):.0%}" for method in held})
    return pd.DataFrame(rows)


def main(samples: int | None = None) -> None:
    samples = samples or 500
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for title, study, count in (
            ("Table 4.1", table_4_1, samples),
            ("Spread of the estimates (IQR/1.35), 80 units", efficiency, samples),
            ("Coverage of 95% limits for Λ(0.5)", bands, max(samples // 2, 2)),
        ):
            print(f"## {title}, {count} samples\n\n{markdown(study(count))}\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
