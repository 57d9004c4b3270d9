"""Shelf life by ICH Q1E. The steps are those of docs/standards/shelf-life.md."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from .._core.validation import check_number, check_option
from .._findings import Finding, caution, warn
from .._numerics import Array
from .._panel.table import Layout
from ..exceptions import DataError
from ._checks import review_batches
from ._lines import Lines, cleaned, regress
from ._procedure import Procedure
from ._readings import Readings, read_rows, some
from ._working import Working, shelf_life_working

_STORAGES, _CHANGES = ("room", "refrigerated", "frozen"), ("none", "accelerated", "intermediate")
# Step 7. With X months of data, the cap is min(factor · X, X + months). What is not listed gets no extrapolation.
_EXTRAPOLATION = {
    ("room", "none"): (2.0, 12.0),
    ("room", "accelerated"): (1.5, 6.0),
    ("refrigerated", "none"): (1.5, 6.0),
}


@dataclass(kw_only=True, eq=False, repr=False)
class ShelfLife(Procedure):
    """The shelf life of a product from its stability batches, by the regression method of ICH Q1E.

    It is the first time at which a confidence limit for the *mean* of any batch meets a specification limit.
    Batches share a slope, and then an intercept, where an F test allows.

    Parameters
    ----------
    lower, upper : float, default=None
        The specification limits. Give one or both.
    unit : str, int or None, default="unit"
        The column of ``X`` that names the batch. None takes all rows as one batch. Replicates stay separate rows.
    time : str or int, default="time"
        The column of ages, in months. Durations are converted, and dates count from each batch's first reading.
    confidence : float, default=0.95
        One-sided with one specification limit, and two-sided with both.
    pool_alpha : float, default=0.25
        The significance level of the poolability tests. 0 always pools, and 1 keeps apart any batches that differ.
    error : {"separate", "pooled"}, default="separate"
        Where batches have lines of their own, whether each has its own error variance (as in JMP) or all share
        one (as in Minitab).

    Attributes
    ----------
    shelf_life_ : float
        The shortest life of any batch: 0 if a limit is met at the start, and ``inf`` if none ever is.
    model_ : {"one_line", "common_slope", "separate_lines"}
        What the poolability tests chose.
    anova_ : DataFrame
        The tests of ``"slopes"`` and ``"intercepts"``: ``sum_sq``, ``df``, ``error_sum_sq``, ``error_df``, ``F``
        and ``p_value``. It has no rows for one batch.
    batches_ : DataFrame
        For each batch under that model: ``n_readings``, ``last_time``, ``intercept``, ``slope``, their
        ``var_intercept``, ``covariance`` and ``var_slope``, the error's ``sigma`` and ``df``, Student's
        ``quantile``, the ``shelf_life``, and the ``limit`` that is met (``"lower"``, ``"upper"`` or ``"none"``).
    findings_ : DataFrame
        What to know about the result: ``code``, ``severity`` and ``message``.

    References
    ----------
    LeBlond, D., Griffith, D. and Aubuchon, K. (2011). Linear regression 102: stability shelf life estimation using
    analysis of covariance. Journal of Validation Technology 17(3).

    Examples
    --------
    >>> import pandas as pd
    >>> from degrakit.standards import ShelfLife
    >>> X = pd.DataFrame({"unit": list("AAAABBBBCCCC"), "time": [0, 3, 6, 12] * 3})
    >>> y = [100.2, 99.5, 99.1, 97.6, 101.3, 100.4, 100.1, 98.8, 99.6, 99.2, 98.3, 97.2]
    >>> study = ShelfLife(lower=95).fit(X, y)
    >>> study.model_, round(study.shelf_life_, 1)
    ('common_slope', 21.1)
    >>> study.proposal(storage="refrigerated", significant_change="none")
    18.0
    """

    lower: float | None = None
    upper: float | None = None
    unit: Hashable | None = "unit"
    time: Hashable = "time"
    confidence: float = 0.95
    pool_alpha: float = 0.25
    error: Literal["separate", "pooled"] = "separate"

    _RESULTS: ClassVar = {
        "shelf_life": "shelf_life_",
        "model": "model_",
        "anova": "anova_",
        "batches": "batches_",
    }

    def _read(self, X: Any, y: ArrayLike) -> tuple[Readings, list[Finding]]:
        if not (limits := specification(vars(self))):
            raise ValueError("Give the specification limit: lower=, upper= or both.")
        for side, limit in limits.items():
            check_number(side, limit, above=limits.get("lower", -np.inf) if side == "upper" else -np.inf)
        check_number("confidence", self.confidence, above=0.5, below=1)
        if isinstance(self.pool_alpha, bool) or not (
            isinstance(self.pool_alpha, Real) and 0 <= self.pool_alpha <= 1
        ):
            raise ValueError(f"pool_alpha must be a number from 0 to 1; got {self.pool_alpha!r}.")
        check_option("error", self.error, ("separate", "pooled"))
        return read_rows(X, y, Layout(self.unit, self.time, "months"))

    def _calculate(self, readings: Readings) -> list[Finding]:
        batch, time, value, _, ids = readings
        n, last = np.bincount(batch), np.flatnonzero(np.diff(batch, append=len(ids)))
        if (once := time[last] == time[last - n + 1]).any():
            raise DataError(
                "ICH Q1E fits a line to each batch, which needs readings at two times or more; batch "
                f"{some(ids[once])} has one time only. Add its later readings, or leave it out."
            )
        if n.max() < 3:
            raise DataError(
                "ICH Q1E needs the scatter about the batches' lines, and no batch has more than two readings. Add more."
            )

        # Step 1: the three models.
        together = np.zeros_like(batch)
        lines = {
            "separate_lines": regress(time, value, batch, intercepts=batch, slopes=batch),
            "common_slope": regress(time, value, batch, intercepts=batch, slopes=together),
            "one_line": regress(time, value, batch, intercepts=together, slopes=together),
        }

        # Steps 2 and 3: slopes first, and then intercepts.
        self.anova_ = _poolability(readings, *lines.values())
        differ = self.anova_.index[self.anova_["p_value"] < self.pool_alpha]
        self.model_ = (
            "separate_lines" if "slopes" in differ else "common_slope" if len(differ) else "one_line"
        )
        line = lines[self.model_]

        # Step 5: the error variance.
        squares, df = np.bincount(batch, line.residuals**2), n - 2
        if self.model_ != "separate_lines" or self.error == "pooled":
            squares, df = np.full(len(ids), squares.sum()), np.full(len(ids), line.df)
        elif (df < 1).any():
            raise DataError(
                f"The slopes differ, so ICH Q1E takes each batch alone, but batch {some(ids[df < 1])} has only two "
                'readings and no scatter of its own. Add readings, or pass error="pooled".'
            )
        variance = squares / df

        # Step 4: each batch's block of s²(X′X)⁻¹, and Student's quantile.
        limits = specification(vars(self))
        table = pd.DataFrame(
            {
                "n_readings": n,
                "last_time": time[last],
                "intercept": line.intercept,
                "slope": line.slope,
                "var_intercept": variance * (1 / line.n + line.mean_time**2 / line.sxx),
                "covariance": -variance * line.mean_time / line.sxx,
                "var_slope": variance / line.sxx,
                "sigma": np.sqrt(variance),
                "df": df,
                "quantile": stats.t.ppf(1 - (1 - self.confidence) / len(limits), df),
            },
            index=pd.Index(ids, name="batch", tupleize_cols=False),
        )

        # Step 6: the first time at which any confidence limit meets a specification limit.
        lives = pd.DataFrame(
            {side: _crossing(table, side, limit) for side, limit in limits.items()}, table.index
        )
        life = lives.min(axis=1)
        self.batches_ = table.assign(shelf_life=life, limit=lives.idxmin(axis=1).where(life < np.inf, "none"))
        self.shelf_life_ = float(life.min())
        return review_batches(readings, self.batches_, limits, _cap(time.max(), "room", "none"))

    def proposal(
        self,
        *,
        storage: Literal["room", "refrigerated", "frozen"] = "room",
        significant_change: Literal["none", "accelerated", "intermediate", False] | None = "none",
    ) -> float:
        """The longest shelf life that may be proposed: ``shelf_life_``, or the cap on extrapolation if that is less.

        The cap depends on the months that the data cover, taken as the time of the latest reading. There is a
        warning if a batch that was followed for less time would allow less.

        Parameters
        ----------
        storage : {"room", "refrigerated", "frozen"}, default="room"
            How the product is to be stored.
        significant_change : {"none", "accelerated", "intermediate"}, default="none"
            Where the other studies showed a significant change: nowhere (also None or False), within 6 months at the
            accelerated condition only, or at the intermediate condition too.

        Returns
        -------
        float
            Months, not rounded.

        Examples
        --------
        >>> from degrakit.standards import ShelfLife
        >>> X, y = [[0], [3], [6], [9], [12]], [100.2, 99.5, 99.1, 98.1, 97.6]
        >>> study = ShelfLife(lower=95, unit=None, time=0).fit(X, y)
        >>> round(study.proposal(), 1), study.proposal(storage="frozen")
        (21.1, 12.0)
        """
        check_is_fitted(self)
        change = "none" if significant_change is None or significant_change is False else significant_change
        check_option("storage", storage, _STORAGES)
        check_option("significant_change", change, _CHANGES)
        covered = self.batches_["last_time"]
        proposed = min(self.shelf_life_, _cap(covered.max(), storage, change))
        if (least := _cap(covered.min(), storage, change)) < proposed:
            message = (
                f"The proposal of {proposed:.4g} months takes the data to cover {covered.max():.4g}, but batch "
                f"{some(covered.index[covered == covered.min()])} covers {covered.min():.4g}. If it is one of the "
                f"primary batches, the cap of ICH Q1E is {least:.4g} months."
            )
            warn([caution("short_batch", message)])
        return proposed

    def _proposals(self) -> pd.DataFrame:
        """The cap and the proposal in every case."""
        cases = pd.DataFrame(product(_STORAGES, _CHANGES), columns=["storage", "significant_change"])
        caps = [_cap(self.batches_["last_time"].max(), *case) for case in cases.to_numpy()]
        return cases.assign(cap=caps, proposal=np.minimum(caps, self.shelf_life_))

    def _working(self) -> Working:
        return shelf_life_working(self, specification(self._given))


def specification(parameters: dict[str, Any]) -> dict[str, float]:
    """The limits that were given, by their side."""
    return {side: parameters[side] for side in ("lower", "upper") if parameters[side] is not None}


def _poolability(readings: Readings, separate: Lines, common: Lines, one: Lines) -> pd.DataFrame:
    """The analysis of covariance. Both tests divide by the mean square about separate lines."""
    k, error = len(readings.ids), np.sum(separate.residuals**2)
    # Between nested models, the fall in the residual sum of squares is the sum of the squared changes.
    changes = {
        "slopes": common.residuals - separate.residuals,
        "intercepts": one.residuals - common.residuals,
    }
    squares = pd.Series(
        {test: np.sum(cleaned(change, readings.value) ** 2) for test, change in changes.items()}
    )
    f = (squares / (k - 1) / (error / separate.df)).where(squares > 0, 0.0)
    table = pd.DataFrame(
        {"sum_sq": squares, "df": k - 1, "error_sum_sq": error, "error_df": separate.df, "F": f}
    )
    return table.assign(p_value=stats.f.sf(f, k - 1, separate.df)).rename_axis("test").head(2 if k > 1 else 0)


def _crossing(batches: pd.DataFrame, side: str, limit: float) -> Array:
    """The least positive root of (m + gt)² = q²(Vaa + 2t·Vab + t²·Vbb), where m + gt is the margin to the limit."""
    inward = 1 if side == "lower" else -1
    m, g = inward * (batches["intercept"].to_numpy() - limit), inward * batches["slope"].to_numpy()
    q = batches["quantile"].to_numpy()
    aa, ab, bb = (q**2 * batches[name].to_numpy() for name in ("var_intercept", "covariance", "var_slope"))
    discriminant = m**2 * bb - 2 * m * g * ab + g**2 * aa - (aa * bb - ab**2)
    with np.errstate(divide="ignore", invalid="ignore"):  # only where one of the two cases below applies
        root = (m**2 - aa) / (ab - m * g + np.sqrt(discriminant))
    return np.select([m <= np.sqrt(aa), g >= np.sqrt(bb)], [0.0, np.inf], root)


def _cap(covered: float, storage: str, change: str) -> float:
    factor, months = _EXTRAPOLATION.get((storage, change), (1.0, 0.0))
    return float(min(factor * covered, covered + months))
