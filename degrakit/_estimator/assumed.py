"""A model at stated values: its state, and the way from ``params`` to it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._checks.threshold import check_side, review_threshold
from .._core.fit import STATED_BY, Fit, Statement, read_fit
from .._core.life import Condition, read_level
from .._core.types import UseCondition
from .._core.validation import check_number
from .._findings import note, read_findings, warn, write_findings
from .._inference.quantities import all_parameters
from .._numerics import Array
from .._options import KINDS
from .._panel import Panel, Scale
from .._panel.covariates import Covariate, Covariates, covariate_columns, read_condition
from .._panel.encoding import Encoding
from .._panel.panel import to_response
from .._panel.training import Training
from .._saved import State, keep
from ..exceptions import DataError, ExtrapolationWarning
from .base import Layer
from .fitted import Fitted

if TYPE_CHECKING:
    from .model import DegradationModel

_SHAPES = ("path", "effects", "time_scale", "n_knots", "noise", "random_level")
_ROUNDING = 2e-3  # by which values that are tied to each other may disagree, as when copied to four digits
_TIMES = np.geomspace(1e-20, 1e20, 161)  # among which to find the time that a path takes


class NoReadings(DataError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` says no to an attribute that needs readings."""


@dataclass(frozen=True, eq=False)
class Assumed(Fitted):
    """A fit that is taken as true. Its training data are one nominal unit, which shows later rows what is new."""

    @classmethod
    def of(cls, fit: Fit, encoding: Encoding, first_reading: float, **design: Any) -> Self:
        """``design`` has the panel's ``known_start``, ``destructive`` and ``exit_level``."""
        zero, layout = np.zeros(1), encoding.layout
        panel = Panel.unread(np.zeros(1, np.intp), zero, 0 * fit.beta, encoding.scale, True)
        panel = replace(panel, value=zero, ids=np.array([object()]), **design)
        columns, baselines = (layout.unit, layout.time, *encoding.covariates.columns), zero + first_reading
        panel = encoding.divided(panel, baselines)
        return cls(Training(panel, encoding, baselines, zero, len(columns), columns), fit)

    def to_state(self) -> State:
        assumed = keep(self.training.panel, "known_start", "destructive", "exit_level")
        assumed |= {"first_reading": float(self.training.baselines[0]), "encoding": self.encoding.to_state()}
        return {"assumed": assumed, "fit": self.fit.to_state(), "findings": write_findings(self.findings)}

    @classmethod
    def read(cls, assumed: State, fit: State, findings: list[State]) -> Self:
        encoding = Encoding.from_state(**assumed.pop("encoding"))
        state = cls.of(read_fit(encoding.scale, **fit), encoding, **assumed)
        return replace(state, findings=read_findings(findings))

    @property
    def panel(self) -> Panel:
        raise NoReadings(
            "This needs the readings of a fit, and the model's values were stated with assume(). Fit it, or use "
            "degrakit.planning.precision for the limits that a test would give."
        )

    @property
    def covariance(self) -> Array:  # type: ignore[override]
        return np.zeros((len(self.fit.vector),) * 2)

    def condition(self, threshold: Any, stress: Array | None = None) -> Condition:
        stress = 0 * self.fit.beta if stress is None else stress
        condition = Condition(read_level(threshold, self.encoding, self.fit), stress)
        warn(review_threshold(self.fit, condition, self.encoding))
        return condition

    @np.errstate(all="ignore")
    def warn_if_extrapolated(self, condition: Condition, t: Array, duration: float = 1.0) -> None:
        if len(t := t[(t > 0) & np.isfinite(t)] / duration):
            warn(self.fit.extrapolation(t, condition.levels(t), condition.stress), ExtrapolationWarning)


class AssumeMethod(Layer):
    """What lets a model do without data."""

    def assume(self, params: Mapping[str, float] | pd.Series, *, reference: UseCondition = None) -> Self:
        """A copy of the model at stated values, with no data.

        It gives lives, ``simulate``, ``predict`` and ``remaining_life``, and ``degrakit.planning`` takes it.
        Intervals and diagnostics need readings. The shape must be named, unless this model is fitted: then its
        choices, start and direction carry over. Otherwise units start at ``start``, at a stated level or at 0,
        and move toward the threshold.

        Parameters
        ----------
        params : dict or Series
            Values under the names of ``params_``. A correlation that is left out is 0. In a mixed-effect model,
            ``level_sd`` with no ``noise_sd`` states a destructive test.
        reference : dict, default=None
            The covariate values at which ``params`` apply, as in ``reference_``; by default, those of the fit.

        Returns
        -------
        estimator
            A new model. This one is left as it was.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> model = GammaRE(threshold=10, time_scale="linear", random_effects=False)
        >>> round(model.assume({"rate": 4, "scale": 0.25}).percentile_(0.1), 2)
        8.13
        """
        model: Any = self
        name = next((cls.__name__ for cls in type(self).__mro__ if cls.__name__ in STATED_BY), None)
        if name is None:
            raise TypeError(
                f"{type(self).__name__} works from readings, so it has no values to assume. Call assume on one "
                "model, as in WienerRE(time_scale='linear').assume(...)."
            )
        with np.errstate(all="ignore"):
            state = _assume(model, name, _read_params(params), reference)
        copy = clone(self)
        copy._adopt_assumed(state)
        return copy

    def _adopt_assumed(self: Any, state: Assumed) -> None:
        """Take on a stated model, from ``assume`` or from a saved file."""
        self._adopt(state)
        self.n_units_ = 0
        for name in ("n_features_in_", "feature_names_in_"):
            vars(self).pop(name, None)


def named_shapes(model: DegradationModel, fit: Fit) -> dict[str, Any]:
    """The settings that hold a model to the shapes which it chose in this fit."""
    settings = model.get_params()
    chosen = {name: one for name, one in fit.choices.items() if name in _SHAPES and one is not None}
    return {name: one for name, one in chosen.items() if settings[name] in ("auto", None)}


def _read_params(params: Any) -> dict[str, float]:
    if not isinstance(params, Mapping | pd.Series):
        raise TypeError(f"params must map names to values, as params_ does; got a {type(params).__name__}.")
    for name, value in params.items():
        check_number(f"params[{name!r}]", value)
    return {str(name): float(value) for name, value in params.items()}


def _assume(model: DegradationModel, name: str, values: dict[str, float], reference: Any) -> Assumed:
    layout, settings, pilot = model._settings().layout, model.get_params(), _pilot(model)
    covariates = _covariates(model.covariates, values, reference, pilot)
    if pilot:
        settings |= named_shapes(model, pilot.fit)
        scale, known_start = pilot.encoding.scale, pilot.training.panel.known_start
        first_reading, exit_level = pilot.training.baselines.mean(), pilot.training.panel.exit_level
    else:
        scale, known_start = _start(model, values)
        first_reading, exit_level = float(model.baseline == "divide"), None
    statement = Statement(
        name, settings, values, scale, known_start, np.empty(0), pilot.fit if pilot else None
    )
    beta = np.array([statement[term] for term in covariates.names]) * covariates.spreads
    statement = replace(statement, beta=beta)
    if not pilot:
        statement = _rescaled(statement, sized=model.threshold is not None)
    fit, encoding = _stated(statement), Encoding(layout, covariates, model.baseline, statement.scale)
    _check_values(values, fit, encoding)
    destructive = fit.kind == "destructive"
    if pilot and pilot.fit.kind != "destructive":
        destructive |= pilot.training.panel.destructive
    design = {"known_start": known_start, "destructive": destructive, "exit_level": exit_level}
    state = Assumed.of(fit, encoding, first_reading, **design)
    if known_start and model.threshold is not None and not callable(model.threshold):
        check_side(float(encoding.encode(np.asarray(model.threshold, float))), state.training)
    start = f"from {encoding.decode(np.zeros(1))[0]:g} " * known_start
    message = (
        f"The values were stated, and are taken as true. Paths {'rise' if scale.sign > 0 else 'fall'} {start}"
    )
    return replace(state, findings=(note("assumed", f"{message}toward failure."),))


def _stated(statement: Statement) -> Fit:
    return STATED_BY[statement.estimator].stated(statement)


def _pilot(model: DegradationModel) -> Fitted | None:
    """The model's own state, unless the way in which it takes readings has been set anew since."""
    if (state := getattr(model, "_fitted", None)) is None:
        return None
    scale = state.encoding.scale
    same = (model.response, model.baseline) == (scale.response, state.encoding.baseline)
    same &= model.direction in ("auto", model.direction_)
    if model.start is not None:
        same &= state.training.panel.known_start and abs(scale.encode(np.asarray(model.start, float))) < 1e-9
    return state if same else None


def _start(model: DegradationModel, values: dict[str, float]) -> tuple[Scale, bool]:
    """A scale from the start toward the threshold, and whether that start is every unit's."""
    level = values.get("level", values.get("level_mean"))
    known = model.start is not None or level is None
    start = float(model.baseline == "divide") if model.start is None else model.start
    origin = float(to_response(np.asarray(start, float), model.response)) if known or level is None else level
    if not np.isfinite(origin):
        raise DataError(f"With response={model.response!r}, paths cannot start at {start:g}. Give start=.")
    distance = 1.0
    if (threshold := model.threshold) is not None:
        threshold = np.ravel(threshold(np.float64(0.0)))[0] if callable(threshold) else threshold
        distance = float(to_response(np.asarray(threshold, float), model.response)) - origin
    rises = distance >= 0 if model.direction == "auto" else model.direction == "increasing"
    size, noisy = abs(distance) if 0 < abs(distance) < np.inf else 1.0, known and model.baseline is not None
    return Scale(1.0, size, origin, 1 if rises else -1, model.response, noisy), known


def _rescaled(statement: Statement, sized: bool) -> Statement:
    """The statement in a scale where paths are of order 1 at time 1, as those of a fit are."""
    scale = statement.scale
    if not sized:  # no threshold gives the size, so take it from the parameters that go with the values alone
        fit = _stated(statement)
        base, wider, longer = (
            np.array([one.value for one in fit.parameters(other).values() if one.kind == "positive"])
            for other in (scale, replace(scale, value=2.0), replace(scale, time=2.0))
        )
        powers = np.log2(wider / base)
        sizes = (base ** (1 / powers))[(powers > 0.1) & np.isclose(longer / base, 1)]
        scale = replace(scale, value=float(sizes.max()) if len(sizes) else 1.0)
    times = np.append(0.0, _TIMES)
    rows = Panel.unread(np.arange(len(times)), times, 0 * statement.beta, scale, statement.known_start)
    path = _stated(replace(statement, scale=scale)).mean_path(rows)
    rise = np.nan_to_num(path[1:] - path[0])
    if not rise.max() > 0:
        raise DataError(
            "At these values units do not degrade. A rate or span is positive, whichever way the readings move."
        )
    time = float(_TIMES[np.argmax(rise >= min(rise.max(), 1.0) / 2)])
    return replace(statement, scale=replace(scale, time=time))


def _covariates(spec: Any, values: dict[str, float], reference: Any, pilot: Fitted | None) -> Covariates:
    """Covariates whose terms are 0 at the reference."""
    fitted = {item.column: item for item in pilot.encoding.covariates.items} if pilot else {}
    columns, given = covariate_columns(spec), read_condition(reference, "reference")
    given = {key: item.reference for key, item in fitted.items() if key in columns} | given
    if set(given) != set(columns):
        raise DataError(
            f"reference= must give the value at which params apply for each of the covariates {columns}, and for no "
            f"other column; got {list(given)}."
        )
    kinds = spec if isinstance(spec, Mapping) else {key: item.kind for key, item in fitted.items()}
    return Covariates(
        tuple(_covariate(key, kinds.get(key), given[key], values, fitted.get(key)) for key in columns)
    )


def _covariate(
    column: Hashable, kind: str | None, reference: Any, values: dict[str, float], fitted: Covariate | None
) -> Covariate:
    kind = kind or ("category" if isinstance(reference, str | bool) else "linear")
    if kind not in KINDS:
        raise ValueError(f"covariates[{column!r}] must be one of {list(KINDS)}; got {kind!r}.")
    if kind == "category":
        prefix, known = f"coefficient[{column}=", {str(one): one for one in (fitted.levels if fitted else ())}
        names = [name[len(prefix) : -1] for name in values if name.startswith(prefix)]
        if str(reference) in names or not names:
            raise DataError(
                f"params needs a '{prefix}level]' for each level other than the reference {reference!r}."
            )
        return Covariate(
            column, kind, levels=(reference, *(known.get(one, _level(one, reference)) for one in names))
        )
    plain = Covariate(column, kind)
    centre = float(plain.terms(pd.Series([reference], index=["reference"]), np.array([True]))[0, 0])
    spread = (
        fitted.spread if fitted and fitted.kind == kind else 1 / (abs(values.get(plain.names[0], 1.0)) or 1.0)
    )
    return Covariate(column, kind, centre, spread)


def _level(name: str, reference: Any) -> Any:
    """A category's level from its name in ``params``, of the same type as the reference level."""
    if isinstance(reference, bool | np.bool_):
        return name == "True"
    try:
        return type(reference)(name)
    except (TypeError, ValueError):
        return name


def _check_values(values: dict[str, float], fit: Fit, encoding: Encoding) -> None:
    """Refuse any stated value that the model does not have."""
    found = all_parameters(fit, encoding)
    if unknown := [name for name in values if name not in found]:
        raise DataError(f"params names {unknown}, but with its settings this model has only {list(found)}.")
    for name, value in values.items():
        kind = found[name].kind
        if (kind in ("positive", "inverse") and value < 0) or (kind == "correlation" and abs(value) > 1):
            raise DataError(f"params[{name!r}] cannot be {value:g}: it is out of range.")
    for name, value in values.items():
        held, kind = found[name]
        slack = _ROUNDING if kind == "correlation" else 0.0 if value else 1e-9 * encoding.scale.value
        if not (abs(held - value) <= _ROUNDING * abs(value) + slack and np.isfinite(fit.vector).all()):
            raise DataError(
                f"params[{name!r}] is {value:g}, but the other values and the model's shape make it {held:g}. "
                "Correct it, or leave it out if it follows from them."
            )
