import numpy as np
import pandas as pd
import pytest

from degrakit._models import FAMILIES


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param].estimator


def _wear(seed=0, n_units=14, own_times=False, starts=0.0, from_zero=True):
    """Rising, slightly convex paths from 2 that every model can fit; about half reach 12 by time 10."""
    rng = np.random.default_rng(seed)
    time = np.tile(np.linspace(0, 10, 9), (n_units, 1))
    if own_times:
        time[:, 1:] += rng.uniform(-0.4, 0.4, (n_units, 8))
    steps = (
        np.diff(time**1.2 / 10**0.2)
        * rng.lognormal(0, 0.2, (n_units, 1))
        * rng.gamma(60, 1 / 60, (n_units, 8))
    )
    value = 2 + starts * rng.normal(size=(n_units, 1)) + np.cumsum(np.insert(steps, 0, 0, axis=1), axis=1)
    X = pd.DataFrame({"unit": np.repeat(np.arange(n_units), 9), "time": time.ravel()})
    kept = (X["time"] > 0) | from_zero
    return X[kept], pd.Series(value.ravel())[kept]


@pytest.fixture(scope="session")
def wear():
    return _wear
