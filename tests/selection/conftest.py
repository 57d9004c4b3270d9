import numpy as np
import pandas as pd
import pytest


def _paths(curve=lambda age: age, n_units=15, n_times=10, noise=0.1, seed=0, pace=1.0, start=0.0):
    """Readings to time 10 of ``start + curve(age)``, where units age at lognormal rates."""
    rng = np.random.default_rng(seed)
    time = np.linspace(0, 10, n_times + 1)
    value = start + curve(time * pace * rng.lognormal(0, 0.15, (n_units, 1)))
    value += noise * rng.standard_normal(value.shape) * (time > 0)
    X = pd.DataFrame({"unit": np.repeat(np.arange(n_units), len(time)), "time": np.tile(time, n_units)})
    return X, pd.Series(value.ravel())


@pytest.fixture(scope="session")
def paths():
    return _paths


@pytest.fixture(scope="session")
def heated():
    """Straight paths at three temperatures, with 0.5 eV; the median life to a level of 10 is 10 at 100 °C."""
    celsius = np.repeat([80.0, 100.0, 120.0], 6)
    pace = np.exp(0.5 * 11604.518 * (1 / 373.15 - 1 / (celsius + 273.15)))
    X, y = _paths(n_units=18, pace=pace[:, None])
    return X.assign(temp_c=celsius[X["unit"]]), y
