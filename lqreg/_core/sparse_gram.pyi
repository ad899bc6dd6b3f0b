from lqreg._typing import Floats, Indices

def schur_complement(
    bounds: Indices,
    columns: Indices,
    values: Floats,
    n_columns: int,
    offsets: Indices,
    diagonal_values: Floats,
    weights: Floats,
) -> Floats: ...
def disjoint_columns(bounds: Indices, rows: Indices, order: Indices, n_rows: int) -> Indices: ...
