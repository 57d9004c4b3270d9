"""Checks of a fitted model against readings.

Each function takes a fitted model, ``Bootstrap`` or ``AutoModel``, or a Pipeline or search that ends in one.
"""

from ._crossings import crossing_times, kaplan_meier, reliability_error
from ._fit_tests import goodness_of_fit, outlying_units
from ._random_effects import random_effects_test
from ._residuals import residuals, unit_transforms

__all__ = [
    "crossing_times",
    "goodness_of_fit",
    "kaplan_meier",
    "outlying_units",
    "random_effects_test",
    "reliability_error",
    "residuals",
    "unit_transforms",
]
