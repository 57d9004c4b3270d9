"""What the estimators of all processes share: the time scale, and how a panel is fitted."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...._core.fit import Fit
from ...._core.life import Condition
from ...._core.validation import check_count, check_number, check_option
from ...._estimator.model import DegradationModel
from ...._inference.large_sample import Tails
from ...._inference.quantities import Quantity
from ...._inference.resampling import Replicate, attempt
from ...._numerics import Array
from ...._numerics.delta import delta_variance
from ...._panel import Panel, Scale
from ....exceptions import DataError
from .. import TIME_SCALES
from ..fit import ProcessFit, PseudoFit
from ..likelihood.model import Estimate, LogLikelihood
from ..likelihood.process import Process
from ..likelihood.rounding import find_resolution
from ..likelihood.samples import Samples
from ..likelihood.steps import Steps
from ..selection import COLD_SLACK, MAX_KNOTS, Search
from ..solver.newton import Stopping, covariances, initial_estimate
from ..solver.plans import Plan, carry_out
from ..start import with_start


@dataclass(kw_only=True, eq=False, repr=False)
class ProcessModel(DegradationModel):
    """A stochastic process that runs on a time scale Λ(t)."""

    time_scale: Literal["auto", "linear", "power", "exponential", "spline", "nonparametric"] = "auto"
    n_knots: int | Literal["auto"] = "auto"
    random_effects: bool = True

    @abstractmethod
    def _process(self, steps: Steps, warm: bool) -> Process:
        """The process with this estimator's settings; its parameters are yet to be estimated."""

    def _estimated(self, process: Process, panel: Panel) -> tuple[tuple[str, ...], str | None]:
        """The parameters to estimate, and one more that is estimated only if it earns its place."""
        alike = () if self.random_effects else process.random
        return tuple(name for name in process.names if name not in alike), None

    def _effect(self) -> str:
        return "time"

    def _check_parameters(self) -> None:
        check_option("time_scale", self.time_scale, ("auto", *TIME_SCALES))
        check_count("n_knots", self.n_knots, most=MAX_KNOTS, auto=True)
        check_option("random_effects", self.random_effects, (True, False))
        if self.time_scale == "nonparametric" and self.covariates and self._effect() == "time":
            raise DataError(
                'time_scale="nonparametric" needs times that units share, and covariates give each stress its '
                'own clock. Use time_scale="spline".'
            )

    def _min_units(self) -> int:
        return 2 if self.random_effects else 1

    def _fit_panel(self, panel: Panel, warm: Fit | None = None) -> ProcessFit:
        steps, process = self._steps(panel, warm is not None)
        return ProcessFit.of(self._estimate(steps, process, warm), steps)

    def _refit(self, samples: Sequence[Panel], warm: Fit) -> list[Replicate | str]:
        """As one batch. A sample that fails there is fitted alone, which gives the reason."""
        together: dict[int, Replicate] = {}
        if samples and self._refits_together(samples[0], warm):
            with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError):
                together = self._refit_batch(samples, warm)
        alone = iter(super()._refit([one for at, one in enumerate(samples) if at not in together], warm))
        return [together.get(at) or next(alone) for at in range(len(samples))]

    def _refits_together(self, panel: Panel, warm: Fit) -> bool:
        return not (len(warm.beta) or isinstance(warm, PseudoFit))

    def _refit_batch(self, samples: Sequence[Panel], warm: Fit) -> dict[int, Replicate]:
        """The replicates that converge, by the places of their samples."""
        read = attempt(partial(self._steps, warm=True), samples)
        usable = {at: one for at, one in enumerate(read) if not isinstance(one, str)}
        if not usable:
            return {}
        steps = Samples.join([part for part, _ in usable.values()])
        plans = [self._plan(part, process, warm) for part, process in usable.values()]
        found = carry_out(steps, plans, Stopping(self.max_iter, self.tol))
        if not len(good := np.flatnonzero([estimate.converged for estimate in found])):
            return {}
        steps, places = steps.take(good), np.array(list(usable))[good].tolist()
        fits = [ProcessFit.of(found[at], part) for at, part in zip(good, steps.parts, strict=True)]
        if steps.panel.scale.gauge is not None:  # what is seen through it depends on the choice of noise
            steps = Samples.join([fit._steps(samples[at]) for at, fit in zip(places, fits, strict=True)])
        return {
            at: Replicate(fit, with_start(fit, part, core))
            for at, fit, core, part in zip(places, fits, covariances(steps, fits), steps.parts, strict=True)
        }

    def _likelihood(self, fit: ProcessFit, panel: Panel) -> Callable[[ProcessFit], float]:
        """That of the steps. On a coarse gauge, ``log_density`` is a stand-in for it."""
        function = LogLikelihood(fit._steps(panel), fit)
        return lambda moved: float(function(moved.coefficients[None])[0].sum())

    def _steps(self, panel: Panel, warm: bool) -> tuple[Steps, Process]:
        if panel.destructive and not panel.known_start:
            raise DataError(
                "Each unit has one reading, and a process is fitted to the steps between readings. Give start= "
                "if all units begin at one level, or use NLMEMaximumLikelihood."
            )
        steps = Steps.of(panel)
        if len(steps.rows) < 3:
            raise DataError(
                f"The readings make only {len(steps.rows)} steps, and a process needs at least 3. Add readings, "
                "or give start= if it is known."
            )
        process = self._process(steps, warm)
        as_read = process.steps(steps)  # which refuses readings that the process cannot give
        if panel.scale.gauge is None:
            return as_read, process
        return process.steps(
            Steps.seen(panel, "noise_variance" in self._estimated(process, panel)[0])
        ), process

    def _estimate(self, steps: Steps, process: Process, warm: Fit | None) -> Estimate:
        stopping = Stopping(self.max_iter, self.tol, COLD_SLACK * (warm is None))
        (found,) = carry_out(steps, [self._plan(steps, process, warm)], stopping)
        if not np.isfinite(found.maximum):
            raise DataError(
                "The likelihood of this process is not finite on these readings. Try another model."
            )
        return found

    def _plan(self, steps: Steps, process: Process, warm: Fit | None) -> Plan:
        estimated, optional = self._estimated(process, steps.panel)
        if isinstance(warm, ProcessFit):
            values: dict[str, Any] = dict(zip(process.names, warm.process.values, strict=True))
            start = Estimate(
                curve=warm.curve,
                process=replace(process, **values),
                estimated=warm.estimated,
                covariate_effect=warm.covariate_effect,
                beta=warm.beta,
            )
        else:
            start = initial_estimate(steps, process, estimated, self._effect())
        return Search(steps, self.time_scale, self.n_knots, warm is not None).run(start, optional)

    def time_scale_interval(
        self, t: ArrayLike, *, confidence: float = 0.95, side: str = "two-sided", method: str = "auto"
    ) -> pd.DataFrame:
        """The time scale Λ(t), with pointwise confidence limits.

        With covariates, it is that of a unit at ``reference_``.

        Parameters
        ----------
        t : array-like
            The times.
        confidence : float, default=0.95
            The confidence level.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            Which limits to give.
        method : {"auto", "wald", "chernoff"}, default="auto"
            As in ``reliability_interval``. After a nonparametric pseudo-likelihood fit of ``GammaRE``,
            "chernoff" gives the band of Wang (2008) for scattered times.

        Returns
        -------
        DataFrame
            The ``estimate``, ``std_error``, ``lower`` and ``upper`` of Λ, indexed by t.

        Examples
        --------
        >>> from degrakit import WienerRE
        >>> from degrakit.datasets import make_wiener
        >>> X, y, _ = make_wiener(30, random_state=0)
        >>> WienerRE().fit(X, y).time_scale_interval(1.0).round(1).to_numpy().tolist()
        [[10.1, 0.5, 9.2, 11.1]]
        """
        return self._interval(self._time_scale_at(t), Tails.of(confidence, side), method)

    def _time_scale_at(self, t: ArrayLike) -> Quantity:
        state, times = self._state(), self._times(t)
        scale = state.encoding.scale
        state.warn_if_extrapolated(Condition(0.0, np.zeros(len(state.fit.beta))), times, scale.time)
        return _Heights(times, scale)

    @classmethod
    def _candidates(cls, panel: Panel, response: str, censored: bool) -> Iterator[dict[str, Any]]:
        if cls._suits(panel) and (panel.known_start or not panel.destructive):
            yield from ({"time_scale": shape} for shape in ("linear", "power", "exponential", "spline"))

    @classmethod
    def _suits(cls, panel: Panel) -> bool:
        """Whether ``AutoModel`` should try this process on these readings."""
        return False


@dataclass(kw_only=True, eq=False, repr=False)
class RisingModel(ProcessModel):
    """A process whose paths never fall."""

    resolution: float | Literal["auto"] = "auto"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if isinstance(self.resolution, str):
            check_option("resolution", self.resolution, ("auto",))
            return
        check_number("resolution", self.resolution)
        if self.resolution < 0:
            raise ValueError(f"resolution must be 'auto', 0 or a positive number; got {self.resolution!r}.")

    def _resolution(self, steps: Steps, warm: bool) -> float:
        # A simulated step can be too small for floating point to tell from 0.
        return find_resolution(steps, "auto" if warm and self.resolution == 0 else self.resolution)


@dataclass(eq=False)
class _Heights(Quantity):
    """Λ(t), worked on as its logarithm."""

    t: Array
    scale: Scale

    def __post_init__(self) -> None:
        self.index = pd.Index(self.t, name="t")

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        assert isinstance(fit, ProcessFit)
        covariance = np.zeros((len(fit.vector),) * 2) if covariance is None else covariance
        times = np.minimum(self.t / self.scale.time, 1e40)

        def logs(vector: Array) -> Array:
            return np.log(fit.moved(vector).cumulative(times, self.scale))

        return logs(fit.vector), np.where(
            times > 0, np.sqrt(delta_variance(logs, fit.vector, covariance)), 0.0
        )

    def report(self, work: Array) -> Array:
        return np.exp(work)
