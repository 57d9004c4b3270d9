"""Covariates as the terms x of an acceleration exp(x′β)."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._numerics import Array
from .._options import KINDS
from ..exceptions import DataError
from .columns import Columns, read_numbers, refuse_rows

_KELVIN_PER_EV = 11604.518  # 1 / Boltzmann's constant, so that an Arrhenius coefficient is in eV
ABSOLUTE_ZERO = {"arrhenius": -273.15, "arrhenius_kelvin": 0.0}
TEMPERATURE_UNITS = {"arrhenius": "°C", "arrhenius_kelvin": "K"}
_MAX_LEVELS = 50  # each level costs a coefficient, and a column with more is probably one of ids


@dataclass(frozen=True)
class Covariate:
    """One column. A numeric one gives one term; a category gives one for each level but the first."""

    column: Hashable
    kind: str
    centre: float = 0.0
    spread: float = 1.0
    levels: tuple[Any, ...] = ()

    @property
    def names(self) -> list[str]:
        suffixes = [f"={level}" for level in self.levels[1:]] if self.kind == "category" else [""]
        return [f"{KINDS[self.kind]}[{self.column}{suffix}]" for suffix in suffixes]

    @property
    def reference(self) -> Any:
        """The value at which every term is 0."""
        if self.kind == "category":
            return self.levels[0]
        return float(self.values(np.zeros(1))[0])

    def values(self, terms: Array) -> Array:
        """The inverse of ``terms``, for a numeric covariate."""
        x = self.centre + self.spread * terms
        if self.kind in ABSOLUTE_ZERO:
            return -_KELVIN_PER_EV / x + ABSOLUTE_ZERO[self.kind]
        return np.exp(x) if self.kind == "log" else x

    def terms(self, column: pd.Series, wanted: Array) -> Array:
        name = f"Covariate {self.column!r}"
        missing = column.isna().to_numpy()
        refuse_rows(column, missing & wanted, f"{name} has no value", "Fill it in or drop the row.")
        if self.kind == "category":
            codes = pd.Index(self.levels, dtype=object).get_indexer(column.astype(object))
            remedy = f"The fit saw only {list(self.levels)}."
            refuse_rows(column, (codes < 0) & wanted, f"{name} has an unknown level", remedy)
            return np.where(missing[:, None], np.nan, codes[:, None] == np.arange(1, len(self.levels)))
        x = read_numbers(column, name)
        if self.kind in ABSOLUTE_ZERO:
            kelvin, remedy = x - ABSOLUTE_ZERO[self.kind], f"Give it in {TEMPERATURE_UNITS[self.kind]}."
            refuse_rows(column, kelvin <= 0, f"{name} is below absolute zero", remedy)
            x = -_KELVIN_PER_EV / kelvin
        elif self.kind == "log":
            refuse_rows(column, x <= 0, f"{name} is not positive", 'Use a "linear" term for it.')
            x = np.log(x)
        return ((x - self.centre) / self.spread)[:, None]


@dataclass(frozen=True)
class Covariates:
    """All the covariates of a fit, centred and scaled as in its training data."""

    items: tuple[Covariate, ...] = ()

    @classmethod
    def learn(cls, spec: Any, columns: Columns, wanted: Array, known: Collection[str] = ()) -> Covariates:
        """Interpret the ``covariates`` parameter on the rows that have a reading.

        A numeric column may have one value if its coefficient is among the ``known``. Its term is then 0 there.
        """
        kinds = spec if isinstance(spec, Mapping) else dict.fromkeys(covariate_columns(spec))
        return cls(
            tuple(
                _learn(key, kind, columns.get(key, "covariates"), wanted, known)
                for key, kind in kinds.items()
            )
        )

    @property
    def columns(self) -> list[Hashable]:
        return [item.column for item in self.items]

    @property
    def names(self) -> list[str]:
        return [name for item in self.items for name in item.names]

    @property
    def spreads(self) -> Array:
        """What to divide a fit's β by to have it in the user's units."""
        return np.array([item.spread for item in self.items for _ in item.names])

    def design(self, columns: Columns, wanted: Array) -> Array:
        """The terms of every row, with shape (n_rows, n_terms)."""
        terms = [item.terms(columns.get(item.column, "covariates"), wanted) for item in self.items]
        return np.hstack(terms) if terms else np.empty((columns.n_rows, 0))

    def centred_on_test(self, columns: Columns, aged: Array, known: Collection[str]) -> Covariates:
        """These covariates, with a ``known`` one that has one value in the ``aged`` rows centred on that value."""

        def centred(item: Covariate) -> Covariate:
            if item.kind == "category" or item.names[0] not in known:
                return item
            x = Covariate(item.column, item.kind).terms(columns.get(item.column, "covariates"), aged)[aged, 0]
            return item if np.ptp(x) else replace(item, centre=float(x[0]), spread=1.0)

        return Covariates(tuple(map(centred, self.items))) if aged.any() else self

    def like(self, other: Covariates) -> bool:
        """Whether they are the same columns and categories, though the laws of the numeric ones may differ."""
        own, others = ([(item.column, item.levels) for item in one.items] for one in (self, other))
        return own == others

    def restate(self, terms: Array, source: Covariates) -> Array:
        """The terms, along the last axis, of the conditions that have ``terms`` under covariates ``like`` these."""
        restated, place = terms.copy(), 0
        for item, other in zip(self.items, source.items, strict=True):
            if item != other:
                values = pd.Series(other.values(terms[..., place]).ravel())
                restated[..., place] = item.terms(values, np.array(False)).reshape(terms.shape[:-1])
            place += len(item.names)
        return restated

    def at(self, condition: Any, name: str = "at") -> Array:
        """The terms of one use condition, with shape (n_terms,)."""
        values = read_condition(condition, name)
        missing = [column for column in self.columns if column not in values]
        if missing:
            raise DataError(
                f"Life depends on the covariates {self.columns}. Give the condition you mean, as in "
                f"{name}={{{', '.join(f'{column!r}: ...' for column in self.columns)}}}."
            )
        if unknown := [key for key in values if key not in self.columns]:
            raise DataError(
                f"{name}= names {unknown}, but the model's covariates are {self.columns}. Leave them out, "
                "or fit with covariates= to model their effect."
            )
        terms = [
            item.terms(pd.Series([values[item.column]], index=[name]), np.array([True]))
            for item in self.items
        ]
        return np.hstack(terms)[0] if terms else np.empty(0)


def named_scale(column: Hashable) -> str | None:
    """The temperature scale that a word in a column's name gives: "°C", "K", "°F" or None."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column)).lower())
    for word in reversed(words):
        if match := re.fullmatch(r"(?:t|temp|temperature)?(?:deg)?(c|k|f|celsius|kelvins?|fahrenheit)", word):
            return {"c": "°C", "k": "K", "f": "°F"}[match[1][0]]
    return None


def covariate_columns(spec: Any) -> list[Hashable]:
    """The columns that a model's ``covariates`` parameter names."""
    return [] if spec is None else [spec] if isinstance(spec, str | int) else list(spec)


def read_condition(condition: Any, name: str = "at") -> dict[Hashable, Any]:
    """A use condition, given as a mapping, a Series or a table of one row, as a dict of scalars."""
    if condition is None:
        return {}
    if isinstance(condition, pd.DataFrame) and len(condition) == 1:
        condition = condition.iloc[0]
    if not isinstance(condition, Mapping | pd.Series) or any(
        np.ndim(value) for _, value in condition.items()
    ):
        raise DataError(f'{name}= must give one value for each covariate, as in {name}={{"temp_c": 80}}.')
    return dict(condition.items())


def _learn(
    key: Hashable, kind: str | None, column: pd.Series, wanted: Array, known: Collection[str]
) -> Covariate:
    if kind is None:
        kind = "linear" if _is_quantity(column) else "category"
    if kind not in KINDS:
        raise ValueError(f"covariates[{key!r}] must be one of {list(KINDS)}; got {kind!r}.")
    if kind == "category":
        levels = tuple(sorted(column[wanted].dropna().astype(object).unique().tolist(), key=str))
        if len(levels) > _MAX_LEVELS:
            raise DataError(
                f"Covariate {key!r} has {len(levels)} levels; the limit is {_MAX_LEVELS}. Group them."
            )
        covariate = Covariate(key, kind, levels=levels)
        varies = len(levels) > 1
    else:
        x = Covariate(key, kind).terms(column, wanted)[wanted, 0]
        covariate = Covariate(key, kind, float(x.min() + x.max()) / 2, float(np.ptp(x)) / 2)
        varies = covariate.spread > 0
        if not varies and covariate.names[0] in known:
            return replace(covariate, spread=1.0)
    if not varies:
        prior = (
            f" If its effect is known, give priors={{{covariate.names[0]!r}: ...}}."
            if covariate.names
            else ""
        )
        raise DataError(
            f"Covariate {key!r} has one value only, so its effect cannot be estimated. Leave it out of "
            f"covariates=, or add readings at another level.{prior}"
        )
    return covariate


def _is_quantity(column: pd.Series) -> bool:
    """Whether most of a column reads as numbers, so that a stray word in it is an error and not a level."""
    if isinstance(column.dtype, pd.CategoricalDtype) or types.is_bool_dtype(column.dtype):
        return False
    if types.is_numeric_dtype(column.dtype):
        return True
    return bool(pd.to_numeric(column.dropna().astype(str), errors="coerce").notna().mean() > 0.5)
