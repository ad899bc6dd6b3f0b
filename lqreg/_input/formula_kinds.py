"""Give a formula's code each column in the type that it had in the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from lqreg._input.columns import KnownLevels, as_booleans, as_factor, as_numbers, column_kind
from lqreg._input.dates import in_zone, zone_of
from lqreg._input.formula_code import Use
from lqreg._input.labels import plain_labels

Kind = Sequence[Any]  # a name, and then what else it takes to read such a column alike


def learn_kind(column: pd.Series, name: str, use: Use) -> Kind:
    kind = column_kind(column)
    if kind == "category":
        return kind, column.cat.categories.tolist(), bool(column.cat.ordered)
    if kind == "date":
        zone = zone_of(column)
        return kind, zone, _unit_of(in_zone(column, zone, f"Column {name!r}"))
    if kind == "number" and Use.BITWISE in use and column.isin([0, 1]).all():
        return ("boolean",)  # an array of booleans arrives as floats
    if kind == "number" and Use.LABEL in use and infer_dtype(column) == "integer":
        return ("integer",)
    return (kind,)


def as_kind(column: pd.Series, name: str, use: Use, kind: Kind | None) -> Any:
    """Booleans and integers are floats, so that ``a + b`` counts, unless a use needs their type."""
    subject = f"Column {name!r}"
    match kind:
        case ("category", categories, ordered):
            return _as_categories(column, name, categories, ordered)
        case ("text",):
            return column.astype(object)
        case ("date", zone):  # format 2 has no unit
            return in_zone(column, zone, subject)
        case ("date", zone, unit):
            return _in_unit(in_zone(column, zone, subject), unit)
        case ("boolean",) if use & (Use.BITWISE | Use.METHOD):
            return as_booleans(column, subject)
        case ("integer",) if Use.LABEL in use and column.notna().all():
            return plain_labels(column)
    # Integers that the formula makes a factor of are labels, and must not pass through floats.
    if use & (Use.FACTOR | Use.BITWISE) and column.dtype.kind in "iu":
        return np.asarray(column)
    return as_numbers(column, subject)


def _as_categories(column: pd.Series, name: str, categories: list[Any], ordered: bool) -> pd.Series:
    """A missing value stays one, for code that deals with it."""
    present = column.dropna()
    factor = as_factor(present, KnownLevels(categories), name)
    if ordered:
        factor = factor.as_ordered()
    return pd.Series(factor, present.index).reindex(column.index)


def _unit_of(dates: pd.Series) -> str | None:
    """Such as "ns". It is what ``dates.astype('int64')`` counts."""
    if dates.dtype.kind not in "mM":
        return None
    return str(dates.dt.unit)


def _in_unit(dates: pd.Series, unit: str | None) -> pd.Series:
    if unit is None or dates.dtype.kind not in "mM":
        return dates
    return dates.dt.as_unit(unit)
