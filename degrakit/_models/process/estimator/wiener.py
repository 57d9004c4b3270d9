"""The estimator of the Wiener process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ...._core.validation import check_option
from ...._panel import Panel
from ..likelihood.process import Process
from ..likelihood.steps import Steps
from ..likelihood.wiener import Wiener
from .base import ProcessModel


@dataclass(kw_only=True, eq=False, repr=False)
class WienerRE(ProcessModel):
    """A Wiener process whose drift and diffusion vary between units (Wang 2010), for paths that wander.

    A unit's path is νΛ(t) + σW(Λ(t)). Between units, w = 1/σ² is Gamma(shape δ, rate r), and ν given w is
    N(1, θ/w). Some drifts are negative, so the life's cdf stops short of 1.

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
    first_passage : {"exact", "level"}, default="exact"
        "exact" is the chance of having crossed the threshold. "level" is the paper's equation (5), the
        chance of being past it, which is smaller and allows a threshold that moves.
    noise : bool or "auto", default="auto"
        Whether readings have a measurement error. Life is then that of the true level. "auto" adds the
        error if it lowers the BIC.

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
    noise_ : bool
        Whether the model has a measurement error. Its standard deviation is ``params_["noise"]``.

    References
    ----------
    Wang, X. (2010). Wiener processes with random effects for degradation data. Journal of Multivariate
    Analysis 101, 340–351.

    Examples
    --------
    >>> from degrakit import WienerRE
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log").fit(X, y)
    >>> model.time_scale_, round(model.percentile_(0.1), 3)
    ('spline', 0.097)
    """

    first_passage: Literal["exact", "level"] = "exact"
    noise: bool | Literal["auto"] = "auto"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("first_passage", self.first_passage, ("exact", "level"))
        check_option("noise", self.noise, ("auto", True, False))

    def _process(self, steps: Steps, warm: bool) -> Wiener:
        return Wiener(first_passage=self.first_passage)

    def _estimated(self, process: Process, panel: Panel) -> tuple[tuple[str, ...], str | None]:
        estimated = super()._estimated(process, panel)[0]
        if self.noise == "auto" and not (panel.scale.gauge and panel.scale.gauge.sawtooth):
            return estimated[:-1], "noise_variance"
        return estimated if self.noise else estimated[:-1], None

    @classmethod
    def _suits(cls, panel: Panel) -> bool:
        return True
