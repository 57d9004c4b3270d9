"""The course of one run, from checked options to the outputs."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from joblib import Parallel, delayed

from .._estimator.unwrap import unwrap
from .._io.atomic import write_atomically
from .._io.reading import describe_choices
from .._io.saving import save
from .._report import Basis, render_json, render_page, render_text, standard
from . import standard_files, standards
from .analysis import analyse, build_estimator, describe, fit
from .console import Stream
from .interrupt import held_back
from .readings import match_options, read_file
from .saved import describe_saved, load_model
from .service import Units, add_service, compare_headings, match_units, read_units
from .targets import check_targets


def run(options: Namespace, command: str, out: Stream, err: Stream) -> None:
    sources = [*options.files, *(options.remaining_life or ()), *filter(None, [options.load])]
    check_targets(sources, options.report, options.save)
    # A person keeps the answer even if a file then fails; a script gets all or nothing.
    if options.load is not None:
        estimator, page, record = _reuse(options, command, out, err)
    else:
        with err.status("Reading ..."):
            X, y = standard_files.read(options) if options.standard else read_file(options)
        if not options.json:
            out.say(*describe_choices(X.attrs["read_panel"]).split("\n"), "")
        estimator, page, record = (_prescribe if options.standard else _estimate)(
            X, y, options, command, out, err
        )
    if options.save is not None:
        save(estimator, options.save)
    if options.report is not None:
        with err.status("Drawing the report ..."):
            write_atomically(options.report, page())
    if options.json:
        out.write(record() + "\n")
    elif written := [path for path in (options.report, options.save) if path is not None]:
        out.say("", f"Wrote {' and '.join(written)}")


_Outputs = tuple[Any, Callable[[], str], Callable[[], str]]
"""What to save, and how to make the page and the JSON."""


def _estimate(X: Any, y: Any, options: Namespace, command: str, out: Stream, err: Stream) -> _Outputs:
    readings = match_options(X, y, options)
    options.censored = readings.censored
    estimator = build_estimator(readings, options, progress=err.is_terminal)
    if units := _read_units(options, out, err):
        units = compare_headings(units, X.attrs["read_panel"])
        units = match_units(units, readings.covariates, readings.censored, readings.at)
    with err.status("Fitting ..."):
        _start_workers(options.jobs)
        source = fit(estimator, readings, options)
        answer = describe if readings.covariates and not readings.at else analyse
        report = answer(estimator, source, options, command)
    return _finish(report, units, options, out, err)


def _reuse(options: Namespace, command: str, out: Stream, err: Stream) -> _Outputs:
    """A saved model gives the lives of new units only if it is asked about no others, or for those too."""
    estimator = load_model(options)
    units = _read_units(options, out, err)
    source, encoding = describe_saved(estimator, units, options), unwrap(estimator).state.encoding
    if units:
        units = match_units(units, encoding.covariates.columns, encoding.layout.censored, source.at)
    lives = options.remaining_life is None or options.percentiles or options.reliability_at
    with err.status("Finding the limits ..."):
        report = (analyse if lives else describe)(estimator, source, options, command)
    return _finish(report, units, options, out, err)


def _read_units(options: Namespace, out: Stream, err: Stream) -> Units | None:
    with err.status("Reading ..."):
        units = read_units(options)
    if units and not options.json:
        out.say("Units in service:", *describe_choices(units.choices).split("\n"), "")
    return units


def _finish(report: Basis, units: Units | None, options: Namespace, out: Stream, err: Stream) -> _Outputs:
    if options.remaining_life is not None:
        with err.status("Forecasting ..."):
            report = add_service(report, units, options.horizon)
    if not options.json:
        out.write(render_text(report, out.width, out.spell) + "\n")
    return report.estimator, partial(render_page, report), partial(render_json, report)


def _prescribe(X: Any, y: Any, options: Namespace, command: str, out: Stream, err: Stream) -> _Outputs:
    """The prescribed figure is printed at once, since the models take far longer."""
    result, X = standards.prescribe(X, y, options, command)
    if not options.json:
        out.write(standard.render_text(result, out.width, out.spell) + "\n")
    if not options.no_models:
        with err.status("Fitting the models ..."):
            _start_workers(options.jobs)
            result = standards.add_models(result, X, y, options, progress=err.is_terminal)
        if not options.json:
            out.write("\n" + standard.render_models_text(result, out.width, out.spell) + "\n")
    return result.procedure, partial(standard.render_page, result), partial(standard.render_json, result)


def _start_workers(n_jobs: int) -> None:
    """Start joblib's processes deaf to Ctrl-C, at which each would print a traceback. joblib ends them."""
    if n_jobs == 1:
        return
    with Parallel(n_jobs=n_jobs, return_as="generator") as parallel:
        with held_back():
            started = parallel([delayed(int)()])
        list(started)
