"""The things that get an interval, each on a working scale where its estimate is close to normal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._core.fit import Fit, Parameter
from .._core.life import Condition
from .._numerics import Array
from .._numerics.delta import delta_variance
from .._numerics.roots import locate_steps, probit
from .._panel import Panel
from .._panel.encoding import Encoding

ROUGH = 1e-7  # of a probit: close enough for a percentile that only carries a limit
_TAIL = 5.0  # past this probit, a cdf has too few digits left to differentiate
_STEP = 1e-5  # of a finite difference: near the cube root of the machine precision
_NARROWEST = 1e-4  # the spread of log life below which such differences see a cdf as a step
_CLEAR_OF_ZERO = 0.5  # standard errors; the tangent to a root there is about its chord from 0 to the limit
_RHO_SHRINK = 0.98  # keeps Fisher's z finite for a correlation of ±1
# A parameter is near its boundary where the normal approximation would put about 2.5% of it beyond.
_NEAR_ZERO = 2.0  # standard errors
_NEAR_ONE = 0.95  # for a correlation


class Quantity(ABC):
    """A vector of results that any fit of the same model can be asked for."""

    index: pd.Index
    near_boundary: Array | bool = False

    @abstractmethod
    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        """The values on the working scale, and their standard errors (0 without a covariance)."""

    @abstractmethod
    def report(self, work: Array) -> Array:
        """Working values in the user's units: a rising function, also defined at ±inf."""

    def estimate(self, fit: Fit, work: Array) -> Array:
        """The results as the model's plain methods give them."""
        return self.report(work)


def _delta_method(
    function: Callable[[Fit], Array], fit: Fit, covariance: Array | None, step: float = _STEP
) -> tuple[Array, Array]:
    """A smooth function of a fit, and its standard error by the delta method."""
    value = function(fit)
    if covariance is None:
        return value, np.zeros(len(value))
    variance = delta_variance(lambda vector: function(fit.moved(vector)), fit.vector, covariance, step)
    return value, np.sqrt(variance)


def _cdf_error(fit: Fit, covariance: Array, condition: Condition, t: Array) -> Array:
    return np.sqrt(fit.cdf_variance(covariance, t, condition.levels(t), condition.stress))


def _log_time_density(fit: Fit, condition: Condition, t: Array) -> Array:
    around = condition.raw_cdf(fit, np.concatenate([t * (1 - _STEP), t * (1 + _STEP)]))
    return np.maximum(around[len(t) :] - around[: len(t)], 1e-300) / (2 * _STEP)


def _normal_density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _life_error(fit: Fit, covariance: Array, condition: Condition, p: Array, t: Array) -> Array:
    """The standard error of log t, where t is the p-percentile.

    A percentile moves with the root of the variance between units, whose slope is infinite at 0. So where the cdf
    is known less well than one unit would tell it, the slope is taken with such variances lifted clear of 0.
    """
    error, steep = _tangent_error(fit, covariance, condition, p, t)
    vector, least = fit.vector, _CLEAR_OF_ZERO * np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    if steep.any() and (low := (vector >= 0) & (vector < least)).any():
        lifted = fit.moved(np.where(low, least, vector))
        times = condition.quantile(lifted, p[steep], t[steep], ROUGH)
        steep[steep] = reached = (times > 0) & (times < np.inf)
        if reached.any():
            error[steep] = _tangent_error(lifted, covariance, condition, p[steep], times[reached])[0]
    if (step := np.isnan(error)).any():
        error[step] = _step_error(fit, covariance, condition, p[step], t[step])
    return error


def _tangent_error(
    fit: Fit, covariance: Array, condition: Condition, p: Array, t: Array
) -> tuple[Array, Array]:
    """se(log t) = se(F) / (dF / d log t), or NaN where F is a step; and where F is steep for its error."""
    z, density = probit(p), _log_time_density(fit, condition, t)
    step = density * _NARROWEST > _normal_density(z)
    spread = np.full(len(t), np.nan)
    if not step.all():
        spread[~step] = _cdf_error(fit, covariance, condition, t[~step])
    return spread / density, ~(spread < _normal_density(z) * np.sqrt(1 + z * z / 2))


def _step_error(fit: Fit, covariance: Array, condition: Condition, p: Array, t: Array) -> Array:
    """Where units fail all at once, the cdf has no slope to go by, but the time of its step has."""
    times, first, place = np.unique(np.log(t).round(3), return_index=True, return_inverse=True)

    def log_times(model: Fit) -> Array:
        return locate_steps(lambda x: condition.cdf(model, np.exp(x)), p[first], times)

    return _delta_method(log_times, fit, covariance, _NARROWEST)[1][place]


@dataclass(eq=False)
class Percentiles(Quantity):
    """Life percentiles, worked on as log time."""

    p: Array
    condition: Condition
    duration: float
    guess: Array | float = 1.0
    tol: float = 1e-10
    """Of the search, on the probit scale."""

    def __post_init__(self) -> None:
        self.index = pd.Index(self.p, name="p")

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        if not len(self.p):
            return self.p, self.p
        t = self.condition.quantile(fit, self.p, self.guess, self.tol)
        t = np.select([self.p == 0, self.p == 1], [0.0, np.inf], t)
        error = np.zeros(len(t))
        if covariance is not None and (inner := (t > 0) & (t < np.inf)).any():
            error[inner] = _life_error(fit, covariance, self.condition, self.p[inner], t[inner])
        return np.log(t), error

    def report(self, work: Array) -> Array:
        return np.exp(work) * self.duration

    def probit_error(self, fit: Fit, work: Array, error: Array) -> Array:
        """The standard errors of log time, restated as those of the probit of the cdf at that time."""
        t = np.where(np.isfinite(work), np.exp(work), 1.0)
        return error * _log_time_density(fit, self.condition, t) / _normal_density(probit(self.p))


@dataclass(eq=False)
class Reliabilities(Quantity):
    """R(t), worked on as its probit."""

    t: Array
    condition: Condition
    duration: float

    def __post_init__(self) -> None:
        self.index = pd.Index(self.t, name="t")
        self.times = np.minimum(self.t / self.duration, 1e40)

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        z, started = probit(self.condition.cdf(fit, self.times)), self.times > 0
        error = np.zeros(len(z))
        if covariance is not None:
            spread = _cdf_error(fit, covariance, self.condition, self.times)
            error = spread / _normal_density(np.clip(z, -_TAIL, _TAIL))
        return np.where(started, -z, np.inf), np.where(started, error, 0.0)

    def report(self, work: Array) -> Array:
        return ndtr(work)

    def estimate(self, fit: Fit, work: Array) -> Array:
        return 1 - np.clip(self.condition.cdf(fit, self.times), 0.0, 1.0)


@dataclass(eq=False)
class Curve(Quantity):
    """The population's expected path, worked on in the response scale."""

    t: Array
    stress: Array
    encoding: Encoding
    known_start: bool

    def __post_init__(self) -> None:
        self.index = pd.Index(self.t, name="t")
        scale, unit = self.encoding.scale, np.arange(len(self.t))
        self.panel = Panel.unread(unit, self.t / scale.time, self.stress, scale, self.known_start)

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        value, error = _delta_method(lambda model: model.mean_path(self.panel), fit, covariance)
        return self.encoding.scale.sign * value, np.where(np.isfinite(value), error, 0.0)

    def report(self, work: Array) -> Array:
        return self.encoding.decode(self.encoding.scale.sign * work)


@dataclass(eq=False)
class Positive(Quantity):
    """Any smooth, positive results, such as an acceleration factor, worked on as their logarithms."""

    logarithm: Callable[[Any], Array]
    """From a fit to the logarithms."""
    index: pd.Index

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        return _delta_method(self.logarithm, fit, covariance)

    def report(self, work: Array) -> Array:
        return np.exp(work)


def acceleration(contrast: Array) -> Positive:
    """How many times faster units degrade at one stress than at another, whose terms differ by ``contrast``."""
    return Positive(lambda fit: np.array([contrast @ fit.beta]), pd.Index(["acceleration_factor"]))


def all_parameters(fit: Fit, encoding: Encoding) -> dict[str, Parameter]:
    """A fit's own parameters and its covariate effects, in the user's units."""
    effects = (fit.beta / encoding.covariates.spreads).tolist()
    return fit.parameters(encoding.scale) | dict(
        zip(encoding.covariates.names, map(Parameter, effects), strict=True)
    )


@dataclass(eq=False)
class Parameters(Quantity):
    """The parameters of ``reference``; NaN for a fit whose automatic choices left one out.

    A positive one is worked on as log(value + shift). The shift is negligible when the value is well
    clear of 0, and about its standard error on the boundary, where a plain logarithm would fail.
    A correlation is worked on as Fisher's z.
    """

    reference: Fit
    covariance: Array
    encoding: Encoding

    def __post_init__(self) -> None:
        parameters = all_parameters(self.reference, self.encoding)
        self.index = pd.Index(list(parameters), name="parameter")
        kinds = np.array([parameter.kind for parameter in parameters.values()])
        self.inverse, self.correlation = kinds == "inverse", kinds == "correlation"
        self.positive = self.inverse | (kinds == "positive")
        value, error = self._measure_plain(self.reference, self.covariance)
        self.shift = np.where(self.positive & (error > 0), 2 * error * (error / (value + error)), 0.0)
        self.near_boundary = (self.positive & (value < _NEAR_ZERO * error)) | (
            self.correlation & (np.abs(value) > _NEAR_ONE)
        )

    def _values(self, fit: Fit) -> Array:
        found = all_parameters(fit, self.encoding)
        return np.array(
            [found[name].value if name in found else np.nan for name in self.index.tolist()], dtype=float
        )

    def _plain(self, fit: Fit) -> Array:
        values = self._values(fit)
        return np.where(self.inverse, 1 / values, values)

    def _measure_plain(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        value, error = _delta_method(self._plain, fit, covariance)
        if (edge := (self.positive & (error > value)) | (self.correlation & (error > 1))).any():
            # The root of a variance is infinitely steep at 0, so take a whole step there.
            error = np.where(edge, np.fmin(error, _delta_method(self._plain, fit, covariance, 1.0)[1]), error)
        return value, error

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        value, error = self._measure_plain(fit, covariance)
        shifted, rho = value + self.shift, np.clip(value, -1, 1) * _RHO_SHRINK
        work = np.where(self.positive, np.log(shifted), np.where(self.correlation, np.arctanh(rho), value))
        slope = np.where(
            self.positive, 1 / shifted, np.where(self.correlation, _RHO_SHRINK / (1 - rho**2), 1.0)
        )
        return np.where(self.inverse, -work, work), np.where(error > 0, error * slope, 0.0)

    def report(self, work: Array) -> Array:
        positive = np.maximum(np.exp(np.where(self.inverse, -work, work)) - self.shift, 0.0)
        plain = np.where(self.correlation, np.clip(np.tanh(work) / _RHO_SHRINK, -1, 1), work)
        return np.where(self.inverse, 1 / positive, np.where(self.positive, positive, plain))

    def estimate(self, fit: Fit, work: Array) -> Array:
        return self._values(fit)
