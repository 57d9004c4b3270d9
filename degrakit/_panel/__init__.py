"""X and y in, one checked Panel out: the only place that knows dataframes come in."""

from .panel import Panel, Scale

__all__ = ["Panel", "Scale"]
