"""What users wait for, as ratios on one core: python -m benchmarks.waits [command] [release]

The command is timed against the import of the libraries that it needs. Bootstrap and AutoModel are timed against the
first release, which is taken from git. Each run is a new process, and the two sides take turns.
"""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import degrakit as dk
from benchmarks.designs import DESIGNS
from benchmarks.measure import markdown, median_seconds
from benchmarks.scaling import readings
from benchmarks.short_tests import REFERENCE

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "ae8f906"
IMPORTS = ["-c", "import pandas, scipy.stats, sklearn.model_selection"]
FILES = {"gaas_laser.csv": "10", "run_to_failure/harris_cells.csv": "0.8"}


def python(*arguments, status=0, package=ROOT):
    """What Python prints when it has this copy of the package."""
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode != status:
        raise RuntimeError(done.stderr)
    return done.stdout


def command():
    compileall.compile_dir(ROOT / "degrakit", quiet=1)  # as an installed copy is, and as the libraries are
    run = partial(python, "-m", "degrakit")
    works = {f"`degrakit {flag}`": partial(run, flag) for flag in ("--help", "--version")}
    works["A wrong option"] = partial(run, "--no-such-option", status=2)
    for name, threshold in FILES.items():
        if (file := REFERENCE / name).exists():
            works[f"`degrakit {file.name} --threshold {threshold}`"] = partial(
                run, file, "--threshold", threshold
            )
    imports, *times = median_seconds(partial(python, *IMPORTS), *works.values(), repeats=5)
    rows = [[name, f"{own:.2f}", f"{own / imports:.2f}×"] for name, own in zip(works, times, strict=True)]
    return pd.DataFrame(rows, columns=["Command", "Seconds", f"Over the imports' {imports:.2f} s"])


def bootstrap(name):
    X, y, _ = DESIGNS[name].make(20, random_state=0)
    return lambda: dk.Bootstrap(DESIGNS[name].model, random_state=0).fit(X, y).percentile_interval(0.1)


def auto_model(name):
    X, y = readings(name, 40_000)
    return lambda: dk.AutoModel(threshold=2.0).fit(X, y)


def print_seconds(race, name):
    warnings.simplefilter("ignore")
    work, start = globals()[race](name), time.perf_counter()
    work()
    print(time.perf_counter() - start)


def release():
    races = {f"`Bootstrap({name})`": ("bootstrap", name, 5) for name in DESIGNS}
    races["`AutoModel`, a process"] = ("auto_model", "GammaRE", 1)
    races["`AutoModel`, curves with noise"] = ("auto_model", "SemorFrailty", 1)
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "degrakit"], cwd=ROOT)
    rows = []
    with tempfile.TemporaryDirectory() as first, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(first, filter="data")
        for label, (race, name, repeats) in races.items():
            code = f"from benchmarks.waits import print_seconds; print_seconds({race!r}, {name!r})"
            runs = [[float(python("-c", code, package=one)) for one in (ROOT, first)] for _ in range(repeats)]
            now, then = np.median(runs, axis=0)
            rows.append([label, f"{now:.2f}", f"{then:.2f}", f"{then / now:.1f}×"])
    return pd.DataFrame(rows, columns=["Work", "Seconds", "The first release", "Speed-up"])


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for part in (command, release):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(markdown(part()), end="\n\n", flush=True)
