"""The Bootstrap meta-estimator."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any, Literal, Self

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._core.fit import read_fit
from .._core.lifetime import make_generator
from .._core.validation import check_count, check_option
from .._estimator.base import MetaEstimatorMixin
from .._estimator.results import MetaEstimator
from .._estimator.unwrap import unwrap
from .._findings import caution, read_findings, warn, write_findings
from .._inference.large_sample import Tails
from .._inference.limits import METHODS, Resampled
from .._inference.quantities import Quantity
from .._inference.resampling import (
    MAX_RESAMPLES,
    Replicate,
    Replicates,
    Resampler,
    review_failures,
    run_replicates,
)
from .._saved import State
from ..exceptions import DataError


class Bootstrap(MetaEstimatorMixin, MetaEstimator):
    """Confidence limits for any model, by refitting it to resampled data.

    After ``fit`` it has the methods of a model. Estimates are those of the fit to the original data; the
    interval methods use the replicates, add a ``bias`` column, and take any t, p, threshold or use condition
    with no refit. Their ``method`` is "auto", "studentized", "bca", "basic" or "percentile". "auto" is the
    studentized interval, with a lower limit of life that is never above the model's large-sample one.

    Parameters
    ----------
    estimator : model, or Pipeline that ends in one
        It is cloned. Each replicate makes the model's "auto" choices anew. Earlier Pipeline steps are fitted
        once, and a search or ``AutoModel`` keeps the model that it chose.
    n_resamples : int, default=999
        The number of replicates, at most 100,000.
    resample : {"auto", "units", "model"}, default="auto"
        "units" draws whole units with replacement, within each stress level. "model" simulates the fitted model
        on the original schedules, with units leaving on failure if they did. "auto" is "model", unless some
        readings are censored.
    n_jobs : int, default=None
        joblib's number of workers. The results do not depend on it, or on the back end.
    random_state : int, Generator or RandomState, default=None
        The seed.
    verbose : int or bool, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    estimator_ : estimator
        The fit to the original data. Its fitted attributes, such as ``params_``, can be read here too.
    resample_ : str
        The scheme used.
    n_failed_ : int
        The replicates that could not be fitted and were left out. More than a tenth is an error.
    findings_ : DataFrame
        Those of the estimator, and of the resampling.

    Examples
    --------
    >>> from degrakit import Bootstrap, NLMELeastSquares
    >>> from degrakit.datasets import load_alloy_a
    >>> model = NLMELeastSquares(threshold=1.6, response="log", path="paris")
    >>> boot = Bootstrap(model, n_resamples=39, random_state=0).fit(*load_alloy_a(return_X_y=True))
    >>> boot.percentile_interval(0.1, side="lower")["lower"].round(2).item()
    0.09
    """

    def __init__(
        self,
        estimator: Any,
        *,
        n_resamples: int = 999,
        resample: Literal["auto", "units", "model"] = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.resample = resample
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the estimator to the readings, and then to each resample of them."""
        self._forget()
        self._findings = ()
        check_count("n_resamples", self.n_resamples, least=2, most=MAX_RESAMPLES)
        check_option("resample", self.resample, ("auto", "units", "model"))
        estimator = clone(self.estimator).fit(X, y)
        model = unwrap(estimator).model
        state = model._state()
        scheme = (
            self.resample if self.resample != "auto" else "units" if state.panel.censor.any() else "model"
        )
        if scheme == "units" and state.panel.n_units < 3:
            raise DataError('Resampling units needs at least 3 of them. Use resample="model".')
        entropy = int(make_generator(self.random_state).integers(2**63))
        resampler = Resampler(clone(model)._fit_panel, state.panel, state.fit, scheme, entropy)
        indexes = range(resampler.jackknife_indexes.start, self.n_resamples)
        results = run_replicates(resampler.replicate, indexes, self.n_jobs, self.verbose)
        jackknife, resampled = results[: -indexes.start], results[-indexes.start :]
        too_many = "too many to trust the rest: try a simpler model or more units"
        self._findings = review_failures(resampled, "replicates failed", too_many)
        warn(self._findings)
        self._replicates = Replicates(_succeeded(resampled), _succeeded(jackknife))
        self.estimator_, self.resample_, self.n_failed_ = (
            estimator,
            scheme,
            sum(isinstance(one, str) for one in resampled),
        )
        return self

    def _wrapped(self) -> Any:
        return self.estimator_

    def _interval(self, quantity: Quantity, tails: Tails, method: str) -> pd.DataFrame:
        check_option("method", method, METHODS)
        needed = round(1 / max(tails.lower, tails.upper)) - 1
        if len(self._replicates.resampled) < needed:
            message = (
                f"Limits at this confidence are too narrow with fewer than {needed} replicates: "
                "raise n_resamples."
            )
            warn([caution("few_replicates", message)])
        return self._resampled(quantity, [method]).table(tails, method)

    def _resampled(self, quantity: Quantity, methods: Collection[str]) -> Resampled:
        state = self._state()
        return Resampled(quantity, state.fit, state.covariance, state.panel, self._replicates, methods)

    def _to_state(self) -> State:
        def written(replicates: tuple[Replicate, ...]) -> list[State]:
            return [{"fit": one.fit.to_state(), "covariance": one.covariance} for one in replicates]

        return {
            "estimator": self.estimator_,
            "resample": self.resample_,
            "n_failed": self.n_failed_,
            "replicates": written(self._replicates.resampled),
            "jackknife": written(self._replicates.jackknife),
            "findings": write_findings(self._findings),
        }

    def _from_state(
        self,
        estimator: Any,
        resample: Any,
        n_failed: int,
        replicates: list[State],
        jackknife: list[State],
        findings: Iterable[State] = (),
    ) -> None:
        self._findings = read_findings(findings)
        self.estimator_, self.resample_, self.n_failed_ = estimator, resample, n_failed
        scale = self._state().panel.scale

        def read(saved: list[State]) -> tuple[Replicate, ...]:
            return tuple(Replicate(read_fit(scale, **one.pop("fit")), **one) for one in saved)

        self._replicates = Replicates(read(replicates), read(jackknife))


def _succeeded(results: list[Replicate | str]) -> tuple[Replicate, ...]:
    return tuple(one for one in results if isinstance(one, Replicate))
