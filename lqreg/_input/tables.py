"""Bring any kind of X to a table of named columns, and any column to a 1-D array."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from lqreg._design.sparse import SparseRows
from lqreg._input.frame import Frame
from lqreg._input.interchange import from_narwhals, from_pandas
from lqreg._input.messages import unknown_name
from lqreg._limits import check_design_size, is_worth_keeping_sparse
from lqreg._process import cached_property
from lqreg._typing import Data, Floats
from lqreg._warnings import warn

_STORED_INDEX = re.compile(r"__index_level_\d+__")  # Arrow's name for a pandas frame's index
# Up to this size, copying columns one by one is quicker than asking pandas for them together.
_FEW_ROWS = 100
_FEW_COLUMNS = 8
# Whatever takes one of these arguments has the option that names its column.
_COLUMN_OPTIONS = {"time": "time_col", "observed": "observed_col"}
_NAMES_ONLY = ("groups", "A random term")  # these take no position in place of a name


@dataclass(frozen=True)
class Table:
    """X with a name for each column; the names are x0, x1, ... unless ``named``.

    A column is converted only when it is asked for, so one that is not used may be of any type.
    """

    values: Any  # an array of floats or booleans, a sparse one, or a frame of pandas or narwhals
    names: list[str]
    named: bool
    labels: list[Any] = field(default_factory=list)  # a frame's own, where they are not text
    wall_clock: bool = False  # see `from_narwhals`
    keys: list[Any] = field(default_factory=list)  # a frame's labels, which it is slow to list

    @cached_property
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
        if column in self.names:
            return self.names.index(column)
        raise ValueError(self.no_such_column(column, argument))

    def no_such_column(self, column: Any, argument: str) -> str:
        """The message for a name that X lacks."""
        message = unknown_name(argument, column, self.names)
        if self.named or argument in _NAMES_ONLY:
            return message
        return f"{message} {argument} also takes a position."

    def column(self, position: int) -> Any:
        """One column, as a numpy array or, to keep its type exact, a pandas array."""
        if isinstance(self.values, pd.DataFrame):
            key = self.keys[position] if self.keys else None
            if isinstance(key, str):  # far quicker, and text labels are distinct
                return from_pandas(self.values[key])
            return from_pandas(self.values.iloc[:, position])
        if isinstance(self.values, nw.DataFrame):
            column = self.values.get_column(self.values.columns[position])
            return from_narwhals(column, self.wall_clock)
        if isinstance(self.values, SparseRows):
            return self.values[:, [position]].toarray()[:, 0]
        return _aligned(self.values[:, position])

    def select(self, names: list[str], keep_types: bool) -> Floats | Frame:
        """These columns: as floats if all are plain numbers, without a copy where that can be.

        With ``keep_types``, integers and booleans stay what they are.
        """
        is_whole = names == self.names
        if is_whole and isinstance(self.values, SparseRows):  # it may have millions of columns
            return self.values
        position_of = {name: position for position, name in enumerate(self.names)}
        positions = [position_of[name] for name in names]
        if isinstance(self.values, SparseRows):
            return self.values[:, positions]
        if isinstance(self.values, np.ndarray):
            return _aligned(self.values if is_whole else self.values[:, _as_indexer(positions)])

        # The kinds of numpy's types that may become floats.
        kinds = "f" if keep_types else "fiub"
        is_small = self.n_rows <= _FEW_ROWS and 0 < len(names) <= _FEW_COLUMNS
        if isinstance(self.values, pd.DataFrame) and not is_small:
            frame = self.values if is_whole else self.values.iloc[:, _as_indexer(positions)]
            if _all_plain(frame.dtypes, kinds):
                return _aligned(frame.to_numpy(dtype=float))

        # Converting each column may leave it plain after all, as it does a nullable float.
        columns = {name: self.column(position_of[name]) for name in names}
        if _all_plain((column.dtype for column in columns.values()), kinds):
            transposed = np.array(list(columns.values()), dtype=float)
            return transposed.reshape(len(names), self.n_rows).T
        return Frame.of_arrays(columns, self.n_rows)


def _as_indexer(positions: list[int]) -> slice | list[int]:
    """Neighbouring columns as a slice, which takes them without a copy."""
    if positions and positions == list(range(positions[0], positions[-1] + 1)):
        return slice(positions[0], positions[-1] + 1)
    return positions


def _aligned(values: Any) -> Floats:
    """The kernels step by whole numbers, which the fields of a packed record array do not."""
    return np.require(np.asarray(values), dtype=float, requirements="A")


def _all_plain(dtypes: Iterable[Any], kinds: str) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in kinds for dtype in dtypes)


def as_table(X: Data, keep_sparse: bool = False) -> Table:
    """X as a table. A sparse matrix becomes dense, unless it is large and ``keep_sparse``."""
    if keep_sparse and _is_large_and_sparse(X):
        return Table(SparseRows(X, dtype=float), _default_names(X.shape[1]), named=False)

    if not isinstance(X, np.ndarray | pd.DataFrame):
        X = _from_other_library(X)
    if isinstance(X, pd.DataFrame):
        values = X
        labels = np.asarray(X.columns, dtype=object).tolist()  # pandas lists text one by one
    elif isinstance(X, nw.DataFrame):
        values = X
        labels = X.columns
    else:
        values = _from_array(X)
        labels = []
    _check_not_empty(values.shape)

    n_columns = values.shape[1]
    if not any(isinstance(label, str) for label in labels):
        if len(set(labels)) < n_columns:  # then they cannot tell the columns apart
            labels = []
        return Table(values, _default_names(n_columns), named=False, labels=labels)

    names = [str(label) for label in labels]
    if len(set(names)) < n_columns:
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"X has more than one column named {repeated!r}. Rename or drop one.")
    return Table(values, names, named=True, keys=labels)


def _default_names(n_columns: int) -> list[str]:
    return [f"x{position}" for position in range(n_columns)]


def _is_large_and_sparse(X: Data) -> bool:
    """A matrix that is empty, complex or not 2-D is not, so that it gets the usual errors."""
    if not sparse.issparse(X) or X.ndim != 2 or X.dtype.kind == "c":
        return False
    n_rows, n_columns = X.shape
    return n_rows > 0 and is_worth_keeping_sparse(n_rows, n_columns)


def _check_not_empty(shape: tuple[int, int]) -> None:
    """The words are scikit-learn's, whose checks of an estimator look for them."""
    for count, noun in zip(shape, ("sample", "feature"), strict=True):
        if count == 0:
            raise ValueError(
                f"Found X with 0 {noun}(s) (shape={shape}) while a minimum of 1 is required."
            )


def _from_other_library(X: Data) -> Any:
    """A frame of narwhals, or else a numpy array."""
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
        stored_index = [name for name in frame.columns if _STORED_INDEX.fullmatch(str(name))]
        return frame.drop(stored_index)

    array = np.asarray(X)
    if array.dtype.kind in "US":  # rows that mix numbers and text must not all become text
        return np.asarray(X, dtype=object)
    return array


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
        return np.asarray(X)
    # A frame keeps text as text, and integer labels exact.
    return pd.DataFrame(np.asarray(X), copy=False)


def as_vector(values: Data, name: str, n_rows: int, wall_clock: bool = False) -> Any:
    """The argument ``name`` as one value a row: a numpy array or, for its type, a pandas array."""
    if isinstance(values, str):
        remedy = f"pass X[{values!r}], and drop that column from X unless there is a formula"
        if name in _COLUMN_OPTIONS:
            remedy = f"set {_COLUMN_OPTIONS[name]}={values!r} in the constructor, or {remedy}"
        raise ValueError(f"{name} takes one value a row, not a column's name: {remedy}.")
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense; got a sparse matrix. Use .toarray().")

    values = _as_array_or_frame(values, wall_clock)
    if len(values.shape) == 2 and values.shape[1] == 1:
        if name == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
                DataConversionWarning,
            )
        values = _only_column(values, wall_clock)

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


def _as_array_or_frame(values: Data, wall_clock: bool) -> Any:
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return from_pandas(values)
    if isinstance(values, list | tuple | range):
        return np.array(values, dtype=object)  # numpy would bring all items to one type
    if np.ma.isMaskedArray(values):
        return np.array(values.tolist(), dtype=object)  # None where it is masked
    if isinstance(values, np.ndarray | pd.DataFrame):
        return values

    if hasattr(values, "__arrow_c_array__") and hasattr(values, "null_count"):
        import pyarrow  # narwhals takes Arrow's chunked arrays only

        values = pyarrow.chunked_array([values])
    series = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(series, nw.Series):
        return from_narwhals(series, wall_clock)
    return _from_other_library(values)


def _only_column(values: Any, wall_clock: bool) -> Any:
    if isinstance(values, np.ndarray):
        return np.ravel(values)
    return Table(values, names=[], named=True, wall_clock=wall_clock).column(0)
