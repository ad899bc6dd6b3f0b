"""The L1-penalised regression by pivots on a tableau, for a fit with nearly a slope a row.

A vertex has k *active* columns, among which is any intercept, and passes through k *basic* rows.
With B and N the active columns at the basic rows and at the others,

    B θ = y_basic,   r_others = y_others - N θ.                                         (1)

The other rows have the dual values s = w (τ - [r < 0]), and the basic rows have those that solve

    B's_basic = λ sign(θ) - N's_others,                                                 (2)

where the intercept has no λ. An edge from the vertex raises a slope that is 0, or a basic row's
residual. If c is that slope's column, or that row's column of the identity, then

    Δθ = -B⁻¹ c_basic,   Δr_others = -c_others - N Δθ.                                  (3)

Each round builds the edges of the *candidates*, and _core/tableau.pyx pivots on them. They are the
columns of highest score, and the basic rows whose dual values are not far inside their range.
Building the edges anew sheds the pivots' rounding errors. A pivot costs rows times edges, and no
more as the fit comes to pass through every row.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lqreg._core import tableau
from lqreg._loss import check_slopes, total_loss, weighted_quantile
from lqreg._solvers.lasso.problem import Columns, Lasso
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices

_JITTER = 1e-11  # of the response's scale; it parts ties, so that pivots cannot cycle
_LEAST_CANDIDATES = 100  # later, there are more
_CANDIDATES_A_COLUMN = 1.5  # that is active
_LEAST_SCORE = 0.5  # an edge with less is seldom taken within a round
_PIVOTS_AN_EDGE = 1  # in one round, by when other candidates are better
_SINGULAR = 1e9  # an entry of B⁻¹ so large leaves too few digits to judge an edge by


class _Basis(NamedTuple):
    rows: Indices  # the basic ones
    columns: Indices  # of X: the active ones


class _Candidates(NamedTuple):
    rows: Indices  # among the basic ones
    columns: Indices  # of X


class _Vertex(NamedTuple):
    """(1). Its arrays over the active columns have any intercept first."""

    basis: _Basis
    other_rows: Indices
    active: Columns
    penalties: Floats
    inverse: Floats  # B⁻¹
    at_others: Floats  # N
    theta: Floats
    residuals: Floats  # of the other rows
    loss: float  # with the penalty


def solve(lasso: Lasso, max_pivots: int) -> Result[Floats]:
    """The intercept and the slopes; the value is minus the loss without the penalty.

    If rounding errors keep it from the optimum, the status is STALLED.
    """
    shifts = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(lasso.y))
    jittered = lasso.y + lasso.y_scale * shifts
    vertex = _vertex(lasso, _first_basis(lasso, jittered), jittered)

    # Only edges that no pivot has touched can prove the optimum.
    n_pivots = 0
    while True:
        latest = _pivot(lasso, vertex, _candidates(lasso, vertex), max_pivots - n_pivots)
        if latest.n_iter == 0:
            break
        n_pivots += latest.n_iter
        last_loss = vertex.loss
        vertex = _vertex(lasso, latest.estimate, jittered)
        is_sound = np.abs(vertex.inverse).max(initial=0) < _SINGULAR
        if not (is_sound and vertex.loss < last_loss):
            return Result(np.empty(0), np.nan, n_pivots, Status.STALLED)

    vertex = _moved(vertex, lasso.y - jittered)
    loss = total_loss(vertex.residuals, lasso.weights[vertex.other_rows], lasso.tau)
    return Result(_coefs(lasso, vertex), -loss, n_pivots, latest.status)


def _first_basis(lasso: Lasso, y: Floats) -> _Basis:
    """Without slopes, any intercept passes through the row at the quantile."""
    at_quantile = np.flatnonzero(y == weighted_quantile(y, lasso.weights, lasso.tau))
    return _Basis(rows=at_quantile[: int(lasso.intercept)], columns=np.empty(0, np.intp))


def _vertex(lasso: Lasso, basis: _Basis, y: Floats) -> _Vertex:
    """(1), for the response ``y``."""
    n_intercepts = int(lasso.intercept)
    active = lasso.standardised(basis.columns)
    design = np.hstack([np.ones((len(y), n_intercepts)), active.values])
    penalties = np.concatenate([np.zeros(n_intercepts), active.penalties])
    other_rows = np.delete(np.arange(len(y), dtype=np.intp), basis.rows)
    at_basic = design[basis.rows]
    at_others = design[other_rows]

    inverse = _inverse(at_basic)
    theta = inverse @ y[basis.rows]
    theta += inverse @ (y[basis.rows] - at_basic @ theta)  # takes out the first one's rounding
    residuals = y[other_rows] - at_others @ theta
    loss = total_loss(residuals, lasso.weights[other_rows], lasso.tau) + penalties @ np.abs(theta)
    return _Vertex(basis, other_rows, active, penalties, inverse, at_others, theta, residuals, loss)


def _moved(vertex: _Vertex, changes: Floats) -> _Vertex:
    """The θ and the residuals of (1) after these changes to the response. The loss is left out."""
    step = vertex.inverse @ changes[vertex.basis.rows]
    residuals = vertex.residuals + (changes[vertex.other_rows] - vertex.at_others @ step)
    return vertex._replace(theta=vertex.theta + step, residuals=residuals, loss=np.nan)


def _inverse(matrix: Floats) -> Floats:
    """It is NaN if the matrix is singular."""
    if not len(matrix):
        return matrix
    factors, swaps, is_singular = lapack.dgetrf(matrix)
    if is_singular:
        return np.full_like(matrix, np.nan)
    inverse, _ = lapack.dgetri(factors, swaps, lwork=matrix.size, overwrite_lu=True)
    return np.asarray(inverse)


def _candidates(lasso: Lasso, vertex: _Vertex) -> _Candidates:
    """The edges that are worth building."""
    duals_of_others = lasso.weights[vertex.other_rows] * check_slopes(vertex.residuals, lasso.tau)
    unbalanced = vertex.penalties * np.sign(vertex.theta) - duals_of_others @ vertex.at_others
    duals_of_basic = unbalanced @ vertex.inverse  # (2)
    duals = np.empty(len(lasso.y))
    duals[vertex.other_rows] = duals_of_others
    duals[vertex.basis.rows] = duals_of_basic

    # A row's score is its dual value over the limit on that side, which is w τ or w (τ - 1).
    limits = lasso.weights[vertex.basis.rows] * check_slopes(duals_of_basic, lasso.tau)
    rows = np.flatnonzero(np.abs(duals_of_basic) >= _LEAST_SCORE * np.abs(limits))

    scores = lasso.scores(duals)
    scores[vertex.basis.columns] = 0
    columns = np.flatnonzero(scores > _LEAST_SCORE)
    most = max(_LEAST_CANDIDATES, int(_CANDIDATES_A_COLUMN * len(vertex.theta)))
    if len(columns) > most:
        columns = columns[np.argpartition(-scores[columns], most)[:most]]
    return _Candidates(rows, columns)


def _edges(vertex: _Vertex, columns: Columns, rows: Indices) -> Floats:
    """(3), with Δθ above Δr. The columns' edges come first, and then those of these basic rows."""
    n_rows, n_columns = columns.values.shape
    n_active = len(vertex.theta)
    rates = np.empty((n_rows, n_columns + len(rows)))
    of_theta = rates[:n_active]
    of_residuals = rates[n_active:]
    np.matmul(-vertex.inverse, columns.values[vertex.basis.rows], out=of_theta[:, :n_columns])
    of_theta[:, n_columns:] = -vertex.inverse[:, rows]
    np.matmul(-vertex.at_others, of_theta, out=of_residuals)
    of_residuals[:, :n_columns] -= columns.values[vertex.other_rows]
    return rates


def _pivot(
    lasso: Lasso, vertex: _Vertex, candidates: _Candidates, max_pivots: int
) -> Result[_Basis]:
    """One round. It has converged if no candidate's edge leads downhill."""
    columns = lasso.standardised(candidates.columns)
    rates = _edges(vertex, columns, candidates.rows)
    n_rows, n_edges = rates.shape

    # The kernel's variables are the rows' residuals, then θ, and then the candidates' slopes.
    penalties = np.concatenate([vertex.penalties, columns.penalties])
    coefficients = n_rows + np.arange(len(penalties), dtype=np.intp)
    n_active = len(vertex.theta)
    end = tableau.minimise(
        rates,
        values=np.concatenate([vertex.theta, vertex.residuals]),
        held=np.concatenate([coefficients[n_active:], vertex.basis.rows[candidates.rows]]),
        free=np.concatenate([coefficients[:n_active], vertex.other_rows]),
        lower=np.concatenate([(lasso.tau - 1) * lasso.weights, -penalties]),
        upper=np.concatenate([lasso.tau * lasso.weights, penalties]),
        max_pivots=min(max_pivots, _PIVOTS_AN_EDGE * n_edges),
    )

    is_held = np.zeros(n_rows + len(penalties), dtype=bool)
    is_held[np.delete(vertex.basis.rows, candidates.rows)] = True  # these had no edge
    is_held[end.held] = True
    first_slope = n_rows + int(lasso.intercept)
    working = np.concatenate([vertex.basis.columns, candidates.columns])
    basis = _Basis(np.flatnonzero(is_held[:n_rows]), working[~is_held[first_slope:]])
    return Result(basis, np.nan, end.n_pivots, Status.of(end.optimal))


def _coefs(lasso: Lasso, vertex: _Vertex) -> Floats:
    """The intercept, or 0, and a slope for each column of X."""
    scaled_slopes = lasso.without_rounding(vertex.theta[int(lasso.intercept) :])
    slopes = scaled_slopes / vertex.active.spreads
    coefs = np.zeros(1 + lasso.X.shape[1])
    coefs[1 + vertex.basis.columns] = slopes
    if lasso.intercept:
        coefs[0] = vertex.theta[0] - vertex.active.centers @ slopes
    return coefs
