"""The user's own functions. A file holds only some of their values, by which they are known again."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._numerics import Array
from ...exceptions import DataError
from ...paths import Custom

_TIMES = np.array([0.0, 1e-3, 0.03, 0.31, 0.67, 1.0, 2.3, 11.0])


class WrongFunction(DataError):
    """A function that the saved model needs was not given to ``load``, or another was."""


def sample_threshold(function: Any, time_scale: float) -> Array:
    """A threshold function at times within and past the test."""
    times = _TIMES * time_scale
    try:
        return np.array(np.broadcast_to(function(times), times.shape), dtype=float)
    except (TypeError, ValueError):
        return np.array([function(time) for time in times.tolist()], dtype=float)


@np.errstate(all="ignore")
def sample_path(path: Custom, time_scale: float) -> Array:
    """A custom path at the same times, for parameters around its initial ones."""
    factors = np.array([[1.0], [0.9], [1.1]])
    values = [(value or 0.1) * factors ** (1 + j) for j, value in enumerate(path.initial.values())]
    return np.array(path._value(_TIMES * time_scale + 0 * factors, *values))


@dataclass
class Functions:
    """What was passed to ``load``."""

    paths: Sequence[Any]
    threshold: Any
    _found: dict[Any, Custom] = field(default_factory=dict)

    def find_threshold(self, time_scale: float, samples: Array) -> Any:
        if not callable(self.threshold):
            raise WrongFunction(
                "This model's threshold is a function, and a file holds no code. Pass it again: "
                "load(path, threshold=function)."
            )
        if not _agree(sample_threshold(self.threshold, time_scale), samples):
            raise WrongFunction(
                "The threshold function is not the one that the model was saved with. Load it with that one, "
                "then change it with set_params."
            )
        return self.threshold

    def find_path(self, initial: dict[str, float], time_scale: float, samples: Array) -> Custom:
        key = (tuple(initial.items()), samples.tobytes())
        if key not in self._found:
            self._found[key] = self._match(initial, time_scale, samples)
        return self._found[key]

    def _match(self, initial: dict[str, float], time_scale: float, samples: Array) -> Custom:
        for given in self.paths:
            try:
                path = Custom(given.func if isinstance(given, Custom) else given, initial)
                if _agree(sample_path(path, time_scale), samples):
                    return path
            except (TypeError, ValueError):  # it takes other parameters
                continue
        problem = "custom_path= gives other values than it did" if self.paths else "a file holds no code"
        raise WrongFunction(
            f"This model has a Custom path with the parameters {list(initial)}, and {problem}. Pass the same "
            "one again: load(path, custom_path=function)."
        )


def _agree(found: Array, saved: Array) -> bool:
    return found.shape == saved.shape and np.allclose(found, saved, rtol=1e-7, atol=0, equal_nan=True)
