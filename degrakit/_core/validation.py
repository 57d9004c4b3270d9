"""Checks on an estimator's parameters."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not one of ``options``."""
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 0, most: int | None = None, auto: bool = False) -> None:
    """Refuse a value that is not a whole number in range, or ``"auto"`` where that is allowed."""
    if auto and isinstance(value, str) and value == "auto":
        return
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < least or (most is not None and int(value) > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        either = "'auto' or " if auto else ""
        raise ValueError(f"{name} must be {either}a whole number {span}; got {value!r}.")


def check_number(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> None:
    """Refuse a value that is not a number strictly between ``above`` and ``below``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = [
            f" {word} {limit:g}" for word, limit in (("above", above), ("below", below)) if np.isfinite(limit)
        ]
        raise ValueError(f"{name} must be a finite number{' and'.join(limits)}; got {value!r}.")
