"""Reliability and life percentiles from degradation data."""

from ._version import __version__ as __version__

# The command starts here, and cannot handle Ctrl-C until this file has run. So it does not even import typing.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
    from ._public import __all__ as __all__
else:

    def __getattr__(name: str) -> object:
        """Import on first use (PEP 562), so that the command's help need not wait for pandas and SciPy."""
        from importlib import import_module, util

        # The package's own modules ask for each other here too, and must not bring in all the rest.
        if name.isidentifier() and not name.startswith("__") and util.find_spec(f"{__name__}.{name}"):
            return import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            public = vars(import_module("._public", __name__))
            globals().update({one: public[one] for one in ("__all__", *public["__all__"])})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})


del TYPE_CHECKING
