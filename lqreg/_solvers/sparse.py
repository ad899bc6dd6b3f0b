"""The exact quantile regression on a sparse design, which is never made dense.

The design is [R B], where the columns of B, the *diagonal block*, share no row (_design/sparse.py).
The interior point method comes within a certified gap of the least loss. Its normal equations, for
the parts θ_R and θ_B with the right-hand sides b_R and b_B, are solved by eliminating the block.
With the diagonal D = B'WB and C = R'WB,

    (R'WR - C D⁻¹ C') θ_R = b_R - C D⁻¹ b_B,                                            (1)
    θ_B = D⁻¹ (b_B - C'θ_R).                                                            (2)

Each of the block's coefficients then moves, at no cost, until the fit meets one of its rows, its
*anchor*. If column j has the value bₐ at its anchor a, holding that row on the fit means

    θ_Bj = (yₐ - Rₐ θ_R) / bₐ.                                                          (3)

So every other row i of that column has the residual

    (yᵢ - yₐ bᵢ / bₐ) - (Rᵢ - Rₐ bᵢ / bₐ) θ_R.                                          (4)

That is a problem in θ_R alone, which the simplex takes to a vertex.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lqreg._design.sparse import SparseDesign, compressed_columns
from lqreg._loss import check_slopes, total_loss
from lqreg._solvers import exact, interior
from lqreg._solvers.problem import Gathered, Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices, Mask

_GAP = 1e-10  # the interior point method's tolerance
_SHARE_ROUNDING = 1e-9  # of a running sum of shares, which gains 1 with each column
_NEGLIGIBLE_PART = 1e-6  # of a column: a smaller part in its regression is rounding error


class _Operator:
    """A sparse design as the interior point method needs it."""

    def __init__(self, design: SparseDesign) -> None:
        self.design = design
        self.n_rest = design.rest.shape[1]
        self.rest = design.quickest_rest
        self.rest_transposed = self.rest.T
        self.compiled = design.compiled()

    def times(self, theta: Floats) -> Floats:
        if self.compiled is not None:
            return self.compiled.times(theta)
        fits = self.design.block_times(theta[self.n_rest :])
        fits += self.rest @ theta[: self.n_rest]
        return fits

    def transposed_times(self, values: Floats) -> Floats:
        if self.compiled is not None:
            return self.compiled.transposed_times(values)
        return np.concatenate([self.rest_transposed @ values, self.design.block_sums(values)])

    def normal_solver(self, weights: Floats) -> interior.LinearSolver:
        if self.compiled is not None:
            diagonal, cross, complement = self.compiled.normal_equations(weights)
            return partial(self.compiled.solve, diagonal, cross, interior.ridged_root(complement))

        diagonal, cross, complement = self.design.normal_equations(weights)
        solve_complement = interior.cholesky_solver(complement)

        def solve(right_side: Floats) -> Floats:
            b_rest = right_side[: self.n_rest]
            b_block = right_side[self.n_rest :]
            theta_rest = solve_complement(b_rest - cross @ (b_block / diagonal))  # (1)
            theta_block = (b_block - cross.T @ theta_rest) / diagonal  # (2)
            return np.concatenate([theta_rest, theta_block])

        return solve


@dataclass(frozen=True)
class _SparseProblem(Problem):
    """Here X is sparse and holds any intercept, and there are no centres and no maps."""

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def n_parameters(self) -> int:
        return int(self.X.shape[1])

    def evaluate(self, theta: Floats, smoothing: float = 0.0, out: Floats | None = None) -> Point:
        residuals = np.subtract(self.y, self.X @ theta, out=out)
        slopes = check_slopes(residuals, self.tau)
        if self.weights is not None:
            slopes *= self.weights
        loss = float(slopes @ residuals)  # ρ(r) = r ρ'(r)
        return Point(theta, loss, slopes @ self.X, residuals)

    def rows(self, index: Indices) -> Gathered:
        design = sparse.csr_array(self.X[index].T).toarray()
        weights = np.ones(len(index)) if self.weights is None else self.weights[index]
        return Gathered(design, weights)


def solve(
    design: SparseDesign,
    y: Floats,
    weights: Floats | None,
    tau: float,
    y_scale: float,
    max_iter: int | None = None,
) -> Result[Floats]:
    """The intercept and the slopes, with minus the loss. All weights must be positive.

    ``max_iter`` limits the steps of the interior point method.
    """
    y = y[design.order]
    weights = np.ones(len(y)) if weights is None else weights[design.order]
    operator = _Operator(design)

    caller_limits_steps = max_iter is not None and max_iter <= interior.MOST_STEPS
    max_steps = min(max_iter or interior.MOST_STEPS, interior.MOST_STEPS)
    approach = interior.minimise(
        operator, y, weights, tau, outside_descent=0.0, tol=_GAP, max_steps=max_steps
    )
    near = approach.estimate
    if caller_limits_steps and approach.status is Status.OUT_OF_ITERATIONS:
        loss = total_loss(near.residuals, weights, tau)
        return Result(design.coefs(near.theta), -loss, approach.n_iter, approach.status)

    held = anchors(design, near.residuals, weights, tau)
    problem = _anchored_problem(design, held, y, weights, tau, y_scale)
    finish = exact.finish_near(problem, near.theta[: operator.n_rest])
    theta_rest = finish.estimate.theta
    rest_fits = operator.rest @ theta_rest
    theta_block = (y[held] - rest_fits[held]) / design.block_values[held]  # (3)
    theta = np.concatenate([theta_rest, theta_block])

    # The simplex proves its optimum given the anchors, but only the closed gap vouches for those.
    anchors_are_right = approach.converged or len(held) == 0
    status = finish.status if anchors_are_right else Status.FAILED
    loss = total_loss(y - operator.times(theta), weights, tau)
    return Result(design.coefs(theta), -loss, approach.n_iter + finish.n_iter, status)


def _anchored_problem(
    design: SparseDesign, held: Indices, y: Floats, weights: Floats, tau: float, y_scale: float
) -> Problem:
    """The regression whose residuals are (4), with the rows ``held`` as the anchors."""
    shares = design.shares_of(held)  # bᵢ / bₐ, in row i and column a
    anchored_y = y - shares @ y
    # A row of zeros, such as an anchor's, has the same loss at every θ, and gets no weight.
    if design.full_rest is not None:
        transposed = design.full_rest - (shares @ design.full_rest.T).T
        weights = np.where((transposed != 0).any(axis=0), weights, 0.0)
        problem = Problem.standardised(transposed, anchored_y, weights, tau, n_threads=1)
        return replace(problem, y_scale=y_scale)

    X = design.rest - shares @ design.rest
    has_entries = abs(X).sum(axis=1) > 0
    return _SparseProblem(
        X=X,
        center=np.empty(0),
        y=anchored_y,
        y_center=0.0,
        y_scale=y_scale,
        maps=np.empty(0),
        weights=np.where(has_entries, weights, 0.0),
        tau=tau,
        n_threads=1,
    )


def anchors(design: SparseDesign, residuals: Floats, weights: Floats, tau: float) -> Indices:
    """For each of the block's columns, a row at which its coefficient is best, given the others.

    A row with the value b meets the fit when the coefficient has risen by r / b. Below all of those
    rises, the loss falls at the rate Σ w |b| τᵢ, where τᵢ is τ if b > 0 and 1 - τ otherwise. Past
    each row, the slope gains w |b|. The anchor is the row at which it stops being negative.
    """
    block = design.block
    values = design.block_values
    n_rows = len(values)
    if n_rows == 0:
        return np.empty(0, np.intp)

    # Sort the rows by their rise, within each column.
    order = np.argsort(residuals[:n_rows] / values)
    short_codes = block.codes.astype(np.min_scalar_type(block.n_groups))  # these sort by radix
    order = order[np.argsort(short_codes[order], kind="stable")]

    # Gains and rates are shares of each column's Σ w |b|.
    gains = weights[:n_rows] * np.abs(values)
    gains /= block.sum_rows(gains)[block.codes]
    first_rates = block.sum_rows(gains * np.where(values > 0, tau, 1 - tau))

    # Every earlier column has added 1 to the running sum.
    gained = np.cumsum(gains[order]) - block.codes
    still_falls = gained < first_rates[block.codes] - _SHARE_ROUNDING
    n_falling = block.sum_rows(still_falls.astype(np.intp)).astype(np.intp)
    ranks = np.minimum(n_falling, block.sizes - 1)
    return np.asarray(order[block.offsets[:-1] + ranks])


def undetermined(design: SparseDesign, X: Any) -> Mask:
    """Which of the intercept and the slopes can change while no fit does. X is the design's own.

    Those are the aliased columns' slopes, and the coefficients of their regressions on the others.
    """
    aliased = design.scaling.aliased
    is_undetermined = np.zeros(1 + X.shape[1], dtype=bool)
    is_undetermined[1 + aliased] = True
    columns = compressed_columns(X[:, aliased])
    if columns.nnz == 0:
        return is_undetermined  # a column of zeros involves no other

    operator = _Operator(design)
    solve_least_squares = operator.normal_solver(np.ones(len(design.order)))
    for j in np.flatnonzero(np.diff(columns.indptr)):
        values = columns[:, [j]].toarray()[design.order, 0]
        theta = solve_least_squares(operator.transposed_times(values))
        sizes = np.abs(design.coefs(theta))
        intercept_size = sizes[0]
        slope_sizes = sizes[1:]

        negligible = _NEGLIGIBLE_PART * np.abs(values).max()
        # The intercept also holds the rounding errors of taking out the centres.
        from_centres = _NEGLIGIBLE_PART * np.abs(design.center) @ slope_sizes
        is_undetermined[0] |= intercept_size > negligible + from_centres
        is_undetermined[1:] |= slope_sizes * design.scale > negligible
    return is_undetermined
