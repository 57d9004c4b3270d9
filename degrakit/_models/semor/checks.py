"""What a user should know about a fitted frailty model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._findings import Finding, caution
from ..._numerics import Array
from ..._panel import Panel
from .likelihood.population import Population
from .solver.equations import frailty_error_variance
from .solver.gauss_newton import at_bounds
from .solver.problem import Point, aged_units

if TYPE_CHECKING:
    from .fit import SemorFit

_NOISE_SHARE = 0.5  # of the variance of the fitted frailties, past which it is mostly their own error
_HARMLESS_ERROR = 0.02  # in a frailty, and so in a life
_STIFF_KNOTS = 2  # a curve with no more cannot mimic a step in stress
_OVERHANG = 0.02  # of the range of the curve, by which a level may pass it unremarked


def findings(fit: SemorFit, panel: Panel, point: Point) -> Iterator[Finding]:
    """The checks of a fit, where ``point`` is its least-squares problem on ``panel``."""
    if len(unread := np.flatnonzero(~aged_units(panel))):
        message = f"Units with no reading after time 0 ({panel.name_units(unread)}) were left out."
        yield caution("units_left_out", message)
    lowest, highest = fit.frailty_bounds
    if len(held := np.flatnonzero(np.logical_or(*at_bounds(fit.frailties, lowest, highest)))):
        yield caution(
            "frailty_at_bound",
            f"The frailties of some units ({point.problem.panel.name_units(held)}) are held at "
            f"frailty_bounds=({lowest:g}, {highest:g}). Check those units, or widen the bounds.",
        )
    error_variance = frailty_error_variance(point)[0]
    if error_variance > max(_NOISE_SHARE * fit.frailties.var(ddof=1), _HARMLESS_ERROR**2):
        yield caution(
            "noise_dominates",
            "Noise explains most of the spread of the frailties, so early failures may be overstated. "
            "Use NLMEMaximumLikelihood or WienerRE, which tell the two apart.",
        )
    if len(fit.beta) and fit.n_knots > _STIFF_KNOTS and not point.problem.centred_stress.any(axis=1).all():
        yield caution(
            "stress_confounded",
            "All units start at one stress, and a curve with this many knots can mimic its later steps, so the "
            "effect of stress is less sure than its interval says. Use fewer knots, or a parametric path.",
        )


def extrapolation(population: Population, clock: Array, level: Array) -> Iterator[Finding]:
    """What a result that needs the curve outside its knots rests on."""
    curve, frailty = population.curve, population.frailty
    margin = _OVERHANG * (curve.top - curve.intercept)
    oldest = clock * (frailty.centres[-1] + 2 * frailty.bandwidth)
    if ((level > curve.top + margin) & (oldest > curve.knots[-1])).any():
        yield caution(
            "extrapolated",
            "The threshold lies beyond the fitted curve, which was continued as time to the power "
            f"{curve.continuation[0]:.2g}, following its later part. The readings cannot show that it goes on "
            "so, and intervals do not allow for another shape. Test for longer, or compare with a parametric path.",
        )
    elif curve.knots[0] > 0 and (level < curve.intercept - margin).any():
        yield caution(
            "extrapolated",
            "The threshold lies before the first readings, so the curve was continued back as a straight line.",
        )
