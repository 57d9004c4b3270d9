"""The base class of every model: its shared parameters, and the course of a fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._checks.review import review_fit
from .._checks.threshold import check_side
from .._core.fit import Fit
from .._core.types import Threshold, TimeUnit
from .._core.validation import check_count, check_number, check_option
from .._findings import Finding, warn
from .._inference.large_sample import Tails
from .._inference.priors.laws import read_priors
from .._inference.priors.posterior import inform
from .._inference.quantities import Quantity
from .._inference.resampling import Replicate, attempt
from .._numerics import Array
from .._options import ORIGINS, RESPONSES, SECONDS
from .._panel import Panel
from .._panel.encoding import BASELINES
from .._panel.screen import suspects_first
from .._panel.table import Layout
from .._panel.training import Settings, Training, read_training
from .._saved import State
from ..exceptions import ModelFitWarning
from .assumed import Assumed
from .fitted import Fitted
from .results import Estimator


@dataclass(kw_only=True, eq=False, repr=False)
class SharedParameters:
    """The parameters that every model takes, and AutoModel too."""

    threshold: Threshold = None
    unit: Hashable | None = "unit"
    time: Hashable = "time"
    time_unit: TimeUnit = "days"
    origin: Literal["zero", "first"] = "zero"
    direction: Literal["auto", "increasing", "decreasing"] = "auto"
    response: Literal["identity", "log", "sqrt"] = "identity"
    start: float | None = None
    baseline: Literal["subtract", "divide"] | None = None
    covariates: Any = None
    priors: Mapping[str, Any] | None = None
    max_iter: int = 200
    tol: float = 1e-8


@dataclass(kw_only=True, eq=False, repr=False)
class DegradationModel(SharedParameters, Estimator, ABC):
    """A model of degradation paths. A family supplies ``_fit_panel``, which returns a ``Fit``."""

    _own_vote: ClassVar[bool] = False
    """Whether it has a vote in ``AutoModel``'s blend even when another kind of model scores better."""

    # Hooks

    @abstractmethod
    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> Fit:
        """Fit a panel; ``warm`` is this estimator's fit of the data that the panel resamples."""

    def _refit(self, samples: Sequence[Panel], warm: Fit) -> list[Replicate | str]:
        """Fit resamples of the data that gave ``warm``: for each a fit with its covariance, or why there is none.

        A family that can fit them as one ``Batch`` overrides this, and gives the results of ``_fit_panel``.
        """

        def refit(sample: Panel) -> Replicate:
            fit = self._fit_panel(sample, warm)
            return Replicate(fit, fit.covariance(sample) if fit.converged else None)

        return attempt(refit, samples)

    def _refits_together(self, panel: Panel, warm: Fit) -> bool:
        """Whether ``_refit`` does the bulk of its work on resamples of this panel as one batch."""
        return False

    def _check_parameters(self) -> None:
        """Raise ValueError for a bad parameter of the family's own."""

    def _min_units(self) -> int:
        return 2

    def _censored_column(self) -> Hashable | None:
        return None

    @classmethod
    def _candidates(cls, panel: Panel, response: str, censored: bool) -> Iterable[dict[str, Any]]:
        """The settings in which ``AutoModel`` should try this model on these readings; by default none."""
        return ()

    # Hooks for priors, whose defaults suit a family that the ``Fit`` contract describes in full

    def _likelihood(self, fit: Any, panel: Panel) -> Callable[[Any], float]:
        """The log-likelihood that ``fit`` maximised, as a function of a moved fit."""
        return lambda moved: float(moved.log_density(panel).sum())

    def _settled(self, fit: Any, panel: Panel) -> Fit:
        """A fit that priors have moved, with all that is not in its vector brought into line."""
        return fit

    def _covariance(self, fit: Any, panel: Panel) -> Array:
        """That of the vector, where a term may be 0 throughout. The entries for its coefficient are ignored."""
        return fit.covariance(panel)

    def _findings_of(self, training: Training, fit: Fit) -> list[Finding]:
        return review_fit(training, fit, self.threshold, self.max_iter)

    # Fitting

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the model.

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
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> model.n_units_, model.converged_
        (21, True)
        """
        self._forget()
        findings = self._fit_training(self._read(X, y))._fitted.findings
        warn(findings, ModelFitWarning if self.converged_ else ConvergenceWarning)
        return self

    def _fit_training(self, training: Training, reviewed: bool = True) -> Self:
        """Fit readings that have been checked. A fit that is only to be scored need not be ``reviewed``."""
        with np.errstate(all="ignore"), suspects_first(training.suspects):
            fit, posterior, findings = self._fit_panel(training.panel), None, list[Finding]()
            if priors := read_priors(self.priors):
                fit, posterior, findings, *_ = inform(self, fit, training.panel, training.encoding, priors)
            if reviewed:
                findings += self._findings_of(training, fit)
        self._adopt(Fitted(training, fit, tuple(findings), posterior))
        return self

    def _read(self, X: Any, y: ArrayLike) -> Training:
        """The checked readings. This refuses all that can be refused without a fit."""
        training = read_training(X, y, settings := self._settings())
        if settings.threshold is not None:
            with suspects_first(training.suspects):
                check_side(
                    float(training.encoding.encode(np.asarray(settings.threshold, dtype=float))), training
                )
        return training

    def _settings(self) -> Settings:
        if self.threshold is not None and not callable(self.threshold):
            check_number("threshold", self.threshold)
        if self.start is not None:
            check_number("start", self.start)
        check_option("time_unit", self.time_unit, SECONDS)
        check_option("origin", self.origin, ORIGINS)
        check_option("direction", self.direction, ("auto", "increasing", "decreasing"))
        check_option("response", self.response, RESPONSES)
        check_option("baseline", self.baseline, BASELINES)
        check_count("max_iter", self.max_iter, least=1)
        check_number("tol", self.tol, above=0)
        self._check_parameters()
        layout = Layout(self.unit, self.time, self.time_unit, self._censored_column(), self.origin)
        threshold = None if callable(self.threshold) else self.threshold
        return Settings(
            layout,
            self.covariates,
            self.direction,
            self.response,
            self.start,
            self.baseline,
            threshold,
            self._min_units(),
            tuple(read_priors(self.priors)),
        )

    def _adopt(self, fitted: Fitted) -> None:
        """Take on a fitted state, from ``fit`` or from a saved file."""
        self._fitted = fitted
        training, fit = fitted.training, fitted.fit
        self.n_features_in_ = training.n_columns
        if training.column_names is not None and all(isinstance(name, str) for name in training.column_names):
            self.feature_names_in_ = np.array(training.column_names, dtype=object)
        self.direction_ = "increasing" if fitted.encoding.scale.sign > 0 else "decreasing"
        self.reference_ = {item.column: item.reference for item in fitted.encoding.covariates.items}
        self.n_units_ = training.panel.n_units
        self.converged_, self.n_iter_ = bool(fit.converged), int(fit.n_iter)
        for name, choice in fit.choices.items():
            setattr(self, f"{name}_", choice)

    def _threshold(self, threshold: Any) -> Any:
        return self.threshold if threshold is None else threshold

    def _interval(self, quantity: Quantity, tails: Tails, method: str) -> pd.DataFrame:
        return self._state().interval_of_fit(quantity, tails, method)

    def _to_state(self) -> State:
        return self._fitted.to_state()

    def _from_state(self, **state: Any) -> None:
        if "assumed" in state:
            self._adopt_assumed(Assumed.read(**state))
        else:
            self._adopt(Fitted.from_state(**state))
