"""The base class of every model: all input handling, and every public method."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.validation import check_is_fitted

from .._core.fit import Fit, read_fit
from .._core.life import Condition, LifeCurve, read_level, wrong_side
from .._core.lifetime import Lifetime, make_generator
from .._core.remaining import remaining_lives
from .._core.validation import check_count, check_number, check_option
from .._findings import Finding, caution, warn
from .._inference.large_sample import Tails, large_sample_interval
from .._inference.quantities import Quantity
from .._numerics import Array
from .._panel import Panel
from .._panel.columns import SECONDS, read_elapsed
from .._panel.encoding import BASELINES, RESPONSES
from .._panel.later import Joined, later_queries, later_readings, later_schedule
from .._panel.table import Layout
from .._panel.training import Settings, Training, read_training
from .._saved import State, keep
from ..exceptions import DataError, ModelFitWarning
from .documentation import with_shared_sections
from .fitted import Fitted, contradicted_life, unit_table
from .results import IntervalMethods

__all__ = ["DegradationModel", "check_count", "check_number", "check_option"]


@dataclass(kw_only=True, eq=False, repr=False)
class SharedParameters:
    """The parameters that every model takes, and AutoModel too."""

    threshold: float | Callable[[Any], Any] | None = None
    unit: Hashable | None = "unit"
    time: Hashable = "time"
    time_unit: str = "days"
    direction: str = "auto"
    response: str = "identity"
    start: float | None = None
    baseline: str | None = None
    covariates: Any = None
    max_iter: int = 200
    tol: float = 1e-8


@dataclass(kw_only=True, eq=False, repr=False)
class DegradationModel(SharedParameters, IntervalMethods, BaseEstimator):
    """A model of degradation paths. A family supplies ``_fit_panel``, which returns a ``Fit``."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = with_shared_sections(cls.__doc__)

    # Hooks

    @abstractmethod
    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> Fit:
        """Fit a panel; ``warm`` is this estimator's fit of the data that the panel resamples."""

    def _check_parameters(self) -> None:
        """Raise ValueError for a bad parameter of the family's own."""

    def _min_units(self) -> int:
        return 2

    def _censored_column(self) -> Hashable | None:
        return None

    # Fitting

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The unit, time and covariates of each reading, in any order. Other columns are ignored.
        y : array-like of shape (n_readings,)
            The readings. Missing ones are left out, with a warning.
        """
        for name in [name for name in vars(self) if name == "_fitted" or name.endswith("_")]:
            delattr(self, name)
        training = read_training(X, y, self._settings())
        with np.errstate(all="ignore"):
            self._check_threshold(training)
            fit = self._fit_panel(training.panel)
            findings = [*training.findings, *fit.findings(training.panel)]
            findings += [caution("doubt", text) for text in self._doubts(training, fit)]
        if not fit.converged:
            findings.insert(
                0,
                caution(
                    "not_converged",
                    f"The fit did not converge in {fit.n_iter} iterations: raise max_iter, or try a simpler shape.",
                ),
            )
        self._adopt(Fitted(training, fit, tuple(findings)))
        warn(findings, ModelFitWarning if fit.converged else ConvergenceWarning)
        return self

    def _settings(self) -> Settings:
        if self.threshold is not None and not callable(self.threshold):
            check_number("threshold", self.threshold)
        if self.start is not None:
            check_number("start", self.start)
        check_option("time_unit", self.time_unit, SECONDS)
        check_option("direction", self.direction, ("auto", "increasing", "decreasing"))
        check_option("response", self.response, RESPONSES)
        check_option("baseline", self.baseline, BASELINES)
        check_count("max_iter", self.max_iter, least=1)
        check_number("tol", self.tol, above=0)
        self._check_parameters()
        layout = Layout(self.unit, self.time, self.time_unit, self._censored_column())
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
        )

    def _check_threshold(self, training: Training) -> None:
        if self.threshold is not None and not callable(self.threshold):
            _check_side(float(training.encoding.encode(np.asarray(self.threshold, dtype=float))), training)

    def _doubts(self, training: Training, fit: Fit) -> list[str]:
        panel, doubts = training.panel, []
        if fit.sample_size(panel) < 4:
            doubts.append(f"The spread between units rests on only {panel.n_units} of them.")
        if self.threshold is not None and not len(fit.beta):
            condition = Condition(read_level(self.threshold, training.encoding, fit), fit.beta)
            doubts += condition.review(fit, training.encoding) + contradicted_life(fit, panel, condition)
        return doubts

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

    def _to_state(self) -> State:
        state = self._fitted
        findings = [keep(finding, "code", "severity", "message") for finding in state.findings]
        return {"data": state.training.to_state(), "fit": state.fit.to_state(), "findings": findings}

    def _from_state(self, data: State, fit: State, findings: list[State]) -> None:
        training = Training.from_state(**data)
        found = tuple(Finding(**finding) for finding in findings)
        self._adopt(Fitted(training, read_fit(training.panel.scale, **fit), found))

    def _state(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    @property
    def params_(self) -> pd.Series:
        """The fitted parameters, in the units of the data."""
        return self._state().params

    @property
    def unit_effects_(self) -> pd.DataFrame:
        """Each unit's own effects, indexed by unit."""
        return self._state().unit_effects

    @property
    def log_likelihood_(self) -> float:
        """The log-density of the scored readings, on the scale of ``y``."""
        return self._state().log_likelihood

    # Life

    def lifetime(self, *, threshold: Any = None, at: Any = None) -> Lifetime:
        """The distribution of the life of a new unit.

        Parameters
        ----------
        threshold : float or callable, default=None
            A failure level in place of the model's own. No refit is needed.
        at : dict, default=None
            The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.
        """
        state = self._state()
        curve = LifeCurve(state.fit, self._condition(threshold, at), state.encoding.scale.time)
        return Lifetime(
            curve.cdf, curve.time_scale, time_unit=state.encoding.layout.time_unit, review=curve.review
        )

    def reliability_(self, t: ArrayLike, *, threshold: Any = None, at: Any = None) -> Any:
        """P(T > t), for numbers or durations: a float for a scalar, else an array. See ``lifetime``."""
        return self.lifetime(threshold=threshold, at=at).sf(t)

    def percentile_(self, p: ArrayLike, *, threshold: Any = None, at: Any = None) -> Any:
        """The time by which the fraction ``p`` has *failed*; ``inf`` if so many never do. See ``lifetime``.

        B10 is ``percentile_(0.10)``. In lifelines, ``percentile`` takes the fraction that survives.
        """
        return self.lifetime(threshold=threshold, at=at).ppf(p)

    def remaining_life(
        self,
        X: Any,
        y: ArrayLike,
        *,
        confidence: float = 0.9,
        horizon: Any = None,
        threshold: Any = None,
        at: Any = None,
    ) -> pd.DataFrame:
        """The time left to each unit after its last reading, given its own readings.

        Parameters
        ----------
        X, y
            Readings of new units, or of fitted ones, whose earlier readings then count too.
        confidence : float, default=0.9
            The chance that the time left lies between ``lower`` and ``upper``, taking the fit as true.
        horizon : float or duration, default=None
            If given, the column ``failure_probability`` is the chance of failing within it.
        threshold : float or callable, default=None
            A failure level in place of the model's own.
        at : dict, default=None
            The stress from now on. By default each unit stays at that of its last reading.

        Returns
        -------
        DataFrame
            Indexed by unit: the ``time`` and ``level`` of the last reading, and the ``median``, ``lower``
            and ``upper`` of the time left. It is 0 for a unit with a reading at or past the threshold.
        """
        state, tail = self._state(), Tails.of(confidence).lower
        joined = self._readings(X, y)
        panel, fit, scale = joined.panel, state.fit, state.encoding.scale.time
        condition = self._condition_at(threshold, np.zeros(len(fit.beta)))
        stress = panel.stress[panel.last] if at is None else np.tile(self._stress(at), (panel.n_units, 1))
        span = (
            None
            if horizon is None
            else read_elapsed(horizon, "horizon", state.encoding.layout.time_unit).item() / scale
        )
        with np.errstate(all="ignore"):
            *waits, chance = remaining_lives(fit, panel, condition, stress, [0.5, tail, 1 - tail], span)
            ends = panel.clock(fit.beta)[0][panel.last] + waits[0] * np.exp(stress @ fit.beta)
        condition.warn_if_extrapolated(fit, ends[waits[0] > 0])
        warn(joined.findings)
        columns = {
            "time": panel.time[panel.last] * scale,
            "level": state.encoding.readings(panel.value[panel.last], joined.baselines),
            **{name: wait * scale for name, wait in zip(("median", "lower", "upper"), waits, strict=True)},
        }
        return unit_table(panel, columns if horizon is None else columns | {"failure_probability": chance})

    def _stress(self, at: Any, name: str = "at") -> Array:
        return self._state().encoding.covariates.at(at, name)

    def _condition(self, threshold: Any, at: Any) -> Condition:
        return self._condition_at(threshold, self._stress(at))

    def _condition_at(self, threshold: Any, stress: Array) -> Condition:
        state = self._state()
        level = read_level(self.threshold if threshold is None else threshold, state.encoding, state.fit)
        condition = state.condition(level, stress)
        _check_side(float(condition.levels(np.zeros(1))[0]), state.training)
        warn_once(doubt for doubt in condition.review(state.fit, state.encoding) if doubt not in state.notes)
        return condition

    def _interval(self, quantity: Quantity, tails: Tails, method: str) -> pd.DataFrame:
        state = self._state()
        size = state.fit.sample_size(state.panel)
        return large_sample_interval(quantity, state.fit, state.covariance, size, tails, method)

    # Readings

    def predict(self, X: Any) -> Array:
        """The expected reading at each row: a fitted unit follows its own path, any other the population's.

        With ``response``, the expectation is taken on that scale and transformed back.
        """
        state = self._state()
        joined = later_queries(state.training, X)
        panel = joined.panel
        seen = (panel.sum((~joined.new).astype(int)) > 0)[panel.unit]
        value = np.empty(len(seen))
        with np.errstate(all="ignore"):
            for rows, path in ((seen, state.fit.unit_path), (~seen, state.fit.mean_path)):
                if rows.any():
                    value[rows] = path(panel.select(rows))
            return state.encoding.readings(value, joined.baselines[panel.unit])[joined.rows]

    def score(self, X: Any, y: ArrayLike) -> float:
        """The mean log-density of a reading, on the scale of ``y``, with random effects integrated out.

        Every model scores the same readings. Those at time 0 are not scored, nor is a unit's first where
        it stands in for an unknown start. Later readings of a fitted unit are scored given its earlier ones.
        """
        joined = self._readings(X, y)
        densities, counts = self._log_densities(joined)
        if not counts.any():
            raise DataError(
                "No reading can be scored: each is at time 0, or is a unit's first and stands in for its start. "
                "Hold out whole units with cv=UnitKFold()."
            )
        notes = [finding.message for finding in joined.findings]
        if joined.cut is not None and joined.cut.any():
            notes.append(
                f"The split cuts through units ({joined.panel.name_units(np.flatnonzero(joined.cut))}): their later "
                "readings were fitted, which flatters the score. Use cv=UnitKFold() or ForecastSplit(); "
                "if these are other units, give them other ids."
            )
        warn_once(notes)
        return float(densities.sum() / counts.sum())

    def simulate(self, X: Any, *, random_state: Any = None) -> Array:
        """Readings of new units at the rows of ``X``; infinite once a path has run away."""
        state, rng = self._state(), make_generator(random_state)
        panel, rows = later_schedule(state.training, X)
        with np.errstate(all="ignore"):
            value = state.fit.simulate(panel, rng)
            baselines = rng.choice(state.training.baselines, panel.n_units)
            return state.encoding.readings(value, baselines[panel.unit])[rows]

    def _readings(self, X: Any, y: ArrayLike) -> Joined:
        return later_readings(self._state().training, X, y)

    def _log_densities(self, joined: Joined) -> tuple[Array, Array]:
        """For each unit, the log-density of its new readings given its earlier ones, and their number."""
        state, panel = self._state(), joined.panel
        scored = panel.scored & joined.new
        with np.errstate(all="ignore"):
            jacobian = np.where(scored, state.encoding.log_jacobian(panel, joined.baselines), 0.0)
            densities = state.fit.log_density(panel) + panel.sum(jacobian)
            if not joined.new.all():
                densities[~joined.new[panel.first]] -= state.fit.log_density(panel.select(~joined.new))
        return densities, panel.sum(scored.astype(int))

    # scikit-learn

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        return regressor_tags(super().__sklearn_tags__())


def regressor_tags(tags: Tags) -> Tags:
    """Mark an estimator as a regressor whose score is not R² and whose X may hold text."""
    tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
    tags.target_tags.required = tags.input_tags.string = True
    return tags


def warn_once(notes: Iterable[str], category: type[Warning] = ModelFitWarning) -> None:
    """Give all the notes of one call as one warning, at the caller of the public method."""
    if message := " ".join(notes):
        warnings.warn(message, category, stacklevel=3)


def _check_side(level: float, training: Training) -> None:
    """Refuse a level short of the start, where the data show the start; otherwise the fit will tell."""
    panel = training.panel
    if level <= 0 and (panel.known_start or np.mean(panel.time[panel.first] == 0) > 0.5):
        raise wrong_side(level, training.encoding)
