"""A start that is not known: each unit's level at time 0, and their mean and variance."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._numerics import Array
from ..._numerics.delta import difference_steps
from .likelihood.process import Process
from .likelihood.steps import Steps

if TYPE_CHECKING:
    from .fit import ProcessFit


class _Lead(NamedTuple):
    """What the curve and the stress say of the way to each unit's first reading, and of its steps after that."""

    increments: Array
    lambdas: Array
    height: Array
    """Λ at the first reading."""
    divergence: Array
    """Λ where the paths diverge."""
    mean_factor: Array
    scale_factor: Array

    @classmethod
    def of(cls, fit: ProcessFit, steps: Steps) -> _Lead:
        panel = steps.panel
        (steps, lambdas), stress = fit.standardised(steps), panel.stress[panel.first]
        height = fit.curve(fit.factor("time", stress) * panel.time[panel.first])
        others = fit.divergence_height, fit.factor("mean", stress), fit.factor("scale", stress)
        return cls(steps.increments, lambdas, height, *np.atleast_1d(*others))

    def starts(self, process: Process, steps: Steps) -> tuple[Array, Array]:
        """As :func:`starts`. The fields and the parameters may have a first axis, for several fits."""
        panel = steps.panel
        own = process.posterior(replace(steps, increments=self.increments), self.lambdas, steps.per_unit)
        together = np.minimum(self.height, self.divergence)
        change = own.rate * (self.height - together) + process.prior().rate * together
        variance = self.scale_factor**2 * own.variance(self.mean_factor * (self.height - together))
        levels = panel.value[panel.first] - self.mean_factor * self.scale_factor * change
        return levels, process.error_variance + variance


def starts(fit: ProcessFit, steps: Steps) -> tuple[Array, Array]:
    """Each unit's level at time 0, extrapolated from its first reading, and the variance of its error."""
    panel = steps.panel
    if panel.time[panel.first].any():
        return _Lead.of(fit, steps).starts(fit.process, steps)
    return panel.value[panel.first], np.full(panel.n_units, fit.process.error_variance)


def estimate_start(fit: ProcessFit, steps: Steps) -> tuple[tuple[float, float], float]:
    """The fit's ``start`` and ``divergence_time``.

    That time leaves the starts least scattered, which makes them uncorrelated with the rates.
    """
    time = 0.0
    if steps.panel.time[steps.panel.first].all():
        shares = np.linspace(0, 1, 17)
        heights = shares * fit.curve(fit.curve.knots[:1])
        levels, errors = _Lead.of(fit, steps)._replace(divergence=heights[:, None]).starts(fit.process, steps)
        best = np.argmin(np.maximum(levels.var(axis=1), errors.mean(axis=1)) * (1 + 1e-6 * shares))
        time = float(fit.curve.inverse(heights[[best]])[0]) if best else 0.0
        mean, variance = _moments(levels[best], errors[best]).tolist()
    else:
        mean, variance = _moments(*starts(fit, steps)).tolist()
    return (mean, variance if variance > 1e-20 else 0.0), time


def with_start(fit: ProcessFit, steps: Steps, core: Array) -> Array:
    """The covariance of the fit's ``vector``, from that of its coefficients.

    The start's mean and variance are those of a sample, and also move with the curve that reaches back.
    """
    if fit.start is None:
        return core
    panel, size = steps.panel, len(core)
    carried = np.eye(size + 2, size)
    if panel.time[panel.first].any() or fit.process.error_variance:
        shifts = difference_steps(fit.coefficients, core.diagonal())
        levels, errors = _shifted_starts(fit, steps, shifts)
        moments = _moments(levels, errors)
        np.divide(moments[:, 1:] - moments[:, :1], shifts, out=carried[size:], where=shifts > 0)
        carried[-1] *= fit.start[1] > 0
        levels, errors = levels[0], errors[0]
    else:
        levels, errors = starts(fit, steps)
    variance = levels.var() if panel.n_units > 1 else errors.mean()
    sampling = np.append(np.zeros(size), [variance, 2 * variance**2]) / panel.n_units
    return carried @ core @ carried.T + np.diag(sampling)


def _shifted_starts(fit: ProcessFit, steps: Steps, shifts: Array) -> tuple[Array, Array]:
    """:func:`starts` at the fit's coefficients, and then with each shifted in turn."""
    points = fit.coefficients + np.eye(len(shifts) + 1, len(shifts), -1) * shifts
    shared, lead = len(shifts) - len(fit.estimated), _Lead.of(fit, steps)
    leads = [lead, *(_Lead.of(fit.at(point), steps) for point in points[1 : shared + 1])]
    leads += [lead] * len(fit.estimated)
    values: dict[str, Any] = dict(zip(fit.estimated, points.T[shared:, :, None], strict=True))
    return _Lead(*map(np.array, zip(*leads, strict=True))).starts(replace(fit.process, **values), steps)


def _moments(levels: Array, errors: Array) -> Array:
    """The mean of the starts, and their variance less that of their errors."""
    return np.array([levels.mean(axis=-1), levels.var(axis=-1) - errors.mean(axis=-1)])
