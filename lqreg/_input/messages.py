"""Pieces of error messages that name the user's columns and values."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)*")  # pandas renames a repeated 2.5 to 2.5.1


def shortlist(items: Any, most: int = 10) -> str:
    """The first few items, written as a list."""
    shown = []
    for item in items[:most]:
        plain = item.item() if isinstance(item, np.generic) else item
        shown.append(repr(plain))
    if len(items) > most:
        shown.append("...")
    return "[" + ", ".join(shown) + "]"


def column_name(values: Any) -> Any:
    """The name of a series, or of a frame's only column; None if the values have no name."""
    # A pandas series would look for these attributes in its index, which is slow.
    if not isinstance(values, pd.Series):
        columns = getattr(values, "column_names", None)  # in Arrow, `columns` holds the data
        if columns is None:
            columns = getattr(values, "columns", None)
        if columns is not None:
            return columns[0] if len(columns) == 1 else None
    name = getattr(values, "name", None)
    # polars calls an unnamed series "", and a number or a tuple says little in a message.
    return name if isinstance(name, str) and name else None


def subject_of(argument: str, values: Any) -> str:
    """How a sentence about the values of an argument starts: with their name, if they have one."""
    name = column_name(values)
    if name is None or name == argument:
        return argument
    return f"Column {name!r} given as {argument}"


def unknown_name(argument: str, name: Any, known: Sequence[str]) -> str:
    """The message for a name that is not among ``known``."""
    message = f"{argument} names {name!r}, which is not among {shortlist(known)}."
    hint = _hint(str(name), known)
    return f"{message} {hint}" if hint else message


def _hint(name: str, known: Sequence[str]) -> str:
    """Why the name may be absent, as far as the known names tell; or nothing."""
    default_names = [f"x{position}" for position in range(len(known))]
    if known and list(known) == default_names:
        return (
            "Those are the default for an X with no column names: pass a data frame whose labels "
            "are text. If it has two header rows, keep the one with the names, as with "
            "X.columns = X.columns.get_level_values(0)."
        )

    by_folded_name = {label.strip().casefold(): label for label in known}
    close = difflib.get_close_matches(name.strip().casefold(), by_folded_name, n=1)
    if close:
        return f"Did you mean {by_folded_name[close[0]]!r}?"

    n_numbers = sum(1 for label in known if _PLAIN_NUMBER.fullmatch(label))
    if n_numbers and 2 * n_numbers >= len(known):
        return (
            "These names look like a row of data. If the file has no header, read it with "
            "header=None and names= (has_header=False and new_columns= in polars)."
        )
    return ""
