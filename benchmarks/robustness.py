"""How often a default fit of 20 units raises or fails to converge: python -m benchmarks.robustness [PANELS]

Units leave on failure in every second panel. The exit status is 1 if any fit raises, gives no finite B10,
or fails to converge without a warning, or if more than 0.5% fail to converge.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from benchmarks.designs import DESIGNS
from benchmarks.measure import markdown
from degrakit.exceptions import ModelFitWarning


def outcome(name, seed):
    X, y, _ = DESIGNS[name].make(20, leave_on_failure=bool(seed % 2), random_state=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = clone(DESIGNS[name].model).fit(X, y)
            finite = np.isfinite(model.percentile_(0.1))
        except Exception as error:
            print(f"{name}, seed {seed}: {error!r}", file=sys.stderr)
            return {"raised": True}
    kinds = {warning.category for warning in caught}
    return {
        "raised": False,
        "no finite B10": not finite,
        "not converged": not model.converged_,
        "of those, silent": not model.converged_ and ConvergenceWarning not in kinds,
        "doubted": ModelFitWarning in kinds,
    }


def main(panels=1000):
    with Parallel(-1) as parallel:
        counts = {
            name: pd.DataFrame(parallel(delayed(outcome)(name, seed) for seed in range(panels))).sum()
            for name in DESIGNS
        }
    table = pd.DataFrame(counts).T.astype(int)
    print(f"Of {panels} panels:\n\n{markdown(table.reset_index(names='model'))}")
    faults = table[["raised", "no finite B10", "of those, silent"]].any(axis=None)
    return int(faults or (table["not converged"] > 0.005 * panels).any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
