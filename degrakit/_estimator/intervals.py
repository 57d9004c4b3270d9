"""The interval methods of every estimator, apart from how the limits are found."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.lifetime import read_fractions
from .._core.types import IntervalMethod, Threshold, UseCondition
from .._inference.large_sample import Tails, large_sample_interval
from .._inference.quantities import Curve, Parameters, Percentiles, Quantity, Reliabilities, acceleration
from .._numerics import Array
from .._options import Side
from .._panel.columns import read_elapsed
from ..exceptions import DataError
from .assumed import AssumeMethod
from .fitted import Fitted
from .unwrap import unwrap


class IntervalMethods(AssumeMethod):
    """Each method states a quantity; a model then uses the delta method, and a Bootstrap its replicates."""

    def _state(self) -> Fitted:
        return unwrap(self).state

    def _interval(self, quantity: Quantity, tails: Tails, method: str) -> pd.DataFrame:
        state = self._state()
        return large_sample_interval(quantity, state.fit, state.covariance, state.panel, tails, method)

    def reliability_interval(
        self,
        t: ArrayLike,
        *,
        confidence: float = 0.95,
        side: Side = "two-sided",
        method: IntervalMethod = "auto",
        threshold: Threshold = None,
        at: UseCondition = None,
    ) -> pd.DataFrame:
        """Confidence limits for R(t).

        Parameters
        ----------
        t : float or array-like of shape (n_times,)
            Times, as numbers or durations.
        confidence : float, default=0.95
            The chance that the limits hold the truth.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            A one-sided interval leaves its other end at the natural bound.
        method : str, default="auto"
            On a model, "auto" keeps the limits in range and allows for few units, and "wald" is the
            estimate ± z standard errors. See ``Bootstrap`` for its methods.
        threshold, at
            As in ``lifetime``.

        Returns
        -------
        DataFrame
            Indexed by t, with the columns ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> model.reliability_interval(0.1).round(2)
             estimate  std_error  lower  upper
        t
        0.1      0.84       0.06   0.68   0.94
        """
        state, tails = self._state(), Tails.of(confidence, side)
        condition, times = unwrap(self).condition(threshold, at), self._times(t)
        scale = state.encoding.scale.time
        state.warn_if_extrapolated(condition, times / scale)
        return self._interval(Reliabilities(times, condition, scale), tails, method)

    def percentile_interval(
        self,
        p: ArrayLike,
        *,
        confidence: float = 0.95,
        side: Side = "two-sided",
        method: IntervalMethod = "auto",
        threshold: Threshold = None,
        at: UseCondition = None,
    ) -> pd.DataFrame:
        """Confidence limits for the time by which the fraction ``p`` has failed.

        Parameters
        ----------
        p : float or array-like
            Fractions failed: 0.1 gives B10.
        confidence : float, default=0.95
            The chance that the limits hold the truth.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            A one-sided interval leaves its other end at the natural bound.
        method : str, default="auto"
            As in ``reliability_interval``.
        threshold : float or callable, default=None
            A failure level in place of the model's own. No refit is needed.
        at : dict, default=None
            The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.

        Returns
        -------
        DataFrame
            Indexed by p, with the columns ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> model.percentile_interval([0.1, 0.5], side="lower").round(3)
             estimate  std_error  lower  upper
        p
        0.1     0.094      0.006  0.081    inf
        0.5     0.123      0.005  0.114    inf
        """
        state, tails = self._state(), Tails.of(confidence, side)
        condition, fractions = unwrap(self).condition(threshold, at), read_fractions(p).ravel()
        lives = condition.quantile(state.life(condition), fractions)
        state.warn_if_extrapolated(condition, lives)
        guess = np.where((lives > 0) & (lives < np.inf), lives, 1.0)
        return self._interval(
            Percentiles(fractions, condition, state.encoding.scale.time, guess), tails, method
        )

    def curve_interval(
        self,
        t: ArrayLike,
        *,
        confidence: float = 0.95,
        side: Side = "two-sided",
        method: IntervalMethod = "auto",
        at: UseCondition = None,
    ) -> pd.DataFrame:
        """Confidence limits for the population's fitted curve, on the scale of the threshold.

        Parameters
        ----------
        t : float or array-like
            Times, as numbers or durations.
        confidence : float, default=0.95
            The chance that the limits hold the truth.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            A one-sided interval leaves its other end at the natural bound.
        method : str, default="auto"
            As in ``reliability_interval``.
        at : dict, default=None
            The use condition, such as ``{"temp_c": 80}``. A model with covariates needs it.

        Returns
        -------
        DataFrame
            Indexed by t, with the columns ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
        >>> model.curve_interval([0.05, 0.1]).round(2)
              estimate  std_error  lower  upper
        t
        0.05      1.08       0.01   1.05   1.11
        0.10      1.41       0.04   1.33   1.50
        """
        state = self._state()
        curve = Curve(self._times(t), unwrap(self).stress(at), state.encoding, state.panel.known_start)
        return self._interval(curve, Tails.of(confidence, side), method)

    def summary(
        self, *, confidence: float = 0.95, side: Side = "two-sided", method: IntervalMethod = "auto"
    ) -> pd.DataFrame:
        """The parameters with their confidence limits.

        Parameters
        ----------
        confidence : float, default=0.95
            The chance that the limits hold the truth.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            A one-sided interval leaves its other end at the natural bound.
        method : str, default="auto"
            As in ``reliability_interval``.

        Returns
        -------
        DataFrame
            Indexed as ``params_``, with the columns ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from degrakit import NLMELeastSquares
        >>> from degrakit.datasets import load_alloy_a
        >>> model = NLMELeastSquares(response="log", path="paris").fit(*load_alloy_a(return_X_y=True))
        >>> model.summary().loc[["rate_mean", "power_mean"]].round(1)
                    estimate  std_error  lower  upper
        parameter
        rate_mean        3.7        0.2    3.4    4.1
        power_mean       1.6        0.1    1.4    1.7
        """
        state = self._state()
        with np.errstate(all="ignore"):
            parameters = Parameters(state.fit, state.covariance, state.encoding)
        return self._interval(parameters, Tails.of(confidence, side), method)

    def acceleration_factor(
        self,
        stress: UseCondition,
        *,
        at: UseCondition,
        confidence: float = 0.95,
        side: Side = "two-sided",
        method: IntervalMethod = "auto",
    ) -> pd.DataFrame:
        """How many times faster units degrade at ``stress`` than at the use condition ``at``.

        Parameters
        ----------
        stress : dict
            The condition of the test, such as ``{"temp_c": 120}``.
        at : dict
            The use condition.
        confidence : float, default=0.95
            The chance that the limits hold the truth.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            A one-sided interval leaves its other end at the natural bound.
        method : str, default="auto"
            As in ``reliability_interval``.

        Returns
        -------
        DataFrame
            One row, with the columns ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import make_gamma
        >>> X, y, _ = make_gamma(60, random_state=0)
        >>> X["volts"] = 10 + 10 * (X["unit"] % 2)
        >>> X["time"] /= X["volts"] ** 2  # simulated: twice the voltage wears four times as fast
        >>> model = GammaRE(covariates={"volts": "log"}).fit(X, y)
        >>> model.acceleration_factor({"volts": 20}, at={"volts": 10}).round(1)
                             estimate  std_error  lower  upper
        acceleration_factor       3.4        0.3    2.9    4.1
        """
        if not self._state().encoding.covariates.items:
            raise DataError("An acceleration factor needs a model of the stress. Fit with covariates=.")
        contrast = unwrap(self).stress(stress, "stress") - unwrap(self).stress(at)
        return self._interval(acceleration(contrast), Tails.of(confidence, side), method)

    def _times(self, t: ArrayLike) -> Array:
        return read_elapsed(t, "t", self._state().encoding.layout.time_unit).ravel()
