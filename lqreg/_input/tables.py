"""Bring any kind of X to a table of named columns, and any column to a 1-D array."""

import re
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from lqreg._design.sparse import SparseRows
from lqreg._input.interchange import from_narwhals, from_pandas
from lqreg._input.messages import unknown_name
from lqreg._limits import check_design_size, is_worth_keeping_sparse
from lqreg._typing import Data, Floats
from lqreg._warnings import warn

_STORED_INDEX = re.compile(r"__index_level_\d+__")
# Up to this size, copying columns one by one is quicker than asking pandas for them together.
_FEW_ROWS, _FEW_COLUMNS = 100, 4
_COLUMN_OPTIONS = {"groups": "group_col", "time": "time_col", "observed": "observed_col"}


@dataclass(frozen=True)
class Table:
    """X with a name for each column; the names are x0, x1, ... unless ``named``.

    A column is converted only when it is asked for, so one that is not used may be of any type.
    """

    values: Any  # an array of floats, which may be sparse, or a frame of pandas or narwhals
    names: list[str]
    named: bool
    labels: list[Any] = field(default_factory=list)  # a frame's own, where they are not text
    wall_clock: bool = False  # see `from_narwhals`
    keys: list[Any] = field(default_factory=list)  # a frame's labels, which it is slow to list

    @property
    def n_rows(self) -> int:
        return len(self.values)

    def position(self, column: Any, argument: str) -> int:
        """Where the column that ``argument`` names or numbers is."""
        if isinstance(column, Integral) and not isinstance(column, bool):
            if 0 <= int(column) < len(self.names):
                return int(column)
            raise ValueError(
                f"{argument} gives position {column}, but X has {len(self.names)} columns."
            )
        if isinstance(column, tuple) and column in self.labels:
            return self.labels.index(column)
        if column not in self.names:
            hint = "" if self.named else " X has no column names: pass a data frame, or a position."
            raise ValueError(unknown_name(argument, column, self.names) + hint)
        return self.names.index(column)

    def column(self, position: int) -> Any:
        """One column, as a numpy array or, to keep its type exact, a pandas array."""
        if isinstance(self.values, pd.DataFrame):
            label = self.keys[position] if self.keys else None
            by_label = isinstance(label, str)  # far quicker, and text labels are distinct
            return from_pandas(self.values[label] if by_label else self.values.iloc[:, position])
        if isinstance(self.values, nw.DataFrame):
            column = self.values.get_column(self.values.columns[position])
            return from_narwhals(column, self.wall_clock)
        if isinstance(self.values, SparseRows):
            return self.values[:, [position]].toarray()[:, 0]
        return self.values[:, position]

    def select(self, names: list[str], keep_types: bool) -> Floats | pd.DataFrame:
        """These columns: as floats if all are plain numbers, without a copy where that can be.

        With ``keep_types``, integers and booleans stay what they are.
        """
        if isinstance(self.values, SparseRows):  # such a table serves no formula, so all are used
            return self.values
        position = {name: j for j, name in enumerate(self.names)}
        positions, values = [position[name] for name in names], self.values
        chosen: Any = positions
        if positions and positions == list(range(positions[0], positions[-1] + 1)):
            chosen = slice(positions[0], positions[-1] + 1)
        if isinstance(values, np.ndarray):
            return values if names == self.names else values[:, chosen]
        kinds = "f" if keep_types else "fiub"
        if self.n_rows <= _FEW_ROWS and 0 < len(names) <= _FEW_COLUMNS:
            arrays = [self.column(j) for j in positions]
            if all(isinstance(one, np.ndarray) and one.dtype.kind in kinds for one in arrays):
                return np.array(arrays, dtype=float).T
        if isinstance(values, pd.DataFrame) and names != self.names:
            values = values.iloc[:, chosen]
        if not (isinstance(values, pd.DataFrame) and _all_plain(values, kinds)):
            columns = {name: self.column(j) for name, j in zip(names, positions, strict=True)}
            values = pd.DataFrame(columns, pd.RangeIndex(self.n_rows), copy=False)
            if not _all_plain(values, kinds):
                return values
        return _aligned(values.to_numpy(dtype=float))


def _aligned(values: Any) -> Floats:
    """The kernels step by whole numbers, which the fields of a packed record array do not."""
    return np.require(np.asarray(values), float, "A")


def _all_plain(frame: pd.DataFrame, kinds: str) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in kinds for dtype in frame.dtypes.values)


def as_table(X: Data, keep_sparse: bool = False) -> Table:
    if (
        keep_sparse
        and sparse.issparse(X)
        and X.ndim == 2
        and X.dtype.kind != "c"
        and X.shape[0]
        and is_worth_keeping_sparse(*X.shape)
    ):
        return Table(SparseRows(X, dtype=float), [f"x{j}" for j in range(X.shape[1])], False)
    if not isinstance(X, np.ndarray | pd.DataFrame):
        X = _from_other_library(X)
    is_frame = isinstance(X, pd.DataFrame | nw.DataFrame)
    values = X if is_frame else _from_array(X)
    n_rows, n_columns = values.shape
    for count, noun in [(n_rows, "sample"), (n_columns, "feature")]:
        if count == 0:
            raise ValueError(
                f"Found X with 0 {noun}(s) (shape={values.shape}) while a minimum of 1 is required."
            )
    labels = X.columns.tolist() if isinstance(X, pd.DataFrame) else X.columns if is_frame else []
    if not any(isinstance(label, str) for label in labels):
        labels = labels if len(set(labels)) == n_columns else []
        return Table(values, [f"x{j}" for j in range(n_columns)], False, labels)
    names = [str(label) for label in labels]
    if len(set(names)) < n_columns:
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"X has more than one column named {repeated!r}. Rename or drop one.")
    return Table(values, names, named=True, keys=labels)


def _from_other_library(X: Data) -> Any:
    if sparse.issparse(X):
        if X.ndim == 2:
            check_design_size(X.shape[0], X.shape[1], "Sparse X")
        return X.toarray()
    if type(X).__name__ == "RecordBatch":  # narwhals takes Arrow's tables only
        import pyarrow

        X = pyarrow.table(X)
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Collect it first.")
    if isinstance(frame, nw.DataFrame):
        # Arrow stores the unnamed index of a pandas frame as columns.
        return frame.drop([name for name in frame.columns if _STORED_INDEX.fullmatch(str(name))])
    array = np.asarray(X)
    # Rows that mix numbers and text must not all become text.
    return np.asarray(X, dtype=object) if array.dtype.kind in "US" else array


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
        return _aligned(X)
    # A frame keeps text as text, and integer labels exact.
    return pd.DataFrame(np.asarray(X), copy=False)


def as_vector(values: Data, name: str, n_rows: int, wall_clock: bool = False) -> Any:
    """One value a row, as a numpy array or, to keep its type exact, a pandas array."""
    if isinstance(values, str):
        remedy = f"pass X[{values!r}]"
        if name in _COLUMN_OPTIONS:
            remedy = f"set {_COLUMN_OPTIONS[name]}={values!r} in the constructor, or {remedy}"
        raise ValueError(f"{name} takes one value a row, not a column's name: {remedy}.")
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense; got a sparse matrix. Use .toarray().")
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = from_pandas(values)
    elif isinstance(values, list | tuple | range):
        values = np.array(values, dtype=object)
    elif np.ma.isMaskedArray(values):
        values = np.array(values.tolist(), dtype=object)  # None where it is masked
    elif not isinstance(values, np.ndarray | pd.DataFrame):
        values = _vector_from_other_library(values, wall_clock)
    if len(values.shape) == 2 and values.shape[1] == 1:
        if name == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
                DataConversionWarning,
            )
        is_array = isinstance(values, np.ndarray)
        column = np.ravel(values) if is_array else Table(values, [], True, [], wall_clock).column(0)
        return as_vector(column, name, n_rows)
    if len(values.shape) != 1:
        raise ValueError(
            f"{name} should be a 1d array with one value a row; got shape {values.shape}."
        )
    if len(values) != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {n_rows} rows, but length "
            f"{len(values)}. Give one value for each row."
        )
    return values


def _vector_from_other_library(values: Data, wall_clock: bool) -> Any:
    if hasattr(values, "__arrow_c_array__") and hasattr(values, "null_count"):
        import pyarrow  # narwhals takes Arrow's chunked arrays only

        values = pyarrow.chunked_array([values])
    series = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(series, nw.Series):
        return from_narwhals(series, wall_clock)
    return _from_other_library(values)
