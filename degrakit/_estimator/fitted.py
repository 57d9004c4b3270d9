"""A fit together with its data: the whole fitted state of a model, and the answers that rest on it alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks.late_misfit import LateMisfit, find_late_misfit
from .._checks.threshold import check_side, review_threshold
from .._core.fit import Fit, LifeModel, read_fit
from .._core.life import Condition, LifeCurve, read_level
from .._core.lifetime import Lifetime
from .._core.memo import Memo
from .._findings import Finding, read_findings, warn, write_findings
from .._inference.large_sample import Lives, Tails, large_sample_interval
from .._inference.priors.limits import posterior_interval
from .._inference.priors.posterior import Posterior
from .._inference.quantities import Percentiles, Quantity, Reliabilities, all_parameters
from .._numerics import Array
from .._panel import Panel
from .._panel.encoding import Encoding
from .._panel.later import Joined
from .._panel.plausibility import use_temperatures
from .._panel.training import Training
from .._saved import State
from ..exceptions import ExtrapolationWarning


@dataclass(frozen=True, eq=False)
class Fitted:
    """What ``fit`` leaves behind. Results that take time are worked out when first asked for."""

    training: Training
    fit: Fit
    findings: tuple[Finding, ...] = ()
    posterior: Posterior | None = None
    """The error of a fit that had priors."""

    def to_state(self) -> State:
        return {
            "data": self.training.to_state(),
            "fit": self.fit.to_state(),
            "findings": write_findings(self.findings),
            "posterior": self.posterior and self.posterior.to_state(),
        }

    @classmethod
    def from_state(
        cls, data: State, fit: State, findings: list[State], posterior: State | None = None
    ) -> Fitted:
        training = Training.from_state(**data)
        error = Posterior.from_state(**posterior) if posterior else None
        return cls(training, read_fit(training.panel.scale, **fit), read_findings(findings), error)

    @property
    def panel(self) -> Panel:
        return self.training.panel

    @property
    def encoding(self) -> Encoding:
        return self.training.encoding

    @cached_property
    @np.errstate(all="ignore")
    def covariance(self) -> Array:
        return self.posterior.covariance if self.posterior else self.fit.covariance(self.panel)

    def interval_of_fit(self, quantity: Quantity, tails: Tails, method: str) -> pd.DataFrame:
        """The large-sample limits."""
        if self.posterior:
            return posterior_interval(quantity, self.fit, self.posterior, self.panel, tails, method)
        lives = self.lives(quantity.condition) if isinstance(quantity, Percentiles | Reliabilities) else None
        return large_sample_interval(quantity, self.fit, self.covariance, self.panel, tails, method, lives)

    def lives(self, condition: Condition) -> Lives:
        """The fit's percentiles with their errors, kept for the next question under this condition."""
        return self._kept.get(
            (condition.key,), partial(Lives, self.fit, self.covariance, self.panel, condition)
        )

    @cached_property
    def _kept(self) -> Memo:
        return Memo()

    @cached_property
    @np.errstate(all="ignore")
    def log_likelihood(self) -> float:
        jacobian = self.encoding.log_jacobian(self.panel, self.training.baselines)
        return float(self.fit.log_density(self.panel).sum() + jacobian[self.panel.scored].sum())

    @cached_property
    @np.errstate(all="ignore")
    def params(self) -> pd.Series:
        values = {name: one.value for name, one in all_parameters(self.fit, self.encoding).items()}
        return pd.Series(values, name="estimate", dtype=float).rename_axis("parameter")

    @cached_property
    @np.errstate(all="ignore")
    def unit_effects(self) -> pd.DataFrame:
        return unit_table(self.panel, self.fit.unit_effects(self.panel))

    @np.errstate(all="ignore")
    def log_densities(self, joined: Joined) -> tuple[Array, Array]:
        """For each unit, the log-density of its new readings given its earlier ones, and their number."""
        panel = joined.panel
        scored = panel.scored & joined.new
        jacobian = np.where(scored, self.encoding.log_jacobian(panel, joined.baselines), 0.0)
        densities = self.fit.log_density(panel) + panel.sum(jacobian)
        if not joined.new.all():
            densities[~joined.new[panel.first]] -= self.fit.log_density(panel.select(~joined.new))
        return densities, panel.sum(scored.astype(int))

    def condition(self, threshold: Any, stress: Array | None = None) -> Condition:
        """A question about life, by default at the reference stress. Any new doubt about it is warned of."""
        stress = np.zeros(len(self.fit.beta)) if stress is None else stress
        condition = Condition(read_level(threshold, self.encoding, self.fit), stress)
        warn(use_temperatures(self.encoding.covariates, self.panel, stress))
        check_side(float(condition.levels(np.zeros(1))[0]), self.training)
        found = review_threshold(self.life(condition), condition, self.encoding)
        warn(one for one in found if one not in self.findings)
        return condition

    def life(self, condition: Condition) -> LifeModel:
        """What answers a question about life."""
        return self.fit

    def lifetime(self, condition: Condition) -> Lifetime:
        scale = self.encoding.scale.time
        review = partial(self.warn_if_extrapolated, condition, duration=scale)
        cdf = LifeCurve(self.life(condition), condition, scale).cdf
        return Lifetime(cdf, scale, time_unit=self.encoding.layout.time_unit, review=review)

    @np.errstate(all="ignore")
    def warn_if_extrapolated(self, condition: Condition, t: Array, duration: float = 1.0) -> None:
        """Warn if the life at these times continues a free-form curve, or a shape that has stopped fitting."""
        t = t[(t > 0) & np.isfinite(t)] / duration
        if not len(t):
            return
        findings = self.fit.extrapolation(t, condition.levels(t), condition.stress)
        last = self.panel.last
        reached = self.panel.value[last] >= condition.levels(self.panel.time[last])
        if reached.mean() < 0.5 and self._late_misfit is not None:
            findings += self._late_misfit.findings(t * np.exp(condition.stress @ self.fit.beta))
        warn(findings, ExtrapolationWarning)

    @cached_property
    def _late_misfit(self) -> LateMisfit | None:
        return find_late_misfit(self.fit, self.panel)


def unit_table(panel: Panel, columns: dict[str, Array]) -> pd.DataFrame:
    """A table with a row for each unit, sorted by id."""
    table = pd.DataFrame(columns, index=pd.Index(panel.ids, name="unit"))
    try:
        return table.sort_index()
    except TypeError:
        return table.sort_index(key=lambda ids: ids.astype(str))
