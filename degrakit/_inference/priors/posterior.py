"""A fit with its priors taken in: the posterior mode, and its error split between the readings and the priors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import fdtrc, ndtr, ndtri

from ..._core.fit import Fit
from ..._findings import Finding, caution, note
from ..._numerics import Array
from ..._numerics.delta import jacobian
from ..._panel import Panel
from ..._panel.encoding import Encoding
from ..._saved import State, keep
from ...exceptions import DataError
from ..large_sample import _student
from ..quantities import all_parameters
from .laws import PROBITS, Priors, describe, is_distribution, mode, quantiles, spread
from .search import LogLikelihood, Mode, find_mode
from .targets import Targets

SCORES = PROBITS[::10]
"""The normal scores at which a saved posterior keeps the quantiles of a prior."""
_FALSE_ALARM = 0.01  # the chance that a prior which is right is said to conflict with the readings
_INFLATED = 100.0  # times a variance without priors: a sign that the information has ceased to be definite
_MANY = 10**6  # units, for which no allowance is made
_RANGES = {"positive": (0.0, np.inf), "inverse": (0.0, np.inf), "correlation": (-1.0, 1.0)}


class Model(Protocol):
    """What an estimator adds to the ``Fit`` contract; ``DegradationModel`` describes each."""

    max_iter: int

    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> Fit: ...
    def _likelihood(self, fit: Any, panel: Panel) -> LogLikelihood: ...
    def _settled(self, fit: Any, panel: Panel) -> Fit: ...
    def _covariance(self, fit: Any, panel: Panel) -> Array: ...


@dataclass(frozen=True, eq=False)
class Posterior:
    """The error of a fit's vector: a normal part from the readings, and an independent part from each prior."""

    sampling: Array
    """(p, p) The covariance that is due to the readings."""
    shifts: Array
    """(p, k) How far one standard deviation of each prior moves the vector."""
    quantiles: Array
    """(k, len(SCORES)) Of each prior's part, in those standard deviations from the mode."""
    n_given: int
    """The number of parameters that the readings have no say in."""
    sample_size: int
    """That which sets the allowance for few units: the fit's, or a huge one if no variance is estimated."""
    marginals: dict[str, Array]
    """The posterior quantiles at ``SCORES`` of each parameter that has both a distribution and the readings' say."""

    @property
    def covariance(self) -> Array:
        return self.sampling + self.shifts @ self.shifts.T

    def to_state(self) -> State:
        marginals = [{"name": name, "quantiles": one} for name, one in self.marginals.items()]
        return keep(self, "sampling", "shifts", "quantiles", "n_given", "sample_size") | {
            "marginals": marginals
        }

    @classmethod
    def from_state(cls, marginals: list[State], **state: Any) -> Posterior:
        return cls(marginals={one["name"]: one["quantiles"] for one in marginals}, **state)


class Informed(NamedTuple):
    """A fit that has taken in its priors."""

    fit: Fit
    posterior: Posterior
    findings: list[Finding]
    observed: Priors
    """The normal priors that have the same effect, for the refits of resampled units."""
    recentred: Priors
    """Those moved to agree with the fit, for samples that are drawn from it. Else their pull would pass for bias."""


def inform(model: Model, fit: Fit, panel: Panel, encoding: Encoding, priors: Priors) -> Informed:
    """Take the model's fit of a panel to the posterior mode."""
    _check(fit, encoding, priors, type(model).__name__)
    names, places = encoding.covariates.names, places_of_beta(fit)
    untested = [j for j in np.flatnonzero(~tested_terms(panel)) if names[j] in priors]
    given = {names[j]: priors[names[j]] for j in untested}
    rest = {name: prior for name, prior in priors.items() if name not in given}

    def covariance(fit: Fit) -> Array:
        found = model._covariance(fit, panel).copy()
        found[places[untested]] = found[:, places[untested]] = 0.0
        return found

    if rest:
        informed = _update(model, fit, panel, encoding, rest, covariance)
    else:
        none = np.empty((len(fit.vector), 0)), np.empty((0, len(SCORES)))
        informed = Informed(fit, Posterior(covariance(fit), *none, 0, fit.sample_size(panel), {}), [], {}, {})
    fit, posterior, findings, *_ = informed

    # The readings say nothing of a covariate that they had at one value, so its posterior is its prior.
    vector, shifts, tables = fit.vector.copy(), list(posterior.shifts.T), list(posterior.quantiles)
    for j, (name, prior) in zip(untested, given.items(), strict=True):
        size, centre = encoding.covariates.spreads[j], mode(prior) if is_distribution(prior) else prior
        vector[places[j]] = centre * size
        if is_distribution(prior):
            shifts.append(spread(prior) * size * (np.arange(len(vector)) == places[j]))
            tables.append((prior.ppf(ndtr(SCORES)) - centre) / spread(prior))
        findings.append(_unchecked(name, prior))
    posterior = Posterior(
        posterior.sampling,
        np.reshape(shifts, (len(shifts), len(vector))).T,
        np.reshape(tables, (len(tables), len(SCORES))),
        posterior.n_given + len(given),
        posterior.sample_size,
        posterior.marginals,
    )
    held = {names[j]: float(vector[places[j]] / encoding.covariates.spreads[j]) for j in untested}
    fit = fit.moved(vector) if given else fit
    return Informed(fit, posterior, findings, {**informed.observed, **held}, {**informed.recentred, **held})


@dataclass(frozen=True, eq=False)
class Refit:
    """Fits a resample under priors, and gives with it the covariance that is due to its readings."""

    model: Model
    encoding: Encoding
    priors: Priors

    def __call__(self, panel: Panel, warm: Fit) -> tuple[Fit, Array]:
        fit, posterior, *_ = inform(
            self.model, self.model._fit_panel(panel, warm), panel, self.encoding, self.priors
        )
        return fit, posterior.sampling


def tested_terms(panel: Panel) -> Array:
    """(n_terms,) Whether any unit aged at a value of the term other than 0."""
    return np.asarray(panel.stress[panel.time > 0].any(axis=0))


def places_of_beta(fit: Fit) -> Array:
    """Where each coefficient is in the fit's vector."""
    slopes = jacobian(lambda vector: fit.moved(vector).beta, fit.vector, np.eye(len(fit.vector)))
    return slopes.argmax(axis=1)


def _check(fit: Fit, encoding: Encoding, priors: Priors, model: str) -> None:
    found, coefficients = all_parameters(fit, encoding), encoding.covariates.names
    for name, prior in priors.items():
        if name not in found:
            raise DataError(
                f"priors names {name!r}, but the parameters of this fit are {list(found)}. Use one of those. If "
                'the name belongs to a shape or an effect, ask for that in place of "auto".'
            )
        if fit.n_parameters is None and name not in coefficients:
            raise DataError(
                f"priors names {name!r}, but this {model} maximises no likelihood, so it takes priors only for "
                f"the coefficients of covariates ({coefficients or 'it has none'}). Use NLMEMaximumLikelihood, "
                "or a process fitted by maximum likelihood."
            )
        low, high = _RANGES.get(found[name].kind, (-np.inf, np.inf))
        if not low < (prior.median() if is_distribution(prior) else prior) < high:
            raise DataError(
                f"priors[{name!r}] is {describe(prior)}, but that parameter lies strictly between {low:g} and "
                f"{high:g}. To leave a part out of the model, use the model's own settings."
            )


def _update(
    model: Model,
    fit: Fit,
    panel: Panel,
    encoding: Encoding,
    priors: Priors,
    covariance: Callable[[Fit], Array],
) -> Informed:
    """Priors on parameters that the readings bear on too."""
    plain, before = fit, covariance(fit)
    targets = Targets(fit, before, encoding, priors)
    likelihood = None if fit.n_parameters is None else model._likelihood(fit, panel)
    try:
        found = find_mode(fit, before, targets, likelihood, model.max_iter)
        fit = model._settled(found.fit, panel)
        after, regular = found.covariance() if likelihood else (before, True)
        # A family knows best how to treat its boundaries, though it expects to be at the maximum.
        if not regular and ((own := covariance(fit)).diagonal() <= _INFLATED * before.diagonal()).all():
            after = own
        work, slopes = targets(fit), jacobian(lambda vector: targets(fit.moved(vector)), fit.vector, after)
        if not np.isfinite(joint := slopes @ after @ slopes.T).all():
            raise ArithmeticError("The covariance is not finite.")
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise DataError(
            f"No fit to these readings was found that agrees with the priors on {targets.names}. Without priors, "
            f"{_estimates(plain, targets)}. Check their units, and that none follows from the others."
        ) from error
    fit = replace(fit, converged=fit.converged and plain.converged and found.converged)

    # Each prior counts as one more normal observation of its parameter, as in a Kalman filter.
    rough, marginals = targets.spreads() ** 2, {}
    free = (
        one for name, one in all_parameters(fit, encoding).items() if not isinstance(priors.get(name), float)
    )
    n = _MANY if all(one.kind == "real" for one in free) else fit.sample_size(panel)
    variances, tables = rough.copy(), np.tile(SCORES, (len(work), 1))
    for j in np.flatnonzero(rough).tolist():
        others = np.arange(len(work)) != j
        explained = (
            joint[j, others] @ _inverse((joint + np.diag(rough))[np.ix_(others, others)]) @ joint[others, j]
        )
        cavity = max(joint[j, j] - explained, 1e-12 * joint[j, j])
        variances[j], tables[j], marginals[targets.names[j]] = _as_observation(
            targets, j, work[j], found.scores[j], cavity, n
        )
    used = np.isfinite(variances)
    gain = after @ slopes[used].T @ _inverse(joint[np.ix_(used, used)] + np.diag(variances[used]))
    left, spreads = np.eye(len(after)) - gain @ slopes[used], np.sqrt(variances[used])
    posterior = Posterior(
        left @ after @ left.T,
        (gain * spreads)[:, spreads > 0],
        tables[used][spreads > 0],
        int(np.sum(rough == 0)),
        n,
        marginals,
    )
    sizes = (targets.values(work + np.sqrt(variances)) - targets.values(work - np.sqrt(variances))) / 2

    def observations(centres: Array) -> Priors:
        values, kept = targets.values(centres), np.flatnonzero(used & np.isfinite(sizes))
        return {
            targets.names[j]: stats.norm(values[j], sizes[j]) if rough[j] else targets.priors[j] for j in kept
        }

    findings = _conflict(plain, found, targets, panel)
    return Informed(
        fit, posterior, findings, observations(work - found.scores * variances), observations(work)
    )


def _inverse(matrix: Array) -> Array:
    """The pseudo-inverse, whatever the units of the rows."""
    sizes = np.outer(*2 * [np.sqrt(np.maximum(matrix.diagonal(), 1e-150))])
    return np.linalg.pinv(matrix / sizes, 1e-9) / sizes if len(matrix) else matrix


def _marginal(targets: Targets, j: int, centre: float, score: float, variance: float) -> Array:
    """A parameter's posterior quantiles at ``SCORES``, as working values less that at the mode.

    Without its prior the log-posterior is quadratic about the mode, with this slope and ``variance``. The product
    of the two is integrated, as in expectation propagation (Minka 2001), since a prior may have no curvature.
    """
    law, least = targets.priors[j], min(np.sqrt(variance), targets.spreads()[j])
    near = centre + 2 * np.concatenate([PROBITS * least, PROBITS * np.sqrt(variance)])
    x = np.union1d(quantiles(law), targets.values(near[:, None])[:, j])
    x = x[np.isfinite(law.logpdf(x)) & ((x > 0) | ~targets.logged[j])]
    gaps = targets.work(x[:, None])[:, j] - centre
    logs = law.logpdf(x) + score * gaps - gaps**2 / (2 * variance)
    mass = cumulative_trapezoid(np.exp(logs - logs.max()), x, initial=0.0)
    return np.interp(ndtr(SCORES), mass / mass[-1], gaps)


def _as_observation(
    targets: Targets, j: int, centre: float, score: float, variance: float, n: int
) -> tuple[float, Array, Array]:
    """The variance of an observation that narrows a parameter as its prior does, the prior's part, and the marginal.

    The last two allow for the readings' own variances being estimated from n units, as Student's t does.
    """
    error = np.ptp(np.interp([-2.0, 2.0], SCORES, _marginal(targets, j, centre, score, variance))) / 4
    few = (_student(n, ndtr(-2.0)) / 2) ** 2
    table = _marginal(targets, j, centre, score / few, variance * few)
    marginal = targets.values(centre + table[:, None])[:, j]
    share = 1 - error**2 / variance  # the prior's, in the posterior's variance
    if not share > 0:
        return np.inf, SCORES, marginal
    # What is left of each distance from the median, in squares, once the readings' normal part is taken out.
    median = table[len(SCORES) // 2]
    squares = (table - median) ** 2 - few * (1 - share) * (SCORES * error) ** 2
    part = median + np.sign(SCORES * squares) * np.sqrt(np.abs(squares))
    return error**2 / share, part / (error * np.sqrt(share)), marginal


def _conflict(plain: Fit, found: Mode, targets: Targets, panel: Panel) -> list[Finding]:
    """The prior predictive check of Box (1980): what readings and priors both gave up to meet, against F."""
    work, distance = targets(found.fit), found.deviance
    for law, value, density in zip(
        targets.priors, targets.values(work), targets.log_priors(work), strict=True
    ):
        if is_distribution(law):
            # Either measure alone fails, at the edge of a flat density or beside an infinite one.
            distance += np.fmin(ndtri(law.cdf(value)) ** 2, 2 * (law.logpdf(quantiles(law)).max() - density))
    count = len(work)
    if not fdtrc(count, max(plain.sample_size(panel) - 1, 1), distance / count) < _FALSE_ALARM:
        return []
    stated = ", ".join(
        f"{name} = {describe(one)}" for name, one in zip(targets.names, targets.priors, strict=True)
    )
    message = (
        f"The readings contradict the prior {stated}: without it, {_estimates(plain, targets)}. The fit follows "
        "the prior all the same, and its limits do not allow for the conflict. Check the prior and its units, "
        "widen it, or leave it out."
    )
    return [caution("prior_conflict", message)]


def _estimates(fit: Fit, targets: Targets) -> str:
    pairs = zip(targets.names, targets.stated(fit), strict=True)
    return " and ".join(f"{name} is {value:.3g}" for name, value in pairs)


def _unchecked(name: str, prior: Any) -> Finding:
    doubt = "carry its doubt" if is_distribution(prior) else "take it as exact"
    return note(
        "prior_unchecked",
        f"The test had one value of the covariate, so {name} is its prior alone, {describe(prior)}, and the "
        f"readings cannot check it. Limits at any other value {doubt}.",
    )
