from lqreg._core.records import MixtureLikelihood
from lqreg._typing import Floats

def log_likelihood(
    w: Floats,
    v: Floats,
    columns: Floats,
    weights: Floats,
    components: Floats,
    by_row: bool,
    n_threads: int,
) -> MixtureLikelihood: ...
def posterior(
    w: Floats, v: Floats, columns: Floats, components: Floats, n_threads: int
) -> Floats: ...
def slopes(w: Floats, v: Floats, columns: Floats, components: Floats, n_threads: int) -> Floats: ...
