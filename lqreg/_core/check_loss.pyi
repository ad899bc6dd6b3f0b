from lqreg._core.records import LossEvaluation
from lqreg._typing import Floats, Indices

def evaluate(
    X: Floats,
    center: Floats,
    y: Floats,
    y_center: float,
    weights: Floats | None,
    maps: Floats,
    theta: Floats,
    tau: float,
    smoothing: float,
    n_threads: int,
    out: Floats | None = None,
) -> LossEvaluation: ...
def weighted_fits(
    X: Floats, center: Floats, coefs: Floats, weights: Floats, n_threads: int
) -> Floats: ...
def gather(X: Floats, center: Floats, maps: Floats, index: Indices, n_threads: int) -> Floats: ...
def near(residuals: Floats, reach: float, n_threads: int) -> Indices: ...
def crossed(
    before: Floats, after: Floats, slack: float, exempt: Indices, n_threads: int
) -> Indices: ...
