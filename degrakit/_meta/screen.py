"""On much data, a first round on a sample of it leaves only a few candidates to be tried on all."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._estimator.model import DegradationModel
from .._numerics import Array
from .._panel.columns import take_rows
from .._selection.design import Design, read_design
from .._selection.ranking import rank_trials
from .._selection.trial import Study, Trial, run_trials
from .candidates import default_splits

_LARGE = 4000  # readings
_UNITS, _READINGS = 150, 1500  # about the size of the sample
_FINALISTS = 4


def screen(
    models: Mapping[str, DegradationModel], X: Any, y: Any, design: Design, n_jobs: int | None
) -> dict[str, Trial]:
    """The models to drop, with the reason: all but the best few and the best of each family."""
    if len(design.unit) <= _LARGE or len(rows := _sample(design)) > len(design.unit) / 2:
        return {}
    X, y, first = take_rows(X, rows), take_rows(y, rows), next(iter(models.values()))
    splits = default_splits(read_design(X, y, first.unit, first.time, first.covariates, first.origin))
    table = rank_trials(run_trials(models, Study(X, y, splits), n_jobs)).table.dropna(subset="rank")
    leads_family = ~pd.Index([type(models[name]) for name in table.index]).duplicated()
    return {
        name: Trial(
            f"Dropped in a first round on {len(rows):,} readings, {-gap:.2g} below the best score there."
        )
        for name, gap in table["difference"][(table["rank"] > _FINALISTS) & ~leads_family].items()
    }


def _sample(design: Design) -> Array:
    """The rows of units spread evenly over each stress level; of long records, every so many."""
    assert design.age is not None
    order = design.unit_order()
    place = pd.Series(order).groupby(design.strata()[order]).cumcount().to_numpy()
    picked = np.isin(design.unit, order[place % -(-design.n_units // _UNITS) == 0]) & ~np.isnan(design.age)
    rows = np.flatnonzero(picked)
    if not design.steady:  # each row holds a piece of the stress history
        return rows
    times = pd.Series(design.age[rows]).groupby(design.unit[rows]).rank(method="dense")
    counts = times.groupby(design.unit[rows]).transform("max")
    stride = np.clip(counts // 10, 1, -(-len(rows) // _READINGS))
    return rows[((times - 1) % stride == 0).to_numpy()]
