from lqreg._core.records import MixtureLikelihood
from lqreg._typing import Floats

def log_likelihood(
    w: Floats,
    v: Floats,
    columns: Floats,
    weights: Floats,
    components: Floats,
    n_threads: int,
) -> MixtureLikelihood: ...
def row_scores(
    w: Floats, v: Floats, columns: Floats, components: Floats, n_threads: int
) -> Floats: ...
def posterior(
    w: Floats, v: Floats, columns: Floats, components: Floats, n_threads: int
) -> Floats: ...
def slopes(w: Floats, v: Floats, columns: Floats, components: Floats, n_threads: int) -> Floats: ...
