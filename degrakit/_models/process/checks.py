"""What a user should know about a fitted process."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import fdtrc, ndtr

from ..._findings import Finding, caution, note
from ..._numerics import Array
from .likelihood.gamma import MAX_SHAPE, Gamma
from .likelihood.inverse_gaussian import InverseGaussian
from .likelihood.steps import Steps
from .likelihood.time_scales import POWERS, Power
from .likelihood.wiener import Wiener

if TYPE_CHECKING:
    from .fit import ProcessFit

_MAX_TIED = 0.4  # the share of ties; with a third, lives are still within 2% of those from exact readings
_STEPS_PER_PARAMETER = 4  # with fewer, maximum likelihood understates a variance by a quarter or more
_NO_SCATTER = 2e-8  # twice the gamma process's least scale
_MAX_RUNAWAY = 0.02  # the share of units with a negative ν: a fifth of those that B10 counts
# A misfit must be both large and significant.
_RATE_MISFIT, _RATE_Z = 0.15, 4.0  # the units' mean rate from the model's: as a share, and in standard errors
_STRESS_MISFIT, _STRESS_P = 0.1, 1e-3  # the spread of rates that stress still explains, and its F test
_DROPOUT_Z = 3.0  # the sign test that units which stop early stand above the mean path


def process_findings(fit: ProcessFit, steps: Steps) -> Iterator[Finding]:
    """The checks of any process."""
    process = fit.process
    if steps.tied is not None and (share := np.mean(steps.tied > 0)) >= _MAX_TIED:
        yield caution(
            "many_ties",
            f"{share:.0%} of readings repeat the one before, so the gauge is too coarse to show the scatter of "
            "the steps. Keep fewer readings, further apart, or use WienerRE(noise=True).",
        )
    if len(fit.beta) and isinstance(process, InverseGaussian) and steps.panel.scale.gauge is not None:
        yield caution(
            "coarse_gauge",
            "The inverse Gaussian process takes the scatter of rounding for an effect of the stress, which can "
            "move a life by a fifth. Use GammaRE or WienerRE, or record more digits.",
        )
    yield from _heavy_tails(fit)
    size, count = len(fit.coefficients), len(steps.rows)
    if count < _STEPS_PER_PARAMETER * size:
        yield note(
            "few_steps",
            f"Only {count} steps between readings support {size} parameters, so the limits are "
            "wide. A simpler time_scale would narrow them.",
        )
    if process.values[0] + process.error_variance < _NO_SCATTER:
        yield caution(
            "no_scatter", "The paths have no scatter, which a stochastic process needs. Use NLMELeastSquares."
        )
    if isinstance(fit.curve, Power) and not POWERS[0] + 1e-3 < fit.curve.coefficients[1] < POWERS[1] - 0.1:
        yield caution(
            "shape_at_limit",
            'The power of the time scale is at its limit. Give start=, or use time_scale="spline".',
        )
    steps, lambdas = fit.standardised(steps)
    if process.random[0] in fit.estimated and len(steps.counts) > 3:
        rates = process.posterior(steps, lambdas, steps.per_unit).rate[steps.units] / process.prior().rate
        if abs(rates.mean() - 1) > max(_RATE_MISFIT, _RATE_Z * rates.std() / np.sqrt(len(rates))):
            yield caution(
                "effects_misfit",
                f"The units' own rates average {rates.mean():.2f} times the model's, so its random effects do "
                "not suit them. Try another response or family: see compare.",
            )
    if len(fit.beta) and _rates_depend_on_stress(steps, lambdas):
        yield caution(
            "stress_misfit",
            "The units' own rates still depend on the stress, so the model has not captured its effect, and "
            "a life at another stress may be far off. Try another time_scale, covariate term or family.",
        )


def _heavy_tails(fit: ProcessFit) -> Iterator[Finding]:
    """Random effects so wide that the level has no variance (Wiener), no mean (gamma), or runs away."""
    match fit.process:
        case Wiener(inverse_delta=kappa) if kappa > 1:
            yield caution(
                "heavy_tails",
                "Some units wander far more than others (delta is under 1), so the tails of the life are "
                'extremely heavy. Try response="log" or "sqrt", or another family: see compare.',
            )
        case Gamma(inverse_delta=kappa) if kappa > 0.9:
            yield caution(
                "heavy_tails",
                "Units differ so widely (delta is about 1 or less) that the mean path is not to be trusted. "
                "If they were tested at different stresses, name those in covariates=.",
            )
        case InverseGaussian(drift_variance=variance) if (
            share := ndtr(-1 / np.sqrt(variance))
        ) > _MAX_RUNAWAY:
            yield caution(
                "heavy_tails",
                f"Units differ so widely that the model has {share:.0%} of them run away, which distorts the "
                "early percentiles. Use GammaRE, or name any stresses in covariates=.",
            )


def _rates_depend_on_stress(steps: Steps, lambdas: Array) -> bool:
    """The F test of a regression of the units' rates on their mean stress."""
    rates = steps.sum(steps.increments) / steps.sum(lambdas)
    terms = steps.sum(steps.stress.T * lambdas) / steps.sum(lambdas)
    terms = (terms - terms.mean(axis=1, keepdims=True)).T
    slopes, _, rank, _ = np.linalg.lstsq(terms, rates - rates.mean(), rcond=1e-6)
    explained, df = np.var(terms @ slopes), len(rates) - rank - 1
    if rank == 0 or df < 2 or explained < _STRESS_MISFIT**2:
        return False
    return bool(fdtrc(rank, df, explained / rank / max((rates.var() - explained) / df, 1e-300)) < _STRESS_P)


def pseudo_findings(fit: ProcessFit, steps: Steps) -> Iterator[Finding]:
    """The further checks of a fit by pseudo-likelihood."""
    panel = steps.panel
    ends = panel.time[panel.last]
    # Without a threshold the rule may not be known, but the units that stop early still stand highest.
    ahead = (panel.value > fit.mean_path(panel))[panel.last][ends < ends.max()]
    leaving = panel.exit_level is not None and panel.scored.sum() > panel.n_units
    if leaving or 2 * ahead.sum() - len(ahead) > _DROPOUT_Z * np.sqrt(len(ahead)):
        yield caution(
            "informative_dropout",
            "Units leave the test on failing, so late readings come from slow units only, and the "
            'pseudo-likelihood overstates the life. Use method="mle".',
        )
    if fit.process.values[0] * MAX_SHAPE < 2 * steps.from_start().increments.mean():
        yield caution(
            "no_scatter",
            "The pseudo-likelihood puts all the scatter down to differences between units, so Λ, the score and "
            'remaining lives are unreliable. Use method="mle".',
        )


def extrapolation(fit: ProcessFit, t: Array, level: Array, stress: Array) -> Iterator[Finding]:
    """What a result that needs Λ past the last reading rests on."""
    curve = fit.curve
    beyond = t.max() * fit.factor("time", stress) / curve.knots[-1]
    if beyond <= 1 + 1e-9:
        return
    if curve.continuation:
        yield caution(
            "extrapolated",
            f"The {curve.name} time scale is known only up to the last reading, and this result needs it "
            f"{beyond:.3g} times as far. It was continued as a straight line, with {curve.continuation}. "
            'Compare with time_scale="power" or "exponential".',
        )
    elif curve.levels_off and (share := fit.cdf(np.array([1e40]), level[[t.argmax()]], stress)[0]) <= 0.5:
        yield caution(
            "plateau",
            f"The exponential time scale levels off after the last reading, so that only {share:.0%} of units "
            'ever fail. Compare with time_scale="power".',
        )
