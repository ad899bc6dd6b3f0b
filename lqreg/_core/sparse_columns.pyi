from lqreg._core.records import CompressedRows
from lqreg._typing import Floats, Indices

def standardise(bounds: Indices, values: Floats, center: Floats) -> Floats: ...
def as_rows(
    bounds: Indices,
    rows: Indices,
    values: Floats,
    chosen: Indices,
    order: Indices,
    intercept: bool,
) -> CompressedRows: ...
