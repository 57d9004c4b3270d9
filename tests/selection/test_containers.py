"""Models are compared alike whatever X and y come as."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from degrakit import AutoModel, NLMELeastSquares

CONTAINERS = {
    "shuffled index": lambda X, y: (X.set_axis(X.index[::-1]), y.set_axis(X.index[::-1])),
    "arrow": lambda X, y: (pa.Table.from_pandas(X), pa.array(y)),
    "chunked arrow": lambda X, y: (pa.Table.from_pandas(X), pa.chunked_array([y[:50], y[50:]])),
    "polars": lambda X, y: (pl.from_pandas(X), pl.Series(y.to_numpy())),
    "polars column": lambda X, y: (pl.from_pandas(X), pl.DataFrame({"y": y.to_numpy()})),
    "lazy": lambda X, y: (pl.from_pandas(X).lazy(), y.to_numpy()),
    "numpy": lambda X, y: (X.to_numpy(), y.to_numpy()),
    "lists": lambda X, y: (X.to_numpy().tolist(), y.tolist()),
}


def results(X, y):
    candidates = [NLMELeastSquares(path=path) for path in ("linear", "power")]
    table = AutoModel(threshold=8, unit=0, time=1, candidates=candidates).fit(X, y).results_
    return table.drop(columns="fit_time")


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_ranking(paths, kind):
    X, y = paths(n_units=10)
    found = results(*CONTAINERS[kind](X, y))
    assert np.isfinite(found["score"]).all()
    pd.testing.assert_frame_equal(found, results(X, y))
