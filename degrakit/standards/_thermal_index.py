"""The thermal index by least squares or likelihood. The steps are those of docs/standards/thermal-index.md."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy import optimize, special
from sklearn.utils.validation import check_is_fitted

from .._core.validation import check_number, check_option
from .._findings import Finding, caution
from .._numerics import Array
from .._numerics.delta import delta_variance
from .._panel.table import Layout
from ..exceptions import DataError
from ._checks import review_ovens
from ._procedure import Procedure
from ._readings import Readings, read_rows
from ._working import Working, thermal_working

KELVIN = 273.16  # as in the source of both methods; 273.15 would move an index by under 0.01
_RESOLUTION = 1e-8  # of the unaged mean: the least scatter, so that exact data have a likelihood too
_NOT_ARRHENIUS = (
    "The thermal index needs a property that falls with time, and sooner in a hotter oven, and these readings do not. "
    "Check the columns, or age for longer."
)


@dataclass(kw_only=True, eq=False, repr=False)
class ThermalIndex(Procedure):
    """The thermal index of a material from specimens aged in ovens.

    It is the temperature at which the *mean* of a property takes ``hours`` to fall to the fraction ``retention`` of
    its initial value. Each row is one specimen, and the unaged ones have the time 0.

    Parameters
    ----------
    time : str or int, default="time"
        The column of ``X`` that holds the hours of ageing. Durations are converted.
    temperature : str or int, default="temperature"
        The column of oven temperatures in °C. It may be missing for unaged specimens.
    retention : float, default=0.5
        The fraction of the initial value that is the end point.
    hours : float, default=100_000
        The life that defines the index: 100,000 for UL 746B, and 20,000 for IEC 60216.
    method : {"least_squares", "likelihood"}, default="least_squares"
        The traditional method, which reads an end time from a polynomial for each oven and fits an Arrhenius line
        to those; or one curve fitted to all specimens by maximum likelihood, which also gives a standard error.

    Attributes
    ----------
    index_ : float
        The thermal index in °C.
    std_error_ : float
        Its standard error by likelihood. Least squares has none, and gives NaN.
    end_times_ : Series
        The hours to the end point, by oven temperature. NaN marks an oven that least squares left out.
    findings_ : DataFrame
        What to know about the result: ``code``, ``severity`` and ``message``.

    References
    ----------
    Jin, Z., Xie, Y., Hong, Y. and Van Mullekom, J. H. (2017). ADDT: an R package for analysis of accelerated
    destructive degradation test data. In Statistical Modeling for Degradation Data. Springer.

    Examples
    --------
    >>> import pandas as pd
    >>> from degrakit.standards import ThermalIndex
    >>> hours = [0, 2000, 4000, 8000, 1000, 2000, 4000, 400, 800, 1600]
    >>> X = pd.DataFrame({"temperature": [23] + [180] * 3 + [195] * 3 + [210] * 3, "time": hours})
    >>> y = [100, 81, 65, 42, 77, 58, 36, 78, 60, 38]
    >>> round(ThermalIndex(hours=20_000).fit(X, y).index_, 1)
    162.4
    """

    time: Hashable = "time"
    temperature: Hashable = "temperature"
    retention: float = 0.5
    hours: float = 100_000
    method: Literal["least_squares", "likelihood"] = "least_squares"

    _RESULTS: ClassVar = {
        "index": "index_",
        "std_error": "std_error_",
        "end_times": "_end_times",
        "coefficients": "_coefficients",
        "cells": "_cells",
    }

    def _read(self, X: Any, y: ArrayLike) -> tuple[Readings, list[Finding]]:
        check_number("retention", self.retention, above=0, below=1)
        check_number("hours", self.hours, above=0)
        check_option("method", self.method, ("least_squares", "likelihood"))
        if self.temperature is None:
            raise ValueError(
                "A thermal index needs the ovens' temperatures. Name their column with temperature=."
            )
        return read_rows(X, y, Layout(None, self.time, "hours"), self.temperature)

    def _calculate(self, readings: Readings) -> list[Finding]:
        self._cells = _cells(readings)
        method = _least_squares if self.method == "least_squares" else _likelihood
        end_times, self._coefficients, self.std_error_, findings = method(
            self._cells, self.retention, self.hours
        )
        self._end_times = end_times.rename_axis("temperature").to_frame("end_time")
        self.index_ = float(index_at(self._coefficients, self.hours))
        if not -KELVIN < self.index_ < np.inf:
            raise DataError(
                f"The Arrhenius line gives a life of {self.hours:,g} h at no temperature: the end times "
                "hardly depend on it. Check the temperatures, or use ovens further apart."
            )
        return findings + review_ovens(readings, self._cells, end_times, self.hours)

    @property
    def end_times_(self) -> pd.Series:
        """The hours to the end point, by oven temperature."""
        check_is_fitted(self)
        return self._end_times["end_time"]

    def _working(self) -> Working:
        halving = index_at(self._coefficients, 10_000) - index_at(self._coefficients, 20_000)
        return thermal_working(self, halving)


def index_at(line: dict[str, float], hours: float) -> float:
    """The temperature in °C at which log₁₀(hours) = β₀ + β₁/K."""
    with np.errstate(divide="ignore"):
        return line["beta_1"] / (np.log10(hours) - line["beta_0"]) - KELVIN


def hours_at(line: dict[str, float], celsius: Any) -> Any:
    """The inverse of :func:`index_at`."""
    return 10 ** (line["beta_0"] + line["beta_1"] / (celsius + KELVIN))


def retention_curve(material: ThermalIndex, oven: pd.DataFrame, t: Array) -> Array:
    """What was fitted to one oven's aged cells, as a share of its unaged mean."""
    if material._given["method"] == "least_squares":
        return _polynomial(oven)(t)
    fit = material._coefficients
    eta = np.exp(fit["nu_0"] + fit["nu_1"] / (oven["temperature"].iloc[0] + KELVIN))
    return fit["alpha"] / oven["initial"].iloc[0] / (1 + (t / eta) ** fit["gamma"])


def _cells(readings: Readings) -> pd.DataFrame:
    """Step 1: each temperature and time's number of specimens, mean, sum of squares, and share of the unaged mean."""
    rows = pd.DataFrame({"temperature": readings.temperature, "time": readings.time, "value": readings.value})
    unaged = rows[rows["time"] == 0]
    if unaged.empty:
        raise DataError(
            "The thermal index measures ageing against unaged specimens. Add them, with the time 0."
        )
    if (n_ovens := rows.loc[rows["time"] > 0, "temperature"].nunique()) < 2:
        raise DataError(
            f"The Arrhenius line needs specimens aged at two temperatures or more; got {n_ovens}."
        )
    cells = rows.groupby(["temperature", "time"], dropna=False)["value"].agg(
        n="size", mean="mean", squares="var"
    )
    cells = cells.assign(squares=cells["squares"].fillna(0.0) * (cells["n"] - 1)).reset_index()
    initial = (
        cells["temperature"].map(unaged.groupby("temperature")["value"].mean()).fillna(unaged["value"].mean())
    )
    if (initial <= 0).any():
        raise DataError(
            "The end point is a share of the unaged mean, which must be above 0. Give the property itself."
        )
    return cells.assign(initial=initial, retention=cells["mean"] / initial)


_Result = tuple[pd.Series, dict[str, float], float, list[Finding]]
"""The end times, the coefficients, the index's standard error, and the findings."""


def _polynomial(oven: pd.DataFrame) -> Polynomial:
    """Step 3: through an oven's aged cells and (0, 1), a quadratic for three points and a cubic for more."""
    return Polynomial.fit([0, *oven["time"]], [1, *oven["retention"]], min(len(oven), 3))


def _least_squares(cells: pd.DataFrame, p: float, hours: float) -> _Result:
    ends, left_out = {}, []
    for celsius, oven in cells[cells["time"] > 0].groupby("temperature"):
        ends[celsius], reason = _end_time(oven, p)
        left_out += [f"{celsius:g} °C {reason}"] * bool(reason)
    end_times = pd.Series(ends, dtype=float)
    if len(used := end_times.dropna()) < 2:
        raise DataError(
            f"The least-squares thermal index needs two ovens that reach the end point, {100 * p:g}% of the "
            "unaged mean, "
            f'but {"; ".join(left_out)}. Age for longer, or extrapolate with method="likelihood".'
        )
    # Step 4: the Arrhenius line.
    logs = np.log10(used.to_numpy())
    beta_1, beta_0 = np.polyfit(1 / (used.index.to_numpy() + KELVIN), logs - logs[0], 1)
    if beta_1 <= 0:
        raise DataError(_NOT_ARRHENIUS)
    message = (
        f"The least-squares method leaves out an oven that has no end time: {'; '.join(left_out)}. Age for longer, or "
        'use every oven with method="likelihood".'
    )
    line = {"beta_0": float(beta_0 + logs[0]), "beta_1": float(beta_1)}
    return end_times, line, np.nan, [caution("oven_left_out", message)] if left_out else []


def _end_time(oven: pd.DataFrame, p: float) -> tuple[float, str]:
    """Steps 2 and 3: when an oven reaches the end point, or else why it is left out."""
    if len(oven) < 2:
        return np.nan, "has fewer than 3 points, counting the start"
    if (lowest := oven["retention"].min()) >= p:
        return np.nan, f"fell only to {100 * lowest:.3g}%"
    # A leading coefficient that is only rounding error would spoil the roots.
    roots = (_polynomial(oven) - p).trim(1e-12).roots()
    real = roots[np.isreal(roots)].real
    if not len(within := real[(real > 0) & (real <= oven["time"].max())]):
        return np.nan, "has a polynomial that does not cross the end point during the test"
    return float(within.min()), ""


def _likelihood(cells: pd.DataFrame, p: float, hours: float) -> _Result:
    """The mean is α/(1 + (t/η)^γ), with ln η = ν₀ + ν₁/K, and specimens of one cell have the correlation ρ.

    The search is in θ = (α, a, γ, b), where ln (t/η)^γ = a + γ·ln t + b/K with ln t and 1/K centred, and in
    u = −ln(1 − ρ). Readings are shares of the unaged mean, and σ is profiled out.
    """
    aged = (cells["time"] > 0).to_numpy()
    size = np.average(cells["mean"][~aged], weights=cells["n"][~aged])
    m, mean, within = cells["n"].to_numpy(), cells["mean"].to_numpy() / size, cells["squares"].sum() / size**2
    if within <= m.sum() * _RESOLUTION**2:  # replicates that are mere copies count once
        m = np.ones_like(m)
    n = m.sum()
    raw = np.column_stack([np.log(cells["time"][aged]), 1 / (cells["temperature"][aged] + KELVIN)])
    centre, spread = raw.mean(axis=0), np.array([1.0, raw[:, 1].std()])
    design = np.zeros((len(m), 3))
    design[aged] = np.column_stack([np.ones(len(raw)), (raw - centre) / spread])
    if n < 6 or np.linalg.matrix_rank(design) < 3:
        raise DataError(
            "The likelihood method needs at least 6 specimens, and an oven with two times of ageing. Add specimens."
        )

    def residuals(theta: Array, u: float) -> Array:
        share = np.where(aged, special.expit(-design @ theta[1:]), 1.0)
        return np.sqrt(m / (1 - (m - 1) * np.expm1(-u))) * (theta[0] * share - mean)

    def variance(theta: Array, u: float) -> float:
        return (within * np.exp(u) + np.sum(residuals(theta, u) ** 2)) / n + _RESOLUTION**2

    def deviance(theta: Array, u: float) -> float:
        log_determinant = np.sum(np.log1p(-(m - 1) * np.expm1(-u)) - (m - 1) * u)
        return n * np.log(2 * np.pi * variance(theta, u)) + log_determinant + n

    def solve(u: float, start: Array) -> Any:
        return optimize.least_squares(residuals, start, args=(u,), method="lm", xtol=1e-13, ftol=1e-13)

    # Given ρ, this is weighted least squares on the cell means. The profile over ρ is searched on a grid, then finely.
    logits = special.logit(1 - np.clip(mean[aged], 0.02, 0.98))
    starts = [
        np.append(1.0, np.linalg.lstsq(design[aged], logits, rcond=None)[0]),
        np.array([1.0, 0.0, 1.0, -1.0]),
    ]
    start, u = min((solve(0.0, one) for one in starts), key=lambda fit: fit.cost).x, 0.0
    if m.max() > 1:

        def profile(u: float) -> float:
            return deviance(solve(u, start).x, u)

        grid = np.append(0.0, 2.0 ** np.arange(-5, 6))
        best = int(np.argmin([profile(one) for one in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = optimize.minimize_scalar(profile, bounds=bounds, options={"xatol": 1e-6})
        u = found.x if found.fun < profile(0.0) else 0.0
    theta = (fit := solve(u, start)).x
    if not theta[2] > 0 > theta[3]:
        raise DataError(_NOT_ARRHENIUS)

    def coefficients(theta: Array) -> dict[str, float]:
        alpha, a, gamma, b = theta[:4]
        nu_1 = -b / (gamma * spread[1])
        nu_0 = centre[0] - a / gamma - nu_1 * centre[1]
        line = {"beta_0": (nu_0 + special.logit(1 - p) / gamma) / np.log(10), "beta_1": nu_1 / np.log(10)}
        return line | {"alpha": alpha * size, "nu_0": nu_0, "nu_1": nu_1, "gamma": gamma}

    # The observed information, with ρ held fixed if it is 0. Each step is a small share of a standard error.
    steps = 1e-2 * np.sqrt(variance(theta, u) / np.maximum(np.sum(fit.jac**2, axis=0), 1e-300))
    point, steps = (np.append(theta, u), np.append(steps, 1e-2 / m.max())) if u else (theta, steps)
    information = _second_differences(lambda x: deviance(x[:4], x[4] if u else 0.0) / 2, point, steps)
    if not (fit.success and np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 1e-11):
        raise DataError(
            "The likelihood has no clear maximum: the readings do not show how the property falls with time and "
            "temperature. Add specimens that are partly degraded, in two ovens or more."
        )
    covariance = np.linalg.inv(information) * np.outer(steps, steps)
    std_error = np.sqrt(
        delta_variance(lambda x: np.array([index_at(coefficients(x), hours)]), point, covariance)
    )

    values = coefficients(theta) | {"sigma": size * np.sqrt(variance(theta, u)), "rho": -np.expm1(-u)}
    values["log_likelihood"] = -deviance(theta, u) / 2 - n * np.log(size)
    lowest = cells[aged].groupby("temperature")["retention"].min()
    end_times = pd.Series(hours_at(values, lowest.index), lowest.index)
    findings = []
    if (reached := int((lowest < p).sum())) < 2:
        message = (
            f"{('No oven', 'Only one oven')[reached]} reached the end point, {100 * p:g}% of the unaged mean, so the "
            "index extrapolates the fitted curve in time as well as temperature. The least-squares method needs two "
            "that do. Age for longer."
        )
        findings.append(caution("end_point_not_reached", message))
    if (np.abs(theta[2:]) < 2 * np.sqrt(covariance.diagonal()[2:4])).any():
        message = (
            "The effect of time or of temperature is within two standard errors of none, so the index and its "
            "standard error mean little. Age for longer, or use ovens further apart."
        )
        findings.append(caution("weak_trend", message))
    return end_times, {name: float(value) for name, value in values.items()}, float(std_error[0]), findings


def _second_differences(function: Callable[[Array], float], x: Array, steps: Array) -> Array:
    """The Hessian by central differences, with each variable measured in its own step."""
    moves = np.diag(steps)
    corners = list(product((1, -1), repeat=2))
    return np.array(
        [[sum(i * j * function(x + i * a + j * b) for i, j in corners) / 4 for a in moves] for b in moves]
    )
