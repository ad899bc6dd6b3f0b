"""The exact quantile regression on a sparse design, which is never made dense.

The interior point method comes within a certified gap of the least loss. Each of the block's
coefficients then moves to a row of its own, its anchor, at no cost. With the anchors held on the
fit, what is left is a problem in the other columns, which the simplex takes to a vertex.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lqreg._design.sparse import SparseDesign, compressed_columns
from lqreg._loss import total_loss
from lqreg._solvers import exact, interior
from lqreg._solvers.problem import Point, Problem
from lqreg._solvers.result import Result, Status
from lqreg._typing import Floats, Indices, Mask

_GAP = 1e-10
_OWN_SHARE = 1e-6  # of a column: a smaller part in its regression is rounding error


class _Operator:
    """A sparse design as the interior point method needs it."""

    def __init__(self, design: SparseDesign) -> None:
        self.design, self.k = design, design.rest.shape[1]
        self.rest = design.rest if design.full_rest is None else design.full_rest.T
        self.transposed = self.rest.T

    def times(self, theta: Floats) -> Floats:
        fits = self.design.block_times(theta[self.k :])
        fits += self.rest @ theta[: self.k]
        return fits

    def transposed_times(self, values: Floats) -> Floats:
        return np.concatenate([self.transposed @ values, self.design.block_sums(values)])

    def normal_solver(self, weights: Floats) -> Callable[[Floats], Floats]:
        diagonal, cross, complement = self.design.normal_equations(weights)
        solve_rest, k = interior.cholesky_solver(complement), self.k

        def solve(values: Floats) -> Floats:
            rest = solve_rest(values[:k] - cross @ (values[k:] / diagonal))
            return np.concatenate([rest, (values[k:] - cross.T @ rest) / diagonal])

        return solve


@dataclass(frozen=True)
class _SparseProblem(Problem):
    """Here X is sparse and holds any intercept, and there are no maps."""

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def n_parameters(self) -> int:
        return int(self.X.shape[1])

    def evaluate(self, theta: Floats, smoothing: float = 0.0) -> Point:
        residuals = self.y - self.X @ theta
        slopes = (self.tau - (residuals < 0)) * (1 if self.weights is None else self.weights)
        return Point(theta, float(slopes @ residuals), slopes @ self.X, residuals)

    def rows(self, index: Indices) -> tuple[Floats, Floats]:
        weights = np.ones(len(index)) if self.weights is None else self.weights[index]
        return sparse.csr_array(self.X[index].T).toarray(), weights


def anchors(design: SparseDesign, residuals: Floats, weights: Floats, tau: float) -> Indices:
    """For each of the block's columns, a row at which its coefficient is best, given the others.

    As the coefficient rises past a row, the loss's slope gains that row's weight times |value|.
    """
    block, own = design.block, design.own
    if not len(own):
        return np.empty(0, np.intp)
    order = np.argsort(residuals[: len(own)] / own)
    codes = block.codes.astype(np.min_scalar_type(block.n_groups))  # short ones sort by radix
    order = order[np.argsort(codes[order], kind="stable")]
    gains = weights[: len(own)] * np.abs(own)
    shares = gains / block.sum_rows(gains)[block.codes]
    needed = block.sum_rows(shares * np.where(own > 0, tau, 1 - tau))
    reached = np.cumsum(shares[order]) - block.codes >= needed[block.codes] - 1e-9
    before = block.sum_rows(1.0 - reached).astype(np.intp)
    return np.asarray(order[block.offsets[:-1] + np.minimum(before, block.sizes - 1)])


def solve(
    design: SparseDesign,
    y: Floats,
    weights: Floats | None,
    tau: float,
    y_scale: float,
    max_iter: int | None = None,
) -> Result[Floats]:
    """The intercept and the slopes, with minus the loss. All weights must be positive."""
    y, k, operator = y[design.order], design.rest.shape[1], _Operator(design)
    weights = np.ones(len(y)) if weights is None else weights[design.order]
    inner = interior.minimise(operator, y, weights, tau, 0.0, _GAP, max_iter)
    if inner.n_iter == max_iter and inner.status is Status.OUT_OF_ITERATIONS:
        theta, residuals = inner.estimate[:2]
        return Result(
            design.coefs(theta), -total_loss(residuals, weights, tau), max_iter, inner.status
        )
    held = anchors(design, inner.estimate.residuals, weights, tau)
    shares = design.shares_of(held)
    X = design.rest - shares @ design.rest
    useful = weights * (abs(X).sum(axis=1) > 0)
    problem = _SparseProblem(
        X, np.empty(0), y - shares @ y, 0.0, y_scale, np.empty(0), useful, tau, 1
    )
    last = exact.finish_near(problem, inner.estimate.theta[:k])
    rest = last.estimate.theta
    theta = np.concatenate([rest, (y[held] - design.rest[held] @ rest) / design.own[held]])
    status = last.status if inner.converged or not len(held) else Status.FAILED
    return Result(
        design.coefs(theta),
        -total_loss(y - operator.times(theta), weights, tau),
        inner.n_iter + last.n_iter,
        status,
    )


def undetermined(design: SparseDesign, X: Any) -> Mask:
    """Which of the intercept and the slopes can change while no fit does. X is the design's own.

    Those are the aliased columns' slopes, and the coefficients of their regressions on the others.
    """
    aliased, operator = design.scaling.aliased, _Operator(design)
    lost = np.isin(np.arange(-1, X.shape[1]), aliased)
    columns = compressed_columns(X[:, aliased])
    if columns.nnz:
        regress = operator.normal_solver(np.ones(len(design.order)))
    for j in np.flatnonzero(np.diff(columns.indptr)):
        values = columns[:, [j]].toarray()[design.order, 0]
        coefs = np.abs(design.coefs(regress(operator.transposed_times(values))))
        least = _OWN_SHARE * np.abs(values).max()
        lost[0] |= coefs[0] > least + _OWN_SHARE * np.abs(design.center) @ coefs[1:]
        lost[1:] |= coefs[1:] * design.scale > least
    return lost
