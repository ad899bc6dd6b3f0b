from lqreg._core.records import GridIntegral, GridTotal
from lqreg._typing import Floats, Indices

class Grid:
    def __init__(
        self,
        X: Floats,
        y: Floats,
        Z: Floats,
        weights: Floats | None,
        group_weights: Floats | None,
        offsets: Indices,
        tasks: Indices,
        tau: float,
        laplace: bool,
        nodes: Floats,
        log_weights: Floats,
        signs: Floats,
        n_slices: int,
        n_threads: int,
    ) -> None: ...
    def by_group(self, beta: Floats, cov_factor: Floats, sigma: float) -> GridIntegral: ...
    def total(self, point: Floats) -> GridTotal: ...
    def centred(
        self, beta: Floats, cov_factor: Floats, sigma: float, centers: Floats, roots: Floats
    ) -> Floats: ...
