"""Figures of a fitted model, drawn with matplotlib, which is imported on first use.

Each function takes a fitted model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one. The figure
of a standard takes that fitted class. Each draws on ``ax`` and returns it, and only without ``ax`` uses pyplot.
"""

from ._checks import plot_knots, plot_residuals
from ._curves import plot_curve, plot_effects
from ._forecast import plot_forecast
from ._life import plot_comparison, plot_probability, plot_reliability
from ._paths import plot_paths
from ._precision import plot_precision
from ._standards import plot_lumen_maintenance, plot_shelf_life, plot_thermal_index
from ._stress import plot_life_stress

__all__ = [
    "plot_comparison",
    "plot_curve",
    "plot_effects",
    "plot_forecast",
    "plot_knots",
    "plot_life_stress",
    "plot_lumen_maintenance",
    "plot_paths",
    "plot_precision",
    "plot_probability",
    "plot_reliability",
    "plot_residuals",
    "plot_shelf_life",
    "plot_thermal_index",
]
