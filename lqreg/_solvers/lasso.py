"""The L1-penalised regression on a working set of columns, for data with many.

The problem is to minimise

    Σ wᵢ ρ(yᵢ - β₀ - xᵢ'β) + λ Σ |βⱼ|,   with λ = alpha Σ wᵢ.                           (1)

A slope's penalty is the loss of one more row, whose response is 0, and a linear term:

    λ |βⱼ| = 2λ ρ(0 - βⱼ) - (1 - 2τ) λ βⱼ.                                              (2)

So vertex.py can solve (1) on a few columns, and it also gives the rows' dual values s. A column
may stay at zero if its *score* is within the penalty:

    |Σ sᵢ xᵢⱼ| / λ ≤ 1.                                                                 (3)

Those that break (3) join the working set, until none does.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lqreg._loss import check_slopes, total_loss
from lqreg._solvers import exact, vertex
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices

_FIRST_COLUMNS = 40  # that may join in one round; later, enough to double the working set
_ROUNDING = 1e-10  # of a score
_ZERO = 1e-12  # of the response's scale: a coefficient that moves no fit by this much is zero
_LEAST_SPREAD = 1e-300  # that of a constant column, which must not be divided by 0
_SIMPLEX_COLUMNS = 250  # with fewer, pivots from the last vertex beat a fresh interior point
_NEARLY_IN = 0.85  # a column at zero with a smaller score leaves the working set
_ROUNDS_OF_PRUNING = 12  # after so many, columns only join, so that the search must end


class _Fit(NamedTuple):
    """The optimum of (1) on a working set."""

    coefs: Floats  # the intercept, then a slope for every column of X
    residuals: Floats
    duals: Floats  # s
    n_pivots: int  # in all rounds so far
    optimal: bool


@dataclass(frozen=True)
class _Lasso:
    """The data of (1)."""

    X: Any  # dense, or compressed columns
    y: Floats
    weights: Floats
    tau: float
    penalty: float  # λ
    intercept: bool
    y_scale: float
    n_threads: int

    def solve_on(self, working: Indices, last: _Fit, max_pivots: int) -> _Fit:
        """From the last fit, whose slopes outside ``working`` are 0."""
        columns = self.X[:, working]
        if sparse.issparse(columns):
            columns = columns.toarray()
        columns = columns.T

        # The simplex sees (x - center) / spread, whose slope is β spread, with the penalty
        # λ / spread.
        centers = columns.mean(axis=1) if self.intercept else np.zeros(len(working))
        standardised = columns - centers[:, None]
        spreads = np.abs(standardised).max(axis=1, initial=_LEAST_SPREAD)
        standardised /= spreads[:, None]
        scaled_slopes = last.coefs[1 + working] * spreads
        rows = self._rows(standardised, last.residuals, scaled_slopes, self.penalty / spreads)

        is_near = len(rows.design) < _SIMPLEX_COLUMNS
        best = vertex.minimise(rows, max_pivots - last.n_pivots, self.n_threads, is_near=is_near)
        slope_steps = best.step[int(self.intercept) :]
        scaled_slopes = scaled_slopes + slope_steps
        scaled_slopes[np.abs(scaled_slopes) < _ZERO * self.y_scale] = 0

        coefs = last.coefs.copy()
        coefs[1 + working] = scaled_slopes / spreads
        if self.intercept:
            coefs[0] += best.step[0] - centers @ (slope_steps / spreads)
        residuals = self.y - coefs[0] - coefs[1 + working] @ columns
        duals = best.slopes[: len(self.y)]
        return _Fit(coefs, residuals, duals, last.n_pivots + best.n_pivots, best.optimal)

    def _rows(
        self, columns: Floats, residuals: Floats, slopes: Floats, penalties: Floats
    ) -> vertex.Rows:
        """The data's rows, and then that of (2) for each of the transposed ``columns``."""
        n_slopes, n_rows = columns.shape
        first_slope = int(self.intercept)
        design = np.zeros((first_slope + n_slopes, n_rows + n_slopes))
        design[:first_slope, :n_rows] = 1
        design[first_slope:, :n_rows] = columns
        design[first_slope:, n_rows:] = np.eye(n_slopes)
        return vertex.Rows(
            design=design,
            residuals=np.r_[residuals, -slopes],
            weights=np.r_[self.weights, 2 * penalties],
            tau=self.tau,
            outside_descent=np.r_[np.zeros(first_slope), (1 - 2 * self.tau) * penalties],
            y_scale=self.y_scale,
        )


def solve(
    X: Any,
    y: Floats,
    weights: Floats | None,
    tau: float,
    alpha: float,
    intercept: bool,
    y_scale: float,
    n_threads: int,
    max_iter: int | None,
) -> Result[Floats]:
    """The intercept and the slopes; the value is minus the loss without the penalty.

    X may be sparse.
    """
    n_rows, n_columns = X.shape
    if sparse.issparse(X):
        X = sparse.csc_array(X)
    if weights is None:
        weights = np.ones(n_rows)
    penalty = alpha * weights.sum()
    lasso = _Lasso(X, y, weights, tau, penalty, intercept, y_scale, n_threads)
    max_pivots = max_iter or exact.pivot_limit(n_columns)

    working: Indices = np.empty(0, np.intp)
    duals_at_zero = weights * check_slopes(y, tau)
    fit = _Fit(np.zeros(1 + n_columns), y, duals_at_zero, n_pivots=0, optimal=True)
    if intercept:
        fit = lasso.solve_on(working, fit, max_pivots)

    n_rounds = 0
    while fit.optimal:
        scores = np.abs(fit.duals @ X) / penalty  # (3)
        is_joining = scores > 1 + _ROUNDING
        is_joining[working] = False
        joining = np.flatnonzero(is_joining)
        if len(joining) == 0:
            break

        if n_rounds < _ROUNDS_OF_PRUNING:
            is_in_use = fit.coefs[1 + working] != 0
            working = working[is_in_use | (scores[working] > _NEARLY_IN)]
        highest_first = joining[np.argsort(-scores[joining], kind="stable")]
        most_joining = max(_FIRST_COLUMNS, len(working))
        working = np.union1d(working, highest_first[:most_joining])
        fit = lasso.solve_on(working, fit, max_pivots)
        n_rounds += 1

    loss = total_loss(fit.residuals, weights, tau)
    return Result(fit.coefs, -loss, fit.n_pivots, Status.of(fit.optimal))
