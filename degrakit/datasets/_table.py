"""Simulated paths as the X and y that a model takes."""

import numpy as np
import pandas as pd

from .._numerics import Array


def as_table(time: Array, value: Array, leave_at: float | None = None) -> tuple[pd.DataFrame, pd.Series]:
    """Long-form X and y from rising paths of shape (n_units, n_times).

    ``time`` is one schedule for all units or a row for each. Cells that are not finite are no readings.
    With ``leave_at``, a unit's record ends with its first reading at or above that level.
    """
    unit, time = np.broadcast_arrays(np.arange(1, len(value) + 1)[:, None], time)
    kept = np.isfinite(time) & np.isfinite(value)
    if leave_at is not None:
        past = kept & (value >= leave_at)
        kept &= np.cumsum(past, axis=1) - past == 0
    return pd.DataFrame({"unit": unit[kept], "time": time[kept]}), pd.Series(value[kept], name="value")
