"""The NLMELeastSquares estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._core.fit import Fit
from ...._estimator.model import check_option
from ...._numerics import Array
from ...._panel import Panel
from ...._saved import State, keep
from ....exceptions import DataError
from ..checks import (
    UNFITTABLE,
    review_outliers,
    review_scatter,
    review_shape,
    review_sparseness,
    review_spread,
)
from ..fit import MixedFit
from ..mean_curve import Result, fit_mean_curve
from ..population import Form, Population
from ..stages import Stages
from ..start import Estimate
from .base import MixedEffectModel

_LEVEL = {"level": "normal"}


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresFit(MixedFit):
    kind = "least_squares"

    method: str
    vector_covariance: Array
    concerns: tuple[str, ...] = ()

    @property
    def choices(self) -> dict[str, Any]:
        return super().choices | {"method": self.method}

    def doubts(self, panel: Panel) -> list[str]:
        return list(self.concerns)

    def covariance(self, panel: Panel) -> Array:
        return self.vector_covariance

    def to_state(self) -> State:
        return super().to_state() | keep(self, "method", "vector_covariance")


@dataclass(kw_only=True, eq=False, repr=False)
class NLMELeastSquares(MixedEffectModel):
    """Paths of a known form whose parameters vary between units, fitted by least squares.

    A reading is level ± g(t) plus noise, and a unit fails when its path, without the noise, reaches
    the threshold. No starting values are needed.

    Parameters
    ----------
    {shared_path_parameters}
    method : {"auto", "two_stage", "ols", "wls"}, default="auto"
        "two_stage" fits each unit and takes the estimation error out of the spread of the fits (Lu &
        Meeker 1993); "auto" means this wherever units have several readings. "ols" and "wls" fit the
        mean of the paths (Wu & Shao 1999), which says little about their spread: they warn when it
        is not identified, or contradicts the units' own.
    {shared_parameters}

    Attributes
    ----------
    {shared_path_attributes}
    method_ : str
        The method used.
    {shared_attributes}

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = NLMELeastSquares(threshold=1.6, response="log", path="paris").fit(X, y)
    >>> round(model.percentile_(0.5), 3)
    0.12
    """

    method: str = "auto"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("method", self.method, ("auto", "two_stage", "ols", "wls"))

    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> Fit:
        found = self._search(panel, warm)
        stages, contenders = found[0], tuple(one.estimate for one in found)
        if not stages.form.random:
            return self._fit_scatter(stages, contenders)
        if self.method in ("ols", "wls"):
            method, result = (
                self.method,
                fit_mean_curve(stages, self.method == "wls", self.tol, self.max_iter),
            )
        else:
            method = "two_stage"
            result = Result(
                stages.population, stages.beta, stages.covariance(), stages.converged, stages.n_iter, ()
            )
        if not np.isfinite(result.covariance).all():
            raise DataError(UNFITTABLE)
        concerns = [*result.concerns]
        if warm is None:
            concerns += review_shape(result.population) + review_spread(stages, result.population)
            concerns += review_outliers(stages) + review_sparseness(stages) if method == "two_stage" else []
        return LeastSquaresFit(
            population=result.population,
            beta=result.beta,
            noise_variance=stages.noise,
            contenders=contenders,
            method=method,
            vector_covariance=result.covariance,
            concerns=tuple(concerns),
            converged=result.converged,
            n_iter=result.n_iter,
        )

    def _fit_scatter(self, pooled: Stages, contenders: tuple[Estimate, ...]) -> Fit:
        """A destructive test, as a regression whose scatter is a difference in level between units."""
        panel, form = pooled.panel, pooled.form
        shifts = (
            "level" in form.curve.proportional and form.curve.free_level and self.effects in (None, _LEVEL)
        )
        if not (panel.destructive and shifts and self.method in ("auto", "ols")):
            raise DataError(
                f"Units have too few readings ({pooled.n_readings} for {panel.n_units} units) for least squares "
                "to tell the spread between them from noise. Use NLMEMaximumLikelihood, or fewer effects."
            )
        form = Form.build(form.curve.path, _LEVEL, self.covariance, panel)
        # The scatter takes the place of the noise in the vector, and the noise is next to nothing.
        order = [*range(len(form.laws)), -1, *range(len(form.laws), len(form.laws) + len(pooled.beta))]
        return LeastSquaresFit(
            population=Population(form, pooled.estimate.location, np.full((1, 1), pooled.noise)),
            beta=pooled.beta,
            noise_variance=1e-8 * pooled.noise,
            contenders=contenders,
            method="ols",
            vector_covariance=np.pad(pooled.covariance()[order][:, order], (0, 1)),
            concerns=(*review_shape(pooled.population), *review_scatter(pooled)),
            converged=pooled.converged,
            n_iter=pooled.n_iter,
        )
