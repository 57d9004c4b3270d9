"""The simulation designs of Bhuyan & Sengupta (2016)."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, expit, logit, ndtr

from .._core.lifetime import Lifetime, make_generator
from .._numerics import Array
from .._numerics.quadrature import trapezoid_rule
from ._table import as_table

_PARIS_MEAN = np.array([10.0, -2.0])
_PARIS_COVARIANCE = np.array([[0.5, -0.1], [-0.1, 0.05]])


def _convex_paths(t: Array, n_units: int, rng: np.random.Generator) -> Array:
    return np.exp((0.5 + betaincinv(1.2, 1.5, rng.random((n_units, 1)))) * t)


def _convex_cdf(t: Array, level: Array) -> Array:
    return 1 - betainc(1.2, 1.5, np.clip(np.log(level) / t - 0.5, 0, 1))


def _s_shaped_paths(t: Array, n_units: int, rng: np.random.Generator) -> Array:
    return np.exp(1.8 * expit((rng.uniform(8, 12, (n_units, 1)) * t - 10) / 2)) - 0.012


def _s_shaped_cdf(t: Array, level: Array) -> Array:
    age = 10 + 2 * logit(np.minimum(np.log(level + 0.012) / 1.8, 1))
    return np.clip((12 - age / t) / 4, 0, 1)


def _concave_paths(t: Array, n_units: int, rng: np.random.Generator) -> Array:
    rate, power = rng.multivariate_normal(_PARIS_MEAN, _PARIS_COVARIANCE, n_units, method="cholesky").T[
        ..., None
    ]
    return (1 - rate * power * t) ** (-1 / power)


def _concave_cdf(t: Array, level: Array) -> Array:
    """Given the power, a unit has failed if its rate, which is normal, is high enough."""
    z, weights = trapezoid_rule(0.05, 7.0)
    (rate_variance, shared), (_, power_variance) = _PARIS_COVARIANCE
    power = _PARIS_MEAN[1] + np.sqrt(power_variance) * z
    mean = _PARIS_MEAN[0] + shared / np.sqrt(power_variance) * z
    needed = (1 - level[..., None] ** -power) / (power * t[..., None])
    return ndtr((mean - needed) / np.sqrt(rate_variance - shared**2 / power_variance)) @ weights


class _Design(NamedTuple):
    paths: Callable[[Array, int, np.random.Generator], Array]
    cdf: Callable[[Array, Array], Array]
    window: tuple[float, float]


_DESIGNS = {
    "i": _Design(_convex_paths, _convex_cdf, (0.2, 1.95)),
    "ii": _Design(_s_shaped_paths, _s_shaped_cdf, (0.1, 1.4)),
    "iii": _Design(_concave_paths, _concave_cdf, (0.1, 1.2)),
}


def make_semor(
    n_units: int = 20,
    *,
    model: Literal["i", "ii", "iii", "I", "II", "III"] = "i",
    times: ArrayLike | None = None,
    threshold: float = 5.0,
    noise: float = 0.1,
    leave_on_failure: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series, Lifetime]:
    """Simulate the designs of Bhuyan & Sengupta (2016), whose paths all start at 1.

    Parameters
    ----------
    n_units : int, default=20
        The number of units.
    model : {"i", "ii", "iii", "I", "II", "III"}, default="i"
        ``"i"`` is convex: exp(θt), with θ − 0.5 ~ Beta(1.2, 1.5). ``"ii"`` is S-shaped:
        exp(1.8 / (1 + exp(5 − θt/2))) − 0.012, with θ uniform on (8, 12). ``"iii"`` is a concave Paris
        path with a normal rate and power. Capitals add a level to each unit, uniform on (0.5, 1.5).
    times : array-like of shape (n_times,) or (n_units, n_times), default=None
        The reading times. By default there are ten, evenly spaced over the paper's window.
    threshold : float, default=5.0
        The failure level.
    noise : float, default=0.1
        The standard deviation of the normal error of a reading.
    leave_on_failure : bool, default=False
        Whether a unit's record ends with its first reading at or past the threshold, as in the paper.
    random_state : int, Generator or None, default=None
        The source of randomness.

    Returns
    -------
    X : DataFrame with the columns ``unit`` and ``time``
    y : Series of readings
    lifetime : Lifetime
        The true distribution of the time at which a path, without noise, reaches the threshold.

    Examples
    --------
    >>> from degrakit.datasets import make_semor
    >>> X, y, lifetime = make_semor(20, random_state=0)
    >>> X.shape, round(float(lifetime.ppf(0.1)), 3)
    ((200, 2), 1.226)
    """
    names = [*_DESIGNS, *map(str.upper, _DESIGNS)]
    if model not in names:
        raise ValueError(f"model must be one of {', '.join(map(repr, names))}; got {model!r}.")
    design, rng = _DESIGNS[model.lower()], make_generator(random_state)
    # The levels at which the true cdf is averaged: midpoints of the uniform.
    levels = 0.5 + (np.arange(200) + 0.5) / 200 if model.isupper() else np.zeros(1)
    if not threshold > (start := 2.5 if model.isupper() else 1.001):
        raise ValueError(f"threshold must lie above the start of every path, {start:.3g}; got {threshold!r}.")
    if not (n_units >= 1 and noise >= 0):
        raise ValueError(f"n_units must be at least 1 and noise at least 0; got {n_units!r} and {noise!r}.")
    schedule = np.linspace(*design.window, 10) if times is None else np.asarray(times, dtype=float)
    paths = design.paths(schedule, n_units, rng)
    if model.isupper():
        paths = paths + rng.uniform(0.5, 1.5, (n_units, 1))
    X, y = as_table(
        schedule, paths + noise * rng.standard_normal(paths.shape), threshold if leave_on_failure else None
    )

    def cdf(t: Array) -> Array:
        t = np.maximum(t, 1e-100)
        return np.mean([design.cdf(t, np.asarray(threshold - level)) for level in levels], axis=0)

    return X, y, Lifetime(cdf, design.window[1])
