"""The models that AutoModel tries, and the splits that it tries them on."""

from typing import Any

import numpy as np
import pandas as pd

from .._estimator.model import DegradationModel
from .._models import FAMILIES
from .._panel.training import Training
from .._selection.design import Design
from .._selection.split import Split, forecast_splits, n_spare_units, unit_splits

_FOLDS = 3
_CUT = 0.75  # an earlier cut misses a late bend, and then rewards the wrong shape


def default_candidates(X: Any, y: Any, given: dict[str, Any]) -> list[DegradationModel]:
    """The models that suit the readings, given the user's parameters. Data that no model takes are refused."""
    models = [family.estimator for family in FAMILIES.values()]
    if "censored" in given:
        models = [model for model in models if hasattr(model, "censored")]
    probe = next(model for model in models if hasattr(model, "censored"))(**given)
    training = probe._read(X, y)
    responses = [given["response"]] if "response" in given else _responses(training, probe.threshold)
    return [
        model(response=response, **settings)
        for response in responses
        for model in models
        for settings in model._candidates(training.panel, response, "censored" in given)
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
