import numpy as np
import pandas as pd
import pytest

from degrakit import GammaRE, InverseGaussianRE, WienerRE


def _wiener(rises, rng):
    weight = rng.gamma(6, 1 / 0.54, (len(rises), 1))
    drift = rng.normal(1, np.sqrt(0.3 / weight))
    return rng.normal(drift * rises, np.sqrt(rises / weight))


def _gamma(rises, rng):
    return rng.gamma(8 * rises, 1 / rng.gamma(25, 1 / 3.125, (len(rises), 1)))


def _inverse_gaussian(rises, rng):
    return rng.wald(rises / rng.normal(1, np.sqrt(0.3 * 0.09), (len(rises), 1)), rises**2 / 0.09)


DRAWS = {WienerRE: _wiener, GammaRE: _gamma, InverseGaussianRE: _inverse_gaussian}


@pytest.fixture(params=DRAWS, ids=lambda family: family.__name__)
def family(request):
    return request.param


@pytest.fixture(scope="session")
def paths():
    """``paths(family, heights, rng)``: levels at the given heights of Λ, drawn as the papers define them."""
    return lambda family, heights, rng: DRAWS[family](np.diff(heights, prepend=0.0), rng).cumsum(axis=1)


@pytest.fixture(scope="session")
def table():
    """``table(time, value, **columns)``: X and y from arrays with a row for each unit."""

    def long(time, value, **columns):
        columns |= {"unit": np.arange(len(value))[:, None], "time": time}
        X = pd.DataFrame(
            {name: np.broadcast_to(column, value.shape).ravel() for name, column in columns.items()}
        )
        return X, pd.Series(value.ravel())

    return long
