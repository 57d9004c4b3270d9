"""Estimators and their records as JSON. Only the package's own classes are written or built."""

import dataclasses
import inspect
import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.model_selection import BaseCrossValidator

from ... import model_selection  # noqa: F401  (loaded so that its classes are found)
from ..._inference import Bootstrap  # noqa: F401
from ..._models.base import DegradationModel
from ..._models.wrapped import Wrapper
from ..._panel import Panel
from ...paths import Custom
from .functions import Functions, sample_path, sample_threshold
from .values import read_value, write_value


@cache
def classes() -> dict[str, type]:
    """Every class that a file may name, as "<folder>.<class>", so that a class can move within its folder."""
    return dict(_own_classes())


def _own_classes() -> Iterator[tuple[str, type]]:
    for name, module in list(sys.modules.items()):
        parts = name.split(".")
        if parts[0] != "degrakit" or len(parts) == 1 or parts[1] in ("_io", "_cli", "plotting", "datasets"):
            continue
        folder = parts[max(1, len(parts) - 2)].strip("_")
        for _, cls in inspect.getmembers(module, inspect.isclass):
            if cls.__module__ == name and (_is_record(cls) or issubclass(cls, Wrapper | BaseCrossValidator)):
                yield f"{folder}.{cls.__name__}", cls


def _is_record(cls: type) -> bool:
    return dataclasses.is_dataclass(cls) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))


@cache
def _arguments(cls: type) -> tuple[str, ...]:
    return tuple(inspect.signature(cls).parameters)


class Writer:
    """Turns an estimator into JSON values. The user's functions are sampled on ``time_scale``."""

    def __init__(self, time_scale: float) -> None:
        self._time_scale = time_scale
        self._names = {cls: name for name, cls in classes().items()}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Custom):
            samples = sample_path(value, self._time_scale)
            return {"custom_path": self([value.initial, self._time_scale, samples])}
        if type(value) in self._names:
            return {"object": self._object(value)}
        if (written := write_value(value, self)) is NotImplemented:
            raise TypeError(_refusal(value))
        return written

    def _object(self, value: Any) -> dict[str, Any]:
        cls: type = type(value)
        fields = {name: self._field(name, getattr(value, name)) for name in _arguments(cls)}
        written = {"class": self._names[cls], "fields": fields}
        if isinstance(value, DegradationModel) and value.__sklearn_is_fitted__():
            written["fitted"] = self(value._state())
        elif isinstance(value, Wrapper):
            state = {name: item for name, item in vars(value).items() if _is_state(value, name)}
            written["state"] = {name: self(item) for name, item in state.items()}
        return written

    def _field(self, name: str, value: Any) -> Any:
        if name == "threshold" and callable(value):
            return {"threshold_function": self([self._time_scale, sample_threshold(value, self._time_scale)])}
        return self(value)


def _is_state(wrapper: Wrapper, name: str) -> bool:
    """Whether ``fit`` sets this attribute. scikit-learn's own bookkeeping is left behind."""
    private = name.startswith("_") and not name.startswith(("__", "_metadata", "_sklearn", "_skl_"))
    return (name.endswith("_") or private) and not hasattr(type(wrapper), name)


def _refusal(value: Any) -> str:
    name = type(value).__name__
    if isinstance(value, BaseEstimator):
        return (
            f"A {name} cannot be saved, since a file holds only degrakit's own classes. Save the model in it "
            "(pipeline[-1], or search.best_estimator_), or use pickle, which holds within one version."
        )
    return f"A {name} cannot be saved as JSON. Use plain values for ids and parameters, or reset it with set_params."


class Reader:
    """Rebuilds what a :class:`Writer` wrote. Anything out of place raises."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, body),) = value.items()
        if kind == "custom_path":
            return self._functions.find_path(*self(body))
        if kind == "threshold_function":
            return self._functions.find_threshold(*self(body))
        return self._object(body) if kind == "object" else read_value(kind, body, self)

    def _object(self, body: dict[str, Any]) -> Any:
        cls = classes()[body["class"]]
        if set(body["fields"]) != set(_arguments(cls)):
            raise ValueError(f"{body['class']} has the fields {sorted(body['fields'])}")
        built = cls(**{name: self(item) for name, item in body["fields"].items()})
        if isinstance(built, Panel):
            _check_panel(built)
        if "fitted" in body:
            built._adopt(self(body["fitted"]))
        for name, item in body.get("state", {}).items():
            if not (isinstance(built, Wrapper) and _is_state(built, name)):
                raise ValueError(f"{body['class']} has no attribute {name!r}")
            setattr(built, name, self(item))
        return built


def _check_panel(panel: Panel) -> None:
    lengths = {len(column) for column in (panel.unit, panel.time, panel.value, panel.stress, panel.censor)}
    if len(lengths) > 1 or panel.unit[0] != 0 or not np.isin(np.diff(panel.unit), (0, 1)).all():
        raise ValueError("the readings are out of order")
