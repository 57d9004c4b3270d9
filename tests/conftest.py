import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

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
