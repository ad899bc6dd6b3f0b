from lqreg._core.records import SiteUpdate
from lqreg._typing import Floats

def update(
    e: Floats,
    variances: Floats,
    rates: Floats,
    sites: Floats,
    tau: float,
    damping: float,
    n_threads: int,
) -> SiteUpdate: ...
def score(
    e: Floats, variances: Floats, rates: Floats, sites: Floats, tau: float, n_threads: int
) -> Floats: ...
