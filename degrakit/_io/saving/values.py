"""Plain values as JSON. Whatever JSON lacks is an object whose one key is "$" and its kind."""

import base64
import datetime
import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from ..._numerics import Array

Convert = Callable[[Any], Any]

_DTYPE = re.compile(r"[<|](b1|[iuf][1248]|[US][1-9]\d*|[mM]8\[\w+\])")
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
# Kinds that are rebuilt from their text. A subclass comes before its base.
_SPELLED: dict[str, tuple[Any, Convert]] = {
    "float": (float, float),
    "timestamp": (datetime.datetime, pd.Timestamp),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (Decimal, Decimal),
    "uuid": (UUID, UUID),
}


def write_value(value: Any, write: Convert) -> Any:
    """The JSON form of a value, with ``write`` for its parts; NotImplemented if it is not a plain one."""
    if isinstance(value, np.generic):
        return {"$scalar": _write_array(np.asarray(value))} if not isinstance(value, str) else str(value)
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"$objects": [value.shape, [write(item) for item in value.flat]]}
        return {"$array": _write_array(value)}
    if isinstance(value, list):
        return [write(item) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": [write(item) for item in value]}
    if isinstance(value, Mapping):
        return {key: write(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        columns = [
            [write(name), str(column.dtype), write(column.to_numpy())] for name, column in value.items()
        ]
        return {"$table": [write(value.index.name), write(value.index.tolist()), columns]}
    if isinstance(value, np.random.Generator):
        return {"$generator": write(value.bit_generator.state)}
    if isinstance(value, np.random.RandomState):
        return {"$random_state": write(value.get_state(legacy=False))}
    if isinstance(value, bytes):
        return {"$bytes": value.hex()}
    if isinstance(value, datetime.datetime) and (zone := _zone_name(value.tzinfo)):
        return {"$zoned": [str(value), zone]}
    for kind, (cls, _) in _SPELLED.items():
        if isinstance(value, cls):
            return {f"${kind}": str(value)}
    return NotImplemented


def read_value(value: Any, read: Convert) -> Any:
    """The inverse of :func:`write_value`."""
    if isinstance(value, list):
        return [read(item) for item in value]
    if not isinstance(value, dict):
        return value
    if not any(key.startswith("$") for key in value):
        return {key: read(item) for key, item in value.items()}
    ((tag, body),) = value.items()
    match kind := tag[1:]:
        case "scalar":
            return _read_array(**body)[()]
        case "array":
            return _read_array(**body)
        case "objects":
            return np.fromiter(map(read, body[1]), dtype=object).reshape(body[0])
        case "tuple":
            return tuple(map(read, body))
        case "dict":
            return {read(key): read(item) for key, item in body}
        case "table":
            index = pd.Index(read(body[1]), name=read(body[0]), tupleize_cols=False)
            return pd.DataFrame(
                {read(name): _column(read(data), index, dtype) for name, dtype, data in body[2]}
            )
        case "generator":
            return np.random.Generator(_bit_generator(read(body)))
        case "random_state":
            state = read(body)
            generator = np.random.RandomState(_bit_generator(state))
            generator.set_state(state)
            return generator
        case "zoned":
            return pd.Timestamp(body[0]).tz_convert(body[1])
        case "bytes":
            return bytes.fromhex(body)
    return _SPELLED[kind][1](body)


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    """The IANA name of a zone from zoneinfo or pytz. A fixed offset has none, and is in the time's own text."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _write_array(array: Array) -> dict[str, Any]:
    # The memory order is kept because it sets the order of sums, and so the last digit of results.
    order: Any = "F" if np.isfortran(array) else "C"
    little = array.astype(array.dtype.newbyteorder("<"), copy=False)
    data = base64.b64encode(little.tobytes(order)).decode("ascii")
    return {"dtype": little.dtype.str, "shape": array.shape, "order": order, "data": data}


def _read_array(dtype: str, shape: list[int], order: Any, data: str) -> Array:
    if not _DTYPE.fullmatch(dtype):
        raise ValueError(f"an array of type {dtype!r}")
    flat = np.frombuffer(base64.b64decode(data, validate=True), dtype)
    return flat.astype(flat.dtype.newbyteorder("=")).reshape(shape, order=order)


def _column(data: Array, index: pd.Index, dtype: str) -> pd.Series:
    # Before pandas 3, the type "str" would turn a missing value into the word "nan".
    return pd.Series(data, index, dtype=None if dtype == "str" else dtype)


def _bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    name = _BIT_GENERATORS[_BIT_GENERATORS.index(state["bit_generator"])]
    generator = getattr(np.random, name)()
    generator.state = state
    return generator
