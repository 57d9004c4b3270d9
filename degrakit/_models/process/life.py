"""The time to a level: of a new unit, and of units given their readings."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy.special import ndtr, ndtri

from ..._core.ensemble import Ensemble
from ..._core.fit import Forecast
from ..._numerics import Array
from ..._numerics.quadrature import normal_rule, trapezoid_rule
from ..._numerics.roots import invert_cdf_near
from .likelihood.brownian import Brownian
from .likelihood.model import Estimate, changed
from .likelihood.process import Predictive
from .likelihood.steps import Steps

if TYPE_CHECKING:
    from .fit import ProcessFit

_TINY = 1e-100
_MIN_RATE = 1e-2  # for a rough guess at the time that a unit takes, even one that drifts away

# Averaging over a level that is known only up to a normal error. All are in its standard deviations.
_RANGE = 5.5  # of the trapezoidal rule, either side
_ORDERS = {
    50.0: 3,
    10.0: 7,
}  # of Gauss–Hermite's, which does when the distance and the spread on the way are over this
_SPACINGS = {
    0.7: 0.5,
    0.17: 0.125,
    -np.inf: 0.025,
}  # of the trapezoidal nodes, by the process's spread on its way
_QUESTIONS = 250  # that are averaged in one pass, which bounds the memory
_SHARP = 6.0  # three nodes do when the distance, and the variance on the way, are both over this


class _Way(NamedTuple):
    """What new units must do to fail by each time."""

    prior: Predictive
    lambdas: Array
    """Since the paths diverged."""
    left: Array
    """The distance from where they did."""
    sd: Any
    """That of the start."""
    reach: Array
    """The λ that a typical unit takes to cover the distance."""

    @classmethod
    def of(cls, fit: ProcessFit, heights: Array, divergence: Any, level: Array, stress: Array) -> _Way:
        mean_factor, scale_factor = fit.factor("mean", stress), fit.factor("scale", stress)
        prior, lambdas, divergence = fit.process.prior(), mean_factor * heights, mean_factor * divergence
        start, variance = fit.start or (0.0, fit.noisy_start * fit.process.error_variance)
        distance, sd = (level - start) / scale_factor, np.sqrt(variance) / scale_factor
        together, rate = np.minimum(lambdas, divergence), prior.rate
        return cls(prior, lambdas - together, distance - rate * together, sd, distance / rate - divergence)

    def rule(self, nearest: Any) -> Any:
        """The place in ``_ORDERS`` and then ``_SPACINGS`` of the rule that suits the ``nearest`` reach.

        Its nodes must lie closer together than the process spreads on the way.
        """
        spread = np.sqrt(self.prior.variance(np.maximum(nearest, self.sd))) / self.sd
        room = np.minimum(spread, nearest * self.prior.rate / self.sd)
        return sum(~(room > least) * 1 for least in _ORDERS) + sum(spread <= least for least in _SPACINGS)

    def cdf(self, rule: int | None) -> Array:
        """Averaged over the start by a rule, or from a known one."""
        prior, lambdas, left, sd, _ = self
        if rule is None:
            return _passage(prior, lambdas, left)
        short, z, weights = _truncated(left / sd, _rules()[rule])
        return (
            1 - short + short * (weights @ _passage(prior, lambdas + 0 * z, np.maximum(left - sd * z, _TINY)))
        )


@cache
def _rules() -> list[tuple[Array, Array]]:
    gaussian = [normal_rule(1, order) for order in _ORDERS.values()]
    return gaussian + [trapezoid_rule(spacing, _RANGE) for spacing in _SPACINGS.values()]


def cdf(fit: ProcessFit, t: Array, level: Array, stress: Array) -> Array:
    """The chance of a first passage by time t, averaged over the start if that is not known."""
    way = _Way.of(fit, fit.curve(fit.factor("time", stress) * t), fit.divergence_height, level, stress)
    return way.cdf(way.rule(way.reach.min()) if way.sd and len(t) else None)


class ProcessEnsemble(Ensemble):
    """Asks one fit whose every number is an array, with an entry for each question."""

    def __init__(self, fits: Sequence[ProcessFit]) -> None:
        super().__init__(fits)
        self._unmoved, self._vectors = fits, np.array([fit.vector for fit in fits])
        self._knots = np.array([fit.curve.knots for fit in fits])
        self._divergence = np.array([fit.divergence_time for fit in fits])

    @cached_property
    def fits(self) -> Sequence[ProcessFit]:  # type: ignore[override]
        """Those of a ``moved`` ensemble, which are seldom wanted."""
        return [fit.moved(vector) for fit, vector in zip(self._unmoved, self._vectors, strict=True)]

    def cdf(self, which: Array, t: Array, level: Array, stress: Array) -> Array:
        if not len(which):
            return np.empty(0)
        like, columns = self._unmoved[0], self._vectors[which].T
        split, end = len(like.curve.coefficients), len(like.curve.coefficients) + len(like.beta)
        slopes, beta, own = columns[:split], columns[split:end], columns[end:]
        process = changed(like.process, **dict(zip(like.estimated, own, strict=False)))
        fit = changed(like, process=process, beta=beta, start=like.start and (own[-2], own[-1]))
        curve = partial(like.curve.each, slopes, self._knots[which].T)
        divergence = curve(self._divergence[which]) if self._divergence.any() else 0.0
        way = _Way.of(fit, curve(fit.factor("time", stress) * t), divergence, level, stress)
        # Each question gets the rule and the formula that its own fit would use.
        rules = np.full(len(t), -1)
        if np.count_nonzero(way.sd):
            opens = np.flatnonzero(np.diff(which, prepend=-1))
            nearest = np.minimum.reduceat(way.reach, opens).repeat(np.diff(opens, append=len(which)))
            rules = np.where(way.sd > 0, way.rule(nearest), rules)
        kinds, found = 2 * rules + (getattr(process, "inverse_delta", 0.0) > 0), np.empty(len(t))
        for kind in np.unique(kinds).tolist():
            rows = np.flatnonzero(kinds == kind)
            size = _QUESTIONS if kind >= 0 else len(rows)
            for some in (rows[at : at + size] for at in range(0, len(rows), size)):
                found[some] = _take(way, some).cdf(kind // 2 if kind >= 0 else None)
        return found

    def cdf_variance(self, covariances: Array, which: Array, t: Array, level: Array, stress: Array) -> Array:
        return self.delta_variance(covariances, which, t, level, stress)

    def moved(self, vectors: Array) -> Ensemble:
        other = copy(self)
        vars(other).pop("fits", None)
        other._vectors = vectors
        return other


def _passage(predictive: Predictive, lambdas: Array, distance: Array) -> Array:
    """``predictive.passage``, also where λ is 0 or the distance is already covered."""
    passed = predictive.passage(np.maximum(lambdas, _TINY), np.clip(distance, _TINY, 1e60))
    return np.where(distance > 0, np.where(lambdas > 0, passed, 0.0), 1.0)


def _truncated(limit: Array, rule: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """A rule for a standard normal below each ``limit``: the chance of that, the nodes, (k, m), and weights."""
    below = ndtr(np.maximum(limit, -30.0))
    return below, ndtri(ndtr(rule[0]).reshape(-1, 1) * below), rule[1]


class ProcessForecast(Forecast):
    """The first passage from each unit's last level, under the posterior of its effects."""

    def __init__(self, model: Estimate, steps: Steps, values: Array, stress: Array) -> None:
        panel = steps.panel
        steps, lambdas = model.standardised(steps)
        self.model, self.stress, self.now = model, stress, model.clock(panel)[panel.last]
        self.predictive = model.process.posterior(steps, lambdas, steps.per_unit)
        self.smoothed = model.process.smooth(steps, lambdas)
        self.position = (values - (self.smoothed.errors if self.smoothed else 0.0))[panel.last]

    def cdf(self, wait: Array, level: Array) -> Array:
        return self._reached(self._lambdas(wait), self._distance(level), np.arange(len(wait)))

    def past(self, wait: Array, level: Array) -> Array:
        """The chance that the true path is past the level after the wait. A Wiener path may have come back."""
        lambdas, distance, given = self._lambdas(wait), self._distance(level), self.predictive
        if not isinstance(given, Brownian):
            return _passage(given, lambdas, distance)
        lambdas, carried = np.maximum(lambdas, _TINY), 0.0
        if self.smoothed:  # the error of the last level, with the error of the rate that goes with it
            units = np.arange(len(wait))
            given, higher = (cast(Brownian, self.smoothed.predictive(units, 0 * wait + z)) for z in (0, 1))
            carried = self.smoothed.level_sd + (higher.rate - given.rate) * lambdas
        sd = np.sqrt(given.variance(lambdas) + carried**2)
        return given.standard_cdf((given.rate * lambdas - distance) / sd)

    def quantile(self, p: float, level: Array) -> Array:
        """The search is for λ, and starts from a lognormal with about the right mean and variance."""
        distance, curve = self._distance(level), self.model.curve
        level_sd = self.smoothed.level_sd if self.smoothed else 0.0
        least = np.maximum(distance, level_sd + _TINY)
        median = least / np.maximum(self.predictive.rate, _MIN_RATE)
        log_sd = np.sqrt(np.log1p((self.predictive.variance(median) + level_sd**2) / least**2))
        lambdas = invert_cdf_near(
            lambda x, units: self._reached(x, distance[units], units), p, median, log_sd
        )
        later = curve.inverse(curve(self.now) + lambdas / self._factor("mean"))
        return np.where(np.isinf(lambdas), np.inf, np.maximum(later - self.now, 0.0) / self._factor("time"))

    def _lambdas(self, wait: Array) -> Array:
        curve, later = self.model.curve, self.now + self._factor("time") * wait
        return self._factor("mean") * (curve(later) - curve(self.now))

    def _factor(self, what: str) -> Any:
        return self.model.factor(what, self.stress)

    def _distance(self, level: Array) -> Array:
        return (level - self.position) / self._factor("scale")

    def _reached(self, lambdas: Array, distance: Array, units: Array) -> Array:
        """The chance that each of ``units`` covers its distance within its λ, given that it has not yet."""
        predictive = _take(self.predictive, units)
        if self.smoothed is None:
            return _passage(predictive, lambdas, distance)
        reached, sd = np.empty(len(units)), self.smoothed.level_sd[units]
        variance = predictive.variance(distance / np.maximum(predictive.rate, _MIN_RATE))
        sharp = (distance > _SHARP * sd) & (variance > _SHARP * sd**2)
        for some, rule in ((sharp, normal_rule(1, 3)), (~sharp, trapezoid_rule(0.5, _RANGE))):
            _, z, weights = _truncated(distance[some] / sd[some], rule)
            given, left = self.smoothed.predictive(units[some], z), distance[some] - sd[some] * z
            reached[some] = weights @ _passage(given, lambdas[some] + 0 * z, np.maximum(left, _TINY))
        return reached


def _take(predictive: Any, units: Array) -> Any:
    """The part of a predictive distribution, or of one of its fields, that is about some of its units."""
    if isinstance(predictive, tuple):
        return type(predictive)(*(_take(field, units) for field in predictive))
    return predictive[units] if isinstance(predictive, np.ndarray) else predictive
