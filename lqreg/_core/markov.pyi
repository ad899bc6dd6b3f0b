from lqreg._core.records import ChainPosterior, LikeliestPaths
from lqreg._typing import Floats, Indices

def forward_backward(
    residuals: Floats,
    weights: Floats | None,
    group_weights: Floats | None,
    offsets: Indices,
    tasks: Indices,
    gaps: Indices,
    log_class_prob: Floats,
    initial: Floats,
    powers: Floats,
    sigma: float,
    tau: float,
    inspect: bool,
    n_threads: int,
) -> ChainPosterior: ...
def viterbi(
    log_emission: Floats,
    offsets: Indices,
    gaps: Indices,
    initial: Floats,
    powers: Floats,
    n_threads: int,
) -> LikeliestPaths: ...
