from lqreg._core.records import SimplexResult
from lqreg._typing import Floats, Indices

def minimise(
    A: Floats,
    residuals: Floats,
    weights: Floats,
    tau: float,
    outside_descent: Floats,
    y_scale: float,
    max_pivots: int,
    basis: Indices | None = None,
) -> SimplexResult: ...
