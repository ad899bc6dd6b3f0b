"""Names for the array types used throughout."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]  # positions; numpy's default integer may be narrower
Mask: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[Any]  # the names of groups, of any type
Data: TypeAlias = Any  # an array, list, series or data frame from the user
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
