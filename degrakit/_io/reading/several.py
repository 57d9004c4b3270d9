"""One file or several, as one panel."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from degrakit._io.reading.files import load_table
from degrakit._io.reading.options import Options
from degrakit._io.reading.panel import Panel, to_panel
from degrakit._io.reading.spelling import listing
from degrakit._io.reading.vocabulary import is_condition, squeeze
from degrakit.exceptions import DataError


def read_one(path: str, options: Options, name: str = "") -> Panel:
    """One file. Among several it has a `name`, which becomes the column "file", and its details are noted."""
    table, form = load_table(path, options)
    if name:
        form["details"] = table.details
        table = replace(
            table, extras=table.extras + [table.constant("file", name)] * (not table.matches("file"))
        )
    X, y, choices = to_panel(table, options, name or _names([path])[0], several=bool(name))
    return X, y, form | choices


def read_several(paths: list[str], options: Options) -> Panel:
    """The files' readings, one after another."""
    if not paths:
        raise ValueError("path is an empty list. Give at least one file.")
    parts: list[Panel] = []
    for path, name in zip(paths, _names(paths), strict=True):
        try:
            parts.append(read_one(path, options, name))
            _check_alike(parts[-1], parts[0], paths[0], options)
        except DataError as error:
            raise DataError(f"{path!r}: {error}") from error
    frames, values, made = zip(*parts, strict=True)
    X, y = pd.concat(frames, keys=paths), pd.concat(values, ignore_index=True).rename(values[0].name)
    if options.unit is False:
        X["unit"] = y.index + 1
    elif len({frame["unit"].dtype for frame in frames}) > 1:
        X["unit"] = X["unit"].astype(str)
    _check_shared_ids(X, made[0]["layout"], made[0]["unit"], options)
    if "file" in X and X["file"].nunique() in (1, X["unit"].nunique()):
        del X["file"]
    for name, levels in pd.DataFrame([one["details"] for one in made], index=paths).items():
        # A detail such as a serial number differs in every file, and a setting is shared by some.
        if name not in X and 1 < levels.nunique(dropna=False) < len(paths) + is_condition(str(name)):
            X[name] = levels[X.index.get_level_values(0)].to_numpy()
    choices = {
        key: first if all(one.get(key) == first for one in made) else None for key, first in made[0].items()
    }
    del choices["details"], choices["measures"]
    for key in ("skipped_lines", "skipped_columns"):
        choices[key] = sorted({item for one in made for item in one[key]})
    for flag in {one["censored"] for one in made if "censored" in one}:
        X[flag], choices["censored"] = X[flag].fillna(0).astype("int8"), flag
    return X.reset_index(drop=True), y, choices | {"files": paths}


def _names(paths: list[str]) -> list[str]:
    """Each file's name without its suffix, and with its folders if that is needed to tell them apart."""
    full = [Path(os.path.abspath(os.path.expanduser(path.removesuffix(".gz")))) for path in paths]
    if len(set(full)) < len(full):
        raise DataError(f"One of the files {listing(paths)} is given twice. Give each once.")
    if len({path.stem for path in full}) == len(full):
        return [path.stem for path in full]
    common = os.path.commonpath(full)
    return [path.relative_to(common).as_posix() for path in full]


def _check_alike(part: Panel, first: Panel, first_path: str, options: Options) -> None:
    """Hours in one file and days in another must not become one column."""
    for role in ("time", "value"):
        ours, theirs = part[2][role], first[2][role]
        # A position may pick columns of different names, but not where the other name is in the file too.
        by_position = isinstance(getattr(options, role), int) and str(theirs) not in part[0]
        renamed = squeeze(str(ours)) != squeeze(str(theirs)) and not by_position
        if renamed or (role == "time" and part[0]["time"].dtype != first[0]["time"].dtype):
            raise DataError(
                f"The {role}, {ours!r}, is unlike {theirs!r} in {first_path!r}. "
                "Give it one name and one form in all the files."
            )
    if (ours := part[2]["measures"]) - (theirs := first[2]["measures"]) and theirs - ours:
        raise DataError(
            f"The units of time or of measure are unlike those in {first_path!r}. Use the same in all."
        )


def _check_shared_ids(X: pd.DataFrame, layout: str, keys: str | list[str] | None, options: Options) -> None:
    """An id in two files is one unit only if its readings go on from one file to the next."""
    files = X.index.get_level_values(0)
    spans = X.groupby(["unit", files])["time"].agg(["min", "max"]).sort_values("min")
    clash = spans["min"] <= spans.groupby(level=0)["max"].shift()
    if options.unit is None and len(spans) == files.nunique():
        clash |= spans.index.get_level_values(0).duplicated()  # The id may be the instrument's.
    if clash.any():
        unit, path = clash.idxmax()
        keys = [keys] if isinstance(keys, str) else keys or []
        raise DataError(
            f"The unit {str(unit)!r} of {path!r} is in another file too. If they are different units, pass "
            f"layout={layout!r} with unit={['file', *keys]!r}, or layout='one_unit' if each file is one. "
            "If not, put its readings in one file."
        )
