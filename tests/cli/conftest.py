import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import degrakit
from degrakit._cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def record(self):
        assert (self.status, self.err) == (0, "")
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    @property
    def text(self):
        assert (self.status, self.err) == (0, "")
        return " ".join(self.out.split())

    @property
    def error(self):
        assert self.status in (1, 2)
        assert self.err.startswith("degrakit: error: ")
        assert self.err.count("\n") == 1
        return self.err


@pytest.fixture
def wear():
    """Twelve units that wear at about 0.002 an hour, six in each of two ovens."""
    rng = np.random.default_rng(0)
    hours, temp = np.arange(0, 2001, 250), np.repeat([60, 80], 6)
    rate = 0.002 * np.exp(0.15 * rng.normal(size=12) + (temp - 70) / 40)
    steps = rng.gamma(30, 250 / 30 * rate[:, None], (12, 8))
    return pd.DataFrame(
        {
            "Serial": np.repeat([f"U{i}" for i in range(12)], 9),
            "Hours": np.tile(hours, 12),
            "Wear": np.c_[np.zeros(12), steps.cumsum(axis=1)].ravel().round(4),
            "Temp C": np.repeat(temp, 9),
        }
    )


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, wear):
    """The working folder, with wear.csv and ovens.csv in it."""
    monkeypatch.chdir(tmp_path)
    wear.drop(columns="Temp C").to_csv("wear.csv", index=False)
    wear.to_csv("ovens.csv", index=False)
    return tmp_path


@pytest.fixture
def run(capsys):
    def call(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def quick(run):
    """The command with one cheap model and no resampling; later options replace these."""

    def call(*words, file="wear.csv"):
        return run(
            file, *["--threshold", "5", "--model", "wiener", "--shape", "linear", "--resamples", "0"], *words
        )

    return call


@pytest.fixture
def environment():
    """For a child process to import this degrakit."""
    return os.environ | {"PYTHONPATH": str(Path(degrakit.__file__).parents[1]), "OMP_NUM_THREADS": "1"}
