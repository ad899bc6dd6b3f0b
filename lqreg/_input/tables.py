"""Bring any kind of X to a float array or a pandas frame, and any column to a 1-D array."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from lqreg._limits import check_design_size
from lqreg._typing import Data, Floats
from lqreg.exceptions import _warn


@dataclass(frozen=True)
class Table:
    """X with a name for each column; the names are x0, x1, ... unless ``named``."""

    values: Floats | pd.DataFrame
    names: list[str]
    named: bool

    def position(self, column: Any, argument: str) -> int:
        """Where the column that ``argument`` names or numbers is."""
        if isinstance(column, Integral) and not isinstance(column, bool):
            if 0 <= int(column) < len(self.names):
                return int(column)
            raise ValueError(
                f"{argument} gives position {column}, but X has {len(self.names)} columns."
            )
        if column not in self.names:
            hint = "" if self.named else " X has no column names: pass a data frame, or a position."
            raise ValueError(unknown_name(argument, column, self.names) + hint)
        return self.names.index(column)

    def column(self, position: int) -> Data:
        if isinstance(self.values, pd.DataFrame):
            return self.values.iloc[:, position]
        return self.values[:, position]

    def select(self, names: list[str], keep_types: bool) -> Floats | pd.DataFrame:
        """These columns: as floats if all are plain numbers, without a copy where that can be.

        With ``keep_types``, integers stay what they are.
        """
        values = self.values
        if names != self.names:
            position = {name: j for j, name in enumerate(self.names)}
            chosen: Any = [position[name] for name in names]
            if chosen and chosen == list(range(chosen[0], chosen[-1] + 1)):
                chosen = slice(chosen[0], chosen[-1] + 1)
            values = values[:, chosen] if isinstance(values, np.ndarray) else values.iloc[:, chosen]
        if isinstance(values, np.ndarray):
            return values
        kinds = "fb" if keep_types else "fiub"
        if all(isinstance(dtype, np.dtype) and dtype.kind in kinds for dtype in values.dtypes):
            return np.asarray(values.to_numpy(dtype=float))
        return values.set_axis(names, axis=1)


def unknown_name(argument: str, name: Any, known: Sequence[str]) -> str:
    """The message for a name that is not among ``known``."""
    message = f"{argument} names {name!r}, which is not among {shortlist(known)}."
    if len(known) == 1 and any(mark in known[0] for mark in ";\t"):
        return message + " X has one column only: read the file with its separator (sep=';')."
    folded = {other.strip().casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return message + (f" Did you mean {folded[close[0]]!r}?" if close else "")


def shortlist(items: Any, most: int = 10) -> str:
    """The first few items, for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items[:most]]
    return "[" + ", ".join(shown) + (", ...]" if len(items) > most else "]")


def as_table(X: Data) -> Table:
    if not isinstance(X, np.ndarray | pd.DataFrame):
        X = _from_other_library(X)
    values = X if isinstance(X, pd.DataFrame) else _from_array(X)
    n_rows, n_columns = values.shape
    for count, noun in [(n_rows, "sample"), (n_columns, "feature")]:
        if count == 0:
            raise ValueError(
                f"Found X with 0 {noun}(s) (shape={values.shape}) while a minimum of 1 is required."
            )
    labels = values.columns.tolist() if isinstance(values, pd.DataFrame) else []
    if not any(isinstance(label, str) for label in labels):
        return Table(values, [f"x{j}" for j in range(n_columns)], named=False)
    names = [str(label) for label in labels]
    if len(set(names)) < n_columns:
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"X has more than one column named {repeated!r}. Rename or drop one.")
    return Table(values, names, named=True)


def _from_other_library(X: Data) -> Any:
    if sparse.issparse(X):
        if X.ndim == 2:
            check_design_size(X.shape[0], X.shape[1], "Sparse X")
        return X.toarray()
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Collect it first.")
    if isinstance(frame, nw.DataFrame):
        return pd.DataFrame({name: _to_pandas(frame[name]) for name in frame.columns})
    array = np.asarray(X)
    # Rows that mix numbers and text must not all become text.
    return np.asarray(X, dtype=object) if array.dtype.kind in "US" else array


def _to_pandas(column: Any) -> Any:
    """A narwhals series for pandas, without pyarrow, and without integers turning to floats."""
    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_list(), column.cat.get_categories().to_list())
    if column.dtype == nw.Categorical:
        return pd.Categorical(column.to_list())
    if column.null_count() and (column.dtype.is_integer() or column.dtype == nw.Boolean):
        return pd.array(column.to_list())
    if column.dtype == nw.Datetime:
        column = column.dt.replace_time_zone(None)
    return column.to_numpy()


def _from_array(X: Any) -> Floats | pd.DataFrame:
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    if X.ndim != 2:
        raise ValueError(
            f"Expected a 2D array or a data frame for X; got {X.ndim} dimension(s). Reshape your "
            "data: for one column, use X.reshape(-1, 1) or frame[['name']]."
        )
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must be real.")
    if X.dtype.kind in "fb":
        return np.require(np.asarray(X), float, "A")
    # A frame keeps text as text, and integer labels exact.
    return pd.DataFrame(np.asarray(X), copy=False)


def as_vector(values: Data, name: str, n_rows: int) -> Any:
    """One value a row, as a numpy array or, to keep its type exact, a pandas array."""
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense; got a sparse matrix. Use .toarray().")
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif isinstance(values, list | tuple | range):
        values = np.array(values, dtype=object)
    elif np.ma.isMaskedArray(values):
        values = np.array(values.tolist(), dtype=object)  # None where it is masked
    elif not isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray):
        values = _vector_from_other_library(values)
    if values.ndim == 2 and values.shape[1] == 1:
        if name == "y":
            _warn(
                "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
                DataConversionWarning,
            )
        column = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
        return as_vector(column, name, n_rows)
    if values.ndim != 1:
        raise ValueError(
            f"{name} should be a 1d array with one value a row; got shape {values.shape}."
        )
    if len(values) != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {n_rows} rows, but length "
            f"{len(values)}. Give one value for each row."
        )
    return values


def _vector_from_other_library(values: Data) -> Any:
    if isinstance(values, pd.DataFrame):
        return values
    series = nw.from_native(values, allow_series=True, pass_through=True)
    return _to_pandas(series) if isinstance(series, nw.Series) else _from_other_library(values)
