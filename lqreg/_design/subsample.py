"""Subsamples that are the same in every run."""

import numpy as np

from lqreg._typing import Floats, Indices

_GOLDEN_RATIO = 0.6180339887498949  # its multiples modulo 1 repeat no pattern


def subsample(n_rows: int, count: int) -> Indices:
    """One row from each of ``count`` equal stretches, off any regular pattern in the data."""
    if count >= n_rows:
        return np.arange(n_rows)
    steps = np.arange(count)
    turns = steps * _GOLDEN_RATIO
    turns -= np.floor(turns)  # several times as quick as % 1
    return ((steps + turns) * (n_rows / count)).astype(np.intp)


def rows_of(X: Floats, rows: Indices) -> Floats:
    """``X[rows]``, but several times as quick where X is stored by column, as a frame's is."""
    by_column = isinstance(X, np.ndarray) and X.flags.f_contiguous
    return X.T.take(rows, axis=1).T if by_column else X[rows]
