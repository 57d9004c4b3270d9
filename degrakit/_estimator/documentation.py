"""The parts of a docstring that all models share."""

import inspect
import re
import textwrap

_SHARED = {
    "shared_parameters": """\
threshold : float or callable, default=None
    The failure level, in the units of ``y`` (with ``baseline``, of the change or ratio), or a
    function of time that gives it. Only life results need it.
unit : column or None, default="unit"
    The column of unit ids; a position if ``X`` is an array. None makes each row its own unit.
time : column, default="time"
    The column of times: numbers, durations or dates.
time_unit : str, default="days"
    What durations and dates are converted to, from "milliseconds" to "years". Dates count from
    each unit's first reading.
direction : {"auto", "increasing", "decreasing"}, default="auto"
    Which way the readings move as a unit degrades.
response : {"identity", "log", "sqrt"}, default="identity"
    The scale on which the model is fitted. Threshold, predictions and likelihood stay on the
    scale of ``y``.
start : float, default=None
    The level of every unit at time 0, when it is known. Otherwise it comes from the data.
baseline : {None, "subtract", "divide"}, default=None
    Model the change from, or the ratio to, each unit's first reading.
covariates : list or dict, default=None
    Columns that speed up degradation, or a map from each to "arrhenius" (in °C), "log", "linear"
    or "category". A row's value is the stress since the reading before.
max_iter : int, default=200
    The most iterations of the fit.
tol : float, default=1e-8
    The tolerance at which the fit stops.""",
    "shared_attributes": """\
params_ : Series
    The fitted parameters, in the units of the data.
unit_effects_ : DataFrame
    Each unit's own effects, indexed by unit.
log_likelihood_ : float
    The log-density of the scored readings, on the scale of ``y``.
direction_ : str
    The direction found.
reference_ : dict
    The covariate values at which ``params_`` apply.
converged_ : bool
    Whether the fit met ``tol``.
n_iter_ : int
    The iterations it took.
n_units_ : int
    The number of units fitted.""",
}


def with_shared_sections(docstring: str | None) -> str | None:
    """Fill in the lines that hold only ``{shared_parameters}`` or ``{shared_attributes}``."""
    if docstring is None:
        return None
    return re.sub(
        r"^( *)\{(shared_\w+)\}$",
        lambda match: textwrap.indent(_SHARED[match[2]], match[1]),
        inspect.cleandoc(docstring),
        flags=re.MULTILINE,
    )
