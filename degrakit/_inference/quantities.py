"""The things that get an interval, each on a working scale where its estimate is close to normal."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._core.ensemble import Ensemble, ensembles
from .._core.fit import Fit, Parameter
from .._core.life import Condition
from .._numerics import Array
from .._numerics.delta import delta_variance
from .._numerics.roots import probit
from .._panel import Panel
from .._panel.encoding import Encoding
from .percentile import LifeLaws, normal_density

_TAIL = 5.0  # past this probit, a cdf has too few digits left to differentiate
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

    def measure_all(self, fits: Sequence[Fit], covariances: Sequence[Any] | None) -> Array:
        """(2, n_fits, n_results) ``measure`` for each of many fits."""
        measured = list(map(self.measure, fits, covariances or [None] * len(fits)))
        return np.reshape(measured, (len(fits), 2, len(self.index))).swapaxes(0, 1)

    @abstractmethod
    def report(self, work: Array) -> Array:
        """Working values in the user's units: a rising function, also defined at ±inf."""

    def estimate(self, fit: Fit, work: Array) -> Array:
        """The results as the model's plain methods give them."""
        return self.report(work)


def _delta_method(
    function: Callable[[Fit], Array], fit: Fit, covariance: Array | None, step: float = 1e-5
) -> tuple[Array, Array]:
    """A smooth function of a fit, and its standard error by the delta method."""
    value = function(fit)
    if covariance is None:
        return value, np.zeros(len(value))
    variance = delta_variance(lambda vector: function(fit.moved(vector)), fit.vector, covariance, step)
    return value, np.sqrt(variance)


class _OfLife(Quantity):
    """Results that rest on the cdf alone, and so are found for a whole ensemble at once."""

    condition: Condition
    rough: bool = False
    """Whether ``measure_all`` may use ``Ensemble.rough``."""

    @abstractmethod
    def _measure(self, laws: LifeLaws, covariances: Array | None, which: Array) -> tuple[Array, Array]:
        """Each fit's values and errors in turn. ``which`` names each fit once for each result."""

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        alone = fit.ensemble([fit]) if isinstance(fit, Fit) else Ensemble([fit])  # a blend only has a cdf
        value, error = self._of(alone, None if covariance is None else covariance[None])
        return value[0], error[0]

    def measure_all(self, fits: Sequence[Fit], covariances: Sequence[Any] | None) -> Array:
        measured = np.zeros((2, len(fits), len(self.index)))
        for members, ensemble in ensembles(fits):
            own = None if covariances is None else np.array([covariances[index] for index in members])
            measured[:, members] = self._of(ensemble.rough() if self.rough else ensemble, own)
        return measured

    def _of(self, ensemble: Ensemble, covariances: Array | None) -> Array:
        shape = 2, len(ensemble.fits), len(self.index)
        if not len(which := np.arange(shape[1]).repeat(shape[2])):
            return np.zeros(shape)
        return np.reshape(self._measure(LifeLaws(ensemble, self.condition), covariances, which), shape)


@dataclass(eq=False)
class Percentiles(_OfLife):
    """Life percentiles, worked on as log time."""

    p: Array
    condition: Condition
    duration: float
    guess: Array | float = 1.0
    tol: float = 1e-10
    """Of the search, on the probit scale."""
    rough: bool = False

    def __post_init__(self) -> None:
        self.index = pd.Index(self.p, name="p")

    def _measure(self, laws: LifeLaws, covariances: Array | None, which: Array) -> tuple[Array, Array]:
        p, guess = np.resize(self.p, len(which)), np.resize(self.guess, len(which))
        t = np.where(p == 0, 0.0, np.where(p == 1, np.inf, laws.quantile(which, p, guess, self.tol)))
        error = np.zeros(len(t))
        if covariances is not None and (inner := (t > 0) & (t < np.inf)).any():
            error[inner] = laws.life_error(covariances, which[inner], p[inner], t[inner])
        return np.log(t), error

    def report(self, work: Array) -> Array:
        return np.exp(work) * self.duration

    def probit_error(self, fit: Fit, work: Array, error: Array) -> Array:
        """The standard errors of log time, restated as those of the probit of the cdf at that time."""
        t = np.where(np.isfinite(work), np.exp(work), 1.0)
        density = LifeLaws(Ensemble([fit]), self.condition).density(np.zeros(len(t), dtype=int), t)
        return error * density / normal_density(probit(self.p))


@dataclass(eq=False)
class Reliabilities(_OfLife):
    """R(t), worked on as its probit."""

    t: Array
    condition: Condition
    duration: float

    def __post_init__(self) -> None:
        self.index = pd.Index(self.t, name="t")
        self.times = np.minimum(self.t / self.duration, 1e40)

    def _measure(self, laws: LifeLaws, covariances: Array | None, which: Array) -> tuple[Array, Array]:
        times = np.resize(self.times, len(which))
        z, started = probit(laws.cdf(which, times)), times > 0
        error = np.zeros(len(z))
        if covariances is not None:
            error = laws.cdf_error(covariances, which, times) / normal_density(np.clip(z, -_TAIL, _TAIL))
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
