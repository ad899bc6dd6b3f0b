"""Bring a column of polars, of Arrow, or of pandas' extension types to one pandas form."""

from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd


def from_narwhals(column: nw.Series, wall_clock: bool = False) -> Any:
    """A 1-D array for pandas, without pyarrow, and without integers turning to floats.

    With ``wall_clock``, times lose their zone, as they did for the models stored in format 1.
    """
    dtype = column.dtype
    if dtype in (nw.Categorical, nw.Enum):
        return _as_categorical(column)
    if dtype in (nw.Int128, nw.UInt128):  # numpy has no such type
        return np.array(column.to_list(), dtype=object)
    if column.null_count() and (dtype.is_integer() or dtype == nw.Boolean):
        return pd.array(column.to_list())  # numpy would need floats to mark the gaps
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        if wall_clock:
            return column.dt.replace_time_zone(None).to_numpy()
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        moments = pd.DatetimeIndex(in_utc.to_numpy(), tz="UTC")
        return moments.tz_convert(dtype.time_zone).array
    if dtype.is_nested():  # lists of one length must not become a second axis
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    return column.to_numpy()


def _as_categorical(column: nw.Series) -> Any:
    """The levels keep their order where the library gives them one."""
    if column.dtype == nw.Enum:
        levels = list(column.to_native().dtype.categories)
        return pd.Categorical(column.to_list(), levels, ordered=True)
    if column.implementation.is_pyarrow():
        return column.to_native().to_pandas().array
    return pd.Categorical(column.to_list())


def from_pandas(values: Any) -> Any:
    """The array of a pandas column: numpy's, unless that would lose its type."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return values.to_numpy()
    if dtype.kind == "f":  # a nullable float can hold NaN beside NA, and both are missing
        return values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        # narwhals takes Arrow's chunked arrays only, and a table's column is always one.
        table = pyarrow.table({"column": pyarrow.array(values)})
        return from_narwhals(nw.from_native(table["column"], series_only=True))
    return getattr(values, "array", values)
