"""A curve given as the user's own function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._numerics import Array
from .._panel import Scale
from ._base import _Path, is_number


@dataclass(frozen=True)
class Custom(_Path):
    """Any curve g(t) that never falls with t.

    Parameters
    ----------
    func : callable
        ``func(t, **parameters)``, in the units of the data. It must broadcast over arrays of times and
        of each parameter. It must be 0 at t = 0, since the model adds the level; NaN or ``inf`` stands
        for a path that has run away.
    initial : dict
        The name of each parameter, and a value of the right sign and about the right size.

    References
    ----------
    Lu, C. J. and Meeker, W. Q. (1993). Using degradation measures to estimate a time-to-failure
    distribution. Technometrics 35, 161–174.

    Examples
    --------
    >>> from degrakit import NLMELeastSquares
    >>> from degrakit.datasets import make_resistor
    >>> from degrakit.paths import Custom
    >>> X, y, _ = make_resistor(random_state=0)
    >>> path = Custom(lambda t, size, order: size * t**order, {"size": 0.01, "order": 1.0})
    >>> model = NLMELeastSquares(path=path, effects={"size": "exponential"}).fit(X, y)
    >>> print(f"{model.params_['order']:.2f}")
    0.46
    """

    func: Callable[..., Any]
    initial: Mapping[str, float]

    _name = "custom"

    def __post_init__(self) -> None:
        if not callable(self.func):
            raise ValueError(f"Custom: func must be a function func(t, **parameters); got {self.func!r}.")
        if not (isinstance(self.initial, Mapping) and self.initial) or not all(
            isinstance(name, str) and is_number(value) for name, value in self.initial.items()
        ):
            raise ValueError(
                f"Custom: initial must map each parameter's name to a number; got {self.initial!r}."
            )
        if "level" in self.initial:
            raise ValueError(
                "Custom: the model adds 'level' to every path, so leave it out of func and initial."
            )

    def __hash__(self) -> int:
        """By the names alone, since a dict has no hash and a function need not."""
        return hash(frozenset(self.initial))

    @np.errstate(all="ignore")
    def _check_function(self) -> None:
        """Call the function once as a fit will, so that a mistake in it gets a clear message."""
        parameters = [np.full(2, float(value)) for value in self.initial.values()]
        try:
            at_zero = np.broadcast_to(self._value(np.arange(3.0)[:, None], *parameters), (3, 2))[0, 0]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Custom: func(t, {', '.join(self.initial)}) must take NumPy arrays and broadcast over them, "
                f"but gave: {error}"
            ) from error
        if abs(at_zero) > 1e-9 * np.abs(parameters).max():
            raise ValueError(
                f"Custom: func gives {at_zero:g} at t = 0. It must give 0, since the model adds the level: "
                "subtract the value at 0."
            )

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @property
    def _held(self) -> dict[str, float]:
        return {}

    def _factors(self, scale: Scale) -> dict[str, float]:
        return {name: 1 / (abs(value) or 1.0) for name, value in self.initial.items()}

    def _rescaled(self, scale: Scale) -> Custom:
        return Custom(partial(_in_panel_units, self.func, scale, self._factors(scale)), self.initial)

    def _value(self, t: Array, *p: Any) -> Array:
        g = np.asarray(self.func(t, **dict(zip(self.initial, p, strict=True))), dtype=float)
        return np.where(np.isnan(g), np.where(t > 0, np.inf, 0.0), g)

    def _time(self, g: Array, *p: Any) -> None:
        """The user's function may be slow, so the caller decides how closely to search."""


def _in_panel_units(func: Any, scale: Scale, factors: dict[str, float], t: Array, /, **p: Any) -> Array:
    g = func(t * scale.time, **{name: value / factors[name] for name, value in p.items()})
    return np.asarray(g, dtype=float) / scale.value
