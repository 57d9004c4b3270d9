"""The design of a test, as a splitter needs it: the unit, age and stress levels of each row of X."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._numerics import Array
from .._panel.columns import Columns, read_target
from .._panel.covariates import covariate_columns
from .._panel.table import elapsed, read_time, read_units, read_values


@dataclass(frozen=True, eq=False)
class Design:
    """Arrays in the order of the rows of ``X``."""

    unit: Array
    """(n,) 0, 1, ... in the order of the ids as text; −1 in a row with neither an id nor a reading."""
    age: Array | None
    """(n,) The time as a share of the longest; NaN where there is no reading."""
    value: Array
    """(n,) NaN where the reading is missing, and 0 throughout without ``y``."""
    levels: tuple[Array, ...]
    """For each stress column with few values, (n,) codes; −1 in the rows that say nothing of its effect."""
    steady: bool
    """Whether each unit stays at one stress."""

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    def by_unit(self, values: Array, statistic: str) -> Array:
        """A statistic of each unit's values, leaving out NaN; 0 for a unit that has none."""
        result = pd.Series(values, dtype=float).groupby(self.unit).agg(statistic)
        return np.nan_to_num(result.reindex(range(self.n_units)).to_numpy())

    def strata(self) -> Array:
        """(n_units,) A code shared by the units that meet the same lowest and highest levels."""
        known = [np.where(codes < 0, np.nan, codes) for codes in self.levels]
        ends = [self.by_unit(codes, end) for codes in known for end in ("min", "max")]
        return np.unique(np.c_[np.zeros(self.n_units), *ends], axis=0, return_inverse=True)[1].ravel()

    def unit_order(self) -> Array:
        """The units from the least changed to the most, whatever their ids and the direction of wear."""
        keys = [
            self.by_unit(self.value, "std"),
            np.abs(self.by_unit(self.value, "mean") - np.nanmedian(self.value)),
        ]
        if self.age is not None:
            keys.insert(1, self.by_unit(self.age, "mean"))
        return np.lexsort([np.round(key / (key.max() or 1.0), 9) for key in reversed(keys)])


def read_design(
    X: Any, y: Any, unit: Hashable | None, time: Hashable | None, covariates: Any, origin: str = "zero"
) -> Design:
    """Read the columns. With ``covariates="auto"``, any other column may hold stress levels."""
    columns = Columns(X)
    value, read = read_values(None if y is None else read_target(y, X, columns.n_rows), columns.n_rows, 0.0)
    codes = (
        np.arange(columns.n_rows) if unit is None else _sorted_codes(*read_units(columns, unit, read), read)
    )
    age = None if time is None else _ages(*read_time(columns, time, "days", read), codes, read, origin)
    informative = read if age is None else age > 0
    stresses = [
        _codes(columns.get(key, "covariates"), informative)
        for key in _stress_columns(columns, covariates, (unit, time))
    ]
    # A column with more values than half the units is a continuous covariate, and has no levels.
    levels = tuple(one for one in stresses if 2 <= one.max() + 1 <= max(2, (codes.max() + 1) // 2))
    steady = all(
        pd.Series(one[informative]).groupby(codes[informative]).nunique().max() == 1 for one in stresses
    )
    return Design(codes, age, value, levels, steady)


def _stress_columns(columns: Columns, covariates: Any, taken: tuple[Any, ...]) -> Iterable[Hashable]:
    if not (isinstance(covariates, str) and covariates == "auto"):
        return covariate_columns(covariates)
    names = columns.names or list(range(columns.n_columns))
    return [
        name
        for position, name in enumerate(names)
        if names.count(name) == 1 and not {name, position, position - len(names)} & set(taken)
    ]


def _sorted_codes(codes: Array, ids: Array, read: Array) -> Array:
    """The units that have a reading, numbered in the order of their ids as text."""
    used = np.unique(codes[read])
    rank = np.full(len(ids) + 1, -1)
    rank[used[np.argsort([str(one) for one in ids[used].tolist()], kind="stable")]] = np.arange(len(used))
    return rank[codes]


def _ages(time: Array, dated: bool, unit: Array, read: Array, origin: str) -> Array:
    if dated or origin == "first":
        epochs = pd.Series(time).groupby(unit).transform("min").to_numpy()
        time = time - epochs if dated else elapsed(time, epochs)
    return np.where(read, np.round(time / (time[read].max() or 1.0), 12), np.nan)


def _codes(column: pd.Series, informative: Array) -> Array:
    """The place of each row's value among the sorted values; −1 throughout if they cannot be sorted."""
    try:
        return pd.factorize(column.astype(object).where(informative), sort=True)[0]
    except TypeError:
        return np.full(len(column), -1)
