"""Nonlinear mixed-effect models: paths of a known form whose parameters vary between units."""

from functools import partial
from typing import get_args

from ..._core.family import Family
from ..._options import PathName

_IDEA = "Each unit follows its own smooth curve of a common form, and the readings scatter about it"
_family = partial(Family, __name__, shape_parameter="path", shapes=get_args(PathName))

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
