"""Stochastic processes with random effects, on shared time scales."""

from .gamma_model import GammaRE
from .inverse_gaussian import InverseGaussianRE
from .wiener_model import WienerRE

__all__ = ["GammaRE", "InverseGaussianRE", "WienerRE"]
