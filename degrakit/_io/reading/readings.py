"""The result of either layout: one row a reading."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from degrakit._io.reading.column import Column


@dataclass(frozen=True)
class Readings:
    """Units, times and values of equal length, and the choices that gave them."""

    unit: np.ndarray
    time: pd.Index
    value: np.ndarray
    value_name: str
    covariates: list[Column]
    choices: dict[str, object]
    left_out: list[str] = field(default_factory=list)

    def frames(self) -> tuple[pd.DataFrame, pd.Series]:
        """X and y. A column whose name is taken gets a number: a second "time" becomes "time_2"."""
        columns = {"unit": self.unit, "time": self.time}
        uses: dict[str, int] = {}
        for column in self.covariates:
            name = column.name
            while name in columns:
                uses[column.name] = uses.get(column.name, 1) + 1
                name = f"{column.name}_{uses[column.name]}"
            columns[name] = column.covariate()
        X = pd.DataFrame(columns)
        return X, pd.Series(self.value, index=X.index, name=self.value_name)


def join_ids(units: list[Column], rows: int) -> np.ndarray:
    """The ids in one column, those of several joined by a slash or, with none, the row numbers."""
    if not units:
        return np.arange(1, rows + 1)
    if len(units) == 1:
        return units[0].ids()
    return np.array(
        ["/".join(map(str, parts)) for parts in zip(*(c.ids() for c in units), strict=True)], dtype=object
    )


def unit_choice(units: list[Column]) -> str | list[str] | bool:
    """The ``unit`` argument that picks these columns."""
    names = [column.name for column in units]
    return names[0] if len(names) == 1 else names or False
