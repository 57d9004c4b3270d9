"""Splitters that hold out whole units, or later readings."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from .._core.lifetime import make_generator
from .._core.validation import check_count, check_number, check_option
from .._numerics import Array
from .._options import ORIGINS
from .._panel.columns import Columns
from ..exceptions import DataError
from .design import Design, read_design

Split = tuple[Array, Array]


class UnitKFold(BaseCrossValidator):
    """Hold out whole units, to see how well a model describes a unit that it has not met.

    Units are ranked by how much their readings change, and dealt to the folds within each stress level, so
    that every fold has slow and fast ones. The folds do not depend on the order of the rows or on the ids.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Deal the units of each stress level in random order.
    random_state : int, Generator or RandomState, default=None
        The seed for ``shuffle``.
    unit : column or None, default="unit"
        The column of unit ids; a position if ``X`` is an array. None makes each row its own unit.
    time : column, default="time"
        The column of times. It only breaks ties, so ``X`` need not have one of the default name.
    covariates : "auto", list, dict or None, default="auto"
        The columns whose levels every training set must hold; a unit that alone has some level is never
        held out. "auto" is every other column. One with more values than half the units has no levels.

    Examples
    --------
    >>> from degrakit.datasets import load_alloy_a
    >>> from degrakit.model_selection import UnitKFold
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> [X["unit"].iloc[test].nunique() for _, test in UnitKFold(3).split(X, y)]
    [7, 7, 7]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: Any = None,
        unit: Hashable | None = "unit",
        time: Hashable = "time",
        covariates: Any = "auto",
    ) -> None:
        check_count("n_splits", n_splits, least=2)
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect unless shuffle=True. Set that, or leave it out.")
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state
        self.unit = unit
        self.time = time
        self.covariates = covariates

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds, ``n_splits``.

        Parameters
        ----------
        X, y, groups : ignored

        Returns
        -------
        int

        Examples
        --------
        >>> from degrakit.model_selection import UnitKFold
        >>> UnitKFold(3).get_n_splits()
        3
        """
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Split]:
        """Divide the rows into those to fit and those to hold out.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The units, times and covariates.
        y : array-like of shape (n_readings,), default=None
            The readings.
        groups : ignored
            The units come from ``X``.

        Yields
        ------
        train, test : ndarray
            The positions of the rows.

        Examples
        --------
        >>> from degrakit.datasets import load_alloy_a
        >>> from degrakit.model_selection import UnitKFold
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> [(len(train), len(test)) for train, test in UnitKFold(3).split(X, y)]
        [(173, 89), (178, 84), (173, 89)]
        """
        timed = self.time != "time" or "time" in (Columns(X).names or ())
        design = read_design(X, y, self.unit, self.time if timed else None, self.covariates)
        rng = make_generator(self.random_state) if self.shuffle else None
        yield from unit_splits(design, self.n_splits, rng)


class ForecastSplit(BaseCrossValidator):
    """Hold out later readings, to see how well a model extrapolates.

    Each split trains on the readings up to a cut in time, and holds out all that follow. A model's
    ``score`` takes them given the unit's earlier readings. Each stress level has its own cuts, and dates
    count from each unit's first reading.

    Parameters
    ----------
    n_splits : int, default=3
        The number of cuts, evenly spaced in the share of readings. Cuts that coincide count once, so a
        short schedule gives fewer.
    train_size : float, default=0.5
        The share of the readings after time 0 that come before the first cut.
    unit : column or None, default="unit"
        The column of unit ids; a position if ``X`` is an array. None makes each row its own unit.
    time : column, default="time"
        The column of times: numbers, durations or dates.
    covariates : "auto", list, dict or None, default="auto"
        As in ``UnitKFold``. In a step-stress test, a cut waits for the first reading at each level.
    origin : {"zero", "first"}, default="zero"
        As in the model: "first" counts each unit's time from its own first reading.

    Examples
    --------
    >>> from degrakit.datasets import load_alloy_a
    >>> from degrakit.model_selection import ForecastSplit
    >>> X, y = load_alloy_a(return_X_y=True)
    >>> [float(X["time"].iloc[train].max()) for train, _ in ForecastSplit(2).split(X, y)]
    [0.06, 0.09]
    """

    def __init__(
        self,
        n_splits: int = 3,
        *,
        train_size: float = 0.5,
        unit: Hashable | None = "unit",
        time: Hashable = "time",
        covariates: Any = "auto",
        origin: str = "zero",
    ) -> None:
        check_count("n_splits", n_splits, least=1)
        check_number("train_size", train_size, above=0, below=1)
        check_option("origin", origin, ORIGINS)
        self.n_splits = n_splits
        self.train_size = train_size
        self.unit = unit
        self.time = time
        self.covariates = covariates
        self.origin = origin

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits of ``X``; without it, the most that there can be.

        Parameters
        ----------
        X, y, groups : default=None
            As in ``split``.

        Returns
        -------
        int

        Examples
        --------
        >>> from degrakit.model_selection import ForecastSplit
        >>> ForecastSplit(2).get_n_splits()
        2
        """
        return self.n_splits if X is None else sum(1 for _ in self.split(X, y))

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Split]:
        """Divide the rows into those to fit and those to hold out.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_readings, n_columns)
            The units, times and covariates.
        y : array-like of shape (n_readings,), default=None
            The readings.
        groups : ignored
            The units come from ``X``.

        Yields
        ------
        train, test : ndarray
            The positions of the rows.

        Examples
        --------
        >>> from degrakit.datasets import load_alloy_a
        >>> from degrakit.model_selection import ForecastSplit
        >>> X, y = load_alloy_a(return_X_y=True)
        >>> [(len(train), len(test)) for train, test in ForecastSplit(2).split(X, y)]
        [(147, 115), (210, 52)]
        """
        design = read_design(X, y, self.unit, self.time, self.covariates, self.origin)
        splits = forecast_splits(design, np.linspace(self.train_size, 1, self.n_splits, endpoint=False))
        if not splits:
            raise DataError(
                f"There are no later readings to hold out: column {self.time!r} needs two times after 0 at one "
                "stress. Use UnitKFold."
            )
        yield from splits


def unit_splits(design: Design, n_splits: int, rng: np.random.Generator | None = None) -> list[Split]:
    """Deal the units to ``n_splits`` folds."""
    order = design.unit_order() if rng is None else rng.permutation(design.unit_order())
    order = order[np.argsort(design.strata()[order], kind="stable")]
    order = order[~_indispensable(design)[order]]
    if len(order) < n_splits:
        raise DataError(
            f"{n_splits} folds need as many units to hold out, and there are {len(order)}. Use fewer."
        )
    fold = np.full(design.n_units + 1, -1)  # the last entry serves rows with no unit
    fold[order] = np.arange(len(order)) % n_splits
    # With several stress columns, the units of a rare level can fall into one fold.
    for codes in design.levels:
        for level in _confined(codes, fold[design.unit]):
            unit = order[np.isin(order, design.unit[codes == level])][0]
            fold[unit] = -1
    return [_as_split(fold[design.unit] == k) for k in range(n_splits) if (fold == k).any()]


def forecast_splits(design: Design, shares: Array) -> list[Split]:
    """A split at each of the given shares of the readings, without those that repeat or hold nothing out."""
    assert design.age is not None
    age, stratum = design.age, design.strata()[design.unit]
    ages = pd.Series(age[age > 0]).groupby(stratum[age > 0])
    latest = pd.Series(np.where((age > 0) & (age < ages.max().reindex(stratum).to_numpy()), age, np.nan))
    latest_cut = latest.groupby(stratum).transform("max").to_numpy()
    splits: list[Split] = []
    for share in shares:
        cut = np.minimum(ages.quantile(share, interpolation="lower").reindex(stratum).to_numpy(), latest_cut)
        for codes in design.levels:
            for level in np.setdiff1d(codes[codes >= 0], codes[~(age > cut)]):
                meets = np.isin(stratum, stratum[codes == level])
                cut = np.where(meets, np.maximum(cut, age[codes == level].min()), cut)
        split = _as_split(age > cut)
        if len(split[1]) and not (splits and np.array_equal(split[1], splits[-1][1])):
            splits.append(split)
    return splits


def n_spare_units(design: Design) -> int:
    """How many units can be held out."""
    return int((~_indispensable(design)).sum())


def _indispensable(design: Design) -> Array:
    """For each unit, whether it alone has some stress level."""
    alone = np.zeros(design.n_units, dtype=bool)
    for codes in design.levels:
        alone[design.unit[np.isin(codes, _confined(codes, design.unit))]] = True
    return alone


def _confined(codes: Array, group: Array) -> Array:
    """The levels whose rows all lie in one group, other than −1."""
    ends = pd.Series(group[codes >= 0]).groupby(codes[codes >= 0]).agg(["min", "max"])
    return ends.index[(ends["min"] == ends["max"]) & (ends["min"] >= 0)].to_numpy()


def _as_split(held_out: Array) -> Split:
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)
