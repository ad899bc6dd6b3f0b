from lqreg._core.records import HistorySums
from lqreg._typing import Floats, Indices

def sums(
    t: Floats, arctans: Floats, left_out: Floats, slopes: Floats, bounds: Indices
) -> HistorySums: ...
def features(sums: Floats, stds: Floats, n_effects: float, typical_variance: float) -> Floats: ...
