"""The Alloy-A crack-growth data."""

from importlib import resources
from typing import Literal, overload

import pandas as pd
from sklearn.utils import Bunch

_DESCRIPTION = """\
Fatigue crack growth in 21 specimens of Alloy-A, measured by Hudak et al. (1978) and tabulated by Lu and
Meeker (1993); the figures are those of the data set Fatigue in the R package nlme.

Each crack starts at 0.9 inches and is read every 0.01 million cycles, until 0.12 million cycles or until it
reaches 1.6 inches, which counts as failure. There are 262 readings.
"""


@overload
def load_alloy_a(*, return_X_y: Literal[False] = False) -> Bunch: ...
@overload
def load_alloy_a(*, return_X_y: Literal[True]) -> tuple[pd.DataFrame, pd.Series]: ...
@overload
def load_alloy_a(*, return_X_y: bool) -> Bunch | tuple[pd.DataFrame, pd.Series]: ...
def load_alloy_a(*, return_X_y: bool = False) -> Bunch | tuple[pd.DataFrame, pd.Series]:
    """Crack length in inches against millions of cycles, for 21 specimens (Hudak et al. 1978).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(X, y)`` in place of a Bunch.

    Returns
    -------
    Bunch, or (DataFrame, Series)
        ``data`` has the columns "unit" and "time", ``target`` holds the crack lengths and ``frame`` holds
        both. ``threshold`` is the failure level of 1.6 inches, and ``DESCR`` describes the test.

    References
    ----------
    Lu and Meeker (1993), Using degradation measures to estimate a time-to-failure distribution.

    Examples
    --------
    >>> from degrakit.datasets import load_alloy_a
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> X.shape, X["unit"].nunique(), load_alloy_a().threshold
    ((262, 2), 21, 1.6)
    """
    with (resources.files("degrakit.datasets") / "data" / "alloy_a.csv").open() as file:
        frame = pd.read_csv(file)
    X, y = frame[["unit", "time"]].copy(), frame["length"].copy()
    return (X, y) if return_X_y else Bunch(data=X, target=y, frame=frame, threshold=1.6, DESCR=_DESCRIPTION)
