"""Index arrays, in the one type that the kernels read."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lqreg._typing import Indices


def as_indices(values: NDArray[np.integer[Any]]) -> Indices:
    """The integers as a contiguous array of ``intp``, which is no copy if they are one already.

    Every kernel passes its index arguments through this. numpy's default integer has 32 bits on
    Windows before numpy 2, and so have the indices of most sparse matrices.
    """
    if values.dtype.kind not in "iu":
        raise TypeError(f"Indices must be integers, but these have the type {values.dtype}.")
    return np.ascontiguousarray(values, dtype=np.intp)
