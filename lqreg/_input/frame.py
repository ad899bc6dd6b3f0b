"""Covariates of mixed types. pandas' own frames are slow to make, and so is each column of one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lqreg._typing import Floats, Indices


@dataclass(frozen=True)
class Frame:
    """Each column is a numpy array or, to keep its type exact, a pandas array."""

    columns: dict[str, Any]
    n_rows: int

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any], n_rows: int) -> "Frame":
        """Text and dates in numpy's arrays get the types that pandas would give them."""
        columns = dict(arrays)
        for name, values in arrays.items():
            if isinstance(values, np.ndarray) and values.dtype.kind not in "fiub":
                columns[name] = _array_of(pd.Series(values, copy=False))
        return cls(columns, n_rows)

    @classmethod
    def of_pandas(cls, frame: pd.DataFrame) -> "Frame":
        return cls({str(name): _array_of(column) for name, column in frame.items()}, len(frame))

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def series(self, name: str) -> pd.Series:
        """A column, with its rows numbered from 0."""
        values = self.columns[name]
        return pd.Series(values, dtype=values.dtype, name=name, copy=False)

    def take(self, rows: Indices) -> "Frame":
        return Frame({name: values[rows] for name, values in self.columns.items()}, len(rows))

    def to_pandas(self) -> pd.DataFrame:
        columns = {name: self.series(name) for name in self.columns}
        return pd.DataFrame(columns, index=pd.RangeIndex(self.n_rows), copy=False)


def as_frame(covariates: Floats | Frame, names: list[str]) -> Frame:
    if isinstance(covariates, np.ndarray):
        return Frame(dict(zip(names, covariates.T, strict=True)), len(covariates))
    return covariates


def _array_of(column: pd.Series) -> Any:
    """Dates and durations stay in pandas' arrays, since numpy would turn some into integers."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM":
        return column.to_numpy()
    return column.array
