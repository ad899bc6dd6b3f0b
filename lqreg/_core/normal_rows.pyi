from lqreg._core.records import RowErrors, RowMoments, RowScores
from lqreg._typing import Floats, Mask

def moments(
    X: Floats,
    y: Floats,
    excess: Floats,
    kept: Mask,
    gamma: Floats,
    constant: float,
    slopes: Floats,
    scale: float,
    floor: float,
    n_threads: int,
) -> RowMoments: ...
def errors(
    y: Floats,
    means: Floats,
    residuals: Floats,
    precisions: Floats,
    left_out: Floats,
    variances: Floats,
    weights: Floats | None,
    n_threads: int,
) -> RowErrors: ...
def scores(
    stds: Floats,
    precisions: Floats,
    left_out: Floats,
    variances: Floats,
    scale: float,
    floor: float,
    n_threads: int,
) -> RowScores: ...
