"""From readings and options to an analysis."""

import hashlib
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from .._core.family import Family
from .._estimator.unwrap import unwrap
from .._findings import Finding, caution
from .._meta.auto import AutoModel
from .._meta.blend import Blend
from .._meta.bootstrap import Bootstrap
from .._models import FAMILIES
from .._report import Analysis, Basis, Labels, Question
from ..diagnostics import crossing_times
from ..exceptions import ExtrapolationWarning, ModelFitWarning
from .arguments import UsageError
from .messages import in_flags
from .readings import Readings
from .values import Law

_FRACTIONS = (0.01, 0.05, 0.1, 0.5)


def build_estimator(readings: Readings, options: Namespace, progress: bool) -> Any:
    """The one model named, or an AutoModel; inside a Bootstrap unless there are to be no resamples."""
    settings = {
        "threshold": options.threshold,
        "direction": options.direction,
        "response": None if options.response == "auto" else options.response,
        "origin": options.origin,
        "start": options.start,
        "baseline": options.baseline,
        "covariates": readings.covariates or None,
        "priors": {name: _frozen(known) for name, known in options.prior} or None,
        "censored": readings.censored,
        "time_unit": options.time_unit,
        "max_iter": options.max_iter,
    }
    candidates = _candidates(options)
    model = (
        candidates[0]
        if len(candidates) == 1
        else AutoModel(candidates=candidates or None, n_jobs=options.jobs)
    )
    model.set_params(**{name: value for name, value in settings.items() if value is not None})
    if not options.resamples:
        return model
    return Bootstrap(
        model, n_resamples=options.resamples, n_jobs=options.jobs, random_state=options.seed, verbose=progress
    )


class Source(NamedTuple):
    """The files that a model comes from, and what they say of the question."""

    files: list[str]
    choices: Mapping[str, Any] | None
    at: dict[str, Any]
    labels: Labels
    untested: tuple[str, ...]
    findings: tuple[Finding, ...]


def fit(estimator: Any, readings: Readings, options: Namespace) -> Source:
    """Fit, and keep every warning given on the way."""
    with recorded() as caught:
        estimator.fit(readings.X, readings.y)
    doubts = [caution("reading_assumed", doubt) for doubt in readings.doubts()]
    findings = (*doubts, *_in_flags(unwrap(estimator).findings), *restated(caught))
    choices = readings.X.attrs["read_panel"]
    return Source(options.files, choices, readings.at, readings.labels, readings.untested, findings)


def describe(estimator: Any, source: Source, options: Namespace, command: str) -> Basis:
    """A fitted model and the question, with no answer yet."""
    question = Question(
        options.threshold,
        source.at,
        tuple(dict.fromkeys(options.percentiles or _FRACTIONS)),
        tuple(dict.fromkeys(options.reliability_at)),
        options.confidence,
        options.side,
    )
    return Basis(
        file=describe_files(source.files),
        sha256=checksum(source.files),
        command=command,
        choices=source.choices,
        question=question,
        labels=source.labels,
        estimator=estimator,
        findings=tuple(dict.fromkeys([*source.findings, *_in_flags(unwrap(estimator).findings)])),
    )


def analyse(estimator: Any, source: Source, options: Namespace, command: str) -> Analysis:
    """Answer the question about new units, and keep every warning given on the way."""
    basis = describe(estimator, source, options, command)
    question = basis.question
    at, limits = source.at or None, {"confidence": question.confidence, "side": question.side}
    with recorded() as caught:
        life = estimator.percentile_interval(question.fractions, at=at, **limits)
        reliability = (
            estimator.reliability_interval(question.times, at=at, **limits)
            if question.times
            else life.head(0)
        )
        crossings = crossing_times(estimator)
        comparison, inner = _comparison(estimator, at), unwrap(estimator)
        blend = inner.state.views(inner.condition(None, at)) if isinstance(inner.state, Blend) else None
    basis = replace(basis, findings=tuple(dict.fromkeys([*basis.findings, *restated(caught)])))
    return Analysis(
        **vars(basis),
        comparison=comparison,
        blend=blend,
        life=life,
        reliability=reliability,
        n_crossed=int(crossings["failed"].sum()),
        duration=inner.state.encoding.scale.time,
        untested=source.untested,
    )


@contextmanager
def recorded() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings, in place of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (ModelFitWarning, ExtrapolationWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        yield caught


def restated(caught: list[warnings.WarningMessage]) -> list[Finding]:
    """The findings behind some warnings, in terms of flags."""
    return _in_flags(one for warning in caught for one in _findings(warning.message))


def _in_flags(findings: Iterable[Finding]) -> list[Finding]:
    return [one._replace(message=in_flags(one.message)) for one in findings]


def _candidates(options: Namespace) -> list[Any]:
    """The models that --model, --shape and --effect name; none if the choice is left to AutoModel."""
    named = [name for name in dict.fromkeys(options.model or ()) if name != "auto"]
    if named and "auto" in options.model:
        raise UsageError("--model auto cannot be joined with other models. Give it alone, or leave it out.")
    if not (named or options.shape or options.effect):
        return []
    families = [FAMILIES[name] for name in named or FAMILIES]
    if not options.effect:
        return _shaped(families, bool(named), options)
    able = [family for family in families if hasattr(family.estimator, "effects")]
    if named and able != families:
        raise UsageError("--effect needs --model nlme-ls or nlme-ml, or no --model.")
    if not named:  # they estimate the same model, and the likelihood takes any readings
        able = [family for family in able if hasattr(family.estimator, "censored")]
    models = [model.set_params(effects=dict(options.effect)) for model in _shaped(able, True, options)]
    for model in models:
        try:
            model._check_parameters()
        except ValueError as error:
            raise UsageError(in_flags(str(error))) from error
    return models


def _shaped(families: list[Family], named: bool, options: Namespace) -> list[Any]:
    """Those that have any --shape, set to it. One that was named must have it."""
    if not options.shape:
        return [family.estimator() for family in families]
    for family in families if named else ():
        if options.shape not in family.shapes:
            takes = f"--shape {', '.join(family.shapes)}" if family.shapes else "no --shape"
            raise UsageError(f"--model {family.alias} takes {takes}; got {options.shape}.")
    able = [family for family in families if hasattr(family.estimator, "censored") or not options.censored]
    if not (chosen := [family for family in able if options.shape in family.shapes]):
        shapes = dict.fromkeys(shape for family in able for shape in family.shapes)
        raise UsageError(f"--censored takes --shape {', '.join(shapes)}; got {options.shape}.")
    response = "log" if options.shape == "paris" and options.response == "auto" else "identity"
    return [
        family.estimator(response=response, **{family.shape_parameter or "": options.shape})
        for family in chosen
    ]


def _comparison(estimator: Any, at: Any) -> pd.DataFrame | None:
    auto = estimator.estimator_ if isinstance(estimator, Bootstrap) else estimator
    if not isinstance(auto, AutoModel):
        return None
    table = auto._results_at(at)
    return table.assign(note=table["note"].map(in_flags))


def _findings(warning: Warning | str) -> list[Finding]:
    """Those behind one of our warnings; another library's has only its text."""
    return getattr(warning, "findings", None) or [caution("other_warning", str(warning))]


def describe_files(files: list[str]) -> str:
    return files[0] + f" and {len(files) - 1} more" * (len(files) > 1)


def checksum(files: list[str]) -> str | None:
    """The SHA-256 of the files one after another; None for a pipe, which cannot be read again."""
    digest = hashlib.sha256()
    for path in (Path(file).expanduser() for file in files):
        if not path.is_file():
            return None
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _frozen(known: float | Law) -> Any:
    return getattr(stats, known.name)(known.location, known.scale) if isinstance(known, Law) else known
