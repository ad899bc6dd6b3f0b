from lqreg._core.records import EffectsPosterior, Propagation
from lqreg._typing import Floats, Indices

LANES: int
ABOVE_PERFECT: float

class Groups:
    def __init__(
        self,
        Z: Floats,
        weights: Floats | None,
        offsets: Indices,
        order: Indices,
        batches: Indices,
        tau: float,
        laplace: bool,
        n_threads: int,
    ) -> None: ...
    def propagate(
        self,
        residuals: Floats,
        cov_factor: Floats,
        sigma: float,
        sites: Floats,
        tol: float,
        reduction: float,
    ) -> Propagation: ...
    def summarise(
        self, residuals: Floats, cov_factor: Floats, sigma: float, sites: Floats, leave_out: bool
    ) -> EffectsPosterior: ...
