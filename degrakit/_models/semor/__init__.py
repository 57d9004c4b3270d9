"""Semiparametric monotone regression with a frailty in time (Bhuyan & Sengupta 2016)."""

from ..._core.family import Family

FAMILIES = (
    Family(
        __name__,
        "SemorFrailty",
        "semor",
        "Free-form curve",
        "All units follow one curve, whose shape comes from the readings, each at its own speed "
        "(SEMOR; Bhuyan & Sengupta 2016).",
    ),
)
