"""From readings and options to an analysis."""

from __future__ import annotations

import hashlib
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._estimator.unwrap import unwrap
from .._meta.bootstrap import Bootstrap
from .._models.nlme.estimator import NLMELeastSquares, NLMEMaximumLikelihood
from .._models.process.estimator import GammaRE, InverseGaussianRE, WienerRE
from .._models.semor.estimator import SemorFrailty
from .._report import Analysis, Question
from .._report.families import FAMILIES
from ..diagnostics import crossing_times
from ..exceptions import ExtrapolationWarning, ModelFitWarning
from ..model_selection import AutoModel
from .arguments import PATHS, TIME_SCALES, UsageError
from .messages import in_flags
from .readings import Readings

_CLASSES: dict[str, Any] = {
    family.__name__: family
    for family in (
        WienerRE,
        GammaRE,
        InverseGaussianRE,
        NLMELeastSquares,
        NLMEMaximumLikelihood,
        SemorFrailty,
    )
}
_FRACTIONS = (0.01, 0.05, 0.1, 0.5)


def build_estimator(readings: Readings, options: Namespace, progress: bool) -> Any:
    """The one model named, or an AutoModel; inside a Bootstrap unless there are to be no resamples."""
    settings = {
        "threshold": options.threshold,
        "direction": options.direction,
        "response": None if options.response == "auto" else options.response,
        "start": options.start,
        "baseline": options.baseline,
        "covariates": readings.covariates or None,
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


def analyse(estimator: Any, readings: Readings, options: Namespace, command: str) -> Analysis:
    """Fit, answer the question, and keep every warning given on the way."""
    question = Question(
        options.threshold,
        readings.at,
        tuple(dict.fromkeys(options.percentiles or _FRACTIONS)),
        tuple(dict.fromkeys(options.reliability_at)),
        options.confidence,
        options.side,
    )
    at, limits = readings.at or None, {"confidence": question.confidence, "side": question.side}
    with warnings.catch_warnings(record=True) as caught:
        for category in (ModelFitWarning, ExtrapolationWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        estimator.fit(readings.X, readings.y)
        life = estimator.percentile_interval(question.fractions, at=at, **limits)
        reliability = (
            estimator.reliability_interval(question.times, at=at, **limits)
            if question.times
            else life.head(0)
        )
        parameters = estimator.summary(**limits)
        crossings = crossing_times(estimator)
        comparison = _comparison(estimator, at)
    state = unwrap(estimator).model._state()
    return Analysis(
        file=options.file,
        sha256=_checksum(Path(options.file).expanduser()),
        command=command,
        choices=readings.X.attrs["read_panel"],
        question=question,
        labels=readings.labels,
        estimator=estimator,
        comparison=comparison,
        life=life,
        reliability=reliability,
        parameters=parameters,
        n_crossed=int(crossings["failed"].sum()),
        duration=state.encoding.scale.time,
        untested=readings.untested,
        warnings=(*readings.doubts(), *_separate((str(warning.message) for warning in caught), state.notes)),
    )


def _candidates(options: Namespace) -> list[Any]:
    """The models that --model and --shape name; none if the choice is left to AutoModel."""
    named = [name for name in dict.fromkeys(options.model or ()) if name != "auto"]
    if named and "auto" in options.model:
        raise UsageError("--model auto cannot be joined with other models. Give it alone, or leave it out.")
    if not named and not options.shape:
        return []
    models = []
    for name in named or _CLASSES:
        model = _CLASSES[name]()
        if options.shape:
            key = next((key for key in ("path", "time_scale") if hasattr(model, key)), "")
            shapes = {"path": PATHS, "time_scale": TIME_SCALES}.get(key, ())
            if named and options.shape not in shapes:
                takes = f"--shape {', '.join(shapes)}" if shapes else "no --shape"
                raise UsageError(f"--model {FAMILIES[name].option} takes {takes}; got {options.shape}.")
            if options.shape not in shapes or (options.censored and not hasattr(model, "censored")):
                continue
            model.set_params(**{key: options.shape})
            if options.shape == "paris" and options.response == "auto":
                model.set_params(response="log")
        models.append(model)
    if not models:
        raise UsageError(f"--censored takes --shape {', '.join(PATHS)}; got {options.shape}.")
    return models


def _comparison(estimator: Any, at: Any) -> pd.DataFrame | None:
    auto = estimator.estimator_ if isinstance(estimator, Bootstrap) else estimator
    if not isinstance(auto, AutoModel):
        return None
    table = auto._results_at(at)
    return table.assign(note=table["note"].map(in_flags))


def _separate(messages: Iterable[str], notes: tuple[str, ...]) -> list[str]:
    """Each doubt once. A fit gives all its notes as one warning, so those are taken apart again."""
    parts = []
    for message in messages:
        for note in notes:
            if note in message:
                parts.append(note)
                message = message.replace(note, "")
        parts.append(message.strip())
    return [in_flags(part) for part in dict.fromkeys(parts) if part]


def _checksum(path: Path) -> str | None:
    """The file's SHA-256; None for a pipe, which cannot be read again."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
