from lqreg._core.records import EffectsPosterior
from lqreg._typing import Floats, Indices

def posterior(
    Z: Floats,
    offsets: Indices,
    residuals: Floats,
    precisions: Floats,
    cov_factor: Floats,
    leave_out: bool,
    n_threads: int,
) -> EffectsPosterior: ...
