"""The simulated tests that the coverage and robustness studies share: each model on data of its own kind."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import degrakit as dk
from degrakit import datasets


class Design(NamedTuple):
    make: Callable[..., Any]
    """Takes n_units, leave_on_failure and random_state, and gives X, y and the true Lifetime."""
    model: Any
    """The estimator, with every choice left at its default."""


def _design(family: Any, make: Callable[..., Any], threshold: float, **options: Any) -> Design:
    return Design(partial(make, threshold=threshold), family(threshold=threshold, **options))


# The spread that Alloy-A shows.
_make_cracks = partial(datasets.make_fatigue, mean=(3.73, 1.57), sd=(0.74, 0.26), correlation=-0.5)

DESIGNS = {
    "WienerRE": _design(dk.WienerRE, datasets.make_wiener, 10.0),
    "GammaRE": _design(dk.GammaRE, datasets.make_gamma, 1.5),
    "NLMELeastSquares": _design(dk.NLMELeastSquares, _make_cracks, 1.6, response="log"),
    "SemorFrailty": _design(dk.SemorFrailty, datasets.make_semor, 5.0),
    "InverseGaussianRE": _design(dk.InverseGaussianRE, datasets.make_inverse_gaussian, 10.0),
    "NLMEMaximumLikelihood": _design(dk.NLMEMaximumLikelihood, _make_cracks, 1.6, response="log"),
}
