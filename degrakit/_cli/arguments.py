"""The command line."""

from __future__ import annotations

import argparse
import difflib
import os
import re
from collections.abc import Sequence
from glob import glob
from typing import NoReturn, get_args

from .._models import FAMILIES
from .._options import KINDS, LAYOUTS, MAX_RESAMPLES, ORIGINS, RESPONSES, SECONDS, Side
from .._version import __version__
from . import values

STANDARDS = {
    "ich-q1e": ("lower", "upper", "pool_alpha", "error"),
    "tm-21": ("temperature", "retention"),
    "thermal-index": ("temperature", "retention", "hours", "method"),
}
"""The options of each prescribed calculation."""
_OF_A_FIT = (
    "model shape effect origin start baseline response direction covariate prior censored max_iter resamples seed "
    "destructive time_unit save"
)
_NEGATIVE = re.compile(r"-\.?\d")
_EXAMPLES = """\
examples:
  degrakit wear.csv --threshold 10
  degrakit wear.csv --threshold 10 --reliability-at 5000 --report wear.html
  degrakit ovens.xlsx --threshold -0.5 --covariate temp_c=arrhenius --at temp_c=80
  degrakit cells/*.csv --value Capacity --threshold 2
  degrakit wear.csv --threshold 10 --remaining-life fleet.csv --horizon 500
  degrakit --load model.json --remaining-life fleet.csv
  degrakit assay.csv --standard ich-q1e --lower 95
"""


class UsageError(Exception):
    """The command line is wrong. The message is already in terms of flags."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message.removeprefix("argument "))


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options, checked as far as they can be without the file."""
    # argparse takes -5e-3 for a flag, unless it holds a space.
    options, unknown = _parser().parse_known_args(
        [f" {word}" if _NEGATIVE.match(word) else word for word in arguments]
    )
    if flag := next((word.partition("=")[0] for word in unknown if word.startswith("-")), None):
        known = re.findall(r"^  (--[a-z-]+)", _parser().format_help(), re.MULTILINE)
        close = difflib.get_close_matches(flag, known, 1)
        raise UsageError(
            f"There is no option {flag}. "
            + (f"Did you mean {close[0]}?" if close else "See degrakit --help.")
        )
    if unknown:
        raise UsageError(
            f"Give the files together; {unknown[0].strip()!r} is left over. Put quotes around a name with spaces."
        )
    options.files = _expanded(options.files)
    options.remaining_life = options.remaining_life and _expanded(options.remaining_life)
    _check_service(options)
    _check_standard(options)
    if options.threshold is None and not options.standard and options.load is None:
        raise UsageError("Give the reading at which a unit has failed, as in --threshold 10.")
    if options.shape == "auto":
        options.shape = None
    if options.censored and set(options.model or ()) - {"auto", "NLMEMaximumLikelihood"}:
        raise UsageError("--censored needs --model nlme-ml, or no --model.")
    return options


def _expanded(names: list[str]) -> list[str]:
    """The shells of Windows leave *.csv to the program."""
    return [path for name in names for path in (not os.path.exists(name) and sorted(glob(name))) or [name]]


def _check_service(options: argparse.Namespace) -> None:
    """Settle which files are units in service, and refuse what has no place beside them or a saved model."""
    asked = options.remaining_life is not None
    if not options.files and options.load is None:
        raise UsageError(
            "Name the file of readings first, as in: degrakit wear.csv --threshold 10. "
            + ("Or give a saved model with --load." if asked else "See degrakit --help.")
        )
    if options.horizon is not None and not asked:
        raise UsageError("--horizon goes with --remaining-life.")
    if options.standard and (asked or options.load is not None):
        flag = "--remaining-life" if asked else "--load"
        raise UsageError(f"{flag} has no place in --standard {options.standard}. Leave it out.")
    if asked and options.destructive:
        raise UsageError("--remaining-life needs units that are read several times, so not --destructive.")
    if options.load is None:
        return
    default = _parser().get_default
    if name := next((name for name in _OF_A_FIT.split() if getattr(options, name) != default(name)), None):
        raise UsageError(
            f"--{name.replace('_', '-')} has no place beside --load, whose model is already fitted. Leave one out."
        )
    if options.files and (options.remaining_life or not asked):
        raise UsageError(
            "With --load nothing is fitted. Name the units in service once, as in: "
            "degrakit --load model.json --remaining-life fleet.csv."
        )
    if options.files:
        options.files, options.remaining_life = [], options.files


def _check_standard(options: argparse.Namespace) -> None:
    """Refuse any option that would have no effect, with this standard or without one."""
    for name in dict.fromkeys(name for names in STANDARDS.values() for name in names):
        if getattr(options, name) is not None and name not in STANDARDS.get(options.standard, ()):
            owners = " or ".join(standard for standard, names in STANDARDS.items() if name in names)
            raise UsageError(f"--{name.replace('_', '-')} goes with --standard {owners}.")
    if not options.standard:
        if options.no_models:
            raise UsageError("--no-models goes with --standard.")
        # A value of --at is left whole, since a column's name and its level may both hold "=".
        if bare := [text for text in options.at if "=" not in text]:
            raise UsageError(f"--at: {bare[0].strip()!r} is not of the form COLUMN=VALUE.")
        return
    if options.threshold is not None:
        level = "--lower or --upper" if options.standard == "ich-q1e" else "--retention"
        raise UsageError(f"--standard {options.standard} takes {level} in place of --threshold.")
    idle = [
        "covariate",
        "prior",
        "censored",
        "effect",
        "baseline",
        "origin",
        "destructive" if options.standard == "tm-21" else "at",
    ]
    if flag := next((name for name in idle if getattr(options, name)), None):
        raise UsageError(f"--{flag} has no place in --standard {options.standard}. Leave it out.")
    if options.standard == "ich-q1e" and options.lower is None and options.upper is None:
        raise UsageError("Give the specification limit with --lower, --upper or both, as in --lower 95.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="degrakit",
        usage="degrakit FILE ... --threshold LEVEL [options]\n       degrakit FILE ... --standard NAME [options]\n"
        "       degrakit --load FILE.json [options]",
        description="Estimate life, with confidence limits, from a file of degradation readings.",
        epilog=_EXAMPLES,
        formatter_class=lambda prog: argparse.RawDescriptionHelpFormatter(prog, max_help_position=30),
        allow_abbrev=False,
    )
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="text, xlsx, xls, ods or Parquet; long, wide, or a file a unit",
    )
    parser.add_argument("--version", action="version", version=f"degrakit {__version__}")

    add = parser.add_argument_group("the question").add_argument
    add("--threshold", type=values.number, metavar="LEVEL", help="the reading at which a unit has failed")
    add(
        "--percentiles",
        type=values.percent,
        nargs="+",
        action="extend",
        metavar="PERCENT",
        help="the lives to give, in percent failed; 10 is B10 (default: 1 5 10 50)",
    )
    add(
        "--reliability-at",
        type=values.time,
        nargs="+",
        action="extend",
        default=[],
        metavar="TIME",
        help="also give the share still working at these times",
    )
    add(
        "--at",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="the use condition; once for each --covariate",
    )
    add(
        "--confidence",
        type=values.confidence,
        default=0.95,
        metavar="LEVEL",
        help="as 0.95 or 95 (default: 0.95)",
    )
    add(
        "--side",
        choices=get_args(Side),
        default="two-sided",
        metavar="SIDE",
        help="two-sided (default), or lower or upper for a one-sided limit",
    )

    add = parser.add_argument_group("units in service").add_argument
    add(
        "--remaining-life",
        nargs="*",
        action="extend",
        metavar="FILE",
        help="list the time left to the units of FILE, or else to the fitted ones, the most urgent first",
    )
    add(
        "--horizon", type=values.time, metavar="TIME", help="also give the failures expected within this time"
    )
    add("--load", metavar="FILE.json", help="use a model written by --save, and fit nothing")

    add = parser.add_argument_group("a prescribed calculation, in place of --threshold").add_argument
    add("--standard", choices=list(STANDARDS), type=str.lower, metavar="NAME", help=", ".join(STANDARDS))
    add("--lower", type=values.number, metavar="LEVEL", help="ich-q1e: the lower specification limit")
    add("--upper", type=values.number, metavar="LEVEL", help="ich-q1e: the upper specification limit")
    add(
        "--pool-alpha",
        type=values.number,
        metavar="LEVEL",
        help="ich-q1e: of the poolability tests (default: 0.25)",
    )
    add(
        "--error",
        choices=("separate", "pooled"),
        metavar="KIND",
        help="ich-q1e: separate (default) or pooled variances for separate lines",
    )
    add(
        "--temperature",
        metavar="COLUMN",
        help="the temperatures in Celsius, or none; found by its name unless given",
    )
    add(
        "--retention",
        type=values.share,
        metavar="SHARE",
        help="the share of the initial value that ends life (default: 0.7 for tm-21, else 0.5)",
    )
    add(
        "--hours",
        type=values.time,
        metavar="HOURS",
        help="thermal-index: the life that defines it (default: 100000)",
    )
    add(
        "--method",
        type=lambda word: word.replace("-", "_"),
        choices=("least_squares", "likelihood"),
        metavar="NAME",
        help="thermal-index: least-squares (default) or likelihood",
    )
    add("--no-models", action="store_true", help="give the prescribed figure alone, and fit no model")

    add = parser.add_argument_group("the output").add_argument
    add("--report", metavar="FILE.html", help="also write one self-contained page, with figures")
    add("--save", metavar="FILE.json", help="also write the fitted model, for --load or degrakit.load")
    add("--json", action="store_true", help="print JSON in place of text")
    add("--title", metavar="TEXT", help="the title of the report")
    add("--time-label", metavar="TEXT", help="what the times count, such as hours; converts nothing")
    add("--value-label", metavar="TEXT", help="what was measured")
    add("--traceback", action="store_true", help="show where an error arose, for a bug report")

    add = parser.add_argument_group("the model").add_argument
    add(
        "--model",
        type=values.family,
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"auto (default), or one or more of {values.family_options()}",
    )
    shapes = list(
        dict.fromkeys(["auto", *(shape for family in FAMILIES.values() for shape in family.shapes)])
    )
    add(
        "--shape",
        type=lambda text: text.replace("-", "_"),
        choices=shapes,
        metavar="SHAPE",
        help=f"the form of the trend, if known: {', '.join(shapes)}",
    )
    add(
        "--effect",
        type=values.effect,
        action="append",
        default=[],
        metavar="PARAMETER=LAW",
        help="nlme models: a parameter that differs between units, as in rate=mixture for a weak group; repeatable",
    )
    add(
        "--origin",
        choices=ORIGINS,
        metavar="WHEN",
        help="when a unit is new: zero (the default), or first for its own first reading, as with an odometer",
    )
    add("--start", type=values.number, metavar="LEVEL", help="the level of every unit at time 0, if known")
    add(
        "--baseline",
        choices=("subtract", "divide"),
        metavar="HOW",
        help="subtract or divide by each unit's first reading; --threshold is then a change or a ratio",
    )
    add(
        "--response",
        choices=("auto", *RESPONSES),
        default="auto",
        metavar="SCALE",
        help=f"the scale to fit on: auto (default), {', '.join(RESPONSES)}",
    )
    add(
        "--direction",
        choices=("auto", "increasing", "decreasing"),
        default="auto",
        metavar="WAY",
        help="how readings move as a unit degrades: auto (default), increasing, decreasing",
    )
    add(
        "--covariate",
        type=values.covariate,
        action="append",
        default=[],
        metavar="COLUMN[=KIND]",
        help=f"a stress; KIND is {', '.join(KINDS)} (arrhenius takes Celsius); may be repeated",
    )
    add(
        "--prior",
        type=values.prior,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="what is known of a parameter: 0.7 (fixed), 0.7+-0.1 (normal) or 0.6..0.8 (uniform); may be repeated",
    )
    add(
        "--censored",
        metavar="COLUMN",
        help="a column that is 1 where the true reading is higher, -1 lower, else 0",
    )
    add("--max-iter", type=values.whole(1), metavar="N", help="the most iterations of a fit")

    add = parser.add_argument_group("the limits").add_argument
    add(
        "--resamples",
        type=values.whole(0, MAX_RESAMPLES, but=1),
        default=999,
        metavar="N",
        help="bootstrap resamples (default: 999); 0 gives quick large-sample limits",
    )
    add(
        "--seed", type=values.whole(0), default=0, metavar="N", help="the seed of the resampling (default: 0)"
    )
    add(
        "--jobs",
        type=values.whole(-1, 1024, but=0),
        default=1,
        metavar="N",
        help="processes to use, or -1 for one a core (default: 1); the results are the same",
    )

    group = parser.add_argument_group(
        "the file", "Found from the file unless given. A COLUMN is a name, or a position from 0."
    )
    add, units, header = (
        group.add_argument,
        group.add_mutually_exclusive_group(),
        group.add_mutually_exclusive_group(),
    )
    units.add_argument(
        "--unit", action="append", metavar="COLUMN", help="the unit ids; repeat it to join columns"
    )
    units.add_argument("--destructive", action="store_true", help="each row is a different unit")
    add("--time", metavar="COLUMN", help="the times")
    add("--value", metavar="COLUMN", help="the readings, or the quantity to pick")
    add(
        "--layout",
        type=lambda word: word.replace("-", "_"),
        choices=LAYOUTS,
        metavar="LAYOUT",
        help=", ".join(LAYOUTS),
    )
    add("--sheet", metavar="SHEET", help="the sheet of a workbook, by name or position from 0")
    header.add_argument(
        "--header-line", type=values.whole(1), metavar="N", help="the line that names the columns, from 1"
    )
    header.add_argument("--no-header", action="store_true", help="no line names the columns")
    add(
        "--separator",
        type=lambda word: {"tab": "\t", r"\t": "\t", "space": " "}.get(word, word),
        metavar="CHARACTER",
        help="what lies between fields; also tab or space",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--time-format",
        metavar="FORMAT",
        help="a pattern such as %%d/%%m/%%Y, or number, duration, excel, unix",
    )
    add(
        "--time-unit",
        choices=list(SECONDS),
        metavar="UNIT",
        help=f"what dates and durations are converted to: {', '.join(SECONDS)} (default: days)",
    )
    add(
        "--na-values",
        type=str.strip,
        nargs="*",
        action="extend",
        metavar="WORD",
        help="more words or numbers that mean no reading; with none, codes such as -999 are kept",
    )
    add("--encoding", metavar="NAME", help="such as cp1252")
    return parser
