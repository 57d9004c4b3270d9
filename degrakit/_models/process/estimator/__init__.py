"""The parameters and documentation of the process models."""

from .gamma import GammaRE
from .inverse_gaussian import InverseGaussianRE
from .wiener import WienerRE

__all__ = ["GammaRE", "InverseGaussianRE", "WienerRE"]
