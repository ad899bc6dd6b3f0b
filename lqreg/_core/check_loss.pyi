from lqreg._typing import Floats, Indices

def evaluate(
    X: Floats,
    center: Floats,
    y: Floats,
    y_center: float,
    weights: Floats | None,
    coefs: Floats,
    tau: float,
    smoothing: float,
    residuals: Floats,
    n_threads: int,
) -> tuple[float, Floats]: ...
def gather(X: Floats, center: Floats, maps: Floats, index: Indices, n_threads: int) -> Floats: ...
def near(residuals: Floats, reach: float, n_threads: int) -> Indices: ...
def crossed(before: Floats, after: Floats, slack: float, n_threads: int) -> Indices: ...
