"""The types of public arguments, as an editor shows them."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from .._numerics import Array

Scalar: TypeAlias = float | timedelta | np.generic
Vector: TypeAlias = Sequence[Any] | Array | pd.Series | pd.Index
Threshold: TypeAlias = float | Callable[[Any], Any] | None
UseCondition: TypeAlias = Mapping[Any, Any] | pd.Series | pd.DataFrame | None
IntervalMethod: TypeAlias = Literal["auto", "wald", "studentized", "bca", "basic", "percentile"]
TimeUnit: TypeAlias = Literal[
    "milliseconds", "seconds", "minutes", "hours", "days", "weeks", "months", "years"
]
