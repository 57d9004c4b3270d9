"""The curves g(t) of the mixed-effect models, in which a unit's path is level ± g(t).

A value given to a path holds that parameter fixed, in the units of the data: ``Power(power=0.5)``.
"""

from ._base import _Path
from ._built_in import Exponential, Linear, Logarithmic, Paris, Power, Saturating
from ._custom import Custom
from ._phased import Gompertz, Knee, RootLinear, RunIn

__all__ = [
    "Custom",
    "Exponential",
    "Gompertz",
    "Knee",
    "Linear",
    "Logarithmic",
    "Paris",
    "Power",
    "RootLinear",
    "RunIn",
    "Saturating",
]

_BUILT_IN: dict[str, type[_Path]] = {
    path._name: path
    for path in (
        Linear,
        Power,
        Exponential,
        Saturating,
        Logarithmic,
        Paris,
        RunIn,
        RootLinear,
        Knee,
        Gompertz,
    )
}
