"""Lumen maintenance life by IES TM-21-11. The steps are those of docs/standards/lumen-maintenance.md."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._core.validation import check_number
from .._findings import Finding, caution, note, warn
from .._panel.table import Layout
from ..exceptions import DataError
from ._checks import review_lamps, review_projection
from ._procedure import Procedure
from ._readings import ZERO_CELSIUS, Readings, read_rows, some
from ._working import Working, lumen_working

_LEAST_HOURS, _LEAST_UNITS, _FULL_SAMPLE = 6000, 10, 20
_SAME_HOUR = 6  # decimals: times converted from other units differ only after them


@dataclass(kw_only=True, eq=False, repr=False)
class LumenMaintenance(Procedure):
    """The lumen maintenance life of LED light sources, such as L70, by the 2011 edition of IES TM-21.

    An exponential B·exp(−αt) is fitted to the late part of the *mean* relative flux at each temperature. Fit one
    drive current at a time.

    Parameters
    ----------
    unit : str or int, default="unit"
        The column of ``X`` that names the lamp. Ids may start again at each temperature. Every lamp needs a reading
        at 0 h, and each test at least 10 lamps and 6,000 h.
    time : str or int, default="time"
        The column of hours. Durations are converted, and dates count from each lamp's first reading.
    temperature : str or int, default=None
        The column of nominal case temperatures in °C, if there is one.

    Attributes
    ----------
    results_ : DataFrame
        A row for each temperature: ``n_units`` and ``duration``; ``first_time`` and ``n_times`` of the means that
        were fitted; the ``cap``; and what :meth:`life` gives for L70.
    findings_ : DataFrame
        What to know about the result: ``code``, ``severity`` and ``message``.

    References
    ----------
    Illuminating Engineering Society (2011). TM-21-11: Projecting long term lumen maintenance of LED light sources.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from degrakit.standards import LumenMaintenance
    >>> X = pd.DataFrame([(lamp, 1000 * k) for lamp in range(20) for k in range(11)], columns=["unit", "time"])
    >>> y = (800 + X["unit"]) * np.exp(-4e-6 * X["time"])
    >>> test = LumenMaintenance().fit(X, y)
    >>> test.life()["label"], test.life(0.9)["label"]
    ('L70(10k) > 60,000 h', 'L90(10k) = 26,340 h')
    """

    unit: Hashable = "unit"
    time: Hashable = "time"
    temperature: Hashable | None = None

    _RESULTS: ClassVar = {"results": "results_", "means": "_means"}

    def _read(self, X: Any, y: ArrayLike) -> tuple[Readings, list[Finding]]:
        if self.unit is None:
            raise ValueError(
                "TM-21 follows each lamp from 0 h, so it needs their ids. Name their column with unit=."
            )
        return read_rows(X, y, Layout(self.unit, self.time, "hours"), self.temperature)

    def _calculate(self, readings: Readings) -> list[Finding]:
        rows = pd.DataFrame(
            {"unit": readings.unit, "time": readings.time.round(_SAME_HOUR), "flux": readings.value}
        )
        results, means, findings = {}, [], []
        for celsius, test in rows.groupby(readings.temperature, dropna=False):
            name = "the test" if np.isnan(celsius) else f"the test at {celsius:g} °C"
            mean, found = _mean_flux(test, readings, name)
            fit, mean["fitted"] = _project(mean, name)
            results[celsius] = fit | _life(fit, 0.7, mean)
            means.append(mean.assign(temperature=celsius))
            findings += found + review_projection(fit, mean, name)
        self.results_ = pd.DataFrame(list(results.values()), pd.Index(list(results), name="temperature"))
        self._means = pd.concat(means, ignore_index=True)
        if (np.diff(self.results_["alpha"].clip(lower=0)) < 0).any():
            message = (
                "The flux fades more slowly at a hotter temperature than at a cooler one, against the Arrhenius law by "
                "which TM-21 interpolates. Check the temperatures."
            )
            findings.append(note("not_arrhenius", message))
        return findings

    def life(self, p: float = 0.7, at: float | Mapping[Any, float] | None = None) -> pd.Series:
        """The time at which the mean flux falls to the fraction ``p`` of its initial value.

        Parameters
        ----------
        p : float, default=0.7
            0.7 gives L70.
        at : float, default=None
            The case temperature in °C, which is needed if several were tested. Between two of them α is
            interpolated; below the coolest, that test is used; above the hottest, there is no answer.

        Returns
        -------
        Series
            ``alpha`` per hour and ``B``; the ``calculated`` life ln(B/p)/α, which is ``inf`` if α ≤ 0; the
            ``reported`` life, which is no more than the cap, and is read from the means if they reached ``p``;
            whether it is ``capped``; and its ``label``, such as ``"L70(10k) > 60,000 h"``.

        Examples
        --------
        >>> from degrakit.standards import LumenMaintenance
        >>> X = [(lamp, 1000 * k) for lamp in range(10) for k in range(7)]
        >>> test = LumenMaintenance(unit=0, time=1).fit(X, [1 - 1e-5 * hours for _, hours in X])
        >>> test.life(0.8)["label"]
        'L80(6k) = 21,577 h'
        """
        check_is_fitted(self)
        check_number("p", p, above=0, below=1)
        celsius, tests = self._tests_around(at)
        if len(tests) == 1:
            fit = tests.iloc[0].to_dict()
            life = _life(fit, p, self._means_at(tests.index[0]))
        else:
            fit = _interpolate(tests, celsius)
            if fit["alpha"] > 0 and fit["B"] <= p:
                raise DataError(
                    f"The curve that TM-21 interpolates for {celsius:g} °C starts at {fit['B']:.4g}, so it "
                    f"gives no time of falling to {p:g}. Ask at a tested temperature, or for a smaller fraction."
                )
            life = _life(fit, p, None)
            if seen := [f"{one:g}" for one in tests.index if self._means_at(one)["mean"].min() <= p]:
                message = (
                    f"The mean flux fell to {p:g} during the test at {' and '.join(seen)} °C, but for {celsius:g} °C "
                    "TM-21 interpolates the fitted curves and not the times seen. Compare it with the tested lives."
                )
                warn([caution("reached_in_test", message)])
        return pd.Series({"alpha": fit["alpha"], "B": fit["B"], **life}, name=celsius, dtype=object)

    def _tests_around(self, at: Any) -> tuple[float, pd.DataFrame]:
        """Steps 7 and 8: the temperature asked for, and the row or two of ``results_`` that speak for it."""
        tested, column = self.results_.index, self._given["temperature"]
        if isinstance(at, Mapping) and list(at) == [column]:  # as the models take it
            at = at[column]
        if at is None:
            if len(tested) > 1:
                shown = ", ".join(f"{one:g}" for one in tested)
                raise DataError(
                    f"Life depends on the temperature, and {shown} °C were tested. Give one with at=."
                )
            return tested[0], self.results_
        if column is None:
            raise DataError("at= needs the temperature of the test. Name its column with temperature=.")
        check_number("at", at, above=-ZERO_CELSIUS)
        if at > tested[-1]:
            raise DataError(
                f"TM-21 does not extrapolate above the hottest test, which was at {tested[-1]:g} °C; got {at:g}. "
                "Test at that temperature or a higher one."
            )
        above = int(tested.searchsorted(at))
        below = above if above == 0 or tested[above] == at else above - 1
        return float(at), self.results_.iloc[below : above + 1]

    def _energy(self, at: float) -> float:
        """E of step 7, in kelvin."""
        return _interpolate(self._tests_around(at)[1], at)["energy"]

    def _lives(self, p: float, at: float | None) -> pd.DataFrame:
        """The life at each tested temperature, and then at ``at`` if that is another."""
        asked = [None if np.isnan(one) else one for one in self.results_.index]
        return pd.DataFrame([self.life(p, one) for one in dict.fromkeys(asked + [at] * (at is not None))])

    def _means_at(self, celsius: float) -> pd.DataFrame:
        return self._means if np.isnan(celsius) else self._means[self._means["temperature"] == celsius]

    def _working(self, p: float = 0.7, at: float | None = None) -> Working:
        return lumen_working(self, p, at)


def _mean_flux(test: pd.DataFrame, readings: Readings, name: str) -> tuple[pd.DataFrame, list[Finding]]:
    """Step 1: at each time, the mean of the lamps' flux relative to their own at 0 h, and the number of lamps."""
    ids, found = readings.ids, []
    if len(negative := test.loc[test["flux"] < 0, "unit"].unique()):
        raise DataError(
            f"Lamp {some(ids[negative])} in {name} has a negative flux. Give the flux, not its change."
        )
    lamps = test.groupby(["unit", "time"], as_index=False)["flux"].mean()
    if len(repeated := test.loc[test.duplicated(["unit", "time"]), "unit"].unique()):
        message = (
            f"Lamp {some(ids[repeated])} in {name} has several readings at one time, which were averaged. TM-21 takes "
            "each temperature and drive current apart: name the column with temperature=, and fit one "
            "current at a time."
        )
        found.append(caution("repeats_averaged", message))
    initial = lamps["unit"].map(lamps[lamps["time"] == 0].set_index("unit")["flux"])
    if len(unknown := lamps.loc[~(initial > 0), "unit"].unique()):
        raise DataError(
            f"TM-21 divides each lamp's flux by its own at 0 h, and lamp {some(ids[unknown])} in {name} has "
            "none, or 0. Add that reading: 1 or 100, if the values are already relative."
            + " Give all of a lamp's rows its nominal temperature."
            * (not np.isnan(readings.temperature[0]))
        )
    relative = lamps["flux"] / initial
    found += review_lamps(lamps.assign(relative=relative), ids, name)
    return relative.groupby(lamps["time"]).agg(mean="mean", n_units="size").reset_index(), found


def _project(means: pd.DataFrame, name: str) -> tuple[dict[str, Any], pd.Series]:
    """Steps 2, 3 and 5: the exponential and the cap, and which of the means were fitted."""
    time = means["time"]
    duration, n = time.iloc[-1], int(means["n_units"].iloc[-1])
    if duration < _LEAST_HOURS:
        raise DataError(
            f"TM-21 needs a test of at least 6,000 h, and {name} lasted {duration:,g}. Test for longer, or if "
            "the times are not in hours, convert them."
        )
    if n < _LEAST_UNITS:
        raise DataError(
            f"TM-21 needs at least 10 units, and {name} has {n} at its last time, {duration:,g} h. Test more lamps, or "
            "end the data at a time when 10 were read."
        )
    start = duration - 5000 if duration <= 10_000 else time[time <= duration / 2].max()
    fitted = time >= max(round(start, _SAME_HOUR), 1000)
    t, mean = time[fitted].to_numpy(), means["mean"][fitted].to_numpy()
    if len(t) < 2 or not mean.all():
        raise DataError(
            f"TM-21 fits the logarithm of the mean flux from {max(start, 1000):,g} h on, and {name} has "
            + (
                "only one time there. Add the readings between."
                if len(t) < 2
                else "a mean of 0 there. Check the flux."
            )
        )
    # Shifted, so that level means give a slope of exactly 0.
    slope, intercept = np.polyfit(t - t[0], np.log(mean / mean[0]), 1)
    fit = {"n_units": n, "duration": duration, "first_time": t[0], "n_times": len(t)}
    fit |= {"alpha": 0.0 - slope, "B": mean[0] * np.exp(intercept - slope * t[0])}
    return fit | {"cap": (6 if n >= _FULL_SAMPLE else 5.5) * duration}, fitted


def _life(fit: dict[str, Any], p: float, means: pd.DataFrame | None) -> dict[str, Any]:
    """Steps 4 to 6: the life to calculate, and the life to report."""
    life = calculated = float(np.log(fit["B"] / p) / fit["alpha"]) if fit["alpha"] > 0 else np.inf
    if means is not None and (reached := means["mean"].to_numpy() <= p).any():
        around = means.iloc[[reached.argmax(), reached.argmax() - 1]]
        life = float(np.interp(p, around["mean"], around["time"]))
    reported, capped = float(min(life, fit["cap"])), bool(life > fit["cap"])
    label = f"L{100 * p:g}({int(fit['duration'] / 1000 + 0.5)}k) {'>' if capped else '='} {reported:,.0f} h"
    return {"calculated": calculated, "reported": reported, "capped": capped, "label": label}


def _interpolate(tests: pd.DataFrame, celsius: float) -> dict[str, Any]:
    """Step 7: α by the Arrhenius law between two tests, under the lesser of their caps."""
    (alpha_1, alpha_2), (t_1, t_2) = tests["alpha"], tests.index + ZERO_CELSIUS
    if min(alpha_1, alpha_2) > 0:
        energy = np.log(alpha_1 / alpha_2) / (1 / t_2 - 1 / t_1)
        alpha, b = (
            alpha_1 * np.exp(energy * (1 / t_1 - 1 / (celsius + ZERO_CELSIUS))),
            np.sqrt(tests["B"].prod()),
        )
    else:
        energy, (alpha, b) = np.nan, tests.loc[tests["alpha"].idxmax(), ["alpha", "B"]]
    return {"alpha": float(alpha), "B": float(b), "energy": energy, **tests[["duration", "cap"]].min()}
