from lqreg._typing import Floats, Indices

def integrate(
    residuals: Floats,
    Z: Floats,
    weights: Floats | None,
    offsets: Indices,
    tasks: Indices,
    factor: Floats,
    sigma: float,
    tau: float,
    nodes: Floats,
    log_weights: Floats,
    signs: Floats,
    centers: Floats | None,
    spreads: Floats | None,
    laplace: bool,
    n_threads: int,
) -> tuple[Floats, Floats, Floats, Floats]: ...
