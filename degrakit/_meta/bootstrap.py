"""The Bootstrap meta-estimator."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._core.fit import Fit, read_fit
from .._core.lifetime import make_generator
from .._core.memo import Memo
from .._core.validation import check_count, check_option
from .._estimator.base import MetaEstimatorMixin
from .._estimator.fitted import Fitted
from .._estimator.results import MetaEstimator
from .._estimator.unwrap import unwrap
from .._findings import caution, note, read_findings, warn, write_findings
from .._inference.large_sample import Tails
from .._inference.limits import METHODS, Resampled
from .._inference.priors.laws import read_priors
from .._inference.priors.limits import PosteriorResampled
from .._inference.priors.posterior import Refit, inform
from .._inference.quantities import Percentiles, Quantity, Reliabilities
from .._inference.resampling import Replicate, Replicates, Resampler, attempt, review_failures
from .._options import MAX_RESAMPLES
from .._panel import Panel
from .._saved import State
from ..exceptions import DataError
from .auto import AutoModel
from .blend import Blend
from .priors import limits_with_priors

_LEAST_SHARE = 199  # replicates, which put five beyond a two-sided 95% limit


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
        once, and a search keeps the model that it chose. An ``AutoModel`` keeps its weights: each model in its
        blend is resampled, and their limits are pooled.
    n_resamples : int, default=999
        The number of replicates, at most 100,000. In a blend, each model's limits of life rest on its share
        of that number, or on 199 if that is more.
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

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). Bootstrap Methods and their Application. Cambridge University Press.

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
        """Fit the estimator to the readings, and then to each resample of them.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The unit, time and covariates of each reading, in any order. Other columns are ignored.
        y : array-like of shape (n_readings,)
            The readings. Missing ones are left out, with a warning.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from degrakit import Bootstrap, GammaRE
        >>> from degrakit.datasets import make_gamma
        >>> X, y, _ = make_gamma(20, random_state=0)
        >>> boot = Bootstrap(GammaRE(), n_resamples=19, random_state=0).fit(X, y)
        >>> boot.resample_, boot.n_failed_
        ('model', 0)
        """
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
        results, self._replicates = self._resample(model, scheme, entropy, self.n_resamples)
        too_many = "too many to trust the rest: try a simpler model or more units"
        self._findings = review_failures(results, "replicates failed", too_many)
        self.n_failed_ = len(results) - len(self._replicates.resampled)
        self._others: dict[str, Replicates] = {}
        self._drawn = Memo()
        for auto in (layer for layer in unwrap(estimator).layers if isinstance(layer, AutoModel)):
            self._resample_others(auto, scheme, entropy)
        warn(self._findings)
        self.estimator_, self.resample_ = estimator, scheme
        return self

    def _resample(self, model: Any, scheme: str, entropy: int, size: int) -> tuple[list[Any], Replicates]:
        """Each resample's replicate or reason for failure, and those that succeeded with the jackknife."""
        state = model._state()
        resampler = Resampler(clone(model)._refit, state.panel, state.fit, scheme, entropy)
        if state.posterior:
            resampler = _with_priors(resampler, clone(model), state)
        together = not state.posterior and model._refits_together(state.panel, state.fit)
        resampled, jackknife = resampler.run(size, together, self.n_jobs, self.verbose)
        return resampled, Replicates(_succeeded(resampled), _succeeded(jackknife))

    def _resample_others(self, auto: AutoModel, scheme: str, entropy: int) -> None:
        """The models that are blended with the heaviest."""
        for name, model in list(auto._members.items())[1:]:
            results, replicates = self._resample(model, scheme, entropy, self._share(auto.weights_[name]))
            try:
                review_failures(
                    results, f"replicates of {name} failed", "so the blend uses its large-sample limits"
                )
            except DataError as error:
                self._findings += (note("replicates_failed", str(error)),)
            else:
                self._others[name] = replicates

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
        blend = self._state()
        if not (isinstance(blend, Blend) and isinstance(quantity, Percentiles | Reliabilities)):
            return self._resampled(quantity, [method]).table(tails, method)
        return self._blended_interval(blend, quantity, tails, method)

    @np.errstate(all="ignore")
    def _blended_interval(
        self, blend: Blend, quantity: Percentiles | Reliabilities, tails: Tails, method: str
    ) -> pd.DataFrame:
        """The ``bias`` is the weighted mean of the models' own."""
        limits, biases = {}, []
        for name, replicates in {blend.weights.index[0]: self._replicates, **self._others}.items():
            if not (member := blend.members[name]).answers(quantity.condition):
                continue
            own, state = replace(quantity, condition=member.condition(quantity.condition)), member.state
            some = replace(replicates, resampled=replicates.resampled[: self._share(blend.weights[name])])
            drawn = self._draws(name, own, state, some, [method])
            limits[name] = (drawn.lives, partial(drawn.band, method))
            biases.append(drawn.moments()[1])
        bias = np.average(biases, axis=0, weights=blend.weights[list(limits)])
        every = limits_with_priors(blend, quantity.condition) | limits
        return blend.interval(quantity, tails, method, every).assign(bias=bias)

    def _share(self, weight: float) -> int:
        """The number of replicates behind the limits of a model that has this weight in a blend."""
        size = len(self._replicates.resampled) + self.n_failed_
        return min(max(round(size * weight), _LEAST_SHARE), size)

    def _resampled(self, quantity: Quantity, methods: Collection[str]) -> Resampled:
        return self._draws("", quantity, self._state(), self._replicates, methods)

    def _draws(
        self, name: str, quantity: Quantity, state: Fitted, replicates: Replicates, methods: Collection[str]
    ) -> Resampled:
        """Those of a life serve every life and R(t) under its condition, so they are kept."""
        work = partial(_resampled, quantity, state, replicates, methods)
        if not isinstance(quantity, Percentiles | Reliabilities):
            return work()
        return self._drawn.get((name, *methods, quantity.condition.key), work).asked(quantity)

    def _to_state(self) -> State:
        return {
            "estimator": self.estimator_,
            "resample": self.resample_,
            "n_failed": self.n_failed_,
            **_write_replicates(self._replicates),
            "findings": write_findings(self._findings),
            "others": [{"name": name, **_write_replicates(one)} for name, one in self._others.items()],
        }

    def _from_state(
        self,
        estimator: Any,
        resample: Any,
        n_failed: int,
        replicates: list[State],
        jackknife: list[State],
        findings: Iterable[State] = (),
        others: Iterable[State] = (),
    ) -> None:
        self._findings = read_findings(findings)
        self.estimator_, self.resample_, self.n_failed_ = estimator, resample, n_failed
        state, self._others, self._drawn = self._state(), {}, Memo()
        self._replicates = _read_replicates(state, replicates, jackknife)
        for one in others:
            name = one.pop("name")
            self._others[name] = _read_replicates(cast(Blend, state).models[name], **one)


def _with_priors(resampler: Resampler, model: Any, state: Fitted) -> Resampler:
    """Refits take the priors in, and so scatter by the readings' part of the error alone."""
    panel, encoding = state.panel, state.encoding
    with np.errstate(all="ignore"):
        informed = inform(model, model._fit_panel(panel), panel, encoding, read_priors(model.priors))
    priors = informed.observed if resampler.scheme == "units" else informed.recentred
    return replace(resampler, refit=partial(_refit_each, Refit(model, encoding, priors)))


def _refit_each(refit: Refit, samples: Sequence[Panel], warm: Fit) -> list[Replicate | str]:
    return attempt(lambda sample: Replicate(*refit(sample, warm)), samples)


def _resampled(
    quantity: Quantity, state: Fitted, replicates: Replicates, methods: Collection[str]
) -> Resampled:
    if state.posterior:
        return PosteriorResampled(quantity, state.fit, state.posterior, state.panel, replicates, methods)
    return Resampled(quantity, state.fit, state.covariance, state.panel, replicates, methods)


def _write_replicates(replicates: Replicates) -> State:
    parts = {"replicates": replicates.resampled, "jackknife": replicates.jackknife}
    return {
        key: [{"fit": one.fit.to_state(), "covariance": one.covariance} for one in part]
        for key, part in parts.items()
    }


def _read_replicates(state: Fitted, replicates: list[State], jackknife: list[State]) -> Replicates:
    def read(saved: list[State]) -> tuple[Replicate, ...]:
        return tuple(Replicate(read_fit(state.panel.scale, **one.pop("fit")), **one) for one in saved)

    return Replicates(read(replicates), read(jackknife))


def _succeeded(results: list[Replicate | str]) -> tuple[Replicate, ...]:
    return tuple(one for one in results if isinstance(one, Replicate))
