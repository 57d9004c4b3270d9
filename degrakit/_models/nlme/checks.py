"""What the readings say against a fit. A singular covariance is not a finding."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from ..._findings import Finding, caution
from ..._numerics import Array
from ..._numerics.delta import delta_variance
from ..._numerics.least_squares import inverses, steady_inverse
from ..._panel import Panel
from ...exceptions import DataError
from ...paths import Paris, _Path
from .likelihood.distributions import GAUSSIAN, moments
from .likelihood.marginal import information
from .likelihood.population import LEAST_LEVEL, Population, Theta
from .likelihood.posterior import Posterior
from .solver.mean_curve import LeastSquares, variance_places
from .solver.stages import SecondStage
from .solver.start import Estimate

ENOUGH = 500  # units on which a costly check or choice is made
_Z = 3.3  # standard errors that a sound model passes once in a thousand fits
_LEAST_RATIO = 1.25  # two standard deviations closer than this agree, however many units there are
_FALSE_ALARM = 2e-4  # the chance that normal effects show an outlying unit
_CONFOUNDED = 1e-3  # the least eigenvalue of the variances' scaled information at which they are told apart
_UNITS_PER_TIME = 4  # below this, the error of a sample covariance makes Theorem 3's limits too narrow
_AGREE = (0.8, 2.0)  # ratios of a rival path's life that need no warning; a shorter one is the greater risk
_WITNESSES = 2  # units that must show a phase or a group; one alone may be a freak
_VAGUE = 0.5  # the relative standard error at which a parameter is within two of them of 0
UNFITTABLE = (
    "The readings do not determine the parameters of this path. Try a simpler path or fewer effects; "
    "for a Custom path, try other initial values."
)


def is_sparse(panel: Panel) -> bool:
    """Whether most units have no more than two readings."""
    counts = panel.counts - (panel.known_start & (panel.time[panel.first] == 0))
    return bool(2 * np.count_nonzero(counts <= 2) > panel.n_units)


def koenker_z(residual: Array, value: Array) -> float:
    """The evidence, in standard errors, that the scatter grows along the path (Koenker 1981)."""
    return float(np.corrcoef(residual**2, value - residual)[0, 1] * np.sqrt(len(residual)))


# Refusals


def check_signs(estimate: Estimate) -> None:
    """Refuse a distribution on positive numbers for an effect whose fits are not positive."""
    for j, (name, distribution) in zip(estimate.form.random, estimate.form.effects.items(), strict=True):
        if distribution == "normal" or (name, distribution) == ("span", "lognormal"):
            continue  # a steep exponential has a tiny span
        if estimate.location[j] <= (np.log(1.1 * LEAST_LEVEL) if distribution == "lognormal" else 0.0):
            raise DataError(
                f"A {distribution} effect is positive, but the units' values of {name!r} are about "
                "zero or negative. Make it 'normal', or try another path."
            )


def check_destructive(path: _Path, effects: Mapping[str, str] | None) -> None:
    if effects is not None and effects.get("level", "normal") != "normal":
        raise DataError(
            "With one reading a unit, the level's distribution is that of the scatter, which is normal. "
            "Use effects={'level': 'normal'}, with response='log' for a lognormal one."
        )
    if isinstance(path, Paris):
        raise DataError(
            "path='paris' needs several readings a unit, since its level sets its pace. Use path='exponential'."
        )


# Findings of any method


def review_rivals(candidates: Sequence[Estimate], level: Array, stress: Array) -> Iterator[Finding]:
    """Paths that fit about equally well, but whose median units reach ``level`` at very different times."""
    if len(candidates) < 2:
        return
    times = np.array([one.form.curve.time_to(level, one.centre.medians()) for one in candidates])[:, 0]
    times /= np.exp([stress @ one.beta for one in candidates])
    ratios = np.where(np.isnan(times / times[0]), 1.0, times / times[0])
    worst = int(ratios.argmin() if ratios.min() < _AGREE[0] else ratios.argmax())
    if not _AGREE[0] <= (ratio := ratios[worst]) <= _AGREE[1]:
        chosen, rival = (candidates[place].form.curve.path._name for place in (0, worst))
        outcome = (
            f"gives {ratio:.2g} times the life"
            if 0 < ratio < np.inf
            else "differs on whether units fail at all"
        )
        yield caution(
            "rival_shape",
            f"The life is extrapolated along path={chosen!r}, but path={rival!r} fits the readings about as well and "
            f"{outcome}. Name the path that the physics calls for, or use Bootstrap, whose limits allow for "
            "the choice.",
        )


def _review_shape(theta: Theta, panel: Panel, covariance: Callable[[], Array]) -> Iterator[Finding]:
    """At most one reason why the readings do not identify the path. ``covariance`` is that of a fit's vector."""
    population, path = theta.population, theta.population.curve.path
    if path._last_phase and (reason := _unseen_phase(theta, panel, covariance())):
        yield caution(
            "shape_not_seen",
            f"The readings do not identify the {path._name} path: {reason}. Beyond them the curve is a guess, and "
            "its limits may be too narrow. Test for longer, or try a simpler path.",
        )
        return
    for name in population.form.at_bounds(population.location)[:1]:
        yield caution(
            "shape_at_limit",
            f"The readings do not bend as the {path._name} path does: its "
            f"{name!r} ran to a limit, and is not identified. Try another path, or 'auto'.",
        )


def _unseen_phase(theta: Theta, panel: Panel, covariance: Array) -> str | None:
    """Why the readings do not show the change of phase, or the parameters that rule the path after it."""
    population, form, curve = theta.population, theta.population.form, theta.population.curve
    path, size = curve.path, len(population.location)
    covariance, ending = covariance[:size, :size], path._solvable[0]

    def turn(location: Array) -> Array:
        return np.array([curve.turn(replace(population, location=location).medians())])

    if path._timing in curve.names:
        # Wald's test of a straight line. Its bar is high, since the time of the turn was sought.
        variance = delta_variance(turn, population.location, covariance)
        if not turn(population.location) ** 2 > _Z**2 * variance:
            return "they show no clear change of pace"
    if ending in curve.names:
        posterior = Posterior(*theta, panel)
        if np.count_nonzero(posterior.clock[panel.last] >= curve.in_sight(posterior.params())) < _WITNESSES:
            return f"fewer than {_WITNESSES} units have reached {path._last_phase}, so its {ending!r} is not in sight"
    for j, name in enumerate(curve.names):
        relative = covariance[j, j] / (1.0 if j in form.logged else population.location[j] ** 2)
        if name in (ending, path._timing) and not relative < _VAGUE**2:
            return f"they do not determine its {name!r}"
    return None


def _changing_scatter(residual: Array, value: Array, limit: float, remedy: str) -> Iterator[Finding]:
    if abs(koenker_z(residual, value)) > limit:
        message = "The scatter changes as units degrade, but the fit has them differ only in level."
        yield caution("changing_scatter", f"{message} {remedy}")


def _contradicted_spread(name: str, comparison: str, method: str = "") -> Finding:
    return caution(
        "spread_mismatch",
        f"The fitted spread of {name!r} contradicts the units{comparison}, so the early percentiles are wrong. "
        f"Use {method}covariance='full' and a distribution whose spread is free, such as 'lognormal'.",
    )


def one_group(name: str, n_units: int) -> Finding:
    return caution(
        "one_group",
        f"The {n_units} units do not show a second group in {name!r}, so one lognormal distribution was fitted. "
        f"A weak group may still be up to {1 - 0.05 ** (1 / n_units):.0%} of all units, or lie too near the rest to "
        "be told from them. Test more units to rule that out.",
    )


def review_groups(chances: Array, panel: Panel) -> Iterator[Finding]:
    """A group that is one unit, given the chance that each unit is weak."""
    for group, members in (("weak", chances), ("main", 1 - chances)):
        if round(members.sum()) < _WITNESSES:
            yield caution(
                "outlying_units",
                f"Unit {panel.name_units(np.argsort(members)[-1:])} alone makes the {group} group, so that "
                "group's share is barely known, and the limits of percentiles near it may be too narrow. Check its "
                "readings, and test more units.",
            )


# Least squares


def review_least_squares(fit: SecondStage, result: LeastSquares, method: str) -> Iterator[Finding]:
    """A result against the units' own fits."""
    if fit.form.random and method != "two_stage":
        yield from _review_mean_curve(result, fit.panel.n_units, method)
    yield from _review_shape(result.theta, fit.panel, lambda: result.covariance)
    if not fit.form.random:
        remedy = "Use NLMEMaximumLikelihood with a random rate, or another response."
        yield from _changing_scatter(fit.residuals, fit.panel.value, 3.0, remedy)
        return
    yield from _review_spreads(fit, result.theta.population)
    if method == "two_stage":
        yield from _review_units(fit)


def _review_mean_curve(result: LeastSquares, n_units: int, method: str) -> Iterator[Finding]:
    population, variances = result.theta.population, variance_places(result.theta.population.form)
    if not result.identified:
        yield caution(
            "spread_not_in_mean",
            f"The spread of {list(population.form.effects)} is not identified by the mean curve, which is all that "
            f"method={method!r} fits, so it was taken from the units' own fits. "
            "method='two_stage' does that throughout.",
        )
    elif (result.covariance.diagonal()[variances] > population.vector[variances] ** 2).any():
        yield caution(
            "spread_not_in_mean",
            "The spread between units is barely identified by the mean curve: its standard error exceeds it. "
            "Use method='two_stage'.",
        )
    if n_units < _UNITS_PER_TIME * result.n_sample_weights:
        yield caution(
            "noisy_weights",
            "The weights come from few units for so many reading times, so the large-sample limits are too "
            "narrow. Use Bootstrap, or method='two_stage'.",
        )


def _review_spreads(fit: SecondStage, population: Population) -> Iterator[Finding]:
    """Each effect whose spread the readings do not show, or show to be other than fitted."""
    constrained = fit.form.structure == "shared" or population is not fit.theta.population
    for row, (name, distribution) in enumerate(fit.form.effects.items()):
        gaussian, own, error = distribution in GAUSSIAN, fit.free_sd[row], fit.error_sd[row]
        fitted = population.sd[row] if gaussian else moments(*population.marginals[row])[1]
        ratio = np.hypot(fitted, error) / np.hypot(own, error)  # as the units' fits would show it
        # The variance of the log of a sample's sd is 1/2n, or up to five times that for a skewed effect.
        allowed = max(
            _Z * np.sqrt((0.5 if gaussian else 2.5) / (fit.panel.n_units - 1)), np.log(_LEAST_RATIO)
        )
        if (constrained or distribution == "exponential") and abs(np.log(ratio)) > allowed:
            compared = f"is {fitted / own:.2g} times that of" if own > 0 else "is not seen in"
            yield _contradicted_spread(name, f": it {compared} their own fits", "method='two_stage', with ")
        elif fit.variance_z[row] < 1 and distribution != "exponential":
            yield caution(
                "no_spread",
                f"The spread of {name!r} is not identified: the units' own fits differ little more than their errors "
                "explain. Add readings, or leave it out of effects.",
            )


def _review_units(fit: SecondStage) -> Iterator[Finding]:
    """One unit that accounts for much of a spread, by Grubbs's test; and units too short to fit."""
    (n, k), form = fit.deviations.shape, fit.form
    for row, (name, distribution) in enumerate(form.effects.items() if n > 4 else ()):
        squares = fit.deviations[:, row] ** 2 * n / (n - 1)
        worst = int(np.argmax(squares))
        others = (fit.scatter[row, row] / fit.bessel - squares[worst]) / (n - 2)
        error = fit.noise_variance * fit.inverse[worst, row, row] * fit.shrinkage[worst, row, row]
        extreme = squares[worst] > stdtrit(n - 2, _FALSE_ALARM / (2 * n * k)) ** 2 * (others + error)
        if distribution in GAUSSIAN and extreme and squares[worst] > (_LEAST_RATIO**2 - 1) * (n - 2) * others:
            yield caution(
                "outlying_units",
                f"Unit {fit.panel.name_units(np.array([worst]))} lies far from the others in {name!r}, and alone "
                "widens the fitted spread, which sets the early percentiles. Check its readings, and compare a fit "
                "without it.",
            )
            break
    linear = all(
        one == "normal" and name in form.curve.linear_in for name, one in form.gaussian.effects.items()
    )
    if not linear and (short := np.mean(fit.counts < k)) > 0.5:
        yield caution(
            "short_records",
            f"{short:.0%} of units have fewer readings than effects, which biases least squares. "
            "Use NLMEMaximumLikelihood.",
        )


# Maximum likelihood


def review_maximum(theta: Theta, panel: Panel, order: int) -> Iterator[Finding]:
    form = theta.population.form
    yield from _review_shape(theta, panel, lambda: steady_inverse(information(theta, panel, order)))
    if not form.random:
        yield from _review_scatter(theta, panel)
    elif is_sparse(panel):
        yield from _review_variances(theta, panel.spaced(ENOUGH), order)
    if form.structure == "shared" or form.pinned.any():
        yield from _review_constraint(theta, panel.spaced(ENOUGH))


def _review_scatter(theta: Theta, panel: Panel) -> Iterator[Finding]:
    residual = Posterior(*theta, panel).linearised(np.empty((panel.n_units, 0)))[1]
    # Censoring cuts one tail off the exact readings, unless their path is far from every bound.
    path, clear = panel.value - residual, panel.censor == 0
    for side in (1, -1):
        if (marked := panel.censor == side).any():
            clear &= side * path < np.median(side * panel.value[marked]) - np.sqrt(theta.noise_variance)
    if clear.sum() >= 10:
        remedy = "Try another response, or let the path's rate or span vary in effects."
        yield from _changing_scatter(residual[clear], panel.value[clear], _Z, remedy)


def _review_variances(theta: Theta, panel: Panel, order: int) -> Iterator[Finding]:
    population = theta.population
    places = [*range(len(population.location), len(population.vector)), -1]
    block = information(theta, panel, order)[places][:, places]
    sizes = np.sqrt(np.abs(block.diagonal()) + 1e-300)
    if not np.linalg.eigvalsh(block / np.outer(sizes, sizes))[0] > _CONFOUNDED:
        yield caution(
            "confounded_spread",
            f"The readings cannot tell the spread of {' and '.join(map(repr, population.form.effects))} from their "
            "other scatter. Read units more often or at more different times, or name fewer effects.",
        )


def _review_constraint(theta: Theta, panel: Panel) -> Iterator[Finding]:
    """A spread that is not free, against what one EM step without the constraint would make it."""
    root, posterior = theta.population.root, Posterior(*theta, panel)
    unseen = (root @ inverses(posterior.precision).mean(axis=0) @ root.T).diagonal()
    ratios = np.sqrt((posterior.mode @ root.T).var(axis=0) + unseen) / theta.population.sd
    for name, ratio in zip(theta.population.form.effects, ratios, strict=True):
        if abs(np.log(ratio)) > max(_Z / np.sqrt(2 * panel.n_units - 2), _LEAST_RATIO - 1):
            yield _contradicted_spread(name, f", which show {ratio:.2g} times as much")
