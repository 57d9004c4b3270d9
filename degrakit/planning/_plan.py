"""A plan as its distinct schedules, and the question that the test is to answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._core.fit import Fit
from .._core.life import Condition, read_level
from .._core.validation import check_number
from .._estimator.assumed import named_shapes
from .._estimator.unwrap import unwrap
from .._inference.resampling import apply_exit_rule
from .._numerics import Array
from .._panel import Panel
from .._panel.later import later_schedule
from ..exceptions import DataError
from ._draws import BalancedDraws


@dataclass(frozen=True, eq=False)
class Plan:
    """So many units on each of some schedules."""

    schedules: Panel
    """A unit for each, in an order that owes nothing to ids or rows."""
    counts: Array

    @classmethod
    def of(cls, panel: Panel) -> Plan:
        rows = np.split(np.column_stack([panel.time, panel.stress]).round(12), panel.first[1:])
        alike: dict[tuple[float, ...], list[int]] = {}
        for unit, schedule in enumerate(rows):
            alike.setdefault(tuple(schedule.ravel().tolist()), []).append(unit)
        groups = [alike[key] for key in sorted(alike)]
        return cls(panel.take(np.array([group[0] for group in groups])), np.array(list(map(len, groups))))

    @property
    def n_units(self) -> int:
        return int(self.counts.sum())

    @property
    def length(self) -> float:
        """In the user's time."""
        return float(self.schedules.time.max() * self.schedules.scale.time)

    def stretched(self, length: float) -> Plan:
        """The same readings, spread over a test of another length."""
        time = self.schedules.time * length / self.length
        return replace(self, schedules=replace(self.schedules, time=time))

    def run(self, truth: Fit, rng: np.random.Generator | None = None) -> Panel:
        """Simulated readings: by default, those of a test with no luck in it."""
        panel = replace(self.schedules.take(np.repeat(np.arange(len(self.counts)), self.counts)), ids=None)
        value = truth.simulate(panel, rng or BalancedDraws(self.counts, self.schedules.counts))
        return apply_exit_rule(panel.with_values(value))


class Outcome(NamedTuple):
    """The fit of a simulated test, with the question in that test's own scale."""

    fit: Fit
    panel: Panel
    condition: Condition
    life: float
    """In the user's time."""


class Question:
    """A percentile of life at a use condition, under a model that is taken as true."""

    def __init__(self, model: Any, p: float, at: Any) -> None:
        check_number("p", p, 0, 1)
        self.p, self.inner = np.array([p], dtype=float), unwrap(model)
        self.state = self.inner.model._state()  # of a blend, the heaviest model's own
        self.truth, self.threshold = self.state.fit, self.inner.threshold(None)
        self.condition = self.state.condition(self.threshold, self.inner.stress(at))
        if (failed := self.condition.raw_cdf(self.truth, np.zeros(1))[0]) >= p:
            raise DataError(
                f"{failed:.2%} of units start past the threshold, which is more than p={p:g}. Raise p."
            )
        self.time = self.condition.quantile(self.truth, self.p)
        self.life = float(self.time[0] * self.state.encoding.scale.time)
        if not 0 < self.life < np.inf:
            raise DataError(
                f"Under this model the fraction p={p:g} never fails, so no test can find that life."
            )
        self.state.warn_if_extrapolated(self.condition, self.time)
        self.estimator = clone(self.inner.model).set_params(**named_shapes(self.inner.model, self.truth))

    def schedule(self, X: Any) -> tuple[Panel, Array]:
        """The rows of a plan in the model's scale, and the place of each. Readings are taken as not rounded."""
        panel, rows = later_schedule(self.state.training, self.inner.transform(X))
        stress, encoding = panel.stress[panel.time > 0], self.state.encoding
        if not len(stress):
            raise DataError("Every reading of the plan is at time 0, so it shows no trend. Add later ones.")
        if stress.shape[1] and np.linalg.matrix_rank(stress - stress[0]) < stress.shape[1]:
            raise DataError(
                f"In the plan, the covariates {encoding.covariates.columns} do not vary, or vary together, after time "
                "0, so their effects cannot be estimated. Add units at another level."
            )
        if panel.destructive and panel.counts.max() > 1:
            raise DataError(
                "The model is of one reading a unit, so it does not tell a unit's own level from noise, and the plan "
                "reads units again. Give each reading its own unit, or state a model with a 'noise_sd'."
            )
        if encoding.baseline and panel.known_start and panel.time[panel.first].any():
            raise DataError("With baseline=, every unit needs a reading at time 0. Add those to the plan.")
        return replace(panel, scale=replace(panel.scale, gauge=None)), rows

    def plan(self, X: Any) -> Plan:
        plan = Plan.of(self.schedule(X)[0])
        self.check_size(plan.n_units)
        return plan

    def check_size(self, n_units: int) -> None:
        if n_units < (least := self.estimator._min_units()):
            raise DataError(
                f"The plan has {n_units} unit, and the spread between units needs at least {least}."
            )

    def outcome(self, panel: Panel) -> Outcome:
        """Fit simulated readings, scaled as ``fit`` would scale them, with the shape held."""
        end, size = panel.time.max(), float(np.sqrt(np.mean(panel.value**2)))
        low, high = panel.stress.min(axis=0), panel.stress.max(axis=0)
        centre, spread = (low + high) / 2, (high - low) / 2
        scale = replace(panel.scale, time=panel.scale.time * end, value=panel.scale.value * size)
        panel = replace(
            panel,
            time=panel.time / end,
            value=panel.value / size,
            stress=(panel.stress - centre) / spread,
            scale=scale,
            destructive=bool(panel.counts.max() == 1),
            exit_level=panel.exit_level and panel.exit_level / size,
        )
        fit = self.estimator._fit_panel(panel)
        level = read_level(self.threshold, replace(self.state.encoding, scale=scale), fit)
        condition = Condition(level, (self.condition.stress - centre) / spread)
        life = condition.quantile(fit, self.p, self.life / scale.time)[0] * scale.time
        if not 0 < life < np.inf:
            raise DataError("The fit gives no finite life.")
        return Outcome(fit, panel, condition, float(life))
