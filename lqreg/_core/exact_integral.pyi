from lqreg._core.records import ExactIntegral
from lqreg._typing import Floats, Indices

LANES: int

def integrate(
    X: Floats,
    y: Floats,
    z: Floats,
    weights: Floats | None,
    group_weights: Floats | None,
    offsets: Indices,
    order: Indices,
    batches: Indices,
    tasks: Indices,
    beta: Floats,
    psi: float,
    sigma: float,
    tau: float,
    laplace: bool,
    n_threads: int,
) -> ExactIntegral: ...
