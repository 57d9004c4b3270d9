"""A saved model, in place of a fit."""

from argparse import Namespace
from typing import Any

import pandas as pd
from pandas.api import types

from .._estimator.results import Estimator
from .._estimator.unwrap import unwrap
from .._io.saving import load
from .._report import Labels
from ..exceptions import DataError
from .analysis import Source
from .arguments import UsageError
from .readings import read_labels, use_condition
from .service import Units


def load_model(options: Namespace) -> Estimator:
    """The model, at any ``--threshold`` given. Without one, the options take the model's own."""
    estimator = load(options.load)
    if not isinstance(estimator, Estimator):
        raise DataError(
            f"{options.load} holds a {type(estimator).__name__}, and --load takes a model of units' paths. "
            "Save one with --threshold and --save."
        )
    inner = unwrap(estimator)
    if options.threshold is not None:
        next(one for one in inner.layers if "threshold" in vars(one)).set_params(threshold=options.threshold)
    elif (threshold := inner.threshold(None)) is None:
        raise UsageError(f"{options.load} has no threshold of its own. Give one, as in --threshold 10.")
    else:
        options.threshold = float(threshold)
    return estimator


def describe_saved(estimator: Any, units: Units | None, options: Namespace) -> Source:
    """The use condition and the labels, from what the model keeps of its test."""
    state = unwrap(estimator).state
    covariates, layout = state.encoding.covariates, state.encoding.layout
    at = use_condition(covariates, options, f"That in {options.load} has none")
    untested, start = [], 0
    for item in covariates.items if at else ():
        terms = slice(start, start := start + len(item.names))
        tested, use = state.panel.stress[:, terms], covariates.at(at)[terms]
        if item.kind != "category" and not tested.min() - 1e-9 <= use[0] <= tested.max() + 1e-9:
            untested.append(str(item.column))
    if units is None:
        dated = state.training.epochs is not None and layout.origin != "first"
        time_unit = options.time_label or (layout.time_unit if dated else None)
        labels = Labels(options.title, options.value_label, time_unit, None)
    else:
        time: pd.Series = units.X["time"]
        converted = {"time_unit": None if types.is_numeric_dtype(time) else layout.time_unit}
        labels = read_labels(units.X, units.y, Namespace(**vars(options) | converted))
    return Source([options.load], None, at, labels, tuple(untested), ())
