"""The estimator of the Wiener process."""

from __future__ import annotations

from dataclasses import dataclass

from ...._estimator.model import check_option
from ...._panel import Panel
from ..em import em_start
from ..problem import Estimate
from ..process import Process
from ..steps import Steps
from ..wiener import Wiener
from .base import ProcessModel


@dataclass(kw_only=True, eq=False, repr=False)
class WienerRE(ProcessModel):
    """A Wiener process whose drift and diffusion vary between units (Wang 2010), for paths that wander.

    A unit's path is νΛ(t) + σW(Λ(t)). Between units, w = 1/σ² is Gamma(shape δ, rate r), and ν given w is
    N(1, θ/w). Some drifts are negative, so the life's cdf stops short of 1.

    Parameters
    ----------
    {shared_parameters}
    {process_parameters}
    first_passage : {"exact", "level"}, default="exact"
        "exact" is the chance of having crossed the threshold. "level" is the paper's equation (5), the
        chance of being past it, which is smaller and allows a threshold that moves.
    noise : bool or "auto", default="auto"
        Whether readings have a measurement error. Life is then that of the true level. "auto" adds the
        error if it lowers the BIC.

    Attributes
    ----------
    {shared_attributes}
    {process_attributes}
    noise_ : bool
        Whether the model has a measurement error. Its standard deviation is ``params_["noise"]``.

    Examples
    --------
    >>> from degrakit import WienerRE
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> b10 = WienerRE(threshold=1.6, response="log").fit(X, y).percentile_(0.1)
    """

    first_passage: str = "exact"
    noise: bool | str = "auto"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("first_passage", self.first_passage, ("exact", "level"))
        check_option("noise", self.noise, ("auto", True, False))

    def _process(self, steps: Steps, warm: bool) -> Wiener:
        return Wiener(first_passage=self.first_passage)

    def _free(self, process: Process) -> tuple[tuple[str, ...], str | None]:
        free = super()._free(process)[0]
        if self.noise == "auto":
            return free[:-1], "noise"
        return free if self.noise else free[:-1], None

    def _refine(self, steps: Steps, start: Estimate) -> Estimate:
        return start if "noise" in start.free else em_start(steps, start)

    @classmethod
    def _suits(cls, panel: Panel) -> bool:
        return True
