"""What each procedure's rules have to say of the readings and the result. Nothing here changes a figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._findings import Finding, caution, note
from .._numerics import Array
from .._panel import Panel, Scale
from .._panel.screen import outlying_readings
from ._lines import Lines, regress
from ._readings import Readings, some

_FALSE_ALARM = 0.001  # of each test, for a whole study
_PHOTOMETER = 0.01  # of the initial flux: lamps differ by as much in how they settle, so less is no mistake
_LATE = 0.9  # of the last time; hardly any study starts its readings later, but calendar years do
_REACH = 500  # times the longest ageing: so far that the times are probably not in hours
_WILD = 5.0  # times the 90th percentile of the gaps to a cell's median: about 8 standard deviations


def review_batches(
    readings: Readings, batches: pd.DataFrame, limits: Mapping[str, float], cap: float
) -> list[Finding]:
    """ICH Q1E. ``cap`` is the most that any storage allows."""
    batch, time, value, _, ids = readings
    life, found = batches["shelf_life"].min(), _misfit(readings, batches, limits)
    if time.min() > _LATE * time.max():
        message = (
            f"The times run from {time.min():.10g} to {time.max():.10g}, and are taken as months since manufacture. If "
            "they are calendar times, give each batch's age in months instead."
        )
        found.append(caution("calendar_times", message))
    outside = (value < limits.get("lower", -np.inf)) | (value > limits.get("upper", np.inf))
    if (at_once := batches["shelf_life"] == 0).any():
        message = (
            f"The confidence limit of batch {some(ids[at_once])} is out of specification at the start, so by ICH Q1E "
            "the shelf life is 0. Check the limits, which side each is on, and the readings."
        )
        found.append(caution("out_of_specification_at_start", message))
    elif (at_release := outside & (time == 0)).any():
        message = (
            f"Batch {some(ids[np.unique(batch[at_release])])} has a reading out of specification at the start. ICH Q1E "
            "judges only the mean, and supposes batches fit for release: investigate that reading."
        )
        found.append(caution("out_of_specification_at_start", message))
    elif (early := outside & (time < life)).any():
        message = (
            f"Batch {some(ids[np.unique(batch[early])])} has readings out of specification within the shelf life, the "
            f"first at time {time[early].min():g}. ICH Q1E bounds the mean of a batch, and not single readings."
        )
        found.append(note("readings_out_of_specification", message))
    if (exact := batches["sigma"] == 0).any():
        message = (
            f"The readings of batch {some(ids[exact])} lie exactly on a line, so its confidence limit allows for no "
            "error. If they were rounded or averaged, use them as they were measured."
        )
        found.append(caution("no_scatter", message))
    if len(ids) < 3:
        message = (
            f"The result speaks for {('this batch', 'these two batches')[len(ids) - 1]} alone. ICH Q1E expects at "
            "least three."
        )
        found.append(note("few_batches", message))
    if life > cap:
        message = (
            f"The confidence limits stay within specification beyond {cap:.4g} months, which is the most that ICH Q1E "
            f"lets {time.max():.4g} months of data support. Propose no more than the cap."
        )
        found.append(note("beyond_cap", message))
    return found


def _misfit(readings: Readings, batches: pd.DataFrame, limits: Mapping[str, float]) -> list[Finding]:
    """A reading far from its batch's line or, failing that, a bend that the batches share."""
    batch, time, value, _, ids = readings
    lines = regress(time, value, batch, batch, batch)
    # Rounding leaves a standard deviation of the step over √12, even where most readings are equal.
    rounding = np.diff(np.unique(value)).min(initial=np.ptp(value)) / np.sqrt(12)
    if (row := _outlier(lines, batch, time, rounding)) is not None:
        return [_outlying(f"{value[row]:g}, of batch {some(ids[[batch[row]]])} at time {time[row]:g}")]

    # The F test for adding one term in t² to the separate lines.
    bend = regress(time, time**2, batch, batch, batch).residuals
    if lines.df < 2 or not bend.any():
        return []
    along = bend @ lines.residuals
    gain = along**2 / (bend @ bend)
    variance = max((lines.residuals @ lines.residuals - gain) / (lines.df - 1), rounding**2)
    if gain <= variance * stats.f.isf(_FALSE_ALARM, 1, lines.df - 1):
        return []
    message = (
        f"The readings bend {'upward' if along > 0 else 'downward'} by more than their scatter explains, and the "
        "shelf life of ICH Q1E rests on straight lines."
    )
    beyond = batches["shelf_life"].min() > batches["last_time"].min()
    if beyond and ("upper" if along > 0 else "lower") in limits:
        return [
            caution(
                "not_straight", f"{message} That is toward a limit, so do not extrapolate: read for longer."
            )
        ]
    return [
        note("not_straight", f"{message} If the logarithms are straighter, use them and that of the limit.")
    ]


def review_lamps(lamps: pd.DataFrame, ids: Array, name: str) -> list[Finding]:
    """TM-21: one test's ``relative`` flux, sorted by ``unit`` and ``time``."""
    found = []
    if len(dark := lamps.loc[lamps["relative"] == 0, "unit"].unique()):
        message = (
            f"Lamp {some(ids[dark])} in {name} reads 0, and is in the mean. TM-21 projects gradual fading: leave out "
            "a lamp that has failed outright, and report it apart."
        )
        found.append(caution("dark_lamps", message))
    lit = lamps[~lamps["unit"].isin(dark) & lamps["unit"].duplicated(keep=False)]
    if len(lit):
        # The median takes out the shape that the lamps share, such as an early rise. Each has its own rate too.
        logs, lamp, time = np.log(lit["relative"]), pd.factorize(lit["unit"])[0], lit["time"].to_numpy()
        gaps = (logs - logs.groupby(time).transform("median")).to_numpy()
        if (row := _outlier(regress(time, gaps, lamp, lamp, lamp), lamp, time, _PHOTOMETER)) is not None:
            found.append(
                _outlying(f"lamp {some(ids[lit['unit'].iloc[[row]]])} in {name} at {time[row]:,g} h")
            )
    return found


def review_projection(fit: dict[str, Any], means: pd.DataFrame, name: str) -> list[Finding]:
    """TM-21: one test's exponential, and the means behind it."""
    found, started = [], means["n_units"].iloc[0]
    if len(short := means[means["fitted"] & (means["n_units"] < started)]):
        message = (
            f"Of the {started} lamps in {name}, only {short['n_units'].iloc[0]} were read at "
            f"{short['time'].iloc[0]:,g} h. TM-21 averages those that were, so a lamp that drops out moves "
            f"the mean, and the cap counts the {fit['n_units']} read at the end. Supply the readings, or "
            "leave those lamps out altogether."
        )
        found.append(caution("lamps_unread", message))
    if fit["n_times"] < 3:
        message = f"The curve of {name} rests on two times only. TM-21 expects a reading about every 1,000 h."
        found.append(caution("few_times", message))
    if fit["alpha"] <= 0:
        message = f"The mean flux did not fall late in {name}, so TM-21 projects no life from it."
        found.append(note("no_decay", message))
    return found


def review_ovens(
    readings: Readings, cells: pd.DataFrame, end_times: pd.Series, hours: float
) -> list[Finding]:
    """The thermal index, by either method."""
    found = []
    if end_times.count() < 3:
        message = (
            "The Arrhenius line rests on two ovens, so nothing checks that it is straight. Use three or more."
        )
        found.append(note("few_ovens", message))
    if (np.diff(end_times.dropna()) > 0).any():
        message = "A hotter oven lasted longer than a cooler one, against the Arrhenius law. Check them."
        found.append(caution("ovens_out_of_order", message))
    if hours > _REACH * (longest := readings.time.max()):
        message = (
            f"The index extrapolates from {longest:,g} h of ageing to {hours:,g} h. If the times are days or "
            "weeks, the result is wrong: convert them to hours. Otherwise, age for longer in a cooler oven."
        )
        found.append(caution("short_ageing", message))
    return found + (_outlying_specimen(readings) or _outlying_cells(cells))


def _outlying_specimen(readings: Readings) -> list[Finding]:
    """One far from the others of its cell. Scatter changes with age, so the measure of it is a generous one."""
    _, time, value, celsius, _ = readings
    cells = pd.Series(value).groupby([celsius, time], dropna=False)
    gaps = (value - cells.transform("median"))[cells.transform("size") > 2].abs()
    if not gaps.max() > _WILD * gaps[gaps > 0].quantile(0.9):
        return []
    row = gaps.idxmax()
    return [
        _outlying(
            f"{value[row]:g}, at " + (f"{celsius[row]:g} °C and {time[row]:g} h" if time[row] else "0 h")
        )
    ]


def _outlying_cells(cells: pd.DataFrame) -> list[Finding]:
    """The models' screen, on each oven's means. A sudden fall is no mistake here: specimens do turn brittle."""
    oven, celsius = pd.factorize(cells["temperature"], use_na_sentinel=False)
    time, names = cells["time"].to_numpy(), np.array([f"{one:g} °C" for one in celsius])
    stress, censor = np.empty((len(time), 0)), np.zeros(len(time), dtype=np.int8)
    scale = Scale(time.max(), 1.0, 0.0, -1, "identity")
    panel = Panel(oven, time / scale.time, -cells["mean"].to_numpy(), stress, censor, ids=names, scale=scale)
    return [one for one in outlying_readings(panel) if one.code == "outlying_readings"]


def _outlier(lines: Lines, series: Array, time: Array, least_sigma: float) -> int | None:
    """The row of the largest externally studentised residual about separate lines, if Bonferroni's test rejects it."""
    if lines.df < 2 or not lines.residuals.any():
        return None
    leverage = 1 / lines.n[series] + (time - lines.mean_time[series]) ** 2 / lines.sxx[series]
    gains = lines.residuals**2 / np.maximum(1 - leverage, 1e-9)
    row = int(gains.argmax())
    variance = max((lines.residuals @ lines.residuals - gains[row]) / (lines.df - 1), least_sigma**2)
    return row if gains[row] > variance * stats.f.isf(_FALSE_ALARM / len(time), 1, lines.df - 1) else None


def _outlying(furthest: str) -> Finding:
    message = (
        f"Some readings lie far from their neighbours (the furthest is {furthest}), and can sway the result. Check "
        "them, and correct or remove any that are mistakes."
    )
    return caution("outlying_readings", message)
