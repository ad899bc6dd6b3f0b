from lqreg._core.records import SmoothingUpdate
from lqreg._typing import Floats

def update(
    penalties: Floats,
    smoothing: Floats,
    precisions: Floats,
    coefs: Floats,
    variances: Floats,
    least: Floats,
    most: Floats,
    last_edf: Floats,
) -> SmoothingUpdate: ...
