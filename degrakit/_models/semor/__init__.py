"""Self-modelling regression with a frailty on the clock (Bhuyan & Sengupta 2016)."""

from .estimator import SemorFrailty

__all__ = ["SemorFrailty"]
