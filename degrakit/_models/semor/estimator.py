"""The SemorFrailty estimator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._core.fit import Fit
from ..._core.validation import check_count, check_number, check_option
from ..._estimator.model import DegradationModel
from ..._findings import Finding
from ..._inference.priors.posterior import tested_terms
from ..._inference.resampling import Replicate
from ..._numerics import Array
from ..._panel import Panel
from ..._panel.gauge import dithered
from ..._panel.training import Training
from .fit import SemorFit, fitted_point
from .likelihood.population import Population
from .selection import MAX_KNOTS, fit_curves
from .solver import influence
from .solver.gauss_newton import Settings
from .solver.problem import Problem, aged


@dataclass(kw_only=True, eq=False, repr=False)
class SemorFrailty(DegradationModel):
    """One free-form rising curve that each unit runs through at its own pace.

    A reading is η(θ·t) plus noise (Bhuyan & Sengupta 2016). The curve η is a monotone quadratic
    spline. The frailties θ have mean 1, and their distribution is a kernel estimate. Neither has an
    assumed form, so the model suits tests in which some units come near the threshold. Beyond the
    readings the curve goes on as a power of time, with an ``ExtrapolationWarning``.

    Parameters
    ----------
    n_knots : int or "auto", default="auto"
        The number of interior knots, from 0 (a parabola) to 50. ``"auto"`` uses Schwarz's criterion,
        and takes at most 12.
    min_slope : float, default=None
        The least steepness of the curve: a positive change on the response scale per unit of time,
        at the reference stress. By default it is about a thousandth of the average.
    frailty_bounds : (float, float), default=(0.01, 100.0)
        The least and greatest fitted frailty, on either side of 1. A unit held at one gets a warning.
    bandwidth : float or "silverman", default="silverman"
        The standard deviation of the normal kernel that smooths the frailties.
    random_level : bool or "auto", default="auto"
        Whether each unit's path is shifted by a level of its own. ``"auto"`` adds one when the start
        is unknown and an F test finds that the levels differ.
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

    Attributes
    ----------
    n_knots_ : int
        The number of interior knots.
    random_level_ : bool
        Whether units have their own levels.
    bandwidth_ : float
        The bandwidth of the kernel.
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

    References
    ----------
    Bhuyan, P. and Sengupta, D. (2016). Estimation of reliability with semi-parametric frailty modeling of
    degradation. Technical Report ASU/2016/1, Indian Statistical Institute.

    Examples
    --------
    >>> from degrakit import SemorFrailty
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = SemorFrailty(threshold=1.6, response="log", n_knots=2).fit(X, y)
    >>> round(model.reliability_(0.12), 2)
    0.49
    """

    n_knots: int | Literal["auto"] = "auto"
    min_slope: float | None = None
    frailty_bounds: tuple[float, float] = (0.01, 100.0)
    bandwidth: float | Literal["silverman"] = "silverman"
    random_level: bool | Literal["auto"] = "auto"

    _own_vote = True

    def _check_parameters(self) -> None:
        check_count("n_knots", self.n_knots, most=MAX_KNOTS, auto=True)
        check_option("random_level", self.random_level, ("auto", True, False))
        if self.min_slope is not None:
            check_number("min_slope", self.min_slope, above=0)
        if isinstance(self.bandwidth, str):
            check_option("bandwidth", self.bandwidth, ("silverman",))
        else:
            check_number("bandwidth", self.bandwidth, above=1e-9, below=1e3)
        bounds = self.frailty_bounds
        if np.array(bounds, dtype=object).shape != (2,):
            raise ValueError(f"frailty_bounds must be a pair such as (0.1, 10); got {bounds!r}.")
        check_number("frailty_bounds[0]", bounds[0], above=0, below=1)
        check_number("frailty_bounds[1]", bounds[1], above=1)

    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> Fit:
        return next(self._fit_samples([panel], warm))[2][0]

    def _refit(self, samples: Sequence[Panel], warm: Fit) -> list[Replicate | str]:
        """All at once. If any sample fails, each half is tried by itself."""
        if len(samples) < 2:
            return super()._refit(samples, warm)
        found: dict[int, Replicate] = {}
        try:
            for places, problem, fits in self._fit_samples(samples, warm):
                populations = Population.stack([fit.population for fit in fits])
                covariances = influence.covariance(fitted_point(problem, fits), populations)
                found.update(zip(places.tolist(), map(Replicate, fits, covariances), strict=True))
        except (ValueError, ArithmeticError):
            half = len(samples) // 2
            return self._refit(samples[:half], warm) + self._refit(samples[half:], warm)
        return [found[place] for place in range(len(samples))]

    def _refits_together(self, panel: Panel, warm: Fit) -> bool:
        return True

    def _fit_samples(
        self, samples: Sequence[Panel], warm: Fit | None
    ) -> Iterator[tuple[Array, Problem, list[SemorFit]]]:
        """For each group of samples that make the same choices: their places, their problem and their fits."""
        scale = samples[0].scale
        min_slope = None if self.min_slope is None else self.min_slope * scale.time / scale.value
        lowest, highest = map(float, self.frailty_bounds)
        settings = Settings(lowest, highest, min_slope, self.max_iter, self.tol)
        bandwidth = None if isinstance(self.bandwidth, str) else float(self.bandwidth)
        for places, solution in fit_curves(
            list(map(dithered, samples)),
            None if isinstance(self.n_knots, str) else int(self.n_knots),
            None if isinstance(self.random_level, str) else bool(self.random_level),
            settings,
            warm if isinstance(warm, SemorFit) else None,
        ):
            yield places, solution.point.problem, SemorFit.of(solution, settings, bandwidth)

    def _settled(self, fit: SemorFit, panel: Panel) -> Fit:
        """The curve and the frailties, fitted anew on the clock that the coefficients now give."""
        levels = dithered(panel)
        scale = replace(levels.scale, gauge=None)
        clocked = replace(levels, time=levels.clock(fit.beta)[0], stress=levels.stress[:, :0], scale=scale)
        same = replace(self, n_knots=fit.n_knots, random_level=fit.random_level)
        return replace(same._fit_panel(clocked), beta=fit.beta)

    def _findings_of(self, training: Training, fit: Fit) -> list[Finding]:
        """A covariate that was never varied has no steps for the curve to mimic."""
        found, panel = super()._findings_of(training, fit), training.panel
        if (
            self.priors
            and Problem([aged(panel)], False).centred_stress[0][:, tested_terms(panel)].any(axis=0).all()
        ):
            return [one for one in found if one.code != "stress_confounded"]
        return found

    @classmethod
    def _candidates(cls, panel: Panel, response: str, censored: bool) -> Iterator[dict[str, Any]]:
        if not panel.destructive:
            yield {}
