"""From a file to readings: bytes → grid of cells → table under a header → one row a reading → checks."""

from degrakit._io.reading.reader import describe_choices, read_panel

__all__ = ["describe_choices", "read_panel"]
