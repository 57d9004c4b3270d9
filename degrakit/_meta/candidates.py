"""The models that AutoModel tries, and the splits that it tries them on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._estimator.model import DegradationModel
from .._models.nlme.estimator import NLMELeastSquares, NLMEMaximumLikelihood
from .._models.process.estimator import GammaRE, WienerRE
from .._models.semor.estimator import SemorFrailty
from .._panel import Panel
from .._panel.training import Training, read_training
from .._selection.design import Design
from .._selection.split import Split, forecast_splits, n_spare_units, unit_splits
from ..paths import Power

_TIME_SCALES = ("linear", "power", "exponential", "spline")
_PATHS = ("linear", "power", "exponential", "logarithmic", "saturating")
_FOLDS = 3
_CUT = 0.75  # an earlier cut misses a late bend, and then rewards the wrong shape
_FEW_READINGS = 4  # scored in a typical unit, below which units are not fitted one by one


def default_candidates(X: Any, y: Any, given: dict[str, Any]) -> list[DegradationModel]:
    """The models that suit the readings, given the user's parameters. Data that no model takes are refused."""
    probe = NLMEMaximumLikelihood(**given)
    training = read_training(X, y, probe._settings())
    probe._check_threshold(training)
    responses = [given["response"]] if "response" in given else _responses(training, probe.threshold)
    return [
        model for response in responses for model in _models(training.panel, response, "censored" in given)
    ]


def default_splits(design: Design) -> list[Split]:
    """Folds of whole units where there are enough, and a forecast of the last quarter of the readings."""
    n_folds = min(_FOLDS, n_spare_units(design))
    folds = unit_splits(design, n_folds) if n_folds > 2 else []
    forecasts = forecast_splits(design, np.array([_CUT]))
    # No bend can be fitted to two times, so such a split would leave only straight lines in the running.
    assert design.age is not None
    telling = [split for split in forecasts if pd.Series(design.age[split[0]]).nunique() > 2]
    return folds + telling or forecasts


def _responses(training: Training, threshold: Any) -> list[str]:
    levels = training.encoding.decode(np.append(training.panel.value, 0.0))
    # Decoding leaves a reading of 0 within rounding of it.
    positive = levels.min() > 1e-12 * levels.max() and (
        threshold is None or callable(threshold) or threshold > 0
    )
    return ["identity", "log"] if positive else ["identity"]


def _models(panel: Panel, response: str, censored: bool) -> Iterator[DegradationModel]:
    sparse = np.median(panel.sum(panel.scored.astype(int))) < _FEW_READINGS
    paths: list[Any] = [*_PATHS]
    if sparse:
        paths.insert(1, Power(power=0.5))  # the diffusion law, for data too thin to find a power in
    elif response == "log":
        paths.append("paris")
    mixed = NLMEMaximumLikelihood if sparse or censored else NLMELeastSquares
    yield from (mixed(path=path, response=response) for path in paths)
    if censored or (panel.destructive and not panel.known_start):
        return
    processes: list[type[WienerRE | GammaRE]] = [WienerRE]
    if (panel.steps(panel.value)[panel.scored] >= 0).all():
        processes.append(GammaRE)
    yield from (
        process(time_scale=shape, response=response) for process in processes for shape in _TIME_SCALES
    )
    if not panel.destructive:
        yield SemorFrailty(response=response)
