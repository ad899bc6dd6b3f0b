from lqreg._core.records import CensoredScores
from lqreg._typing import Floats

def update_sites(
    limits: Floats,
    error_variances: Floats,
    effects: Floats,
    variances: Floats,
    sign: float,
    sites: Floats,
    n_threads: int,
) -> Floats: ...
def scores(
    w: Floats, v: Floats, h: Floats, signs: Floats, components: Floats, n_threads: int
) -> CensoredScores: ...
def posterior(
    w: Floats, v: Floats, h: Floats, signs: Floats, components: Floats, n_threads: int
) -> Floats: ...
