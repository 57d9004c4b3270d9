"""A fit together with its data: the whole fitted state of a model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from .._checks.late_misfit import Drift, late_drift
from .._core.fit import Fit
from .._core.life import Condition, MovingLevel
from .._findings import Finding, grave
from .._inference.quantities import all_parameters
from .._numerics import Array
from .._panel import Panel
from .._panel.encoding import Encoding
from .._panel.training import Training


@dataclass(frozen=True, eq=False)
class Fitted:
    """What ``fit`` leaves behind. Results that take time are worked out when first asked for."""

    training: Training
    fit: Fit
    findings: tuple[Finding, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(finding.message for finding in grave(self.findings))

    @property
    def panel(self) -> Panel:
        return self.training.panel

    @property
    def encoding(self) -> Encoding:
        return self.training.encoding

    @cached_property
    @np.errstate(all="ignore")
    def covariance(self) -> Array:
        return self.fit.covariance(self.panel)

    @cached_property
    @np.errstate(all="ignore")
    def log_likelihood(self) -> float:
        jacobian = self.encoding.log_jacobian(self.panel, self.training.baselines)
        return float(self.fit.log_density(self.panel).sum() + jacobian[self.panel.scored].sum())

    @cached_property
    @np.errstate(all="ignore")
    def params(self) -> pd.Series:
        values = {
            name: parameter.value for name, parameter in all_parameters(self.fit, self.encoding).items()
        }
        return pd.Series(values, name="estimate", dtype=float).rename_axis("parameter")

    @cached_property
    @np.errstate(all="ignore")
    def unit_effects(self) -> pd.DataFrame:
        return unit_table(self.panel, self.fit.unit_effects(self.panel))

    def condition(self, level: float | MovingLevel, stress: Array) -> Condition:
        """A question about life, with any reason to doubt the shape along which it is extrapolated."""
        condition, last = Condition(level, stress), self.panel.last
        past = self.panel.value[last] >= condition.levels(self.panel.time[last])
        return condition if past.mean() >= 0.5 else replace(condition, drift=self._drift)

    @cached_property
    @np.errstate(all="ignore")
    def _drift(self) -> Drift | None:
        return late_drift(self.fit, self.panel)


def unit_table(panel: Panel, columns: dict[str, Array]) -> pd.DataFrame:
    """A table with a row for each unit, sorted by id."""
    table = pd.DataFrame(columns, index=pd.Index(panel.ids, name="unit"))
    try:
        return table.sort_index()
    except TypeError:
        return table.sort_index(key=lambda ids: ids.astype(str))


def contradicted_life(fit: Fit, panel: Panel, condition: Condition) -> list[str]:
    """A doubt, if the share of units seen past the level is far from what the fitted life implies.

    At each of a few times, a unit counts as failed if its latest reading was past the level, and as
    possibly failed unless its next reading was short of it.
    """
    times = np.quantile(panel.time[panel.last], 0.5, method="lower") * np.array([0.5, 0.75, 1.0])
    past = panel.value >= condition.levels(panel.time)
    for t, expected in zip(times, np.clip(condition.raw_cdf(fit, times), 0, 1), strict=True):
        latest = panel.first + panel.sum((panel.time <= t).astype(int)) - 1
        following = panel.first + panel.sum((panel.time < t).astype(int))
        failed = (latest >= panel.first) & past[latest]
        sound = ~failed & (following <= panel.last) & ~past[np.minimum(following, panel.last)]
        n, least, most = panel.n_units, int(failed.sum()), int((~sound).sum())
        off = _off_by(expected, least, most, n)
        if off and off == _off_by(_share_read_past(fit, panel, condition, t), least, most, n):
            return [
                f"The model has {expected:.0%} of units failed by time {t * panel.scale.time:g}, but the readings "
                f"show {least if off > 0 else most} of {n}. Try another shape or family: see compare."
            ]
    return []


def _off_by(share: float, least: int, most: int, n: int) -> int:
    """1 if even ``least`` of n is far above the share, −1 if even ``most`` is far below it, and otherwise 0."""
    if least / n > share + 0.1 and bdtrc(least - 1, n, share) < 2e-4:
        return 1
    return -int(most / n < share - 0.1 and bdtr(most, n, share) < 2e-4)


def _share_read_past(fit: Fit, panel: Panel, condition: Condition, t: float) -> float:
    """The share of readings past the level at one time. Gauge noise sets it apart from the share failed."""
    size = 2000
    probe = replace(panel.gather(np.zeros(size, dtype=int), np.arange(size)), time=np.full(size, t))
    return float(np.mean(fit.simulate(probe, np.random.default_rng(0)) >= condition.levels(probe.time[:1])))
