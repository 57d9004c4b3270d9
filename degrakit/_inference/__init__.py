"""Intervals by resampling."""

from .bootstrap import Bootstrap

__all__ = ["Bootstrap"]
