"""Single columns out of whatever X and y come as: pandas, polars, Arrow, arrays or lists."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from .._numerics import Array
from .._options import SECONDS
from ..exceptions import DataError


class Columns:
    """Access by name or position to the columns of ``X``, each as a Series with its own type."""

    def __init__(self, X: Any) -> None:
        self.names: list[Hashable] | None = None
        self._frame: Any = X
        if isinstance(X, pd.DataFrame):
            self.names = X.columns.tolist()
        elif sparse.issparse(X):
            raise DataError("X is a sparse matrix. Pass a DataFrame or a dense array.")
        elif isinstance(X, np.ndarray | list | tuple) or (frame := _foreign(X)) is None:
            self._frame = X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object)
        else:
            self._frame, self.names = frame, list(frame.columns)
        if len(self._frame.shape) != 2:
            raise DataError(
                "X must be a table with a row for each reading, and columns for the unit and the time; "
                f"got a {type(X).__name__} of shape {self._frame.shape}."
            )
        self.n_rows, self.n_columns = self._frame.shape
        if not self.n_rows:
            raise DataError("X has no rows. Pass a row for each reading.")

    @property
    def bounds(self) -> Hashable | None:
        """The column in which ``read_panel`` flagged readings such as <0.01, if there were any."""
        choices = self._frame.attrs.get("read_panel", {}) if isinstance(self._frame, pd.DataFrame) else {}
        return choices.get("censored")

    def get(self, key: Hashable, role: str) -> pd.Series:
        """The column ``key``, which the parameter ``role`` named."""
        position = self._position(key, role)
        if isinstance(self._frame, pd.DataFrame):
            label = self._frame.columns[position]
            return self._frame.iloc[:, position] if self._frame.columns.nlevels > 1 else self._frame[label]
        if self.names is None:
            return pd.Series(np.asarray(self._frame[:, position]).ravel())
        return pd.Series(self._frame.get_column(self.names[position]).to_numpy())

    def _position(self, key: Hashable, role: str) -> int:
        if self.names is not None and key in self.names:
            if self.names.count(key) > 1:
                raise DataError(f"X has more than one column named {key!r}. Rename or drop the others.")
            return self.names.index(key)
        if isinstance(key, int | np.integer) and -self.n_columns <= key < self.n_columns:
            return int(key)
        if self.names is None:
            raise DataError(
                f"X is an array of {self.n_columns} columns, so it has no column {key!r}. Give {role}= a "
                "position, as in unit=0, time=1, or keep the names: in a Pipeline, call "
                'set_output(transform="pandas").'
            )
        if renamed := [name for name in self.names if str(name).endswith(f"__{key}")]:
            raise DataError(
                f"X has no column {key!r}, but it has {renamed[0]!r}. Pass verbose_feature_names_out=False "
                "to the ColumnTransformer that renamed it."
            )
        shown = ", ".join(map(repr, self.names[:12])) + (", ..." if self.n_columns > 12 else "")
        raise DataError(f"X has no column {key!r}; it has {shown}. Add it, or name another with {role}=.")


def _foreign(data: Any) -> Any:
    """A narwhals view of a polars or Arrow table, or None for anything else."""
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def take_rows(data: Any, rows: Array) -> Any:
    """Rows of X or y by position. A table keeps its library, and a lazy one is collected first."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows]
    if isinstance(data, list | tuple):
        return [data[row] for row in rows]
    if (frame := _foreign(data)) is not None:
        return frame[rows].to_native()
    return (data.tocsr() if sparse.issparse(data) else np.asanyarray(data))[rows]


def read_target(y: Any, X: Any, n_rows: int) -> pd.Series:
    """``y`` as a Series, checked to line up with ``X``."""
    if y is None:
        raise DataError(
            "This model requires y to be passed, but the target y is None. Pass the readings as y."
        )
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    series = y
    if not isinstance(y, pd.Series):
        values = np.asarray(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
        if np.ma.isMaskedArray(y):
            values = np.where(np.ma.getmaskarray(y), np.nan, values)
        if values.ndim != 1 and values.shape[1:] != (1,):
            raise DataError(f"y must be one column of readings, but it has shape {values.shape}.")
        series = pd.Series(values.ravel(), copy=False)
    if len(series) != n_rows:
        raise DataError(f"X has {n_rows} rows but y has {len(series)}. Pass one reading for each row.")
    if isinstance(X, pd.DataFrame):
        if series is not y:
            series.index = X.index
        elif not X.index.equals(y.index):
            raise DataError(
                "X and y have different indexes, so their rows may not match. Align them with "
                "y.loc[X.index], or pass y.to_numpy() to match them by position."
            )
    return series


def refuse_rows(column: pd.Series, bad: Array, problem: str, remedy: str) -> None:
    """Raise a DataError that shows the first row where ``bad`` holds, if there is one."""
    if bad.any():
        rows = np.flatnonzero(bad)
        first = column.iloc[rows[:1]]
        others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        raise DataError(
            f"{problem}: {first.tolist()[0]!r} in row {first.index.tolist()[0]!r}{others}. {remedy}"
        )


def read_numbers(column: pd.Series, name: str) -> Array:
    """A new float array, with NaN for what is missing; anything else that is not finite is refused."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        numbers = column.to_numpy().astype(float)
    elif column.dtype.kind in "mMc":
        raise DataError(f"{name} must hold real numbers, but its type is {column.dtype}.")
    elif types.is_numeric_dtype(column.dtype):
        numbers = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        items = column.astype(object)
        try:
            numbers = items.where(items.notna(), np.nan).to_numpy().astype(float)
        except (TypeError, ValueError):
            refuse_rows(
                column,
                (pd.to_numeric(items.astype(str), errors="coerce").isna() & items.notna()).to_numpy(),
                f"{name} has text among its numbers",
                "Correct it, or load the file with read_panel, which knows decimal commas and dates.",
            )
            raise DataError(f"{name} must hold numbers.") from None
    refuse_rows(column, np.isinf(numbers), f"{name} has an infinite value", "Correct it or drop the row.")
    return numbers


def read_times(column: pd.Series, name: str, time_unit: str) -> tuple[Array, bool]:
    """Times as floats, and whether they are dates.

    Durations come back in ``time_unit``. Dates come back in microseconds since 1970, which floats hold
    exactly, so that the time between two of them is free of rounding.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    kind = column.dtype.kind
    if kind == "O":
        inferred = types.infer_dtype(column)
        kind = "M" if inferred.startswith("date") else "m" if inferred.startswith("timedelta") else kind
    if kind in "Mm" and isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object)
    if kind == "M":
        instants = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy().astype("datetime64[us]")
        return (instants - np.datetime64(0, "us")) / np.timedelta64(1, "us"), True
    if kind == "m":
        return pd.to_timedelta(column).to_numpy() / np.timedelta64(1, "s") / SECONDS[time_unit], False
    return read_numbers(column, name), False


def read_elapsed(t: Any, name: str, time_unit: str) -> Array:
    """The times of a question, given as numbers or durations, as floats of the same shape."""
    values = np.asarray(t)
    if values.dtype.kind in "fiu":
        times = values.astype(float)
    else:
        times, dated = read_times(pd.Series(values.ravel()), name, time_unit)
        if dated:
            raise DataError(f"{name} holds dates. Give the time since the start, as a number or a duration.")
        times = times.reshape(values.shape)
    if np.isnan(times).any():
        raise DataError(f"{name} holds a missing value. Give a number or a duration.")
    if (times < 0).any():
        raise DataError(f"{name} holds the negative time {times.min():g}. Time counts from 0.")
    return times
