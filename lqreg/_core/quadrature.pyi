from lqreg._core.records import GridIntegral
from lqreg._typing import Floats, Indices

def integrate(
    residuals: Floats,
    Z: Floats,
    weights: Floats | None,
    offsets: Indices,
    tasks: Indices,
    cov_factor: Floats,
    sigma: float,
    tau: float,
    nodes: Floats,
    log_weights: Floats,
    signs: Floats,
    centers: Floats | None,
    roots: Floats | None,
    laplace: bool,
    n_threads: int,
) -> GridIntegral: ...
