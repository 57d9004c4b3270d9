"""A process on a time scale under stress, and its log-likelihood as a function of all the coefficients."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from ...._numerics import Array
from ...._panel import Panel
from .gamma import Gamma
from .mixing import MAX_KAPPA
from .process import PRESENT, Likelihood, Process
from .steps import Steps
from .time_scales import Linear, Pullback, TimeScale
from .wiener import Wiener

_MIN_LAMBDA = 1e-40  # a step over which Λ is flat still has a density


Record = TypeVar("Record")


def changed(record: Record, **changes: Any) -> Record:
    """``replace`` in a fraction of the time, for a dataclass that caches and checks nothing."""
    other = object.__new__(type(record))
    vars(other).update(vars(record), **changes)
    return other


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A time scale, a process and the effect of stress, and how the solver came to them."""

    curve: TimeScale
    process: Process
    estimated: tuple[str, ...]
    """The parameters of the process that are estimated."""
    covariate_effect: str = "time"
    """What exp(x′β) multiplies: "time", each step's "mean" through its λ, or its "scale"."""
    beta: Array = field(default_factory=lambda: np.empty(0))
    converged: bool = True
    n_iter: int = 0
    maximum: float = -np.inf
    """The log-likelihood that the solver reached. It is not saved."""

    @property
    def coefficients(self) -> Array:
        """Those of the curve, then ``beta``, then the ``estimated`` parameters."""
        own = [getattr(self.process, name) for name in self.estimated]
        return np.array(self.curve.coefficients.tolist() + self.beta.tolist() + own, dtype=float)

    def at(self, coefficients: Array, **others: Any) -> Self:
        """The same model at other coefficients, of which any surplus is ignored."""
        split = len(self.curve.coefficients)
        end = split + len(self.beta)
        values: dict[str, Any] = dict(zip(self.estimated, coefficients[end:].tolist(), strict=False))
        curve, process = self.curve.moved(coefficients[:split]), changed(self.process, **values)
        return changed(self, curve=curve, process=process, beta=coefficients[split:end], **others)

    @property
    def likelihood_form(self) -> Hashable:
        """Equal for estimates of different samples that one ``LogLikelihood`` can serve."""
        curve = self.curve
        knots = None if isinstance(curve, Linear) else curve.knots.tobytes()
        return object() if len(self.beta) else (curve.name, knots, self.estimated)

    def acts_on(self, what: str) -> bool:
        """Whether there is a stress, and it multiplies this."""
        return self.covariate_effect == what and len(self.beta) > 0

    def factor(self, what: str, stress: Array) -> Any:
        """What a stress multiplies the "time", the "mean" or the "scale" by."""
        return np.exp(stress @ self.beta) if self.acts_on(what) else 1.0

    def clock(self, panel: Panel) -> Array:
        """The time of each reading, as Λ takes it."""
        return panel.clock(self.beta)[0] if self.acts_on("time") else panel.time

    def standardised(self, steps: Steps) -> tuple[Steps, Array]:
        """The steps as they would be with no stress on their scale, and the λ of each."""
        begin, end = steps.ends(self.curve(self.clock(steps.panel)))
        if self.acts_on("scale"):
            steps = replace(steps, increments=steps.increments / self.factor("scale", steps.stress))
        return steps, np.maximum(end - begin, _MIN_LAMBDA) * self.factor("mean", steps.stress)

    @property
    def follows_one_unit(self) -> bool:
        """Whether the search has found that the likelihood has no maximum.

        A free-form curve can pass through all of one unit's readings. If each unit has its own diffusion, that
        unit's falls to 0, and unless the others are many, it gains more than they lose.
        """
        free = self.curve.continuation is not None and isinstance(self.process, Wiener)
        return free and self.process.values[2] > 0.99 * MAX_KAPPA

    @property
    def has_sufficient_statistics(self) -> bool:
        """Whether a few sums for each group give the likelihood."""
        plain = isinstance(self.curve, Linear) and not len(self.beta)
        return plain and isinstance(self.process, Wiener) and "noise_variance" not in self.estimated


class LogLikelihood:
    """That of some steps, for the models that differ from an estimate only in their coefficients."""

    def __init__(self, steps: Steps, estimate: Estimate) -> None:
        self.steps, self.estimate = steps, estimate
        self.split = len(estimate.curve.coefficients)
        self.end = self.split + len(estimate.beta)
        self.summed = estimate.has_sufficient_statistics
        self.slots = [estimate.process.names.index(name) for name in estimate.estimated]
        self.lambdas = None if self.summed or estimate.acts_on("time") else steps.lambdas(estimate.curve)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Each group's log-likelihood, (n_points, n_groups), and the gradient of each sample's total.

        ``points`` and the gradient are (n_points·n_samples, p). Steps under stress must be of one sample.
        """
        steps, own = self.steps, points[:, self.end :].T + PRESENT
        values = [np.zeros((len(points) // len(steps.parts), 1))] * len(self.estimate.process.names)
        for slot, column in zip(self.slots, own, strict=True):
            values[slot] = steps.of_groups(column)
        found, d_shared = self._chain_rule(points, values)
        d_own = steps.per_sample(np.array([found.d_parameters[slot] for slot in self.slots]))
        return found.value, np.concatenate([d_shared, d_own.reshape(-1, len(points)).T], axis=1)

    def _chain_rule(self, points: Array, values: list[Array]) -> tuple[Likelihood, Array]:
        """The likelihood, and its gradient in the curve's coefficients and ``beta``."""
        steps, estimate, process = self.steps, self.estimate, self.estimate.process
        if self.summed:
            found = Wiener.linear_log_likelihood(steps, steps.of_groups(points[:, 0]), values)
            return found, steps.per_sample(found.d_lambdas).reshape(-1, 1)
        lambdas, pullback = (
            self.lambdas(points[:, : self.split]) if self.lambdas else self._accelerated(points)
        )
        lambdas, beta = np.maximum(lambdas, _MIN_LAMBDA), points[:, self.split : self.end]
        if estimate.acts_on("mean"):
            factor = np.exp(beta @ steps.stress.T)
            found = process.log_likelihood(steps, lambdas * factor, values)
            d_lambdas = found.d_lambdas * factor
            return found, np.hstack([pullback(d_lambdas), (d_lambdas * lambdas) @ steps.stress])
        if estimate.acts_on("scale"):
            scaled = replace(steps, increments=steps.increments / np.exp(beta @ steps.stress.T))
            found = process.log_likelihood(scaled, lambdas, values)
            found = found._replace(value=found.value - log_jacobian(steps, beta))
            d_beta = Gamma.d_log_scale(scaled, lambdas, values) @ steps.stress
            return found, np.hstack([pullback(found.d_lambdas), d_beta])
        found = process.log_likelihood(steps, lambdas, values)
        return found, pullback(found.d_lambdas)

    def _accelerated(self, points: Array) -> tuple[Array, Pullback]:
        """The λ when stress acts on time; the pullback covers ``beta`` too."""
        steps, parts = self.steps, []
        for point in points:
            curve = self.estimate.curve.moved(point[: self.split])
            clock, d_clock = steps.panel.clock(point[self.split : self.end])
            begin, end = steps.ends(np.where(clock > 0, curve.slope(clock), 0.0)[:, None] * d_clock)
            parts.append((*curve.lambdas(*steps.ends(clock))(point[None, : self.split]), end - begin))

        def pullback(gradients: Array) -> Array:
            pairs = zip(gradients, parts, strict=True)
            return np.array([np.append(own(row[None]), row @ d_beta) for row, (_, own, d_beta) in pairs])

        return np.concatenate([part[0] for part in parts]), pullback


def log_jacobian(steps: Steps, beta: Array) -> Array:
    """What each group's log-likelihood loses when stress multiplies the scale of its steps."""
    logs = beta @ steps.stress.T
    return steps.sum(logs if steps.tied is None else logs * (steps.tied == 0))
