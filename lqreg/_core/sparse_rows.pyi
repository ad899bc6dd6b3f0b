from typing import Any

from numpy.typing import NDArray

from lqreg._typing import Floats, Indices

def weighted_gram(
    bounds: NDArray[Any], columns: NDArray[Any], values: Floats, weights: Floats, n_columns: int
) -> Floats: ...
def quadratic_forms(
    bounds: NDArray[Any], columns: NDArray[Any], values: Floats, symmetric: Floats
) -> Floats: ...
def block_sums(
    bounds: NDArray[Any],
    columns: NDArray[Any],
    values: Floats,
    offsets: Indices,
    factors: Floats,
    n_columns: int,
) -> Floats: ...
