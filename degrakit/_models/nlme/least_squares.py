"""The NLMELeastSquares estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._numerics import Array
from ..._panel import Panel
from ...exceptions import DataError
from ..base import check_option
from ..contract import Fit
from .base import MixedEffectModel
from .fit import MixedFit


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresFit(MixedFit):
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
        stages = found[0]
        if not stages.form.random:
            raise DataError("Units have too few readings to be fitted one by one. Use NLMEMaximumLikelihood.")
        return LeastSquaresFit(
            population=stages.population,
            beta=stages.beta,
            noise_variance=stages.noise,
            contenders=tuple(one.estimate for one in found),
            method="two_stage",
            vector_covariance=stages.covariance(),
            converged=stages.converged,
            n_iter=stages.n_iter,
        )
