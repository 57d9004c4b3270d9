"""The two parts of a fit: the shape that all units share, and the effects in which they differ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._models.intervals import Tails
from .._models.quantities import Curve
from .._models.semor.fit import SemorFit
from .._models.validation import check_option
from .._numerics import Array
from ..exceptions import DataError
from ._scene import Scene, describe
from ._style import DATA, FIT, INK, band, dots, legend, open_axes, padded, plain, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 300
_OVERHANG = 1.15
_MOST_RUG = 200


def plot_curve(model: Any, *, threshold: Any = None, at: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the shape that all units share, and how the model continues it.

    For a stochastic process this is the time scale Λ(t). For ``SemorFrailty`` it is the curve η, with the
    readings collapsed onto it by their frailties. For a path model it is the mean path, with 95% confidence
    limits. Time is that at the condition ``at``, by default the fit's ``reference_``. The arguments are those of
    :func:`plot_paths`.
    """
    scene = Scene(model)
    fit = scene.fit
    stress = np.zeros(len(fit.beta)) if at is None else scene.stress(at)
    speed = float(np.exp(stress @ fit.beta)) if scene.scales_time else 1.0
    pace = speed / scene.time_scale  # of the fit's clock, per unit of the user's time
    tested = scene.tested_until(stress)
    if isinstance(fit, SemorFit):
        ax = open_axes(ax, f"{scene.time_label} × frailty", scene.value_label)
        tested = _draw_collapsed(ax, scene, fit, pace)
    elif hasattr(fit, "cumulative"):
        ax = open_axes(ax, scene.time_label, "Time scale, Λ(t)")
        t = np.linspace(0, _OVERHANG * tested, _POINTS)
        label = f"Λ(t), {fit.choices['time_scale']}"
        ax.plot(t, fit.cumulative(t * pace, scene.encoding.scale), color=FIT, linewidth=2, label=label)
        ax.set_ylim(bottom=0)
    else:
        ax = open_axes(ax, scene.time_label, scene.value_label)
        _draw_mean(ax, scene, stress, tested)
    if scene.threshold(threshold) is not None and not hasattr(fit, "cumulative"):
        condition = scene.condition(threshold, stress)
        if not (callable(condition.level) and isinstance(fit, SemorFit)):
            level = scene.draw_threshold(ax, condition, 0.0, _OVERHANG * tested)
            ax.set_ylim(padded(np.array(ax.get_ylim()), level, share=0.02))
    ax.set_xlim(0, _OVERHANG * tested)
    shade(ax, (tested, np.inf))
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
    if len(knots):
        style: dict[str, Any] = {"color": FIT, "markerfacecolor": "white", "markersize": 5.5, "zorder": 4}
        ax.plot(knots / pace, decode(fit.curve(knots)), "D", label="Knots", **style)
    return float(age.max() / pace)


def _draw_mean(ax: Axes, scene: Scene, stress: Array, tested: float) -> None:
    t = _OVERHANG * tested * np.linspace(0, 1, 50) ** 1.5
    curve = Curve(t, stress, scene.encoding, scene.panel.known_start)
    table = scene.source._interval(curve, Tails.of(0.95), "auto").replace([np.inf, -np.inf], np.nan)
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    ax.plot(t, estimate, color=FIT, linewidth=2, label="Fitted mean", zorder=3)
    band(ax, t, lower, upper, "95% confidence")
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
