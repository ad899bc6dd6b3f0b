"""Read one column as numbers or as a factor, and catch columns that are not what they seem."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from lqreg import _limits
from lqreg._input.dates import is_dated
from lqreg._input.messages import shortlist
from lqreg._process import cached_property
from lqreg._typing import Floats, Indices, Mask
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

# A number as people write one: with a currency, a percent sign, or any mark between its digits.
_WRITTEN_NUMBER = re.compile(r"[-+\u2212]?[$€£]?\s?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£]?")
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")  # one that any reader of files would have taken
_NO_VALUE = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing"}
_MOST_NUMBERED_LEVELS = 20  # a rating or a code seldom has more
_FEW_LEVELS = 10  # so few are never taken for an identifier, however few the rows
_FEW_ROWS = 100  # are quicker to look up one by one than to make distinct


class TooManyLevels(ValueError):
    """A covariate looks like group labels. The estimator adds how its model takes those."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(message, column)
        self.message = message
        self.column = column

    def __str__(self) -> str:
        return self.message


def is_text(values: Any) -> bool:
    """Whether the column holds any text. A categorical does not count."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return _example_of_text(values) is not None


def column_kind(column: pd.Series) -> str:
    """One of "category", "text", "date", "boolean" and "number"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if is_dated(column):
        return "date"
    if is_text(column):
        return "text"
    if infer_dtype(column) == "boolean":
        return "boolean"
    return "number"


def looks_like_number(value: Any) -> bool:
    """Whether a person would read the value's text as a number."""
    return _WRITTEN_NUMBER.fullmatch(str(value).strip()) is not None


def means_no_value(value: Any) -> bool:
    """Whether the value's text is a usual mark for a missing one, such as "n/a"."""
    return _folded(value) in _NO_VALUE


def _example_of_text(values: Any) -> str | None:
    """A text value of the column, if any; preferably one that stops it being numbers."""
    if values.dtype.kind not in "OUST":
        return None
    cells = np.asarray(values, dtype=object)
    content = infer_dtype(cells)
    if content in ("integer", "floating", "boolean", "mixed-integer-float"):
        return None
    if content == "string":  # cells of other types may not be hashable
        cells = pd.unique(cells)

    texts = [cell for cell in cells if isinstance(cell, str)]
    for text in texts:
        if not _PLAIN_NUMBER.fullmatch(text):
            return text
    return texts[0] if texts else None


def as_numbers(values: Any, name: str) -> Floats:
    """The column as floats, with NaN where a value is missing. Messages start with ``name``."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return np.ascontiguousarray(getattr(values, "values", values), dtype=float)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real.")
    if getattr(values.dtype, "names", None):
        raise TypeError(
            f"{name} is a structured array, but must be plain numbers. For a censored response, "
            "use CensoredQuantileRegressor or DebiasedQuantileMixedRegressor."
        )
    if is_dated(values):
        raise ValueError(
            f"{name} holds dates or durations. Turn them into numbers in a unit of your choice, "
            "for example (dates - dates.min()).dt.days."
        )
    text = _example_of_text(values)
    if text is not None:
        raise ValueError(_text_message(name, text))

    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return np.ascontiguousarray(values, dtype=float)
    try:
        numbers = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} holds values that are not numbers: {error}") from error
    return np.ascontiguousarray(numbers)


def as_booleans(values: Any, name: str) -> Mask:
    """A column that held booleans in the fit, and may now hold them as 0 and 1."""
    numbers = as_numbers(values, name)
    invalid = numbers[(numbers != 0) & (numbers != 1)]
    if len(invalid):
        raise ValueError(f"{name} must be true or false, as in fit, but holds {invalid[0]:g}.")
    return np.asarray(numbers == 1)


def _text_message(name: str, example: str) -> str:
    return (
        f"{name} holds text where numbers are expected, such as {example!r}. Read the file with "
        "the right separator, decimal=, thousands= and na_values=, or convert it with "
        "pandas.to_numeric."
    )


def learn_levels(column: Any, name: str, most: int, declared: bool = False) -> list[Any] | None:
    """The levels of a factor that occur, the reference first; None for a column of numbers.

    Text is checked for not being what it seems, unless the formula has ``declared`` it a factor.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.dtype.categories
        counts = np.bincount(column.codes.astype(np.intp) + 1, minlength=1 + len(categories))
        levels = list(categories[counts[1:] > 0].tolist())  # the first count is of missing values
    elif not is_text(column):
        return None
    else:
        # The order is alphabetical whatever the case; the exact text only breaks ties.
        levels = sorted(pd.unique(column).tolist(), key=lambda level: (_lower(level), str(level)))
        if not declared:
            check_not_numbers(levels, name)
            check_not_identifier(levels, name, len(column))
        if _are_whole_numbers(levels):
            levels.sort(key=int)

    if len(levels) > most:
        raise TooManyLevels(
            f"Column {name!r} has {len(levels):,} levels, such as {levels[0]!r}; the limit is "
            f"{most:,}. Merge rare levels.",
            name,
        )
    if set(map(type, levels)) != {int}:  # integers cannot look alike, and may be millions
        warn_of_lookalikes(levels, f"Levels of column {name!r}")
    return levels


def _are_whole_numbers(levels: list[Any]) -> bool:
    return all(isinstance(level, str) and level.isdecimal() for level in levels)


def check_not_numbers(levels: list[Any], name: str, strict: bool = False) -> None:
    """Refuse text that is mostly numbers. A few whole ones get a warning, unless ``strict``."""
    filled = [level for level in levels if not means_no_value(level)]
    numbers = [level for level in filled if looks_like_number(level)]
    if len(numbers) <= len(filled) / 2:
        return

    may_be_codes = len(levels) <= _MOST_NUMBERED_LEVELS and _are_whole_numbers(levels)
    if may_be_codes and not strict:
        warn(
            f"Column {name!r} holds whole numbers as text, such as {levels[0]!r}, and is coded as "
            "a factor. Say which you mean: .astype('category') or pandas.to_numeric.",
            DataWarning,
        )
        return
    example = _example_of_text(np.array(levels, dtype=object)) or ""
    message = _text_message(f"Column {name!r}", example)
    raise ValueError(f"{message} For a factor, use .astype('category').")


def check_not_identifier(levels: list[Any], name: str, n_rows: int) -> None:
    """Refuse text that has a great many values, or a new one in most rows."""
    most_for_rows = max(_FEW_LEVELS, n_rows // 2)
    if len(levels) > min(_limits.TEXT_LEVELS, most_for_rows):
        raise TooManyLevels(
            f"Column {name!r} has {len(levels):,} different text values, such as {levels[0]!r}, "
            "and looks like an identifier. Drop it, or use .astype('category') if you do want a "
            "dummy for each.",
            name,
        )


class KnownLevels:
    """A factor's levels in ``fit``. Their tables are built once, so many cost a row no more."""

    def __init__(self, levels: list[Any]) -> None:
        self.levels = levels

    def positions(self, values: list[Any]) -> Indices:
        """Of each value among the levels, or -1."""
        if self._by_plain_level and _are_plain(values):  # a dict is far quicker than pandas
            positions = map(self._by_plain_level.get, values, repeat(-1))
            return np.fromiter(positions, np.intp, len(values))
        return np.asarray(self._index.get_indexer(_level_index(values)), dtype=np.intp)

    @cached_property
    def _by_plain_level(self) -> dict[Any, int]:
        """Each level's position. It is empty unless all the levels are plain."""
        if not _are_plain(self.levels):
            return {}
        return {level: position for position, level in enumerate(self.levels)}

    @cached_property
    def _index(self) -> pd.Index:
        return _level_index(self.levels)

    @cached_property
    def dtype(self) -> pd.CategoricalDtype:
        return pd.CategoricalDtype(self.levels)


def known_levels(levels: dict[str, list[Any]]) -> dict[str, KnownLevels]:
    return {name: KnownLevels(of_factor) for name, of_factor in levels.items()}


def as_factor(column: pd.Series, known: KnownLevels, name: str) -> pd.Categorical:
    """The column as a categorical with the levels that ``fit`` saw."""
    codes = level_codes(column, known, name)
    return pd.Categorical.from_codes(codes, dtype=known.dtype)


def _level_index(levels: list[Any]) -> pd.Index:
    """A table in which to look levels up. As objects, they are never converted to match."""
    return pd.Index(levels, dtype=object)


def _are_plain(levels: list[Any]) -> bool:
    """Whether all are integers or text, which Python and pandas match alike."""
    return set(map(type, levels)) <= {int, str}


def find_levels(column: Any, known: KnownLevels) -> Indices:
    """For a series or an array, each row's position among the known levels, or -1."""
    values = column.array if isinstance(column, pd.Series) else column
    if isinstance(values, pd.Categorical) and len(values) >= len(values.categories):
        codes = values.codes
        distinct = values.categories
    elif len(values) > _FEW_ROWS:
        codes, distinct = pd.factorize(column)
    else:
        return known.positions(column.tolist())

    # Each distinct value is looked up once. A missing one has the code -1, and picks the last.
    positions = np.append(known.positions(distinct.tolist()), -1)
    return np.asarray(positions.take(codes), dtype=np.intp)


def level_codes(column: Any, known: KnownLevels, name: str) -> Indices:
    """The same, for a column whose levels ``fit`` must have seen."""
    codes = find_levels(column, known)
    is_new = codes < 0
    if is_new.any():
        new_levels = pd.Series(column[is_new]).unique()  # a series keeps dates as dates
        raise ValueError(
            f"Column {name!r} has the level(s) {shortlist(new_levels)}, which fit "
            f"did not see. The known levels are {shortlist(known.levels)}."
        )
    return codes


def _lower(label: Any) -> str:
    """A label without case, outer spaces or type: 3.0 is "3", and a midnight is its date."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    text = str(label).strip().casefold()
    return text.removesuffix(" 00:00:00")


def _folded(label: Any) -> str:
    """The same, and in one Unicode form: an accent may be a character of its own, or not."""
    text = _lower(label)
    if text.isascii():
        return text
    return _lower(unicodedata.normalize("NFKC", text))


def by_folded_form(labels: Iterable[Any]) -> dict[str, Any]:
    """The labels, each under the form that it shares with its lookalikes."""
    return {_folded(label): label for label in labels}


def warn_of_lookalikes(
    labels: Iterable[Any], subject: str, known: dict[str, Any] | None = None
) -> None:
    """Warn if two ``labels`` look alike, or one of them and one of ``known``, by folded form."""
    known = known or {}
    seen: dict[str, Any] = {}
    for label in labels:
        form = _folded(label)
        twin = known[form] if form in known else seen.setdefault(form, label)
        if twin == label:
            continue
        # Two Unicode forms print alike, so they are shown by their escapes.
        show = repr if _lower(twin) == _lower(label) else ascii
        warn(
            f"{subject} differ only by case, outer spaces, Unicode form or type, such as "
            f"{show(twin)} and {show(label)}, and are kept apart. If they are the same, write "
            "them the same way.",
            DataWarning,
        )
        return
