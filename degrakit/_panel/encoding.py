"""The map between the user's readings and a panel's values, in both directions."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from .._numerics import Array
from .._saved import State, keep
from ..exceptions import DataError
from .covariates import Covariate, Covariates
from .panel import Gauge, Panel, Scale
from .table import Layout

BASELINES = (None, "subtract", "divide")


@dataclass(frozen=True)
class Encoding:
    """Reading → change from the baseline → response scale → oriented and rescaled value."""

    layout: Layout
    covariates: Covariates
    baseline: str | None
    scale: Scale

    def encode(self, change: Array) -> Array:
        """Panel values of levels on the threshold's scale; ±inf where the response is undefined."""
        return self.scale.encode(change)

    def decode(self, value: Array) -> Array:
        """The inverse of :meth:`encode`."""
        return self.scale.decode(value)

    def divided(self, panel: Panel, baselines: Array) -> Panel:
        """The panel with its ``divisor``, given the baseline of each unit."""
        return replace(panel, divisor=baselines[panel.unit]) if self.baseline == "divide" else panel

    def readings(self, value: Array, baselines: Array) -> Array:
        """Panel values on the scale of ``y``, given the baseline of each."""
        change = self.decode(value)
        if self.baseline is None:
            return change
        return change + baselines if self.baseline == "subtract" else change * baselines

    def log_jacobian(self, panel: Panel, baselines: Array) -> Array:
        """For each row, what turns the log-density of its value into that of its reading."""
        terms = np.full(len(panel.value), -np.log(self.scale.value))
        if self.scale.response == "log":
            terms -= self.scale.origin + self.scale.sign * self.scale.value * panel.value
        elif self.scale.response == "sqrt":
            # A reading of 0 would have infinite density: count it as half the smallest positive one.
            root = np.sqrt(self.decode(panel.value))
            positive = root[root > 1e-9 * self.scale.value]
            terms -= np.log(2 * np.maximum(root, positive.min(initial=self.scale.value) / np.sqrt(2)))
        if self.baseline == "divide":
            terms -= np.log(np.abs(baselines))[panel.unit]
        return np.where(panel.censor == 0, terms, 0.0)

    def to_state(self) -> State:
        return {
            "columns": keep(self.layout, "unit", "time", "time_unit", "censored", "origin"),
            "covariates": [
                keep(item, "column", "kind", "centre", "spread", "levels") for item in self.covariates.items
            ],
            "baseline": self.baseline,
            "scale": keep(self.scale, "time", "value", "origin", "sign", "response", "noisy_start")
            | {"gauge": self.scale.gauge and asdict(self.scale.gauge)},
        }

    @classmethod
    def from_state(cls, columns: State, covariates: list[State], baseline: str | None, scale: State) -> Self:
        items = tuple(Covariate(**item) for item in covariates)
        gauge = Gauge(**scale["gauge"]) if scale.get("gauge") else None
        return cls(Layout(**columns), Covariates(items), baseline, replace(Scale(**scale), gauge=gauge))


def changes(panel: Panel, baselines: Array, baseline: str | None, response: str) -> Array:
    """Each reading relative to its unit's baseline, checked to suit the response scale."""
    change = panel.value
    if baseline == "subtract":
        change = change - baselines[panel.unit]
    elif baseline == "divide":
        if len(bad := np.flatnonzero(baselines <= 0)):
            raise DataError(
                f'baseline="divide" needs positive first readings, and unit {panel.name_units(bad)} has none. '
                'Use baseline="subtract".'
            )
        change = change / baselines[panel.unit]
    bad = np.flatnonzero(change <= 0 if response == "log" else change < 0)
    if response != "identity" and len(bad):
        what = "changes from the baseline" if baseline == "subtract" else "readings"
        raise DataError(
            f"response={response!r} needs {'positive' if response == 'log' else 'non-negative'} {what}, but got "
            f'{change[bad[0]]:g} ({panel.name_rows(bad)}). Use response="identity".'
        )
    return change
