"""The parameters and documentation of the mixed-effect models."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from ..._core.fit import Fit
from ..._core.validation import check_option
from ..._estimator.model import DegradationModel
from ..._inference.priors.posterior import places_of_beta, tested_terms
from ..._inference.resampling import Replicate
from ..._numerics import Array
from ..._options import Distribution, PathName
from ..._panel import Panel
from ..._panel.gauge import dithered
from ...exceptions import DataError
from ...paths import _BUILT_IN, Custom, Power, _Path
from .checks import UNFITTABLE, one_group, review_least_squares
from .fit import DestructiveFit, LeastSquaresFit, LikelihoodFit, MixedFit
from .likelihood.population import MAX_EFFECTS, Form
from .mixture import MixtureFit
from .selection import Search
from .solver.laplace import expansion_serves
from .solver.maximum_likelihood import (
    covariance_from_units,
    errors_of,
    fit_from_units,
    fit_marginal,
    with_some_spread,
)
from .solver.mean_curve import LeastSquares, fit_mean_curve, scatter_as_level
from .solver.sandwich import two_stage_covariance
from .solver.tasks import Task, run, run_together
from .solver.two_groups import fit_two_groups

_FEW_READINGS = 4  # scored in a typical unit, below which AutoModel does not fit units one by one


@dataclass(kw_only=True, eq=False, repr=False)
class MixedEffectModel(DegradationModel):
    """What the two estimators share."""

    path: Literal["auto"] | PathName | _Path = "auto"
    effects: Mapping[str, Distribution] | None = None
    covariance: Literal["full", "diagonal", "shared"] = "full"

    if TYPE_CHECKING:
        path_: str = field(init=False)
        effects_: dict[str, Distribution] = field(init=False)

    _own_vote = True

    def _check_parameters(self) -> None:
        check_option("covariance", self.covariance, ("full", "diagonal", "shared"))
        path, effects = self._named_path(), self.effects
        if isinstance(path, Custom):
            path._check_function()
        if effects is None:
            if path and not path._free:
                raise ValueError(
                    "path holds every parameter fixed: free one, or set effects={'level': 'normal'}."
                )
            return
        if not isinstance(effects, Mapping) or not effects:
            raise ValueError(
                f"effects must map at least one parameter to a distribution, as in {{'rate': 'lognormal'}}; "
                f"got {effects!r}."
            )
        if len(effects) > MAX_EFFECTS:
            raise ValueError(f"effects may name at most {MAX_EFFECTS} parameters; got {len(effects)}.")
        named = f"effects names {list(effects)}."
        if path and not set(effects) <= {"level", *path._free}:
            raise ValueError(f"{named} The path's free parameters are {['level', *path._free]}.")
        if not path and not any(set(effects) <= {"level", *kind()._free} for kind in _BUILT_IN.values()):
            raise ValueError(f"{named} No built-in path has them all: name a path.")
        for name, distribution in effects.items():
            check_option(f"effects[{name!r}]", distribution, get_args(Distribution))
        if len(self._mixed) > 1:
            raise ValueError(
                f"Only one effect may be a 'mixture'; got {self._mixed}. Make the others 'lognormal'."
            )
        if self._mixed and self.covariance == "shared" and len(effects) > 1:
            raise ValueError("A 'mixture' has a spread of its own: use covariance='full' or 'diagonal'.")

    @property
    def _mixed(self) -> list[str]:
        return [name for name, distribution in (self.effects or {}).items() if distribution == "mixture"]

    def _named_path(self) -> _Path | None:
        """The path, or None for ``"auto"``."""
        if isinstance(self.path, _Path):
            return self.path
        if not (isinstance(self.path, str) and self.path in ("auto", *_BUILT_IN)):
            raise ValueError(
                f"path must be one of {', '.join(map(repr, ('auto', *_BUILT_IN)))}, or an object from degrakit.paths "
                f"such as Power(power=0.5) or Custom(func, initial); got {self.path!r}."
            )
        return None if self.path == "auto" else _BUILT_IN[self.path]()

    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> Fit:
        return run(self._fit_task(panel, warm, {}))

    def _refit(self, samples: Sequence[Panel], warm: Fit) -> list[Replicate | str]:
        forms: dict[Hashable, Form] = {}

        def refit(sample: Panel) -> Task[Replicate]:
            fit = yield from self._fit_task(sample, warm, forms)
            if not fit.converged:
                return Replicate(fit, None)
            covariance = None
            if isinstance(fit, LikelihoodFit):
                covariance = yield from covariance_from_units(
                    fit.theta, fit.candidates[0], dithered(sample), fit.n_nodes
                )
            return Replicate(fit, fit.covariance(sample) if covariance is None else covariance)

        with np.errstate(all="ignore"):
            results = run_together([refit(sample) for sample in samples])
        return [str(one) if isinstance(one, Exception) else one for one in results]

    def _refits_together(self, panel: Panel, warm: Fit) -> bool:
        if isinstance(warm, LikelihoodFit):
            return not self._mixed and warm.n_nodes == 1 and expansion_serves(warm.theta, dithered(panel))
        return not self._mixed

    def _fit_task(self, panel: Panel, warm: Fit | None, forms: dict[Hashable, Form]) -> Task[Fit]:
        panel = dithered(panel)
        effects = self.effects and {**self.effects, **dict.fromkeys(self._mixed, "lognormal")}
        search = Search(panel, self._named_path(), effects, self.covariance, self.tol, self.max_iter, forms)
        fit = yield from self._fit_one_group(search, warm.main if isinstance(warm, MixtureFit) else warm)
        if not self._mixed:
            return fit
        if isinstance(fit, LeastSquaresFit) and panel.destructive:
            raise DataError("With one reading a unit, a 'mixture' needs NLMEMaximumLikelihood.")
        order = fit.n_nodes if isinstance(fit, LikelihoodFit) else None
        try:
            one = fit_marginal(fit.theta, panel, self.tol, self.max_iter, order)
            two = fit_two_groups(one, self._mixed[0], self.tol, self.max_iter)
        except np.linalg.LinAlgError as error:
            raise DataError(UNFITTABLE) from error
        if two is None:
            return replace(fit, reviewed=(*fit.reviewed, one_group(self._mixed[0], panel.n_units)))
        kind = DestructiveFit if panel.destructive else LikelihoodFit
        main = kind(**two.theta._asdict(), candidates=fit.candidates, n_nodes=one.order)
        return MixtureFit(
            main=main,
            split=two.split,
            beta=main.beta,
            method=None if order else "likelihood",
            # A weak group explains what one group took for outliers.
            reviewed=() if warm else tuple(f for f in fit.findings(panel) if f.code != "outlying_units"),
            converged=two.converged,
            n_iter=two.n_iter,
        )

    def _likelihood(self, fit: Any, panel: Panel) -> Callable[[Any], float]:
        """That of all the readings. With an unknown start, ``log_density`` takes each unit's first as given."""
        levels = dithered(panel)
        if isinstance(fit, MixtureFit):
            return lambda moved: float(np.logaddexp(*moved._log_joint(levels)).sum())
        return lambda moved: float(moved.log_marginal(levels).sum())

    def _settled(self, fit: Any, panel: Panel) -> Fit:
        """Σ is made semi-definite, as the likelihood took it."""
        if isinstance(fit, MixtureFit):
            return replace(fit, main=self._settled(fit.main, panel))  # type: ignore[arg-type]
        root = fit.population.root
        return replace(fit, population=fit.population.with_covariance(root @ root.T).inside())

    def _covariance(self, fit: Any, panel: Panel) -> Array:
        """The terms that are 0 throughout are left out, since a singular information is taken for a boundary."""
        if (tested := tested_terms(panel)).all() or fit.n_parameters is None:
            return fit.covariance(panel)
        narrow = replace(fit, beta=fit.beta[tested])
        if isinstance(fit, MixtureFit):
            narrow = replace(narrow, main=replace(fit.main, beta=narrow.beta))
        gauge = panel.scale.gauge
        gauge = gauge and replace(gauge, pace=tuple(np.compress([True, *tested], gauge.pace)))
        part = replace(panel, stress=panel.stress[:, tested], scale=replace(panel.scale, gauge=gauge))
        kept = np.delete(np.eye(len(fit.vector)), places_of_beta(fit)[~tested], axis=0)
        return kept.T @ narrow.covariance(part) @ kept

    @abstractmethod
    def _fit_one_group(self, search: Search, warm: Fit | None) -> Task[MixedFit]:
        """The fit in which any mixture is a single lognormal group."""

    @classmethod
    def _candidates(cls, panel: Panel, response: str, censored: bool) -> Iterator[dict[str, Any]]:
        """Least squares where units can be fitted one by one, and the likelihood where they cannot."""
        sparse = np.median(panel.sum(panel.scored.astype(int))) < _FEW_READINGS
        if hasattr(cls, "censored") != (sparse or censored):
            return
        paths: list[Any] = ["linear", "power", "exponential", "logarithmic", "saturating"]
        if sparse:
            paths.insert(1, Power(power=0.5))  # the diffusion law, for data too thin to find a power in
        if response != "log":
            paths += ["root_linear"] if sparse else ["root_linear", "run_in", "knee"]
        elif not sparse:
            paths.append("paris")
        yield from ({"path": path} for path in paths)


@dataclass(kw_only=True, eq=False, repr=False)
class NLMELeastSquares(MixedEffectModel):
    """Paths of a known form whose parameters vary between units, fitted by least squares.

    A reading is level ± g(t) plus noise, and a unit fails when its path, without the noise, reaches
    the threshold. No starting values are needed.

    Parameters
    ----------
    path : str or path, default="auto"
        "linear", "power", "exponential", "saturating", "logarithmic", "paris", "run_in", "root_linear",
        "knee", "gompertz", or an object from ``degrakit.paths``, which can hold a parameter fixed or be
        a curve of your own. "auto" chooses by Schwarz's criterion, and asks more of curves that
        extrapolate boldly.
    effects : dict, default=None
        Maps each parameter that varies between units (or "level") to "normal", "lognormal",
        "exponential", "gamma", "weibull" or "mixture": two lognormal groups, for a weak subpopulation.
        The others are common to all units. By default the rate or span varies, and so does any other
        parameter in which the units are seen to differ.
    covariance : {"full", "diagonal", "shared"}, default="full"
        Whether the effects are correlated, independent, or independent with one variance.
    method : {"auto", "two_stage", "ols", "wls"}, default="auto"
        "two_stage" fits each unit and takes the estimation error out of the spread of the fits (Lu &
        Meeker 1993); "auto" means this wherever units have several readings. "ols" and "wls" fit the
        mean of the paths (Wu & Shao 1999), which says little about their spread: they warn when it
        is not identified, or contradicts the units' own.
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
    path_ : str
        The name of the path.
    effects_ : dict
        The parameters that vary between units, and their distributions.
    method_ : str
        The method used: "likelihood" for the two groups of a mixture.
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
    Lu, C. J. and Meeker, W. Q. (1993). Using degradation measures to estimate a time-to-failure
    distribution. Technometrics 35, 161–174.

    Wu, S.-J. and Shao, J. (1999). Reliability analysis using the least squares method in nonlinear
    mixed-effect degradation models. Statistica Sinica 9, 855–877.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = NLMELeastSquares(threshold=1.6, response="log").fit(X, y)
    >>> model.path_, model.effects_
    ('paris', {'rate': 'normal', 'power': 'normal'})
    >>> round(model.percentile_(0.5), 3)
    0.12
    """

    method: Literal["auto", "two_stage", "ols", "wls"] = "auto"

    if TYPE_CHECKING:
        method_: str = field(init=False)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("method", self.method, ("auto", "two_stage", "ols", "wls"))
        if self._mixed and self.method in ("ols", "wls"):
            raise ValueError(
                "The mean of the paths does not show the groups of a 'mixture': use method='auto'."
            )

    def _fit_one_group(self, search: Search, warm: Fit | None) -> Task[MixedFit]:
        panel = search.panel
        found = yield from search.by_two_stage(warm.candidates if isinstance(warm, MixedFit) else ())
        best, curve = found[0], found[0].form.curve
        if not best.form.random:
            shifts = (
                "level" in curve.linear_in
                and curve.free_level
                and self.effects in (None, {"level": "normal"})
            )
            if not (panel.destructive and shifts and self.method in ("auto", "ols")):
                raise DataError(
                    f"Units have too few readings ({best.counts.sum()} for {panel.n_units} units) for least squares "
                    "to tell the spread between them from noise. Use NLMEMaximumLikelihood, or fewer effects."
                )
            method, result = "ols", scatter_as_level(best)
        elif (method := self.method) in ("ols", "wls"):
            result = fit_mean_curve(best, method == "wls", self.tol, self.max_iter)
        else:
            method = "two_stage"
            result = LeastSquares(best.theta, two_stage_covariance(best), best.converged, best.n_iter)
        if not np.isfinite(result.covariance).all():
            raise DataError(UNFITTABLE)
        return LeastSquaresFit(
            population=result.theta.population.inside(),
            beta=result.theta.beta,
            noise_variance=result.theta.noise_variance,
            candidates=tuple(one.estimate for one in found),
            method=method,
            parameter_covariance=result.covariance,
            reviewed=() if warm else tuple(review_least_squares(best, result, method)),
            converged=result.converged,
            n_iter=result.n_iter,
        )


@dataclass(kw_only=True, eq=False, repr=False)
class NLMEMaximumLikelihood(MixedEffectModel):
    """Paths of a known form whose parameters vary between units, fitted by maximum likelihood.

    A reading is level ± g(t) plus noise, and a unit fails when its path, without the noise, reaches
    the threshold. Units may have few readings, or censored ones. Where each has only one, as in a
    destructive test, the scatter is a difference in level between units, and is part of the life.

    Parameters
    ----------
    path : str or path, default="auto"
        "linear", "power", "exponential", "saturating", "logarithmic", "paris", "run_in", "root_linear",
        "knee", "gompertz", or an object from ``degrakit.paths``, which can hold a parameter fixed or be
        a curve of your own. "auto" chooses by Schwarz's criterion, and asks more of curves that
        extrapolate boldly.
    effects : dict, default=None
        Maps each parameter that varies between units (or "level") to "normal", "lognormal",
        "exponential", "gamma", "weibull" or "mixture": two lognormal groups, for a weak subpopulation.
        The others are common to all units. By default the rate or span varies, and so does any other
        parameter in which the units are seen to differ.
    covariance : {"full", "diagonal", "shared"}, default="full"
        Whether the effects are correlated, independent, or independent with one variance.
    censored : column, default=None
        A column of ``X`` that is 1 where the true value lies above the reading, −1 where it lies below,
        and 0 where the reading is exact.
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
    path_ : str
        The name of the path.
    effects_ : dict
        The parameters that vary between units, and their distributions.
    n_nodes_ : int
        The nodes of the adaptive quadrature for each effect; 1 is Laplace's method.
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
    Meeker, W. Q., Escobar, L. A. and Lu, C. J. (1998). Accelerated degradation tests: modeling and
    analysis. Technometrics 40, 89–99.

    Pinheiro, J. C. and Bates, D. M. (1995). Approximations to the log-likelihood function in the
    nonlinear mixed-effects model. Journal of Computational and Graphical Statistics 4, 12–35.

    Examples
    --------
    >>> from degrakit import NLMEMaximumLikelihood
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> X, y = X.assign(over=(y > 1.5).astype(int)), y.clip(upper=1.5)  # a gauge that stops at 1.5
    >>> model = NLMEMaximumLikelihood(threshold=1.6, response="log", path="paris", censored="over")
    >>> round(model.fit(X, y).percentile_(0.5), 2)
    0.12
    """

    censored: Hashable | None = None

    if TYPE_CHECKING:
        n_nodes_: int = field(init=False)

    def _censored_column(self) -> Hashable | None:
        return self.censored

    def _fit_one_group(self, search: Search, warm: Fit | None) -> Task[MixedFit]:
        panel = search.panel
        start, candidates = yield from search.for_likelihood(
            warm.candidates if isinstance(warm, MixedFit) else ()
        )
        order = (
            warm.n_nodes
            if isinstance(warm, MixedFit) and warm.population.form == start.population.form
            else None
        )
        best = yield from fit_from_units(start, candidates[0], panel, self.tol, self.max_iter, order)
        if not np.isfinite(best.deviance):
            raise DataError(UNFITTABLE)
        theta = (
            best.theta
            if panel.destructive
            else with_some_spread(best.theta, (yield from errors_of(best.theta, panel)))
        )
        return (DestructiveFit if panel.destructive else LikelihoodFit)(
            **theta._asdict(),
            candidates=tuple(candidates),
            n_nodes=best.order,
            converged=best.converged,
            n_iter=best.n_iter,
        )
