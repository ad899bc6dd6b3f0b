from lqreg._typing import Floats, Indices

def has_openmp() -> bool: ...
def openmp_thread_limit() -> int: ...
def flat_sum(values: Floats, n_threads: int) -> float: ...
def standardised_columns(
    X: Floats,
    order: Indices | None,
    columns: Indices,
    center: Floats,
    scale: Floats,
    intercept: bool,
    n_threads: int,
) -> Floats: ...
