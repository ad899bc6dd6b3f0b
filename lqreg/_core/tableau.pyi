from lqreg._core.records import TableauResult
from lqreg._typing import Floats, Indices

def minimise(
    rates: Floats,
    values: Floats,
    held: Indices,
    free: Indices,
    lower: Floats,
    upper: Floats,
    max_pivots: int,
) -> TableauResult: ...
