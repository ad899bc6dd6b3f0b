"""The L1-penalised regression on a working set of columns.

A slope's penalty is the loss of one more row, whose response is 0, and a linear term:

    λ |βⱼ| = 2λ ρ(0 - βⱼ) - (1 - 2τ) λ βⱼ.                                              (1)

So vertex.py can solve the problem on a few columns, and it also gives the rows' dual values. The
columns whose scores are over 1 then join the working set, until none is.
"""

from typing import NamedTuple

import numpy as np

from lqreg._loss import check_slopes, total_loss
from lqreg._solvers import vertex
from lqreg._solvers.lasso.problem import Columns, Lasso
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices

_FIRST_COLUMNS = 40  # that may join in one round; later, enough to double the working set
_ROUNDING = 1e-10  # of a score
_SIMPLEX_COLUMNS = 250  # with fewer, pivots from the last vertex beat a fresh interior point
_NEARLY_IN = 0.85  # a column at zero with a smaller score leaves the working set
_ROUNDS_OF_PRUNING = 12  # after so many, columns only join, so that the search must end


class _Fit(NamedTuple):
    """The optimum on a working set."""

    coefs: Floats  # the intercept, then a slope for every column of X
    residuals: Floats
    duals: Floats
    n_pivots: int  # in all rounds so far
    optimal: bool


def solve(lasso: Lasso, most_columns: int, max_pivots: int, n_threads: int) -> Result[Floats]:
    """The intercept and the slopes; the value is minus the loss without the penalty.

    If the working set outgrows ``most_columns``, the status is AT_BOUNDARY.
    """
    working: Indices = np.empty(0, np.intp)
    zeros = np.zeros(1 + lasso.X.shape[1])
    duals_at_zero = lasso.weights * check_slopes(lasso.y, lasso.tau)
    fit = _Fit(zeros, lasso.y, duals_at_zero, n_pivots=0, optimal=True)
    if lasso.intercept:
        fit = _solve_on(lasso, working, fit, max_pivots, n_threads)

    n_rounds = 0
    while fit.optimal:
        scores = lasso.scores(fit.duals)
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
        if len(working) > most_columns:
            return Result(fit.coefs, np.nan, fit.n_pivots, Status.AT_BOUNDARY)
        fit = _solve_on(lasso, working, fit, max_pivots, n_threads)
        n_rounds += 1

    loss = total_loss(fit.residuals, lasso.weights, lasso.tau)
    return Result(fit.coefs, -loss, fit.n_pivots, Status.of(fit.optimal))


def _solve_on(lasso: Lasso, working: Indices, last: _Fit, max_pivots: int, n_threads: int) -> _Fit:
    """From the last fit, whose slopes outside ``working`` are 0."""
    columns = lasso.standardised(working)
    scaled_slopes: Floats = last.coefs[1 + working] * columns.spreads
    rows = _rows(lasso, columns, last.residuals, scaled_slopes)

    is_near = len(rows.design) < _SIMPLEX_COLUMNS
    best = vertex.minimise(rows, max_pivots - last.n_pivots, n_threads, is_near=is_near)
    slope_steps = best.step[int(lasso.intercept) :]
    scaled_slopes = lasso.without_rounding(scaled_slopes + slope_steps)

    slopes = scaled_slopes / columns.spreads
    coefs = last.coefs.copy()
    coefs[1 + working] = slopes
    if lasso.intercept:
        coefs[0] += best.step[0] - columns.centers @ (slope_steps / columns.spreads)
    fit_at_centers = coefs[0] + columns.centers @ slopes
    residuals = lasso.y - fit_at_centers - columns.values @ scaled_slopes
    duals = best.slopes[: len(lasso.y)]
    return _Fit(coefs, residuals, duals, last.n_pivots + best.n_pivots, best.optimal)


def _rows(lasso: Lasso, columns: Columns, residuals: Floats, slopes: Floats) -> vertex.Rows:
    """The data's rows, and then that of (1) for each of the columns."""
    n_rows, n_slopes = columns.values.shape
    first_slope = int(lasso.intercept)
    design = np.zeros((first_slope + n_slopes, n_rows + n_slopes))
    design[:first_slope, :n_rows] = 1
    design[first_slope:, :n_rows] = columns.values.T
    design[first_slope:, n_rows:] = np.eye(n_slopes)
    return vertex.Rows(
        design=design,
        residuals=np.r_[residuals, -slopes],
        weights=np.r_[lasso.weights, 2 * columns.penalties],
        tau=lasso.tau,
        outside_descent=np.r_[np.zeros(first_slope), (1 - 2 * lasso.tau) * columns.penalties],
        y_scale=lasso.y_scale,
    )
