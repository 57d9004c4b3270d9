"""Whether units differ by more than chance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._core.fit import Fit
from .._core.lifetime import make_generator
from .._estimator.model import DegradationModel
from .._numerics import Array
from .._panel import Panel
from ..exceptions import DataError
from ._simulation import check_simulations, simulate_statistic, time_groups, upper_tail
from ._subject import Subject

_TIME_GROUPS = 30


class RandomEffectsTest(NamedTuple):
    """The result of :func:`random_effects_test`."""

    statistic: float
    p_value: float
    method: str


def random_effects_test(
    model: Any, *, n_simulations: int = 199, n_jobs: int | None = None, random_state: Any = None
) -> RandomEffectsTest:
    """Test the hypothesis that all units follow one law. A small p-value says that random effects are needed.

    A stochastic process is fitted with and without them, and the likelihood ratio is ranked among those of
    data simulated without them. For a path model, the hypothesis is one curve plus independent noise, and the
    share of the scatter that lies between units is ranked among those with readings shuffled between units.

    The arguments are those of :func:`goodness_of_fit`.

    Returns
    -------
    RandomEffectsTest
        A named tuple of ``statistic``, ``p_value`` and ``method``: "likelihood ratio" or "permutation".
    """
    check_simulations(n_simulations)
    subject = Subject(model)
    panel = subject.panel
    if np.sum(panel.sum((panel.time > 0).astype(int)) > 1) < 2:
        raise DataError(
            "Differences between units cannot be told from noise unless two or more units have several "
            "readings after time 0. Add readings, or units."
        )
    with np.errstate(all="ignore"):
        if "random_effects" in subject.model.get_params():
            method = "likelihood ratio"
            observed, simulated = _likelihood_ratios(subject, n_simulations, n_jobs, random_state)
        else:
            method = "permutation"
            observed, simulated = _shuffled_shares(subject, n_simulations, make_generator(random_state))
    return RandomEffectsTest(float(observed), float(upper_tail(observed, simulated)), method)


@dataclass(frozen=True, eq=False)
class _LikelihoodRatio:
    """Twice the gain in log-likelihood from adding random effects to a fit without them."""

    model: DegradationModel

    def __call__(self, null: Fit, panel: Panel) -> Array:
        full = self.model._fit_panel(panel)
        gain = 2 * (full.log_density(panel).sum() - null.log_density(panel).sum())
        # A fit on the boundary gains nothing, apart from its optimiser's rounding.
        return np.where(gain > 1e-4, gain, 0.0)


def _likelihood_ratios(
    subject: Subject, n_simulations: int, n_jobs: int | None, random_state: Any
) -> tuple[Array, Array]:
    # Both fits keep the shape that was chosen, so that they differ in their random effects alone.
    settings = subject.model.get_params()
    chosen = {
        name: choice
        for name in ("time_scale", "n_knots")
        if name in settings and (choice := subject.fit.choices.get(name)) is not None
    }
    without, full = (clone(subject.model).set_params(**chosen, random_effects=flag) for flag in (False, True))
    null, ratio = without._fit_panel(subject.panel), _LikelihoodRatio(full)
    simulated = simulate_statistic(without, null, subject.panel, ratio, n_simulations, n_jobs, random_state)
    return ratio(null, subject.panel), simulated


def _shuffled_shares(subject: Subject, n_shuffles: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The share of the scatter about the mean curve that a line for each unit explains, as read and shuffled."""
    mean = subject.fit.mean_path(subject.panel)
    rows = np.isfinite(mean) & ((subject.panel.time > 0) | (not subject.panel.known_start))
    panel = subject.panel.select(rows)
    # Readings change places only with others at about the same time and stress.
    level = panel.stratum if np.bincount(panel.stratum).min() > 1 else np.zeros_like(panel.stratum)
    most = int(np.clip(len(panel.unit) // (4 * (level.max() + 1)), 1, _TIME_GROUPS))
    cell = np.unique(level[panel.unit] * most + time_groups(panel.time, most), return_inverse=True)[1]
    error = panel.value - mean[rows]
    error -= (np.bincount(cell, error) / np.bincount(cell))[cell]
    centred = mean[rows] - (panel.sum(mean[rows]) / panel.counts)[panel.unit]
    spread = np.maximum(panel.sum(centred**2), 1e-20)

    def share(values: Array) -> float:
        explained = panel.sum(values) ** 2 / panel.counts + panel.sum(values * centred) ** 2 / spread
        return float(explained.sum() / max(error @ error, 1e-300))

    places = np.argsort(np.argsort(cell, kind="stable"))
    shuffled = [share(error[np.argsort(cell + rng.random(len(cell)))[places]]) for _ in range(n_shuffles)]
    return np.asarray(share(error)), np.array(shuffled)
