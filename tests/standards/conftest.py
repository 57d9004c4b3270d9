import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def batches():
    """``batches(slopes, levels)`` gives a stability study, with a batch for each slope."""

    def make(slopes=(-0.2, -0.2, -0.2), levels=(100, 101, 102), noise=0.4, seed=0):
        rng, months = np.random.default_rng(seed), [0, 0, 3, 6, 9, 12, 12, 18, 24]
        rows = [
            (f"b{i}", t, a + b * t)
            for i, (a, b) in enumerate(zip(levels, slopes, strict=True))
            for t in months
        ]
        X = pd.DataFrame(rows, columns=["unit", "time", "value"])
        return X, X.pop("value") + rng.normal(0, noise, len(X))

    return make


@pytest.fixture(scope="session")
def lamps():
    """``lamps({celsius: (alpha, B)})`` gives a test whose ids start again at each temperature."""

    def make(curves=None, n=20, times=range(0, 10_001, 1000), noise=0.0):
        rows = [
            (lamp, t, celsius, (700 + 10 * lamp) * (b * np.exp(-alpha * t) if t else 1))
            for celsius, (alpha, b) in (curves or {55: (8e-6, 0.98)}).items()
            for lamp in range(n)
            for t in times
        ]
        X = pd.DataFrame(rows, columns=["unit", "time", "temperature", "value"])
        return X, X.pop("value") * np.random.default_rng(0).normal(1, noise, len(X))

    return make


@pytest.fixture(scope="session")
def ovens():
    """Specimens that lose half their strength in 3,000 h at 180 °C, with ν₁ = 9,000 K and γ = 1.3."""

    def make(temperatures=(180, 195, 210), times=(400, 900, 1800, 3000, 5000), noise=2.0, shared=0.0, seed=0):
        rng, cells = np.random.default_rng(seed), [(23, 0), *((c, t) for c in temperatures for t in times)]
        X = pd.DataFrame(np.repeat(cells, 4, axis=0), columns=["temperature", "time"])
        eta = 3000 * np.exp(9000 * (1 / (X["temperature"] + 273.16) - 1 / 453.16))
        errors = rng.normal(0, noise, len(X)) + np.repeat(rng.normal(0, shared, len(cells)), 4)
        return X, 80 / (1 + (X["time"] / eta) ** 1.3) + errors

    return make
