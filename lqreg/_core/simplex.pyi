from lqreg._typing import Floats

def minimise(
    A: Floats,
    residuals: Floats,
    weights: Floats,
    tau: float,
    pull: Floats,
    outside_weight: float,
    spread: float,
    max_pivots: int,
) -> tuple[Floats, Floats | None, int, bool]: ...
