"""How a model introduces itself to the command, the report, ``AutoModel`` and a saved file."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Family:
    """A row of the table of families. It imports no statistics until its ``estimator`` is asked for."""

    package: str
    name: str
    """Of the public class, which is in the package's ``estimator`` room."""
    alias: str
    """As ``--model`` takes it."""
    title: str
    description: str
    """One sentence for the report."""
    shape_parameter: str | None = None
    """The parameter that ``--shape`` sets."""
    shapes: tuple[str, ...] = ()

    @property
    def estimator(self) -> Any:
        return getattr(import_module(f"{self.package}.estimator"), self.name)
