"""Past a limit on the size of a model, the refusal is clear and needs little memory."""

import subprocess
import sys

import pytest

UNDER_A_CAP = """
import resource
import numpy as np
from degrakit import Bootstrap, GammaRE, SemorFrailty, WienerRE
from degrakit.datasets import make_wiener

X, y, _ = make_wiener(5, times=np.linspace(0, 1, 40_001), random_state=0)
GammaRE(time_scale="linear").fit(X[::4000], X["time"][::4000] ** 2 * X["unit"][::4000])  # starts BLAS
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 200_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for model in (
    WienerRE(time_scale="nonparametric", noise=False),
    GammaRE(time_scale="spline", n_knots=10**9),
    SemorFrailty(n_knots=10**9),
    Bootstrap(WienerRE(), n_resamples=10**9),
    WienerRE(covariates={"time": "category"}),
):
    try:
        model.fit(X, y)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is set the Linux way")
def test_refusals_fit_in_200_megabytes():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    limits = ["at most 500", "from 0 to 20", "from 0 to 50", "from 2 to 100000", "the limit is 50"]
    for message, limit in zip(run.stdout.splitlines(), limits, strict=True):
        assert limit in message
