"""The L1-penalised regression, as its solvers see it.

The problem is to minimise

    Σ wᵢ ρ(yᵢ - β₀ - xᵢ'β) + λ Σ |βⱼ|,   with λ = alpha Σ wᵢ.                           (1)

At the optimum on some of the columns, the rows have dual values s. Any other column may stay at
zero if its *score* is within the penalty:

    |Σ sᵢ xᵢⱼ| / λ ≤ 1.                                                                 (2)
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lqreg._typing import Floats, Indices

_ZERO = 1e-12  # of the response's scale: a coefficient that moves no fit by this much is zero
_LEAST_SPREAD = 1e-300  # that of a constant column, which must not be divided by 0


class Columns(NamedTuple):
    """Some columns as (x - center) / spread, whose slopes are β spread."""

    values: Floats  # (rows, columns)
    centers: Floats
    spreads: Floats
    penalties: Floats  # on those slopes: λ / spread


@dataclass(frozen=True)
class Lasso:
    """The data of (1)."""

    X: Any  # dense, or compressed columns
    y: Floats
    weights: Floats
    tau: float
    penalty: float  # λ
    intercept: bool
    y_scale: float

    def standardised(self, chosen: Indices) -> Columns:
        """The chosen columns, as a dense array whose entries are at most 1 in size."""
        values = self.X[:, chosen]
        if sparse.issparse(values):
            values = values.toarray()
        centers = values.mean(axis=0) if self.intercept else np.zeros(len(chosen))
        values -= centers
        spreads = np.abs(values).max(axis=0, initial=_LEAST_SPREAD)
        values /= spreads
        return Columns(values, centers, spreads, self.penalty / spreads)

    def scores(self, duals: Floats) -> Floats:
        """(2), for every column."""
        return np.asarray(np.abs(duals @ self.X) / self.penalty)

    def without_rounding(self, scaled_slopes: Floats) -> Floats:
        """Slopes on standardised columns, with 0 for those that are rounding error."""
        return np.where(np.abs(scaled_slopes) < _ZERO * self.y_scale, 0, scaled_slopes)
