from lqreg._core.records import ExpectedLoss
from lqreg._typing import Floats

def distribution(
    q: Floats, shares: Floats, means: Floats, stds: Floats, n_threads: int
) -> Floats: ...
def quantiles(
    shares: Floats, means: Floats, stds: Floats, tau: float, z: float, n_threads: int
) -> Floats: ...
def expected_loss(
    fitted: Floats,
    centres: Floats,
    scales: Floats,
    weights: Floats,
    shares: Floats,
    means: Floats,
    stds: Floats,
    tau: float,
    n_threads: int,
) -> ExpectedLoss: ...
