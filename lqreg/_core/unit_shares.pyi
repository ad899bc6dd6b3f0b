from typing import Any

from lqreg._core.records import UnitSums
from lqreg._typing import Floats, Indices

def sums(scores: Any, terms: Any, term_bounds: Indices, directions: Floats) -> UnitSums: ...
