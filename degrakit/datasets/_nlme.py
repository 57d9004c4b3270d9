"""The simulation designs of Wu & Shao (1999)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import exprel, ndtr

from .._core.lifetime import Lifetime, make_generator
from .._numerics import Array
from ._table import as_table

_RESISTOR_RATE, _RESISTOR_POWER = 0.0021, 0.4626
_NOTCH = 0.9  # inches


def make_resistor(
    n_units: int = 200,
    *,
    times: ArrayLike | None = None,
    threshold: float = 0.02,
    noise: float = 1e-4,
    leave_on_failure: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series, Lifetime]:
    """Simulate the metal film resistors of Wu & Shao (1999), section 5.2.

    The relative rise in resistance is rate·t^0.4626 after t thousand hours, and the rate is
    exponential with mean 0.0021.

    Parameters
    ----------
    n_units : int, default=200
        The number of units.
    times : array-like of shape (n_times,) or (n_units, n_times), default=None
        The reading times; by default 0, 0.5, 1, 2 and 4.6.
    threshold : float, default=0.02
        The failure level.
    noise : float, default=1e-4
        The standard deviation of the normal error of a reading after time 0.
    leave_on_failure : bool, default=False
        Whether a unit's record ends with its first reading at or past the threshold.
    random_state : int, Generator or None, default=None
        The source of randomness.

    Returns
    -------
    X : DataFrame with the columns ``unit`` and ``time``
    y : Series of readings
    lifetime : Lifetime
        The true distribution of the time at which a path, without noise, reaches the threshold.

    References
    ----------
    Wu, S.-J. and Shao, J. (1999). Reliability analysis using the least squares method in nonlinear
    mixed-effect degradation models. Statistica Sinica 9, 855–877.

    Examples
    --------
    >>> from degrakit.datasets import make_resistor
    >>> X, y, lifetime = make_resistor(10, random_state=0)
    >>> X.shape
    (50, 2)
    >>> print(f"{lifetime.ppf(0.1):.1f}")
    21.5
    """
    t = _checked_times([0, 0.5, 1, 2, 4.6] if times is None else times, n_units, noise, threshold, 0.0)
    rng = make_generator(random_state)
    paths = rng.exponential(_RESISTOR_RATE, (n_units, 1)) * t**_RESISTOR_POWER
    readings = paths + noise * (t > 0) * rng.standard_normal(paths.shape)

    @np.errstate(divide="ignore")
    def cdf(t: Array) -> Array:
        return np.exp(-threshold / (_RESISTOR_RATE * t**_RESISTOR_POWER))

    typical = (threshold / _RESISTOR_RATE) ** (1 / _RESISTOR_POWER)
    return *as_table(t, readings, threshold if leave_on_failure else None), Lifetime(cdf, typical)


def make_fatigue(
    n_units: int = 21,
    *,
    times: ArrayLike | None = None,
    threshold: float = 1.6,
    mean: tuple[float, float] = (3.6572, 1.5875),
    sd: tuple[float, float] = (1.0771, 1.0771),
    correlation: float = 0.0,
    noise: float = 0.006,
    leave_on_failure: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series, Lifetime]:
    """Simulate the fatigue cracks of Wu & Shao (1999), section 5.4.

    A crack grows from 0.9 inches by Paris's law, da/dt = rate·a^(1 + power), with t in millions of
    cycles and a normal rate and power. One that has run to infinity gives no more readings. For
    cracks like those of Alloy-A, set ``mean=(3.73, 1.57), sd=(0.74, 0.26), correlation=-0.5``.

    Parameters
    ----------
    n_units : int, default=21
        The number of units.
    times : array-like of shape (n_times,) or (n_units, n_times), default=None
        The reading times; by default every 0.01 from 0 to 0.12.
    threshold : float, default=1.6
        The length at which a crack fails.
    mean, sd : (float, float)
        The means and standard deviations of the rate and the power; by default the paper's.
    correlation : float, default=0.0
        Their correlation.
    noise : float, default=0.006
        The standard deviation of the normal error in the log of a reading after time 0.
    leave_on_failure : bool, default=False
        Whether a unit's record ends with its first reading at or past the threshold.
    random_state : int, Generator or None, default=None
        The source of randomness.

    Returns
    -------
    X : DataFrame with the columns ``unit`` and ``time``
    y : Series of crack lengths, to be fitted with ``response="log"``
    lifetime : Lifetime
        The true distribution of the time at which a path, without noise, reaches the threshold.

    References
    ----------
    Wu, S.-J. and Shao, J. (1999). Reliability analysis using the least squares method in nonlinear
    mixed-effect degradation models. Statistica Sinica 9, 855–877.

    Examples
    --------
    >>> from degrakit.datasets import make_fatigue
    >>> X, y, lifetime = make_fatigue(mean=(3.73, 1.57), sd=(0.74, 0.26), correlation=-0.5, random_state=0)
    >>> print(y.iloc[0], f"{lifetime.ppf(0.5):.2f}")
    0.9 0.12
    """
    t = _checked_times(np.arange(13) / 100 if times is None else times, n_units, noise, threshold, _NOTCH)
    if not (min(sd) >= 0 and sd[0] > 0 and abs(correlation) <= 0.99):
        raise ValueError(f"sd must be positive and correlation within ±0.99; got {sd!r} and {correlation!r}.")
    rng, apart = make_generator(random_state), sd[0] * np.sqrt(1 - correlation**2)
    z = rng.standard_normal((2, n_units, 1))
    rate, power = mean[0] + sd[0] * correlation * z[0] + apart * z[1], mean[1] + sd[1] * z[0]
    with np.errstate(all="ignore"):
        growth = -np.log1p(-(_NOTCH**power) * rate * power * t) / power
        lengths = _NOTCH * np.exp(growth + noise * (t > 0) * rng.standard_normal(growth.shape))

    # Given its power, a crack has failed if its rate, which is normal, is high enough.
    nodes = np.linspace(-7, 7, 281)
    weights, powers, rise = np.exp(-(nodes**2) / 2), mean[1] + sd[1] * nodes, np.log(threshold / _NOTCH)
    needed = rise * exprel(-powers * rise) / _NOTCH**powers

    @np.errstate(divide="ignore", over="ignore")
    def cdf(t: Array) -> Array:
        return (
            ndtr((mean[0] + sd[0] * correlation * nodes - needed / t[..., None]) / apart)
            @ weights
            / weights.sum()
        )

    return *as_table(t, lengths, threshold if leave_on_failure else None), Lifetime(cdf, 0.1)


def _checked_times(times: ArrayLike, n_units: int, noise: float, threshold: float, start: float) -> Array:
    t = np.asarray(times, dtype=float)
    if not (n_units >= 1 and noise >= 0):
        raise ValueError(f"n_units must be at least 1 and noise at least 0; got {n_units!r} and {noise!r}.")
    if not threshold > start:
        raise ValueError(f"threshold must lie above the start, {start:g}; got {threshold!r}.")
    if t.ndim not in (1, 2) or (t.ndim == 2 and len(t) != n_units) or (t < 0).any():
        raise ValueError("times must be one schedule, or a row for each unit, with no negative time.")
    return t
