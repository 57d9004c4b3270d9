"""Format 1 to format 2, as plain data: JSON goes in and JSON comes out, and none of our classes is used.

Format 1 wrote each record under the name of its class in that release, with all its fields. Those names live
on only here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

Fields = dict[str, Any]


def upgrade(value: Any) -> Any:
    """The format 2 form of the ``model`` of a format 1 file, or of any part of it."""
    if isinstance(value, list):
        return [upgrade(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    if kind == "object":
        return _object(body)
    if kind in ("generator", "random_state"):
        return {f"${kind}": _plain(upgrade(body))}
    return {f"${kind}": body if kind in ("array", "scalar") else upgrade(body)}


def _object(body: Fields) -> Any:
    fields = {key: upgrade(item) for key, item in body["fields"].items()}
    if body["class"] in _RECORDS:
        return _RECORDS[body["class"]](fields)
    folder, name = body["class"].split(".")
    instance = {"class": body["class"] if folder == "paths" or name in _SPLITTERS else name, "params": fields}
    if name == "AutoModel":
        fields["combine"] = "best"
    if "fitted" in body:
        instance["state"] = upgrade(body["fitted"])
    elif state := {key: upgrade(item) for key, item in body.get("state", {}).items()}:
        instance["state"] = {"Bootstrap": _bootstrap, "AutoModel": _auto_model}[name](state)
    return {"$instance": instance}


def _plain(value: Any) -> Any:
    """Nested pairs whose keys are all text, as JSON objects."""
    is_pairs = isinstance(value, dict) and "$dict" in value
    return {key: _plain(item) for key, item in value["$dict"]} if is_pairs else value


def _edit(fields: Fields, *, drop: tuple[str, ...] = (), add: Fields | None = None, **renamed: str) -> Fields:
    return {renamed.get(key, key): item for key, item in fields.items() if key not in drop} | (add or {})


# Estimators


def _bootstrap(state: Fields) -> Fields:
    renamed = {"estimator_": "estimator", "resample_": "resample", "n_failed_": "n_failed"}
    return {new: state[old] for old, new in renamed.items()} | state["_replicates"]


def _auto_model(state: Fields) -> Fields:
    return {
        "best_estimator": state["best_estimator_"],
        "results": state["results_"],
        "candidates": [{"name": name} | candidate for name, candidate in state["_contenders"]["$dict"]],
        "rivals": state["_rivals"],
    }


def _model(fields: Fields) -> Fields:
    """Format 1 kept only the text of a warning, so its kind is not known."""
    findings = [
        {"code": "saved_warning", "severity": "caution", "message": text}
        for text in fields["notes"]["$tuple"]
    ]
    return {"data": fields["training"], "fit": fields["fit"], "findings": findings}


# Processes


def _process_fit(kind: str, fields: Fields) -> Fields:
    names = {"kappa": "inverse_delta", "noise": "noise_variance"}
    estimated = {"$tuple": [names.get(name, name) for name in fields["free"]["$tuple"]]}
    renamed = {"curve": "time_scale", "effect": "covariate_effect", "pivot": "divergence_time"}
    return _edit(fields, drop=("free",), add={"kind": kind, "estimated": estimated}, **renamed)


# Mixed-effect models


def _form(fields: Fields) -> Fields:
    curve = _edit(fields["curve"], drop=("scale",), raw_level="absolute_level")
    return curve | _edit(fields, drop=("curve",), laws="distributions")


def _mixed_fit(kind: str, fields: Fields) -> Fields:
    added = {"kind": kind, "candidates": fields["contenders"]["$tuple"]}
    return _edit(fields, drop=("concerns", "contenders"), add=added, vector_covariance="parameter_covariance")


_SPLITTERS = ("UnitKFold", "ForecastSplit")
_RECORDS: dict[str, Callable[[Fields], Any]] = {
    "models.Fitted": _model,
    "inference.Replicate": _edit,
    "inference.Replicates": lambda f: {
        "replicates": f["resampled"]["$tuple"],
        "jackknife": f["jackknife"]["$tuple"],
    },
    "model_selection.Contender": _edit,
    # The readings
    "panel.Training": lambda fields: fields["panel"] | _edit(fields, drop=("panel", "notes")),
    "panel.Panel": partial(_edit, drop=("scale", "source")),
    "panel.Encoding": partial(_edit, layout="columns"),
    "panel.Covariates": lambda fields: fields["items"]["$tuple"],
    **dict.fromkeys(["panel.Covariate", "panel.Layout", "panel.Scale"], _edit),
    # Processes
    "process.ProcessFit": partial(_process_fit, "process"),
    "process.PseudoFit": partial(_process_fit, "pseudo_likelihood"),
    "process.Wiener": partial(_edit, add={"name": "wiener"}, kappa="inverse_delta", noise="noise_variance"),
    "process.Gamma": partial(_edit, add={"name": "gamma"}, kappa="inverse_delta"),
    "process.InverseGaussian": partial(_edit, add={"name": "inverse_gaussian"}),
    **{
        f"process.{name}": partial(_edit, add={"name": name.lower()})
        for name in ("Linear", "Power", "Exponential", "Spline", "Nonparametric")
    },
    # Mixed-effect models
    "nlme.LeastSquaresFit": partial(_mixed_fit, "least_squares"),
    "nlme.LikelihoodFit": partial(_mixed_fit, "maximum_likelihood"),
    "nlme.DestructiveFit": partial(_mixed_fit, "destructive"),
    "nlme.Form": _form,
    "nlme.Estimate": partial(_edit, own="deviations", ridge="penalty"),
    **dict.fromkeys(["nlme.Curve", "nlme.Population"], _edit),
    # SEMOR
    "semor.SemorFit": partial(
        _edit,
        add={"kind": "semor"},
        persistence="autocorrelation",
        level_ridge="level_penalty",
        errors="residual_pool",
    ),
    "semor.Curve": partial(_edit, height="intercept"),
    "semor.Frailty": partial(_edit, size="n_units"),
    "semor.Population": _edit,
}
