"""Simulated readings of the stochastic processes, each with its true life."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.life import Condition, LifeCurve
from .._core.lifetime import Lifetime, make_generator
from .._core.validation import check_count, check_number
from .._models.process.fit import ProcessFit
from .._models.process.likelihood.gamma import Gamma
from .._models.process.likelihood.inverse_gaussian import InverseGaussian
from .._models.process.likelihood.process import Process
from .._models.process.likelihood.time_scales import Power
from .._models.process.likelihood.wiener import Wiener
from .._numerics import Array
from ._table import as_table

__all__ = ["make_gamma", "make_inverse_gaussian", "make_wiener"]


def make_wiener(
    n_units: int = 20,
    *,
    times: ArrayLike | None = None,
    threshold: float = 10.0,
    rate: float = 10.0,
    power: float = 1.0,
    sigma: float = 0.3,
    theta: float = 0.3,
    delta: float = 6.0,
    noise: float = 0.0,
    leave_on_failure: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series, Lifetime]:
    """Simulate the Wiener process with random drift and diffusion of Wang (2010).

    Parameters
    ----------
    n_units : int, default=20
        The number of units. Each is read at time 0, where it is at 0.
    times : array-like of shape (n_times,) or (n_units, n_times), default=None
        The rising times of the later readings; by default 0.1, 0.2, ..., 1.
    threshold : float, default=10.0
        The failure level.
    rate, power : float, default=10.0 and 1.0
        The time scale is Λ(t) = rate·t^power.
    sigma, theta, delta : float, default=0.3, 0.3 and 6.0
        The parameters of ``WienerRE``, with r = δσ². ``theta=0, delta=np.inf`` makes all units alike.
    noise : float, default=0.0
        The standard deviation of a measurement error, which is the same for all units.
    leave_on_failure : bool, default=False
        End each unit's record with its first reading at or past the threshold.
    random_state : int, Generator or None, default=None
        The seed.

    Returns
    -------
    X : DataFrame
        The columns ``unit`` and ``time``.
    y : Series
        The readings.
    lifetime : Lifetime
        The true distribution of the life.

    Examples
    --------
    >>> from degrakit.datasets import make_wiener
    >>> X, y, lifetime = make_wiener(20, random_state=0)
    >>> X["unit"].nunique(), round(float(lifetime.ppf(0.1)), 3)
    (20, 0.786)
    """
    _check_unsigned(noise=noise)
    if delta != np.inf:
        check_number("delta", delta, above=0)
    process = Wiener(**_variances(sigma, theta), inverse_delta=1 / delta)
    rng = make_generator(random_state)
    time, value, life = _simulate(process, _schedule(n_units, times), rate, power, threshold, rng)
    if noise:
        value[:, 1:] += rng.normal(0, noise, value[:, 1:].shape)
    return *as_table(time, value, threshold if leave_on_failure else None), life


def make_gamma(
    n_units: int = 20,
    *,
    times: ArrayLike | None = None,
    threshold: float = 1.5,
    rate: float = 10.0,
    power: float = 1.0,
    gamma: float = 1.0,
    delta: float = 8.0,
    leave_on_failure: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series, Lifetime]:
    """Simulate the gamma process with a random scale, by default as in section 4 of Wang (2008).

    Parameters
    ----------
    n_units, rate, power, leave_on_failure, random_state
        As in ``make_wiener``.
    times : array-like of shape (n_times,) or (n_units, n_times), default=None
        The rising times of the readings after time 0. By default each unit draws 9 to 12 times from (0, 1),
        rounded to one decimal; a time drawn twice is read once.
    threshold : float, default=1.5
        The failure level.
    gamma, delta : float, default=1.0 and 8.0
        A unit's ω is Gamma(shape δ, rate γ).

    Returns
    -------
    X, y, lifetime
        As in ``make_wiener``.

    Examples
    --------
    >>> from degrakit.datasets import make_gamma
    >>> X, y, lifetime = make_gamma(20, random_state=0)
    >>> X["unit"].nunique(), round(float(lifetime.ppf(0.1)), 3)
    (20, 0.605)
    """
    for name, number in (("gamma", gamma), ("delta", delta), ("rate", rate)):
        check_number(name, number, above=0)
    process, rng = Gamma(scale=gamma / delta, inverse_delta=1 / delta), make_generator(random_state)
    time, value, life = _simulate(
        process, _schedule(n_units, times), rate * process.scale, power, threshold, rng
    )
    if times is None:
        drawn = np.rint(10 * rng.random((n_units, 12))).astype(int)
        drawn[np.arange(12) >= rng.integers(9, 13, (n_units, 1))] = 0
        read = np.zeros(value.shape, dtype=bool)
        read[:, 0] = read[np.arange(n_units)[:, None], drawn] = True
        value[~read] = np.nan
    return *as_table(time, value, threshold if leave_on_failure else None), life


def make_inverse_gaussian(
    n_units: int = 20,
    *,
    times: ArrayLike | None = None,
    threshold: float = 10.0,
    rate: float = 10.0,
    power: float = 1.0,
    sigma: float = 0.3,
    theta: float = 0.3,
    leave_on_failure: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series, Lifetime]:
    """Simulate the inverse Gaussian process with random effects.

    Parameters
    ----------
    n_units, times, threshold, rate, power, leave_on_failure, random_state
        As in ``make_wiener``.
    sigma, theta : float, default=0.3
        The parameters of ``InverseGaussianRE``.

    Returns
    -------
    X, y, lifetime
        As in ``make_wiener``.

    Examples
    --------
    >>> from degrakit.datasets import make_inverse_gaussian
    >>> X, y, lifetime = make_inverse_gaussian(20, random_state=0)
    >>> X["unit"].nunique(), round(float(lifetime.ppf(0.1)), 3)
    (20, 0.763)
    """
    process, rng = InverseGaussian(**_variances(sigma, theta)), make_generator(random_state)
    time, value, life = _simulate(process, _schedule(n_units, times), rate, power, threshold, rng)
    return *as_table(time, value, threshold if leave_on_failure else None), life


def _check_unsigned(**numbers: float) -> None:
    for name, number in numbers.items():
        if number != 0:
            check_number(name, number, above=0)


def _variances(sigma: float, theta: float) -> dict[str, Any]:
    check_number("sigma", sigma, above=0)
    _check_unsigned(theta=theta)
    return {"diffusion": sigma**2, "drift_variance": theta * sigma**2}


def _schedule(n_units: int, times: ArrayLike | None) -> Array:
    """Each unit's times, from 0."""
    check_count("n_units", n_units, least=1)
    time = np.atleast_2d(np.arange(1, 11) / 10 if times is None else np.asarray(times, dtype=float))
    if time.ndim == 2 and time[:, :1].any():
        time = np.insert(time, 0, 0.0, axis=1)
    if (
        time.ndim > 2
        or len(time) not in (1, n_units)
        or time.shape[1] < 2
        or not (np.isfinite(time).all() and (np.diff(time) > 0).all())
    ):
        raise ValueError("times must be finite, positive and rising, in one row or in a row for each unit.")
    return np.broadcast_to(time, (n_units, time.shape[1]))


def _simulate(
    process: Process, time: Array, rate: float, power: float, threshold: float, rng: np.random.Generator
) -> tuple[Array, Array, Lifetime]:
    for name, number in (("rate", rate), ("power", power), ("threshold", threshold)):
        check_number(name, number, above=0)
    end = float(time.max())
    curve = Power(np.array([rate * end**power, power]), np.array([0.0, 1.0]))
    lambdas = np.diff(curve(time / end), prepend=0.0)
    increments = process.draw(lambdas.ravel(), np.repeat(np.arange(len(time)), time.shape[1]), rng)
    life = LifeCurve(
        ProcessFit(curve=curve, process=process, estimated=()), Condition(threshold, np.empty(0)), end
    )
    return time, increments.reshape(time.shape).cumsum(axis=1), Lifetime(life.cdf, end)
