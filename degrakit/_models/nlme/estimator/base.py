"""The parameters that the mixed-effect estimators share, and their choice of path and effects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._core.fit import Fit
from ...._estimator.model import DegradationModel, check_option
from ...._panel import Panel
from ....exceptions import DataError
from ....paths import _BUILT_IN, Custom, Power, _Path
from ..checks import UNFITTABLE, check_signs
from ..choice import Search
from ..fit import MixedFit
from ..laws import LAWS
from ..population import MAX_EFFECTS
from ..stages import Stages

_FEW_READINGS = 4  # scored in a typical unit, below which units are not fitted one by one

_PARAMETERS = """\
path : str or path, default="auto"
    "linear", "power", "exponential", "saturating", "logarithmic", "paris", or an object from
    ``degrakit.paths``, which can hold a parameter fixed or be a curve of your own. "auto" chooses
    by Schwarz's criterion, and asks more of curves that extrapolate boldly.
effects : dict, default=None
    Maps each parameter that varies between units (or "level") to "normal", "lognormal",
    "exponential", "gamma" or "weibull". The others are common to all units. By default the rate or
    span varies, and so does any other parameter in which the units are seen to differ.
covariance : {"full", "diagonal", "shared"}, default="full"
    Whether the effects are correlated, independent, or independent with one variance."""
_ATTRIBUTES = """\
path_ : str
    The name of the path.
effects_ : dict
    The parameters that vary between units, and their distributions."""


@dataclass(kw_only=True, eq=False, repr=False)
class MixedEffectModel(DegradationModel):
    """A subclass's docstring may use ``{shared_path_parameters}`` and ``{shared_path_attributes}``."""

    path: Any = "auto"
    effects: Mapping[str, str] | None = None
    covariance: str = "full"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        for key, text in (
            ("{shared_path_parameters}", _PARAMETERS),
            ("{shared_path_attributes}", _ATTRIBUTES),
        ):
            cls.__doc__ = cls.__doc__ and _filled(cls.__doc__, key, text)
        super().__init_subclass__(**kwargs)

    def _check_parameters(self) -> None:
        check_option("covariance", self.covariance, ("full", "diagonal", "shared"))
        if not isinstance(self.path, _Path) and not (
            isinstance(self.path, str) and self.path in ("auto", *_BUILT_IN)
        ):
            raise ValueError(
                f"path must be one of {', '.join(map(repr, ('auto', *_BUILT_IN)))}, or an object from degrakit.paths "
                f"such as Power(power=0.5) or Custom(func, initial); got {self.path!r}."
            )
        path = self._named_path()
        if isinstance(path, Custom):
            _check_custom(path)
        if self.effects is None:
            if path is not None and len(path._held) == len(path._names):
                raise ValueError(
                    "path holds every parameter fixed: free one, or set effects={'level': 'normal'}."
                )
            return
        if not isinstance(self.effects, Mapping) or not self.effects:
            raise ValueError(
                f"effects must map at least one parameter to a distribution, as in {{'rate': 'lognormal'}}; "
                f"got {self.effects!r}."
            )
        if len(self.effects) > MAX_EFFECTS:
            raise ValueError(f"effects may name at most {MAX_EFFECTS} parameters; got {len(self.effects)}.")
        paths = [path] if path else [kind() for kind in _BUILT_IN.values()]
        free = [["level", *(name for name in one._names if name not in one._held)] for one in paths]
        if not any(set(self.effects) <= set(names) for names in free):
            offer = (
                f"The path's free parameters are {free[0]}"
                if path
                else "No built-in path has them all: name a path"
            )
            raise ValueError(f"effects names {list(self.effects)}. {offer}.")
        for name, law in self.effects.items():
            check_option(f"effects[{name!r}]", law, LAWS)

    def _named_path(self) -> _Path | None:
        """The path, or None for ``"auto"``."""
        if isinstance(self.path, _Path):
            return self.path
        return None if self.path == "auto" else _BUILT_IN[self.path]()

    def _search(self, panel: Panel, warm: Fit | None) -> list[Stages]:
        """The two-stage fit of the chosen form, then of its close rivals: see ``Search.run``."""
        search = Search(panel, self._named_path(), self.effects, self.covariance, self.tol, self.max_iter)
        try:
            found = search.run(warm.contenders if isinstance(warm, MixedFit) else ())
        except np.linalg.LinAlgError as error:
            raise DataError(UNFITTABLE) from error
        if self.effects is not None:
            check_signs(found[0])
        if not np.isfinite(found[0].population.vector).all():
            raise DataError(UNFITTABLE)
        return found

    @classmethod
    def _candidates(cls, panel: Panel, response: str, censored: bool) -> Iterator[dict[str, Any]]:
        """Least squares where units can be fitted one by one, and the likelihood where they cannot."""
        sparse = np.median(panel.sum(panel.scored.astype(int))) < _FEW_READINGS
        if hasattr(cls, "censored") != (sparse or censored):
            return
        paths: list[Any] = ["linear", "power", "exponential", "logarithmic", "saturating"]
        if sparse:
            paths.insert(1, Power(power=0.5))  # the diffusion law, for data too thin to find a power in
        elif response == "log":
            paths.append("paris")
        yield from ({"path": path} for path in paths)


def _filled(docstring: str, key: str, text: str) -> str:
    indent = docstring.partition(key)[0].rpartition("\n")[2]
    return docstring.replace(key, text.replace("\n", "\n" + indent))


@np.errstate(all="ignore")
def _check_custom(path: Custom) -> None:
    """Call the function once as a fit will, so that a mistake in it gets a clear message."""
    t, parameters = (
        np.array([[0.0], [1.0], [2.0]]),
        [np.full(2, float(value)) for value in path.initial.values()],
    )
    try:
        at_zero = np.broadcast_to(path._value(t, *parameters), (3, 2))[0, 0]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Custom: func(t, {', '.join(path.initial)}) must take NumPy arrays and broadcast over them, "
            f"but gave: {error}"
        ) from error
    if abs(at_zero) > 1e-9 * max(abs(value) for value in path.initial.values()):
        raise ValueError(
            f"Custom: func gives {at_zero:g} at t = 0. It must give 0, since the model adds the level: "
            "subtract the value at 0."
        )
