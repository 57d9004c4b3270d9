"""How many units, for how long and how hot: the precision of a test that has not been run.

A plan is an ``X``: the units, times and stresses of that test. The model is fitted to a pilot, or made by ``assume``.
A plan takes the model's values and its shape as known.
"""

from ._allocation import best_plan
from ._precision import precision, units_needed

__all__ = ["best_plan", "precision", "units_needed"]
