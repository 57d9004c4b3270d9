"""The library's messages, restated in terms of the command's flags."""

import ast
import re
from typing import Any

from .._models import FAMILIES
from .._selection.names import CALL, CLASS, plain_name

_SAME = (
    "at baseline censored confidence decimal direction encoding header_line layout max_iter na_values response "
    "origin separator sheet start threshold time time_format time_unit unit value"
)
_FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME.split()} | {
    "covariates": "--covariate",
    "priors": "--prior",
    "n_resamples": "--resamples",
    "path": "--shape",
    "time_scale": "--shape",
}
_SWITCHES = {"unit=False": "--destructive", "unit=None": "--destructive", "header_line=False": "--no-header"}
_PHRASES = {
    "Check that y is": "Check that --value is",
    ": see compare.": ", with --shape or --model.",
    "name the shape that the physics gives": "name the shape that the physics gives, with --shape",
    ", or fit a process with random_effects=False": "",
    'Use resample="model".': "Use --resamples 0.",
    "try a simpler model or more units": "try a simpler --model or --shape, more units, or --resamples 0",
    ", or use Bootstrap, whose limits allow for the choice": ", with --shape. Bootstrap limits allow for the choice",
    "Use Bootstrap, or": "Leave out --resamples 0, or use",
    "another path": "another --shape",
    "simpler path": "simpler --shape",
    "effects names": "--effect names",
    "name a path": "name a --shape",
    "pass na_values=[]": "pass --na-values with nothing after it",
}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|\[(?:{_QUOTED}|[, ])*\]|True|False|None|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_PARTS = re.compile(
    rf"(?<![\w=])(?:{_QUOTED})"  # the user's own text, which is left alone
    rf"|(?P<advice>\b[Uu]se {CLASS}(?:(?:, | or ){CLASS})*)(?:\([^()]*\))?"
    rf"|(?P<model>{CALL.pattern})"
    rf"|(?<![\w-])(?P<name>{'|'.join(_FLAGS)})=(?P<value>{_VALUE})?"
    rf"|^(?P<subject>{'|'.join(_FLAGS)})(?= must )"
    r"|\b(?P<bare>max_iter|n_resamples|time_scale)\b"
    r"|(?<=[Uu]se )(?P<python>\w+=)"  # a setting that has no flag
    r"|(?<![\w.])(?P<large>\d(?:\.\d+)?e\+0[4-8])\b"
    r"|(?P<row> \(first: row \d+\))"  # counted in the table that was read, and not in the file
)


def in_flags(message: str) -> str:
    """A message on one line, with ``decimal=','`` as ``--decimal ,`` and models by their plain names."""
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _PARTS.sub(_restate, " ".join(message.splitlines()))


def typed(word: Any) -> str:
    """A word as it would be typed. Double quotes work in Windows' shells too, where they are enough."""
    word = {"\t": "tab", " ": "space"}.get(word, str(word))
    if re.fullmatch(r"[\w=%/:+-]+(?:\.[\w=%/:+-]+)*", word):
        return word
    return f'"{word}"' if not re.search(r'["$`\\!]', word) else "'" + word.replace("'", r"'\''") + "'"


def _restate(match: re.Match[str]) -> str:
    if match["advice"]:
        verb, names = match["advice"].split(" ", 1)
        return f"{verb} --model " + re.sub(CLASS, lambda name: FAMILIES[name[0]].alias, names)
    if match["model"]:
        return plain_name(match["model"])
    if name := match["subject"] or match["bare"]:
        return _FLAGS[name]
    if match["large"]:
        return f"{float(match[0]):,.0f}"
    if match["python"]:
        return f"the Python setting {match[0]}"
    if not match["name"]:
        return "" if match["row"] else match[0]
    flag = _FLAGS[match["name"]]
    if match[0] in _SWITCHES or not match["value"]:
        return _SWITCHES.get(match[0], flag)
    try:
        value = ast.literal_eval(match["value"])
    except (ValueError, SyntaxError):
        return f"{flag} {match['value']}"
    return (
        " ".join(f"{flag} {typed(item)}" for item in (value if isinstance(value, list) else [value])) or flag
    )
