from lqreg._typing import Floats

def relax(
    A: Floats,
    step: Floats,
    base: Floats,
    weights: Floats,
    v: Floats,
    tau: float,
    relaxation: float,
    n_threads: int,
) -> Floats: ...
