"""The two parts of a fit: the shape that all units share, and the effects in which they differ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from .._core.fit import Fit
from .._core.validation import check_option
from .._inference.large_sample import Tails
from .._inference.quantities import Curve, Quantity
from .._models.process.fit import ProcessFit
from .._models.semor.fit import SemorFit
from .._numerics import Array
from .._numerics.delta import delta_variance
from .._panel import Scale
from ..exceptions import DataError
from ._scene import Scene, describe
from ._style import DATA, FIT, INK, band, dots, legend, open_axes, padded, plain, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 300
_OVERHANG = 1.15
_MOST_RUG = 200
_MOST_KNOTS = 50


def plot_curve(model: Any, *, threshold: Any = None, at: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the shape that all units share, and how the model continues it.

    For a stochastic process this is the time scale Λ(t), and for a path model the mean path, each with 95%
    confidence limits. For ``SemorFrailty`` it is the curve η, with the readings collapsed onto it by their
    frailties. Time is that at the condition ``at``, by default the fit's ``reference_``. The arguments are
    those of :func:`plot_paths`.
    """
    scene = Scene(model)
    fit = scene.fit
    stress = np.zeros(len(fit.beta)) if at is None else scene.stress(at)
    if not scene.scales_time:  # stress then leaves the time scale alone
        at, stress = None, np.zeros_like(stress)
    pace = (
        float(np.exp(stress @ fit.beta)) / scene.time_scale
    )  # of the fit's clock, per unit of the user's time
    tested = scene.tested_until(stress)
    if isinstance(fit, SemorFit):
        ax = open_axes(ax, f"{scene.time_label} × frailty", scene.value_label)
        tested = _draw_collapsed(ax, scene, fit, pace)
    elif isinstance(fit, ProcessFit):
        ax = open_axes(ax, scene.time_label, "Time scale, Λ(t)")
        _draw_time_scale(ax, scene, fit, pace, tested)
    else:
        ax = open_axes(ax, scene.time_label, scene.value_label)
        _draw_mean(ax, scene, stress, tested)
    if scene.threshold(threshold) is not None and not isinstance(fit, ProcessFit):
        condition = scene.condition(threshold, stress)
        if not (callable(condition.level) and isinstance(fit, SemorFit)):
            level = scene.draw_threshold(ax, condition, 0.0, _OVERHANG * tested)
            ax.set_ylim(padded(np.array(ax.get_ylim()), level, share=0.02))
    ax.set_xlim(0, _OVERHANG * tested)
    shade(ax, tested)
    reference = f"At {describe(scene.covariate_values(stress))}" if scene.has_covariates else None
    return legend(ax, scene.caption(at) or reference)


@np.errstate(all="ignore")
def _draw_collapsed(ax: Axes, scene: Scene, fit: SemorFit, pace: float) -> float:
    """The curve with its knots and the readings; the greatest age among them is returned."""
    decode = scene.encoding.decode
    age, value = fit.collapsed(scene.panel)
    dots(ax, age / pace, decode(value), "Readings")
    grid, knots = np.linspace(0, _OVERHANG * age.max(), _POINTS), fit.population.curve.knots[1:-1]
    ax.plot(grid / pace, decode(fit.curve(grid)), color=FIT, linewidth=1.6, label="Common curve, η", zorder=3)
    _draw_knots(ax, knots / pace, decode(fit.curve(knots)))
    return float(age.max() / pace)


def _draw_knots(ax: Axes, x: Array, y: Array) -> None:
    if 0 < len(x) <= _MOST_KNOTS:
        ax.plot(x, y, "D", color=FIT, markerfacecolor="white", markersize=5.5, label="Knots", zorder=4)


@dataclass(eq=False)
class _TimeScale(Quantity):
    """Λ at some clock times, worked on as its logarithm."""

    clock: Array
    scale: Scale

    def __post_init__(self) -> None:
        self.index = pd.Index(self.clock)

    def measure(self, fit: Fit, covariance: Array | None) -> tuple[Array, Array]:
        def log_height(vector: Array) -> Array:
            return np.log(
                np.maximum(cast(ProcessFit, fit).moved(vector).cumulative(self.clock, self.scale), 1e-300)
            )

        variance = (
            0 * self.clock if covariance is None else delta_variance(log_height, fit.vector, covariance)
        )
        return log_height(fit.vector), np.sqrt(variance)

    def report(self, work: Array) -> Array:
        return np.exp(work)


def _draw_time_scale(ax: Axes, scene: Scene, fit: ProcessFit, pace: float, tested: float) -> None:
    scale, knots = scene.encoding.scale, fit.curve.knots[1:-1] if fit.curve.continuation else np.empty(0)
    t = _OVERHANG * tested * np.linspace(0, 1, _POINTS) ** 1.5
    height = fit.cumulative(t * pace, scale)
    ax.plot(t, height, color=FIT, linewidth=2, label=f"Λ(t), {fit.choices['time_scale']}", zorder=3)
    limits = scene.source._interval(_TimeScale(t * pace, scale), Tails.of(0.95), "auto")
    band(ax, t, np.minimum(limits[["lower", "upper"]].to_numpy().T, 10 * height[-1]), "95% confidence")
    _draw_knots(ax, knots / pace, fit.cumulative(knots, scale))
    ax.set_ylim(0, min(1.05 * np.fmax(limits["upper"].iloc[-1], height[-1]), 2 * height[-1]))


def _draw_mean(ax: Axes, scene: Scene, stress: Array, tested: float) -> None:
    t = _OVERHANG * tested * np.linspace(0, 1, 50) ** 1.5
    curve = Curve(t, stress, scene.encoding, scene.panel.known_start)
    table = scene.source._interval(curve, Tails.of(0.95), "auto").replace([np.inf, -np.inf], np.nan)
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    ax.plot(t, estimate, color=FIT, linewidth=2, label="Fitted mean", zorder=3)
    band(ax, t, (lower, upper), "95% confidence")
    readings = scene.encoding.decode(scene.panel.value)
    ax.set_ylim(padded(np.clip([estimate, lower, upper], *padded(readings, share=0.5))))


def plot_effects(model: Any, *, effect: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw how the units differ: a histogram of one column of ``unit_effects_``, by default the first.

    For ``SemorFrailty`` the kernel estimate of the density of the frailty is drawn over it.
    """
    scene = Scene(model)
    effects = scene.model.unit_effects_
    if not effects.shape[1]:
        raise DataError("This model has no effects that differ between units. Fit one with random effects.")
    effect = effects.columns[0] if effect is None else effect
    check_option("effect", effect, list(effects.columns))
    values = effects[effect].to_numpy()
    values = values[np.isfinite(values)]
    ax = open_axes(ax, f"Fitted {plain(effect)}", "Density")
    if np.ptp(values) <= 1e-6 * np.abs(values).max():
        ax.axvline(values[0], color=DATA, linewidth=2, label=f"All {len(values):,} units alike")
        ax.set(xlim=padded(values[0], share=0.5), yticks=[])
        return legend(ax)
    bins = int(np.clip(2 * np.cbrt(len(values)), 5, 40))
    ax.hist(
        values, bins, density=True, color=DATA, alpha=0.3, edgecolor="white", label=f"{len(values):,} units"
    )
    if len(values) <= _MOST_RUG:
        ax.plot(
            values,
            np.full(len(values), 0.018),
            "|",
            color=INK,
            markersize=8,
            transform=ax.get_xaxis_transform(),
        )
    if isinstance(scene.fit, SemorFit) and effect == "frailty":
        reach = 3 * scene.fit.population.frailty.bandwidth
        grid = np.linspace(max(values.min() - reach, 0.0), values.max() + reach, _POINTS)
        ax.plot(grid, scene.fit.frailty_density(grid), color=FIT, linewidth=2, label="Kernel estimate")
    return legend(ax)
