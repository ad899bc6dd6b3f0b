"""The fitted model for independent rows, and how to get it from a sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lqreg._design.scaling import Scaling, learn_scaling, response_center_and_scale
from lqreg._design.sparse import SparseDesign, SparseRows
from lqreg._input.sample import Sample
from lqreg._limits import check_design_size
from lqreg._loss import laplace_log_likelihood, profile_likelihood, total_loss
from lqreg._model.fitted import ITERATION_LIMIT, LikelihoodFit, common_fields, likelihood_fields
from lqreg._process import numerics
from lqreg._solvers import exact, lasso, sparse
from lqreg._solvers.path import LinearParameters, Solver, solve_path
from lqreg._solvers.problem import Problem
from lqreg._solvers.result import Result, Status
from lqreg._solvers.vertex import WIDE
from lqreg._storage import stored
from lqreg._typing import Data, Floats

_ROWS_A_COLUMN = 50  # with more, a penalised fit gains more by leaving out rows than columns


@stored("linear fit")
@dataclass(frozen=True, kw_only=True)
class LinearFit(LikelihoodFit):
    alpha: float  # the strength of the L1 penalty

    @property
    def is_penalised(self) -> bool:
        return self.alpha > 0

    def predict_usable(self, X: Data, **given: Any) -> tuple[Sample, Floats]:
        sample = self.read(X, **given)
        return sample, self.fixed_part(sample)

    def log_likelihood(self, sample: Sample) -> float:
        loss = total_loss(sample.y - self.fixed_part(sample), sample.weights, self.tau)
        return laplace_log_likelihood(loss, sample.total_weight, self.scale_, self.tau)


class _Solutions(NamedTuple):
    scaling: Scaling  # says which columns are aliased
    by_quantile: dict[float, Result[LinearParameters]]


def is_wide(sample: Sample, alpha: float) -> bool:
    """Whether ``solve_wide`` suits the design."""
    if isinstance(sample.X, SparseRows):
        return True
    n_rows, n_columns = sample.X.shape
    return alpha > 0 and n_columns > max(WIDE, n_rows / _ROWS_A_COLUMN)


def fit_linear(
    sample: Sample,
    quantiles: Sequence[float],
    alpha: float,
    search: Solver | None,
    max_iter: int | None,
) -> list[LinearFit]:
    """A fit at each quantile: by the gradient ``search``, or by the exact method that suits X."""
    with numerics():
        if search is None and is_wide(sample, alpha):
            solutions = _wide_solutions(sample, quantiles, alpha, max_iter)
        else:
            solutions = _dense_solutions(sample, quantiles, alpha, search, max_iter)
    return [
        _as_fit(sample, tau, alpha, solutions.scaling, solutions.by_quantile[tau])
        for tau in quantiles
    ]


def _wide_solutions(
    sample: Sample, quantiles: Sequence[float], alpha: float, max_iter: int | None
) -> _Solutions:
    intercept = sample.encoding.intercept
    if alpha:
        # The penalty is on the columns as they are, and leaves none of them aliased.
        design = None
        n_columns = sample.X.shape[1]
        scaling = Scaling(np.zeros(n_columns), np.ones(n_columns), np.arange(n_columns), intercept)
    else:
        design = SparseDesign.of(sample.X, intercept)
        scaling = design.scaling
    by_quantile = {tau: solve_wide(sample, design, tau, alpha, max_iter) for tau in quantiles}
    return _Solutions(scaling, by_quantile)


def _dense_solutions(
    sample: Sample,
    quantiles: Sequence[float],
    alpha: float,
    search: Solver | None,
    max_iter: int | None,
) -> _Solutions:
    """Solve at the quantiles in rising order, each from the one before."""
    subject = "X without a penalty" if search is None else "The gradient search"
    check_design_size(1, sample.X.shape[1], subject)
    X = sample.dense().X
    scaling = learn_scaling(X, sample.encoding.intercept, drop_aliased=not alpha)
    rising = sorted(quantiles)
    n_threads = sample.reader.n_threads
    problem = Problem.from_data(X, sample.y, sample.weights, scaling, rising[0], n_threads)
    solver = search or partial(exact.solve, max_iter=max_iter)
    results = solve_path(problem, scaling, alpha, rising, solver)
    return _Solutions(scaling, dict(zip(rising, results, strict=True)))


def _as_fit(
    sample: Sample, tau: float, alpha: float, scaling: Scaling, result: Result[LinearParameters]
) -> LinearFit:
    coefs = result.estimate.coefs
    # A slope that the penalty sets to zero is no parameter.
    n_slopes = int(np.count_nonzero(coefs[1:])) if alpha else len(scaling.columns)
    n_parameters = int(scaling.intercept) + n_slopes + 1  # the last is the scale
    failure = failure_of(result, remedy="Drop some, or set alpha.")
    return LinearFit(
        **common_fields(sample, tau, scaling, coefs, result.n_iter, failure),
        **likelihood_fields(sample, result.value, result.estimate.scale, n_parameters),
        alpha=alpha,
    )


def failure_of(result: Result[Any], remedy: str = "Drop some of them.") -> str | None:
    """Why a solver did not converge, if it did not. ``remedy`` is for nearly dependent columns."""
    if result.converged:
        return None
    if result.status is Status.FAILED:
        return f"the columns are too nearly dependent for the sparse solver. {remedy}"
    return ITERATION_LIMIT


def solve_wide(
    sample: Sample, design: SparseDesign | None, tau: float, alpha: float, max_iter: int | None
) -> Result[LinearParameters]:
    """Solve on a sparse ``design``, or without one by the lasso. The value is a log-likelihood."""
    intercept = sample.encoding.intercept
    y_center, y_scale = response_center_and_scale(sample.y, intercept)
    y = sample.y - y_center
    if design is None:
        n_threads = sample.reader.n_threads
        result = lasso.solve(
            sample.X, y, sample.weights, tau, alpha, intercept, y_scale, n_threads, max_iter
        )
    else:
        result = sparse.solve(design, y, sample.weights, tau, y_scale, max_iter)
    coefs = result.estimate
    coefs[0] += y_center
    loss = -result.value
    scale, log_likelihood = profile_likelihood(loss, sample.total_weight, tau, y_scale)
    return Result(LinearParameters(coefs, scale), log_likelihood, result.n_iter, result.status)
