"""Read one column as numbers or as a factor, and catch columns that are not what they seem."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from lqreg import _limits
from lqreg._input.dates import is_dated
from lqreg._input.messages import shortlist
from lqreg._typing import Floats, Indices, Mask
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

_NUMBER = re.compile(r"[-+\u2212]?[$€£]?\s?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£]?")
_NO_VALUE = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing"}
_MOST_NUMBERED_LEVELS = 20


def is_text(values: Any) -> bool:
    return not isinstance(values.dtype, pd.CategoricalDtype) and _first_text(values) is not None


def column_kind(column: pd.Series) -> str:
    """One of "category", "text", "date", "boolean" and "number"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if is_dated(column):
        return "date"
    if is_text(column):
        return "text"
    return "boolean" if infer_dtype(column) == "boolean" else "number"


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
    if getattr(values.dtype, "names", None):
        raise TypeError(
            f"{name} is a structured array, but must be plain numbers. For a censored response, "
            "use CensoredQuantileRegressor."
        )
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


def as_booleans(values: Any, name: str) -> Mask:
    numbers = as_numbers(values, name)
    if len(others := numbers[(numbers != 0) & (numbers != 1)]):
        raise ValueError(f"{name} must be true or false, as in fit, but holds {others[0]:g}.")
    return np.asarray(numbers == 1)


def _text_message(name: str, example: str) -> str:
    return (
        f"{name} holds text where numbers are expected, such as {example!r}. Read the file with "
        "the right separator, decimal=, thousands= and na_values=, or convert it with "
        "pandas.to_numeric."
    )


def learn_levels(
    column: pd.Series, name: str, most: int, declared: bool = False
) -> list[Any] | None:
    """The levels of a factor that occur, the reference first; None for a column of numbers.

    Text is checked for not being what it seems, unless the formula has ``declared`` it a factor.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories.tolist())
    elif _first_text(column) is None:
        return None
    else:
        levels = sorted(column.unique().tolist(), key=lambda level: (_lower(level), str(level)))
        if not declared:
            check_not_numbers(levels, name)
            check_not_identifier(levels, name, len(column))
        if _are_whole_numbers(levels):
            levels.sort(key=int)
    if len(levels) > most:
        raise ValueError(
            f"Column {name!r} has {len(levels):,} levels, such as {levels[0]!r}; the limit is "
            f"{most:,}. If it identifies groups, name it in group_col."
        )
    if set(map(type, levels)) != {int}:
        warn_of_lookalikes(levels, f"Levels of column {name!r}")
    return levels


def _are_whole_numbers(levels: list[Any]) -> bool:
    return all(isinstance(level, str) and level.isdecimal() for level in levels)


def check_not_numbers(levels: list[Any], name: str, strict: bool = False) -> None:
    """Refuse text that is mostly numbers. A few whole ones get a warning, unless ``strict``."""
    filled = [level for level in levels if _folded(level) not in _NO_VALUE]
    n_numbers = sum(bool(_NUMBER.fullmatch(str(level).strip())) for level in filled)
    if 2 * n_numbers <= len(filled):
        return
    if not strict and len(levels) <= _MOST_NUMBERED_LEVELS and _are_whole_numbers(levels):
        warn(
            f"Column {name!r} holds whole numbers as text, such as {levels[0]!r}, and is coded as "
            "a factor. Say which you mean: .astype('category') or pandas.to_numeric.",
            DataWarning,
        )
        return
    example = _first_text(np.array(levels, dtype=object)) or ""
    raise ValueError(
        _text_message(f"Column {name!r}", example) + " For a factor, use .astype('category')."
    )


def check_not_identifier(levels: list[Any], name: str, n_rows: int) -> None:
    if len(levels) > min(_limits.TEXT_LEVELS, max(10, n_rows // 2)):
        raise ValueError(
            f"Column {name!r} has {len(levels):,} different text values, such as {levels[0]!r}, "
            "and looks like an identifier. Drop it, name it in group_col, or use "
            ".astype('category') if you do want a dummy for each."
        )


def as_factor(column: pd.Series, levels: list[Any], name: str) -> pd.Categorical:
    return pd.Categorical.from_codes(level_codes(column, level_index(levels), name), levels)


def level_index(levels: list[Any]) -> pd.Index:
    return pd.Index(levels, dtype=object)


def level_codes(column: pd.Series, known: pd.Index, name: str) -> Indices:
    """Each row's position in the ``level_index`` of the levels that ``fit`` saw."""
    if isinstance(column.dtype, pd.CategoricalDtype):  # each category is looked up once
        if len(column) < len(column.array.categories):
            column = column.cat.remove_unused_categories()
        positions = known.get_indexer(pd.Index(column.array.categories.astype(object), object))
        codes = np.append(positions, -1)[column.array.codes]
    else:
        codes = known.get_indexer(pd.Index(column.astype(object), object))
    if (codes < 0).any():
        raise ValueError(
            f"Column {name!r} has the level(s) {shortlist(column[codes < 0].unique())}, which fit "
            f"did not see. The known levels are {shortlist(known)}."
        )
    return np.asarray(codes)


def _lower(label: Any) -> str:
    """A label without case, outer spaces or type."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(label).strip().casefold().removesuffix(" 00:00:00")


def _folded(label: Any) -> str:
    """The same, and in one Unicode form: an accent may be a character of its own, or not."""
    text = _lower(label)
    return text if text.isascii() else _lower(unicodedata.normalize("NFKC", text))


def by_folded_form(labels: Iterable[Any]) -> dict[str, Any]:
    return {_folded(label): label for label in labels}


def warn_of_lookalikes(
    labels: Iterable[Any], subject: str, others: dict[str, Any] | None = None
) -> None:
    """Warn if two of ``labels`` look alike, or one of them and one of the folded ``others``."""
    seen, others = dict[str, Any](), others or {}
    for label in labels:
        form = _folded(label)
        twin = others[form] if form in others else seen.setdefault(form, label)
        if twin != label:
            show = repr if _lower(twin) == _lower(label) else ascii
            warn(
                f"{subject} differ only by case, outer spaces, Unicode form or type, such as "
                f"{show(twin)} and {show(label)}, and are kept apart. If they are the same, write "
                "them the same way.",
                DataWarning,
            )
            return
