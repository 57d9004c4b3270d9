"""Public objects as JSON: each is its public name, its parameters and, once fitted, its own state."""

import inspect
from collections.abc import Mapping
from typing import Any

from scipy import stats
from sklearn.base import BaseEstimator

from ... import paths, standards
from ..._inference.priors.laws import is_distribution
from ..._meta.auto import AutoModel
from ..._meta.bootstrap import Bootstrap
from ..._models import FAMILIES
from ...model_selection import ForecastSplit, UnitKFold
from .functions import Functions, sample_path, sample_threshold
from .values import read_value, write_value

CLASSES: dict[str, Any] = {
    **{name: family.estimator for name, family in FAMILIES.items()},
    **{cls.__name__: cls for cls in (AutoModel, Bootstrap)},
    **{f"model_selection.{cls.__name__}": cls for cls in (ForecastSplit, UnitKFold)},
    **{f"paths.{name}": getattr(paths, name) for name in paths.__all__ if name != "Custom"},
    **{f"standards.{name}": getattr(standards, name) for name in standards.__all__},
}
"""All that a file can name, by the names under which users import them."""
_NAMES = {cls: name for name, cls in CLASSES.items()}


class Writer:
    """Turns an estimator into JSON values. The user's functions are sampled on ``time_scale``."""

    def __init__(self, time_scale: float) -> None:
        self._time_scale = time_scale

    def __call__(self, value: Any) -> Any:
        if isinstance(value, paths.Custom):
            samples = sample_path(value, self._time_scale)
            return {"$custom_path": [self._given(value.initial), self._time_scale, self(samples)]}
        if is_distribution(value) and _is_in_scipy(value.dist):
            return {"$distribution": [value.dist.name, self(list(value.args)), self(value.kwds)]}
        if type(value) in _NAMES:
            return {"$instance": self._instance(value)}
        if (written := write_value(value, self)) is NotImplemented:
            raise TypeError(_refusal(value))
        return written

    def _instance(self, value: Any) -> dict[str, Any]:
        params = {name: getattr(value, name) for name in inspect.signature(type(value)).parameters}
        written = {
            "class": _NAMES[type(value)],
            "params": {name: self._parameter(name, item) for name, item in params.items()},
        }
        if hasattr(value, "_to_state") and value.__sklearn_is_fitted__():
            written["state"] = self(value._to_state())
        return written

    def _parameter(self, name: str, value: Any) -> Any:
        if name == "threshold" and callable(value):
            return {
                "$threshold_function": self([self._time_scale, sample_threshold(value, self._time_scale)])
            }
        return self._given(value)

    def _given(self, value: Any) -> Any:
        """A user's map is written as pairs: its keys may be anything, and their order matters."""
        if isinstance(value, Mapping):
            return {"$dict": [[self(key), self._given(item)] for key, item in value.items()]}
        return self(value)


def _is_in_scipy(family: Any) -> bool:
    """Whether its name alone brings a family of distributions back."""
    named: Any = vars(stats).get(family.name)
    return type(family) is type(named) and (family.a, family.b) == (named.a, named.b)


def _refusal(value: Any) -> str:
    name, pickle = type(value).__name__, "or use pickle, which holds within one version"
    if is_distribution(value):
        return (
            "A prior of your own class cannot be saved, since a file holds no code. Give a distribution that "
            f"scipy.stats has by name, {pickle}."
        )
    if base := next((cls for cls in type(value).__mro__ if cls in _NAMES), None):
        return (
            f"{name} cannot be saved: it is a subclass of {base.__name__}, and a file holds no code, so it would "
            f"come back without your changes. Fit and save a plain {base.__name__}, {pickle}."
        )
    if isinstance(value, BaseEstimator):
        return (
            f"A {name} cannot be saved, since a file holds only degrakit's own classes. Save the model in it "
            f"(pipeline[-1], or search.best_estimator_), {pickle}."
        )
    return f"A {name} cannot be saved as JSON. Use plain values for ids and parameters, or reset it with set_params."


class Reader:
    """Rebuilds what a :class:`Writer` wrote. Anything out of place raises."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions

    def __call__(self, value: Any) -> Any:
        match value:
            case {"$custom_path": body}:
                return self._functions.find_path(*self(body))
            case {"$threshold_function": body}:
                return self._functions.find_threshold(*self(body))
            case {"$distribution": [name, args, kwds]}:
                if not isinstance(family := vars(stats).get(name), stats.rv_continuous):
                    raise ValueError(f"a distribution called {name!r}")
                return family(*self(args), **self(kwds))
            case {"$instance": body}:
                built = CLASSES[body["class"]](**self(body["params"]))
                if "state" in body:
                    built._from_state(**self(body["state"]))
                return built
        return read_value(value, self)
