"""Subsamples that are the same in every run."""

import numpy as np

from lqreg._core.arrays import gathered_columns
from lqreg._typing import Floats, Indices

_GOLDEN_RATIO = 0.6180339887498949  # its multiples modulo 1 repeat no pattern


def subsample(n_rows: int, count: int) -> Indices:
    """One row from each of ``count`` equal stretches, off any regular pattern in the data."""
    if count >= n_rows:
        return np.arange(n_rows, dtype=np.intp)
    # Stretch k gives the row that lies the fraction k φ mod 1 of the way along it.
    stretches = np.arange(count)
    fractions = stretches * _GOLDEN_RATIO
    fractions -= np.floor(fractions)  # several times as quick as % 1
    stretch_length = n_rows / count
    return ((stretches + fractions) * stretch_length).astype(np.intp)


def rows_of(X: Floats, rows: Indices) -> Floats:
    """``X[rows]``, but several times as quick where X is stored by column, as a frame's is."""
    if isinstance(X, np.ndarray) and X.flags.f_contiguous:
        return gathered_columns(X, rows).T
    return X[rows]
