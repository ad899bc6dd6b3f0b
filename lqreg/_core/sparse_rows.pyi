from typing import Any

from numpy.typing import NDArray

from lqreg._typing import Floats

def weighted_gram(
    bounds: NDArray[Any], columns: NDArray[Any], values: Floats, weights: Floats, n_columns: int
) -> Floats: ...
def quadratic_forms(
    bounds: NDArray[Any], columns: NDArray[Any], values: Floats, symmetric: Floats
) -> Floats: ...
