"""The models that AutoModel tries, and the splits that it tries them on."""

from typing import Any

import numpy as np

from .._models.base import DegradationModel
from .._models.semor import SemorFrailty
from .._panel import Panel
from .._panel.training import read_training
from ._compare import default_folds
from ._design import Design
from ._split import Split, forecast_splits, unit_splits


def read_data(X: Any, y: Any, given: dict[str, Any], response: str) -> tuple[Panel, list[str]]:
    """The readings, refused as any model would refuse them, and the response scales that suit them."""
    model = SemorFrailty(**given, response="identity" if response == "auto" else response)
    training = read_training(X, y, model._settings())
    model._check_threshold(training)
    if response != "auto":
        return training.panel, [response]
    positive = training.encoding.decode(np.append(training.panel.value, 0.0)).min() > 0
    return training.panel, ["identity", "log"] if positive else ["identity"]


def default_candidates(panel: Panel, responses: list[str]) -> list[DegradationModel]:
    return [SemorFrailty(response=response) for response in responses]


def default_splits(design: Design) -> list[Split]:
    return unit_splits(design, default_folds(design, 3)) + forecast_splits(design, np.array([0.5, 0.75]))
