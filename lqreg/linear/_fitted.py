"""The fitted model for independent rows, and how to get it from a sample."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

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
    alpha: float

    @property
    def is_penalised(self) -> bool:
        return self.alpha > 0

    def predict_usable(self, X: Data, **given: Any) -> tuple[Sample, Floats]:
        sample = self.read(X, **given)
        return sample, self.fixed_part(sample)

    def log_likelihood(self, sample: Sample) -> float:
        loss = total_loss(sample.y - self.fixed_part(sample), sample.weights, self.tau)
        return laplace_log_likelihood(loss, sample.total_weight, self.scale_, self.tau)


def is_wide(sample: Sample, alpha: float) -> bool:
    """Whether ``solve_wide`` suits the design."""
    n_rows, p = sample.X.shape
    has_many_columns = p > max(WIDE, n_rows / _ROWS_A_COLUMN)
    return isinstance(sample.X, SparseRows) or (alpha > 0 and has_many_columns)


def fit_linear(
    sample: Sample,
    quantiles: Sequence[float],
    alpha: float,
    search: Solver | None,
    max_iter: int | None,
) -> list[LinearFit]:
    """A fit at each quantile: by the gradient ``search``, or by the exact method that suits X."""
    rising, p, intercept = sorted(quantiles), sample.X.shape[1], sample.encoding.intercept
    with numerics():
        if is_wide(sample, alpha) and search is None:
            design = None if alpha else SparseDesign.of(sample.X, intercept)
            scaling = (
                design.scaling
                if design
                else Scaling(np.zeros(p), np.ones(p), np.arange(p), intercept)
            )
            found: Iterable[Result[LinearParameters]] = (
                solve_wide(sample, design, tau, alpha, max_iter) for tau in rising
            )
        else:
            check_design_size(
                1, p, "X without a penalty" if search is None else "The gradient search"
            )
            X = sample.dense().X
            scaling = learn_scaling(X, intercept, drop_aliased=not alpha)
            problem = Problem.from_data(
                X, sample.y, sample.weights, scaling, rising[0], sample.reader.n_threads
            )
            found = solve_path(
                problem, scaling, alpha, rising, search or partial(exact.solve, max_iter=max_iter)
            )
        results = dict(zip(rising, found, strict=True))
    fits = []
    for tau in quantiles:
        result = results[tau]
        coefs, scale = result.estimate
        n_slopes = int(np.count_nonzero(coefs[1:])) if alpha else len(scaling.columns)
        failure = failure_of(result)
        fits.append(
            LinearFit(
                **common_fields(sample, tau, scaling, coefs, result.n_iter, failure),
                **likelihood_fields(sample, result.value, scale, n_slopes + scaling.intercept + 1),
                alpha=alpha,
            )
        )
    return fits


def failure_of(result: Result[Any]) -> str | None:
    if result.status is Status.FAILED:
        return (
            "the columns are too nearly dependent for the sparse solver. Drop some, or set alpha."
        )
    return None if result.converged else ITERATION_LIMIT


def solve_wide(
    sample: Sample, design: SparseDesign | None, tau: float, alpha: float, max_iter: int | None
) -> Result[LinearParameters]:
    """On a sparse design, or else with a penalty."""
    intercept = sample.encoding.intercept
    center, y_scale = response_center_and_scale(sample.y, intercept)
    if design is None:
        found = lasso.solve(
            sample.X,
            sample.y - center,
            sample.weights,
            tau,
            alpha,
            intercept,
            y_scale,
            sample.reader.n_threads,
            max_iter,
        )
    else:
        found = sparse.solve(design, sample.y - center, sample.weights, tau, y_scale, max_iter)
    found.estimate[0] += center
    scale, value = profile_likelihood(-found.value, sample.total_weight, tau, y_scale)
    return Result(LinearParameters(found.estimate, scale), value, found.n_iter, found.status)
