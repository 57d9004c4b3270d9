"""Fitted models as versioned JSON."""

from .files import load, save

__all__ = ["load", "save"]
