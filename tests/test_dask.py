"""The parallel work on a real local cluster, against a serial run."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_worker
from joblib import parallel_config

from degrakit import AutoModel, Bootstrap, GammaRE, SemorFrailty, WienerRE, compare
from degrakit._parallel import run_tasks
from degrakit.datasets import load_alloy_a

pytestmark = [
    pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning"),
    pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning"),
]
ALLOY = {"threshold": 1.6, "response": "log"}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def limits(model, n_resamples=399, **options):
    boot = Bootstrap(model, n_resamples=n_resamples, random_state=0, **options).fit(
        *load_alloy_a(return_X_y=True)
    )
    return boot.percentile_interval([0.1, 0.5])


def test_results_are_those_of_a_serial_run(client):
    X, y = load_alloy_a(return_X_y=True)
    models = [WienerRE(**ALLOY), GammaRE(**ALLOY), SemorFrailty(n_knots=2, **ALLOY)]

    def results(n_jobs):
        auto = AutoModel(threshold=1.6, candidates=models, n_jobs=n_jobs).fit(X, y)
        tables = [limits(models[1], n_jobs=n_jobs), compare(models, X, y, n_jobs=n_jobs), auto.results_]
        return [table.drop(columns="fit_time", errors="ignore") for table in tables]

    serial = results(1)
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    with parallel_config(backend="dask"):
        for found, expected in zip(results(-1), serial, strict=True):
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= before + 8


def test_the_data_are_sent_once(client):
    sent = []

    class Counted:
        def __reduce__(self):
            sent.append(1)
            return int, (100,)

    with parallel_config(backend="dask"):
        assert list(run_tasks(lambda data, item: data + item, Counted(), range(40), -1)) == list(
            range(100, 140)
        )
    assert len(sent) == 1


@pytest.mark.parametrize("n_dying", [1, 2], ids=["one worker", "all that hold the data"])
def test_workers_may_die_part_way(client, tmp_path, n_dying):
    @dataclass(kw_only=True, eq=False, repr=False)
    class Mortal(GammaRE):
        """Ends a worker's process at its second batch; Dask starts another in its place."""

        folder: str = ""
        home: int = os.getpid()

        def _refits_together(self, panel, warm):
            return False  # so that each worker gets several batches

        def _refit(self, samples, warm):
            if os.getpid() != self.home and (name := get_worker().name) < n_dying:
                with (tally := Path(self.folder) / str(name)).open("a") as file:
                    file.write(".")
                if tally.stat().st_size == 2:
                    os._exit(1)
            return super()._refit(samples, warm)

    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    with parallel_config(backend="dask"):
        found = limits(Mortal(folder=str(tmp_path), **ALLOY), n_jobs=-1)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != before
    pd.testing.assert_frame_equal(found, limits(Mortal(**ALLOY)), check_exact=True)
