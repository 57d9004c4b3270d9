"""The standard error that a plan will give a life, and the units that reach a wanted one."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._core.types import UseCondition
from .._core.validation import check_number, check_option
from .._findings import Finding, caution, warn
from .._inference.large_sample import Tails
from .._inference.quantities import Percentiles
from .._inference.resampling import review_failures, run_replicates
from .._numerics.quadrature import normal_rule
from ..exceptions import DataError
from ._plan import Plan, Question

_UNITS, _LEAST_UNITS, _READINGS = (
    1000,
    200,
    20_000,
)  # the large test has fewer units if their records are long
_TESTS = 400  # simulated, which leave the standard error within about 4% of itself
_BIASED = 0.5  # standard errors: a bias that doubles the misses of a one-sided 95% limit, and more
_VAGUE = 1.0  # a standard error of log life, past which the delta method is no guide
_REMEDY = "Add units, or readings at other times or stresses"


class LargeTest:
    """A plan repeated until it has about a thousand units, and fitted once.

    Its covariance times the repeats is the plan's: the inverse of the expected information for a likelihood fit, and
    the estimator's own sandwich for any other.
    """

    @np.errstate(all="ignore")
    def __init__(self, question: Question, plan: Plan) -> None:
        shares = plan.counts // np.gcd.reduce(plan.counts)
        size = np.clip(_READINGS * shares.sum() / (shares @ plan.schedules.counts), _LEAST_UNITS, _UNITS)
        plan = replace(plan, counts=shares * int(np.ceil(size / shares.sum())))
        try:
            self.outcome = question.outcome(plan.run(question.truth))
        except DataError as error:
            raise DataError(f"The readings of this plan could not be fitted. {error}") from error
        self.question, self.n_units = question, plan.n_units
        self.covariance = self.outcome.fit.covariance(self.outcome.panel)

    @np.errstate(all="ignore")
    def error(self, n_units: float) -> float:
        """The standard error of log life from so many units, in the plan's proportions."""
        fit, panel, condition, life = self.outcome
        fit = fit.smoothed_for(n_units, self.question.estimator.get_params())
        percentile = Percentiles(self.question.p, condition, 1.0, life / panel.scale.time)
        work, errors = percentile.measure(fit, self.covariance)
        error = float(errors[0] * np.sqrt(self.n_units / n_units))
        if fit is not self.outcome.fit:
            # A kernel cdf has lumps that its tangent misses, so carry its error through it (Woodruff 1952).
            (nodes,), weights = normal_rule(1, 3)
            spread = percentile.probit_error(fit, work, np.array([error]))
            logs = np.log(condition.quantile(fit, ndtr(ndtri(percentile.p) + spread * nodes)))
            error = (
                float(np.sqrt(np.cov(logs, aweights=weights, ddof=0))) if np.isfinite(logs).all() else error
            )
        if not 0 < error < np.inf:
            raise DataError(f"This plan cannot estimate the life. {_REMEDY}.")
        return error

    def findings(self, n_units: float) -> list[Finding]:
        ratio, error = self.outcome.life / self.question.life, self.error(n_units)
        if error > _VAGUE or not self.outcome.fit.converged:
            message = (
                f"This plan hardly pins the life down, so its precision is only a rough guide. {_REMEDY}."
            )
            return [caution("plan_vague", message)]
        luck = 3 * error * np.sqrt(n_units / self.n_units)
        return _review_bias(ratio, _BIASED * error + luck)


def _review_bias(ratio: float, allowed: float) -> list[Finding]:
    message = (
        f"Tests on this plan give about {ratio:.3g} times the true life, a bias that the standard error leaves out. "
        "Test for longer, or read each unit more often."
    )
    return [caution("plan_biased", message)] if abs(np.log(ratio)) > allowed else []


def _scatter(question: Question, plan: Plan) -> tuple[float, list[Finding]]:
    """The standard deviation of log life over simulated tests."""

    def life(index: int) -> float:
        return question.outcome(plan.run(question.truth, np.random.default_rng(index))).life

    results = run_replicates(life, range(_TESTS), None)
    failed = review_failures(results, "simulated tests failed", f"too many to judge the plan by. {_REMEDY}")
    logs = np.log([one for one in results if not isinstance(one, str)])
    error = float(logs.std(ddof=1))
    return error, [*failed, *_review_bias(np.exp(np.median(logs)) / question.life, error)]


def normal_deviate(confidence: float) -> float:
    return float(-ndtri(Tails.of(confidence).lower))


def precision(
    model: Any,
    plan: Any,
    p: float = 0.1,
    *,
    at: UseCondition = None,
    confidence: float = 0.95,
    method: Literal["information", "simulation"] = "information",
) -> pd.Series:
    """How well a test that has not been run will know a percentile of life.

    The model's values and its shape are taken as known, so this leaves out any doubt about the shape.

    Parameters
    ----------
    model : fitted or assumed estimator
        A model from ``assume`` or fitted to a pilot, or any nest of Pipelines and meta-estimators around one.
        Of an ``AutoModel``, the heaviest model is used.
    plan : DataFrame or array-like
        The ``X`` of the test: the unit, time and stress of each reading.
    p : float, default=0.1
        The fraction failed: 0.1 gives B10.
    at : dict, default=None
        The use condition. A model with covariates needs it.
    confidence : float, default=0.95
        That of the two-sided interval which ``factor`` describes.
    method : {"information", "simulation"}, default="information"
        The large-sample standard error, or the scatter of the fits to 400 simulated tests. Either gives the same
        answer on every call.

    Returns
    -------
    Series
        The model's life as ``estimate``, its ``std_error``, and the ``factor``: the interval will be about
        estimate ÷ factor to estimate × factor.

    References
    ----------
    Shi, Y., Escobar, L. A. and Meeker, W. Q. (2009). Accelerated destructive degradation test planning.
    Technometrics 51, 1–13.

    Examples
    --------
    >>> import pandas as pd
    >>> from degrakit import NLMEMaximumLikelihood, planning
    >>> model = NLMEMaximumLikelihood(threshold=10, path="linear", effects={"rate": "normal"})
    >>> model = model.assume({"rate_mean": 0.5, "rate_sd": 0.1, "noise_sd": 0.2})
    >>> plan = pd.DataFrame([(unit, time) for unit in range(12) for time in (2, 6, 10)], columns=["unit", "time"])
    >>> planning.precision(model, plan).round(2).to_dict()
    {'estimate': 15.92, 'std_error': 1.01, 'factor': 1.13}
    """
    check_option("method", method, ("information", "simulation"))
    z, question = normal_deviate(confidence), Question(model, p, at)
    units = question.plan(plan)
    if method == "simulation":
        error, findings = _scatter(question, units)
    else:
        test = LargeTest(question, units)
        error, findings = test.error(units.n_units), test.findings(units.n_units)
    warn(findings)
    with np.errstate(over="ignore"):
        found = {"estimate": question.life, "std_error": question.life * error, "factor": np.exp(z * error)}
    return pd.Series(found, name="precision")


def units_needed(
    model: Any, plan: Any, factor: float, p: float = 0.1, *, at: UseCondition = None, confidence: float = 0.95
) -> int:
    """How many units, in the plan's proportions, bring the large-sample ``precision`` down to a factor.

    Parameters
    ----------
    model, plan, p, at, confidence
        As in ``precision``. One unit on each schedule is plan enough.
    factor : float
        Above 1. The interval is to be about estimate ÷ factor to estimate × factor.

    Returns
    -------
    int
        The number of units in all.

    Examples
    --------
    >>> import pandas as pd
    >>> from degrakit import NLMEMaximumLikelihood, planning
    >>> model = NLMEMaximumLikelihood(threshold=10, path="linear", effects={"rate": "normal"})
    >>> model = model.assume({"rate_mean": 0.5, "rate_sd": 0.1, "noise_sd": 0.2})
    >>> planning.units_needed(model, pd.DataFrame({"unit": 1, "time": [2, 6, 10]}), factor=1.1)
    21
    """
    check_number("factor", factor, above=1)
    wanted, question = np.log(factor) / normal_deviate(confidence), Question(model, p, at)
    units = Plan.of(question.schedule(plan)[0])
    test = LargeTest(question, units)
    needed = float(test.n_units)
    for _ in range(8):  # one pass is exact, unless the smoothing depends on the number of units
        needed = max(needed * (test.error(needed) / wanted) ** 2, 1.0)
    needed = max(np.ceil(needed - 1e-6), question.estimator._min_units())
    warn(test.findings(needed))
    return int(needed)
