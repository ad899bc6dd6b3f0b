"""Read one column as numbers or as a factor, and catch columns that are not what they seem."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from lqreg import _limits
from lqreg._input.tables import shortlist
from lqreg._typing import Floats
from lqreg.exceptions import DataWarning, _warn

_NUMBER = re.compile(r"[-+\u2212]?[$€£]?\s?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£]?")
_NO_VALUE = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing"}
_DATES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "time"}
_MOST_NUMBERED_LEVELS = 20


def is_dated(values: Any) -> bool:
    return values.dtype.kind in "mM" or (
        values.dtype.kind == "O" and infer_dtype(values, skipna=True) in _DATES
    )


def _first_text(values: Any) -> str | None:
    """A text value of the column, if any; preferably one that stops it being numbers."""
    if values.dtype.kind not in "OUST":
        return None
    cells = np.asarray(values, dtype=object)
    kind = infer_dtype(cells)
    if kind in ("integer", "floating", "boolean", "mixed-integer-float"):
        return None
    texts = pd.unique(cells) if kind == "string" else cells
    texts = [text for text in texts if isinstance(text, str)]
    odd = (text for text in texts if not re.fullmatch(r"-?\d+(\.\d+)?", text))
    return next(odd, texts[0] if texts else None)


def as_numbers(values: Any, name: str) -> Floats:
    """The column as floats, with NaN where a value is missing."""
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if is_dated(values):
        raise ValueError(
            f"{name} holds dates or durations. Turn them into numbers in a unit of your choice, "
            "for example (dates - dates.min()).dt.days."
        )
    if (text := _first_text(values)) is not None:
        raise ValueError(_text_message(name, text))
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return np.ascontiguousarray(values, dtype=float)
    try:
        return np.ascontiguousarray(pd.Series(values).to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} holds values that are not numbers: {error}") from error


def _text_message(name: str, example: str) -> str:
    return (
        f"{name} holds text where numbers are expected, such as {example!r}. Read the file with "
        "the right separator, decimal=, thousands= and na_values=, or convert it with "
        "pandas.to_numeric."
    )


def learn_levels(column: pd.Series, name: str) -> list[Any] | None:
    """The levels of a factor that occur, the reference first; None for a column of numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories.tolist())
    elif _first_text(column) is None:
        return None
    else:
        levels = sorted(column.unique().tolist(), key=lambda level: (_folded(level), str(level)))
        _check_not_numbers(levels, name)
        _check_not_identifier(levels, name, len(column))
    if len(levels) > _limits.FACTOR_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(levels):,} levels, such as {levels[0]!r}; the limit is "
            f"{_limits.FACTOR_LEVELS:,}. If it identifies groups, name it in group_col."
        )
    warn_of_lookalikes(levels, f"Levels of column {name!r}")
    return levels


def _check_not_numbers(levels: list[Any], name: str) -> None:
    filled = [level for level in levels if _folded(level) not in _NO_VALUE]
    n_numbers = sum(bool(_NUMBER.fullmatch(str(level).strip())) for level in filled)
    if 2 * n_numbers <= len(filled):
        return
    if len(levels) <= _MOST_NUMBERED_LEVELS and all(
        isinstance(level, str) and level.isdecimal() for level in levels
    ):
        levels.sort(key=int)
        _warn(
            f"Column {name!r} holds whole numbers as text, such as {levels[0]!r}, and is coded as "
            "a factor. Say which you mean: .astype('category') or pandas.to_numeric.",
            DataWarning,
        )
        return
    example = _first_text(np.array(levels, dtype=object)) or ""
    raise ValueError(
        _text_message(f"Column {name!r}", example) + " For a factor, use .astype('category')."
    )


def _check_not_identifier(levels: list[Any], name: str, n_rows: int) -> None:
    if len(levels) > min(_limits.TEXT_LEVELS, max(10, n_rows // 2)):
        raise ValueError(
            f"Column {name!r} has {len(levels):,} different text values, such as {levels[0]!r}, "
            "and looks like an identifier. Drop it, name it in group_col, or use "
            ".astype('category') if you do want a dummy for each."
        )


def as_factor(column: pd.Series, levels: list[Any], name: str) -> pd.Categorical:
    """The column on the levels that ``fit`` saw."""
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(column.astype(object), object))
    if (codes < 0).any():
        raise ValueError(
            f"Column {name!r} has the level(s) {shortlist(column[codes < 0].unique())}, which fit "
            f"did not see. The known levels are {shortlist(levels)}."
        )
    return pd.Categorical.from_codes(codes, levels)


def _folded(label: Any) -> str:
    """A label without case, outer spaces or type."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(label).strip().casefold().removesuffix(" 00:00:00")


def warn_of_lookalikes(labels: Iterable[Any], subject: str, others: Iterable[Any] = ()) -> None:
    """Warn if two of ``labels``, or one of them and one of ``others``, look like one label."""
    seen = {_folded(label): label for label in others}
    for label in labels:
        twin = seen.setdefault(_folded(label), label)
        if twin != label:
            _warn(
                f"{subject} differ only by case, outer spaces or type, such as {twin!r} and "
                f"{label!r}, and are kept apart. If they are the same, write them the same way.",
                DataWarning,
            )
            return
