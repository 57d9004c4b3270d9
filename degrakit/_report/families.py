"""The model families, by their names on the command line and in plain words."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple


class Family(NamedTuple):
    option: str
    title: str
    idea: str


FAMILIES = {
    "WienerRE": Family(
        "wiener",
        "Wiener process",
        "Each unit drifts toward failure at its own rate, with random steps up and down on the way (Wang 2010).",
    ),
    "GammaRE": Family(
        "gamma",
        "Gamma process",
        "Damage builds up in random steps and never heals, and some units take it faster than others (Wang 2008).",
    ),
    "InverseGaussianRE": Family(
        "inverse-gaussian",
        "Inverse Gaussian process",
        "Damage builds up in random steps, a few of them large, and some units take it faster than others.",
    ),
    "NLMELeastSquares": Family(
        "nlme-ls",
        "Least-squares curves",
        "Each unit follows its own smooth curve of a common form, and the readings scatter about it "
        "(a mixed-effect model; Wu & Shao 1999).",
    ),
    "NLMEMaximumLikelihood": Family(
        "nlme-ml",
        "Likelihood curves",
        "Each unit follows its own smooth curve of a common form, and the readings scatter about it "
        "(a mixed-effect model; Lu & Meeker 1993).",
    ),
    "SemorFrailty": Family(
        "semor",
        "Free-form curve",
        "All units follow one curve, whose shape comes from the readings, each at its own speed "
        "(SEMOR; Bhuyan & Sengupta 2016).",
    ),
}
CLASS = rf"\b(?:{'|'.join(FAMILIES)})\b"
CALL = re.compile(rf"(?P<family>{CLASS})(?:\((?P<settings>(?:[^()]|\([^()]*\))*)\))?")
"""A model as ``compare`` names it."""
_SETTING = re.compile(r"(\w+)=((?:[^,()]|\([^()]*\))+)")


def plain_name(name: str) -> str:
    """``WienerRE(response='log', time_scale='power')`` as "Wiener process (power, log scale)"."""

    def replace(call: re.Match[str]) -> str:
        settings = {key: value.strip("'") for key, value in _SETTING.findall(call["settings"] or "")}
        return titled(call["family"], settings)

    return CALL.sub(replace, name)


def titled(family: str, settings: Mapping[str, Any]) -> str:
    """A family's title, with the settings that give a model its form."""
    ordered = sorted(settings.items(), key=lambda item: item[0] not in ("path", "time_scale"))
    words = [word for key, value in ordered if (word := _setting(key, value))]
    return FAMILIES[family].title + (f" ({', '.join(words)})" if words else "")


def _setting(key: str, setting: Any) -> str:
    if isinstance(setting, Mapping):
        return f"random {' and '.join(setting)}" if setting else ""
    name, value = key.replace("_", " "), f"{setting:.3g}" if isinstance(setting, float) else str(setting)
    if key == "path" and (call := re.fullmatch(r"(\w+)\((.*)\)", value)):
        shape = call[1].lower()
        fixed = [f"{name} {held}" for name, held in _SETTING.findall(call[2]) if held != "None"]
        return ", ".join([shape, *fixed]).replace(f"{shape}, {shape}", shape)
    if (
        value in ("None", "identity")
        or (key, value) == ("resolution", "0")
        or key in ("bandwidth", "n_nodes")
    ):
        return ""
    if key == "response":
        return f"{value} scale"
    if key == "n_knots":
        return f"{value} knot{'s' * (value != '1')}"
    if key in ("time_scale", "path", "method"):
        return value.replace("_", "-")
    return {"True": name, "False": f"no {name}"}.get(value, f"{name} {value}")
