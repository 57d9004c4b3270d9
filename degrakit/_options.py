"""The values that settings may take. The command's help lists them, so this imports nothing slow."""

from typing import Literal, TypeAlias

Side: TypeAlias = Literal["two-sided", "lower", "upper"]
Distribution: TypeAlias = Literal["normal", "lognormal", "exponential", "gamma", "weibull", "mixture"]
PathName: TypeAlias = Literal[
    "linear",
    "power",
    "exponential",
    "saturating",
    "logarithmic",
    "paris",
    "run_in",
    "root_linear",
    "knee",
    "gompertz",
]

LAYOUTS = ("long", "units_in_columns", "units_in_rows", "one_unit")
ORIGINS = ("zero", "first")
RESPONSES = ("identity", "log", "sqrt")
MAX_RESAMPLES = 100_000  # every replicate is kept in memory
KINDS = {
    "arrhenius": "activation_energy",
    "arrhenius_kelvin": "activation_energy",
    "log": "exponent",
    "linear": "coefficient",
    "category": "coefficient",
}
"""Each kind of covariate, and what its coefficient is called."""
SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 604800.0,
    "months": 2629800.0,
    "years": 31557600.0,
}
"""In each unit of time."""
