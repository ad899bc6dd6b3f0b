from lqreg._core.records import LossEvaluation
from lqreg._typing import Floats, Indices

class StackedRows:
    def __init__(
        self,
        X: Floats,
        center: Floats,
        y: Floats,
        y_center: float,
        weights: Floats | None,
        maps: Floats,
        tau: float,
        n_threads: int,
    ) -> None: ...
    def evaluate(
        self, theta: Floats, smoothing: float, out: Floats | None = None
    ) -> LossEvaluation: ...
    def gather(self, index: Indices) -> Floats: ...

def weighted_fits(
    X: Floats, center: Floats, coefs: Floats, weights: Floats, n_threads: int
) -> Floats: ...
def near(residuals: Floats, reach: float, n_threads: int) -> Indices: ...
def crossed(
    before: Floats, after: Floats, slack: float, exempt: Indices, n_threads: int
) -> Indices: ...
