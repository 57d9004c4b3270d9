"""The public methods and attributes of every estimator, and the functions that reach them through a Pipeline."""

from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from .._core.lifetime import Lifetime, make_generator
from .._core.types import IntervalMethod, Scalar, Threshold, UseCondition, Vector
from .._findings import caution, findings_table, warn
from .._inference.large_sample import Tails
from .._numerics import Array
from .._options import Side
from .._panel.columns import read_elapsed
from .._panel.later import later_queries, later_schedule
from ..exceptions import DataError
from .intervals import IntervalMethods
from .service import Fleet
from .unwrap import unwrap


class Estimator(IntervalMethods):
    """A model, or a meta-estimator that answers for the model inside it."""

    @property
    def findings_(self) -> pd.DataFrame:
        """The ``code``, ``severity`` and ``message`` of each thing to know about the fit; empty if none."""
        return findings_table(unwrap(self).findings)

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

    def lifetime(self, *, threshold: Threshold = None, at: UseCondition = None) -> Lifetime:
        """The distribution of the life of a new unit.

        Parameters
        ----------
        threshold : float or callable, default=None
            A failure level in place of the model's own. No refit is needed.
        at : dict, default=None
            The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.

        Returns
        -------
        Lifetime
            With ``sf``, ``cdf``, ``pdf``, ``hazard``, ``ppf``, ``mean`` and ``rvs``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> round(model.lifetime().ppf(0.5), 3)
        0.123
        """
        return _lifetime(self, threshold, at)

    @overload
    def reliability_(self, t: Scalar, *, threshold: Threshold = ..., at: UseCondition = ...) -> float: ...
    @overload
    def reliability_(self, t: Vector, *, threshold: Threshold = ..., at: UseCondition = ...) -> Array: ...
    def reliability_(self, t: Any, *, threshold: Threshold = None, at: UseCondition = None) -> Any:
        """The share of units still working at time ``t``: P(T > t).

        Parameters
        ----------
        t : float or array-like
            Times, as numbers or durations.
        threshold : float or callable, default=None
            A failure level in place of the model's own. No refit is needed.
        at : dict, default=None
            The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.

        Returns
        -------
        float or ndarray
            The reliability, in the shape of ``t``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> model.reliability_([0.1, 0.12]).round(2)
        array([0.84, 0.54])
        """
        return self.lifetime(threshold=threshold, at=at).sf(t)

    @overload
    def percentile_(self, p: Scalar, *, threshold: Threshold = ..., at: UseCondition = ...) -> float: ...
    @overload
    def percentile_(self, p: Vector, *, threshold: Threshold = ..., at: UseCondition = ...) -> Array: ...
    def percentile_(self, p: Any, *, threshold: Threshold = None, at: UseCondition = None) -> Any:
        """The time by which the fraction ``p`` has *failed*; ``inf`` if so many never do.

        B10 is ``percentile_(0.10)``. In lifelines, ``percentile`` takes the fraction that survives.

        Parameters
        ----------
        p : float or array-like
            Fractions failed: 0.1 gives B10.
        threshold : float or callable, default=None
            A failure level in place of the model's own. No refit is needed.
        at : dict, default=None
            The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.

        Returns
        -------
        float or ndarray
            The life, in the shape of ``p``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> round(model.percentile_(0.1), 3), round(model.percentile_(0.1, threshold=1.25), 3)
        (0.094, 0.061)
        """
        return self.lifetime(threshold=threshold, at=at).ppf(p)

    def remaining_life(
        self,
        X: Any,
        y: ArrayLike,
        *,
        confidence: float = 0.9,
        horizon: Any = None,
        threshold: Threshold = None,
        at: UseCondition = None,
    ) -> pd.DataFrame:
        """The time left to each unit after its last reading, given its own readings.

        Parameters
        ----------
        X, y
            Readings of new units, or of fitted ones, whose earlier readings then count too.
        confidence : float, default=0.9
            The chance that the time left lies between ``lower`` and ``upper``, allowing for the error of
            the fitted parameters.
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
            A record that jumps back to new and wears again is taken, with a warning, as a replaced part.

        Examples
        --------
        >>> from degrakit import WienerRE
        >>> from degrakit.datasets import make_wiener
        >>> X, y, _ = make_wiener(21, random_state=0)
        >>> fitted, new = X["unit"] <= 20, (X["unit"] == 21) & (X["time"] < 0.45)
        >>> model = WienerRE(threshold=10).fit(X[fitted], y[fitted])
        >>> model.remaining_life(X[new], y[new], horizon=0.6).round(1)
              time  level  median  lower  upper  failure_probability
        unit
        21     0.4    3.6     0.7    0.5    1.0                  0.3
        """
        inner, tail = unwrap(self), Tails.of(confidence).lower
        fleet, time_unit = Fleet.read(inner, X, y, at), inner.state.encoding.layout.time_unit
        span = None if horizon is None else read_elapsed(horizon, "horizon", time_unit).item()
        return fleet.remaining_life(inner.state.condition(inner.threshold(threshold)), tail, span)

    def forecast(
        self, X: Any, y: ArrayLike, times: ArrayLike, *, confidence: float = 0.9, at: UseCondition = None
    ) -> pd.DataFrame:
        """The path that each unit will follow, given its own readings. It needs no refit and no threshold.

        Parameters
        ----------
        X, y
            Readings of new units, or of fitted ones, whose earlier readings then count too.
        times : float or array-like of shape (n_times,)
            Ages, as numbers or durations, counted as the ``time`` of ``remaining_life`` is.
        confidence : float, default=0.9
            The chance that the true level at a time lies between ``lower`` and ``upper``, allowing for the
            error of the fitted parameters. A reading adds its noise to that level.
        at : dict, default=None
            The stress from now on. By default each unit stays at that of its last reading.

        Returns
        -------
        DataFrame
            A row for each ``unit`` and ``time``, with the median level as ``estimate``, and ``lower`` and
            ``upper``, on the scale of ``y``. They are NaN at a time before the unit's last reading.

        Examples
        --------
        >>> from degrakit import WienerRE
        >>> from degrakit.datasets import make_wiener
        >>> X, y, _ = make_wiener(21, random_state=0)
        >>> fitted, new = X["unit"] <= 20, (X["unit"] == 21) & (X["time"] < 0.45)
        >>> model = WienerRE().fit(X[fitted], y[fitted])
        >>> model.forecast(X[new], y[new], [0.6, 1.0]).round(1)
           unit  time  estimate  lower  upper
        0    21   0.6       5.5    4.4    6.5
        1    21   1.0       9.3    7.1   11.5
        """
        tail = Tails.of(confidence).lower
        if not len(ages := self._times(times)) or np.isinf(ages).any():
            raise DataError("times must hold at least one time, and only finite ones.")
        return Fleet.read(unwrap(self), X, y, at).forecast(ages, tail)

    # Readings

    def predict(self, X: Any) -> Array:
        """The expected reading at each row: a fitted unit follows its own path, any other the population's.

        With ``response``, the expectation is taken on that scale and transformed back.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The unit, time and covariates of each reading, in any order. Other columns are ignored.

        Returns
        -------
        ndarray of shape (n_readings,)
            On the scale of ``y``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> model.predict(X.head(3).assign(unit=99, time=[0, 0.05, 0.1])).round(2)  # a new unit
        array([0.9 , 1.08, 1.41])
        """
        state = self._state()
        joined = later_queries(state.training, unwrap(self).transform(X))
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

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The unit, time and covariates of each reading, in any order. Other columns are ignored.
        y : array-like of shape (n_readings,)
            The readings. Missing ones are left out, with a warning.

        Returns
        -------
        float
            Higher is better.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> held_out = X["unit"] % 3 == 0
        >>> model = GammaRE(response="log").fit(X[~held_out], y[~held_out])
        >>> round(model.score(X[held_out], y[held_out]), 1)
        3.0
        """
        joined = unwrap(self).readings(X, y)
        densities, counts = self._state().log_densities(joined)
        if not counts.any():
            raise DataError(
                "No reading can be scored: each is at time 0, or is a unit's first and stands in for its start. "
                "Hold out whole units with cv=UnitKFold()."
            )
        findings = list(joined.findings)
        if joined.cut is not None and joined.cut.any():
            message = (
                f"The split cuts through units ({joined.panel.name_units(np.flatnonzero(joined.cut))}): their later "
                "readings were fitted, which flatters the score. Use cv=UnitKFold() or ForecastSplit(); "
                "if these are other units, give them other ids."
            )
            findings.append(caution("split_cuts_units", message))
        warn(findings)
        return float(densities.sum() / counts.sum())

    def simulate(self, X: Any, *, random_state: Any = None) -> Array:
        """Readings of new units at the rows of ``X``; infinite once a path has run away.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The unit, time and covariates of each reading, in any order. Other columns are ignored.
        random_state : int, Generator or RandomState, default=None
            The seed.

        Returns
        -------
        ndarray of shape (n_readings,)
            On the scale of ``y``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> model.simulate(X.head(4), random_state=0).round(2)
        array([0.9 , 0.92, 0.94, 0.96])
        """
        state, rng = self._state(), make_generator(random_state)
        panel, rows = later_schedule(state.training, unwrap(self).transform(X))
        with np.errstate(all="ignore"):
            value = state.fit.simulate(panel, rng)
            baselines = rng.choice(state.training.baselines, panel.n_units)
            return state.encoding.readings(value, baselines[panel.unit])[rows]


def _around_process(estimator: Estimator) -> bool:
    return not estimator.__sklearn_is_fitted__() or hasattr(unwrap(estimator).model, "_time_scale_at")


class MetaEstimator(Estimator):
    """An estimator that also shows the fitted attributes of the model inside it, such as ``path_``."""

    @available_if(_around_process)
    def time_scale_interval(
        self,
        t: ArrayLike,
        *,
        confidence: float = 0.95,
        side: Side = "two-sided",
        method: IntervalMethod = "auto",
    ) -> pd.DataFrame:
        """The time scale Λ(t) of the process model inside, with pointwise confidence limits.

        In an ``AutoModel`` it is that of ``best_estimator_``. With covariates, it is that of a unit at
        ``reference_``. Around a model that is not a process, the method is absent: use ``curve_interval``.

        Parameters
        ----------
        t : float or array-like of shape (n_times,)
            The times.
        confidence, side, method
            As in ``reliability_interval``.

        Returns
        -------
        DataFrame
            The ``estimate``, ``std_error``, ``lower`` and ``upper`` of Λ, indexed by t.

        Examples
        --------
        >>> from degrakit import Bootstrap, WienerRE
        >>> from degrakit.datasets import make_wiener
        >>> X, y, _ = make_wiener(30, random_state=0)
        >>> boot = Bootstrap(WienerRE(), n_resamples=99, random_state=0).fit(X, y)
        >>> boot.time_scale_interval(1.0)[["lower", "upper"]].round().to_numpy().tolist()
        [[9.0, 11.0]]
        """
        process: Any = unwrap(self).model
        return self._interval(process._time_scale_at(t), Tails.of(confidence, side), method)

    def __getattr__(self, name: str) -> Any:
        if name == "time_scale_interval":
            model = type(unwrap(self).model).__name__
            raise AttributeError(f"Only a process has a time scale, and this is {model}. Use curve_interval.")
        if not (name.endswith("_") and not name.startswith("_") and self.__sklearn_is_fitted__()):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        inner = unwrap(self)
        describes_input = inner.steps and name in ("n_features_in_", "feature_names_in_")
        owner = next((layer for layer in inner.layers if name in vars(layer)), inner.model)
        return getattr(inner.steps[0] if describes_input else owner, name)


@overload
def reliability(model: Any, t: Scalar, *, threshold: Threshold = ..., at: UseCondition = ...) -> float: ...
@overload
def reliability(model: Any, t: Vector, *, threshold: Threshold = ..., at: UseCondition = ...) -> Array: ...
def reliability(model: Any, t: Any, *, threshold: Threshold = None, at: UseCondition = None) -> Any:
    """P(T > t) from a fitted model, or from a Pipeline or search that ends in one.

    Parameters
    ----------
    model : fitted estimator
        A model, or any nest of Pipelines, searches and meta-estimators around one.
    t : float or array-like
        Times, in the units that the final model sees.
    threshold : float or callable, default=None
        A failure level in place of the model's own, in the units that the final model sees.
    at : dict, default=None
        The use condition, in the columns that the Pipeline takes. It passes through the earlier steps.

    Returns
    -------
    float or ndarray
        The reliability, in the shape of ``t``.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from degrakit import SemorFrailty, reliability
    >>> from degrakit.datasets import load_alloy_a
    >>> pipeline = make_pipeline(SemorFrailty(threshold=1.6, response="log", n_knots=2))
    >>> round(reliability(pipeline.fit(*load_alloy_a(return_X_y=True)), 0.12), 2)
    0.49
    """
    return _lifetime(model, threshold, at).sf(t)


@overload
def percentile(model: Any, p: Scalar, *, threshold: Threshold = ..., at: UseCondition = ...) -> float: ...
@overload
def percentile(model: Any, p: Vector, *, threshold: Threshold = ..., at: UseCondition = ...) -> Array: ...
def percentile(model: Any, p: Any, *, threshold: Threshold = None, at: UseCondition = None) -> Any:
    """The time by which the fraction ``p`` has failed, from a model or a Pipeline or search that ends in one.

    Parameters
    ----------
    model, threshold, at
        As in ``reliability``.
    p : float or array-like
        Fractions failed: 0.1 gives B10.

    Returns
    -------
    float or ndarray
        The life, in the shape of ``p``; ``inf`` if so many never fail.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from degrakit import SemorFrailty, percentile
    >>> from degrakit.datasets import load_alloy_a
    >>> pipeline = make_pipeline(SemorFrailty(threshold=1.6, response="log", n_knots=2))
    >>> round(percentile(pipeline.fit(*load_alloy_a(return_X_y=True)), 0.5), 2)
    0.12
    """
    return _lifetime(model, threshold, at).ppf(p)


def _lifetime(estimator: Any, threshold: Any, at: UseCondition) -> Lifetime:
    inner = unwrap(estimator)
    return inner.state.lifetime(inner.condition(threshold, at))
