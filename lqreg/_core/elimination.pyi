from typing import Any

from lqreg._core.records import EliminatedTier
from lqreg._typing import Floats

def eliminate(
    tier: Any, below: Any, from_below: Floats, cov: Floats, n_threads: int
) -> EliminatedTier: ...
def dense_gram(given_rows: Any, precisions: Floats, given_band: Any) -> Floats: ...
def subtract_from_schur(
    tier: Any,
    fronts: Floats,
    gains: Floats,
    cov: Floats,
    given_band: Any,
    schur: Floats,
    n_threads: int,
) -> None: ...
def restore(
    tier: Any,
    eliminated: EliminatedTier,
    cov: Floats,
    given_band: Any,
    dense_cov: Floats,
    n_threads: int,
) -> Floats: ...
def pass_down(
    tier: Any, fronts: Floats, below: Any, fronts_below: Floats, n_threads: int
) -> None: ...
def row_variances(
    tier: Any,
    fronts: Floats | None,
    given_rows: Any,
    given_band: Any,
    dense_cov: Floats,
    n_threads: int,
) -> Floats: ...
