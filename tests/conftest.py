import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from scipy.interpolate import BSpline

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_folder():
    """The folder of public data sets, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DEGRAKIT_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip("the reference data are absent: set DEGRAKIT_REFERENCE_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def reference(reference_folder):
    """``reference("gaas_laser", "temp_c == 83")`` gives (X, y); the query is optional."""

    def read(name, query=None):
        table = pd.read_csv(reference_folder / f"{name}.csv")
        if query:
            table = table.query(query)
        return table.drop(columns="value"), table["value"]

    return read


@pytest.fixture(scope="session")
def ispline_basis():
    """``ispline_basis(x, knots, derivative)``: the quadratic I-splines, as running sums of scipy's B-splines."""

    def basis(x, knots, derivative=0):
        padded, inside = np.pad(knots, 2, mode="edge"), np.clip(x, knots[0], knots[-1])
        values = BSpline(padded, np.tri(len(knots) + 1, len(knots), -1), 2)(inside, nu=derivative)
        return values * (inside == x)[..., None] if derivative else values

    return basis
