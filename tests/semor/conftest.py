import numpy as np
import pandas as pd
import pytest


def _paths(curve, frailties, times, noise, rng, levels=0.0):
    """Long-form readings of curve(frailty·time), on one schedule or on a row of times for each unit."""
    unit, time = np.broadcast_arrays(np.arange(len(frailties))[:, None], times)
    value = np.reshape(levels, (-1, 1)) + curve(frailties[:, None] * time) + rng.normal(0, noise, time.shape)
    return pd.DataFrame({"unit": unit.ravel(), "time": time.ravel()}), value.ravel()


@pytest.fixture(scope="session")
def paths():
    return _paths
