"""The estimator of the gamma process."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
from numpy.typing import ArrayLike

from ...._core.fit import Fit
from ...._estimator.model import check_option, warn_once
from ...._inference.large_sample import Tails
from ...._panel import Panel
from ....exceptions import DataError
from ..fit import ProcessFit
from ..gamma import Gamma
from ..problem import Effort, solve
from ..pseudo import PseudoFit, chernoff_band, isotonic_estimate
from ..steps import Steps
from .base import RisingModel


@dataclass(kw_only=True, eq=False, repr=False)
class GammaRE(RisingModel):
    """A gamma process whose scale varies between units (Wang 2008), for paths that never fall.

    Given a unit's ω, its level at t is Gamma(shape Λ(t), rate ω), with independent steps. Between units,
    ω is Gamma(shape δ, rate γ).

    Parameters
    ----------
    {shared_parameters}
    {process_parameters}
    {resolution_parameter}
    method : {"mle", "pseudo"}, default="mle"
        The full likelihood, or the paper's pseudo-likelihood, which takes a unit's readings as independent.
        That is less precise, and biased if units leave the test on failing. With it and no covariates,
        ``time_scale="auto"`` is nonparametric.
    covariate_effect : {"time", "scale", "mean"}, default="time"
        What exp(x′β) multiplies: the time in Λ(t), the scale 1/ω, or Λ itself.

    Attributes
    ----------
    {shared_attributes}
    {process_attributes}
    resolution_ : float
        The resolution used; 0 if readings were taken as exact.

    Examples
    --------
    >>> from degrakit import GammaRE
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> b10 = GammaRE(threshold=1.6, response="log").fit(X, y).percentile_(0.1)
    """

    method: str = "mle"
    covariate_effect: str = "time"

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
        effort = Effort(self.max_iter, self.tol)
        if self.time_scale in ("auto", "nonparametric") and not panel.stress.shape[1]:
            return PseudoFit.of(isotonic_estimate(steps, process, self._free(process)[0], effort), steps)
        if self.covariate_effect != "time" and not panel.steady:
            raise DataError(
                f'With method="pseudo" and covariate_effect={self.covariate_effect!r}, each unit must stay at one '
                'stress. Use method="mle".'
            )
        # BIC needs a true likelihood, so that chooses the shape.
        return PseudoFit.of(solve(steps.from_start(), self._estimate(steps, process, warm), effort), steps)

    def time_scale_interval(
        self, t: ArrayLike, *, confidence: float = 0.95, side: str = "two-sided", method: str = "auto"
    ) -> pd.DataFrame:
        check_option("method", method, ("auto", "wald", "chernoff"))
        plain = "wald" if method == "chernoff" else method
        table = super().time_scale_interval(t, confidence=confidence, side=side, method=plain)
        if method != "chernoff":
            return table
        band = chernoff_band(self._state().fit, self._state().panel, table, Tails.of(confidence, side))
        if (ratio := (table["std_error"] / band["std_error"]).median()) > 1.5:
            warn_once(
                [
                    "The Chernoff band takes gamma and delta as known. With their error, that of Λ is "
                    f'{ratio:.1f} times as large, so the band is too narrow. Use method="auto".'
                ]
            )
        return band

    @classmethod
    def _suits(cls, panel: Panel) -> bool:
        return bool((panel.steps(panel.value)[panel.scored] >= 0).all())
