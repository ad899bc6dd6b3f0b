"""The L1-penalised regression, for data with many columns.

problem.py states it, and two methods solve it exactly. working_set.py suits a fit that has far
fewer slopes than rows. Its steps grow with the square of the slopes, so saturated.py takes over if
they become many.
"""

from typing import Any

import numpy as np
from scipy import sparse

from lqreg._solvers import exact
from lqreg._solvers.lasso import saturated, working_set
from lqreg._solvers.lasso.problem import Lasso
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats

_SATURATED_SHARE = 0.4  # of the rows: with a larger working set, a tableau is the quicker
_TABLEAU_ROWS = 1_000  # with more, it does not stay in the cache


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
    lasso = Lasso(X, y, weights, tau, penalty, intercept, y_scale)
    max_pivots = max_iter or exact.pivot_limit(n_columns)

    most_columns = int(_SATURATED_SHARE * n_rows) if n_rows <= _TABLEAU_ROWS else n_columns
    result = working_set.solve(lasso, most_columns, max_pivots, n_threads)
    n_pivots = result.n_iter
    if result.status is Status.AT_BOUNDARY:
        result = saturated.solve(lasso, max_pivots - n_pivots)
        n_pivots += result.n_iter
    if result.status is Status.STALLED:
        # Nearly dependent rows or columns have spoilt the tableau. The first method bears them.
        result = working_set.solve(lasso, n_columns, max_pivots - n_pivots, n_threads)
        n_pivots += result.n_iter
    return result._replace(n_iter=n_pivots)
