"""Subsamples that are the same in every run."""

import numpy as np

from lqreg._core import runs
from lqreg._core.arrays import gathered_columns
from lqreg._typing import Floats, Indices


def subsample(n_rows: int, count: int) -> Indices:
    """One row from each of ``count`` equal stretches, off any regular pattern in the data."""
    if count >= n_rows:
        return np.arange(n_rows, dtype=np.intp)
    return runs.one_in_each_stretch(n_rows, count)


def rows_of(X: Floats, rows: Indices) -> Floats:
    """``X[rows]``, but several times as quick where X is stored by column, as a frame's is."""
    if isinstance(X, np.ndarray) and X.flags.f_contiguous:
        return gathered_columns(X, rows).T
    return X[rows]
