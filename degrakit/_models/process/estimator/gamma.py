"""The estimator of the gamma process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import zeta

from ...._core.fit import Fit
from ...._core.validation import check_option
from ...._findings import caution, warn
from ...._inference.large_sample import Tails, interval_table
from ...._numerics.isotonic import CHERNOFF_SD, chernoff_quantile
from ...._panel import Panel
from ...._panel.gauge import unrounded
from ....exceptions import DataError
from ..fit import ProcessFit, PseudoFit
from ..likelihood.gamma import Gamma
from ..likelihood.mixing import MIN_KAPPA
from ..likelihood.steps import Steps
from ..solver.newton import Stopping, initial_estimate, solve
from ..solver.pseudo import isotonic_estimate
from .base import RisingModel


@dataclass(kw_only=True, eq=False, repr=False)
class GammaRE(RisingModel):
    """A gamma process whose scale varies between units (Wang 2008), for paths that never fall.

    Given a unit's ω, its level at t is Gamma(shape Λ(t), rate ω), with independent steps. Between units,
    ω is Gamma(shape δ, rate γ).

    Parameters
    ----------
    threshold : float or callable, default=None
        The failure level, in the units of ``y`` (with ``baseline``, of the change or ratio), or a
        function of time that gives it. Only life results need it.
    unit : column or None, default="unit"
        The column of unit ids; a position if ``X`` is an array. None makes each row its own unit.
    time : column, default="time"
        The column of times: numbers, durations or dates.
    time_unit : str, default="days"
        What durations and dates are converted to, from "milliseconds" to "years". Dates count from
        each unit's first reading.
    origin : {"zero", "first"}, default="zero"
        When a unit is new: at time 0, or at its own first reading, as with an odometer. Lives count
        from then.
    direction : {"auto", "increasing", "decreasing"}, default="auto"
        Which way the readings move as a unit degrades.
    response : {"identity", "log", "sqrt"}, default="identity"
        The scale on which the model is fitted. Threshold, predictions and likelihood stay on the
        scale of ``y``.
    start : float, default=None
        The level of every unit at time 0, when it is known. Otherwise it comes from the data.
    baseline : {None, "subtract", "divide"}, default=None
        Model the change from, or the ratio to, each unit's first reading.
    covariates : list or dict, default=None
        Columns that speed up degradation, or a map from each to "arrhenius" (in °C),
        "arrhenius_kelvin", "log", "linear" or "category". A row's value is the stress since the
        reading before.
    priors : dict, default=None
        Maps names in ``params_`` to what is known of them beforehand: a frozen scipy distribution, or a
        number that holds the parameter fixed. With one on its coefficient, a covariate needs only one
        tested value. Other parameters take them only in a single model fitted by maximum likelihood.
    max_iter : int, default=200
        The most iterations of the fit.
    tol : float, default=1e-8
        The tolerance at which the fit stops.
    time_scale : {"auto", "linear", "power", "exponential", "spline", "nonparametric"}, default="auto"
        The shape of Λ(t). "auto" takes the formula with the lowest BIC, or a spline if that is far better.
    n_knots : int or "auto", default="auto"
        The interior knots of a spline, at most 20. "auto" chooses by BIC.
    random_effects : bool, default=True
        Whether units differ. Without random effects, one unit is enough.
    resolution : float or "auto", default="auto"
        The smallest step that the gauge shows, on the scale of the threshold. A reading that repeats the
        one before has risen by less. "auto" is the smallest step seen; 0 says that readings are exact.
    method : {"mle", "pseudo"}, default="mle"
        The full likelihood, or the paper's pseudo-likelihood, which takes a unit's readings as independent.
        That is less precise, and biased if units leave the test on failing. With it and no covariates,
        ``time_scale="auto"`` is nonparametric.
    covariate_effect : {"time", "scale", "mean"}, default="time"
        What exp(x′β) multiplies: the time in Λ(t), the scale 1/ω, or Λ itself.

    Attributes
    ----------
    params_ : Series
        The fitted parameters, in the units of the data.
    unit_effects_ : DataFrame
        Each unit's own effects, indexed by unit.
    log_likelihood_ : float
        The log-density of the scored readings, on the scale of ``y``.
    findings_ : DataFrame
        The ``code``, ``severity`` and ``message`` of each thing to know about the fit; empty if none.
    direction_ : str
        The direction found.
    reference_ : dict
        The covariate values at which ``params_`` apply.
    converged_ : bool
        Whether the fit met ``tol``.
    n_iter_ : int
        The iterations it took.
    n_units_ : int
        The number of units fitted.
    time_scale_ : str
        The shape of Λ(t).
    n_knots_ : int or None
        The interior knots of a spline or nonparametric time scale.
    resolution_ : float
        The resolution used; 0 if readings were taken as exact.

    References
    ----------
    Lawless, J. and Crowder, M. (2004). Covariates and random effects in a gamma process model with
    application to degradation and failure. Lifetime Data Analysis 10, 213–227.

    Wang, X. (2008). A pseudo-likelihood estimation method for nonhomogeneous gamma process model with random
    effects. Statistica Sinica 18, 1153–1163.

    Examples
    --------
    >>> from degrakit import GammaRE
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = GammaRE(threshold=1.6, response="log").fit(X, y)
    >>> model.time_scale_, round(model.percentile_(0.1), 3)
    ('exponential', 0.094)
    """

    method: Literal["mle", "pseudo"] = "mle"
    covariate_effect: Literal["time", "scale", "mean"] = "time"

    def _check_parameters(self) -> None:
        check_option("method", self.method, ("mle", "pseudo"))
        check_option("covariate_effect", self.covariate_effect, ("time", "scale", "mean"))
        super()._check_parameters()

    def _min_units(self) -> int:
        return 2 if self.method == "pseudo" else super()._min_units()

    def _process(self, steps: Steps, warm: bool) -> Gamma:
        return Gamma(resolution=self._resolution(steps, warm))

    def _effect(self) -> str:
        return self.covariate_effect

    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> ProcessFit:
        if self.method == "mle":
            return super()._fit_panel(panel, warm)
        steps, process = self._steps(panel, warm is not None)
        readings, stopping = process.steps(Steps.of(unrounded(panel))), Stopping(self.max_iter, self.tol)
        if self.time_scale in ("auto", "nonparametric") and not panel.stress.shape[1]:
            guess = initial_estimate(steps, process, self._estimated(process, panel)[0], "time")
            return PseudoFit.of(isotonic_estimate(readings, guess, stopping), readings)
        if self.covariate_effect != "time" and not panel.steady:
            raise DataError(
                f'With method="pseudo" and covariate_effect={self.covariate_effect!r}, each unit must stay at one '
                'stress. Use method="mle".'
            )
        # BIC needs a true likelihood, so that chooses the shape.
        return PseudoFit.of(
            solve(readings.from_start(), self._estimate(steps, process, warm), stopping), readings
        )

    def time_scale_interval(
        self, t: ArrayLike, *, confidence: float = 0.95, side: str = "two-sided", method: str = "auto"
    ) -> pd.DataFrame:
        check_option("method", method, ("auto", "wald", "chernoff"))
        plain = "wald" if method == "chernoff" else method
        table = super().time_scale_interval(t, confidence=confidence, side=side, method=plain)
        if method != "chernoff":
            return table
        band = _chernoff_band(self._state().fit, self._state().panel, table, Tails.of(confidence, side))
        if (ratio := (table["std_error"] / band["std_error"]).median()) > 1.5:
            message = (
                "The Chernoff band takes gamma and delta as known. With their error, that of Λ is "
                f'{ratio:.1f} times as large, so the band is too narrow. Use method="auto".'
            )
            warn([caution("narrow_band", message)])
        return band

    @classmethod
    def _suits(cls, panel: Panel) -> bool:
        return bool((panel.steps(panel.value)[panel.scored] >= 0).all())


def _chernoff_band(fit: Fit, panel: Panel, table: pd.DataFrame, tails: Tails) -> pd.DataFrame:
    """The band (3.2) of Theorem 3 around the estimates in ``table``, with the factor Λ′(t) that the paper omits.

    Both Λ′ and the density of reading times are taken over a window that shrinks as n^(−1/5).
    """
    if not (isinstance(fit, PseudoFit) and fit.isotonic and isinstance(fit.process, Gamma)):
        raise DataError(
            'The Chernoff band is that of method="pseudo" with a nonparametric time scale and no covariates. '
            'Use method="auto".'
        )
    times, t = np.sort(panel.time[panel.scored]), table.index.to_numpy() / panel.scale.time
    if (t > times[-1] * (1 + 1e-9)).any():
        raise DataError(
            f"The Chernoff band ends with the readings, at time {times[-1] * panel.scale.time:g}."
        )
    window = 1.5 * times.std() * len(times) ** -0.2
    low, high = np.maximum(t - window, 0.0), np.minimum(t + window, times[-1])
    density = (np.searchsorted(times, high, side="right") - np.searchsorted(times, low)) / (high - low)
    slope = (fit.curve(high) - fit.curve(low)) / (high - low) / fit.process.scale
    height = table["estimate"].to_numpy()
    # The variance of log(Y / (Y + γ)) is also the information in a reading, so one power of it is left.
    information = zeta(2, height) - zeta(2, height + 1 / (fit.process.inverse_delta + MIN_KAPPA))
    with np.errstate(all="ignore"):
        size = np.where(t > 0, 2 * np.cbrt(slope / (2 * density * information)), 0.0)
    lower = np.maximum(height + size * chernoff_quantile(tails.lower), 0.0) if tails.lower else 0 * height
    upper = height - size * chernoff_quantile(tails.upper) if tails.upper else np.inf + height
    return interval_table(table.index, height, CHERNOFF_SD * size, lower, upper)
