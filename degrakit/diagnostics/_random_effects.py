"""Whether units differ by more than chance."""

from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from sklearn.base import clone

from .._core.fit import Fit
from .._core.lifetime import make_generator
from .._estimator.model import DegradationModel
from .._numerics import Array
from .._panel import Panel
from ..exceptions import DataError
from ._data import FitData
from ._simulation import check_simulations, simulate_statistic, time_groups, upper_tail

_LEAST_GAIN = 1e-4  # a fit on the boundary gains nothing, apart from its optimiser's rounding
# Readings are permuted within cells of time and stress.
_TIME_GROUPS = 30  # narrow enough that the mean and the variance hardly change within a cell
_CELL_SIZE = 4  # the least mean number of readings in a cell, so that there is something to permute


class RandomEffectsTest(NamedTuple):
    """The result of :func:`random_effects_test`.

    Attributes
    ----------
    statistic : float
        Twice the log-likelihood ratio, or the share of the scatter that lies between units.
    p_value : float
        The share of data sets without random effects whose statistic is as large.
    method : {"likelihood ratio", "permutation"}
        Which of the two tests was made.
    """

    statistic: float
    p_value: float
    method: Literal["likelihood ratio", "permutation"]


def random_effects_test(
    model: Any, *, n_simulations: int = 199, n_jobs: int | None = None, random_state: Any = None
) -> RandomEffectsTest:
    """Test the hypothesis that all units follow one law. A small p-value says that random effects are needed.

    A stochastic process is fitted with and without them, and the likelihood ratio is ranked among those of data
    simulated without them. For a path model, the hypothesis is one curve plus independent noise, and the share
    of the scatter that lies between units is ranked among those with readings shuffled between units.

    Parameters
    ----------
    model : fitted estimator
        A model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
    n_simulations : int, default=199
        The number of simulated data sets, at least 19. The least p-value is 1 / (n_simulations + 1).
    n_jobs : int, default=None
        joblib's number of workers. The results do not depend on it.
    random_state : int, Generator or RandomState, default=None
        The seed.

    Returns
    -------
    RandomEffectsTest
        A named tuple of ``statistic``, ``p_value`` and ``method``: "likelihood ratio" or "permutation".

    Examples
    --------
    >>> from degrakit import WienerRE, diagnostics
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> model = WienerRE(threshold=1.6, response="log", time_scale="exponential").fit(X, y)
    >>> test = diagnostics.random_effects_test(model, n_simulations=19, random_state=0)
    >>> test.method, test.p_value
    ('likelihood ratio', 0.05)
    """
    check_simulations(n_simulations)
    data = FitData(model)
    panel = data.panel
    if np.sum(panel.sum((panel.time > 0).astype(int)) > 1) < 2:
        raise DataError(
            "Differences between units cannot be told from noise unless two or more units have several "
            "readings after time 0. Add readings, or units."
        )
    with np.errstate(all="ignore"):
        if "random_effects" in data.model.get_params():
            method: Literal["likelihood ratio", "permutation"] = "likelihood ratio"
            observed, simulated = _likelihood_ratios(data, n_simulations, n_jobs, random_state)
        else:
            method = "permutation"
            observed, simulated = _shuffled_shares(data, n_simulations, make_generator(random_state))
    return RandomEffectsTest(float(observed), float(upper_tail(observed, simulated)), method)


def _likelihood_ratio(full: DegradationModel, null: Fit, panel: Panel) -> Array:
    """Twice the gain in log-likelihood from adding random effects to a fit without them."""
    gain = 2 * (full._fit_panel(panel).log_density(panel).sum() - null.log_density(panel).sum())
    return np.where(gain > _LEAST_GAIN, gain, 0.0)


def _likelihood_ratios(
    data: FitData, n_simulations: int, n_jobs: int | None, random_state: Any
) -> tuple[Array, Array]:
    # Both fits keep the shape that was chosen, so that they differ in their random effects alone.
    shape = {"time_scale", "n_knots"} & data.model.get_params().keys()
    chosen = {
        name: choice for name, choice in data.fit.choices.items() if name in shape and choice is not None
    }
    without, full = (clone(data.model).set_params(**chosen, random_effects=flag) for flag in (False, True))
    null, ratio = without._fit_panel(data.panel), partial(_likelihood_ratio, full)
    simulated = simulate_statistic(without, null, data.panel, ratio, n_simulations, n_jobs, random_state)
    return ratio(null, data.panel), simulated


def _shuffled_shares(data: FitData, n_shuffles: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The share of the scatter about the mean curve that a line for each unit explains, as read and shuffled."""
    mean = data.fit.mean_path(data.panel)
    rows = np.isfinite(mean) & ((data.panel.time > 0) | (not data.panel.known_start))
    panel = data.panel.select(rows)
    # Readings change places only with others at about the same time and stress.
    level = panel.stratum if np.bincount(panel.stratum).min() > 1 else np.zeros_like(panel.stratum)
    most = int(np.clip(len(panel.unit) // (_CELL_SIZE * (level.max() + 1)), 1, _TIME_GROUPS))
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
