from collections.abc import Callable

from lqreg._core.records import SearchResult
from lqreg._typing import Floats

def gradient_search(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    step: float,
    shrink: float,
    grow: float,
    reset_step: bool,
    tol: float,
    parameter_tol: float,
    max_iter: int,
) -> SearchResult: ...
