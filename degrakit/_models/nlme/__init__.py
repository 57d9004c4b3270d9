"""Nonlinear mixed-effect models: paths of a known form whose parameters vary between units."""

from functools import partial

from ..._core.family import Family
from ...paths import _BUILT_IN

_IDEA = "Each unit follows its own smooth curve of a common form, and the readings scatter about it"
_family = partial(Family, __name__, shape_parameter="path", shapes=tuple(_BUILT_IN))

FAMILIES = (
    _family(
        "NLMELeastSquares",
        "nlme-ls",
        "Least-squares curves",
        f"{_IDEA} (a mixed-effect model; Wu & Shao 1999).",
    ),
    _family(
        "NLMEMaximumLikelihood",
        "nlme-ml",
        "Likelihood curves",
        f"{_IDEA} (a mixed-effect model; Lu & Meeker 1993).",
    ),
)
