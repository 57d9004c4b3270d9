"""Checks of a fitted spread against the units' own fits."""

import numpy as np
from scipy.special import stdtrit

from ..._numerics import Array
from ...exceptions import DataError
from .laws import GAUSSIAN, moments
from .population import Population
from .stages import Stages

_LEAST_RATIO = 1.25  # two standard deviations closer than this agree, however many units there are
_FALSE_ALARM = 2e-4
UNFITTABLE = (
    "The readings do not determine the parameters of this path. Try a simpler path or fewer effects; "
    "for a Custom path, try other initial values."
)


def check_signs(stages: Stages) -> None:
    """Refuse a law of positive numbers for an effect whose fits are not positive."""
    form, location = stages.form, stages.estimate.location
    for j in form.random:
        floor = np.log(1.1e-7) if form.laws[j] == "lognormal" else 0.0
        if form.curve.names[j] == "span" and form.laws[j] == "lognormal":
            continue  # a steep exponential has a tiny span
        if form.laws[j] != "normal" and location[j] <= floor:
            raise DataError(
                f"A {form.laws[j]} effect is positive, but the units' values of {form.curve.names[j]!r} are about "
                "zero or negative. Make it 'normal', or try another path."
            )


def review_shape(population: Population) -> list[str]:
    """A sentence if the path has been pushed to one of its limiting shapes."""
    if not (stopped := population.form.at_limits(population.location)):
        return []
    return [
        f"The readings do not bend as the {population.curve.path._name} path does: its "
        f"{stopped[0]!r} ran to a limit, and is not identified. Try another path, or 'auto'."
    ]


def review_spread(stages: Stages, population: Population) -> list[str]:
    """A sentence for each effect whose spread the readings do not show, or show to be other than fitted."""
    form, n, concerns = stages.form, len(stages.own), []
    for row, (name, law) in enumerate(form.effects.items()):
        location, sd = population.location[form.random[row]], population.sd[row]
        fitted = sd if law in GAUSSIAN else moments(law, location, sd)[1]
        own, error = stages.own_sd[row], stages.error_sd[row]
        ratio = np.hypot(fitted, error) / np.hypot(own, error)  # as the units' fits would show it
        constrained = (
            law == "exponential" or form.structure == "shared" or population is not stages.population
        )
        allowed = max(3.3 * np.sqrt((0.5 if law in GAUSSIAN else 2.5) / (n - 1)), np.log(_LEAST_RATIO))
        if constrained and abs(np.log(ratio)) > allowed:
            compared = f"is {fitted / own:.2g} times that of" if own > 0 else "is not seen in"
            concerns.append(
                f"The fitted spread of {name!r} contradicts the units: it {compared} their own fits, so the early "
                "percentiles are wrong. Use method='two_stage', with covariance='full' and a distribution whose "
                "spread is free, such as 'lognormal'."
            )
        elif stages.excess[row] < 1 and law != "exponential":
            concerns.append(
                f"The spread of {name!r} is not identified: the units' own fits differ little more than their errors "
                "explain. Add readings, or leave it out of effects."
            )
    return concerns


def review_outliers(stages: Stages) -> list[str]:
    """A sentence if one unit, far from the others, accounts for much of a normal or lognormal spread."""
    n, k = stages.own.shape
    for row, (name, law) in enumerate(stages.form.effects.items() if n > 4 else ()):
        squares = stages.own[:, row] ** 2 * n / (n - 1)
        worst = int(np.argmax(squares))
        others = (stages.scatter[row, row] / stages.bessel - squares[worst]) / (n - 2)
        error = stages.noise * stages.inverse[worst, row, row] * stages.kept[worst, row, row]
        extreme = squares[worst] > stdtrit(n - 2, _FALSE_ALARM / (2 * n * k)) ** 2 * (others + error)
        if law in GAUSSIAN and extreme and squares[worst] > (_LEAST_RATIO**2 - 1) * (n - 2) * others:
            return [
                f"Unit {stages.panel.name_units(np.array([worst]))} lies far from the others in {name!r}, and alone "
                "widens the fitted spread, which sets the early percentiles. Check its readings, and compare a fit "
                "without it."
            ]
    return []


def review_sparseness(stages: Stages) -> list[str]:
    """A sentence if most units are too short to fit, and the path is not linear in the effects."""
    form = stages.form
    short = np.mean(stages.counts < len(form.random))
    linear = all(
        law == "normal" and name in form.curve.proportional for name, law in form.working.effects.items()
    )
    if linear or short <= 0.5:
        return []
    return [
        f"{short:.0%} of units have fewer readings than effects, which biases least squares. "
        "Use NLMEMaximumLikelihood."
    ]


def widening(residual: Array, value: Array) -> float:
    """The evidence, in standard errors, that the scatter grows along the path (Koenker's test)."""
    return float(np.corrcoef(residual**2, value - residual)[0, 1] * np.sqrt(len(residual)))


def review_scatter(pooled: Stages) -> list[str]:
    """A sentence if the scatter of a destructive test changes along the path."""
    if not abs(widening(pooled.columns[-1], pooled.panel.value)) > 3:
        return []
    return [
        "The scatter changes as units degrade, so they differ in more than their level. "
        "Use NLMEMaximumLikelihood with a random rate, or another response."
    ]
