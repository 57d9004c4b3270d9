"""Models in plain words."""

import re
from collections.abc import Mapping
from typing import Any

from .._models import FAMILIES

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
        names = [f"{name} in two groups" if law == "mixture" else name for name, law in setting.items()]
        return f"random {' and '.join(names)}" if names else ""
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
